"""Matrix products on a tile that stays in the cache.

A tile is a (lines, lanes) array, with a lane for each table row and a line for each variable. Its
lines come in groups (scores, their gradient, linear predictors), each padded to a multiple of four,
so that a product can keep 4 × 4 coefficients in registers. A group is identified by the index of
its first line. ``with_width`` tells LLVM the constant length of a line, from which it can prove
that lines do not overlap. ``count`` is the number of rows that the tile holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, borrowing, inlined, summing
from mixfa_kernels._numba.elementary import use_widest_vectors
from mixfa_kernels._numba.vectors import with_width
from mixfa_kernels.threads import on_threads

LANES = 256
_ROWS_PER_JOB = 16 * LANES
STRIDE = LANES + 8  # keeps the lines from sharing cache sets


class Job(NamedTuple):
    """Some consecutive rows of a regression, and the arrays that receive their results."""

    offset: int  # the index of the first row
    scores: Array
    sample_weight: Array
    log_prob: Array
    score_gradient: Array  # empty if the rows are weighted
    sums: Array


def run_in_jobs(
    regress: Callable, scores: Tensor, sample_weight: Tensor | None, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Share the rows among threads, and return the log-probabilities, score gradients and sums.

    ``regress`` is called on each ``Job``, whose ``sums`` have the given shape.
    """
    n_rows, rank = scores.shape
    inputs = scores, scores.new_ones(n_rows) if sample_weight is None else sample_weight
    points, row_weight = (part.contiguous().numpy(force=True) for part in inputs)
    log_prob, gradient = np.zeros(n_rows), np.empty((n_rows if sample_weight is None else 0, rank))

    def job(start: int) -> Array:
        rows, sums = slice(start, start + _ROWS_PER_JOB), np.zeros(shape)
        regress(Job(start, points[rows], row_weight[rows], log_prob[rows], gradient[rows], sums))
        return sums

    sums = np.sum(on_threads(job, range(0, n_rows, _ROWS_PER_JOB)), 0)
    return torch.from_numpy(log_prob), torch.from_numpy(gradient), torch.from_numpy(sums)


@inlined
def lanes_for(count: int) -> int:
    """Round a number of rows up to whole groups of vectors, so that no loop has a scalar tail."""
    return 32 * (((count - 1) >> 5 & LANES // 32 - 1) + 1)  # the mask shows LLVM the upper bound


@inlined
def _four_entries(matrix: Array, row: int, first: int) -> tuple[float, float, float, float]:
    line = matrix[row]
    return line[first], line[first + 1], line[first + 2], line[first + 3]


@borrowing
def add_product(tile: Array, target: int, matrix: Array, source: int, count: int) -> None:
    """tile[target:] += matrix @ tile[source:]."""
    use_widest_vectors()
    for row in range(0, matrix.shape[0], 4):
        out = with_width(tile[target + row :], STRIDE)
        for column in range(0, matrix.shape[1], 4):
            inputs = with_width(tile[source + column :], STRIDE)
            a, b = _four_entries(matrix, row, column), _four_entries(matrix, row + 1, column)
            c, d = _four_entries(matrix, row + 2, column), _four_entries(matrix, row + 3, column)
            for lane in range(lanes_for(count)):
                w, x, y, z = inputs[0, lane], inputs[1, lane], inputs[2, lane], inputs[3, lane]
                out[0, lane] = out[0, lane] + a[0] * w + a[1] * x + a[2] * y + a[3] * z
                out[1, lane] = out[1, lane] + b[0] * w + b[1] * x + b[2] * y + b[3] * z
                out[2, lane] = out[2, lane] + c[0] * w + c[1] * x + c[2] * y + c[3] * z
                out[3, lane] = out[3, lane] + d[0] * w + d[1] * x + d[2] * y + d[3] * z


@summing
def add_outer(matrix: Array, tile: Array, left: int, right: int, count: int) -> None:
    """matrix += tile[left:] @ tile[right:]ᵀ."""
    use_widest_vectors()
    for row in range(0, matrix.shape[0], 2):
        upper, lower = tile[left + row], tile[left + row + 1]
        for column in range(0, matrix.shape[1], 4):
            inputs = with_width(tile[right + column :], STRIDE)
            a = b = c = d = e = f = g = h = 0.0
            for lane in range(lanes_for(count)):
                w, x, y, z = inputs[0, lane], inputs[1, lane], inputs[2, lane], inputs[3, lane]
                u, v = upper[lane], lower[lane]
                a, b, c, d = a + u * w, b + u * x, c + u * y, d + u * z
                e, f, g, h = e + v * w, f + v * x, g + v * y, h + v * z
            for offset, (above, below) in enumerate(((a, e), (b, f), (c, g), (d, h))):
                matrix[row, column + offset] += above
                matrix[row + 1, column + offset] += below


@borrowing
def fill(tile: Array, first: int, values: Array, count: int) -> None:
    """Set every lane of line ``first + i`` to ``values[i]``."""
    use_widest_vectors()
    for index in range(len(values)):
        line, value = tile[first + index], values[index]
        for lane in range(lanes_for(count)):
            line[lane] = value


@inlined
def load_scores(tile: Array, first: int, scores: Array) -> None:
    """Copy ``scores``, (rows, factors), transposed into the lines from ``first``."""
    for axis in range(scores.shape[1]):
        for lane in range(len(scores)):
            tile[first + axis, lane] = scores[lane, axis]


@inlined
def store_gradient(tile: Array, first: int, gradient: Array) -> None:
    """Copy the lines from ``first``, transposed, into ``gradient``, (rows, factors)."""
    for axis in range(gradient.shape[1]):
        for lane in range(len(gradient)):
            gradient[lane, axis] = tile[first + axis, lane]
