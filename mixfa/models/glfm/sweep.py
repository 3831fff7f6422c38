"""The accelerated collapsed Gibbs sweep over the rows' features (Doshi-Velez and Ghahramani).

With P = ZᵀZ + I / σ_B² and M = P⁻¹ZᵀY computed without row n, that row's predictive distribution is

    y | z ~ N(z M, (1 + z P⁻¹ zᵀ) I),

and the prior odds of a feature that m other rows have are m : N − m. The term z P⁻¹ zᵀ is called
the leverage, and (P⁻¹z, z M − y) the row's fit.

Most rows keep their features. So a row stays in the posterior while all its flips are scored at
once, one slot in each lane of a vector, and is removed only if one is accepted. Until then, by
Sherman–Morrison, the posterior without it is the stored one plus c · fit (P⁻¹z)ᵀ, where
c = 1 / (1 + leverage) is called the inclusion. It is zero once the row has been removed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixfa.models.glfm.births import draw_births, may_give_birth
from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.collapsed import PriorConstants, first_product, invert, join_row
from mixfa.models.glfm.pseudo import Pseudo, Source, keep_scalars, line_of, list_active
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp, log, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, maximum, splat, store, where_less
from mixfa_kernels._numba.streams import (
    new_stream,
    normal,
    reseed,
    reseed_range,
    shuffle,
    uniform,
    uniform_of,
)
from mixfa_kernels._numba.vectors import WIDTH, add_scaled, aligned_zeros, dot

# A row's variance less its leverage, that leverage, its squared residuals, their count, and 1 / N.
_Scores = tuple[float, float, float, float, float]
# The rows of ``_State.work``, each with a part for the slots and one for the pseudo-observations.
_ROW = 0  # (z, y)
_FIT = 1
_RESIDUAL = 2  # (0, z M − y), with zeros in the gaps
# The rows of ``_State.slots``.
_COUNT = 0  # of the rows that have the feature, or zero for the bias, which is never flipped
_PRIORITY = 1  # from 1 up. A row's features are drawn in order of falling priority.
_DIAGONAL = 2  # of the stored P⁻¹
_HAS, _UNIFORM = 3, 4  # the row's z, and its random numbers
_LEVERAGE, _SQUARES = 5, 6  # the row's leverage and squared residuals after a flip
_CANDIDATE = 7  # the priority if the flip may be accepted, and otherwise zero


class _State(NamedTuple):
    """The posterior and scratch space. Here the slots are padded to a multiple of ``WIDTH``."""

    posterior: Array  # (P⁻¹, M)ᵀ, with one row for each column of ``sums``
    work: Array
    slots: Array
    active: Array  # a list of the row's slots
    missing: Array  # a list of the columns of ``sums`` that belong to the row's gaps
    logs: Array
    stream: Array
    streams: Array  # one for each slot


def sweep_rows(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    rows: Array,
    sums: Array,
    prior: PriorConstants,
    seed: int,
) -> None:
    """Draw these rows' features, with the weights integrated out.

    ``sums`` is (ZᵀZ, ZᵀY), padded, and changes in place with ``features``. A slot without a feature
    has the prior, so the shapes never change.
    """
    (n_slots, width), n_lanes = sums.shape, first_product(len(sums))
    inverted = np.empty_like(sums)
    invert(sums, prior[3], inverted)
    by_slot = aligned_zeros(width + _CANDIDATE + 1, n_lanes)
    state = _State(
        posterior=by_slot[:width],
        work=aligned_zeros(_RESIDUAL + 1, width),
        slots=by_slot[width:],
        active=np.empty(n_slots, int),
        missing=np.empty(width, int),
        logs=np.empty(n_slots + 1),
        stream=new_stream(),
        streams=np.empty(n_lanes, np.uint64),
    )
    state.posterior[:, :n_slots] = inverted.T
    state.slots[_COUNT, prior[0] : n_slots] = sums.diagonal()[prior[0] :]
    state.slots[_PRIORITY] = 1 + np.arange(n_lanes)
    state.slots[_DIAGONAL, :n_slots] = inverted.diagonal()
    table = cells.lower, cells.codes, cells.starts, *pseudo[:2]
    _sweep(*table, features, rows, sums, prior, seed, state)


@borrowing
def _sweep(
    lower: Array,
    codes: Array,
    starts: Array,
    y: Array,
    source: Source | None,
    features: Array,
    rows: Array,
    sums: Array,
    prior: PriorConstants,
    seed: int,
    state: _State,
) -> None:
    use_widest_vectors()
    first_slot, n_free, alpha, variance = prior
    _, work, slots, active, missing, logs, stream, streams = state
    offset, rate = slots.shape[1], alpha / n_free
    birth_odds, n_new = math.expm1(min(rate, 100.0)), 1
    reseed(stream, seed, rows[0])
    reseed_range(streams, seed, rows[0] * len(streams), len(streams))
    n_vectors = 1  # later vectors have only empty slots
    for slot in range(len(sums)):
        n_vectors = slot // WIDTH + 1 if sums[slot, slot] > 0 else n_vectors

    for row in rows:
        # Slots fill in order of birth, so their order depends on the state, and scanning in it
        # would bias the chain. A random order stays independent of the state until the next birth.
        if n_new:
            shuffle(stream, slots[_PRIORITY])

        # 1. Fit the row to the other rows' posterior, and drop the features that only it has.
        line = line_of(y, source, row)
        for slot in range(n_vectors * WIDTH):
            slots[_HAS, slot], slots[_UNIFORM, slot] = 0.0, uniform_of(streams, slot, True)
        count, n_singletons = list_active(features, row, active), 0
        inclusion = 1 - _fit_row(state, y, line, count, n_vectors)
        leverage = 1 / inclusion - 1
        add_scaled(work, _FIT, leverage, work, _FIT)
        for index in range(count):
            slots[_HAS, active[index]] = 1.0
            n_singletons += slots[_COUNT, active[index]] == 1
        if n_singletons:
            _move_row(state, sums, features, row, y, line, -1.0, inclusion, n_vectors)
            _drop_singletons(state, features, row, variance)
            count = list_active(features, row, active)
            inclusion, leverage = 0.0, _fit_row(state, y, line, count, n_vectors)

        # 2. Draw each shared feature. The dropped ones still add their weights' prior variance.
        # Gaps are integrated out, as conditioning on their pseudo-observations would slow mixing.
        n_missing = _list_missing(lower, codes, starts, row, offset, missing)
        n_observed, base = np.float64(starts[-1] - n_missing), 1 + n_singletons * variance
        priority, squares = np.inf, 0.0
        while priority:
            squares = _observed_squares(state, n_missing)
            scores = base, leverage, squares, n_observed, 1 / n_free
            _score_flips(state, scores, inclusion, n_missing, n_vectors)
            priority, slot = _next_flip(slots, scores, priority, n_vectors)
            if priority:
                if inclusion:
                    _move_row(state, sums, features, row, y, line, -1.0, inclusion, n_vectors)
                inclusion, leverage = 0.0, slots[_LEVERAGE, slot]
                _flip(state, features, row, slot)

        # 3. Draw the features that only this row has, and put them in empty slots.
        u, n_new = uniform(stream), 0
        if may_give_birth(u, birth_odds, squares / (1 + leverage), n_observed):
            n_empty = 0
            for slot in range(first_slot, len(sums)):
                n_empty += slots[_COUNT, slot] == 0
            n_new = draw_births(u, logs, n_empty, rate, squares, n_observed, 1 + leverage, variance)
        if n_new and inclusion:
            _move_row(state, sums, features, row, y, line, -1.0, inclusion, n_vectors)
        empty = first_slot
        for _ in range(n_new):
            while slots[_COUNT, empty] > 0:
                empty += 1
            _flip(state, features, row, empty)
            inclusion, leverage = 0.0, leverage + variance
            n_vectors = max(n_vectors, empty // WIDTH + 1)

        # 4. Add the row back if it was removed, and redraw the gaps' pseudo-observations.
        gain, std = 1 / (1 + leverage), math.sqrt(1 + leverage)
        if not inclusion:
            count = _move_row(state, sums, features, row, y, line, 1.0, gain, n_vectors)
        for entry in missing[:n_missing]:
            change = work[_FIT, entry] - std * normal(stream)
            y[line, entry - offset] += change
            _add_fit(state, entry, gain * change, n_vectors)
            for index in range(count):
                sums[np.uint64(active[index]), np.uint64(entry)] += change
        keep_scalars(y, source, row)


@inlined
def _vector(matrix: Array, row: int, vector: int) -> Any:
    """One vector of a padded row."""
    return load(matrix, row * (matrix.shape[1] // WIDTH) + vector, WIDTH)


@inlined
def _set_vector(matrix: Array, row: int, vector: int, values: Any) -> None:
    store(matrix, row * (matrix.shape[1] // WIDTH) + vector, values)


@inlined
def _fit_row(state: _State, y: Array, line: int, count: int, n_vectors: int) -> float:
    """Fit the listed slots to the stored posterior, and return their leverage in it."""
    posterior, work, active = state.posterior, state.work, state.active
    offset, leverage = posterior.shape[1], 0.0
    for vector in range(n_vectors):
        summed = splat(0.0, WIDTH)
        for index in range(count):
            summed += _vector(posterior, active[index], vector)
        _set_vector(work, _FIT, vector, summed)
    for first in range(offset, offset + y.shape[1], 4):  # four sums share one loop
        block, a, b, c, d = posterior[first:], 0.0, 0.0, 0.0, 0.0
        for index in range(count):
            slot = np.uint64(active[index])
            a, b, c, d = (
                a + block[0, slot],
                b + block[1, slot],
                c + block[2, slot],
                d + block[3, slot],
            )
        fit = work[_FIT, first:]
        fit[0], fit[1], fit[2], fit[3] = a, b, c, d
    for entry in range(np.uint64(y.shape[1])):
        work[_FIT, np.uint64(offset) + entry] -= y[line, entry]
    for index in range(count):
        leverage += work[_FIT, np.uint64(active[index])]
    return leverage


@inlined
def _add_fit(state: _State, entry: int, factor: float, n_vectors: int) -> None:
    """Add factor · P⁻¹z to one row of the posterior."""
    for vector in range(n_vectors):
        scaled = factor * _vector(state.work, _FIT, vector)
        _set_vector(
            state.posterior, entry, vector, _vector(state.posterior, entry, vector) + scaled
        )


@borrowing
def _move_row(
    state: _State,
    sums: Array,
    features: Array,
    row: int,
    y: Array,
    line: int,
    sign: float,
    gain: float,
    n_vectors: int,
) -> int:
    """Add the row to the sums and the posterior (sign = 1), or remove it (sign = −1).

    ``gain`` is 1 / (1 + leverage). It lists the row's slots, and returns their count.
    """
    posterior, work, slots = state.posterior, state.work, state.slots
    for vector in range(n_vectors):
        fit = _vector(work, _FIT, vector)
        scaled = -sign * gain * fit
        _set_vector(slots, _DIAGONAL, vector, _vector(slots, _DIAGONAL, vector) + scaled * fit)
        for first, end in (0, n_vectors * WIDTH), (posterior.shape[1], len(posterior)):
            for entry in range(first, end):
                change = work[_FIT, np.uint64(entry)] * scaled
                _set_vector(posterior, entry, vector, _vector(posterior, entry, vector) + change)
    join_row(work, features, row, y, line)
    count = list_active(features, row, state.active)
    for index in range(count):
        add_scaled(sums, state.active[index], sign, work, _ROW)
    return count


@inlined
def _flip(state: _State, features: Array, row: int, slot: int) -> None:
    """Flip one feature of a row that has been removed, and update its fit."""
    sign = 1.0 - 2 * features[row, slot]
    features[row, slot] ^= 1
    state.slots[_HAS, slot] = features[row, slot]
    state.slots[_COUNT, slot] += sign
    for entry in range(len(state.posterior)):
        state.work[_FIT, entry] += sign * state.posterior[entry, np.uint64(slot)]


@inlined
def _drop_singletons(state: _State, features: Array, row: int, variance: float) -> None:
    """Empty the slots that only the removed row had, exactly, as updates leave rounding errors."""
    posterior, slots = state.posterior, state.slots
    for slot in range(features.shape[1]):
        if features[row, slot] and slots[_COUNT, slot] == 1:
            features[row, slot], slots[_COUNT, slot], slots[_HAS, slot] = 0, 0.0, 0.0
            for entry in range(len(posterior)):
                posterior[entry, slot] = 0.0
            for other in range(posterior.shape[1]):
                posterior[slot, other] = 0.0
            posterior[slot, slot] = slots[_DIAGONAL, slot] = variance


@inlined
def _list_missing(
    lower: Array, codes: Array, starts: Array, row: int, offset: int, missing: Array
) -> int:
    """List the pseudo-observations of the row's gaps, from ``offset``, and return their count."""
    count = 0
    for entry in range(starts[0]):
        missing[count] = offset + entry
        count += math.isnan(lower[row, entry])
    for column in range(codes.shape[1]):
        if codes[row, column] < 0:
            for entry in range(starts[column], starts[column + 1]):
                missing[count], count = offset + entry, count + 1
    return count


