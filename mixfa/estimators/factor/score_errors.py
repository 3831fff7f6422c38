"""The error that all scores share, because a sample sets the factors' origin and unit.

The mean of N rows' factors has the variance 1 / N, and their deviation 1 / (2N). So on the
population's scale a score z is off by a further variance of (1 + z² / 2) / N. Other programs leave
that out, and it is negligible unless a precise test is fitted to few rows. There it is most of the
error, and it also makes up for treating so many items' parameters as known.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mixfa.estimators.factor.record import FactorFit
from mixfa.models.classical import NormalFactorModel

# Of the posterior variance. Leaving out less than this keeps a 95% interval's coverage over 92%.
_NOTABLE_SHARE = 0.25
_MAX_CHECKED_ROWS = 64


def scale_variances(scores: Tensor, n_rows: float) -> Tensor:
    return (1 + scores.square() / 2) / n_rows


@torch.no_grad()
def with_scale_error(fit: FactorFit, values: Tensor) -> FactorFit:
    """Record how many rows set the scale, if that adds notably to the error of a full row's."""
    module, record = fit.module, fit.record
    if record.sample is None or not record.unit_variance:
        return fit
    n_rows = record.sample["effective_size"]
    if isinstance(module, NormalFactorModel):
        shares = module.group_shares
        n_rows *= float(shares.min() if module.invariance == "configural" else shares[0])
    limit = float(scale_variances(torch.ones(()), n_rows)) / _NOTABLE_SHARE
    # The fullest rows have the most precise scores, and the cheapest under the mixture prior.
    n_gaps = values.isnan().sum(1)
    (fullest,) = (n_gaps == n_gaps.min()).nonzero(as_tuple=True)
    rows = values[fullest[:: 1 + len(fullest) // _MAX_CHECKED_ROWS]]
    variances = module.score_deviations(rows, values.new_tensor(record.rotation)).square()
    if variances.median(0).values.min() > limit:
        return fit
    return replace(fit, record=replace(record, scale_rows=n_rows))
