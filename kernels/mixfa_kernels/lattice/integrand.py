"""The CPU backend's integrand, summed over blocks of 64 lattice points.

exp(b + g·z) is a factor for a block's centre times a tabulated factor for the point's offset. So a
point needs no exponential per entry, and a logarithm only when a running product could overflow.
Blocks are taken a tile of 16 at a time, which share each row of the table.

The functions share these arguments, for one problem:

- ``bias`` (q,) and ``loadings`` (q, rank): b and G.
- ``starts`` and ``offsets``: as in ``Layout``.
- ``table`` (q, LANES): exp(g · offset).
- ``tile`` (rank, TILE): points, or the centres of blocks.
- ``factors`` (q + variables, TILE): the level weights at a tile, from ``fill_factors``.
"""

from typing import Any, NamedTuple

import numpy as np

from mixfa_kernels._numba.compiling import Array, borrowing, compiled, inlined
from mixfa_kernels._numba.elementary import LOG_2, exp, log, power_of_two, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, maximum, reciprocal, splat, store, total
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.lattice.grid import MAX_RANK

LANES = 64
TILE = 16
_HALF = LANES // 2  # a whole block would not fit in AVX2's registers
MAX_EXPONENT = 300.0  # bounds g · offset within a block, and the log of a running product
_ROUNDING_SHIFT = 1.5 * 2**52  # adding and subtracting this rounds to a whole number
MAX_LOG_WEIGHT = 50.0  # a point with a higher log-weight rescales the running sums


class Layout(NamedTuple):
    """What all problems of a call share.

    Attributes
    ----------
    starts : array of shape (variables + 1,)
        Each variable's first entry, followed by q.
    sides : array of shape (rank,)
        A block's side lengths, in steps.
    offsets : array of shape (rank, LANES)
        The offsets of a block's points from its centre.
    step, drop : float
        The fields of the grid that ``Grid.body_centred`` returns.
    """

    starts: Array
    sides: Array
    offsets: Array
    step: float
    drop: float


@borrowing
def exponentiate(numbers: Array) -> None:
    use_widest_vectors()
    for index in range(numbers.size):
        numbers.flat[index] = exp(numbers.flat[index])


@borrowing
def move_to_logs(products: Array, logs: Array) -> None:
    """Add the logarithms of ``products`` to ``logs``, and reset the products to one."""
    use_widest_vectors()
    for index in range(products.size):
        logs.flat[index] += log(products.flat[index])
        products.flat[index] = 1.0


@borrowing
def fill_tile(points: Array, first: int, tile: Array) -> int:
    """Copy the next points, (points, rank), into ``tile``, and return how many there were."""
    count = min(TILE, len(points) - first)
    for index in range(count):
        for axis in range(len(tile)):
            tile[axis, index] = points[first + index, axis]
    return count


@borrowing
def fill_factors(
    bias: Array, loadings: Array, starts: Array, tile: Array, factors: Array, peaks: Array
) -> None:
    """Fill ``factors`` with exp(logit − peak), and ``peaks``, (1, TILE), with the peaks' sum.

    The first q rows of ``factors`` are the entries', and the rest those of each variable's first
    level, whose logit is zero. A variable's peak is its largest logit, rounded to a multiple of
    log 2 so that the first level needs no exponential.
    """
    use_widest_vectors()
    summed = splat(0.0, TILE)
    for variable in range(len(starts) - 1):
        peak = splat(0.0, TILE)
        entries = range(np.uint64(starts[variable]), np.uint64(starts[variable + 1]))
        for entry in entries:
            logit = splat(bias[entry], TILE)
            for axis in range(len(tile)):
                logit += loadings[entry, axis] * load(tile, axis, TILE)
            store(factors, entry, logit)
            peak = maximum(peak, logit)
        doublings = (peak * (1 / LOG_2) + _ROUNDING_SHIFT) - _ROUNDING_SHIFT
        for entry in entries:
            store(factors, entry, load(factors, entry, TILE) - doublings * LOG_2)
        store(factors, len(bias) + variable, 0.0 - doublings)
        summed += doublings
    store(peaks, 0, summed * LOG_2)
    exponentiate(factors[: len(bias)])
    baselines = factors[len(bias) :]
    for index in range(baselines.size):
        baselines.flat[index] = power_of_two(baselines.flat[index])


