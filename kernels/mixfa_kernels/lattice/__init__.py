"""The log-normaliser of a pairwise model whose coupling GGᵀ has low rank.

By the Hubbard–Stratonovich transformation, Z = ∫ N(z | 0, I) Π_j S_j(z) dz. Here
S_j(z) = 1 + Σ_e exp(b_e + g_e·z) sums over the dummy-coded entries e of variable j, and g_e is a
row of G. Throughout this package, f(z) = −½|z|² + Σ_j log S_j(z) is called the log-integrand.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import (
    MIN_BIAS,
    Backend,
    call_backend,
    checked_levels,
    choose_backend,
    common_float_dtype,
    flatten_batch,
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

    The sum is written as a Gaussian integral in ``rank`` dimensions, which the trapezoid rule
    evaluates on a lattice. The cost is exponential in the rank.

    Parameters
    ----------
    bias : Tensor of shape (..., q)
        The linear term b. An entry of -inf fixes that entry of y at 0.
    loadings : Tensor of shape (..., q, rank)
        The factor G of the coupling J = GGᵀ. The rank may be at most 8.
    levels : sequence of int, default=None
        The number of levels of each variable; None means that all are binary. A variable with
        L levels is dummy coded in L − 1 consecutive entries of y, of which at most one is 1.
    tolerance : float, default=1e-8
        The absolute error allowed in the result, from 1e-15 to 0.1.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend otherwise.

    Returns
    -------
    Tensor of shape (...)
        One value per problem. The leading dimensions of the inputs broadcast.

    Raises
    ------
    ValueError
        If the lattice needs more than 2^26 points. ``sampled_log_partition`` has no such limit.

    References
    ----------
    Trefethen and Weideman (2014). The exponentially convergent trapezoidal rule. SIAM Review 56.

    Examples
    --------
    >>> low_rank_log_partition(torch.zeros(100), torch.zeros(100, 2)).div(0.693147).round()
    tensor(100.)
    """
    dtype = common_float_dtype(bias, loadings)
    bias, loadings, levels, batch = checked_problems(bias, loadings, levels)
    if loadings.shape[2] > MAX_RANK:
        raise ValueError(
            f"The rank is {loadings.shape[2]}, and the limit is {MAX_RANK}. Use "
            "sampled_log_partition, whose cost does not grow exponentially."
        )
    grid, chosen = Grid.within(tolerance, loadings.shape[2]), choose_backend(backend, bias)
    if not loadings.numel():
        value = reference.log_integrand(bias, loadings, levels, loadings.sum(1, keepdim=True))[:, 0]
    elif chosen == "reference":
        value = reference.log_sums(bias, loadings, levels, grid)
    elif torch.is_grad_enabled() and (bias.requires_grad or loadings.requires_grad):
        value = _LatticeSum.apply(bias, loadings, (levels, grid), backend)
    else:
        value, _ = call_backend(__name__, backend, "evaluate", bias, loadings, levels, grid, False)
    return value.reshape(batch).to(dtype)


def checked_problems(
    bias: Tensor, loadings: Tensor, levels: Sequence[int] | None
) -> tuple[Tensor, Tensor, tuple[int, ...], torch.Size]:
    """Check and broadcast the inputs, and flatten their leading dimensions into one.

    Returns the float64 bias (problems, q) and loadings (problems, q, rank), the levels, and the
    broadcast leading shape.
    """
    if bias.ndim < 1 or loadings.shape[-2:-1] != bias.shape[-1:]:
        raise ValueError(
            "bias must have shape (..., q) and loadings (..., q, rank), not "
            f"{tuple(bias.shape)} and {tuple(loadings.shape)}."
        )
    bias, loadings, batch = flatten_batch(bias, loadings, torch.float64)
    return bias, loadings, checked_levels(bias.shape[1], levels), batch


@torch.no_grad()
def lattice_points(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], tolerance: float
) -> tuple[Tensor, Tensor]:
    """Return a discrete approximation to the distribution of z, which is proportional to exp f(z).

    For one problem in float64, with ``bias`` (q,) and ``loadings`` (q, rank), the results are the
    points, (points, rank), and their probabilities, (points,).
    """
    grid = Grid.within(tolerance, loadings.shape[1])
    points, logs = call_backend(
        __name__, "auto", "search", bias.clamp_min(MIN_BIAS), loadings, levels, grid
    )
    return points, logs.softmax(0)


class _LatticeSum(torch.autograd.Function):
    """Computes the gradient in the forward pass, so that no lattice is saved for backward."""

    @staticmethod
    def forward(ctx: Any, bias: Tensor, loadings: Tensor, lattice: Any, backend: Backend) -> Tensor:
        """``lattice`` is the pair of the levels and the grid."""
        value, moments = call_backend(__name__, backend, "evaluate", bias, loadings, *lattice, True)
        ctx.lattice = lattice
        ctx.save_for_backward(bias, loadings, moments)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        bias, loadings, moments = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative was asked for
            moments = reference.moments(bias, loadings, *ctx.lattice)
        weighted = upstream[:, None, None] * moments
        return weighted[..., -1], weighted[..., :-1], None, None
