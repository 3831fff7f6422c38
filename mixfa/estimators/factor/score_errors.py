"""The error that all scores share, because a sample sets the factors' origin and unit.

The sample mean of a factor has variance 1 / N, and its standard deviation 1 / (2N). So on the
population's scale a score z is off by a further variance of (1 + z² / 2) / N. Other programs leave
that out, and it is negligible unless a precise test is fitted to few rows. There it is most of the
error, and it also makes up for treating so many items' parameters as known.
"""

import torch
from torch import Tensor

from mixfa.estimators.factor.record import FactorFit

# Leaving out less than this share of the posterior variance keeps a 95% interval's coverage at 92%.
_NOTABLE_SHARE = 0.25
_MAX_CHECKED_ROWS = 64


def scale_variances(scores: Tensor, n_rows: float) -> Tensor:
    return (1 + scores.square() / 2) / n_rows


@torch.no_grad()
def rows_that_set_scale(fit: FactorFit, values: Tensor, share: float) -> float | None:
    """Count the rows that set the scale, if its error adds notably to that of a full row's scores.

    They are the proportion ``share`` of the sample.
    """
    module, record = fit.module, fit.record
    if record.sample is None or not record.unit_variance:
        return None
    n_rows = record.sample["effective_size"] * share
    limit = float(scale_variances(torch.ones(()), n_rows)) / _NOTABLE_SHARE
    # The fullest rows have the most precise scores, and the cheapest under the mixture prior.
    n_gaps = values.isnan().sum(1)
    (fullest,) = (n_gaps == n_gaps.min()).nonzero(as_tuple=True)
    rows = values[fullest[:: 1 + len(fullest) // _MAX_CHECKED_ROWS]]
    variances = module.score_deviations(rows, values.new_tensor(record.rotation)).square()
    if variances.median(0).values.min() > limit:
        return None
    return n_rows
