"""The log-normaliser of a pairwise model of discrete variables."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import (
    Backend,
    call_backend,
    checked_levels,
    choose_backend,
    common_float_dtype,
    flatten_batch,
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
    """Return the log-partition function log Σ exp(b·y + ½ yᵀJy), summed over y in {0, 1}^q.

    The sum is exact, and may have up to 2^36 states. Its gradient is E[y] for ``bias`` and ½E[yyᵀ]
    for ``coupling``.

    Parameters
    ----------
    bias : Tensor of shape (..., q)
        The linear term b. An entry of -inf fixes that entry of y at 0.
    coupling : Tensor of shape (..., q, q)
        The quadratic term J. It need not be symmetric, and its diagonal is included.
    levels : sequence of int, default=None
        The number of levels of each variable; None means that all are binary. A variable with
        L levels is dummy coded in L − 1 consecutive entries of y, of which at most one is 1.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend otherwise.

    Returns
    -------
    Tensor of shape (...)
        One value per problem. The leading dimensions of the inputs broadcast.

    Examples
    --------
    >>> log_partition(torch.zeros(3), torch.zeros(3, 3)).exp().round()
    tensor(8.)
    >>> log_partition(torch.zeros(3), torch.zeros(3, 3), levels=[3, 2]).exp().round()
    tensor(6.)
    """
    dtype = common_float_dtype(bias, coupling)
    if bias.ndim < 1 or coupling.shape[-2:] != (bias.shape[-1],) * 2:
        raise ValueError(
            "bias must have shape (..., q) and coupling (..., q, q), not "
            f"{tuple(bias.shape)} and {tuple(coupling.shape)}."
        )
    levels = checked_levels(bias.shape[-1], levels)
    if (states := math.prod(levels)) > MAX_STATES:
        raise ValueError(
            f"The sum has 2^{math.log2(states):.1f} states, and the limit is "
            f"2^{math.log2(MAX_STATES):.0f}. Use fewer variables or levels, or "
            "low_rank_log_partition."
        )
    bias, coupling, batch = flatten_batch(bias, coupling, dtype)

    if choose_backend(backend, bias) == "reference" or bias.numel() == 0:
        value = reference.log_partition(bias, coupling, levels)
    elif torch.is_grad_enabled() and (bias.requires_grad or coupling.requires_grad):
        value = _LogPartition.apply(bias, coupling, levels, backend)
    else:
        value, _ = call_backend(__name__, backend, "evaluate", bias, coupling, levels, False)
    return value.reshape(batch)


class _LogPartition(torch.autograd.Function):
    """Computes the moments in the forward pass, so that no table of states has to be saved."""

    @staticmethod
    def forward(
        ctx: Any, bias: Tensor, coupling: Tensor, levels: tuple[int, ...], backend: Backend
    ) -> Tensor:
        value, moments = call_backend(__name__, backend, "evaluate", bias, coupling, levels, True)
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
