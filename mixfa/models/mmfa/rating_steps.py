"""EM for ratings. They are Gaussian, so a pass is four sparse products, linear in the cells."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mixfa.heads.normal import LOG_2PI
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.steps import MMFASteps, Quadratic
from mixfa.models.steps import Sums
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_POWER_STEPS = 10
_OFFSET_PRIOR_CELLS = 5.0
_NOISE_PRIOR_CELLS = 10.0  # how firmly each column's noise is drawn to that of the others


@dataclass(frozen=True)
class _Cells:
    """A chunk's counts and summed values, as sparse (rows, columns) and their transposes."""

    counts: Tensor
    values: Tensor
    counts_by_column: Tensor
    values_by_column: Tensor


def _as_tensors(both: sparse.csr_array) -> list[Tensor]:
    """The real and imaginary parts, which share their indices."""
    indices = torch.from_numpy(both.indptr), torch.from_numpy(both.indices)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return [
            torch.sparse_csr_tensor(
                *indices, torch.from_numpy(part.copy()), both.shape, check_invariants=False
            )
            for part in (both.data.real, both.data.imag)
        ]


def _leading_directions(both: sparse.csr_array, count: int, generator: torch.Generator) -> Tensor:
    """Right singular vectors of the values less both offsets, with a mean square of one.

    From a random start, the learnt prior would switch factors off before they found their signal.
    """
    counts, residuals = both.real.copy(), both.imag.copy()
    by_row, by_column = counts.sum(1) + _OFFSET_PRIOR_CELLS, counts.sum(0) + _OFFSET_PRIOR_CELLS
    cells_per_row = np.diff(both.indptr)
    residuals.data -= counts.data * (residuals.sum(0) / by_column)[both.indices]
    residuals.data -= counts.data * np.repeat(residuals.sum(1) / by_row, cells_per_row)
    residuals.data /= np.sqrt(np.repeat(by_row, cells_per_row) * by_column[both.indices])
    basis = torch.randn(both.shape[1], count + 4, generator=generator).double().numpy()
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(residuals.T @ (residuals @ basis)).Q
    axes = np.linalg.svd(residuals @ basis, full_matrices=False).Vh[:count]
    directions = basis @ axes.T / np.sqrt(by_column)[:, None]
    return torch.from_numpy(directions / np.sqrt(np.square(directions).mean(0)))


