"""A Metropolis–Hastings move that replaces a feature z_k by z_k XOR z_l, or by its complement.

If two features are nearly nested or disjoint, the move nearly preserves the span of Z. Row-by-row
updates cannot make such a jump, and so keep redundant features where fewer would do.
"""

import math

import numpy as np

from mixfa.models.glfm.collapsed import PriorConstants, log_odds, sum_slots
from mixfa.models.glfm.pseudo import Pseudo, Source
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.streams import new_stream, reseed, uniform

# A pair is proposed if a count in its 2 × 2 table is at most this fraction of the expected count.
_NEARLY_EMPTY = 0.25


@borrowing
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


@inlined
def _list_candidates(
    sums: Array, first_slot: int, n_rows: int, complement: bool, pairs: Array
) -> int:
    """Write the ordered pairs to propose to ``pairs``, as i × slots + j, and return their count."""
    count = 0
    for i in range(first_slot, len(sums)):
        for j in range(first_slot, len(sums)):
            pairs[count] = i * len(sums) + j
            count += _is_candidate(sums, i, j, n_rows, complement)
    return count


@inlined
def _flip(features: Array, free: Array, slot: int, other: int) -> None:
    """z_slot ← z_slot XOR z_other, or its complement in the free rows if the slots are the same."""
    for row in range(len(features)):
        features[row, slot] ^= free[row] if slot == other else features[row, other]


def recombine(
    pseudo: Pseudo,
    features: Array,
    free: Array,
    sums: Array,
    prior: PriorConstants,
    complement: bool,
    seed: int,
) -> None:
    """Propose one move. If it is accepted, ``features`` and ``sums`` = (ZᵀZ, ZᵀY) change in place.

    The pair is uniform among the candidates, and the move is its own inverse, so the acceptance
    ratio is p(Z′ | Y) / p(Z | Y) × candidates(Z) / candidates(Z′).
    """
    proposed, indices = sums.copy(), (np.empty(1, int), np.empty(len(sums) ** 2, int))
    scratch = np.zeros(sums.shape), *indices, new_stream()
    if _recombine(*pseudo[:2], features, free, sums, proposed, prior, complement, seed, *scratch):
        sums[:] = proposed


@borrowing
def _recombine(
    y: Array,
    source: Source | None,
    features: Array,
    free: Array,
    sums: Array,
    proposed: Array,
    prior: PriorConstants,
    complement: bool,
    seed: int,
    work: Array,
    slots: Array,
    pairs: Array,
    stream: Array,
) -> bool:
    """Return whether the move is accepted. If so, the copy ``proposed`` has the new sums."""
    first_slot, n_free, _, _ = prior
    n_pairs = _list_candidates(sums, first_slot, n_free, complement, pairs)
    if not n_pairs:
        return False
    reseed(stream, seed, 0)
    slot, other = divmod(pairs[np.int64(uniform(stream) * n_pairs)], len(sums))
    slots[0] = slot
    _flip(features, free, slot, other)
    sum_slots(y, source, features, slots, proposed, pairs, work)
    if proposed[slot, slot] > 0 and _is_candidate(proposed, slot, other, n_free, complement):
        n_reverse = _list_candidates(proposed, first_slot, n_free, complement, pairs)
        gain = log_odds(proposed, sums, y.shape[1], prior, work)
        if math.log(uniform(stream)) < gain + math.log(n_pairs / n_reverse):
            return True
    _flip(features, free, slot, other)
    return False
