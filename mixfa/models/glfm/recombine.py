"""A Metropolis–Hastings move that replaces a feature z_k by z_k XOR z_l, or by its complement.

If two features are nearly nested or disjoint, the move nearly preserves the span of Z. Row-by-row
updates cannot make such a jump, and so keep redundant features where fewer would do.
"""

import numpy as np
from scipy.special import gammaln

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.pseudo import Pseudo, split_sums, sum_rows
from mixfa_kernels.compiling import compiled

# A pair is proposed if a count in its 2 × 2 table is at most this fraction of the expected count.
_NEARLY_EMPTY = 0.25


@compiled
def log_marginal(gram: np.ndarray, products: np.ndarray, variance: float) -> float:
    """log p(Y | Z) with the weights integrated out, up to a term that does not depend on Z.

    It is tr(λᵀP⁻¹λ) / 2 − (D / 2) log det(σ_B² P), for P = ZᵀZ + I / σ_B². ``gram`` is ZᵀZ,
    (slots, slots), ``products`` is λ = ZᵀY, (slots, D), and ``variance`` is σ_B².
    """
    used = np.flatnonzero(np.diag(gram))  # an empty slot adds nothing
    cholesky, whitened = np.zeros((len(used), len(used))), np.empty((len(used), products.shape[1]))
    total = 0.0
    # Row by row, factorise P = L Lᵀ and solve L w = λ. LAPACK's overhead would exceed this work.
    for i, slot in enumerate(used):
        for j in range(i + 1):
            rest = gram[slot, used[j]] + (i == j) / variance
            for k in range(j):
                rest -= cholesky[i, k] * cholesky[j, k]
            cholesky[i, j] = np.sqrt(rest) if i == j else rest / cholesky[j, j]
        for entry in range(products.shape[1]):
            rest = products[slot, entry]
            for k in range(i):
                rest -= cholesky[i, k] * whitened[k, entry]
            whitened[i, entry] = rest / cholesky[i, i]
            total += whitened[i, entry] ** 2
        total -= products.shape[1] * np.log(variance * cholesky[i, i] ** 2)
    return 0.5 * total


def log_ibp_factors(counts: np.ndarray, n_rows: int) -> np.ndarray:
    """log[(m − 1)! (N − m)! / N!] for each count m: its factor in the IBP prior, without α."""
    return gammaln(counts) + gammaln(n_rows - counts + 1) - gammaln(n_rows + 1)


@compiled
def _candidates(gram: np.ndarray, n_rows: int, complement: bool) -> np.ndarray:
    """A (features, features) mask of the pairs to propose; for complements, the diagonal."""
    eligible = np.zeros(gram.shape, np.bool_)
    for i in range(len(gram)):
        eligible[i, i] = complement and gram[i, i] > 0
        for j in range(0 if complement else i):
            both, first, second = gram[i, j], gram[i, i], gram[j, j]
            for count, expected in (
                (both, first * second / n_rows),
                (first - both, first * (n_rows - second) / n_rows),
                (second - both, (n_rows - first) * second / n_rows),
                (n_rows - first - second + both, (n_rows - first) * (n_rows - second) / n_rows),
            ):
                if count <= _NEARLY_EMPTY * expected and expected > min(3, n_rows / 20):
                    eligible[i, j] = eligible[j, i] = True
    return eligible


def recombine(
    cells: Cells,
    pseudo: Pseudo,
    features: np.ndarray,
    free: np.ndarray,
    sums: np.ndarray,
    first_slot: int,
    variance: float,
    complement: bool,
    rng: np.random.Generator,
) -> None:
    """Propose one move. If it is accepted, ``features`` and ``sums`` = (ZᵀZ, ZᵀY) change in place.

    The pair is uniform among the candidates, and the move is its own inverse, so the acceptance
    ratio is p(Y | Z′) p(Z′) / (p(Y | Z) p(Z)) × candidates(Z) / candidates(Z′).
    """
    n_rows, (gram, products) = int(free.sum()), split_sums(sums, cells)
    candidates = _candidates(gram[first_slot:, first_slot:], n_rows, complement)
    pairs = np.argwhere(candidates) + first_slot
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
    reverse_candidates = _candidates(new_gram[first_slot:, first_slot:], n_rows, complement)
    if not reverse_candidates[slot - first_slot, other - first_slot]:
        return
    log_ratio = log_marginal(new_gram, new_products, variance)
    log_ratio -= log_marginal(gram, products, variance)
    log_ratio += np.diff(log_ibp_factors(np.array([gram[slot, slot], count]), n_rows))[0]
    if -rng.exponential() < log_ratio + np.log(len(pairs) / reverse_candidates.sum()):
        features[:, slot], sums[:] = column, new_sums
