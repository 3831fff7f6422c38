"""The integral by brute-force quadrature, and its inverse by bisection, in plain torch."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from mixfa_kernels.bivariate.constants import FAR, unit_rule

_PANELS = 80
_REACH = 38.0
_CHUNK = 2048


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    chunks = zip(h.split(_CHUNK), k.split(_CHUNK), rho.split(_CHUNK), strict=True)
    return torch.cat([_cdf(*chunk) for chunk in chunks])


def _cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    h, k = h.clamp(-FAR, FAR), k.clamp(-FAR, FAR)
    a2, b2 = ((h + k) / 2) ** 2 + 1e-100, ((h - k) / 2) ** 2 + 1e-100
    # In s = log u the integrand is exp(-(a² e^-2s + b² e^2s) / 2) / (2 cosh s). Keep the range
    # in which the first factor is within e^-REACH of its peak.
    end = rho.atanh().clamp(-_REACH, _REACH)
    peak = torch.minimum(0.25 * (a2 / b2).log(), end)
    level = a2 * (-2 * peak).exp() + b2 * (2 * peak).exp() + 2 * _REACH
    root = level + (level**2 - 4 * a2 * b2).clamp_min(0).sqrt()
    high = torch.minimum(0.5 * (root / (2 * b2)).log(), end)
    low = torch.maximum(0.5 * (2 * a2 / root).log(), high.clamp_max(0) - _REACH)

    nodes, weights = (h.new_tensor(part) for part in unit_rule(16))
    places = (torch.arange(_PANELS, device=h.device)[:, None] + nodes).flatten() / _PANELS
    s = low[:, None] + (high - low)[:, None] * places
    exponent = a2[:, None] * (1 + (-2 * s).exp()) + b2[:, None] * (1 + (2 * s).exp())
    integral = ((-0.5 * exponent).exp() / (2 * s.cosh())) @ weights.repeat(_PANELS)
    integral = torch.where(rho == -1, 0.0, integral * (high - low) / (_PANELS * math.pi))
    at_minus_one = log_ndtr(torch.minimum(h, k)).exp() - log_ndtr(-torch.maximum(h, k)).exp()
    return (at_minus_one.clamp_min(0) + integral).clamp_max(1)


def tetrachoric(counts: Tensor) -> Tensor:
    # Solve for the smallest cell, as only that one keeps its digits when the table is lopsided.
    cell = counts.argmin(1, keepdim=True)
    shares = counts.gather(1, cell ^ torch.arange(4, device=cell.device)) / counts.sum(1, True)
    own, beside, below, opposite = shares.T
    h, k = _quantile(own + beside, below + opposite), _quantile(own + below, beside + opposite)
    rho = torch.zeros_like(h)
    for halving in range(1, 53):
        rho = rho + (own - cdf(h, k, rho)).sign() * 0.5**halving
    rho = torch.where((cell[:, 0] == 1) | (cell[:, 0] == 2), -rho, rho)
    agree, differ = (counts[:, [0, 3]] > 0).all(1), (counts[:, [1, 2]] > 0).all(1)
    rho = torch.where(agree & differ, rho, agree.double() - differ.double())
    return rho.masked_fill(counts.isnan().any(1), torch.nan)


def _quantile(below: Tensor, above: Tensor) -> Tensor:
    return torch.where(below < above, ndtri(below), -ndtri(above))
