"""Metropolis–Hastings moves that split one feature in two, or merge two into their union.

Row-by-row updates can do neither: a feature's two halves would have to trade rows one at a time,
and a new feature begins in a single row. The split is a sequential allocation (Meeds, Ghahramani,
Neal and Roweis, 2006; Dahl, 2005), which gives each of the feature's rows one part or both.

For K features, of which c becomes (a, b) with proposal probability q, a split has the ratio

    p(Y | Z′) / p(Y | Z) × α f(m_a) f(m_b) / f(m_c) × 1 / ((K + 1) q),

where f(m) = (m − 1)! (N − m)! / N!. A merge has the inverse.
"""

import math

import numpy as np

from mixfa.models.glfm.collapsed import (
    PriorConstants,
    first_product,
    log_marginal,
    log_odds,
    sum_slots,
)
from mixfa.models.glfm.pseudo import Pseudo, Source, line_of, list_active
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import exp, log
from mixfa_kernels._numba.streams import new_stream, reseed, shuffle, uniform
from mixfa_kernels._numba.vectors import add_scaled, add_up_rows, dot

# The rows of ``work``: a row's residual, and the sum of the residuals in each part so far.
_RESIDUAL, _FIRST, _SECOND = range(3)


@inlined
def _log_predictive(
    products: tuple[float, ...], size: int, u: float, v: float, leverage: float
) -> float:
    """log N(r; u f + v s, (1 + leverage) I), up to a constant, in ``size`` dimensions.

    ``products`` are r·r, r·f, r·s, f·f, f·s and s·s, for the residual r and the parts' sums.
    """
    rr, rf, rs, ff, fs, ss = products
    squares = rr + u * (u * ff + 2 * (v * fs - rf)) + v * (v * ss - 2 * rs)
    return -0.5 * (size * log(1 + leverage) + squares / (1 + leverage))


@borrowing
def allocate(
    y: Array,
    source: Source | None,
    features: Array,
    rows: Array,
    parts: Array,
    others: Array,
    prior: PriorConstants,
    work: Array,
    fitted: Array,
    active: Array,
    stream: Array,
    is_split: bool,
) -> float:
    """Give each of ``rows`` in turn the first part, the second or both, and return log q.

    ``others`` has the weights of the features that the move leaves alone, in the layout of
    ``sums``, with zeros for the others. A row's residual from those features is scored under the
    predictive distribution of a two-feature model, fitted to the rows allocated before it.
    ``parts``, (all rows,), has 1 for the first part, 2 for the second and 3 for both. It is drawn
    for a split, and scored for a merge.
    """
    _, n_free, _, variance = prior
    size, offset = y.shape[1], np.uint64(first_product(len(others)))
    n_first = n_second = n_both = ff = fs = ss = log_proposal = 0.0
    for number in range(len(rows)):
        row = rows[number]
        line = line_of(y, source, row)
        add_up_rows(fitted, 0, others, active, list_active(features, row, active))
        for entry in range(np.uint64(size)):
            work[_RESIDUAL, entry] = y[line, entry] - fitted[0, offset + entry]
        rr = dot(work, _RESIDUAL, work, _RESIDUAL)
        rf, rs = dot(work, _RESIDUAL, work, _FIRST), dot(work, _RESIDUAL, work, _SECOND)
        products = rr, rf, rs, ff, fs, ss

        # P⁻¹ of the two parts, and each one's prior odds if it keeps its share of the rows so far.
        first, second = n_first + 1 / variance, n_second + 1 / variance
        inverse = 1 / (first * second - n_both * n_both)
        c11, c12, c22 = second * inverse, -n_both * inverse, first * inverse
        n_seen = n_free * (number + 2.0) / len(rows)
        odds_first = (n_first + 1) / (n_seen - n_first - 1)
        odds_second = (n_second + 1) / (n_seen - n_second - 1)
        log1 = _log_predictive(products, size, c11, c12, c11)
        log2 = _log_predictive(products, size, c12, c22, c22)
        log3 = _log_predictive(products, size, c11 + c12, c12 + c22, c11 + 2 * c12 + c22)

        top = max(max(log1, log2), log3)
        w1, w2 = odds_first * exp(log1 - top), odds_second * exp(log2 - top)
        total = w1 + w2 + odds_first * odds_second * exp(log3 - top)
        if is_split:
            target = uniform(stream) * total
            parts[row] = 1 + (target > w1) + (target > w1 + w2)
        a, b = parts[row] & 1, parts[row] >> 1
        odds = (odds_first if a else 1.0) * (odds_second if b else 1.0)
        log_proposal += (log1, log2, log3)[parts[row] - 1] - top + log(odds / total)
        n_first, n_second, n_both = n_first + a, n_second + b, n_both + a * b
        ff, ss = ff + a * (2 * rf + rr), ss + b * (2 * rs + rr)
        fs += a * rs + b * rf + a * b * rr
        add_scaled(work, _FIRST, np.float64(a), work, _RESIDUAL)
        add_scaled(work, _SECOND, np.float64(b), work, _RESIDUAL)
    return log_proposal