class RatingSteps(MMFASteps):
    """The side columns' steps, with the ratings as a further term in each row."""

    covariance: Tensor
    counts: Tensor
    squares: Tensor
    upper: Tensor
    unpack: Tensor

    def __init__(
        self,
        ratings: RatingModel,
        cells: tuple[np.ndarray, np.ndarray, np.ndarray],
        generator: torch.Generator,
    ) -> None:
        """``cells`` has each rating's row number, column number and value."""
        super().__init__(ratings.side)
        self.ratings = ratings
        rows, columns, values = cells
        n_columns, width = ratings.loadings.shape
        ratings.centre.fill_(values.mean()), ratings.scale.fill_(values.std())
        ratings.limits = torch.tensor([values.min(), values.max()])
        standard = (values - values.mean()) / values.std()
        for name, terms in (("counts", np.ones(len(values))), ("squares", standard**2)):
            self.register_buffer(name, torch.from_numpy(np.bincount(columns, terms, n_columns)))

        # As complex numbers, the counts and sums of repeated pairs are added up in one go.
        both = sparse.csr_array(
            (1 + 1j * standard, (rows, columns)), (len(ratings.scores), n_columns)
        )
        del standard
        self.both = both
        seen = sparse.csr_array(
            (np.ones(both.nnz, bool), both.indices, both.indptr), both.shape
        ).tocsc()
        ratings.seen_starts = torch.from_numpy(seen.indptr).long()
        ratings.seen_rows = torch.from_numpy(seen.indices).int()

        # Symmetric matrices go through the products as their upper triangles.
        self.register_buffer("upper", torch.triu_indices(width, width))
        unpack = torch.zeros(width, width, dtype=torch.long)
        unpack[*self.upper] = unpack[*self.upper.flip(0)] = torch.arange(self.upper.shape[1])
        self.register_buffer("unpack", unpack)
        self._start(_leading_directions(both, width - 2, generator))

    def assign_chunks(self, chunks: list[slice]) -> None:
        super().assign_chunks(chunks)
        self.rated = {}
        for rows in chunks:
            part = self.both[rows]
            self.rated[rows.start] = _Cells(*_as_tensors(part), *_as_tensors(part.T.tocsr()))
        del self.both

    @torch.no_grad()
    def _start(self, directions: Tensor) -> None:
        """The last factor starts as the rows' offset, as the side columns take the first ones."""
        ratings, width = self.ratings, self.ratings.loadings.shape[1]
        variances = torch.full_like(ratings.prior_mean, 0.2 / width)
        variances[-1] = 0.2
        ratings.prior_mean[-2] = 0.4
        ratings.prior_covariance = variances.diag()
        ratings.loadings.copy_(ratings.prior_mean)
        ratings.loadings[:, : directions.shape[1]] += directions * variances[0].sqrt()
        ratings.log_noise_variance.fill_(math.log(0.7))
        self.register_buffer(
            "covariance", (1 / (1 / variances + self.counts[:, None])).diag_embed()
        )

    def _loading_second(self) -> Tensor:
        mean = self.ratings.loadings
        return self.covariance + mean[:, :, None] * mean[:, None]

    def begin_pass(self) -> None:
        super().begin_pass()
        precision = (-self.ratings.log_noise_variance).exp()[:, None]
        self.pulls = precision * self.ratings.loadings
        self.packed = precision * self._loading_second()[:, *self.upper]

    def further_terms(self, first_row: int) -> Quadratic:
        cells = self.rated[first_row]
        counts, values = (part.to(self.pulls.device) for part in (cells.counts, cells.values))
        return Quadratic(values @ self.pulls, (counts @ self.packed)[:, self.unpack])

    def further_sums(self, first_row: int, second: Tensor) -> Sums:
        cells = self.rated[first_row]
        return {
            "rating_moments": cells.counts_by_column.to(second.device) @ second[:, *self.upper],
            "rating_products": cells.values_by_column.to(second.device)
            @ second[:, -1].contiguous(),
        }

    def log_prior(self) -> Tensor:
        """With the part of the ratings' likelihood that no score changes."""
        ratings = self.ratings
        logs, away = ratings.log_noise_variance, ratings.loadings - ratings.prior_mean
        precision = (-logs).exp()
        constant = (
            self.counts @ (logs + LOG_2PI + 2 * ratings.scale.log()) + self.squares @ precision
        )
        scatter = away.T @ away + self.covariance.sum(0)
        root = torch.linalg.cholesky_ex(self.covariance).L
        divergence = (
            torch.linalg.solve_ex(ratings.prior_covariance, scatter).result.trace()
            + len(away) * (ratings.prior_covariance.logdet() - away.shape[1])
            - 2 * root.diagonal(0, 1, 2).log().sum()
        )
        noise_prior = _NOISE_PRIOR_CELLS * (precision / precision.mean()).log().sum()
        return super().log_prior() + 0.5 * (noise_prior - constant - divergence)

    @torch.no_grad()
    def m_step(self, damping: float) -> None:
        ratings = self.ratings
        moments, products = (
            self.sums["rating_moments"][:, self.unpack],
            self.sums["rating_products"],
        )
        precision = (-ratings.log_noise_variance).exp()
        prior = torch.linalg.inv(ratings.prior_covariance)
        self.covariance.copy_(torch.linalg.inv(precision[:, None, None] * moments + prior))
        # The prior's mean is solved together with the loadings, as they would crawl in turn.
        own = (self.covariance @ (precision[:, None] * products)[..., None])[..., 0]
        pull = self.covariance @ prior
        slack = len(own) * torch.eye(len(prior)).to(prior) - pull.sum(0)
        ratings.prior_mean.copy_(
            torch.linalg.solve(slack + 1e-10 * slack.diag().diag(), own.sum(0))
        )
        ratings.loadings.copy_(own + pull @ ratings.prior_mean)

        explained = (moments * self._loading_second()).sum((1, 2))
        residual = self.squares - 2 * (ratings.loadings * products).sum(1) + explained
        squares = residual.clamp_min(0.0) + _NOISE_PRIOR_CELLS / precision.mean()
        ratings.log_noise_variance.copy_((squares / (self.counts + _NOISE_PRIOR_CELLS)).log())
        away = ratings.loadings - ratings.prior_mean
        ratings.prior_covariance.copy_(away.T @ away / len(away) + self.covariance.mean(0))

        super().m_step(damping)
        self._turn_ratings(torch.linalg.inv(self.turn))

    def _turn_ratings(self, inverse: Tensor) -> None:
        """The prior turns with the loadings, so it has no say in the best turn."""
        ratings = self.ratings
        for mean in (ratings.loadings, ratings.prior_mean):
            mean.copy_(mean @ inverse)
        for covariance in (self.covariance, ratings.prior_covariance):
            covariance.copy_(inverse.T @ covariance @ inverse)

    def changing(self) -> list[Tensor]:
        ratings = self.ratings
        own = [ratings.loadings, ratings.log_noise_variance, self.covariance]
        return [*super().changing(), *own, ratings.prior_mean, ratings.prior_covariance]

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        ratings = self.ratings
        steep = (
            ratings.prior_covariance.diagonal().rsqrt().clamp_max(10.0)
            + self.counts.sqrt()[:, None]
        )
        prior = (ratings.prior_mean, self.counts.sum().sqrt())
        return [*super().extrapolated(), (ratings.loadings, steep), prior]

    def information(self) -> Tensor:
        mean = self.ratings.loadings
        weight = self.counts * (-self.ratings.log_noise_variance).exp()
        return super().information() + mean.T @ (weight[:, None] * mean)

    def turn_weights(self, rotation: Tensor) -> None:
        super().turn_weights(rotation)
        self._turn_ratings(rotation.T)

    def finish(self, weights: Tensor, process_group: ProcessGroup = SINGLE_PROCESS) -> None:
        super().finish(weights, process_group)
        scores = torch.zeros_like(self.ratings.scores)
        for rows in self.chunks:
            scores[rows] = self.scores[self.slots[rows.start]] @ self.turn[:-1].T
        (self.ratings.scores,) = process_group.all_reduce(scores)
