"""Small vector operations for compiled code. They check no lengths."""

import numpy as np

from mixfa_kernels._numba.compiling import inlined, inlined_summing


@inlined_summing
def dot(matrix: np.ndarray, row: int, vector: np.ndarray) -> float:
    """Return matrix[row, :len(vector)] · vector."""
    total = 0.0
    for index in range(len(vector)):
        total += matrix[row, index] * vector[index]
    return total


@inlined_summing
def range_sum(matrix: np.ndarray, row: int, first: int, count: int) -> float:
    """Return the sum of matrix[row, first : first + count]."""
    total = 0.0
    for index in range(count):  # an unsigned index needs no wraparound, and so vectorises
        total += matrix[row, np.uint64(first + index)]
    return total


@inlined
def add_scaled(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """Set target += factor · source[:len(target)]."""
    for index in range(len(target)):
        target[index] += factor * source[index]


@inlined
def add_whitened(target: np.ndarray, whitening: np.ndarray, source: np.ndarray) -> None:
    """Set target += W source, for the lower triangle W of ``whitening``."""
    for i in range(len(whitening)):
        for j in range(i + 1):
            target[i] += whitening[i, j] * source[j]


@inlined
def unwhiten(whitening: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Set target = Wᵀ source, for the lower triangle W of ``whitening``."""
    for j in range(len(whitening)):
        total = 0.0
        for i in range(j, len(whitening)):
            total += whitening[i, j] * source[i]
        target[j] = total
