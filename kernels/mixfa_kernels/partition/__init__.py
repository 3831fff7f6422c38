"""The log-normaliser of a pairwise model of discrete variables."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import (
    FORBIDDEN,
    Backend,
    checked_levels,
    choose_backend,
    common_float_dtype,
    load_backend,
)
from mixfa_kernels.partition import reference

MAX_STATES = 2**36


def log_partition(
    bias: Tensor,
    coupling: Tensor,
    *,
    levels: Sequence[int] | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Return log Σ exp(b·y + ½ yᵀJy) over y in {0, 1}^q.

    The gradient is E[y] for ``bias`` and ½E[yyᵀ] for ``coupling``.

    Parameters
    ----------
    bias : Tensor of shape (..., q)
        b. An entry of -inf holds its variable at 0.
    coupling : Tensor of shape (..., q, q)
        J. It need not be symmetric, and its diagonal counts. Leading dimensions broadcast.
    levels : sequence of int, optional
        For variables with more than two levels. A variable of L levels takes L − 1 consecutive
        entries of y, of which at most one is 1.
    backend : {"auto", "reference", "cpu", "triton"}
        "auto" takes Triton for CUDA tensors and the tuned CPU path otherwise.

    Examples
    --------
    >>> log_partition(torch.zeros(3), torch.zeros(3, 3)).exp().round()
    tensor(8.)
    >>> log_partition(torch.zeros(3), torch.zeros(3, 3), levels=[3, 2]).exp().round()
    tensor(6.)
    """
    dtype = common_float_dtype(bias, coupling)
    levels = _checked_levels(bias, coupling, levels)
    backend = choose_backend(backend, bias)
    size = bias.shape[-1]
    batch = bias.shape[:-1]
    if batch != coupling.shape[:-2]:
        bias, _ = torch.broadcast_tensors(bias, coupling.sum(-1))
        batch = bias.shape[:-1]
        coupling = coupling.expand(*batch, size, size)
    bias = bias.to(dtype).reshape(batch.numel(), size).clamp_min(FORBIDDEN)
    coupling = coupling.to(dtype).reshape(batch.numel(), size, size)

    if backend == "reference" or bias.numel() == 0:
        value = reference.log_partition(bias, coupling, levels)
    elif torch.is_grad_enabled() and (bias.requires_grad or coupling.requires_grad):
        value = _LogPartition.apply(bias, coupling, levels, backend)
    else:
        value, _ = load_backend(__name__, backend).evaluate(bias, coupling, levels, False)
    return value.reshape(batch)


def _checked_levels(
    bias: Tensor, coupling: Tensor, levels: Sequence[int] | None
) -> tuple[int, ...]:
    if bias.ndim < 1 or coupling.shape[-2:] != (bias.shape[-1],) * 2:
        raise ValueError(
            "bias must have shape (..., q) and coupling (..., q, q), not "
            f"{tuple(bias.shape)} and {tuple(coupling.shape)}."
        )
    levels = checked_levels(bias.shape[-1], levels)
    states = math.prod(levels)
    if states > MAX_STATES:
        raise ValueError(
            f"The sum has 2^{math.log2(states):.1f} states, and the limit is "
            f"2^{math.log2(MAX_STATES):.0f}. Use fewer variables or levels, or "
            "low_rank_log_partition."
        )
    return levels


class _LogPartition(torch.autograd.Function):
    """Takes the moments with the value, so that no table of states outlives the call."""

    @staticmethod
    def forward(
        ctx: Any, bias: Tensor, coupling: Tensor, levels: tuple[int, ...], backend: Backend
    ) -> Tensor:
        value, moments = load_backend(__name__, backend).evaluate(bias, coupling, levels, True)
        ctx.levels = levels
        ctx.save_for_backward(bias, coupling, moments)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        bias, coupling, moments = ctx.saved_tensors
        if torch.is_grad_enabled():
            # A second derivative was asked for: recompute the moments with a graph.
            moments = reference.second_moments(bias, coupling, ctx.levels)
        weighted = upstream[:, None, None] * moments
        return weighted.diagonal(dim1=1, dim2=2), 0.5 * weighted, None, None
