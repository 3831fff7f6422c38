"""The bivariate normal CDF, and its inverse in the correlation.

All backends start from Plackett's identity, that the CDF's derivative in ρ is the density. With
a = (h + k)/2, b = (h − k)/2 and t = √((1 + ρ)/(1 − ρ)) it reads

    P = max(0, Φ(h) − Φ(−k)) + exp(−(a² + b²)/2)/π · ∫₀ᵗ exp(−a²/2u² − b²u²/2) / (1 + u²) du.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from mixfa_kernels.bivariate.constants import MAX_LIMIT
from mixfa_kernels.dispatch import Backend, call_backend, common_float_dtype


def bivariate_normal_cdf(h: Tensor, k: Tensor, rho: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return P(X ≤ h, Y ≤ k) for standard normal X and Y with correlation ``rho``.

    In float64 the absolute error is about 1e-15, and small probabilities keep at least seven
    significant digits down to 1e-290. The gradient is analytic.

    Parameters
    ----------
    h : Tensor
        The upper limit of X. It may be infinite.
    k : Tensor
        The upper limit of Y. It may be infinite.
    rho : Tensor
        The correlation, from −1 to 1 inclusive.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend otherwise.

    Returns
    -------
    Tensor
        The probabilities, in the broadcast shape of the inputs. NaN where an input is NaN.

    References
    ----------
    Plackett (1954). A reduction formula for normal multivariate integrals. Biometrika 41.

    Examples
    --------
    >>> zero = torch.zeros(())
    >>> bivariate_normal_cdf(zero, zero, torch.tensor([-1.0, 0.0, 0.5, 1.0]))
    tensor([0.0000, 0.2500, 0.3333, 0.5000])
    """
    tensors = [x for x in (h, k, rho) if isinstance(x, Tensor)]
    dtype = common_float_dtype(*tensors) if tensors else torch.float64
    device = tensors[0].device if tensors else None
    h, k, rho = (torch.as_tensor(x, dtype=dtype, device=device) for x in (h, k, rho))
    if _any_outside(rho, -1.0, 1.0):
        raise ValueError("rho must lie between -1 and 1. Clamp it if rounding took it outside.")
    return _Cdf.apply(*torch.broadcast_tensors(h, k, rho), backend)


