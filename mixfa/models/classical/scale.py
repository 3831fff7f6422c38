"""Restoring the factors' scale, which a penalty on the slopes distorts.

Slopes Λ/s on factors s·z predict the same cells, so only the prior of the N rows determines s. The
penalty on every item falls as s grows. With many items and few rows the penalty dominates, so the
scores are stretched and the slopes shrink to match. The factors' covariance is therefore estimated
again without the penalty, and then absorbed into the slopes. That is a step of parameter-expanded
EM (Liu, Rubin and Wu, 1998), which raises the likelihood and keeps the ratios of the slopes.
"""

from functools import partial

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.posterior import factor_moments
from mixfa.models.classical.rules import FIT_ORDER, adaptive_rule
from mixfa.models.classical.table import Kind
from mixfa.utils.chunks import map_rows

_MAX_STEPS = 5
_TOL = 2e-3  # of a factor's variance


@torch.no_grad()
def restore_scale(
    model: NormalFactorModel, values: Tensor, weights: Tensor, penalty_weight: float
) -> bool:
    """Undo the stretch that this penalty caused, and say whether there was any."""
    first, count = model.groups[0], model.layout.n_continuous
    ratios = (first.whitened()[0].square().sum(1) / first.noise_variances())[count:]
    # At the penalised optimum the scores' variance exceeds 1 by about twice the mean penalty.
    if 2 * penalty_weight * float(ratios.sum()) < _TOL:
        return False
    labels = model.group_of(values)
    for _ in range(_MAX_STEPS):
        change = 0.0
        for number, group in enumerate(model.groups):
            if (rows := (labels == number) & (weights > 0)).any():
                covariance = _posterior_covariance(model, group, values[rows], weights[rows])
                change = max(change, float((covariance - group.prior.covariance()).abs().max()))
                group.prior.assign_covariance(covariance)
        _move_scale_into_slopes(model)
        if change < _TOL:
            break
    return True


def _posterior_covariance(
    model: NormalFactorModel, group: GroupModel, values: Tensor, weights: Tensor
) -> Tensor:
    """Average E[(z − m)(z − m)ᵀ | row] over the rows, keeping the covariances fixed at zero."""
    rule, rank = adaptive_rule(model.n_components, FIT_ORDER), model.n_components
    moments = map_rows(partial(factor_moments, group, rule=rule), values, model.row_size(rule))
    means, covariances = moments.split([1, rank], 2)
    centred = means - group.prior.unwhiten(group.prior.whitened_means(values))[:, :, None]
    total = torch.tensordot(weights / weights.sum(), covariances + centred @ centred.mT, 1)
    return total * (model.table.pattern.may_correlate | torch.eye(rank, dtype=torch.bool))


def _move_scale_into_slopes(model: NormalFactorModel) -> None:
    """Standardise the factors of each group that sets a scale. No likelihood changes."""
    for sharing in (
        [model.groups] if model.table.shares(Kind.SLOPE) else [[x] for x in model.groups]
    ):
        prior = sharing[0].prior
        deviations = prior.covariance().diagonal().sqrt()
        axes = (prior.root() if model.table.is_exploratory else deviations.diag()).inverse().T
        for group in sharing:
            group.change_axes(axes)
