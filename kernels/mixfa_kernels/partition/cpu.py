"""The optimised CPU backend: two flops per state, inside a BLAS matrix product."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import torch
from torch import Tensor

from mixfa_kernels.partition.blocks import (
    Blocks,
    Evaluation,
    in_batches,
    product,
    split_into_blocks,
)
from mixfa_kernels.partition.log_tiles import sum_in_log_domain
from mixfa_kernels.partition.reference import state_table

# Shifted energies are clamped to this, so that a product of two exponentials is a normal float64.
# Subnormal numbers would make the matrix product many times slower.
_MIN_ENERGY = -350.0
# At or above this shifted log-sum, clamping cannot change the last digit, even with 2^36 states.
_MIN_ACCURATE_LOG_SUM = _MIN_ENERGY + 65.0
# With three energies up to this size, a sum of 2^36 terms neither overflows nor underflows.
_MAX_UNSHIFTED_ENERGY = 220.0
_CACHED_ENTRIES = 2**18
_STATES_PER_PASS = 256  # of block c: enough for the matrix product's full speed


def evaluate(
    bias: Tensor, coupling: Tensor, levels: tuple[int, ...], with_moments: bool
) -> Evaluation:
    """Return log Z, (problems,), and E[yyᵀ], (problems, q, q), or None without ``with_moments``.

    ``bias`` is (problems, q) and ``coupling`` is (problems, q, q). The computation is in float64,
    because float32 underflows at ordinary coupling strengths.
    """
    dtype, states = bias.dtype, math.prod(levels)
    bias, coupling = bias.double(), coupling.double()
    if _enumeration_is_cheaper(states, *bias.shape):
        method = partial(_by_enumeration, _state_products(levels, bias.device), with_moments)
        entries = states
    else:
        blocks = split_into_blocks(levels, torch.float64, bias.device)
        method = partial(_by_blocks, blocks, with_moments)
        entries = blocks.table_entries
    value, moments = in_batches(method, bias, coupling, _CACHED_ENTRIES // entries)
    return value.to(dtype), None if moments is None else moments.to(dtype)


def _enumeration_is_cheaper(states: int, batch: int, size: int) -> bool:
    """Enumeration takes more flops than the three-block product, but a tenth of the torch calls."""
    flops = states * size**2
    return flops <= 2**15 or (flops <= 2**18 and flops * batch <= 2**22)


@lru_cache(maxsize=128)
def _state_products(levels: tuple[int, ...], device: torch.device) -> Tensor:
    """Return yyᵀ for every state, flattened to (states, q²)."""
    states = state_table(levels, torch.float64, device)
    return (states[:, :, None] * states[:, None, :]).flatten(1)


def _by_enumeration(
    products: Tensor, with_moments: bool, bias: Tensor, coupling: Tensor
) -> Evaluation:
    """Sum over all states, whose energies are the inner products of yyᵀ with ½J + diag(b)."""
    quadratic = 0.5 * coupling
    quadratic.diagonal(dim1=1, dim2=2).add_(bias)  # y² = y
    # States run down the rows, so that reductions vectorise over the batch however few they are.
    weights = products @ quadratic.flatten(1).T
    peak = weights.amax(0)
    total = weights.sub_(peak).clamp_min_(_MIN_ENERGY).exp_().sum(0)
    moments = (weights.div_(total).T @ products).view(coupling.shape) if with_moments else None
    return total.log_().add_(peak), moments


def _by_blocks(blocks: Blocks, with_moments: bool, bias: Tensor, coupling: Tensor) -> Evaluation:
    """Sum by the three-block product, and recompute in the log domain any sum that underflows."""
    fields = blocks.fields(bias, coupling)
    # A field's absolute sum bounds its row of energies. Small energies need no shift or check.
    if float(fields.abs().sum(-1).max()) < _MAX_UNSHIFTED_ENERGY:
        by_block = fields.split(blocks.sizes, 1)
        return _trace_of_product(
            blocks, lambda i, rows: blocks.exponentials(by_block[i], i, rows), with_moments
        )

    tables = blocks.energies(fields)
    peaks = [table.amax((1, 2), keepdim=True) for table in tables]
    for table, peak in zip(tables, peaks, strict=True):
        table.sub_(peak).clamp_min_(_MIN_ENERGY).exp_()
    tables[1] = tables[1].mT
    shifted, moments = _trace_of_product(blocks, lambda i, rows: tables[i][:, rows], with_moments)
    value = shifted + (peaks[0] + peaks[1] + peaks[2]).flatten()
    # Under strong frustrated couplings the three peaks lie at different states, far above the sum.
    for problem in (shifted < _MIN_ACCURATE_LOG_SUM).nonzero().flatten().tolist():
        value[problem], joints = sum_in_log_domain(blocks.energies(fields[problem]), with_moments)
        if moments is not None:
            moments[problem] = blocks.second_moments([joint[None] for joint in joints])[0]
    return value, moments


def _trace_of_product(
    blocks: Blocks, rows_of: Callable[[int, slice], Tensor], with_moments: bool
) -> Evaluation:
    """Return log trace(FGH) and the moments, where F, G and H are the exponentiated energies.

    ``rows_of(i, rows)`` gives rows of F, Gᵀ or H. The marginal P[c, b] is proportional to HF ⊙ Gᵀ,
    and cyclically for the other two pairs. Block c is taken a few states at a time, which keeps its
    tables in the cache, and lets Ctrl-C act between the products.
    """
    ab, step = rows_of(0, slice(None)), _STATES_PER_PASS - _STATES_PER_PASS % blocks.periods[2]
    totals, joints_cb, joints_ca, closed = [], [], [], None
    for start in range(0, blocks.sizes[2], step):
        cb, ca = (rows_of(i, slice(start, start + step)) for i in (1, 2))
        joint_cb = product(ca, ab).mul_(cb)
        totals.append(joint_cb.sum((1, 2)))
        if with_moments:
            joints_cb.append(joint_cb)
            joints_ca.append(product(cb, ab.mT).mul_(ca))
            closed = product(ca.mT, cb) if closed is None else closed.baddbmm_(ca.mT, cb)
    total = sum(totals[1:], totals[0])
    if closed is None:
        return total.log(), None
    joint_cb, joint_ca = (torch.cat(x, 1) if len(x) > 1 else x[0] for x in (joints_cb, joints_ca))
    moments = blocks.second_moments([closed.mul_(ab), joint_cb.mT, joint_ca])
    return total.log(), moments.div_(total[:, None, None])
