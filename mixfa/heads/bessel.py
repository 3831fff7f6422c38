"""The normaliser of the von Mises–Fisher distribution, in plain torch."""

import math
from functools import cache

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor, nn

# From this order on, so many terms of Debye's expansion have an error below 1e-11.
_MIN_ORDER, _DEBYE_TERMS = 12, 10


class SphereMean(nn.Module):
    """The mean of exp(κ x₁) over a sphere, which for ν = dimension / 2 − 1 is

        M_ν(κ) = Γ(ν + 1) (2 / κ)^ν I_ν(κ).

    torch has no Bessel function of general order. Debye's expansion (DLMF 10.41.3) is accurate for
    every κ once the order is high, and the recurrence in the order is stable downwards:

        M_ν / M_(ν+1) = 1 + κ² / (4 (ν + 1) (ν + 2)) · M_(ν+2) / M_(ν+1).

    Both are smooth functions of κ², so their gradients hold at κ = 0 too.
    """

    orders: Tensor  # (2,): the two at which the recurrence starts
    coefficients: Tensor  # (2, powers): of Debye's series for each

    def __init__(self, dimension: int) -> None:
        super().__init__()
        self.order = dimension / 2 - 1
        self.n_steps = max(0, math.ceil(_MIN_ORDER - self.order))
        orders = self.order + self.n_steps + np.arange(2.0)
        series = np.stack([_debye_series(order) for order in orders])
        self.register_buffer("orders", torch.from_numpy(orders), persistent=False)
        self.register_buffer("coefficients", torch.from_numpy(series), persistent=False)

    def forward(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """From κ², of shape (..., 1), to log M_ν and E[x₁] / κ, of the same shape."""
        order = self.order + self.n_steps
        radius = (self.orders**2 + squared).sqrt()
        powers = torch.arange(self.coefficients.shape[1], device=squared.device)
        series = ((self.orders / radius)[..., None] ** powers * self.coefficients).sum(-1)
        # log M, less its leading term radius − ν, whose difference between the orders would cancel.
        rest = series.log() - 0.5 * (radius / self.orders).log()
        rest = rest - self.orders * (squared / (2 * self.orders * (radius + self.orders))).log1p()
        log_mean = squared / (radius[..., :1] + order) + rest[..., :1]
        ratio = ((2 * order + 1) / radius.sum(-1, keepdim=True) - 1 + rest.diff()).exp()
        for step in range(self.n_steps):
            above = order - step
            ratio = 1 / (1 + squared * ratio / (4 * above * (above + 1)))
            log_mean = log_mean - ratio.log()
        return log_mean, ratio / (2 * self.order + 2)


@cache
def _debye_series(order: float) -> np.ndarray:
    """The coefficients of Σ_k U_k(p) / ν^k (DLMF 10.41.9), scaled so that it is 1 at p = 1."""
    term = total = Polynomial([1.0])
    for _ in range(_DEBYE_TERMS):
        integral = (Polynomial([1, 0, -5]) * term).integ()
        term = (Polynomial([0, 0, 1, 0, -1]) * term.deriv() / 2 + integral / 8) / order
        total = total + term
    return np.asarray(total.coef, float) / float(total(1.0))
