"""A cheap approximation to a table with missing cells, for a pilot fit that compares starts.

The table is replaced by its pairwise-complete moments, or by those of its complete rows, so the
cost of the loss does not depend on the number of rows. The estimate is consistent only if cells are
missing completely at random, so it is used for nothing but starting values.
"""

import torch
from torch import Tensor

from mixfa.models.conjugate.moments import CompleteRows
from mixfa.models.factor.entry_table import entry_moments
from mixfa.models.factor.layout import Layout

_MIN_PAIR_SHARE = 0.5  # each pair of columns must be observed in this share of the rows, by weight
# Pairwise correlations need not form a positive definite matrix. If it is nearly singular, their
# errors would push a uniqueness to its floor.
_MIN_EIGENVALUE = 0.005
_MIN_COMPLETE_ROWS_PER_ENTRY = 5
_MIN_VARIANCE = 0.1  # of a standardised column, among the complete rows


def pilot_rows(
    standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout
) -> CompleteRows | None:
    """Return moments that stand for the table, with a total weight of one, or None if none can.

    The pairwise moments use every cell. Where they are unreliable, as when some columns are nearly
    collinear, the complete rows may be enough: their moments always belong to some distribution.
    """
    is_complete = ~(standard.isnan().any(1) | codes.isnan().any(1))
    has_gaps = not is_complete.all()
    if has_gaps and (pairwise := pairwise_rows(standard, codes, sample_weight, layout)):
        return pairwise
    weights = sample_weight[is_complete]
    weights = weights / weights.sum()
    fewest = _MIN_COMPLETE_ROWS_PER_ENTRY * len(layout.entry_place)
    if has_gaps and not 0 < fewest * weights.square().sum() <= 1:
        return None
    rows = CompleteRows.summarise(standard[is_complete], codes[is_complete], weights, layout)
    is_typical = (rows.covariance.diagonal()[: layout.n_continuous] >= _MIN_VARIANCE).all()
    return rows if is_typical else None


def pairwise_rows(
    standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout
) -> CompleteRows | None:
    """Return the pairwise moments with a total weight of one, or None if they are unreliable."""
    moments = entry_moments(standard, codes, sample_weight, layout)
    correlation, deviations = (part.nan_to_num() for part in moments.correlation())
    is_covered = moments.total.min() >= _MIN_PAIR_SHARE * sample_weight.sum()
    if not (is_covered and _is_well_conditioned(correlation, deviations, layout)):
        return None
    proportions = [sample_weight.new_zeros(0)]
    for column, count in zip(codes.T, layout.levels, strict=True):
        seen = ~column.isnan()
        weight = sample_weight[seen]
        proportions.append(column[seen].long().bincount(weight, count) / weight.sum())
    means = (moments.sums.diagonal() / moments.total.diagonal())[: layout.n_continuous]
    covariance = correlation * deviations * deviations[:, None]
    return CompleteRows(sample_weight.new_ones(()), means, torch.cat(proportions), covariance)


def _is_well_conditioned(correlation: Tensor, deviations: Tensor, layout: Layout) -> bool:
    """Return whether all eigenvalues exceed ``_MIN_EIGENVALUE``, apart from structural zeros.

    A categorical column's indicators sum to one, which gives the matrix a null vector. Its
    eigenvalue is raised by one before the test.
    """
    null = deviations * (layout.entry_centring > 0)
    shifted = correlation.clone().fill_diagonal_(1 - _MIN_EIGENVALUE)
    same_column = layout.entry_place[:, None] == layout.entry_place
    squared_lengths = (same_column.to(null) @ null.square()).clamp_min(1e-300)
    shifted += same_column * null * (null / squared_lengths)[:, None]
    return not torch.linalg.cholesky_ex(shifted).info
