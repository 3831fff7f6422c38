"""Error variances for reliability: how much each entry varies about its true score E[entry | z]."""

import copy

import torch
from torch import Tensor

from mixfa.models.conjugate.model import FactorModel

_N_DRAWS = 4096


@torch.no_grad()
def error_variances(model: FactorModel) -> Tensor:
    """Return E Var(entry | z), of shape (entries,), on the CPU.

    Regress both the entry and its true score linearly on z. The error variance is the entry's
    residual variance minus the true score's. The first has a closed form. The second is zero for a
    continuous entry and small for a discrete one, so estimating it from seeded draws of z adds
    little error.
    """
    rank, covariance = model.n_components, model.implied_covariance().cpu()
    cross = covariance[:-rank, -rank:]
    explained = (torch.linalg.solve(covariance[-rank:, -rank:], cross, left=False) * cross).sum(1)
    variances = covariance.diagonal()[:-rank] - explained
    if model.discrete:
        factors, true_scores = _draw_true_scores(copy.deepcopy(model).cpu())
        basis = torch.linalg.qr(torch.nn.functional.pad(factors, (1, 0), value=1.0)).Q
        residuals = true_scores - basis @ (basis.T @ true_scores)
        variances[model.layout.n_continuous :] -= residuals.square().mean(0)
    return variances


def _draw_true_scores(model: FactorModel) -> tuple[Tensor, Tensor]:
    """Draw y from the model and z | y ~ N(Σ_j g[y_j], I). Return z and E[discrete entries | z]."""
    layout, parameters, generator = model.layout, model.weights(), torch.Generator().manual_seed(0)
    slots = layout.level_slots(layout.codes(model.sample(_N_DRAWS, generator)))
    means = torch.nn.functional.embedding_bag(slots, parameters.vectors, mode="sum")
    factors = torch.normal(means, 1.0, generator=generator)
    logits = torch.addmm(parameters.logits, factors, parameters.vectors.T)
    probabilities = [column.softmax(1) for column in logits.split(layout.levels, 1)]
    return factors, layout.levels_to_entries(torch.cat(probabilities, 1))
