"""A long sum over states as three matrix products, with far fewer exponentials than states.

The missing cells form three groups, so a state is a triple (i, j, k) with u = u_i + u_j + u_k.
Its weight exp(b + ½‖u‖²) is then A_ij B_jk C_ki, where A_ij = exp(u_i·u_j + b_j + ½‖u_j‖²), and B
and C are alike. The sum is tr(ABC), and the marginal of (i, j) is A_ij (BC)_ji. ``log_partition``
splits a sum in the same way, for couplings of any rank, but cannot be called from a compiled loop.

Each table, and each row of a matrix, is padded to a whole number of SIMD vectors.
"""

import math

import numpy as np

from mixfa.models.conjugate.fused.arrays import LANES, StateRoom
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp
from mixfa_kernels._numba.lanes import largest, load, maximum, splat, store, total

# Each of the three matrices is scaled by its maximum, and the maxima may lie at different states. A
# sum below this may have lost terms to underflow.
_SMALLEST_SUM = 1e-250


@inlined
def _vectors(count: int) -> int:
    return (count + LANES - 1) // LANES


@inlined
def _set_factor(matrix: Array, rows: Array, columns: Array, shape: tuple) -> float:
    """Set matrix_ij = exp(u_i·u_j + logit_j − peak) from two tables, and return the peak."""
    rank, height, width = len(rows) - 1, shape[0], _vectors(shape[1])
    peaks = splat(-math.inf, LANES)
    for row in range(height):
        for vector in range(width):
            exponent = load(columns[rank], vector, LANES)
            for factor in range(rank):
                exponent += rows[factor, row] * load(columns[factor], vector, LANES)
            store(matrix, row * width + vector, exponent)
            peaks = maximum(peaks, exponent)
    peak = largest(peaks)
    for index in range(height * width * LANES):
        matrix[index] = exp(matrix[index] - peak)
    return peak


@inlined
def _multiply(out: Array, left: Array, right: Array, shape: tuple) -> None:
    """Set out = left · right, for a shape (rows, inner, columns).

    Four rows are held in registers at a time, so up to three spare ones are read and written.
    """
    stride, width = LANES * _vectors(shape[1]), _vectors(shape[2])
    for row in range(0, shape[0], 4):
        for vector in range(width):
            first = second = third = fourth = splat(0.0, LANES)
            for inner in range(shape[1]):
                shared, at = load(right, inner * width + vector, LANES), row * stride + inner
                first += left[np.uint64(at)] * shared
                second += left[np.uint64(at + stride)] * shared
                third += left[np.uint64(at + 2 * stride)] * shared
                fourth += left[np.uint64(at + 3 * stride)] * shared
            store(out, row * width + vector, first)
            store(out, (row + 1) * width + vector, second)
            store(out, (row + 2) * width + vector, third)
            store(out, (row + 3) * width + vector, fourth)


@inlined
def _add_pair_moments(room: StateRoom, group: int, other: int, marginal: Array) -> None:
    """Add the terms of ``marginal`` P_ji, for states i of ``group`` and j of ``other``.

    State i's moments gain (Σ_j P_ji u_j, Σ_j P_ji), and state j's gain Σ_i P_ji u_i.
    """
    rank, width = room.tables.shape[1] - 1, _vectors(room.counts[group])
    for line in range(rank + 1):
        moments, points = room.moments[group, line], room.tables[group, line]
        for row in range(room.counts[other]):
            weight = room.tables[other, line, row] if line < rank else 1.0
            sums = splat(0.0, LANES)
            for vector in range(width):
                masses = load(marginal, row * width + vector, LANES)
                store(moments, vector, load(moments, vector, LANES) + weight * masses)
                sums += masses * load(points, vector, LANES)
            if line < rank:
                room.moments[other, line, row] += total(sums)


@borrowing
def contract(room: StateRoom) -> float:
    """Turn each column (u, logit) of the three tables into (E[1(state) u], p), up to a scale.

    Here u is the whole state's point, and p the marginal of the group's state. It returns the log
    of the scale, or NaN if the sum underflowed.
    """
    tables, counts, product = room.tables, room.counts, room.matrices[3]
    rank, peak = tables.shape[1] - 1, 0.0
    for group in range(3):
        for line in range(rank + 1):
            for state in range(counts[group], LANES * _vectors(counts[group])):
                tables[group, line, state] = 0.0 if line < rank else -math.inf
            for vector in range(_vectors(counts[group])):
                store(room.moments[group, line], vector, splat(0.0, LANES))
    for i in range(3):
        j = (i + 1) % 3
        peak += _set_factor(room.matrices[i], tables[i], tables[j], (counts[i], counts[j]))

    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        _multiply(product, room.matrices[j], room.matrices[k], (counts[j], counts[k], counts[i]))
        factor = room.matrices[i]
        stride, factor_stride = LANES * _vectors(counts[i]), LANES * _vectors(counts[j])
        for row in range(counts[j]):
            for column in range(counts[i]):
                transposed = factor[np.uint64(column * factor_stride + row)]
                product[np.uint64(row * stride + column)] *= transposed
        _add_pair_moments(room, i, j, product)

    mass = 0.0
    for group in range(3):
        table, moments = tables[group], room.moments[group]
        for state in range(counts[group]):
            marginal = moments[rank, state]
            for line in range(rank):
                table[line, state] = moments[line, state] + marginal * table[line, state]
            table[rank, state] = marginal
            mass += marginal
    return peak if mass > _SMALLEST_SUM else math.nan
