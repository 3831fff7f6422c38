"""Variational EM for ratings.

Ratings are Gaussian, so a pass is four sparse products, and its cost is linear in their number.
Below, y_ij is a standardised rating, φ_j is column j's loadings, τ_j is its noise precision, and
N(m, C) is the loadings' prior. Sums run over the observed pairs.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from mixfa.heads.normal import LOG_2PI
from mixfa.models.linalg import identity
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.steps import MMFASteps, Quadratic
from mixfa.models.steps import Sums
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup
from mixfa.utils.warning_filters import ignoring

_POWER_STEPS = 10
_OFFSET_PRIOR_CELLS = 5.0
_NOISE_PRIOR_CELLS = 10.0  # the strength with which noise variances shrink towards each other


class _Cells(NamedTuple):
    """A chunk's counts and summed values, as sparse (rows, columns) and their transposes."""

    counts: Tensor
    values: Tensor
    counts_by_column: Tensor
    values_by_column: Tensor


def _as_tensors(matrix: sparse.csr_array) -> list[Tensor]:
    """The real and imaginary parts as sparse CSR tensors, which share their indices."""
    indices = torch.from_numpy(matrix.indptr), torch.from_numpy(matrix.indices)
    parts = (torch.from_numpy(part.copy()) for part in (matrix.data.real, matrix.data.imag))
    with ignoring(message="Sparse CSR tensor support is in beta"):
        return [
            torch.sparse_csr_tensor(*indices, x, matrix.shape, check_invariants=False)
            for x in parts
        ]


def _leading_directions(matrix: sparse.csr_array, count: int, generator: torch.Generator) -> Tensor:
    """Initial slopes, of shape (columns, count), each with a mean square of one.

    They are the leading right singular vectors of the ratings, after removing column and row means
    and scaling by the counts. From a random start, the learnt prior would shrink factors to zero
    before they had found their signal.
    """
    counts, residuals = matrix.real.copy(), matrix.imag.copy()
    by_row, by_column = counts.sum(1) + _OFFSET_PRIOR_CELLS, counts.sum(0) + _OFFSET_PRIOR_CELLS
    cells_per_row = np.diff(matrix.indptr)
    residuals.data -= counts.data * (residuals.sum(0) / by_column)[matrix.indices]
    residuals.data -= counts.data * np.repeat(residuals.sum(1) / by_row, cells_per_row)
    residuals.data /= np.sqrt(np.repeat(by_row, cells_per_row) * by_column[matrix.indices])
    basis = torch.randn(matrix.shape[1], count + 4, generator=generator).double().numpy()
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(residuals.T @ (residuals @ basis)).Q
    right_vectors = np.linalg.svd(residuals @ basis, full_matrices=False).Vh[:count]
    directions = basis @ right_vectors.T / np.sqrt(by_column)[:, None]
    return torch.from_numpy(directions / np.sqrt(np.square(directions).mean(0)))


