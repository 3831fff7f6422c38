"""The accelerated collapsed Gibbs sweep over the rows' features (Doshi-Velez and Ghahramani)."""

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import (
    Pseudo,
    Scratch,
    fill_row,
    join_row,
    list_active,
    make_scratch,
    sum_active,
)
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import exp, log
from mixfa_kernels.streams import Array, is_drawn, normal, reseed, uniform
from mixfa_kernels.vectors import add_scaled, growth

_NEGLIGIBLE = 36.0  # in log-probability: beyond the last digit of a uniform draw
# Lines of working space, each with a part for the slots and a part for the pseudo-observations.
_ROW = 0  # (z, y)
_FIT = 1  # (P⁻¹z, z · mean − y)
_SEEN = 2  # (0, whether the cell is there)


@inlined
def _fit_row(posterior: Array, work: Array, offset: int, active: Array, count: int) -> float:
    """Fill the _FIT line for the active slots, and return zᵀP⁻¹z."""
    sum_active(work, _FIT, posterior, active, count)
    for entry in range(np.uint64(offset), np.uint64(work.shape[1])):
        work[_FIT, entry] -= work[_ROW, entry]
    reach = 0.0
    for place in range(count):
        reach += work[_FIT, active[place]]
    return reach


@inlined
def _count_row(
    sums: Array, posterior: Array, work: Array, active: Array, count: int, sign: float, gain: float
) -> None:
    """Add the row to the sums and, by a rank-one update, to the posterior; or take it out."""
    for slot in range(len(posterior)):
        if work[_FIT, slot] != 0:
            add_scaled(posterior, slot, -gain * work[_FIT, slot], work, _FIT)
    for place in range(count):
        add_scaled(sums, active[place], sign, work, _ROW)


@inlined
def _forget(sums: Array, posterior: Array, slot: int, variance: float) -> None:
    """Give an empty slot exactly the prior, where the updates leave rounding errors."""
    for entry in range(sums.shape[1]):
        sums[slot, entry] = posterior[slot, entry] = 0.0
    for other in range(len(sums)):
        posterior[other, slot] = variance if other == slot else 0.0


@inlined
def _log_density(squares: float, cells: float, variance: float) -> float:
    return -0.5 * (cells * log(variance) + squares / variance)


@inlined
def _draw_births(
    stream: Array,
    logs: Array,
    most: int,
    rate: float,
    squares: float,
    cells: float,
    base: float,
    each: float,
) -> int:
    """From Poisson(rate) times the likelihood, in which each new feature adds variance."""
    ceiling = _log_density(squares, cells, max(base, squares / max(cells, 1.0)))
    log_prior, best, count = 0.0, -np.inf, 0
    while count <= most and (log_prior + ceiling > best - _NEGLIGIBLE or count < 2 * rate):
        logs[count] = log_prior + _log_density(squares, cells, base + count * each)
        best, count = max(best, logs[count]), count + 1
        log_prior += log(rate / count)
    total = 0.0
    for number in range(count):
        total += exp(logs[number] - best)
        logs[number] = total
    target, number = total * uniform(stream), 0
    while number < count - 1 and logs[number] < target:
        number += 1
    return number


@compiled
def sweep_rows(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    rows: Array,
    sums: Array,
    posterior: Array,
    prior: tuple[int, int, float, float],
    seed: int,
) -> None:
    """Draw these rows' features, with the weights integrated out.

    ``sums`` is (ZᵀZ, ZᵀY) and ``posterior`` is (P⁻¹, P⁻¹ZᵀY), for P = ZᵀZ + I / variance, both
    padded. A slot without a feature has the prior, so the shapes never change. ``prior`` is the
    first slot after the bias, the number of free rows, α, and the weights' variance.
    """
    work, order = np.zeros((3, sums.shape[1])), np.empty((2, len(sums)), np.int64)
    logs, stream, scratch = np.empty(len(sums) + 1), np.empty(1, np.uint64), make_scratch(pseudo)
    reseed(stream, seed, rows[0])
    _sweep(
        cells, pseudo, features, rows, sums, posterior, prior, (work, order, logs, stream), scratch
    )


