"""The Grassmann matrix of highest entropy among those with given means and covariances."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mixfa.distributions.states import MAX_ENUMERATED, state_probabilities
from mixfa.errors import DataError

MAX_SEARCHED = 12  # the most variables; each evaluation of the entropy enumerates all states
_N_CANDIDATES = 256  # random sign patterns, of which the best become starts
_N_STARTS = 8
_N_BALANCED_CANDIDATES = 16
_MIN_PROBABILITY = -1e-13  # zero, up to rounding


class _MatchingMatrices:
    """The matrices Σ that have given means and covariances.

    The moments fix Σ_ii and Σ_ij Σ_ji = −c_ij. That leaves each pair i < j a sign s and a log-ratio
    r: Σ_ij = s √|c_ij| exp(r), and Σ_ji = −sign(c_ij) s √|c_ij| exp(−r). Throughout, ``signs`` and
    ``log_ratios`` are (candidates, pairs).
    """

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean = mean
        self.first, self.second = torch.triu_indices(len(mean), len(mean), 1)
        self.products = -covariance[self.first, self.second]

    def matrices(self, signs: Tensor, log_ratios: Tensor) -> Tensor:
        """Σ for each candidate, (candidates, q, q). It need not be a valid distribution."""
        sigma = self.mean.diag().repeat(len(signs), 1, 1)
        balanced = signs * self.products.abs().sqrt()
        sigma[:, self.first, self.second] = balanced * log_ratios.exp()
        sigma[:, self.second, self.first] = balanced * self.products.sign() * (-log_ratios).exp()
        return sigma

    def loss(self, signs: Tensor, log_ratios: Tensor, floor: float) -> Tensor:
        """The negative entropy Σ_x p(x) log p(x), of shape (candidates,).

        Below ``floor``, p log p is replaced by its second-order Taylor expansion, which is defined
        for negative probabilities and penalises them steeply.
        """
        table = state_probabilities(self.matrices(signs, log_ratios))
        above, below = table.clamp_min(floor), (table - floor).clamp_max(0)
        return (above * above.log() + below * (1 + math.log(floor)) + below**2 / (2 * floor)).sum(1)

    def optimise_ratios(self, signs: Tensor, log_ratios: Tensor, floor: float) -> Tensor:
        """Minimise the loss over the log-ratios by L-BFGS-B, with the signs fixed."""

        def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(flat).view_as(signs).requires_grad_()
            with torch.enable_grad():
                total = self.loss(signs, point, floor).sum()
            return total.item(), torch.autograd.grad(total, point)[0].flatten().numpy()

        options = {"maxiter": 150, "ftol": 1e-13, "gtol": 1e-8}
        start, bounds = log_ratios.flatten().numpy(), [(-8, 8)] * signs.numel()
        result = minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options)
        return torch.tensor(result.x).view_as(signs)


def matrix_from_moments(mean: Tensor, correlation: Tensor) -> Tensor:
    """A valid Σ, (q, q), with these (q,) means and (q, q) correlations, or else ``DataError``."""
    family = _MatchingMatrices(mean, _checked_covariance(mean, correlation))
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, (_N_CANDIDATES, len(family.products)), generator=generator)
    signs = 2.0 * signs.to(mean) - 1
    signs[0], signs[1] = 1.0, -1.0
    if len(mean) <= 2:  # the moments determine the distribution
        return family.matrices(signs[:1], torch.zeros_like(signs[:1]))[0]
    if len(mean) > MAX_SEARCHED:
        return _balanced_matrix(family, signs[:_N_BALANCED_CANDIDATES])
    return _maximise_entropy(family, signs)


def _balanced_matrix(family: _MatchingMatrices, signs: Tensor) -> Tensor:
    """The candidate with |Σ_ij| = |Σ_ji| that is nearest to I / 2, if it is provably valid.

    ‖Σ − I / 2‖₂ ≤ ½ suffices, as the symmetric part of Σ⁻¹ − I is then positive semidefinite.
    Failing that, the states are checked if there are few enough.
    """
    size = len(family.mean)
    candidates = family.matrices(signs, torch.zeros_like(signs))
    distance, nearest = torch.linalg.matrix_norm(candidates - torch.eye(size) / 2, 2).min(0)
    sigma = candidates[nearest]
    if distance <= 0.5 or (size <= MAX_ENUMERATED and _is_valid(sigma)):
        return sigma
    raise _unreachable(f"that can be proved valid for more than {MAX_SEARCHED} variables")


def _maximise_entropy(family: _MatchingMatrices, signs: Tensor) -> Tensor:
    """Choose signs, optimise the ratios, and lower the floor until no probability is negative."""
    floor = 0.01 / 2 ** len(family.mean)
    signs = _best_signs(signs, lambda trial: family.loss(trial, torch.zeros_like(trial), floor))
    log_ratios = family.optimise_ratios(signs, torch.zeros_like(signs), floor)
    best = family.loss(signs, log_ratios, floor).argmin()[None]
    signs, log_ratios = signs[best], log_ratios[best]
    for reduction in (1e-2, 1e-4, 1e-6):
        log_ratios = family.optimise_ratios(signs, log_ratios, floor * reduction)
        sigma = family.matrices(signs, log_ratios)
        if _is_valid(sigma):
            return sigma[0]
    raise _unreachable("that a search could find")


def _is_valid(sigma: Tensor) -> bool:
    return bool(state_probabilities(sigma).min() >= _MIN_PROBABILITY)


def _best_signs(candidates: Tensor, loss: Callable[[Tensor], Tensor]) -> Tensor:
    """Choose the sign patterns from which to start, of shape (starts, pairs).

    They are the candidates of lowest loss, together with the better half of those after improvement
    by greedy sign flips. Patterns that are related by D⁻¹ΣD give the same distribution and hence
    the same loss, so only one of them is kept.
    """
    losses, order = loss(candidates).sort()
    distinct = order[losses.diff(prepend=losses[:1] - 1) > 1e-12][:_N_STARTS]
    flips = torch.cat([torch.ones_like(candidates[:1]), 1 - 2 * torch.eye(candidates.shape[1])])
    improved = []
    for signs in candidates[distinct[: _N_STARTS // 2]]:
        while (trial_losses := loss(signs * flips)).min() < trial_losses[0] - 1e-12:
            signs = signs * flips[trial_losses.argmin()]
        improved.append(signs)
    return torch.cat([torch.stack(improved), candidates[distinct]])


def _unreachable(how: str) -> DataError:
    return DataError(
        f"These moments cannot be reached by any Grassmann distribution {how}. Weaken the "
        "correlations, the negative ones first."
    )


def _checked_covariance(mean: Tensor, correlation: Tensor) -> Tensor:
    """The (q, q) covariances, after checking each pair against its Fréchet bounds.

    For means a and b, these are −min(ab, (1 − a)(1 − b)) ≤ cov ≤ min(a(1 − b), (1 − a)b).
    """
    if mean.ndim != 1 or correlation.shape != (len(mean),) * 2:
        raise DataError(
            "mean must have shape (q,) and correlation (q, q), not "
            f"{tuple(mean.shape)} and {tuple(correlation.shape)}."
        )
    if not ((mean > 0) & (mean < 1)).all():
        raise DataError(f"Each mean must lie strictly between 0 and 1, unlike {mean.tolist()}.")
    symmetric = torch.allclose(correlation, correlation.T, atol=1e-6)
    if not symmetric or (correlation.diagonal() - 1).abs().max() > 1e-6:
        raise DataError("correlation must be symmetric, with ones on its diagonal.")
    deviations = (mean * (1 - mean)).sqrt()
    scale = deviations.outer(deviations)
    lowest = -torch.minimum(mean.outer(mean), (1 - mean).outer(1 - mean)) / scale
    highest = torch.minimum(mean.outer(1 - mean), (1 - mean).outer(mean)) / scale
    outside = (correlation < lowest - 1e-12) | (correlation > highest + 1e-12)
    bad_pairs = outside.triu(1).nonzero()
    if len(bad_pairs):
        i, j = bad_pairs[0].tolist()
        raise DataError(
            f"A correlation of {correlation[i, j]:.3f} between variables {i} and {j} cannot be "
            f"reached: their means allow {lowest[i, j]:.3f} to {highest[i, j]:.3f}."
        )
    return correlation * scale
