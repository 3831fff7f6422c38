"""One row's sum over the states of its missing discrete cells, with its gradient, compiled.

A table has a column for each state: its point u above its logit. Each missing cell multiplies the
table's width by its number of levels. The gradient needs only each level's marginal, so the cells
are then summed out in reverse. Both passes cost a few additions for each state and factor.
A long sum is split into three groups of cells, each with a table, which contraction.py joins.
"""

import math

import numpy as np

from mixfa.models.conjugate.fused.arrays import MISSING, Parameters, StateRoom, Workspace
from mixfa.models.conjugate.fused.contraction import contract
from mixfa_kernels._numba.compiling import Array, inlined, summing
from mixfa_kernels._numba.elementary import exp


@summing
def _range_sum(matrix: Array, row: int, first: int, count: int) -> float:
    """Return the sum of matrix[row, first : first + count]."""
    total = 0.0
    for index in range(count):  # an unsigned index needs no wraparound, and so vectorises
        total += matrix[row, np.uint64(first + index)]
    return total


@inlined
def add_whitened(target: Array, whitening: Array, source: Array) -> None:
    """Set target += W source, for the lower triangle W of ``whitening``."""
    for i in range(len(whitening)):
        for j in range(i + 1):
            target[i] += whitening[i, j] * source[j]


@inlined
def unwhiten(whitening: Array, source: Array, target: Array) -> None:
    """Set target = Wᵀ source, for the lower triangle W of ``whitening``."""
    for j in range(len(whitening)):
        total = 0.0
        for i in range(j, len(whitening)):
            total += whitening[i, j] * source[i]
        target[j] = total


@inlined
def _list_states(
    parameters: Parameters, levels: Array, group: int, work: Workspace, room: StateRoom
) -> int:
    """Fill a group's table, and its levels' steps (Wg, b). Return its number of states.

    The points of the first group start from Wh, and the logits include ½‖u‖².
    """
    rank, steps, table, count = len(work.point), room.steps, room.tables[group], 1
    for factor in range(rank):
        table[factor, 0] = 0.0 if group else work.point[factor]
    table[rank, 0] = 0.0
    for column in range(len(levels)):
        if levels[column] != MISSING - group:
            continue
        first, last = room.level_bounds[column], room.level_bounds[column + 1]
        for level in range(first, last):
            for factor in range(rank):
                steps[level, factor] = 0.0
            add_whitened(steps[level], work.whitening, parameters.vectors[level])
            steps[level, rank] = parameters.logits[level]
        for line in range(rank + 1):
            for level in range(first + 1, last):
                step, offset = steps[level, line], (level - first) * count
                for state in range(count):
                    table[line, np.uint64(offset + state)] = table[line, state] + step
            step = steps[first, line]
            for state in range(count):
                table[line, state] += step
        count *= last - first
    for factor in range(rank):
        for state in range(count):
            table[rank, state] += 0.5 * table[factor, state] ** 2
    return count


@inlined
def _exponentiate(table: Array, rank: int, count: int) -> float:
    """Turn each column into (p u, p), for p = exp(logit − peak), and return the peak."""
    peak = table[rank, 0]
    for state in range(count):
        peak = table[rank, state] if table[rank, state] > peak else peak
    for state in range(count):
        table[rank, state] = exp(table[rank, state] - peak)
    for factor in range(rank):
        for state in range(count):
            table[factor, state] *= table[rank, state]
    return peak


@inlined
def _sum_out(
    levels: Array, group: int, scale: float, work: Workspace, room: StateRoom, gradient: Parameters
) -> None:
    """Add the terms of a group's levels, and leave the sum of its table in the first column."""
    rank, marginal = len(work.point), work.information
    table, count = room.tables[group], room.counts[group]
    for column in range(len(levels) - 1, -1, -1):
        if levels[column] != MISSING - group:
            continue
        first, last = room.level_bounds[column], room.level_bounds[column + 1]
        count //= last - first
        for level in range(first, last):
            offset = (level - first) * count
            gradient.logits[level] += scale * _range_sum(table, rank, offset, count)
            for i in range(rank):
                marginal[i] = scale * _range_sum(table, i, offset, count)
                for j in range(rank):
                    work.second[i, j] += marginal[i] * room.steps[level, j]
                for j in range(i + 1):
                    gradient.vectors[level, j] += work.whitening[i, j] * marginal[i]
            if level > first:
                for line in range(rank + 1):
                    for state in range(count):
                        table[line, state] += table[line, np.uint64(offset + state)]


@inlined
def sum_states(
    parameters: Parameters,
    levels: Array,
    weight: float,
    work: Workspace,
    room: StateRoom,
    gradient: Parameters,
) -> float:
    """Return log Σ_s exp(b_s + ½‖u_s‖²), and set ``work.mean`` to E[z].

    With ``weight`` as a factor, it adds the missing levels' gradient to ``gradient`` and E[uuᵀ] to
    ``work.second``. As u is Wh plus its levels' steps, E[uuᵀ] = E[u] (Wh)ᵀ + Σ E[1(level) u] stepᵀ.
    The value is NaN if a split sum underflows.
    """
    rank, first_table, mean_point, groups = len(work.point), room.tables[0], work.information, 1
    for level in levels:
        groups = 3 if level < MISSING else groups
    for factor in range(rank):
        work.point[factor] = 0.0
    add_whitened(work.point, work.whitening, work.information)
    for group in range(groups):
        room.counts[group] = _list_states(parameters, levels, group, work, room)
    peak = contract(room) if groups > 1 else _exponentiate(first_table, rank, room.counts[0])
    total = _range_sum(first_table, rank, 0, room.counts[0])
    for group in range(groups):
        _sum_out(levels, group, weight / total, work, room, gradient)
    for i in range(rank):
        mean_point[i] = first_table[i, 0] / total
        for j in range(rank):
            work.second[i, j] += weight * mean_point[i] * work.point[j]
    unwhiten(work.whitening, mean_point, work.mean)
    return peak + math.log(total)
