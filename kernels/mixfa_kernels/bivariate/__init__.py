"""The bivariate normal CDF, and its inverse in the correlation.

All backends start from Plackett's identity, that the CDF's slope in ρ is the density. With
a = (h + k)/2, b = (h − k)/2 and t = √((1 + ρ)/(1 − ρ)) it reads

    P = max(0, Φ(h) − Φ(−k)) + exp(−(a² + b²)/2)/π · ∫₀ᵗ exp(−a²/2u² − b²u²/2) / (1 + u²) du.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from mixfa_kernels.bivariate.constants import FAR
from mixfa_kernels.dispatch import Backend, choose_backend, common_float_dtype, load_backend


def bivariate_normal_cdf(h: Tensor, k: Tensor, rho: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return P(X ≤ h, Y ≤ k) for standard normals of correlation ``rho``.

    The limits may be infinite and ``rho`` may be ±1. In float64 the error is under 1e-15, and
    small probabilities keep eight digits down to 1e-290.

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
    if _outside(rho, -1.0, 1.0):
        raise ValueError("rho must lie between -1 and 1. Clamp it if rounding took it outside.")
    return _Cdf.apply(*torch.broadcast_tensors(h, k, rho), choose_backend(backend, h))


def tetrachoric(counts: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return the maximum-likelihood latent correlation of each table in ``counts[..., 2, 2]``.

    Counts may be weights or probabilities. A table with an empty cell gives ±1, which is where
    its likelihood is highest, so add a half to such cells if that is not wanted. A table with an
    empty row or column says nothing, and gives 0. Both have a gradient of zero.

    Examples
    --------
    >>> tetrachoric(torch.tensor([[40.0, 20.0], [20.0, 40.0]]))
    tensor(0.5000)
    """
    if counts.shape[-2:] != (2, 2):
        raise ValueError(f"counts must have shape (..., 2, 2), not {tuple(counts.shape)}.")
    if not counts.is_floating_point():
        counts = counts.double()
    if _outside(counts, 0.0, torch.finfo(common_float_dtype(counts)).max):
        raise ValueError("counts must be finite and not negative.")
    return _Tetrachoric.apply(counts, choose_backend(backend, counts))


def _outside(values: Tensor, lowest: float, highest: float) -> bool:
    """NaN is let through."""
    if not values.is_cpu:
        return bool(((values < lowest) | (values > highest)).any())
    # Through NumPy, because torch's threads would go on spinning while the kernel's own start.
    array = values.numpy(force=True)
    return bool((array < lowest).any() or (array > highest).any())


def _slopes(h: Tensor, k: Tensor, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P(Y ≤ k | X = h), P(X ≤ h | Y = k), and the density at (h, k)."""
    spread = ((1 - rho) * (1 + rho)).clamp_min(torch.finfo(rho.dtype).eps ** 2).sqrt()
    given_h, given_k = (k - rho * h) / spread, (h - rho * k) / spread
    density = (-0.5 * (h * h + given_h * given_h)).exp() / (2 * math.pi * spread)
    return _ndtr(given_h), _ndtr(given_k), density


def _ndtr(x: Tensor) -> Tensor:
    """torch's own ndtr goes through 1 + erf, and is zero below -8.3."""
    return 0.5 * torch.erfc(x * -math.sqrt(0.5))


class _Cdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor, backend: Backend) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        flat = (x.detach().double().contiguous().view(-1) for x in (h, k, rho))
        return load_backend(__name__, backend).cdf(*flat).to(h.dtype).view(h.shape)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        h, k, rho = ctx.saved_tensors
        h, k = h.clamp(-FAR, FAR), k.clamp(-FAR, FAR)
        given_h, given_k, density = _slopes(h, k, rho)
        scale = upstream / math.sqrt(2 * math.pi)
        along_h, along_k = (-0.5 * h * h).exp() * given_h, (-0.5 * k * k).exp() * given_k
        return scale * along_h, scale * along_k, upstream * density, None


class _Tetrachoric(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, counts: Tensor, backend: Backend) -> Tensor:
        flat = counts.detach().double().contiguous().view(-1, 4)
        rho = load_backend(__name__, backend).tetrachoric(flat)
        rho = rho.to(counts.dtype).view(counts.shape[:-2])
        ctx.save_for_backward(counts, rho)
        return rho

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        """The implicit function theorem on Φ₂(h, k, ρ) = p₀₀, with h and k from the margins."""
        counts, rho = ctx.saved_tensors
        inside = ~(counts == 0).flatten(-2).any(-1) & (rho.abs() != 1)
        counts = torch.where(inside[..., None, None], counts.double(), 1.0)
        total = counts.sum((-2, -1), keepdim=True)
        shares = counts / total
        h, k = ndtri(shares[..., 0, :].sum(-1)), ndtri(shares[..., :, 0].sum(-1))
        given_h, given_k, density = _slopes(h, k, torch.where(inside, rho.double(), 0.0))
        cells = [1 - given_h - given_k, -given_h, -given_k, torch.zeros_like(h)]
        pull = torch.stack(cells, -1).unflatten(-1, (2, 2))
        pull = pull - (pull * shares).sum((-2, -1), keepdim=True)
        scale = torch.where(inside, upstream / density, 0.0)[..., None, None] / total
        return (scale * pull).to(rho.dtype), None
