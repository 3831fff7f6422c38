"""Giving the factors back the scale that a penalty on the slopes takes from them.

Slopes Λ/s on factors s·z predict the same cells, so only the prior of the N rows holds s. The
penalty gains from a larger s in every item. With many items for few rows it wins: the scores are
stretched and the slopes are shrunk to match. So the factors' covariance is estimated again without
the penalty, and is then moved into the slopes. That is a step of parameter-expanded EM (Liu, Rubin
and Wu, 1998), which raises the likelihood and keeps the slopes' ratios.
"""

from functools import partial

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.posterior import factor_moments
from mixfa.models.classical.rules import FIT_LEVEL, adaptive_rule
from mixfa.utils.chunks import map_rows

_MAX_STEPS = 5
_TOL = 2e-3  # of a factor's variance


@torch.no_grad()
def restore_scale(
    model: NormalFactorModel, values: Tensor, weights: Tensor, penalty_weight: float
) -> bool:
    """Undo the stretch of a fit with this weight in its mean loss, and say if there was any."""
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
                change = max(change, float((covariance - group.covariance()).abs().max()))
                group.assign_covariance(covariance)
        _move_scale_into_slopes(model)
        if change < _TOL:
            break
    return True


def _posterior_covariance(
    model: NormalFactorModel, group: GroupModel, values: Tensor, weights: Tensor
) -> Tensor:
    """The rows' mean of E[(z − m)(z − m)ᵀ | row], with the pattern's zeros."""
    rule, rank = adaptive_rule(model.n_components, FIT_LEVEL), model.n_components
    moments = map_rows(partial(factor_moments, group, rule=rule), values, model.row_size(rule))
    means, covariances = moments.split([1, rank], 2)
    centred = means - group.mean[:, None]
    total = torch.tensordot(weights / weights.sum(), covariances + centred @ centred.mT, 1)
    return total * (model.may_correlate | torch.eye(rank, dtype=torch.bool))


def _move_scale_into_slopes(model: NormalFactorModel) -> None:
    """Standardise the factors of each group that sets a scale. No likelihood changes."""
    is_configural = model.invariance == "configural"
    for sharing in [[group] for group in model.groups] if is_configural else [model.groups]:
        reference = sharing[0]
        root = reference.root()
        if model.pattern is not None:
            root = reference.raw_covariance.diagonal().exp().diag()
        inverse = root.inverse()
        for group in sharing:
            group.raw_loadings.copy_(group.raw_loadings @ root)
            group.mean.copy_(inverse @ group.mean)
            group.assign_covariance(inverse @ group.covariance() @ inverse.T)
        # Rounding would leave the fixed weights slightly off zero.
        reference.raw_covariance.fill_diagonal_(0.0).mul_(model.pattern is not None)
