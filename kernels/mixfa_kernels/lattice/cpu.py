"""The tuned CPU path: the search stops at blocks of 64 points, which are summed as vectors.

exp(b + g·z) is a factor for the block's centre times a tabled one for the point's offset, so a
point needs no exponential, and a logarithm only now and then.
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
_WIDEST_EXPONENT = 300.0  # of a variable over a block; and of a running product
_PROBLEMS_PER_JOB = 16
Array = np.ndarray


def _block_offsets(rank: int) -> tuple[Array, Array]:
    """A block's sides, and its points' places within it as (rank, lanes)."""
    sides = 2 ** np.bincount(np.arange(6) % rank, minlength=rank)
    return sides, np.indices(sides.tolist()).reshape(rank, _LANES)


def _prepared(bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid) -> tuple:
    """Which problems the compiled code can take, their own arrays, and those that all share."""
    sides, offsets = _block_offsets(loadings.shape[2])
    first, extent = grid.box(loadings, levels)
    extent = extent.clamp_min(extent.new_tensor(sides))
    reach = (loadings.abs() @ loadings.new_tensor(sides * grid.step / 2)).amax(1)
    fits = (reach < _WIDEST_EXPONENT) & ((3 * extent).log2().sum(1) < 62)
    own = [
        part.contiguous().numpy(force=True) for part in (bias, loadings.mT, first, extent.long())
    ]
    starts = np.cumsum([0, *(count - 1 for count in levels)])
    centred = grid.step * (offsets - (sides[:, None] - 1) / 2)
    shared = starts, sides, centred, grid.step, grid.drop
    return (fits & reference.is_finite(bias, loadings)).numpy(force=True), own, shared


def evaluate(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid, with_moments: bool
) -> tuple[Tensor, Tensor]:
    fits, own, shared = _prepared(bias, loadings, levels, grid)
    count, size, rank = loadings.shape
    values, moments = np.empty(count), np.zeros((count, rank + 1, size if with_moments else 0))
    chosen = np.flatnonzero(fits)
    jobs = np.array_split(chosen, max(1, min(len(chosen), 2 + len(chosen) // _PROBLEMS_PER_JOB)))
    if not all(on_threads(lambda job: _sum_problems(job, *own, *shared, values, moments), jobs)):
        raise TooManyPoints
    value = torch.from_numpy(values + grid.log_volume(rank)).to(bias.device)
    found = torch.from_numpy(moments).mT.to(bias.device)
    if not fits.all():
        rest = bias[~fits], loadings[~fits], levels, grid
        value[~fits] = reference.log_sums(*rest)
        if with_moments:
            found[~fits] = reference.moments(*rest)
    return value, found


def search(
    bias: Tensor, loadings: Tensor, levels: tuple[int, ...], grid: Grid
) -> tuple[Tensor, Tensor]:
    fits, own, shared = _prepared(bias[None], loadings[None], levels, grid)
    if not fits[0]:
        return reference.search(bias, loadings, levels, grid)
    centres, logs, _ = _sum_blocks(*(part[0] for part in own), *shared)
    if not len(logs):
        raise TooManyPoints
    block, lane = np.nonzero(logs >= logs.max() - grid.drop)
    points = centres[block] + shared[2].T[lane]
    return torch.from_numpy(points).to(bias.device), torch.from_numpy(logs[block, lane]).to(
        bias.device
    )


@borrowing
def _centre_weights(bias: Array, slopes: Array, starts: Array, point: Array, work: Array) -> float:
    """Fill work[0] with exp(logit − peak), and work[1] with the first levels' exp(−peak).

    It returns the sum of the variables' peaks. work[2] is overwritten.
    """
    use_widest_vectors()
    logits, firsts, spread = work[0], work[1], work[2]
    for entry in range(len(bias)):
        logits[entry] = bias[entry]
    for axis in range(len(point)):
        along = point[axis]
        for entry in range(len(bias)):
            logits[entry] += along * slopes[axis, entry]
    if len(starts) - 1 == len(bias):  # all binary
        for entry in range(len(bias)):
            firsts[entry] = spread[entry] = max(logits[entry], 0.0)
    else:
        for variable in range(len(starts) - 1):
            peak = 0.0
            for entry in range(starts[variable], starts[variable + 1]):
                peak = max(peak, logits[entry])
            firsts[variable] = peak
            for entry in range(starts[variable], starts[variable + 1]):
                spread[entry] = peak
    peaks = _total(firsts, len(starts) - 1)
    for entry in range(len(bias)):
        logits[entry] = exp(logits[entry] - spread[entry])
    for variable in range(len(starts) - 1):
        firsts[variable] = exp(-firsts[variable])
    return peaks


@summing
def _total(numbers: Array, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += numbers[index]
    return total


@borrowing
def _log_integrand(bias: Array, slopes: Array, starts: Array, point: Array, work: Array) -> float:
    total, product = _centre_weights(bias, slopes, starts, point, work), 1.0
    for variable in range(len(starts) - 1):
        own = work[1, variable]
        for entry in range(np.uint64(starts[variable]), np.uint64(starts[variable + 1])):
            own += work[0, entry]
        product *= own
        if product > 1e200:
            total, product = total + log(product), 1.0
    for along in point:
        total -= 0.5 * along * along
    return total + log(product)


@compiled
def _union(left: Array, right: Array) -> Array:
    """Of two sorted arrays."""
    merged, i, j, count = np.empty(len(left) + len(right), np.int64), 0, 0, 0
    while i < len(left) or j < len(right):
        a = left[i] if i < len(left) else 2**63 - 1
        b = right[j] if j < len(right) else 2**63 - 1
        merged[count] = min(a, b)
        i, j, count = i + (a <= b), j + (b <= a), count + 1
    return merged[:count]


@inlined
def _place(key: int, axis: int, strides: Array, extent: Array) -> int:
    """A key counts each axis from −extent, so that a step off the box does not wrap."""
    return key // strides[axis] % (3 * extent[axis]) - extent[axis]


@compiled
def _find_blocks(
    bias: Array,
    slopes: Array,
    first: Array,
    extent: Array,
    starts: Array,
    sides: Array,
    step: float,
    drop: float,
) -> Array:
    """The centres of the blocks that may hold a point within ``drop`` of the peak."""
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
                place = _place(key, axis, strides, extent)
                point[axis], inside = (
                    (first[axis] + place) * step,
                    inside and 0 <= place <= extent[axis],
                )
            values[index] = _log_integrand(bias, slopes, starts, point, work) if inside else -np.inf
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
    # A point may lie on either side of the vertex that vouches for it.
    for axis in range(rank):
        known = _union(known, known - sides[axis] * strides[axis]) if sides[axis] > 1 else known
    centres = np.empty((len(known), rank))
    for index, key in enumerate(known):
        for axis in range(rank):
            place = _place(key, axis, strides, extent) + (sides[axis] - 1) / 2
            centres[index, axis] = (first[axis] + place) * step
    return centres


@inlined
def _level_sum(work: Array, table: Array, starts: Array, variable: int, lanes: Array) -> None:
    """S_j at each of a block's points, over its peak at the centre."""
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
    work: Array, table: Array, starts: Array, reach: Array, lanes: Array, logs: Array
) -> None:
    use_widest_vectors()
    own, product, used = lanes[0], lanes[1], 0.0
    for lane in range(_LANES):
        product[lane] = 1.0
    for variable in range(len(reach)):
        _level_sum(work, table, starts, variable, own)
        for lane in range(_LANES):
            product[lane] *= own[lane]
        used += reach[variable]
        if used > _WIDEST_EXPONENT or variable == len(reach) - 1:
            for lane in range(_LANES):
                logs[lane] += log(product[lane])
                product[lane] = 1.0
            used = 0.0


