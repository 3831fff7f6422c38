"""A ``LogJoint`` as arrays for the CPU backend's loops, and their float32 matrix product."""

import math
from typing import NamedTuple

import numpy as np

from mixfa_kernels._numba import singles
from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import use_widest_vectors
from mixfa_kernels._numba.lanes import splat
from mixfa_kernels._numba.singles import WIDTH
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.laplace import LogJoint

_MAX_ROWS_PER_JOB = 2048
_OPERATIONS_PER_JOB = 2**31  # about a tenth of a second, since Ctrl-C cannot interrupt a job
EXP_OPERATIONS = 16
BLOCK = 4  # rows of a product that stay in registers together


class Layout(NamedTuple):
    """The arrays of a ``LogJoint``.

    Each softmax is padded with zeros to a multiple of ``BLOCK`` entries, and its logits are in base
    2.
    """

    cells: Array  # (3, Gaussian columns, rows)
    gaussian_loadings: Array  # (Gaussian columns, K + 1)
    noise: Array
    codes: Array  # (rows, softmax columns)
    softmax_loadings: Array  # (entries, K + 1)
    starts: Array  # each softmax's first entry, and then the number of entries
    levels: Array


def lay_out(joint: LogJoint) -> Layout:
    parts = joint.cells.permute(1, 2, 0), joint.gaussian_loadings, joint.noise, joint.codes
    arrays = (part.contiguous().numpy(force=True) for part in parts)
    levels = np.array(joint.levels, dtype=np.int64)
    padding = -levels % BLOCK
    loadings = joint.softmax_loadings.numpy(force=True) / math.log(2)
    loadings = np.insert(loadings, levels.cumsum().repeat(padding), 0.0, axis=0)
    starts = np.append(0, (levels + padding).cumsum())
    return Layout._make([*arrays, np.ascontiguousarray(loadings), starts, levels])


def row_jobs(layout: Layout, operations_per_entry: int) -> list[tuple[int, int]]:
    """Cut the rows into jobs, given the work for each row and each level or Gaussian column."""
    n_rows, n_entries = len(layout.codes), len(layout.softmax_loadings) + len(layout.noise)
    size = _OPERATIONS_PER_JOB // (n_entries * operations_per_entry)
    size = min(max(size, WIDTH), _MAX_ROWS_PER_JOB)
    return [(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]


def in_blocks(matrix: Array) -> Array:
    """Arrange a matrix for ``multiply``: (blocks, columns, ``BLOCK``), in float32."""
    padded = np.pad(matrix, ((0, -len(matrix) % BLOCK), (0, 0)))
    blocks = padded.reshape(len(padded) // BLOCK, BLOCK, matrix.shape[1])
    return np.ascontiguousarray(blocks.transpose(0, 2, 1), np.float32)


def vectors(count: int, dtype: type = np.float64) -> Array:
    """Return ``count`` vectors of zeros as the lines of a matrix, aligned to a cache line."""
    return aligned_zeros(count, WIDTH * np.dtype(dtype).itemsize // 8).view(dtype)


@borrowing
def multiply(out: Array, blocks: Array, right: Array, first: int, last: int) -> None:
    """Set out = left[:, first:last] @ right[first:last] in float32, for left ``in_blocks``."""
    use_widest_vectors()
    # With an unsigned index, numba omits its check for negative indices.
    for block in range(np.uint64(len(blocks))):
        a = b = c = d = splat(0.0, WIDTH)
        for inner in range(np.uint64(first), np.uint64(last)):
            line = singles.load(right, inner)
            a = singles.multiply_add(line, blocks[block, inner, 0], a)
            b = singles.multiply_add(line, blocks[block, inner, 1], b)
            c = singles.multiply_add(line, blocks[block, inner, 2], c)
            d = singles.multiply_add(line, blocks[block, inner, 3], d)
        row = BLOCK * np.int64(block)
        singles.store(out, row, a)
        singles.store(out, row + 1, b)
        singles.store(out, row + 2, c)
        singles.store(out, row + 3, d)
