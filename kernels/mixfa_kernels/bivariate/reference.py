"""The integral by brute-force quadrature, and its inverse by bisection, in plain torch."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from mixfa_kernels.bivariate.constants import MAX_LIMIT, unit_rule

_PANELS = 80
_LOG_RANGE = 38.0
_CHUNK = 2048


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Return P(X ≤ h, Y ≤ k) for float64 tensors of shape (cases,)."""
    chunks = zip(h.split(_CHUNK), k.split(_CHUNK), rho.split(_CHUNK), strict=True)
    return torch.cat([_cdf(*chunk) for chunk in chunks])


def _cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Evaluate the integral in the package's docstring by composite Gauss–Legendre quadrature."""
    h, k = h.clamp(-MAX_LIMIT, MAX_LIMIT), k.clamp(-MAX_LIMIT, MAX_LIMIT)
    a2, b2 = ((h + k) / 2) ** 2 + 1e-100, ((h - k) / 2) ** 2 + 1e-100
    # In s = log u the integrand is exp(-(a² e^-2s + b² e^2s) / 2) / (2 cosh s). Keep the range
    # in which the first factor is within exp(-_LOG_RANGE) of its peak.
    end = rho.atanh().clamp(-_LOG_RANGE, _LOG_RANGE)
    peak = torch.minimum(0.25 * (a2 / b2).log(), end)
    cutoff = a2 * (-2 * peak).exp() + b2 * (2 * peak).exp() + 2 * _LOG_RANGE
    root = cutoff + (cutoff**2 - 4 * a2 * b2).clamp_min(0).sqrt()
    high = torch.minimum(0.5 * (root / (2 * b2)).log(), end)
    low = torch.maximum(0.5 * (2 * a2 / root).log(), high.clamp_max(0) - _LOG_RANGE)

    nodes, weights = (h.new_tensor(part) for part in unit_rule(16))
    positions = (torch.arange(_PANELS, device=h.device)[:, None] + nodes).flatten() / _PANELS
    s = low[:, None] + (high - low)[:, None] * positions
    exponent = a2[:, None] * (1 + (-2 * s).exp()) + b2[:, None] * (1 + (2 * s).exp())
    integral = ((-0.5 * exponent).exp() / (2 * s.cosh())) @ weights.repeat(_PANELS)
    integral = torch.where(rho == -1, 0.0, integral * (high - low) / (_PANELS * math.pi))
    at_minus_one = log_ndtr(torch.minimum(h, k)).exp() - log_ndtr(-torch.maximum(h, k)).exp()
    return (at_minus_one.clamp_min(0) + integral).clamp_max(1)


def tetrachoric(counts: Tensor) -> Tensor:
    """Return the correlations for float64 counts of shape (tables, 4), as n₀₀, n₀₁, n₁₀, n₁₁."""
    # Solve for the smallest cell, as only that one keeps its digits in an unbalanced table.
    cell = counts.argmin(1, keepdim=True)
    proportions = counts.gather(1, cell ^ torch.arange(4, device=cell.device)) / counts.sum(1, True)
    smallest, same_row, same_column, opposite = proportions.T
    h = _quantile(smallest + same_row, same_column + opposite)
    k = _quantile(smallest + same_column, same_row + opposite)
    rho = torch.zeros_like(h)
    for halving in range(1, 53):
        rho = rho + (smallest - cdf(h, k, rho)).sign() * 0.5**halving
    rho = torch.where((cell[:, 0] == 1) | (cell[:, 0] == 2), -rho, rho)
    has_concordant, has_discordant = (counts[:, [0, 3]] > 0).all(1), (counts[:, [1, 2]] > 0).all(1)
    rho = torch.where(
        has_concordant & has_discordant, rho, has_concordant.double() - has_discordant.double()
    )
    return rho.masked_fill(counts.isnan().any(1), torch.nan)


def _quantile(below: Tensor, above: Tensor) -> Tensor:
    """Return Φ⁻¹(below), where below + above = 1, from the smaller of the two for accuracy."""
    return torch.where(below < above, ndtri(below), -ndtri(above))
