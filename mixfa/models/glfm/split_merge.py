"""Metropolis–Hastings moves that split one feature in two, or merge two into their union.

Row-by-row updates can do neither: a feature's two halves would have to trade rows one at a time,
and a new feature begins in a single row. The split is a sequential allocation (Meeds, Ghahramani,
Neal and Roweis, 2006; Dahl, 2005), which gives each of the feature's rows one part or both.

For K features, of which c becomes (a, b) with proposal probability q, a split has the ratio

    p(Y | Z′) / p(Y | Z) × α f(m_a) f(m_b) / f(m_c) × 1 / ((K + 1) q),

where f(m) = (m − 1)! (N − m)! / N!. A merge has the inverse.
"""

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.collapsed import log_posterior, posterior_mean, set_features, sums_with
from mixfa.models.glfm.pseudo import Pseudo, fill_row, make_scratch, split_sums
from mixfa_kernels.compiling import compiled
from mixfa_kernels.streams import Array, reseed, shuffle, uniform


@compiled
def allocate(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    rows: Array,
    others: Array,
    parts: Array,
    n_free: int,
    variance: float,
    stream: Array,
    is_split: bool,
) -> float:
    """Give each of ``rows`` in turn the first part, the second or both, and return log q.

    ``others`` has the weights of the features that stay, (slots, D), with zeros for those that
    move. A row's residual from them has the predictive distribution of a two-feature model of the
    rows before it. ``parts`` is (all rows, 2). It is drawn for a split, and scored for a merge.
    """
    size, scratch = others.shape[1], make_scratch(pseudo)
    products, residual, logs = np.zeros((2, size)), np.empty(size), np.empty(3)
    n_first = n_second = n_both = log_proposal = 0.0
    for number, row in enumerate(rows):
        fill_row(cells, pseudo, row, scratch, False)
        for entry in range(size):
            residual[entry] = scratch.line[0, entry]
        for slot in range(len(others)):
            if features[row, slot]:
                for entry in range(size):
                    residual[entry] -= others[slot, entry]

        # P⁻¹ of the two parts, and each one's prior odds if it keeps its share of the rows so far.
        first, second = n_first + 1 / variance, n_second + 1 / variance
        determinant = first * second - n_both**2
        c11, c12, c22 = second / determinant, -n_both / determinant, first / determinant
        scale = len(rows) / (n_free * (number + 2.0))
        odds_first, odds_second = (
            1 / (1 / (scale * (n_first + 1)) - 1),
            1 / (1 / (scale * (n_second + 1)) - 1),
        )
        for choice in range(3):
            a, b = (choice + 1) & 1, (choice + 1) >> 1
            u, v, squares = a * c11 + b * c12, a * c12 + b * c22, 0.0
            for entry in range(size):
                squares += (residual[entry] - u * products[0, entry] - v * products[1, entry]) ** 2
            spread = 1 + a * u + b * v
            logs[choice] = np.log(odds_first**a * odds_second**b)
            logs[choice] -= 0.5 * (size * np.log(spread) + squares / spread)

        top = max(logs[0], logs[1], logs[2])
        w0, w1, w2 = np.exp(logs[0] - top), np.exp(logs[1] - top), np.exp(logs[2] - top)
        if is_split:
            target = uniform(stream) * (w0 + w1 + w2)
            choice = int(target > w0) + int(target > w0 + w1)
            parts[row, 0], parts[row, 1] = (choice + 1) & 1, (choice + 1) >> 1
        a, b = int(parts[row, 0]), int(parts[row, 1])
        log_proposal += logs[a + 2 * b - 1] - top - np.log(w0 + w1 + w2)
        n_first, n_second, n_both = n_first + a, n_second + b, n_both + a * b
        for entry in range(size):
            products[0, entry] += a * residual[entry]
            products[1, entry] += b * residual[entry]
    return log_proposal


@compiled
def log_odds_of_split(
    cells: Cells, split: Array, merged: Array, prior: tuple[int, int, float, float], n_merged: int
) -> float:
    """The log of a split's acceptance ratio without q, from the sums of the two states."""
    gain = log_posterior(cells, split, prior) - log_posterior(cells, merged, prior)
    return gain - np.log(n_merged + 1)


@compiled
def split_or_merge(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    sums: Array,
    prior: tuple[int, int, float, float],
    seed: int,
) -> None:
    """Propose a split or a merge, with equal probability.

    If it is accepted, ``features`` and ``sums`` = (ZᵀZ, ZᵀY) change in place. ``prior`` is the
    first slot after the bias, the number of free rows, α, and the weights' variance.
    """
    first_slot, n_free, _, variance = prior
    stream, used = np.empty(1, np.uint64), np.empty(len(sums), np.int64)
    reseed(stream, seed, 0)
    n_used, empty_slot = 0, -1
    for slot in range(first_slot, len(sums)):
        if sums[slot, slot] > 0:
            used[n_used], n_used = slot, n_used + 1
        elif empty_slot < 0:
            empty_slot = slot
    is_split = uniform(stream) < 0.5
    if (n_used == 0 or empty_slot < 0) if is_split else n_used < 2:
        return
    shuffle(stream, used[:n_used])
    slots = np.array([used[0], empty_slot if is_split else used[1]])

    parts, union = np.zeros((len(features), 2), np.uint8), np.zeros((len(features), 2), np.uint8)
    rows, n_rows = np.empty(len(features), np.int64), 0
    for row in range(len(features)):
        parts[row, 0], parts[row, 1] = features[row, slots[0]], features[row, slots[1]]
        union[row, 0] = parts[row, 0] | parts[row, 1]
        rows[n_rows] = row
        n_rows += union[row, 0]
    shuffle(stream, rows[:n_rows])

    log_uniform = np.log(uniform(stream))
    merged = sums if is_split else sums_with(cells, pseudo, features, sums, union, slots)
    log_odds = 0.0 if is_split else log_odds_of_split(cells, sums, merged, prior, n_used - 1)
    if log_odds + log_uniform >= 0:  # as log q ≤ 0, this merge is rejected without it
        return
    # The other features' weights are their posterior mean in the merged state, in both directions.
    others = posterior_mean(*split_sums(merged, cells), variance)
    others[slots[0]] = 0.0
    log_proposal = allocate(
        cells, pseudo, features, rows[:n_rows], others, parts, n_free, variance, stream, is_split
    )
    if not is_split:
        if log_uniform < log_proposal - log_odds:
            set_features(features, sums, union, slots, merged)
        return
    split = sums_with(cells, pseudo, features, sums, parts, slots)
    if min(split[slots[0], slots[0]], split[slots[1], slots[1]]) == 0:
        return
    if log_uniform < log_odds_of_split(cells, split, merged, prior, n_used) - log_proposal:
        set_features(features, sums, parts, slots, split)
