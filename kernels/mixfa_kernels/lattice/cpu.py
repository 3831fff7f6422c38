"""The optimised CPU backend: the search stops at blocks of 64 points, which are summed as vectors.

exp(b + g·z) is a factor for the block's centre times a tabulated factor for the point's offset. So
a point needs no exponential per entry, and a logarithm only when a running product could overflow.

The compiled functions share these arguments, for one problem:

- ``bias`` (q,) and ``loadings_t`` (rank, q): b and Gᵀ.
- ``first`` and ``extent`` (rank,): the box of ``Grid.box``.
- ``starts`` (variables + 1,): each variable's first entry, followed by q.
- ``sides`` (rank,): a block's side lengths, in steps.
- ``offsets`` (rank, lanes): the offsets of a block's points from its centre.
- ``table`` (q, lanes): exp(g · offset).
- ``work`` (3, q): scratch space, which ``_centre_weights`` fills.
"""

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels.compiling import borrowing, compiled, inlined, summing
from mixfa_kernels.elementary import exp, log, use_widest_vectors
from mixfa_kernels.lattice import reference
from mixfa_kernels.lattice.grid import MAX_POINTS, Grid, TooManyPoints
from mixfa_kernels.threads import on_threads

_LANES = 64
_MAX_EXPONENT = 300.0  # bounds g · offset within a block, and the log of a running product
_PROBLEMS_PER_JOB = 16
Array = np.ndarray


def _block_offsets(rank: int) -> tuple[Array, Array]:
    """Return a block's side lengths, (rank,), and its points' indices within it, (rank, lanes)."""
    sides = 2 ** np.bincount(np.arange(6) % rank, minlength=rank)
    return sides, np.indices(sides.tolist()).reshape(rank, _LANES)


