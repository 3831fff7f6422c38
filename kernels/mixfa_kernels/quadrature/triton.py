"""The Triton backend, in float64.

``marginal_kernel`` keeps a running maximum over tiles of nodes, as fused attention does. The
gradients compute their tiles again, and add to the shared tables atomically. No program reads those
tables, so the atomics need no ordering and are relaxed.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.launching import launch

_ROWS, _NODES, _WARPS = 32, 64, 4
_SIZES = ["n_rows", "n_columns", "n_slots", "n_nodes"]
_SPLINE_SIZES = ["n_columns", "n_slots", "n_pieces", "n_nodes", "n_factors"]


@triton.jit
def _lines(slots, row, node, column, n_rows, n_columns, n_slots, n_nodes):  # type: ignore[no-untyped-def]
    """Return the table's offsets for one column's cells at these nodes, and which of them exist."""
    slot = tl.load(slots + row * n_columns + column, row < n_rows, -1).to(tl.int64)[:, None]
    exists = (slot >= 0) & (slot < n_slots) & (node < n_nodes)[None, :]
    return slot * n_nodes + node[None, :], exists


@triton.jit
def _joint(  # type: ignore[no-untyped-def]
    slots, table, row, node, n_rows, n_columns, n_slots, n_nodes,
    ROWS: tl.constexpr, NODES: tl.constexpr,
):  # fmt: skip
    """Return a tile of the rows × nodes matrix, with −inf past the last node."""
    joint = tl.zeros((ROWS, NODES), tl.float64)
    for column in range(n_columns):
        offsets, exists = _lines(slots, row, node, column, n_rows, n_columns, n_slots, n_nodes)
        joint += tl.load(table + offsets, exists, 0)
    return tl.where((node < n_nodes)[None, :], joint, float("-inf"))


@triton.jit(do_not_specialize=_SIZES)
def marginal_kernel(  # type: ignore[no-untyped-def]
    found, slots, table, n_rows, n_columns, n_slots, n_nodes,
    ROWS: tl.constexpr, NODES: tl.constexpr,
):  # fmt: skip
    """Write the log-marginals of a block of rows."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    mass = tl.zeros((ROWS,), tl.float64)
    peak = mass - float("inf")
    for first in range(0, n_nodes, NODES):
        node = first + tl.arange(0, NODES)
        joint = _joint(slots, table, row, node, n_rows, n_columns, n_slots, n_nodes, ROWS, NODES)
        higher = tl.maximum(peak, tl.max(joint, 1))
        mass = mass * tl.exp(peak - higher) + tl.sum(tl.exp(joint - higher[:, None]), 1)
        peak = higher
    tl.store(found + row, peak + tl.log(mass), row < n_rows)


@triton.jit(do_not_specialize=_SIZES)
def counts_kernel(  # type: ignore[no-untyped-def]
    counts, found, sample_weight, slots, table, n_rows, n_columns, n_slots, n_nodes,
    ROWS: tl.constexpr, NODES: tl.constexpr,
):  # fmt: skip
    """Program (block, tile) adds those rows' weighted posteriors to their slots' counts."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    node = tl.program_id(1) * NODES + tl.arange(0, NODES)
    joint = _joint(slots, table, row, node, n_rows, n_columns, n_slots, n_nodes, ROWS, NODES)
    posterior = tl.exp(joint - tl.load(found + row, row < n_rows, 0)[:, None])
    posterior *= tl.load(sample_weight + row, row < n_rows, 0)[:, None]
    for column in range(n_columns):
        offsets, exists = _lines(slots, row, node, column, n_rows, n_columns, n_slots, n_nodes)
        tl.atomic_add(counts + offsets, posterior, exists, sem="relaxed")


@triton.jit
def _locate(slots, affine, axes, cell, node, n_slots, n_pieces, n_nodes, n_factors):  # type: ignore[no-untyped-def]
    """Return a cell's pieces at these nodes, the distances from their knots, and which exist."""
    slot = tl.load(slots + cell) + tl.zeros_like(node).to(tl.int64)
    cell_map = affine + cell * (n_factors + 1)
    argument = tl.load(cell_map + n_factors) + tl.zeros_like(node).to(tl.float64)
    for axis in range(n_factors):
        along = tl.load(axes + axis * n_nodes + node, node < n_nodes, 0)
        argument += tl.load(cell_map + axis) * along
    piece = tl.minimum(tl.where(argument > 0, argument, 0), n_pieces - 1).to(tl.int64)
    exists = (slot >= 0) & (slot < n_slots) & (node < n_nodes)
    return 4 * (slot * n_pieces + piece), argument - piece.to(tl.float64), exists


