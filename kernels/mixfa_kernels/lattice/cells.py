"""The CPU backend's search: branch and bound over the cells of a box, down to blocks of points.

f is −½|z|² plus a convex function. So on a segment of length s, at the fraction t from the end
where f = a to the end where f = b, f is at most (1 − t) a + t b + t (1 − t) s²/2. Applied along
each axis in turn, this bounds f in a cell by its values at the corners. The search halves the
cells one axis at a time, and keeps those whose bound is within ``drop`` of the highest corner.

A lattice point is an integer key, with a field of bits for its position on each axis, and a cell is
the key of its lowest corner. Sets of them are sorted arrays, so neighbours are found by merging.
"""

import math

import numpy as np

from mixfa_kernels._numba.compiling import Array, compiled
from mixfa_kernels.lattice.grid import MAX_POINTS
from mixfa_kernels.lattice.integrand import LANES, MAX_EXPONENT, Layout
from mixfa_kernels.lattice.scattered import log_integrand

_KEY_BITS = 62
_MAX_BIAS = 1e12  # far above this, a logit's rounding error is over one


@compiled
def find_boxes(bias: Array, loadings: Array, layout: Layout) -> tuple[Array, Array]:
    """Return the boxes of ``Grid.box``, (problems, 2, rank), and which problems are supported.

    A box is its lowest corner and the log₂ of its extent, which is at least a block's ``sides``. A
    problem is not supported if it is not finite, if its table would overflow, or if its box is too
    large for the keys.
    """
    count, size, rank = loadings.shape
    starts, sides, _, step, drop = layout
    boxes, supported = np.zeros((count, 2, rank), np.int64), np.zeros(count, np.bool_)
    margin = math.sqrt(2 * drop)
    for i in range(count):
        in_range = True
        for entry in range(size):
            reach = 0.0
            for axis in range(rank):
                reach += abs(loadings[i, entry, axis]) * sides[axis] * step / 2
            in_range &= reach < MAX_EXPONENT and -np.inf < bias[i, entry] < _MAX_BIAS
        if not in_range:
            continue
        bits = 0
        for axis in range(rank):
            low, high = -margin, margin
            for variable in range(len(starts) - 1):
                least, most = 0.0, 0.0
                for entry in range(starts[variable], starts[variable + 1]):
                    least = min(least, loadings[i, entry, axis])
                    most = max(most, loadings[i, entry, axis])
                low, high = low + least, high + most
            boxes[i, 0, axis] = math.floor(low / step)
            while 1 << boxes[i, 1, axis] < max(high / step - boxes[i, 0, axis], sides[axis]):
                boxes[i, 1, axis] += 1
            bits += boxes[i, 1, axis] + 1
        supported[i] = bits <= _KEY_BITS
    return boxes, supported


@compiled
def _with_neighbours(keys: Array, move: int) -> tuple[Array, Array]:
    """Return the sorted union of ``keys`` and ``keys + move``, for a positive move.

    The second result, (2, keys), has the position in the union of each key and of its neighbour.
    """
    merged, ends = np.empty(2 * len(keys), np.int64), np.empty((2, len(keys)), np.uint32)
    i, j, count = 0, 0, 0
    while i < len(keys):  # without branches, which would be mispredicted
        key, moved = keys[np.uint64(i)], keys[np.uint64(j)] + move
        merged[np.uint64(count)] = min(key, moved)
        ends[0, np.uint64(i)] = ends[1, np.uint64(j)] = count
        i, j, count = i + (key <= moved), j + (moved <= key), count + 1
    for rest in range(j, len(keys)):
        merged[count], ends[1, rest], count = keys[rest] + move, count, count + 1
    return merged[:count], ends


@compiled
def _bound_along(bounds: Array, ends: Array, spacing: int, step: float) -> Array:
    """Bound f on segments of ``spacing`` steps, from the ``bounds`` at their ``ends``.

    A segment's last half step holds no point of its cell, and is left out.
    """
    bulge, last = 0.5 * (spacing * step) ** 2, 1 - 0.5 / spacing
    result, scale = np.empty(ends.shape[1]), 0.5 / bulge
    for index in range(len(result)):
        start = bounds[ends[0, index]]
        slope = bounds[ends[1, index]] - start + bulge
        t = min(max(slope * scale, 0.0), last)
        result[index] = start + t * (slope - t * bulge)
    return result


@compiled
def _decode(keys: Array, box: Array, step: float) -> Array:
    """Return the points, (keys, rank), that the keys stand for."""
    points, shift = np.empty((len(keys), box.shape[1])), 0
    for axis in range(box.shape[1]):
        first, bits = box[0, axis], box[1, axis] + 1
        for index in range(len(keys)):
            points[index, axis] = (first + (keys[index] >> shift & (1 << bits) - 1)) * step
        shift += bits
    return points


@compiled
def _look_up(keys: Array, known: Array, known_logs: Array) -> tuple[Array, Array]:
    """Return f at the keys, with NaN where it is not ``known``, and the keys of those places."""
    logs, new, old, count = np.empty(len(keys)), np.empty(len(keys), np.int64), 0, 0
    for index in range(len(keys)):
        while old < len(known) and known[old] < keys[index]:
            old += 1
        if old < len(known) and known[old] == keys[index]:
            logs[index] = known_logs[old]
        else:
            logs[index], new[count], count = np.nan, keys[index], count + 1
    return logs, new[:count]


@compiled
def find_blocks(bias: Array, loadings: Array, box: Array, layout: Layout) -> tuple[Array, float]:
    """Return the centres, (blocks, rank), of the blocks where f may reach a floor, and the floor.

    The floor is at least ``drop`` below the peak. There are no centres if there would be too many.
    """
    starts, sides, _, step, drop = layout
    rank, shift = len(sides), 0
    spacing, strides = np.empty(rank, np.int64), np.empty(rank, np.int64)
    for axis in range(rank):
        spacing[axis], strides[axis] = 1 << box[1, axis], 1 << shift
        shift += box[1, axis] + 1
    cells, corners, logs, best = np.zeros(1, np.int64), np.empty(0, np.int64), np.empty(0), -np.inf
    while True:
        known, corners, segments = corners, cells, []
        for axis in range(rank):
            corners, ends = _with_neighbours(corners, spacing[axis] * strides[axis])
            segments.append(ends)
        logs, new = _look_up(corners, known, logs)
        new_logs, count = log_integrand(bias, loadings, starts, _decode(new, box, step)), 0
        for index in range(len(logs)):
            if math.isnan(logs[index]):
                logs[index], best, count = new_logs[count], max(best, new_logs[count]), count + 1
        bounds, widest = logs, -1
        for axis in range(rank - 1, -1, -1):
            bounds = _bound_along(bounds, segments[axis], spacing[axis], step)
            if spacing[axis] > sides[axis] and (widest < 0 or spacing[axis] >= spacing[widest]):
                widest = axis
        count = 0
        for index in range(len(cells)):
            cells[count] = cells[index]
            count += bounds[index] >= best - drop
        cells = cells[: count if count <= MAX_POINTS // LANES else 0]
        if widest < 0 or not len(cells):
            break
        spacing[widest] //= 2
        cells = _with_neighbours(cells, spacing[widest] * strides[widest])[0]
    centres = _decode(cells, box, step)
    for block in range(len(centres)):
        for axis in range(rank):
            centres[block, axis] += (sides[axis] - 0.5) / 2 * step
    return centres, best - drop
