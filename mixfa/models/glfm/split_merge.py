"""Metropolis–Hastings moves that split one feature in two, or merge two into their union.

Row-by-row updates can do neither: a feature's two halves would have to trade rows one at a time,
and a new feature begins in a single row. The split is a sequential allocation (Meeds, Ghahramani,
Neal and Roweis, 2006; Dahl, 2005), which gives each of the feature's rows one part or both.

For K features, of which c becomes (a, b) with proposal probability q, a split has the ratio

    p(Y | Z′) / p(Y | Z) × α f(m_a) f(m_b) / f(m_c) × 1 / ((K + 1) q),

where f(m) = (m − 1)! (N − m)! / N!. A merge has the inverse.
"""

from dataclasses import dataclass

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import Pseudo, fill_row, make_scratch, split_sums, sum_rows
from mixfa.models.glfm.recombine import log_ibp_factors, log_marginal
from mixfa_kernels.compiling import compiled
from mixfa_kernels.streams import Array, reseed, uniform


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
    seed: int,
) -> float:
    """Give each of ``rows`` in turn the first part, the second or both, and return log q.

    ``others`` has the weights of the features that stay, (slots, D), with zeros for those that
    move. A row's residual from them has the predictive distribution of a two-feature model of the
    rows before it. ``parts`` is (all rows, 2). It is drawn, or only scored if ``seed`` is negative.
    """
    size, scratch = others.shape[1], make_scratch(pseudo)
    products, residual, logs = np.zeros((2, size)), np.empty(size), np.empty(3)
    stream, log_proposal = np.empty(1, np.uint64), 0.0
    reseed(stream, abs(seed), 0)
    n_first = n_second = n_both = 0.0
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
        if seed >= 0:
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


@dataclass(frozen=True)
class SplitMerge:
    """The moves for one sweep. They change ``features`` and ``sums`` = (ZᵀZ, ZᵀY) in place."""

    cells: Cells
    pseudo: Pseudo
    features: np.ndarray
    sums: np.ndarray
    first_slot: int
    n_free: int
    alpha: float
    variance: float  # of the weights

    def propose(self, rng: np.random.Generator) -> None:
        """Propose a split or a merge, with equal probability."""
        is_used = self.sums.diagonal()[self.first_slot :] > 0
        used, empty = (self.first_slot + np.flatnonzero(mask) for mask in (is_used, ~is_used))
        if rng.random() < 0.5:
            if len(used) and len(empty):
                self._split(np.array([rng.choice(used), empty[0]]), len(used), rng)
        elif len(used) > 1:
            self._merge(rng.permutation(used)[:2], len(used) - 1, rng)

    def _split(self, slots: np.ndarray, n_merged: int, rng: np.random.Generator) -> None:
        parts = self.features[:, slots].copy()
        log_proposal = self._allocate(parts, slots, self.sums, rng, int(rng.integers(2**62)))
        if parts.any(0).all():
            split = self._sums_with(parts, slots)
            log_ratio = self._log_odds_of_split(split, self.sums, slots, n_merged) - log_proposal
            if -rng.exponential() < log_ratio:
                self.features[:, slots], self.sums[:] = parts, split

    def _merge(self, slots: np.ndarray, n_merged: int, rng: np.random.Generator) -> None:
        parts = self.features[:, slots].copy()
        union = np.zeros_like(parts)
        union[:, 0] = parts[:, 0] | parts[:, 1]
        merged = self._sums_with(union, slots)
        least = self._log_odds_of_split(self.sums, merged, slots, n_merged) - rng.exponential()
        # As log q ≤ 0, some merges are rejected without it.
        if least < 0 and least < self._allocate(parts, slots, merged, rng, -1):
            self.features[:, slots], self.sums[:] = union, merged

    def _allocate(
        self,
        parts: np.ndarray,
        slots: np.ndarray,
        merged: np.ndarray,
        rng: np.random.Generator,
        seed: int,
    ) -> float:
        """The other features' weights are their posterior mean in the merged state, both ways."""
        gram, products = split_sums(merged, self.cells)
        others = np.linalg.solve(gram + np.eye(len(gram)) / self.variance, products)
        others[slots] = 0.0
        rows = rng.permutation(np.flatnonzero(parts[:, 0] | parts[:, 1]))
        constants = self.n_free, self.variance, seed
        return allocate(self.cells, self.pseudo, self.features, rows, others, parts, *constants)

    def _sums_with(self, columns: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The sums if ``columns``, of shape (rows, 2), were the features in these slots."""
        sums, changed = self.sums.copy(), np.zeros((2, self.sums.shape[1]))
        sum_rows(self.cells, self.pseudo, columns, self.features, changed, False)
        sums[slots], sums[:, slots] = changed, changed[:, : len(sums)].T
        as_numbers = columns.astype(float)
        sums[np.ix_(slots, slots)] = as_numbers.T @ as_numbers
        return sums

    def _log_odds_of_split(
        self, split: np.ndarray, merged: np.ndarray, slots: np.ndarray, n_merged: int
    ) -> float:
        """The log of a split's acceptance ratio, without q."""
        after, before = (
            log_marginal(*split_sums(sums, self.cells), self.variance) for sums in (split, merged)
        )
        counts = np.array([*split.diagonal()[slots], merged.diagonal()[slots[0]]])
        log_prior = np.log(self.alpha) + log_ibp_factors(counts, self.n_free) @ [1, 1, -1]
        return after - before + log_prior - np.log(n_merged + 1)