@compiled
def _tabulate(loadings: Array, starts: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the table, and for each variable a bound on |log S_j − peak_j| within a block."""
    table, log_bounds = aligned_zeros(len(loadings), LANES), np.empty(len(starts) - 1)
    for variable in range(len(log_bounds)):
        widest = 0.0
        for entry in range(starts[variable], starts[variable + 1]):
            exponent, reach = splat(0.0, LANES), 0.0
            for axis in range(len(offsets)):
                exponent += loadings[entry, axis] * load(offsets, axis, LANES)
                reach += abs(loadings[entry, axis] * offsets[axis, 0])  # lane 0 is a corner
            store(table, entry, exponent)
            widest = max(widest, reach)
        log_bounds[variable] = widest + log(1.5 * (starts[variable + 1] - starts[variable] + 1))
    exponentiate(table)
    return table, log_bounds


@inlined
def _level_sum(
    factors: Array, table: Array, rows: tuple[int, int, int], block: int, half: int
) -> Any:
    """Return S_j at half of a block's points, divided by exp(peak) at the block's centre."""
    baseline, first, end = rows
    column = np.uint64(block)
    tabulated = load(table, 2 * first + half, _HALF)
    level_sum = factors[np.uint64(baseline), column] + factors[np.uint64(first), column] * tabulated
    for entry in range(first + 1, end):
        level_sum += factors[np.uint64(entry), column] * load(table, 2 * entry + half, _HALF)
    return level_sum


@inlined
def _rows_of(starts: Array, variable: int) -> tuple[int, int, int]:
    """Return the row of ``factors`` for a variable's first level, and the range of its others."""
    return starts[-1] + variable, starts[variable], starts[variable + 1]


@borrowing
def _fill_logs(
    tile: Array,
    factors: Array,
    peaks: Array,
    starts: Array,
    offsets: Array,
    table: Array,
    log_bounds: Array,
    products: Array,
    logs: Array,
) -> None:
    """Fill ``logs``, (blocks, LANES), with f at the points of a tile's blocks.

    The S_j are multiplied together in ``products``, and the logarithm is taken only when the sum
    of their ``log_bounds`` shows that the product could soon overflow or underflow.
    """
    for block in range(len(logs)):
        value = splat(peaks[0, block], LANES)
        for axis in range(len(tile)):
            coordinate = tile[axis, block] + load(offsets, axis, LANES)
            value -= 0.5 * coordinate * coordinate
        store(logs, block, value)
        store(products, block, splat(1.0, LANES))
    accumulated = 0.0
    for variable in range(len(log_bounds)):
        rows = _rows_of(starts, variable)
        for half in range(2):
            for block in range(len(logs)):
                level_sum, row = _level_sum(factors, table, rows, block, half), 2 * block + half
                store(products, row, load(products, row, _HALF) * level_sum)
        accumulated += log_bounds[variable]
        if accumulated > MAX_EXPONENT or variable == len(log_bounds) - 1:
            move_to_logs(products, logs)
            accumulated = 0.0


@compiled
def block_logs(bias: Array, loadings: Array, layout: Layout, centres: Array) -> Array:
    """Return f, (blocks, LANES), at the points of the blocks at ``centres``, (blocks, rank)."""
    starts, offsets = layout.starts, layout.offsets
    table, log_bounds = _tabulate(loadings, starts, offsets)
    factors = aligned_zeros(len(bias) + len(log_bounds), TILE)
    tile, peaks = aligned_zeros(len(offsets), TILE), aligned_zeros(1, TILE)
    logs, products = aligned_zeros(len(centres), LANES), aligned_zeros(TILE, LANES)
    for first in range(0, len(centres), TILE):
        count = fill_tile(centres, first, tile)
        fill_factors(bias, loadings, starts, tile, factors, peaks)
        part = logs[first : first + count]
        _fill_logs(tile, factors, peaks, starts, offsets, table, log_bounds, products[:count], part)
    return logs


@borrowing
def _add_moments(
    blocks: Array,
    centres: Array,
    weights: Array,
    factors: Array,
    starts: Array,
    table: Array,
    ratios: Array,
    by_lane: Array,
    by_centre: Array,
) -> None:
    """Add up the masses weight × P(y_e = 1 | z) over the listed ``blocks`` of a tile.

    ``by_lane``, (q, LANES), gets their sum over the blocks, without the table's factor.
    ``by_centre``, (q, MAX_RANK), gets their sum times the ``centres``, (TILE, MAX_RANK).
    """
    for variable in range(len(starts) - 1):
        rows = _rows_of(starts, variable)
        for half in range(2):
            for block in blocks:
                inverse = reciprocal(_level_sum(factors, table, rows, block, half))
                store(ratios, block, load(weights, 2 * block + half, _HALF) * inverse)
            for entry in range(rows[1], rows[2]):
                row = 2 * entry + half
                lane_sums, moment = load(by_lane, row, _HALF), load(by_centre, entry, MAX_RANK)
                for block in blocks:
                    factor = factors[np.uint64(entry), np.uint64(block)]
                    ratio = load(ratios, block, _HALF)
                    lane_sums += factor * ratio
                    mass = factor * total(ratio * load(table, row, _HALF))
                    moment += mass * load(centres, block, MAX_RANK)
                store(by_lane, row, lane_sums)
                store(by_centre, entry, moment)


@compiled
def sum_blocks(
    bias: Array, loadings: Array, layout: Layout, centres: Array, floor: float, moments: Array
) -> float:
    """Return log Σ exp f(z) over the blocks at ``centres``, (blocks, rank), that reach ``floor``.

    ``moments``, (q, rank + 1) or empty, receives E[y (z, 1)ᵀ] over the same points. Since z is a
    block's centre plus an offset, the centres' part is summed by block and the offsets' part by
    lane.
    """
    starts, offsets = layout.starts, layout.offsets
    rank, size = len(offsets), len(moments)
    table, log_bounds = _tabulate(loadings, starts, offsets)
    factors = aligned_zeros(len(bias) + len(log_bounds), TILE)
    tile, peaks = aligned_zeros(rank, TILE), aligned_zeros(1, TILE)
    weights, scratch = aligned_zeros(TILE, LANES), aligned_zeros(TILE, LANES)
    by_lane, by_centre = aligned_zeros(size, LANES), aligned_zeros(size, MAX_RANK)
    blocks, padded_centres = np.empty(TILE, np.int64), aligned_zeros(TILE, MAX_RANK)
    origin, mass = floor, 0.0  # the sums so far are in units of exp(origin)
    for first in range(0, len(centres), TILE):
        count = fill_tile(centres, first, tile)
        fill_factors(bias, loadings, starts, tile, factors, peaks)
        logs = weights[:count]
        _fill_logs(tile, factors, peaks, starts, offsets, table, log_bounds, scratch[:count], logs)
        kept, peak = 0, floor
        for block in range(count):
            block_peak = largest(load(logs, block, LANES))
            blocks[kept], peak = block, max(peak, block_peak)
            kept += block_peak >= floor
        if peak > origin + MAX_LOG_WEIGHT:
            shrinkage, origin = exp(origin - peak), peak
            mass *= shrinkage
            for entry in range(size):
                store(by_lane, entry, shrinkage * load(by_lane, entry, LANES))
                store(by_centre, entry, shrinkage * load(by_centre, entry, MAX_RANK))
        for block in range(count):
            store(weights, block, load(logs, block, LANES) - origin)
            for axis in range(rank):
                padded_centres[block, axis] = tile[axis, block]
        exponentiate(weights[:count])
        for index in range(kept):
            mass += total(load(weights, blocks[index], LANES))
        if size:
            listed = blocks[:kept], padded_centres, weights
            _add_moments(*listed, factors, starts, table, scratch, by_lane, by_centre)
    if not mass:
        return -np.inf
    for entry in range(size):
        masses = load(by_lane, entry, LANES) * load(table, entry, LANES)
        moments[entry, rank] = total(masses) / mass
        for axis in range(rank):
            offset_moment = total(masses * load(offsets, axis, LANES))
            moments[entry, axis] = (by_centre[entry, axis] + offset_moment) / mass
    return origin + log(mass)
