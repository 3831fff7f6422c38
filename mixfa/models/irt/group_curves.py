"""A column's expected score in each group, which shows how it functions differently."""

import torch
from torch import Tensor

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.moments import moments_given_factors

REACH = 4.0  # of the curves, in standard deviations of the factor and of a numeric column
_N_POINTS = 33


@torch.no_grad()
def group_curves(model: NormalFactorModel, column: int) -> Tensor:
    """Compute E[column | z] from 0 to 1, with shape (groups, points), or NaN if a group lacks it.

    The points are evenly spaced within ±`REACH` on the combination of the factors that the column
    measures, standardised in the reference group and signed like the factor on which it loads most.
    A score is a share of the highest, and a standardised number is mapped from ±`REACH`. A
    categorical column gets the probability of the level in which the groups differ most.
    """
    layout, prior, has_column = model.layout, model.groups[0].prior, model.answered()[0][:, column]
    place = int((layout.columns == column).nonzero())
    is_entry, first = layout.entry_place == place, model.groups[int(has_column.int().argmax())]
    slopes = first.slopes()[is_entry]
    slope = slopes[slopes.norm(dim=1).argmax()]
    slope = torch.where(slope.any(), slope * slope[slope.abs().argmax()].sign(), 1.0)
    direction = prior.covariance() @ slope
    points = torch.linspace(-REACH, REACH, _N_POINTS).to(slope)
    factors = prior.unwhiten(torch.zeros_like(slope)) + points.outer(
        direction / (slope @ direction).sqrt()
    )

    curves = torch.stack([moments_given_factors(g, factors)[0][:, is_entry] for g in model.groups])
    curves = curves[:, :, curves[has_column].var(0).sum(0).argmax()]
    if place < layout.n_continuous:
        curves = (0.5 + curves / (2 * REACH)).clamp(0.0, 1.0)
    elif layout.widths[place] == 1:
        curves = curves / (layout.levels[place - layout.n_continuous] - 1)
    return curves.masked_fill(~has_column[:, None], torch.nan)