@inlined
def log_choice_ratio(n_merged: int) -> float:
    """The term log(1 / (K + 1)) of a split's acceptance ratio, which comes from choosing slots."""
    return -math.log(n_merged + 1.0)


@inlined
def _assign(features: Array, slots: Array, parts: Array, is_split: bool) -> None:
    """Put the two parts in the two slots, or else their union in the first."""
    for row in range(len(features)):
        features[row, slots[0]] = parts[row] & 1 if is_split else parts[row] > 0
        features[row, slots[1]] = parts[row] >> 1 if is_split else 0


def split_or_merge(
    pseudo: Pseudo, features: Array, sums: Array, prior: PriorConstants, seed: int
) -> None:
    """Propose a split or a merge, with equal probability.

    If it is accepted, ``features`` and ``sums`` = (ZᵀZ, ZᵀY) change in place.
    """
    proposed, (n_rows, n_slots) = sums.copy(), features.shape
    indices = np.empty(2, int), np.empty(n_slots + 1, int), *np.empty((2, n_rows), int)
    work = np.zeros((3, sums.shape[1] - first_product(n_slots)))
    scratch = np.zeros(sums.shape), work, np.empty((1, sums.shape[1])), *indices, new_stream()
    if _split_or_merge(*pseudo[:2], features, sums, proposed, prior, seed, *scratch):
        sums[:] = proposed


@borrowing
def _split_or_merge(
    y: Array,
    source: Source | None,
    features: Array,
    sums: Array,
    proposed: Array,
    prior: PriorConstants,
    seed: int,
    solved: Array,
    work: Array,
    fitted: Array,
    slots: Array,
    used: Array,
    rows: Array,
    parts: Array,
    stream: Array,
) -> bool:
    """Return whether the move is accepted. If so, the copy ``proposed`` has the new sums."""
    first_slot, _, _, variance = prior
    reseed(stream, seed, 0)
    n_used, empty_slot, size = 0, -1, y.shape[1]
    for slot in range(first_slot, len(sums)):
        if sums[slot, slot] > 0:
            used[n_used], n_used = slot, n_used + 1
        elif empty_slot < 0:
            empty_slot = slot
    is_split = uniform(stream) < 0.5
    if (n_used == 0 or empty_slot < 0) if is_split else n_used < 2:
        return False
    shuffle(stream, used[:n_used])
    slots[0], slots[1], n_rows = used[0], empty_slot if is_split else used[1], 0
    for row in range(len(features)):
        parts[row], rows[n_rows] = features[row, slots[0]] + 2 * features[row, slots[1]], row
        n_rows += parts[row] > 0
    rows = rows[:n_rows]
    shuffle(stream, rows)

    log_uniform, log_ratio = math.log(uniform(stream)), 0.0
    if not is_split:
        _assign(features, slots, parts, is_split)
        sum_slots(y, source, features, slots, proposed, used, solved)
        log_ratio -= log_odds(sums, proposed, size, prior, solved) + log_choice_ratio(n_used - 1)
    if log_uniform < log_ratio:  # otherwise the merge is rejected whatever q is, as log q ≤ 0
        # In both directions, the other features have their mean weights in the merged state.
        log_marginal(proposed, size, variance, solved)
        for entry in range(solved.shape[1]):
            solved[slots[0], entry] = 0.0
        log_q = allocate(
            y, source, features, rows, parts, solved, prior, work, fitted, used, stream, is_split
        )
        log_ratio += -log_q if is_split else log_q
    if is_split:
        _assign(features, slots, parts, is_split)
        sum_slots(y, source, features, slots, proposed, used, solved)
        log_ratio += log_odds(proposed, sums, size, prior, solved) + log_choice_ratio(n_used)
        if proposed[slots[0], slots[0]] == 0 or proposed[slots[1], slots[1]] == 0:
            log_ratio = -np.inf
    if not log_uniform < log_ratio:
        _assign(features, slots, parts, not is_split)
    return log_uniform < log_ratio