class RatingSteps(MMFASteps):
    """MMFA's steps for the side columns, with the ratings as an extra term for each row.

    Parameters
    ----------
    ratings : RatingModel
        With a calibrated and initialised ``side``. It is updated in place.
    cells : tuple of three arrays
        Each rating's row index, column index and value.
    generator : torch.Generator
        For the initial loadings.

    Attributes
    ----------
    covariance : Tensor of shape (columns, width, width)
        The posterior covariance Σ_j of each column's loadings.
    counts, squares : Tensor of shape (columns,)
        Each column's number of ratings n_j, and Σ_i y_ij².
    upper, unpack : Tensor
        Indices that pack a symmetric matrix into its upper triangle, and unpack it.
    """

    def __init__(
        self,
        ratings: RatingModel,
        cells: tuple[np.ndarray, np.ndarray, np.ndarray],
        generator: torch.Generator,
    ) -> None:
        super().__init__(ratings.side)
        self.ratings = ratings
        rows, columns, values = cells
        n_columns, width = ratings.loadings.shape
        self.n_ratings = len(values)
        ratings.centre.fill_(values.mean())
        ratings.scale.fill_(values.std())
        ratings.limits = torch.tensor([values.min(), values.max()])
        standardised = (values - values.mean()) / values.std()
        self.counts = nn.Buffer(torch.from_numpy(np.bincount(columns, None, n_columns)).double())
        self.squares = nn.Buffer(torch.from_numpy(np.bincount(columns, standardised**2, n_columns)))

        # With counts as real parts and values as imaginary parts, one conversion sums both
        # over repeated pairs.
        shape = len(ratings.scores), n_columns
        self.matrix = matrix = sparse.csr_array((1 + 1j * standardised, (rows, columns)), shape)
        del standardised
        pattern = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
        ratings.mark_seen(sparse.csr_array(pattern, matrix.shape).tocsc())

        # Symmetric matrices go through the products as their upper triangles.
        self.upper = nn.Buffer(torch.triu_indices(width, width))
        unpack = torch.zeros(width, width, dtype=torch.long)
        unpack[*self.upper] = unpack[*self.upper.flip(0)] = torch.arange(self.upper.shape[1])
        self.unpack = nn.Buffer(unpack)
        self._initialise(_leading_directions(matrix, width - 2, generator))

    def assign_chunks(self, chunks: list[slice]) -> None:
        super().assign_chunks(chunks)
        self.cells_on_cpu = {}
        for rows in chunks:
            part = self.matrix[rows]
            by_row, by_column = _as_tensors(part), _as_tensors(part.T.tocsr())
            self.cells_on_cpu[rows.start] = _Cells(*by_row, *by_column)
        self.chunk_cells = self.cells_on_cpu
        del self.matrix

    def resident_bytes(self) -> int:
        return super().resident_bytes() + sum(
            part.crow_indices().nbytes + part.col_indices().nbytes + part.values().nbytes
            for cells in self.cells_on_cpu.values()
            for part in cells
        )

    def move_rows(self, device: torch.device) -> None:
        super().move_rows(device)
        self.chunk_cells = {
            first_row: _Cells(*(part.to(device) for part in cells))
            for first_row, cells in self.cells_on_cpu.items()
        }

    @torch.no_grad()
    def _initialise(self, directions: Tensor) -> None:
        """Start the loadings along these directions, and their prior at a small variance.

        The last factor starts as the rows' offset, because the side columns start in the first
        factors.
        """
        ratings, width = self.ratings, self.ratings.loadings.shape[1]
        variances = torch.full_like(ratings.prior_mean, 0.2 / width)
        variances[-1] = 0.2
        ratings.prior_mean[-2] = 0.4
        ratings.prior_covariance = variances.diag()
        ratings.loadings.copy_(ratings.prior_mean)
        ratings.loadings[:, : directions.shape[1]] += directions * variances[0].sqrt()
        ratings.log_noise_variance.fill_(math.log(0.7))
        posterior_variances = 1 / (1 / variances + self.counts[:, None])
        self.covariance = nn.Buffer(posterior_variances.diag_embed())

    def _loading_moments(self) -> Tensor:
        """E[φ_j φ_jᵀ], of shape (columns, width, width)."""
        mean = self.ratings.loadings
        return self.covariance + mean[:, :, None] * mean[:, None]

    def begin_pass(self) -> None:
        super().begin_pass()
        precision = (-self.ratings.log_noise_variance).exp()[:, None]
        self.weighted_loadings = precision * self.ratings.loadings
        self.packed_curvature = precision * self._loading_moments()[:, *self.upper]

    def extra_terms(self, first_row: int) -> Quadratic:
        """For each row, the linear term Σ_j τ_j y_ij E[φ_j] and curvature Σ_j τ_j E[φ_j φ_jᵀ]."""
        cells, device = self.chunk_cells[first_row], self.weighted_loadings.device
        curvature = cells.counts.to(device) @ self.packed_curvature
        linear = cells.values.to(device) @ self.weighted_loadings
        return Quadratic(linear, curvature[:, self.unpack])

    def extra_sums(self, first_row: int, second_moments: Tensor) -> Sums:
        """For each column, M_j = Σ_i E[s_i s_iᵀ], packed, and b_j = Σ_i y_ij E[s_i]."""
        cells = self.chunk_cells[first_row]
        counts = cells.counts_by_column.to(second_moments.device)
        values = cells.values_by_column.to(second_moments.device)
        return {
            "rating_moments": counts @ second_moments[:, *self.upper],
            "rating_products": values @ second_moments[:, -1].contiguous(),
        }

    def objective(self, sums: Sums) -> float:
        """The bound per rating, which is the unit of `RatingUpdate` too, and not per row."""
        return super().objective(sums) * len(self.ratings.scores) / self.n_ratings

    def log_prior(self) -> Tensor:
        """Add the ratings' terms that do not depend on the scores.

        For each column, with ν = ``_NOISE_PRIOR_CELLS``, they are::

            ½ ν log(τ_j / mean τ) − ½ n_j log(2π scale² / τ_j) − ½ τ_j Σ_i y_ij²
            − KL(q(φ_j) ‖ N(m, C))
        """
        ratings = self.ratings
        logs, centred = ratings.log_noise_variance, ratings.loadings - ratings.prior_mean
        precision = (-logs).exp()
        log_normalisers = logs + LOG_2PI + 2 * ratings.scale.log()
        constant = self.counts @ log_normalisers + self.squares @ precision
        scatter = centred.T @ centred + self.covariance.sum(0)
        cholesky = torch.linalg.cholesky_ex(self.covariance).L
        divergence = (
            torch.linalg.solve_ex(ratings.prior_covariance, scatter).result.trace()
            + len(centred) * (ratings.prior_covariance.logdet() - centred.shape[1])
            - 2 * cholesky.diagonal(0, 1, 2).log().sum()
        )
        noise_prior = _NOISE_PRIOR_CELLS * (precision / precision.mean()).log().sum()
        return super().log_prior() + 0.5 * (noise_prior - constant - divergence)

    @torch.no_grad()
    def m_step(self, damping: float) -> None:
        """Update the ratings' parameters in closed form, and then those of the side columns."""
        moments = self.sums["rating_moments"][:, self.unpack]
        products = self.sums["rating_products"]
        precision = (-self.ratings.log_noise_variance).exp()
        self._update_rating_loadings(moments, products, precision)
        self._update_rating_noise(moments, products, precision)
        self._update_prior_covariance()
        super().m_step(damping)
        self._reparameterise_ratings(torch.linalg.inv(self.reparameterisation))

    def _update_rating_loadings(self, moments: Tensor, products: Tensor, precision: Tensor) -> None:
        """Update q(φ_j) together with the prior mean m, since alternating them converges slowly.

        ::

            Σ_j = (τ_j M_j + C⁻¹)⁻¹,    E[φ_j] = τ_j Σ_j b_j + Σ_j C⁻¹ m,    m = mean_j E[φ_j]

        M is (columns, width, width), b is (columns, width) and τ is (columns,). Substituting the
        second equation into the third gives a linear system for m.
        """
        ratings = self.ratings
        prior_precision = torch.linalg.inv(ratings.prior_covariance)
        posterior_precision = precision[:, None, None] * moments + prior_precision
        self.covariance.copy_(torch.linalg.inv(posterior_precision))
        from_data = (self.covariance @ (precision[:, None] * products)[..., None])[..., 0]
        shrinkage = self.covariance @ prior_precision
        system = len(from_data) * identity(len(prior_precision), shrinkage) - shrinkage.sum(0)
        system = system + 1e-10 * system.diag().diag()
        ratings.prior_mean.copy_(torch.linalg.solve(system, from_data.sum(0)))
        ratings.loadings.copy_(from_data + shrinkage @ ratings.prior_mean)

    def _update_rating_noise(self, moments: Tensor, products: Tensor, precision: Tensor) -> None:
        """1 / τ_j ← (Σ_i E(y_ij − φ_jᵀ s_i)² + ν / mean τ) / (n_j + ν), with ν prior cells."""
        ratings = self.ratings
        explained = (moments * self._loading_moments()).sum((1, 2))
        residual = self.squares - 2 * (ratings.loadings * products).sum(1) + explained
        squares = residual.clamp_min(0.0) + _NOISE_PRIOR_CELLS / precision.mean()
        ratings.log_noise_variance.copy_((squares / (self.counts + _NOISE_PRIOR_CELLS)).log())

    def _update_prior_covariance(self) -> None:
        """C ← mean_j E[(φ_j − m)(φ_j − m)ᵀ], of shape (width, width)."""
        centred = self.ratings.loadings - self.ratings.prior_mean
        covariance = centred.T @ centred / len(centred) + self.covariance.mean(0)
        self.ratings.prior_covariance.copy_(covariance)

    def _reparameterise_ratings(self, inverse: Tensor) -> None:
        """φ ← T⁻ᵀ φ. The learnt prior is mapped too, so it does not affect the optimal T."""
        ratings = self.ratings
        for mean in (ratings.loadings, ratings.prior_mean):
            mean.copy_(mean @ inverse)
        for covariance in (self.covariance, ratings.prior_covariance):
            covariance.copy_(inverse.T @ covariance @ inverse)

    def updated_parameters(self) -> list[Tensor]:
        ratings = self.ratings
        posterior = [ratings.loadings, ratings.log_noise_variance, self.covariance]
        prior = [ratings.prior_mean, ratings.prior_covariance]
        return [*super().updated_parameters(), *posterior, *prior]

    def extrapolated(self) -> list[tuple[Tensor, Tensor]]:
        ratings = self.ratings
        from_prior = ratings.prior_covariance.diagonal().rsqrt().clamp_max(10.0)
        scale = from_prior + self.counts.sqrt()[:, None]
        prior = (ratings.prior_mean, self.counts.sum().sqrt())
        return [*super().extrapolated(), (ratings.loadings, scale), prior]

    def information(self) -> Tensor:
        """Add the ratings' Σ_j n_j τ_j E[φ_j] E[φ_j]ᵀ."""
        mean = self.ratings.loadings
        weight = self.counts * (-self.ratings.log_noise_variance).exp()
        return super().information() + mean.T @ (weight[:, None] * mean)

    def rotate_parameters(self, rotation: Tensor) -> None:
        super().rotate_parameters(rotation)
        self._reparameterise_ratings(rotation.T)

    def finish(self, sample_weight: Tensor, process_group: ProcessGroup = SINGLE_PROCESS) -> None:
        """Also gather every process's scores into the model, in the final basis."""
        super().finish(sample_weight, process_group)
        self.ratings.scores = self._all_scores(self.reparameterisation, process_group)

    def snapshot(self) -> RatingModel:
        ratings = self.accepted_copy(self.ratings)
        self._fit_score_distribution(ratings.side, self.sums["second"])
        basis = identity(len(self.turn), self.turn)  # that of the accepted pass
        ratings.scores = self._all_scores(basis, self.process_group)
        return ratings

    def rows_per_epoch(self, n_rows: int) -> float:
        """Here a held-out "row" is one rating."""
        return len(self.ratings.seen_rows)

    def _all_scores(self, basis: Tensor, process_group: ProcessGroup) -> Tensor:
        scores = torch.zeros_like(self.ratings.scores)
        for rows in self.chunks:
            scores[rows] = self.scores[self.slots[rows.start]].to(basis.device) @ basis[:-1].T
        return process_group.all_reduce(scores)[0]