def tetrachoric(counts: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return the tetrachoric correlation of each 2 × 2 contingency table.

    This is the maximum-likelihood correlation of two standard normals that are thresholded to give
    the table. With cell proportions p, it solves Φ₂(h, k, ρ) = p₀₀, where the thresholds are
    h = Φ⁻¹(p₀₀ + p₀₁) and k = Φ⁻¹(p₀₀ + p₁₀).

    Parameters
    ----------
    counts : Tensor of shape (..., 2, 2)
        Non-negative counts, weights or probabilities.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend otherwise.

    Returns
    -------
    Tensor of shape (...)
        The correlations. A table with an empty cell gives ±1, where its likelihood is highest; add
        0.5 to such cells to avoid that. A table with an empty row or column does not identify the
        correlation, and gives 0. In both cases the gradient is zero.

    References
    ----------
    Olsson (1979). Maximum likelihood estimation of the polychoric correlation coefficient.
    Psychometrika 44.

    Examples
    --------
    >>> tetrachoric(torch.tensor([[40.0, 20.0], [20.0, 40.0]]))
    tensor(0.5000)
    """
    if counts.shape[-2:] != (2, 2):
        raise ValueError(f"counts must have shape (..., 2, 2), not {tuple(counts.shape)}.")
    if not counts.is_floating_point():
        counts = counts.double()
    if _any_outside(counts, 0.0, torch.finfo(common_float_dtype(counts)).max):
        raise ValueError("counts must be finite and not negative.")
    return _Tetrachoric.apply(counts, backend)


def _any_outside(values: Tensor, lowest: float, highest: float) -> bool:
    """Return whether any value lies outside [lowest, highest]. NaN does not count as outside."""
    if not values.is_cpu:
        return bool(((values < lowest) | (values > highest)).any())
    # Use NumPy, because torch's threads would still be spinning when the kernel's threads start.
    array = values.numpy(force=True)
    return bool((array < lowest).any() or (array > highest).any())


def _conditionals_and_density(h: Tensor, k: Tensor, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return P(Y ≤ k | X = h), P(X ≤ h | Y = k) and the density φ₂(h, k, ρ), elementwise.

    The first is Φ((k − ρh) / √(1 − ρ²)), and the second swaps h and k.
    """
    conditional_sd = ((1 - rho) * (1 + rho)).clamp_min(torch.finfo(rho.dtype).eps ** 2).sqrt()
    given_h, given_k = (k - rho * h) / conditional_sd, (h - rho * k) / conditional_sd
    density = (-0.5 * (h * h + given_h * given_h)).exp() / (2 * math.pi * conditional_sd)
    return _ndtr(given_h), _ndtr(given_k), density


def _ndtr(x: Tensor) -> Tensor:
    """Return Φ(x). torch's ndtr computes 1 + erf, which rounds to zero below −8.3."""
    return 0.5 * torch.erfc(x * -math.sqrt(0.5))


class _Cdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor, backend: Backend) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        flat = (x.detach().double().contiguous().view(-1) for x in (h, k, rho))
        return call_backend(__name__, backend, "cdf", *flat).to(h.dtype).view(h.shape)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        """∂P/∂h = φ(h) P(Y ≤ k | X = h), likewise for k, and ∂P/∂ρ = φ₂(h, k, ρ)."""
        h, k, rho = ctx.saved_tensors
        h, k = h.clamp(-MAX_LIMIT, MAX_LIMIT), k.clamp(-MAX_LIMIT, MAX_LIMIT)
        given_h, given_k, density = _conditionals_and_density(h, k, rho)
        scale = upstream / math.sqrt(2 * math.pi)
        gradient_h, gradient_k = (-0.5 * h * h).exp() * given_h, (-0.5 * k * k).exp() * given_k
        return scale * gradient_h, scale * gradient_k, upstream * density, None


class _Tetrachoric(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, counts: Tensor, backend: Backend) -> Tensor:
        flat = counts.detach().double().contiguous().view(-1, 4)
        rho = call_backend(__name__, backend, "tetrachoric", flat)
        rho = rho.to(counts.dtype).view(counts.shape[:-2])
        ctx.save_for_backward(counts, rho)
        return rho

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        """Apply the implicit function theorem to Φ₂(h, k, ρ) = p₀₀, with h and k from the margins.

        φ₂ dρ = dp₀₀ − P(Y ≤ k | X = h) d(p₀₀ + p₀₁) − P(X ≤ h | Y = k) d(p₀₀ + p₁₀). Centring this
        gradient and dividing it by the total converts it from proportions to counts.
        """
        counts, rho = ctx.saved_tensors
        interior = ~(counts == 0).flatten(-2).any(-1) & (rho.abs() != 1)
        counts = torch.where(interior[..., None, None], counts.double(), 1.0)
        total = counts.sum((-2, -1), keepdim=True)
        proportions = counts / total
        h, k = ndtri(proportions[..., 0, :].sum(-1)), ndtri(proportions[..., :, 0].sum(-1))
        given_h, given_k, density = _conditionals_and_density(
            h, k, torch.where(interior, rho.double(), 0.0)
        )
        cells = [1 - given_h - given_k, -given_h, -given_k, torch.zeros_like(h)]
        gradient = torch.stack(cells, -1).unflatten(-1, (2, 2))
        gradient = gradient - (gradient * proportions).sum((-2, -1), keepdim=True)
        scale = torch.where(interior, upstream / density, 0.0)[..., None, None] / total
        return (scale * gradient).to(rho.dtype), None
