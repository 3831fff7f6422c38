"""Sums over the nodes of a quadrature, for rows whose cells are independent given the factors.

A *slot* is one level of one column, and a row is the list of its cells' slots, with −1 for a gap.
``log_marginal`` is for nodes that all rows share, and ``spline_sums`` for nodes adapted to each
row. Both work in float64, and have first derivatives. The reference also serves a device on which
Triton cannot run.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mixfa_kernels.dispatch import Backend, call_backend, common_float_dtype

MIN_LOG = -1e30  # replaces −inf, which would give NaN when subtracted from itself


def log_marginal(slots: Tensor, table: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Compute log Σ_k exp(Σ_j table[slots[i, j], k]) for each row i.

    Neither pass stores the rows × nodes matrix.

    Parameters
    ----------
    slots : integer Tensor of shape (rows, columns)
        Each cell's row of the table, or −1 to leave it out.
    table : Tensor of shape (slots, nodes)
        log p(level | node). To include the nodes' log-weights, make them a slot that every row
        lists.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend for CPU tensors.

    Returns
    -------
    Tensor of shape (rows,)
        The marginal log-likelihoods.
    """
    found = _LogMarginal.apply(_checked(slots, table), table.double().clamp_min(MIN_LOG), backend)
    return found.to(common_float_dtype(table))


def total_log_marginal(
    slots: Tensor, table: Tensor, sample_weight: Tensor, *, backend: Backend = "auto"
) -> tuple[Tensor, Tensor]:
    """Compute ``sample_weight @ log_marginal(slots, table)`` and its gradient in one pass.

    Parameters
    ----------
    slots, table, backend
        As for `log_marginal`.
    sample_weight : Tensor of shape (rows,)
        The rows' weights, which get no gradient.

    Returns
    -------
    total : Tensor of shape ()
        The weighted sum.
    rows : Tensor of shape (rows,)
        Each row's marginal log-likelihood, without a gradient.
    """
    dtype, bounded = common_float_dtype(table, sample_weight), table.double().clamp_min(MIN_LOG)
    total, rows = _Total.apply(_checked(slots, table), bounded, sample_weight.double(), backend)
    return total.to(dtype), rows.to(dtype)


def spline_sums(
    slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor, *, backend: Backend = "auto"
) -> Tensor:
    """Compute Σ_j s[slots[i, j]](affine[i, j] · (nodes[k], 1)) for each row i and node k.

    Each s is a piecewise cubic with knots at 0, 1, 2, …, whose first and last pieces extend beyond
    the end knots. Neither pass stores anything of size rows × nodes × columns.

    Parameters
    ----------
    slots : integer Tensor of shape (rows, columns)
        Each cell's spline, or −1 to leave it out.
    coefficients : Tensor of shape (slots, pieces, 4)
        The coefficients of 1, t, t² and t³, where t is the distance from the piece's left knot.
    affine : Tensor of shape (rows, columns, factors + 1)
        The map from a node to each cell's argument, with the constant last.
    nodes : Tensor of shape (nodes, factors)
        They get no gradient.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        As for `log_marginal`.

    Returns
    -------
    Tensor of shape (rows, nodes)
        The sums.
    """
    dtype = common_float_dtype(coefficients, affine, nodes)
    if coefficients.shape[2:] != (4,) or affine.shape != (*slots.shape, nodes.shape[1] + 1):
        raise ValueError(
            f"coefficients must be (slots, pieces, 4) and affine (rows, columns, factors + 1), not "
            f"{tuple(coefficients.shape)} and {tuple(affine.shape)}."
        )
    inputs = (part.double() for part in (coefficients, affine, nodes))
    return _SplineSums.apply(_checked(slots, coefficients), *inputs, backend).to(dtype)


def _checked(slots: Tensor, table: Tensor) -> Tensor:
    """Validate the slots, because the CPU loops check no index.

    On a GPU the check of their range would force a synchronisation, so Triton masks its loads
    instead.
    """
    if slots.ndim != 2 or slots.is_floating_point():
        raise TypeError(
            f"slots must be a matrix of integers, not {slots.dtype} {tuple(slots.shape)}."
        )
    if slots.is_cpu and slots.numel() and int(slots.max()) >= len(table):
        raise ValueError(f"slots go up to {int(slots.max())}, and there are only {len(table)}.")
    return slots.int()


def _call(function: str, backend: Backend, slots: Tensor, *arguments: Tensor | None) -> Any:
    inputs = (x if x is None else x.detach().contiguous() for x in (slots, *arguments))
    has_cells = slots.numel() > 0
    suits = {"for_cpu": has_cells and slots.is_cpu, "for_triton": has_cells}
    return call_backend(__name__, backend, function, *inputs, like=slots, **suits)


class _LogMarginal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slots: Tensor, table: Tensor, backend: Backend) -> Tensor:
        ctx.save_for_backward(slots, table)
        ctx.backend = backend
        return _call("marginal", backend, slots, table, None)[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, _call("marginal", ctx.backend, *ctx.saved_tensors, gradient)[1], None


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, slots: Tensor, table: Tensor, sample_weight: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor]:
        wanted = sample_weight if ctx.needs_input_grad[1] else None
        rows, ctx.counts = _call("marginal", backend, slots, table, wanted)
        ctx.mark_non_differentiable(rows)
        return sample_weight @ rows, rows

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[None, Tensor, None, None]:
        return None, gradient * ctx.counts, None, None


class _SplineSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, ctx.backend = inputs
        ctx.save_for_backward(*tensors)
        return _call("spline_sums", ctx.backend, *tensors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        found = _call("spline_gradients", ctx.backend, *ctx.saved_tensors, gradient)
        return None, *found, None, None
