"""The Gaussian loss of scaled correlation matrices under factor models, with its gradient."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mixfa.utils.chunks import row_slices
from mixfa_kernels.threads import on_threads

_CACHED_ELEMENTS = 2**17  # of the matrices in one chunk on a CPU, so that they stay in its cache


class GaussianLoss(torch.autograd.Function):
    """Σ_u p_u [log det Σ_u + tr(W_u C_u W_u Σ_u⁻¹)] for each start, with Σ_u = I + A D_u Aᵀ.

    D_u and W_u are diagonal. A start that overflows gets NaN. The arguments are:

    - ``loadings``, (starts, columns, sources): A.
    - ``log_variances``, (starts, segments, sources): log diag D_u.
    - ``log_scales``, (starts, segments, columns): log diag W_u.
    - ``correlations``, (segments, columns, columns): C_u, whose diagonal is 1.
    - ``proportions``, (segments,): p_u.
    - ``varies``, (segments, columns), or None for all: 0 where A's row counts as zero.
    """

    @staticmethod
    def forward(ctx: Any, loadings: Tensor, log_variances: Tensor, *others: Any) -> Tensor:
        chunks = [slice(None)]
        if loadings.is_cpu:
            chunks = row_slices(log_variances.shape[1], loadings.numel(), _CACHED_ELEMENTS)
        results = on_threads(partial(_loss_and_gradients, loadings, log_variances, *others), chunks)
        losses, by_loadings, *by_segment = zip(*results, strict=True)
        ctx.save_for_backward(
            torch.stack(by_loadings).sum(0), *(torch.cat(parts, 1) for parts in by_segment)
        )
        return torch.stack(losses).sum(0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return *(upstream[:, None, None] * part for part in ctx.saved_tensors), None, None, None


@torch.no_grad()  # which a new thread does not inherit
def _loss_and_gradients(
    loadings: Tensor,
    log_variances: Tensor,
    log_scales: Tensor,
    correlations: Tensor,
    proportions: Tensor,
    varies: Tensor | None,
    segments: slice,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`GaussianLoss` for these ``segments``, and its gradients in the first three arguments.

    Only the sources' posterior precision D⁻¹ + AᵀA is inverted, and Σ is never formed. With the
    gain B = A (D⁻¹ + AᵀA)⁻¹, Woodbury's identity gives Σ⁻¹ = I − BAᵀ and Σ⁻¹AD = B. For S = WCW,
    a segment's gradients are then

        in A:      2 (B − SB + A BᵀSB),
        in log D:  diag(AᵀB) − diag(BᵀSB) / D,
        in log W:  2 diag(S − SBAᵀ).
    """
    log_variances, log_scales = log_variances[:, segments], log_scales[:, segments]
    correlations, proportions = correlations[segments], proportions[segments]
    varies = None if varies is None else varies[segments]
    by_segment = loadings[:, None] if varies is None else loadings[:, None] * varies[..., None]
    prior_precision, scales = (-log_variances).exp(), log_scales.exp()
    precision = by_segment.mT @ by_segment + torch.diag_embed(prior_precision)
    factor, failed = torch.linalg.cholesky_ex(precision)
    log_det = (2 * factor.diagonal(dim1=-2, dim2=-1).log() + log_variances).sum(-1)
    half = torch.linalg.solve_triangular(factor, by_segment.mT, upper=False)
    gain = torch.linalg.solve_triangular(factor.mT, half, upper=True).mT
    weighted = (correlations @ (scales[..., None] * gain)).mul_(scales[..., None])  # SB
    traces = scales.square() - (weighted * by_segment).sum(-1)
    losses = (log_det + traces.sum(-1)).masked_fill(failed > 0, torch.nan)

    moments = gain.mT @ weighted
    by_variances = (gain * by_segment).sum(-2) - moments.diagonal(0, -2, -1) * prior_precision
    if varies is None:  # the product with A can then follow the sum over the segments
        pooled_moments = _pooled(moments, proportions)
        by_loadings = _pooled(gain - weighted, proportions) + loadings @ pooled_moments
    else:
        unpooled = (gain - weighted + by_segment @ moments) * varies[..., None]
        by_loadings = _pooled(unpooled, proportions)
    shares = proportions[:, None]
    return losses @ proportions, 2 * by_loadings, shares * by_variances, 2 * shares * traces


def _pooled(matrices: Tensor, proportions: Tensor) -> Tensor:
    """The weighted sum over the segments of (starts, segments, rows, columns)."""
    return (proportions @ matrices.flatten(2)).unflatten(1, matrices.shape[2:])