def _prepare(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> tuple:
    """Return a mask of the supported problems, their per-problem arrays, and the shared arguments.

    A problem is left to the reference if it is not finite, if its table would overflow, or if its
    box is too large for 64-bit keys.
    """
    sides, offsets = _block_offsets(loadings.shape[2])
    first, extent = grid.box(loadings, levels)
    extent = extent.clamp_min(extent.new_tensor(sides))
    max_exponent = (loadings.abs() @ loadings.new_tensor(sides * grid.step / 2)).amax(1)
    supported = (max_exponent < _MAX_EXPONENT) & ((3 * extent).log2().sum(1) < 62)
    per_problem = [
        part.contiguous().numpy(force=True) for part in (bias, loadings.mT, first, extent.long())
    ]
    starts = np.cumsum([0, *(count - 1 for count in levels)])
    centred = grid.step * (offsets - (sides[:, None] - 1) / 2)
    shared = starts, sides, centred, grid.step, grid.drop
    return (supported & reference.is_finite(bias, loadings)).numpy(force=True), per_problem, shared


def evaluate(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid, with_moments: bool
) -> tuple[Tensor, Tensor]:
    """Return log Z, (problems,), and its gradient E[y (z, 1)ᵀ], (problems, q, rank + 1).

    ``bias`` is (problems, q) and ``loadings`` is (problems, q, rank). Without ``with_moments`` the
    gradient is empty.
    """
    supported, per_problem, shared = _prepare(bias, loadings, levels, grid)
    count, size, rank = loadings.shape
    values, moments = np.empty(count), np.zeros((count, rank + 1, size if with_moments else 0))
    chosen = np.flatnonzero(supported)
    jobs = np.array_split(chosen, max(1, min(len(chosen), 2 + len(chosen) // _PROBLEMS_PER_JOB)))
    if not all(
        on_threads(lambda job: _sum_problems(job, *per_problem, *shared, values, moments), jobs)
    ):
        raise TooManyPoints
    value = torch.from_numpy(values + grid.log_volume(rank)).to(bias.device)
    gradient = torch.from_numpy(moments).mT.to(bias.device)
    if not supported.all():
        rest = bias[~supported], loadings[~supported], levels, grid
        value[~supported] = reference.log_sums(*rest)
        if with_moments:
            gradient[~supported] = reference.moments(*rest)
    return value, gradient


def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    """Return one problem's lattice points, (points, rank), and their log-integrand, (points,)."""
    supported, per_problem, shared = _prepare(bias[None], loadings[None], levels, grid)
    if not supported[0]:
        return reference.search(bias, loadings, levels, grid)
    centres, logs, _ = _sum_blocks(*(part[0] for part in per_problem), *shared)
    if not len(logs):
        raise TooManyPoints
    block, lane = np.nonzero(logs >= logs.max() - grid.drop)
    points = centres[block] + shared[2].T[lane]
    return torch.from_numpy(points).to(bias.device), torch.from_numpy(logs[block, lane]).to(
        bias.device
    )


@borrowing
def _centre_weights(
    bias: Array, loadings_t: Array, starts: Array, point: Array, work: Array
) -> float:
    """Compute the unnormalised level probabilities at ``point``; return the sum of the peaks.

    A variable's peak is its largest logit, counting the first level's zero. work[0] receives
    exp(logit − peak) per entry, and work[1] exp(−peak) per variable. work[2] is overwritten.
    """
    use_widest_vectors()
    logits, baselines, entry_peaks = work[0], work[1], work[2]
    for entry in range(len(bias)):
        logits[entry] = bias[entry]
    for axis in range(len(point)):
        coordinate = point[axis]
        for entry in range(len(bias)):
            logits[entry] += coordinate * loadings_t[axis, entry]
    if len(starts) - 1 == len(bias):  # all binary
        for entry in range(len(bias)):
            baselines[entry] = entry_peaks[entry] = max(logits[entry], 0.0)
    else:
        for variable in range(len(starts) - 1):
            peak = 0.0
            for entry in range(starts[variable], starts[variable + 1]):
                peak = max(peak, logits[entry])
            baselines[variable] = peak
            for entry in range(starts[variable], starts[variable + 1]):
                entry_peaks[entry] = peak
    peaks = _total(baselines, len(starts) - 1)
    for entry in range(len(bias)):
        logits[entry] = exp(logits[entry] - entry_peaks[entry])
    for variable in range(len(starts) - 1):
        baselines[variable] = exp(-baselines[variable])
    return peaks


@summing
def _total(numbers: Array, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += numbers[index]
    return total


@borrowing
def _log_integrand(
    bias: Array, loadings_t: Array, starts: Array, point: Array, work: Array
) -> float:
    """Return f(z) = −½|z|² + Σ log S_j(z) at one point."""
    total, product = _centre_weights(bias, loadings_t, starts, point, work), 1.0
    for variable in range(len(starts) - 1):
        level_sum = work[1, variable]
        for entry in range(np.uint64(starts[variable]), np.uint64(starts[variable + 1])):
            level_sum += work[0, entry]
        product *= level_sum
        if product > 1e200:
            total, product = total + log(product), 1.0
    for coordinate in point:
        total -= 0.5 * coordinate * coordinate
    return total + log(product)


@compiled
def _union(left: Array, right: Array) -> Array:
    """Return the sorted union of two sorted arrays of distinct integers."""
    merged, i, j, count = np.empty(len(left) + len(right), np.int64), 0, 0, 0
    while i < len(left) or j < len(right):
        a = left[i] if i < len(left) else 2**63 - 1
        b = right[j] if j < len(right) else 2**63 - 1
        merged[count] = min(a, b)
        i, j, count = i + (a <= b), j + (b <= a), count + 1
    return merged[:count]


@inlined
def _coordinate(key: int, axis: int, strides: Array, extent: Array) -> int:
    """Decode one coordinate, in steps, from a point's mixed-radix key.

    Each digit counts from −extent and has radix 3 · extent, so a step out of the box does not wrap.
    """
    return key // strides[axis] % (3 * extent[axis]) - extent[axis]


@compiled
def _find_blocks(
    bias: Array,
    loadings_t: Array,
    first: Array,
    extent: Array,
    starts: Array,
    sides: Array,
    step: float,
    drop: float,
) -> Array:
    """Return the centres, (blocks, rank), of blocks that may come within ``drop`` of the peak.

    This is the search of ``Grid.search``, stopped when the spacing reaches a block's sides. The
    result is empty if there are too many blocks.
    """
    rank, spacing = len(first), extent.copy()
    strides, work, point = np.ones(rank, np.int64), np.empty((3, len(bias))), np.empty(rank)
    keys = np.zeros(1, np.int64)
    for axis in range(rank):
        strides[axis] = strides[axis - 1] * 3 * extent[axis - 1] if axis else 1
        keys = _union(keys + extent[axis] * strides[axis], keys + 2 * extent[axis] * strides[axis])
    known, logs, best = keys[:0], np.empty(0), -np.inf
    while True:
        values, old = np.empty(len(keys)), 0
        for index, key in enumerate(keys):
            if old < len(known) and known[old] == key:
                values[index], old = logs[old], old + 1
                continue
            inside = True
            for axis in range(rank):
                position = _coordinate(key, axis, strides, extent)
                point[axis], inside = (
                    (first[axis] + position) * step,
                    inside and 0 <= position <= extent[axis],
                )
            values[index] = (
                _log_integrand(bias, loadings_t, starts, point, work) if inside else -np.inf
            )
            best = max(best, values[index])
        headroom, widest = 0.0, -1
        for axis in range(rank):
            headroom += (float(spacing[axis]) ** 2 - 1) * step * step / 6
            if spacing[axis] > sides[axis] and (widest < 0 or spacing[axis] > spacing[widest]):
                widest = axis
        count = 0
        for index in range(len(keys)):
            if values[index] >= best - drop - headroom:
                keys[count], values[count], count = keys[index], values[index], count + 1
        known, logs = keys[:count], values[:count]
        if count > MAX_POINTS // _LANES:
            return np.empty((0, rank))
        if widest < 0:
            break
        spacing[widest] //= 2
        move = spacing[widest] * strides[widest]
        keys = _union(known, _union(known - move, known + move))
    # A retained vertex bounds f on both of its sides, so keep the blocks on both.
    for axis in range(rank):
        known = _union(known, known - sides[axis] * strides[axis]) if sides[axis] > 1 else known
    centres = np.empty((len(known), rank))
    for index, key in enumerate(known):
        for axis in range(rank):
            position = _coordinate(key, axis, strides, extent) + (sides[axis] - 1) / 2
            centres[index, axis] = (first[axis] + position) * step
    return centres


@inlined
def _level_sum(work: Array, table: Array, starts: Array, variable: int, lanes: Array) -> None:
    """Fill ``lanes`` with S_j at a block's points, divided by exp(peak) at the block's centre."""
    entry = starts[variable]
    base, weight = work[1, variable], work[0, entry]
    for lane in range(_LANES):
        lanes[lane] = base + weight * table[entry, lane]
    for entry in range(starts[variable] + 1, starts[variable + 1]):
        weight = work[0, entry]
        for lane in range(_LANES):
            lanes[lane] += weight * table[entry, lane]


@borrowing
def _block_logs(
    work: Array, table: Array, starts: Array, log_bounds: Array, lanes: Array, logs: Array
) -> None:
    """Add Σ_j (log S_j − peak_j) at a block's points to ``logs``, (lanes,).

    The S_j are multiplied together, and the logarithm is taken only when the sum of their
    ``log_bounds``, (variables,), shows that the product could soon overflow or underflow.
    """
    use_widest_vectors()
    level_sum, product, accumulated = lanes[0], lanes[1], 0.0
    for lane in range(_LANES):
        product[lane] = 1.0
    for variable in range(len(log_bounds)):
        _level_sum(work, table, starts, variable, level_sum)
        for lane in range(_LANES):
            product[lane] *= level_sum[lane]
        accumulated += log_bounds[variable]
        if accumulated > _MAX_EXPONENT or variable == len(log_bounds) - 1:
            for lane in range(_LANES):
                logs[lane] += log(product[lane])
                product[lane] = 1.0
            accumulated = 0.0


@compiled
def _sum_blocks(
    bias: Array,
    loadings_t: Array,
    first: Array,
    extent: Array,
    starts: Array,
    sides: Array,
    offsets: Array,
    step: float,
    drop: float,
) -> tuple[Array, Array, Array]:
    """Return the centres, (blocks, rank), f at their points, (blocks, lanes), and the table."""
    centres = _find_blocks(bias, loadings_t, first, extent, starts, sides, step, drop)
    table, log_bounds = np.zeros((len(bias), _LANES)), np.zeros(len(starts) - 1)
    for variable in range(len(log_bounds)):
        for entry in range(starts[variable], starts[variable + 1]):
            for axis in range(len(sides)):
                for lane in range(_LANES):
                    table[entry, lane] += loadings_t[axis, entry] * offsets[axis, lane]
            for lane in range(_LANES):
                log_bounds[variable] = max(log_bounds[variable], table[entry, lane])
            for lane in range(_LANES):
                table[entry, lane] = exp(table[entry, lane])
        log_bounds[variable] += log(1.0 + starts[variable + 1] - starts[variable])
    work, lanes, logs = (
        np.empty((3, len(bias))),
        np.empty((2, _LANES)),
        np.empty((len(centres), _LANES)),
    )
    for block in range(len(centres)):
        peaks = _centre_weights(bias, loadings_t, starts, centres[block], work)
        for lane in range(_LANES):
            logs[block, lane] = peaks
        for axis in range(len(sides)):
            for lane in range(_LANES):
                logs[block, lane] -= 0.5 * (centres[block, axis] + offsets[axis, lane]) ** 2
        _block_logs(work, table, starts, log_bounds, lanes, logs[block])
    return centres, logs, table


@summing
def _add_block(
    work: Array, table: Array, starts: Array, point_weights: Array, level_sum: Array, by_lane: Array
) -> None:
    """Add weight × P(y_e = 1 | z) to ``by_lane``, (q, lanes); put the lane sums in work[2]."""
    use_widest_vectors()
    for variable in range(len(starts) - 1):
        _level_sum(work, table, starts, variable, level_sum)
        for lane in range(_LANES):
            level_sum[lane] = point_weights[lane] / level_sum[lane]
        for entry in range(starts[variable], starts[variable + 1]):
            weight, total = work[0, entry], 0.0
            for lane in range(_LANES):
                mass = weight * table[entry, lane] * level_sum[lane]
                by_lane[entry, lane] += mass
                total += mass
            work[2, entry] = total


@compiled
def _sum_problems(
    problems: Array,
    bias: Array,
    loadings_t: Array,
    first: Array,
    extent: Array,
    starts: Array,
    sides: Array,
    offsets: Array,
    step: float,
    drop: float,
    values: Array,
    moments: Array,
) -> bool:
    """Fill ``values`` and ``moments`` for the listed problems; return False if one is too large.

    values[i] is log Σ exp f(z), and moments[i], (rank + 1, q), is E[(z, 1) yᵀ]. As z is a block's
    centre plus an offset, the moments are summed per block for one and per lane for the other.
    """
    rank, size = len(sides), bias.shape[1]
    work, point_weights, level_sum = np.empty((3, size)), np.empty(_LANES), np.empty(_LANES)
    for i in problems:
        centres, logs, table = _sum_blocks(
            bias[i], loadings_t[i], first[i], extent[i], starts, sides, offsets, step, drop
        )
        if not len(logs):
            return False
        best, total, by_lane = logs.max(), 0.0, np.zeros((size, _LANES))
        for block in range(len(logs)):
            if logs[block].max() < best - drop:
                continue
            for lane in range(_LANES):
                point_weights[lane] = exp(logs[block, lane] - best)
            total += _total(point_weights, _LANES)
            if moments.shape[2]:
                _centre_weights(bias[i], loadings_t[i], starts, centres[block], work)
                _add_block(work, table, starts, point_weights, level_sum, by_lane)
                for axis in range(rank + 1):
                    coordinate = centres[block, axis] if axis < rank else 1.0
                    for entry in range(size):
                        moments[i, axis, entry] += coordinate * work[2, entry]
        values[i] = best + log(total)
        for entry in range(moments.shape[2]):
            for axis in range(rank + 1):
                for lane in range(_LANES if axis < rank else 0):
                    moments[i, axis, entry] += by_lane[entry, lane] * offsets[axis, lane]
                moments[i, axis, entry] /= total
    return True
