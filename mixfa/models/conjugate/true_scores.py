"""The part of each entry that is not its true score E[entry | z], under the mixture prior."""

import copy

import torch
from torch import Tensor

from mixfa.models.conjugate.model import FactorModel

_N_DRAWS = 4096


@torch.no_grad()
def error_variances(model: FactorModel) -> Tensor:
    """E Var(entry | z), of shape (entries,), on the CPU.

    It is the residual variance of the entry's linear regression on z, less that of its true score.
    The first has a closed form. The second is zero for a continuous entry and small for a discrete
    one, so seeded draws of z add little error.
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
    """Draws of z, from z | y ~ N(Σ_j g[y_j], I), and the discrete entries' means at each."""
    layout, weights, generator = model.layout, model.weights(), torch.Generator().manual_seed(0)
    slots = layout.codes(model.sample(_N_DRAWS, generator)).long() + layout.first_level
    means = torch.nn.functional.embedding_bag(slots, weights.vectors, mode="sum")
    factors = torch.normal(means, 1.0, generator=generator)
    logits = torch.addmm(weights.logits, factors, weights.vectors.T)
    probabilities = [column.softmax(1) for column in logits.split(layout.levels, 1)]
    return factors, layout.levels_to_entries(torch.cat(probabilities, 1))
