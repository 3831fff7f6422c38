"""A start for an MMFA that has more columns or levels than a fitted one."""

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, others, warm_start_heads
from mixfa.models.mmfa.model import MMFAModel
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_loadings(model: MMFAModel, fitted: MMFAModel, mapping: ColumnMapping) -> Tensor:
    """Give the calibrated ``model`` the fitted weights. It returns a mask of the added entries."""
    warm_start_heads(model.heads, fitted.heads, mapping)
    keys = (entry_keys(head for head, _ in own.parts()) for own in (fitted, model))
    places = entry_places(next(keys), next(keys), mapping)
    added = others(places, len(model.loadings))
    model.loadings[places] = fitted.loadings
    model.score_mean.copy_(fitted.score_mean)
    model.score_covariance.copy_(fitted.score_covariance)
    model.moments.copy_(fitted.moments.mean(0))  # for an added column, until the first pass
    model.moments[model.unit[places]] = fitted.moments[fitted.unit]
    # A bound holds for all of a unit's entries together, so one that grew keeps its new bound.
    whole = ~torch.isin(model.unit[places], model.unit[added])
    model.diagonal[places[whole]] = fitted.diagonal[whole]
    model.rank_one[places[whole]] = fitted.rank_one[whole]
    return added