@triton.jit(do_not_specialize=_SPLINE_SIZES)
def spline_kernel(  # type: ignore[no-untyped-def]
    sums, slots, splines, affine, axes, n_columns, n_slots, n_pieces, n_nodes, n_factors,
    NODES: tl.constexpr,
):  # fmt: skip
    """Program (row, tile) writes that row's sums at those nodes."""
    row, node = tl.program_id(0).to(tl.int64), tl.program_id(1) * NODES + tl.arange(0, NODES)
    total = tl.zeros((NODES,), tl.float64)
    for column in range(n_columns):
        at, t, exists = _locate(
            slots, affine, axes, row * n_columns + column, node,
            n_slots, n_pieces, n_nodes, n_factors,
        )  # fmt: skip
        value = tl.load(splines + at + 3, exists, 0)
        for power in tl.static_range(3):
            value = value * t + tl.load(splines + at + 2 - power, exists, 0)
        total += value
    tl.store(sums + row * n_nodes + node, total, node < n_nodes)


@triton.jit(do_not_specialize=_SPLINE_SIZES)
def spline_gradient_kernel(  # type: ignore[no-untyped-def]
    to_splines, to_affine, outer, slots, splines, affine, axes,
    n_columns, n_slots, n_pieces, n_nodes, n_factors, NODES: tl.constexpr,
):  # fmt: skip
    """Program (row, tile) adds that row's part of both gradients at those nodes."""
    row, node = tl.program_id(0).to(tl.int64), tl.program_id(1) * NODES + tl.arange(0, NODES)
    weight = tl.load(outer + row * n_nodes + node, node < n_nodes, 0)
    for column in range(n_columns):
        cell = row * n_columns + column
        at, t, exists = _locate(
            slots, affine, axes, cell, node, n_slots, n_pieces, n_nodes, n_factors
        )
        tl.atomic_add(to_splines + at, weight, exists, sem="relaxed")
        term, slope = weight, tl.zeros_like(weight)
        for power in tl.static_range(1, 4):
            slope += power * term * tl.load(splines + at + power, exists, 0)
            term *= t
            tl.atomic_add(to_splines + at + power, term, exists, sem="relaxed")
        cell_map = to_affine + cell * (n_factors + 1)
        tl.atomic_add(cell_map + n_factors, tl.sum(slope, 0), sem="relaxed")
        for axis in range(n_factors):
            along = tl.load(axes + axis * n_nodes + node, node < n_nodes, 0)
            tl.atomic_add(cell_map + axis, tl.sum(slope * along, 0), sem="relaxed")


def marginal(
    slots: Tensor, table: Tensor, sample_weight: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return the log-marginals and the expected counts, as ``reference.marginal`` does."""
    found, inputs = table.new_empty(len(slots)), (slots, table, *slots.shape, *table.shape)
    n_blocks = triton.cdiv(len(slots), _ROWS)
    options = {"ROWS": _ROWS, "NODES": _NODES, "num_warps": _WARPS}
    launch(marginal_kernel, (n_blocks,), found, *inputs, **options)
    if sample_weight is None:
        return found, None
    counts, grid = torch.zeros_like(table), (n_blocks, triton.cdiv(table.shape[1], _NODES))
    launch(counts_kernel, grid, counts, found, sample_weight, *inputs, **options)
    return found, counts


def _launch(kernel: triton.JITFunction, *tensors: Tensor) -> None:
    """Launch a spline kernel, whose ``tensors`` end with the arguments of ``spline_sums``."""
    slots, coefficients, _, nodes = tensors[-4:]
    sizes = slots.shape[1], *coefficients.shape[:2], *nodes.shape
    grid = len(slots), triton.cdiv(len(nodes), _NODES)
    launch(kernel, grid, *tensors[:-1], nodes.T.contiguous(), *sizes, NODES=_NODES, num_warps=2)


def spline_sums(slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor) -> Tensor:
    sums = affine.new_empty(len(slots), len(nodes))
    _launch(spline_kernel, sums, slots, coefficients, affine, nodes)
    return sums


def spline_gradients(
    slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor, outer: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ outer · sums, in the coefficients and in the affine maps."""
    gradients = torch.zeros_like(coefficients), torch.zeros_like(affine)
    _launch(spline_gradient_kernel, *gradients, outer, slots, coefficients, affine, nodes)
    return gradients
