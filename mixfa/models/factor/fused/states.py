"""One row's sum over the states of its missing discrete cells, with its gradient, compiled.

A table has a column for each state: its point u above its logit. Each missing cell multiplies the
table's width by its number of levels. The gradient needs only each level's marginal, so the cells
are then summed out in reverse. Both passes cost a few additions for each state and factor.
"""

import math

import numpy as np

from mixfa.models.factor.fused.arrays import MISSING, Weights, Workspace
from mixfa.models.factor.fused.loops import add_whitened, range_sum, unwhiten
from mixfa_kernels.compiling import inlined
from mixfa_kernels.elementary import exp


@inlined
def _list_states(
    own: Weights,
    levels: np.ndarray,
    bounds: np.ndarray,
    work: Workspace,
    steps: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill the table, and each missing level's step (Wg, b). Return the number of states."""
    rank, count = len(work.point), 1
    for factor in range(rank):
        work.point[factor] = 0.0
    add_whitened(work.point, work.whitening, work.information)
    for factor in range(rank):
        table[factor, 0] = work.point[factor]
    table[rank, 0] = 0.0
    for column in range(len(levels)):
        if levels[column] != MISSING:
            continue
        first, last = bounds[column], bounds[column + 1]
        for level in range(first, last):
            for factor in range(rank):
                steps[level, factor] = 0.0
            add_whitened(steps[level], work.whitening, own.vectors[level])
            steps[level, rank] = own.logits[level]
        for line in range(rank + 1):
            for level in range(first + 1, last):
                step, offset = steps[level, line], (level - first) * count
                for state in range(count):
                    table[line, np.uint64(offset + state)] = table[line, state] + step
            step = steps[first, line]
            for state in range(count):
                table[line, state] += step
        count *= last - first
    return count


@inlined
def _exponentiate(table: np.ndarray, rank: int, count: int) -> float:
    """Turn each column into (p u, p), for p = exp(logit + ½‖u‖² − peak), and return the peak."""
    for factor in range(rank):
        for state in range(count):
            table[rank, state] += 0.5 * table[factor, state] ** 2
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
def sum_states(
    own: Weights,
    levels: np.ndarray,
    bounds: np.ndarray,
    weight: float,
    work: Workspace,
    steps: np.ndarray,
    table: np.ndarray,
    gradient: Weights,
) -> float:
    """Return log Σ_s exp(b_s + ½‖u_s‖²), and set ``work.mean`` to E[z].

    With ``weight`` as a factor, it adds the missing levels' gradient to ``gradient`` and E[uuᵀ] to
    ``work.second``. As u is Wh plus its levels' steps, E[uuᵀ] = E[u] (Wh)ᵀ + Σ E[1(level) u] stepᵀ.

    ``steps`` is (levels, factors + 1), and ``table`` is (factors + 1, the most states of a row).
    """
    rank, marginal = len(work.point), work.information
    count = _list_states(own, levels, bounds, work, steps, table)
    peak = _exponentiate(table, rank, count)
    total = range_sum(table, rank, 0, count)
    scale = weight / total
    for column in range(len(levels) - 1, -1, -1):
        if levels[column] != MISSING:
            continue
        first, last = bounds[column], bounds[column + 1]
        count //= last - first
        for level in range(first, last):
            offset = (level - first) * count
            gradient.logits[level] += scale * range_sum(table, rank, offset, count)
            for i in range(rank):
                marginal[i] = scale * range_sum(table, i, offset, count)
                for j in range(rank):
                    work.second[i, j] += marginal[i] * steps[level, j]
                for j in range(i + 1):
                    gradient.vectors[level, j] += work.whitening[i, j] * marginal[i]
            if level > first:
                for line in range(rank + 1):
                    for state in range(count):
                        table[line, state] += table[line, np.uint64(offset + state)]
    for i in range(rank):
        marginal[i] = table[i, 0] / total
        for j in range(rank):
            work.second[i, j] += weight * marginal[i] * work.point[j]
    unwhiten(work.whitening, marginal, work.mean)
    return peak + math.log(total)
