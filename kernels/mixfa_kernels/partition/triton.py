"""The Triton backend: the three-block product by ``tl.dot``, with a log-domain fallback per tile.

Both kernels take the energy tables as left[i, k], right[k, j] and closing[j, i], and sum over k.
Each program owns one (i, j) tile of one problem, so there are no atomics.
"""

import math
from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.launching import launch
from mixfa_kernels.partition.blocks import Blocks, Evaluation, in_batches, split_into_blocks

WARPS = 8  # a 64 × 64 float64 tile needs the registers of this many warps
_ENTRIES_PER_BATCH = 2**26


@triton.jit
def _log_joint_tile(  # type: ignore[no-untyped-def]
    left, right, closing, left_peaks, right_peaks, n_i, n_k, n_j,
    TILE: tl.constexpr, DEPTH: tl.constexpr, LOG_FLOOR: tl.constexpr,
):  # fmt: skip
    """log Σ_k exp(left + right + closing) on this program's tile, -inf outside the table."""
    tiles_i, tiles_j = tl.cdiv(n_i, TILE), tl.cdiv(n_j, TILE)
    program = tl.program_id(0)
    problem = (program // (tiles_i * tiles_j)).to(tl.int64)
    i = program // tiles_j % tiles_i * TILE + tl.arange(0, TILE)
    j = program % tiles_j * TILE + tl.arange(0, TILE)
    inside = (i < n_i)[:, None] & (j < n_j)[None, :]
    # Lanes past the edge repeat the last row or column, so that all arithmetic stays finite.
    i, j = tl.minimum(i, n_i - 1), tl.minimum(j, n_j - 1)
    left += (problem * n_i + i) * n_k
    right += problem * n_k * n_j + j
    left_peak = tl.load(left_peaks + problem * n_i + i)[:, None]
    right_peak = tl.load(right_peaks + problem * n_j + j)[None, :]
    offsets = (problem * n_j + j[None, :]) * n_i + i[:, None]
    closing_energy = tl.load(closing + offsets)
    dtype = closing_energy.dtype

    product = tl.zeros((TILE, TILE), dtype)
    for start in range(0, n_k, DEPTH):
        k = start + tl.arange(0, DEPTH)
        rows = tl.load(left[:, None] + k[None, :], (k < n_k)[None, :], -float("inf"))
        columns = tl.load(right[None, :] + k[:, None] * n_j, (k < n_k)[:, None], -float("inf"))
        product = tl.dot(
            tl.exp(rows - left_peak), tl.exp(columns - right_peak), product,
            input_precision="ieee", out_dtype=dtype,
        )  # fmt: skip

    # A product under the floor may have lost terms to underflow, and the floor bounds it above.
    # The tile is recomputed only if that bound is within e^50 of its largest accurate entry.
    floor = tl.exp(tl.full((TILE, TILE), LOG_FLOOR, dtype))
    underflowed = product < floor
    log_joint = (
        tl.log(tl.where(underflowed, floor, product)) + left_peak + right_peak + closing_energy
    )
    max_underflowed = tl.max(tl.where(underflowed, log_joint, -float("inf")))
    max_accurate = tl.max(tl.where(underflowed, -float("inf"), log_joint))
    if max_underflowed > max_accurate - 50:
        peak = tl.load(left)[:, None] + tl.load(right)[None, :]
        total = tl.full((TILE, TILE), 1, dtype)
        for step in range(1, n_k):
            energy = tl.load(left + step)[:, None] + tl.load(right + step * n_j)[None, :]
            smaller = tl.exp(-tl.abs(energy - peak))
            total = tl.where(energy > peak, total * smaller + 1, total + smaller)
            peak = tl.maximum(peak, energy)
        log_joint = tl.log(total) + peak + closing_energy
    return tl.where(inside, log_joint, -float("inf")), problem, offsets, inside


@triton.jit
def forward_kernel(  # type: ignore[no-untyped-def]
    tile_sums, left, right, closing, left_peaks, right_peaks, n_i, n_k, n_j,
    TILE: tl.constexpr, DEPTH: tl.constexpr, LOG_FLOOR: tl.constexpr,
):  # fmt: skip
    """Write the log-sum of this program's tile. The log-sum-exp of all tiles is log Z."""
    log_joint, _, _, _ = _log_joint_tile(
        left, right, closing, left_peaks, right_peaks, n_i, n_k, n_j, TILE, DEPTH, LOG_FLOOR
    )
    peak = tl.max(log_joint)
    tl.store(tile_sums + tl.program_id(0), peak + tl.log(tl.sum(tl.exp(log_joint - peak))))


@triton.jit
def backward_kernel(  # type: ignore[no-untyped-def]
    marginal, values, left, right, closing, left_peaks, right_peaks, n_i, n_k, n_j,
    TILE: tl.constexpr, DEPTH: tl.constexpr, LOG_FLOOR: tl.constexpr,
):  # fmt: skip
    """The gradient of log Z in the closing table, which is that pair of blocks' marginal."""
    log_joint, problem, offsets, inside = _log_joint_tile(
        left, right, closing, left_peaks, right_peaks, n_i, n_k, n_j, TILE, DEPTH, LOG_FLOOR
    )
    tl.store(marginal + offsets, tl.exp(log_joint - tl.load(values + problem)), inside)


def constants(dtype: torch.dtype, side: int) -> dict[str, int]:
    """The kernels' compile-time arguments, for tables with ``side`` rows."""
    limits = torch.finfo(dtype)
    return {
        "TILE": min(64, max(16, triton.next_power_of_2(side))),
        "DEPTH": 16,
        # Up to 2^16 terms may each have lost the smallest normal number.
        "LOG_FLOOR": math.ceil(math.log(limits.tiny / limits.eps * 2**16)),
    }


def evaluate(
    bias: Tensor, coupling: Tensor, levels: tuple[int, ...], with_moments: bool
) -> Evaluation:
    """Return log Z, (problems,), and E[yyᵀ], (problems, q, q), or None without ``with_moments``.

    ``bias`` is (problems, q) and ``coupling`` is (problems, q, q).
    """
    blocks = split_into_blocks(levels, bias.dtype, bias.device)
    step = _ENTRIES_PER_BATCH // blocks.table_entries
    return in_batches(partial(_by_blocks, blocks, with_moments), bias, coupling, step)


def _by_blocks(blocks: Blocks, with_moments: bool, bias: Tensor, coupling: Tensor) -> Evaluation:
    """Launch the forward kernel once, and the backward kernel once per pair of blocks."""
    tables = [table.contiguous() for table in blocks.energies(blocks.fields(bias, coupling))]
    settings = constants(bias.dtype, max(blocks.sizes))

    def launch_arguments(pair: int) -> tuple[int, tuple[Tensor | int, ...]]:
        closing, left, right = (tables[(pair + offset) % 3] for offset in range(3))
        (batch, n_i, n_k), n_j = left.shape, right.shape[2]
        programs = batch * triton.cdiv(n_i, settings["TILE"]) * triton.cdiv(n_j, settings["TILE"])
        return programs, (left, right, closing, left.amax(2), right.amax(1), n_i, n_k, n_j)

    programs, arguments = launch_arguments(0)
    tile_sums = bias.new_empty(programs)
    launch(forward_kernel, (programs,), tile_sums, *arguments, **settings, num_warps=WARPS)
    value = tile_sums.view(len(bias), -1).logsumexp(1)
    if not with_moments:
        return value, None

    marginals = [torch.empty_like(table) for table in tables]
    for pair, marginal in enumerate(marginals):
        programs, arguments = launch_arguments(pair)
        launch(
            backward_kernel, (programs,), marginal, value, *arguments, **settings, num_warps=WARPS
        )
        # A large log Z rounds coarsely, which would scale every probability alike.
        marginal /= marginal.sum((1, 2), keepdim=True)
    return value, blocks.second_moments(marginals)
