"""A stand-in for a table with gaps, whose loss costs the same for any number of rows.

The table is replaced by its pairwise-complete moments, as if they were those of complete rows. That
is consistent only if the gaps are completely at random, so it serves to find starts, and no more.
"""

import torch
from torch import Tensor

from mixfa.models.conjugate.moments import CompleteRows
from mixfa.models.factor.entry_table import entry_moments
from mixfa.models.factor.layout import Layout

_MIN_PAIR_SHARE = 0.5  # of the rows' weight, in which each pair of columns must be observed
# Pairwise correlations need not be those of any table. Near a singular matrix, their errors would
# pull a uniqueness to its floor.
_MIN_EIGENVALUE = 0.005


def pairwise_rows(
    standard: Tensor, codes: Tensor, weights: Tensor, layout: Layout
) -> CompleteRows | None:
    """The pairwise moments with a weight of one, or None if they cannot be trusted."""
    moments = entry_moments(standard, codes, weights, layout)
    correlation, deviations = (part.nan_to_num() for part in moments.correlation())
    is_covered = moments.total.min() >= _MIN_PAIR_SHARE * weights.sum()
    if not (is_covered and _is_well_conditioned(correlation, deviations, layout)):
        return None
    proportions = [weights.new_zeros(0)]
    for column, count in zip(codes.T, layout.levels, strict=True):
        seen = ~column.isnan()
        proportions.append(column[seen].long().bincount(weights[seen], count) / weights[seen].sum())
    means = moments.sums.diagonal() / moments.total.diagonal()
    covariance = correlation * deviations * deviations[:, None]
    return CompleteRows(
        weights.new_ones(()), means[: layout.n_continuous], torch.cat(proportions), covariance
    )


def _is_well_conditioned(correlation: Tensor, deviations: Tensor, layout: Layout) -> bool:
    """Apart from each categorical column's null vector, since its indicators add up to one."""
    null = deviations * (layout.entry_centring > 0)
    shifted = correlation.clone().fill_diagonal_(1 - _MIN_EIGENVALUE)
    same_column = layout.entry_place[:, None] == layout.entry_place
    squared_lengths = (same_column.to(null) @ null.square()).clamp_min(1e-300)
    shifted += same_column * null * (null / squared_lengths)[:, None]
    return not torch.linalg.cholesky_ex(shifted).info
