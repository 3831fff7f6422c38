"""Balanced sampling: thinning a larger sample so that its margins keep less sampling noise.

Each halving pairs up the rows and keeps one of each pair, chosen greedily to keep the margins of
the two halves alike. A fair coin then decides which half survives. So every row that is kept has
exactly the distribution it was drawn from, although the rows are no longer independent.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

_MAX_HALVINGS = 3
# Larger samples have little noise to remove, and wide ones too many margins to balance.
_MAX_POOL_ROWS, _MAX_POOL_CELLS = 20_000, 2**19
_FREQUENCIES = np.arange(1, 7)
_MAX_BALANCED_LEVELS = 12


def balanced_sample(
    draw: Callable[[int], Tensor],
    n_rows: int,
    is_ordered: Sequence[bool],
    generator: torch.Generator,
) -> Tensor:
    """Choose (n_rows, columns) from up to eight times as many rows, which ``draw`` supplies."""
    max_pool = min(_MAX_POOL_ROWS, _MAX_POOL_CELLS // len(is_ordered))
    n_halvings = min(_MAX_HALVINGS, max(0, (max_pool // n_rows).bit_length() - 1))
    pool = draw(n_rows << n_halvings)
    if not n_halvings:
        return pool
    columns = zip(pool.numpy(force=True).T, is_ordered, strict=True)
    features = np.hstack([_features(cells, ordered) for cells, ordered in columns])
    kept = np.arange(len(pool))
    coins = torch.randint(2, (n_halvings,), generator=generator, device=generator.device)
    for coin in coins.tolist():
        first, second = kept[::2], kept[1::2]
        is_first = _balancing_signs(features[first] - features[second]) ^ bool(coin)
        kept = np.where(is_first, first, second)
    return pool[kept]


def _features(cells: np.ndarray, is_ordered: bool) -> np.ndarray:
    """Return features, (rows, features), whose means describe a column's margin.

    For ranks u in (0, 1) they are cos(k π u) / k, the leading terms of the Cramér–von Mises
    distance. An unordered column has indicators of its most frequent levels.
    """
    if is_ordered:
        ranks = (rankdata(cells) - 0.5) / len(cells)
        return np.cos(np.pi * ranks[:, None] * _FREQUENCIES) / _FREQUENCIES
    levels, counts = np.unique(cells, return_counts=True)
    return 1.0 * (cells[:, None] == levels[np.argsort(-counts)[:_MAX_BALANCED_LEVELS]])


def _balancing_signs(differences: np.ndarray) -> np.ndarray:
    """Whether to add (True) or subtract each row of (pairs, features), to keep the sum small."""
    total, is_added = np.zeros(differences.shape[1]), np.empty(len(differences), bool)
    for index, difference in enumerate(differences):
        is_added[index] = total @ difference < 0
        total += difference if is_added[index] else -difference
    return is_added
