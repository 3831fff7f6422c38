"""The reliability of the estimated factors, as a proportion of their variance."""

import torch
from torch import Tensor

from mixfa.models.classical.group import GroupModel
from mixfa.models.irt.items import Items, log_probabilities, log_probability_gradients
from mixfa.models.irt.population import Population


@torch.no_grad()
def marginal_reliability(
    group: GroupModel, values: Tensor, weights: Tensor, axes: Tensor
) -> Tensor:
    """Compute 1 − E[(I(z) + Σ⁻¹)⁻¹] / Var z for each of the factors ``z @ axes``.

    I is the information of all the items that these rows have, Σ is the prior's covariance, and the
    moments are over the rows' population. For one standard factor it is E[I / (I + 1)] (Green and
    others, 1984, Journal of Educational Measurement 21). It is NaN if some columns are numeric.
    """
    if group.continuous:
        return torch.full_like(axes[0], torch.nan)
    items, population = Items.of(group), Population.of(group, values, weights)
    factors, masses = population.factors(group), population.masses(group)
    is_answered = (~values[:, items.columns].isnan()).any(0)[items.item]
    probabilities = log_probabilities(group, factors).exp() * is_answered
    root = group.prior.root()
    gradients = log_probability_gradients(group, factors) @ root  # by the whitened factors
    precisions = gradients.mT * probabilities[:, None] @ gradients + torch.eye(len(root))
    errors = torch.tensordot(masses, precisions.inverse(), 1)
    centred, directions = (factors - masses @ factors) @ axes, root.T @ axes
    return 1 - (errors @ directions * directions).sum(0) / (masses @ centred.square())


def empirical_reliability(means: Tensor, deviations: Tensor, weights: Tensor) -> Tensor:
    """Compute V / (V + E) for each factor, from the posteriors' moments, of shape (rows, factors).

    V is the sample variance of the means, and E is the mean of the variances.
    """
    total = weights.sum()
    variances = weights @ (means - weights @ means / total).square() / (total - 1)
    return variances / (variances + weights @ deviations.square() / total)
