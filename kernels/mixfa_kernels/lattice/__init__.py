"""The log-normaliser of a pairwise model whose coupling has low rank.

With S_j(z) = 1 + Σ exp(b + g·z) over variable j's entries, the sum is ∫ N(z | 0, I) Π S_j(z) dz.
"""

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
from mixfa_kernels.lattice import reference
from mixfa_kernels.lattice.grid import MAX_RANK, Grid


def low_rank_log_partition(
    bias: Tensor,
    loadings: Tensor,
    *,
    levels: Sequence[int] | None = None,
    tolerance: float = 1e-8,
    backend: Backend = "auto",
) -> Tensor:
    """Return log Σ exp(b·y + ½|Gᵀy|²) over y in {0, 1}^q, at a cost linear in q.

    Parameters
    ----------
    bias : Tensor of shape (..., q)
    loadings : Tensor of shape (..., q, rank)
        G. The cost is exponential in the rank. Leading dimensions broadcast.
    levels, backend
        As in ``log_partition``.
    tolerance : float
        The absolute error allowed in the result.

    Examples
    --------
    >>> low_rank_log_partition(torch.zeros(100), torch.zeros(100, 2)).div(0.693147).round()
    tensor(100.)
    """
    dtype = common_float_dtype(bias, loadings)
    bias, loadings, levels, batch = flattened(bias, loadings, levels)
    if loadings.shape[2] > MAX_RANK:
        raise ValueError(
            f"The rank is {loadings.shape[2]}, and the limit is {MAX_RANK}. Use "
            "sampled_log_partition, whose cost does not grow exponentially."
        )
    grid, backend = Grid.within(tolerance, loadings.shape[2]), choose_backend(backend, bias)
    if not loadings.numel():
        value = reference.log_integrand(bias, loadings, levels, loadings.sum(1, keepdim=True))[:, 0]
    elif backend == "reference":
        value = reference.log_sums(bias, loadings, levels, grid)
    else:
        value = _LatticeSum.apply(bias, loadings, levels, grid, backend, torch.is_grad_enabled())
    return value.reshape(batch).to(dtype)


def flattened(
    bias: Tensor, loadings: Tensor, levels: Sequence[int] | None
) -> tuple[Tensor, Tensor, tuple[int, ...], torch.Size]:
    """Checked, in float64 and with one leading dimension; and the shape that they had."""
    if bias.ndim < 1 or loadings.shape[-2:-1] != bias.shape[-1:]:
        raise ValueError(
            "bias must have shape (..., q) and loadings (..., q, rank), not "
            f"{tuple(bias.shape)} and {tuple(loadings.shape)}."
        )
    batch, (size, rank) = (
        torch.broadcast_tensors(bias, loadings.sum(-1))[0].shape[:-1],
        loadings.shape[-2:],
    )
    bias = bias.double().expand(*batch, size).reshape(batch.numel(), size).clamp_min(FORBIDDEN)
    loadings = loadings.double().expand(*batch, size, rank).reshape(batch.numel(), size, rank)
    return bias, loadings, checked_levels(size, levels), batch


@torch.no_grad()
def lattice_points(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], tolerance: float
) -> tuple[Tensor, Tensor]:
    """For one problem in float64: the points that hold its mass, and each one's share."""
    backend = load_backend(__name__, choose_backend("auto", bias))
    grid = Grid.within(tolerance, loadings.shape[1])
    points, logs = backend.search(bias.clamp_min(FORBIDDEN), loadings, levels, grid)
    return points, logs.softmax(0)


class _LatticeSum(torch.autograd.Function):
    """Takes the gradient with the value, so that no table of points outlives the call."""

    @staticmethod
    def forward(
        ctx: Any,
        bias: Tensor,
        loadings: Tensor,
        levels: tuple[int, ...],
        grid: Grid,
        backend: Backend,
        recording: bool,
    ) -> Tensor:
        wanted = recording and any(ctx.needs_input_grad)
        value, moments = load_backend(__name__, backend).evaluate(
            bias, loadings, levels, grid, wanted
        )
        ctx.problem = levels, grid
        ctx.save_for_backward(bias, loadings, moments)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        bias, loadings, moments = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative was asked for
            moments = reference.moments(bias, loadings, *ctx.problem)
        weighted = upstream[:, None, None] * moments
        return weighted[..., -1], weighted[..., :-1], None, None, None, None