@compiled
def _sum_blocks(
    bias: Array,
    slopes: Array,
    first: Array,
    extent: Array,
    starts: Array,
    sides: Array,
    offsets: Array,
    step: float,
    drop: float,
) -> tuple[Array, Array, Array]:
    """The blocks' centres, f at their points, and the table of exp(g · offset)."""
    centres = _find_blocks(bias, slopes, first, extent, starts, sides, step, drop)
    table, reach = np.zeros((len(bias), _LANES)), np.zeros(len(starts) - 1)
    for variable in range(len(reach)):
        for entry in range(starts[variable], starts[variable + 1]):
            for axis in range(len(sides)):
                for lane in range(_LANES):
                    table[entry, lane] += slopes[axis, entry] * offsets[axis, lane]
            for lane in range(_LANES):
                reach[variable] = max(reach[variable], table[entry, lane])
            for lane in range(_LANES):
                table[entry, lane] = exp(table[entry, lane])
        reach[variable] += log(1.0 + starts[variable + 1] - starts[variable])
    work, lanes, logs = (
        np.empty((3, len(bias))),
        np.empty((2, _LANES)),
        np.empty((len(centres), _LANES)),
    )
    for block in range(len(centres)):
        peaks = _centre_weights(bias, slopes, starts, centres[block], work)
        for lane in range(_LANES):
            logs[block, lane] = peaks
        for axis in range(len(sides)):
            for lane in range(_LANES):
                logs[block, lane] -= 0.5 * (centres[block, axis] + offsets[axis, lane]) ** 2
        _block_logs(work, table, starts, reach, lanes, logs[block])
    return centres, logs, table


