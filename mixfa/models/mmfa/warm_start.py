"""A warm start for an MMFA that has more columns or levels than a fitted one."""

import torch
from torch import Tensor

from mixfa.heads.warm_start import entry_keys, entry_places, others, warm_start_heads
from mixfa.models.linalg import identity
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.start import SIZE_LOADING
from mixfa.utils.column_mapping import ColumnMapping


@torch.no_grad()
def warm_start_loadings(model: MMFAModel, fitted: MMFAModel, mapping: ColumnMapping) -> Tensor:
    """Copy the fitted parameters into the calibrated ``model``, and mark its added entries."""
    warm_start_heads(model.heads, fitted.heads, mapping)
    old_keys = entry_keys(head for head, _ in fitted.parts())
    new_keys = entry_keys(head for head, _ in model.parts())
    places = entry_places(old_keys, new_keys, mapping)
    added = others(places, len(model.loadings))
    rank, n_old = model.n_components, fitted.n_scores
    kept = torch.tensor([*range(n_old), model.n_scores])  # a new view may bring a size factor
    model.loadings[places[:, None], kept] = fitted.loadings
    sizes = torch.full((len(model.sized_views),), SIZE_LOADING).to(model.loadings)
    sizes[: n_old - rank] = fitted.size_loadings()
    model.loadings[:, rank:-1] = sizes * model.sized_entries()
    warm_start_scores(model, fitted)
    moments = fitted.moments[:, -1:, -1:] * identity(model.n_scores + 1, fitted.moments)
    moments[:, kept[:, None], kept] = fitted.moments
    model.moments.copy_(moments.mean(0))  # for an added column, until the first pass
    model.moments[model.unit[places]] = moments[fitted.unit]
    prior, n_views = model.prior, len(fitted.prior.variance)
    prior.variance[:] = fitted.prior.variance.amax(0)  # a new view may have any active factor
    prior.variance[:n_views], prior.log_odds[:n_views] = (
        fitted.prior.variance,
        fitted.prior.log_odds,
    )
    # A curvature bound covers a whole unit, so a unit that gained levels keeps its new bound.
    unchanged = ~torch.isin(model.unit[places], model.unit[added])
    model.diagonal[places[unchanged]] = fitted.diagonal[unchanged]
    model.rank_one[places[unchanged]] = fitted.rank_one[unchanged]
    return added


def warm_start_scores(model: MMFAModel, fitted: MMFAModel) -> None:
    """Give the fitted scores their distribution, independent of any new size factor."""
    old = slice(fitted.n_scores)
    model.score_mean[old] = fitted.score_mean
    model.score_covariance[old] = model.score_covariance[:, old] = 0.0
    model.score_covariance[old, old] = fitted.score_covariance
