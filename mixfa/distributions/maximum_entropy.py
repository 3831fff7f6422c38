"""The Grassmann matrix of highest entropy among those with given means and covariances."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mixfa.distributions.states import MOST_LISTED, state_probabilities
from mixfa.errors import DataError

MOST_SEARCHED = 12
_CANDIDATES, _STARTS = 256, 8


def matrix_from_moments(mean: Tensor, correlation: Tensor) -> Tensor:
    """Σ_ij Σ_ji is fixed by the covariance, which leaves each pair a sign and a ratio to choose."""
    covariance = _checked_covariance(mean, correlation)
    size = len(mean)
    pairs = torch.triu_indices(size, size, 1)
    product = -covariance[pairs[0], pairs[1]]

    def matrices(signs: Tensor, log_ratios: Tensor) -> Tensor:
        sigma = mean.diag().repeat(len(signs), 1, 1)
        balanced = signs * product.abs().sqrt()
        sigma[:, pairs[0], pairs[1]] = balanced * log_ratios.exp()
        sigma[:, pairs[1], pairs[0]] = balanced * product.sign() * (-log_ratios).exp()
        return sigma

    signs = torch.randint(
        2, (_CANDIDATES, len(product)), generator=torch.Generator().manual_seed(0)
    )
    signs = 2.0 * signs.to(mean) - 1
    signs[0], signs[1] = 1.0, -1.0
    log_ratios = torch.zeros_like(signs)
    if size <= 2:
        return matrices(signs[:1], log_ratios[:1])[0]
    if size > MOST_SEARCHED:
        # Σ is valid if it lies within a half of I / 2, as Σ⁻¹ − I is then positive definite.
        sigma = matrices(signs[:16], log_ratios[:16])
        distance, nearest = torch.linalg.matrix_norm(sigma - torch.eye(size) / 2, 2).min(0)
        listed = size <= MOST_LISTED and state_probabilities(sigma[nearest]).min() >= -1e-13
        if distance > 0.5 and not listed:
            raise _unreachable(f"that can be proved valid for more than {MOST_SEARCHED} variables")
        return sigma[nearest]

    def loss(signs: Tensor, log_ratios: Tensor, floor: float) -> Tensor:
        """Minus the entropy, continued below the floor by a steep parabola."""
        table = state_probabilities(matrices(signs, log_ratios))
        above, below = table.clamp_min(floor), (table - floor).clamp_max(0)
        return (above * above.log() + below * (1 + math.log(floor)) + below**2 / (2 * floor)).sum(1)

    def descend(signs: Tensor, log_ratios: Tensor, floor: float) -> Tensor:
        def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(flat).view_as(signs).requires_grad_()
            with torch.enable_grad():
                total = loss(signs, point, floor).sum()
            return total.item(), torch.autograd.grad(total, point)[0].flatten().numpy()

        options = {"maxiter": 150, "ftol": 1e-13, "gtol": 1e-8}
        start, bounds = log_ratios.flatten().numpy(), [(-8, 8)] * signs.numel()
        found = minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options)
        return torch.tensor(found.x).view_as(signs)

    floor = 0.01 / 2**size
    signs = _best_signs(signs, lambda trial: loss(trial, torch.zeros_like(trial), floor))
    log_ratios = descend(signs, torch.zeros_like(signs), floor)
    best = loss(signs, log_ratios, floor).argmin()[None]
    signs, log_ratios = signs[best], log_ratios[best]
    for tighter in (1e-2, 1e-4, 1e-6):
        log_ratios = descend(signs, log_ratios, floor * tighter)
        if state_probabilities(sigma := matrices(signs, log_ratios)).min() >= -1e-13:
            return sigma[0]
    raise _unreachable("that a search could find")


def _best_signs(candidates: Tensor, loss: Callable[[Tensor], Tensor]) -> Tensor:
    """The best of the candidates that differ in more than gauge, each improved by single flips."""
    losses, order = loss(candidates).sort()
    distinct = order[losses.diff(prepend=losses[:1] - 1) > 1e-12][:_STARTS]
    flips = torch.cat([torch.ones_like(candidates[:1]), 1 - 2 * torch.eye(candidates.shape[1])])
    climbed = []
    for signs in candidates[distinct[: _STARTS // 2]]:
        while (gains := loss(signs * flips)).min() < gains[0] - 1e-12:
            signs = signs * flips[gains.argmin()]
        climbed.append(signs)
    return torch.cat([torch.stack(climbed), candidates[distinct]])


def _unreachable(how: str) -> DataError:
    return DataError(
        f"These moments cannot be reached by any Grassmann distribution {how}. Weaken the "
        "correlations, the negative ones first."
    )


def _checked_covariance(mean: Tensor, correlation: Tensor) -> Tensor:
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
    spread = (mean * (1 - mean)).sqrt()
    scale = spread.outer(spread)
    lowest = -torch.minimum(mean.outer(mean), (1 - mean).outer(1 - mean)) / scale
    highest = torch.minimum(mean.outer(1 - mean), (1 - mean).outer(mean)) / scale
    outside = (correlation < lowest - 1e-12) | (correlation > highest + 1e-12)
    for i, j in outside.triu(1).nonzero()[:1].tolist():
        raise DataError(
            f"A correlation of {correlation[i, j]:.3f} between variables {i} and {j} cannot be "
            f"reached: their means allow {lowest[i, j]:.3f} to {highest[i, j]:.3f}."
        )
    return correlation * scale