@summing
def _add_block(
    work: Array, table: Array, starts: Array, shares: Array, own: Array, by_lane: Array
) -> None:
    """Add each entry's probability times the shares to ``by_lane``; its sum goes to work[2]."""
    use_widest_vectors()
    for variable in range(len(starts) - 1):
        _level_sum(work, table, starts, variable, own)
        for lane in range(_LANES):
            own[lane] = shares[lane] / own[lane]
        for entry in range(starts[variable], starts[variable + 1]):
            weight, total = work[0, entry], 0.0
            for lane in range(_LANES):
                mass = weight * table[entry, lane] * own[lane]
                by_lane[entry, lane] += mass
                total += mass
            work[2, entry] = total


@compiled
def _sum_problems(
    problems: Array,
    bias: Array,
    slopes: Array,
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
    """False if a lattice is too large."""
    rank, size = len(sides), bias.shape[1]
    work, shares, own = np.empty((3, size)), np.empty(_LANES), np.empty(_LANES)
    for i in problems:
        centres, logs, table = _sum_blocks(
            bias[i], slopes[i], first[i], extent[i], starts, sides, offsets, step, drop
        )
        if not len(logs):
            return False
        best, total, by_lane = logs.max(), 0.0, np.zeros((size, _LANES))
        for block in range(len(logs)):
            if logs[block].max() < best - drop:
                continue
            for lane in range(_LANES):
                shares[lane] = exp(logs[block, lane] - best)
            total += _total(shares, _LANES)
            if moments.shape[2]:
                _centre_weights(bias[i], slopes[i], starts, centres[block], work)
                _add_block(work, table, starts, shares, own, by_lane)
                for axis in range(rank + 1):
                    along = centres[block, axis] if axis < rank else 1.0
                    for entry in range(size):
                        moments[i, axis, entry] += along * work[2, entry]
        values[i] = best + log(total)
        for entry in range(moments.shape[2]):
            for axis in range(rank + 1):
                for lane in range(_LANES * (axis < rank)):
                    moments[i, axis, entry] += by_lane[entry, lane] * offsets[axis, lane]
                moments[i, axis, entry] /= total
    return True