@inlined
def _observed_squares(state: _State, n_missing: int) -> float:
    """Fill work[_RESIDUAL] from the fit, and return its sum of squares."""
    work = state.work
    for vector in range(state.slots.shape[1] // WIDTH, work.shape[1] // WIDTH):
        _set_vector(work, _RESIDUAL, vector, _vector(work, _FIT, vector))
    for index in range(n_missing):
        work[_RESIDUAL, state.missing[index]] = 0.0
    return dot(work, _RESIDUAL, work, _RESIDUAL)


@inlined
def _score_flips(
    state: _State, scores: _Scores, inclusion: float, n_missing: int, n_vectors: int
) -> None:
    """Compute what each flip would give, and rule out most flips without a logarithm.

    For a slot's stored weights m, a flip with the sign s makes the residual e into s (m + t e),
    where t = s + inclusion · (P⁻¹z)[slot]. The bounds are log x ≤ x − 1 and
    e⁻ˣ ≥ 1 − x + x²/2 − x³/6.
    """
    posterior, work, slots = state.posterior, state.work, state.slots
    base, leverage, squares, n_observed, per_row = scores
    for vector in range(n_vectors):
        norm = product = other_norm = other_product = splat(0.0, WIDTH)
        for entry in range(posterior.shape[1], len(posterior), 2):
            weights, others = (
                _vector(posterior, entry, vector),
                _vector(posterior, entry + 1, vector),
            )
            norm, other_norm = norm + weights * weights, other_norm + others * others
            product += work[_RESIDUAL, np.uint64(entry)] * weights
            other_product += work[_RESIDUAL, np.uint64(entry + 1)] * others
        for index in range(n_missing):
            weights = _vector(posterior, state.missing[index], vector)
            norm -= weights * weights

        has, fit = _vector(slots, _HAS, vector), _vector(work, _FIT, vector)
        sign, n_others = 1 - 2 * has, _vector(slots, _COUNT, vector) - has
        t = sign + inclusion * fit
        new_squares = norm + other_norm + t * (2 * (product + other_product) + t * squares)
        new_leverage = leverage + (sign + t) * fit + _vector(slots, _DIAGONAL, vector)
        ratio = (n_observed * (base + leverage) - new_squares) / (base + new_leverage)
        x = 0.5 * (squares / (base + leverage) + ratio - n_observed)
        u, flip_prior = _vector(slots, _UNIFORM, vector), has + sign * n_others * per_row
        against = u * (1 - flip_prior) * (1 - x * (1 - x * (0.5 - x * (1 / 6))))
        priority = where_less(n_others, 0.5, 0.0, _vector(slots, _PRIORITY, vector))
        _set_vector(
            slots, _CANDIDATE, vector, where_less(against, (1 - u) * flip_prior, priority, 0.0)
        )
        _set_vector(slots, _LEVERAGE, vector, new_leverage)
        _set_vector(slots, _SQUARES, vector, new_squares)


@inlined
def _next_flip(slots: Array, scores: _Scores, priority: float, n_vectors: int) -> tuple[float, int]:
    """The priority and the slot of the next accepted flip below ``priority``, or zeros."""
    base, leverage, squares, n_observed, per_row = scores
    while True:
        highest = splat(0.0, WIDTH)
        for vector in range(n_vectors):
            candidates = _vector(slots, _CANDIDATE, vector)
            highest = maximum(highest, where_less(candidates, priority, candidates, 0.0))
        priority, slot = largest(highest), 0
        if not priority:
            return 0.0, 0
        while slots[_PRIORITY, slot] != priority:
            slot += 1
        old, new = base + leverage, base + slots[_LEVERAGE, slot]
        change = 0.5 * (squares / old - slots[_SQUARES, slot] / new + n_observed * log(old / new))
        has, u = slots[_HAS, slot], slots[_UNIFORM, slot]
        flip_prior = has + (1 - 2 * has) * (slots[_COUNT, slot] - has) * per_row
        if u * (1 - flip_prior) < (1 - u) * flip_prior * exp(min(change, 600.0)):
            return priority, slot
