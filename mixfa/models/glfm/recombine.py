"""A Metropolis move that turns a whole feature z_k into z_k XOR z_l, or into its complement.

If two features are nearly nested or disjoint, that keeps nearly the same span. Row-by-row updates
cannot get there, and so stay with a tangled set of features where a smaller one would do.
"""

import numpy as np
from scipy.special import gammaln

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import Pseudo, split_sums, sum_rows

_NEARLY_EMPTY = 0.25  # a cell of a pair's 2 × 2 table, as a share of its count under independence


def log_marginal(gram: np.ndarray, products: np.ndarray, variance: float) -> float:
    """log p(pseudo-observations | features), less what no feature changes."""
    precision = gram + np.eye(len(gram)) / variance
    explained = np.vdot(products, np.linalg.solve(precision, products))
    return 0.5 * (explained - products.shape[1] * np.linalg.slogdet(variance * precision)[1])


def log_buffet(counts: np.ndarray, n_rows: int) -> np.ndarray:
    """Each feature's factor in the Indian buffet process, without α."""
    return gammaln(counts) + gammaln(n_rows - counts + 1) - gammaln(n_rows + 1)


def _candidates(gram: np.ndarray, n_rows: int, complement: bool) -> np.ndarray:
    counts = gram.diagonal()
    if complement:
        return np.diag(counts > 0)
    share = counts / n_rows
    eligible = np.zeros(gram.shape, bool)
    for cell, expected in (
        (gram, np.outer(counts, share)),
        (counts[:, None] - gram, np.outer(counts, 1 - share)),
        (n_rows - counts[:, None] - counts + gram, np.outer(n_rows - counts, 1 - share)),
    ):
        eligible |= (cell <= _NEARLY_EMPTY * expected) & (expected > min(3, n_rows / 20))
    return (eligible | eligible.T) & ~np.eye(len(gram), dtype=bool)


def recombine(
    cells: Cells,
    pseudo: Pseudo,
    features: np.ndarray,
    free: np.ndarray,
    sums: np.ndarray,
    first: int,
    variance: float,
    complement: bool,
    rng: np.random.Generator,
) -> None:
    """One proposal. If it is taken, ``features`` and the sums ZᵀZ and ZᵀY change in place."""
    n_rows, (gram, products) = int(free.sum()), split_sums(sums, cells)
    pairs = np.argwhere(_candidates(gram[first:, first:], n_rows, complement)) + first
    if not len(pairs):
        return
    slot, other = pairs[rng.integers(len(pairs))]
    column = features[:, slot] ^ (free if complement else features[:, other])
    count = column.sum()
    if not count:
        return
    new_sums = sums.copy()
    new_sums[slot] = 0.0
    sum_rows(cells, pseudo, column[:, None].copy(), features, new_sums[slot : slot + 1], False)
    new_gram, new_products = split_sums(new_sums, cells)
    new_gram[:, slot] = new_gram[slot]
    new_gram[slot, slot] = count
    back = _candidates(new_gram[first:, first:], n_rows, complement)
    if not back[slot - first, other - first]:
        return
    gain = log_marginal(new_gram, new_products, variance) - log_marginal(gram, products, variance)
    gain += np.diff(log_buffet(np.array([gram[slot, slot], count]), n_rows))[0]
    if -rng.exponential() < gain + np.log(len(pairs) / back.sum()):
        features[:, slot], sums[:] = column, new_sums
