"""One Markov chain: its whole state as a module, and one sweep over it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg.lapack import dtrtri
from scipy.special import digamma
from torch import Tensor, nn

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.collapsed import log_ibp, sum_rows
from mixfa.models.glfm.pseudo import (
    Pseudo,
    categorical_log_likelihood,
    draw_pseudo_observations,
    predict_rows,
)
from mixfa.models.glfm.recombine import recombine
from mixfa.models.glfm.scalars import draw_scalars, move_thresholds
from mixfa.models.glfm.split_merge import split_or_merge
from mixfa.models.glfm.sweep import sweep_rows
from mixfa.models.steps import Chain
from mixfa_kernels._numba.vectors import padded
from mixfa_kernels.threads import stop_if_abandoned

_ROWS_PER_REFRESH = 4096  # rank-one updates between exact inverses
_N_SPLITS_OR_MERGES = 4  # proposals in each sweep
_SCORING_COST = 500  # scoring a held-out row costs about as much as sweeping this many rows
# Caps on the tempered weight variance. The first gives the prior the weight of a tenth of the rows.
_FIRST_CAP_IN_ROWS, _LAST_CAP = 10.0, 2.0


@dataclass(frozen=True)
class Prior:
    """The hyperparameters.

    Weights are N(0, weight_variance · noise variance), so that all the columns share one posterior
    precision matrix.
    """

    alpha: float = 1.0
    sample_alpha: bool = False  # under a Gamma(1, 1 / alpha) prior, whose mean is alpha
    max_features: int = 30
    bias: bool = True
    weight_variance: float | None = None  # None samples it, under an inverse-gamma(2, 1) prior
    threshold_variance: float = 1.0
    noise_variance: float | None = None  # of the standardised scalar columns; None samples it
    noise_shape: float = 1.0  # of the noise variances' inverse-gamma prior
    noise_scale: float = 0.25


def harmonic_number(count: int) -> float:
    """Hₙ = 1 + 1/2 + … + 1/n. The prior expects α Hₙ features among n rows."""
    return digamma(count + 1) - digamma(1)


class FeatureChain(Chain):
    """The state of one chain. Slot 0 is the bias, if there is one.

    Each sweep's random numbers depend only on the seed and the sweep's number, so the state_dict
    is enough to resume a chain.

    Parameters
    ----------
    cells : Cells
        The table.
    free : boolean ndarray of shape (rows,)
        False for the pinned rows, which have the bias alone.
    edges : Tensor of shape (ordinal columns, most levels + 1)
        The initial thresholds, starting at −∞ and padded with +∞.
    prior : Prior
        The hyperparameters.
    seed : int
        Seeds every sweep.
    n_tempered : int, default=0
        The number of initial sweeps in which the weights' prior variance is capped. They must
        be discarded.
    """

    # These names are keys in checkpoints.
    features: Tensor  # Z, (rows, slots)
    noise: Tensor  # the noise standard deviations, (scalars,)
    edges: Tensor  # the thresholds
    tops: Tensor  # the observed levels' pseudo-observations, (rows, categorical columns)
    alpha: Tensor
    weight_variance: Tensor
    seed: Tensor

    def __init__(
        self,
        cells: Cells,
        free: np.ndarray,
        edges: Tensor,
        prior: Prior,
        seed: int,
        n_tempered: int = 0,
    ) -> None:
        super().__init__()
        self.n_tempered = n_tempered
        # The limits of ordinal cells follow this chain's thresholds, so chains cannot share them.
        copied = cells._replace(lower=cells.lower.copy(), upper=cells.upper.copy())
        self.cells = copied if cells.ranks.size else cells
        self.free, self.n_free, self.prior = free.astype(np.uint8), int(free.sum()), prior
        self.free_rows = np.flatnonzero(free)
        self.first_slot = int(prior.bias)  # the first slot that is not the bias
        self.threshold_steps = _threshold_steps(cells.ranks, edges.numpy())
        slots = self.first_slot + prior.max_features
        zeros = torch.zeros(slots, int(cells.starts[-1]), dtype=torch.float64)
        self.weights = nn.Parameter(zeros, requires_grad=False)
        self.register_buffer("features", torch.zeros(len(free), slots, dtype=torch.uint8))
        noise_std = (prior.noise_variance or 1.0) ** 0.5
        self.register_buffer("noise", zeros.new_full((int(cells.starts[0]),), noise_std))
        self.register_buffer("edges", edges.clone())
        self.register_buffer("tops", zeros.new_ones(cells.codes.shape))
        self.register_buffer("alpha", zeros.new_tensor(prior.alpha))
        self.register_buffer("weight_variance", zeros.new_tensor(prior.weight_variance or 1.0))
        self.register_buffer("seed", torch.tensor(seed))
        self.features[:, : self.first_slot] = 1

    def sweep(self, number: int) -> dict[str, float]:
        """Update every variable once, as in the paper's Algorithm 1.

        Parameters
        ----------
        number : int
            The sweep's number, which seeds it together with the chain's seed.

        Returns
        -------
        dict
            "n_features", and per row the "log_likelihood" at the start of the sweep and the
            "log_joint", which adds the features' prior and the weights' Occam factor.
        """
        weights = padded(self.weights.numpy())
        if not np.isfinite(weights).all():
            return {"log_likelihood": np.nan}
        rng = np.random.default_rng([int(self.seed), number])
        *pseudo_seeds, feature_seed = rng.integers(2**62, size=4).tolist()

        if number <= self.n_tempered > 0:
            self._temper(number / self.n_tempered)
        pseudo, log_likelihood = self._draw_pseudo_observations(weights, pseudo_seeds)
        features = self.features.numpy()
        sums, gram, products = sum_rows(pseudo, features)  # the views follow the updates below
        self._draw_features(pseudo, sums, rng, feature_seed)
        squares = np.einsum("ij,ij->j", pseudo.scalars, pseudo.scalars)
        log_occam_factor = self._draw_weights(gram, products, squares, rng)

        n_features = np.count_nonzero(gram.diagonal()[self.first_slot :])
        if self.prior.sample_alpha:
            # α | Z ~ Gamma(1 + K, rate = 1 / prior.alpha + H_N)
            rate = 1 / self.prior.alpha + harmonic_number(self.n_free)
            self.alpha.fill_(rng.gamma(1 + n_features) / rate)
        log_prior = log_ibp(sums, self.first_slot, self.n_free, self.prior.alpha)
        return {
            "log_likelihood": log_likelihood / len(features),
            "log_joint": (log_likelihood + log_prior + log_occam_factor) / len(features),
            "n_features": n_features,
        }

    def _temper(self, progress: float) -> None:
        """Cap the weights' prior variance. The cap rises geometrically, and ends at progress 1.

        A discrete cell only bounds its pseudo-observations, so two parts of one feature can drift
        to very different weights, after which no merge is accepted. Shrinkage prevents that while
        the features take shape.
        """
        first = min(_FIRST_CAP_IN_ROWS / self.n_free, _LAST_CAP)
        cap = first * (_LAST_CAP / first) ** progress if progress < 1 else np.inf
        variance = self.prior.weight_variance or float(self.weight_variance)
        self.weight_variance.fill_(min(variance, cap))

    def _draw_pseudo_observations(
        self, weights: np.ndarray, seeds: list[int]
    ) -> tuple[Pseudo, float]:
        """Update the thresholds, then draw Y | X, Z, B. Also return log p(X | Z, B)."""
        cells, features, noise = self.cells, self.features.numpy(), self.noise.numpy()
        scalars = predict_rows(features, padded(weights[:, : len(noise)]))[:, : len(noise)].copy()
        edges, variance = self.edges.numpy(), self.prior.threshold_variance
        move_thresholds(cells, scalars, noise, edges, self.threshold_steps, variance, seeds[0])
        log_likelihood = draw_scalars(cells, scalars, noise, seeds[1]) + cells.log_jacobian.sum()
        if cells.codes.size:
            log_likelihood += categorical_log_likelihood(cells, features, weights)
        maxima = self.tops.numpy()
        pseudo = draw_pseudo_observations(cells, scalars, maxima, features, weights, seeds[2])
        return pseudo, log_likelihood

    def _draw_features(
        self, pseudo: Pseudo, sums: np.ndarray, rng: np.random.Generator, seed: int
    ) -> None:
        """Draw Z | Y with B integrated out: moves of whole features, then row by row."""
        cells, features = self.cells, self.features.numpy()
        constants = self.first_slot, self.n_free, float(self.alpha), float(self.weight_variance)
        seeds = iter(rng.integers(2**62, size=3 + _N_SPLITS_OR_MERGES).tolist())
        for complement in (True, False, False):
            recombine(pseudo, features, self.free, sums, constants, complement, next(seeds))
        for move_seed in seeds:
            split_or_merge(pseudo, features, sums, constants, move_seed)
        for start in range(0, self.n_free, _ROWS_PER_REFRESH):
            stop_if_abandoned()
            rows = self.free_rows[start : start + _ROWS_PER_REFRESH]
            sweep_rows(cells, pseudo, features, rows, sums, constants, seed)

    def _draw_weights(
        self, gram: np.ndarray, products: np.ndarray, squares: np.ndarray, rng: np.random.Generator
    ) -> float:
        """Draw the noise with the weights integrated out, then the weights, then their variance.

        With y the pseudo-observations of entry d in their original scale, λ = Zᵀy, and
        P = ZᵀZ + I / σ_B²,

            σ_d² ~ InverseGamma(noise_shape + N / 2, noise_scale + (yᵀy − λᵀP⁻¹λ) / 2)
            B[:, d] ~ N(P⁻¹λ, σ_d² P⁻¹)
            σ_B² ~ InverseGamma(2 + n / 2, 1 + Σ (B[k, d] / σ_d)² / 2)

        where the last sum is over the n weights of the slots in use. A categorical level has
        σ_d = 1. ``gram`` is ZᵀZ, (slots, slots). ``products`` is ZᵀY, (slots, D), and ``squares``
        has each yᵀy, (scalars,), both for Y divided by the old σ_d.

        Returns the weights' log Occam factor, −(D / 2) log det(σ_B² P).
        """
        prior, noise = self.prior, self.noise.numpy()
        cholesky = np.linalg.cholesky(gram + np.eye(len(gram)) / float(self.weight_variance))
        inverse, _ = dtrtri(cholesky, lower=True)
        whitened = inverse @ products
        unit_scales = np.ones(products.shape[1] - len(noise))
        old_scales = np.concatenate([noise, unit_scales])

        if prior.noise_variance is None:
            residual_squares = noise**2 * (squares - np.square(whitened[:, : len(noise)]).sum(0))
            gamma = rng.gamma(prior.noise_shape + len(self.features) / 2, size=len(noise))
            noise[:] = np.sqrt((prior.noise_scale + residual_squares / 2) / gamma)
        scales = np.concatenate([noise, unit_scales])

        weights = self.weights.numpy()
        weights[:] = inverse.T @ (old_scales * whitened + scales * rng.normal(size=weights.shape))
        half_log_det = np.log(cholesky.diagonal() * float(self.weight_variance) ** 0.5).sum()

        if prior.weight_variance is None:
            used = weights[gram.diagonal() > 0] / scales
            shape, scale = 2 + used.size / 2, 1 + np.square(used).sum() / 2
            self.weight_variance.fill_(scale / rng.gamma(shape))
        return -len(scales) * half_log_det

    def rows_per_sweep(self) -> float:
        return len(self.features) / _SCORING_COST

    def draw(self) -> dict[str, Tensor]:
        state = {"weights": self.weights.data, "noise": self.noise, "edges": self.edges}
        counts = self.features.sum(0, dtype=torch.float64)
        return {name: tensor.clone() for name, tensor in state.items()} | {"counts": counts}


def _threshold_steps(ranks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Metropolis step sizes, shaped like ``edges``: about twice each threshold's standard error.

    Each cell of a level of width w adds roughly 0.3 + 1 / w² to the Fisher information of the
    level's two thresholds.
    """
    information = np.ones_like(edges)
    for column, column_ranks in enumerate(ranks.T):
        counts = np.bincount(column_ranks[column_ranks >= 0], minlength=edges.shape[1] - 1)
        per_level = counts * (0.3 + np.diff(edges[column].clip(-1e3, 1e3)).clip(1e-3) ** -2)
        information[column, 1:-1] += per_level[:-1] + per_level[1:]
    return 2 / np.sqrt(information)
