"""A Metropolis–Hastings move that replaces a feature z_k by z_k XOR z_l, or by its complement.

If two features are nearly nested or disjoint, the move nearly preserves the span of Z. Row-by-row
updates cannot make such a jump, and so keep redundant features where fewer would do.
"""

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.collapsed import log_posterior, set_features, sums_with
from mixfa.models.glfm.pseudo import Pseudo
from mixfa_kernels.compiling import compiled, inlined
from mixfa_kernels.streams import Array, reseed, uniform

# A pair is proposed if a count in its 2 × 2 table is at most this fraction of the expected count.
_NEARLY_EMPTY = 0.25


@inlined
def _is_candidate(sums: Array, i: int, j: int, n_rows: int, complement: bool) -> bool:
    """Whether to propose z_i XOR z_j. For a complement, the pairs are those with i = j."""
    both, first, second = sums[i, j], sums[i, i], sums[j, j]
    if complement or i == j:
        return complement and i == j and first > 0
    for count, expected in (
        (both, first * second / n_rows),
        (first - both, first * (n_rows - second) / n_rows),
        (second - both, (n_rows - first) * second / n_rows),
        (n_rows - first - second + both, (n_rows - first) * (n_rows - second) / n_rows),
    ):
        if count <= _NEARLY_EMPTY * expected and expected > min(3, n_rows / 20):
            return True
    return False


@compiled
def _candidates(sums: Array, first_slot: int, n_rows: int, complement: bool) -> Array:
    """The ordered pairs of slots to propose, of shape (pairs, 2)."""
    pairs, count = np.empty((len(sums) ** 2, 2), np.int64), 0
    for i in range(first_slot, len(sums)):
        for j in range(first_slot, len(sums)):
            if _is_candidate(sums, i, j, n_rows, complement):
                pairs[count, 0], pairs[count, 1], count = i, j, count + 1
    return pairs[:count]


@compiled
def recombine(
    cells: Cells,
    pseudo: Pseudo,
    features: Array,
    free: Array,
    sums: Array,
    prior: tuple[int, int, float, float],
    complement: bool,
    seed: int,
) -> None:
    """Propose one move. If it is accepted, ``features`` and ``sums`` = (ZᵀZ, ZᵀY) change in place.

    The pair is uniform among the candidates, and the move is its own inverse, so the acceptance
    ratio is p(Z′ | Y) / p(Z | Y) × candidates(Z) / candidates(Z′).
    """
    first_slot, n_free, _, _ = prior
    pairs, stream = _candidates(sums, first_slot, n_free, complement), np.empty(1, np.uint64)
    if not len(pairs):
        return
    reseed(stream, seed, 0)
    pair = pairs[int(uniform(stream) * len(pairs))]
    slot, other, column = pair[0], pair[1], np.empty((len(features), 1), np.uint8)
    for row in range(len(features)):
        column[row, 0] = features[row, slot] ^ (free[row] if complement else features[row, other])
    new_sums = sums_with(cells, pseudo, features, sums, column, pair[:1])
    if not new_sums[slot, slot] or not _is_candidate(new_sums, slot, other, n_free, complement):
        return
    log_ratio = log_posterior(cells, new_sums, prior) - log_posterior(cells, sums, prior)
    log_ratio += np.log(len(pairs) / len(_candidates(new_sums, first_slot, n_free, complement)))
    if np.log(uniform(stream)) < log_ratio:
        set_features(features, sums, column, pair[:1], new_sums)