@borrowing
def _sweep(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    rows: Array,
    sums: Array,
    posterior: Array,
    prior: tuple[int, int, float, float],
    space: tuple[Array, Array, Array, Array],
    scratch: Scratch,
) -> None:
    first, n_free, alpha, variance = prior
    work, lists, logs, stream = space
    active, order, starts = lists[0], lists[1], cells.starts
    offset = work.shape[1] - scratch.line.shape[1]
    for row in rows:
        fill_row(cells, pseudo, row, scratch, False)
        join_row(work, _ROW, features, row, scratch.line)
        count = list_active(features, row, active)
        reach = _fit_row(posterior, work, offset, active, count)
        _count_row(sums, posterior, work, active, count, -1.0, -1 / (1 - reach))

        # The order is random: slots fill in order of birth, so their own order tells of the state.
        shared, alone = 0, 0
        for slot in range(first, len(sums)):
            if sums[slot, slot] > 0:
                place = int(uniform(stream) * (shared + 1))
                order[shared] = order[place]
                order[place], shared = slot, shared + 1
            elif features[row, slot]:
                features[row, slot], alone = 0, alone + 1
                _forget(sums, posterior, slot, variance)
        if alone:
            count = list_active(features, row, active)
        reach = _fit_row(posterior, work, offset, active, count)

        # Missing cells are integrated out too, or they would hold the features where they are.
        for entry in range(starts[0]):
            work[_SEEN, offset + entry] = not np.isnan(cells.lower[row, entry])
        for column in range(len(starts) - 1):
            for entry in range(starts[column], starts[column + 1]):
                work[_SEEN, offset + entry] = cells.codes[row, column] >= 0
        n_seen = squares = 0.0
        for entry in range(offset, offset + starts[-1]):
            n_seen += work[_SEEN, entry]
            squares += work[_SEEN, entry] * work[_FIT, entry] ** 2

        base = 1 + alone * variance
        for place in range(shared):
            slot = order[place]
            sign, share = 1.0 - 2 * features[row, slot], sums[slot, slot] / n_free
            new_reach = reach + 2 * sign * work[_FIT, slot] + posterior[slot, slot]
            new_squares = squares + growth(posterior, slot, sign, work, _FIT, _SEEN)
            old, inverse = base + reach, 1 / (base + new_reach)
            change, mark = 0.5 * (squares / old - new_squares * inverse), uniform(stream)
            moving = 0.5 + sign * (share - 0.5)
            # log(x) ≤ x − 1 turns most flips down before the logarithm is needed.
            if is_drawn(mark, moving, change + 0.5 * n_seen * (old * inverse - 1)) and is_drawn(
                mark, moving, change + 0.5 * n_seen * log(old * inverse)
            ):
                features[row, slot] ^= 1
                reach, squares = new_reach, new_squares
                add_scaled(work, _FIT, sign, posterior, slot)

        room, rate = len(sums) - first - shared, alpha / n_free
        born = _draw_births(stream, logs, room, rate, squares, n_seen, 1 + reach, variance)
        reach, slot = reach + born * variance, first
        while born:
            if sums[slot, slot] == 0:
                features[row, slot], work[_FIT, slot], born = 1, variance, born - 1
            slot += 1
        for entry in range(starts[-1]):
            if not work[_SEEN, offset + entry]:
                error = np.sqrt(1 + reach) * normal(stream)
                scratch.line[0, entry] += work[_FIT, offset + entry] - error
                work[_FIT, offset + entry] = error
                if entry < starts[0]:
                    pseudo.scalars[row, entry] = scratch.line[0, entry]
        join_row(work, _ROW, features, row, scratch.line)
        count = list_active(features, row, active)
        _count_row(sums, posterior, work, active, count, 1.0, 1 / (1 + reach))
