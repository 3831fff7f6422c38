"""A warm start for an MMFA that has more columns or levels than a fitted one."""

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, others, warm_start_heads
from mixfa.models.mmfa.model import MMFAModel
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_loadings(model: MMFAModel, fitted: MMFAModel, mapping: ColumnMapping) -> Tensor:
    """Copy the fitted parameters into the calibrated ``model``, and mark its added entries."""
    warm_start_heads(model.heads, fitted.heads, mapping)
    old_keys = entry_keys(head for head, _ in fitted.parts())
    new_keys = entry_keys(head for head, _ in model.parts())
    places = entry_places(old_keys, new_keys, mapping)
    added = others(places, len(model.loadings))
    model.loadings[places] = fitted.loadings
    model.score_mean.copy_(fitted.score_mean)
    model.score_covariance.copy_(fitted.score_covariance)
    model.moments.copy_(fitted.moments.mean(0))  # for an added column, until the first pass
    model.moments[model.unit[places]] = fitted.moments[fitted.unit]
    # A curvature bound covers a whole unit, so a unit that gained levels keeps its new bound.
    unchanged = ~torch.isin(model.unit[places], model.unit[added])
    model.diagonal[places[unchanged]] = fitted.diagonal[unchanged]
    model.rank_one[places[unchanged]] = fitted.rank_one[unchanged]
    return added
