"""Counting a factor model's free loadings, and the number of factors that a table can identify.

A column's *span* is its number of free loading vectors: levels − 1 if it is categorical, and
otherwise 1.
"""

from collections.abc import Sequence


def free_loadings(spans: Sequence[int], rank: int, equal_norms: bool) -> int:
    """Count the loadings, minus the rotations and the constraints of equal norms."""
    return sum(spans) * rank - rank * (rank - 1) // 2 - (len(spans) - 1) * equal_norms


def highest_identified_rank(spans: Sequence[int], equal_norms: bool) -> int:
    """Return Ledermann's bound on the number of factors.

    It is the highest rank that has no more free loadings than there are correlations between
    columns.
    """
    correlations = (sum(spans) ** 2 - sum(span**2 for span in spans)) // 2
    ranks = range(1, sum(spans))
    identified = (k for k in ranks if free_loadings(spans, k, equal_norms) <= correlations)
    return max(identified, default=1)
