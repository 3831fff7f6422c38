"""One Markov chain: its whole state as a module, and one sweep over it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.special import digamma
from torch import Tensor, nn

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import (
    Pseudo,
    categorical_log_likelihood,
    draw_scalars,
    move_thresholds,
    scalar_means,
    split_sums,
    sum_rows,
)
from mixfa.models.glfm.recombine import log_buffet, recombine
from mixfa.models.glfm.sweep import sweep_rows
from mixfa.models.steps import Chain
from mixfa_kernels.vectors import padded

_ROWS_PER_REFRESH = 4096  # rank-one updates between exact inverses


@dataclass(frozen=True)
class Prior:
    """Weights are N(0, weight_variance · noise²), so that one matrix serves all the columns."""

    alpha: float = 1.0
    sample_alpha: bool = False  # under a Gamma(1, 1 / alpha) prior, whose mean is alpha
    max_features: int = 30
    bias: bool = True
    weight_variance: float | None = None  # None draws it, under an inverse-gamma(2, 1) prior
    threshold_variance: float = 1.0
    noise_shape: float = 1.0  # of the noise variances' inverse-gamma prior
    noise_scale: float = 0.25


def harmonic_number(count: int) -> float:
    return digamma(count + 1) - digamma(1)


class FeatureChain(Chain):
    """Slot 0 is the bias, if there is one. A slot that no row has holds no feature.

    Each sweep's random numbers follow from the seed and its own number, so the state_dict is all
    that a chain needs in order to go on.
    """

    features: Tensor
    noise: Tensor
    edges: Tensor
    tops: Tensor
    alpha: Tensor
    weight_variance: Tensor
    seed: Tensor

    def __init__(
        self, cells: Cells, free: np.ndarray, edges: Tensor, prior: Prior, seed: int
    ) -> None:
        super().__init__()
        # The limits of ordered cells follow this chain's own thresholds.
        own = cells._replace(lower=cells.lower.copy(), upper=cells.upper.copy())
        self.cells = own if cells.ranks.size else cells
        self.free, self.prior, self.first = free.astype(np.uint8), prior, int(prior.bias)
        slots, steps = self.first + prior.max_features, _threshold_steps(cells.ranks, edges.numpy())
        self.threshold_steps = steps
        zeros = torch.zeros(slots, int(cells.starts[-1]), dtype=torch.float64)
        self.weights = nn.Parameter(zeros, requires_grad=False)
        self.register_buffer("features", torch.zeros(len(free), slots, dtype=torch.uint8))
        self.register_buffer("noise", zeros.new_ones(int(cells.starts[0])))
        self.register_buffer("edges", edges.clone())
        self.register_buffer("tops", zeros.new_ones(cells.codes.shape))
        self.register_buffer("alpha", zeros.new_tensor(prior.alpha))
        self.register_buffer("weight_variance", zeros.new_tensor(prior.weight_variance or 1.0))
        self.register_buffer("seed", torch.tensor(seed))
        self.features[:, : self.first] = 1

    def _apply(self, *_: Any, **__: Any) -> Self:
        """The sampler is compiled for the CPU, so the chain stays there."""
        return self

    def sweep(self, number: int) -> dict[str, float]:
        cells, prior = self.cells, self.prior
        features, weights, noise = (
            self.features.numpy(),
            padded(self.weights.numpy()),
            self.noise.numpy(),
        )
        if not np.isfinite(weights).all():
            return {"log_likelihood": np.nan}
        rng = np.random.default_rng([int(self.seed), number])
        seeds = rng.integers(2**62, size=4).tolist()

        scalars = scalar_means(features, weights, len(noise))
        edges = self.edges.numpy(), self.threshold_steps, prior.threshold_variance
        move_thresholds(cells, scalars, noise, *edges, seeds[0])
        likelihood = draw_scalars(cells, scalars, noise, seeds[1]) + cells.log_jacobian.sum()
        if cells.codes.size:
            likelihood += categorical_log_likelihood(cells, features, weights)
        tops = self.tops.numpy()
        pseudo = Pseudo(scalars, tops, tops.copy(), features.copy(), weights, seeds[2])
        sums = padded(np.zeros((len(weights), len(weights))), 0 * weights)
        sum_rows(cells, pseudo, features, features, sums, True)
        gram, products = split_sums(sums, cells)

        for complement in (True, False, False):
            fixed = sums, self.first, float(self.weight_variance), complement
            recombine(cells, pseudo, features, self.free, *fixed, rng)
        n_free = int(self.free.sum())
        constants = self.first, n_free, float(self.alpha), float(self.weight_variance)
        for rows in np.array_split(np.flatnonzero(self.free), -(-n_free // _ROWS_PER_REFRESH)):
            covariance = np.linalg.inv(self._precision(gram))
            posterior = padded(covariance, covariance @ products)
            sweep_rows(cells, pseudo, features, rows, sums, posterior, constants, seeds[3])
        log_volume = self._draw_weights(
            gram, products, np.einsum("ij,ij->j", scalars, scalars), rng
        )

        counts = gram.diagonal()[self.first :]
        counts = counts[counts > 0]
        if prior.sample_alpha:
            self.alpha.fill_(
                rng.gamma(1 + len(counts)) / (1 / prior.alpha + harmonic_number(n_free))
            )
        log_prior = (np.log(prior.alpha) + log_buffet(counts, n_free)).sum() + log_volume
        return {
            "log_likelihood": likelihood / len(features),
            "log_joint": (likelihood + log_prior) / len(features),
            "n_features": len(counts),
        }

    def _precision(self, gram: np.ndarray) -> np.ndarray:
        return gram + np.eye(len(gram)) / float(self.weight_variance)

    def _draw_weights(
        self, gram: np.ndarray, products: np.ndarray, squares: np.ndarray, rng: np.random.Generator
    ) -> float:
        """The noise with the weights integrated out, then the weights, then their variance.

        It returns the log of their posterior's volume against their prior's.
        """
        prior, noise = self.prior, self.noise.numpy()
        root = np.linalg.cholesky(self._precision(gram))
        inverse = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        whitened, scales = inverse @ products, np.ones(products.shape[1])
        scales[: len(noise)] = noise
        unexplained = noise**2 * (squares - np.square(whitened[:, : len(noise)]).sum(0))
        gamma = rng.gamma(prior.noise_shape + len(self.features) / 2, size=len(noise))
        noise[:] = np.sqrt((prior.noise_scale + unexplained / 2) / gamma)
        weights = self.weights.numpy()
        weights[:] = scales * whitened
        scales[: len(noise)] = noise
        weights[:] = inverse.T @ (weights + scales * rng.normal(size=weights.shape))
        volume = -len(scales) * np.log(root.diagonal() * float(self.weight_variance) ** 0.5).sum()
        if prior.weight_variance is None:
            used = weights[gram.diagonal() > 0] / scales
            self.weight_variance.fill_(
                (1 + np.square(used).sum() / 2) / rng.gamma(2 + used.size / 2)
            )
        return volume

    def draw(self) -> dict[str, Tensor]:
        own = {"weights": self.weights.data, "noise": self.noise, "edges": self.edges}
        counts = self.features.sum(0, dtype=torch.float64)
        return {name: part.clone() for name, part in own.items()} | {"counts": counts}

    def assignment(self) -> Tensor:
        return self.features.clone()


def _threshold_steps(ranks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """About twice each threshold's standard error, judged from the margins."""
    information = np.ones_like(edges)
    for column, own in enumerate(ranks.T):
        counts = np.bincount(own[own >= 0], minlength=edges.shape[1] - 1)
        each = counts * (0.3 + np.diff(edges[column].clip(-1e3, 1e3)).clip(1e-3) ** -2)
        information[column, 1:-1] += each[:-1] + each[1:]
    return 2 / np.sqrt(information)
