"""The tuned CPU path: two flops a state, inside the BLAS matrix product."""

import math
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
from mixfa_kernels.partition.states import state_table

# Table entries are raised to exp(_FLOOR), whose square is still a normal float64. Subnormal
# products would slow the matrix product down many times.
_FLOOR = -350.0
# At or above this shifted log-sum, raised entries cannot reach the last digit, even with 2^36.
_TRUSTED = _FLOOR + 65.0
# Three energies of this size, and 2^36 such terms, neither overflow nor underflow.
_MILD = 220.0
_CACHED_ENTRIES = 2**18


def evaluate(
    bias: Tensor, coupling: Tensor, levels: tuple[int, ...], with_moments: bool
) -> Evaluation:
    """log Z and, if asked for, E[yyᵀ]. The work is in float64, as float32 underflows too soon."""
    dtype, states = bias.dtype, math.prod(levels)
    bias, coupling = bias.double(), coupling.double()
    if _listing_is_cheaper(states, *bias.shape):
        method = partial(_by_listing, _state_products(levels, bias.device), with_moments)
        entries = states
    else:
        blocks = split_into_blocks(levels, torch.float64, bias.device)
        method = partial(_by_blocks, blocks, with_moments)
        entries = blocks.table_entries
    value, moments = in_batches(method, bias, coupling, _CACHED_ENTRIES // entries)
    return value.to(dtype), None if moments is None else moments.to(dtype)


def _listing_is_cheaper(states: int, batch: int, size: int) -> bool:
    """Listing every state takes more flops than the blocks do, but a tenth of the calls."""
    flops = states * size**2
    return flops <= 2**15 or (flops <= 2**18 and flops * batch <= 2**22)


@lru_cache(maxsize=128)
def _state_products(levels: tuple[int, ...], device: torch.device) -> Tensor:
    states = state_table(levels, torch.float64, device)
    return (states[:, :, None] * states[:, None, :]).flatten(1)


def _by_listing(products: Tensor, with_moments: bool, bias: Tensor, coupling: Tensor) -> Evaluation:
    half = 0.5 * coupling
    half.diagonal(dim1=1, dim2=2).add_(bias)  # y² = y
    # States run down the rows, so that reductions vectorise over the batch however few they are.
    weights = products @ half.flatten(1).T
    peak = weights.amax(0)
    total = weights.sub_(peak).clamp_min_(_FLOOR).exp_().sum(0)
    moments = (weights.div_(total).T @ products).view(coupling.shape) if with_moments else None
    return total.log_().add_(peak), moments


def _by_blocks(blocks: Blocks, with_moments: bool, bias: Tensor, coupling: Tensor) -> Evaluation:
    fields = blocks.fields(bias, coupling)
    tables = blocks.energies(fields)
    # A field's absolute sum bounds its row of energies. Mild ones need no shift and no check.
    if float(fields.abs().sum(-1).max()) < _MILD:
        return _trace_of_product(blocks, tables, with_moments)

    peaks = [table.amax((1, 2), keepdim=True) for table in tables]
    for table, peak in zip(tables, peaks, strict=True):
        table.sub_(peak).clamp_min_(_FLOOR)
    shifted, moments = _trace_of_product(blocks, tables, with_moments)
    value = shifted + (peaks[0] + peaks[1] + peaks[2]).flatten()
    # Under strong frustrated couplings the three peaks lie at different states, far above the sum.
    for problem in (shifted < _TRUSTED).nonzero().flatten().tolist():
        value[problem], joints = sum_in_log_domain(blocks.energies(fields[problem]), with_moments)
        if moments is not None:
            moments[problem] = blocks.second_moments([joint[None] for joint in joints])[0]
    return value, moments


def _trace_of_product(blocks: Blocks, energies: list[Tensor], with_moments: bool) -> Evaluation:
    ab, bc, ca = (table.exp_() for table in energies)
    joint_ca = product(bc.mT, ab.mT).mul_(ca)
    total = joint_ca.sum((1, 2))
    if not with_moments:
        return total.log(), None
    joints = [product(ca.mT, bc.mT).mul_(ab), product(ab.mT, ca.mT).mul_(bc), joint_ca]
    return total.log(), blocks.second_moments(joints).div_(total[:, None, None])
