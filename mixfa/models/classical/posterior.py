"""One group's scores, imputations and draws, given each row's observed cells."""

import torch
from torch import Tensor

from mixfa.heads.levels import draw_level
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand, Laplace
from mixfa.models.classical.rules import Rule

N_PROPOSALS = 64  # from which one draw is resampled
_PROPOSAL_WIDENING = 1.1  # a posterior's tails are wider than those of its Laplace approximation


def weighted_nodes(group: GroupModel, cells: Cells, rule: Rule) -> tuple[Laplace, Tensor, Tensor]:
    """Each row's approximation, the rule's nodes, and their posterior weights (rows, nodes)."""
    integrand = Integrand(group, cells)
    laplace = integrand.placed(rule)
    return laplace, rule.tensors(cells.values)[0], integrand.log_weights(laplace, rule).softmax(1)


def factor_moments(group: GroupModel, values: Tensor, rule: Rule) -> Tensor:
    """E[z | row] and Cov(z | row) side by side, of shape (rows, factors, 1 + factors)."""
    (centre, scale, _), nodes, weights = weighted_nodes(group, Cells.prepare(group, values), rule)
    mean, root = (weights @ nodes)[:, :, None], group.root()
    second = (weights @ (nodes[:, :, None] * nodes[:, None]).flatten(1)).view_as(scale)
    to_factors = root @ scale
    scores = (group.mean + centre @ root.T)[:, :, None] + to_factors @ mean
    return torch.cat([scores, to_factors @ (second - mean @ mean.mT) @ to_factors.mT], 2)


def impute(group: GroupModel, values: Tensor, rule: Rule) -> Tensor:
    """``values`` with each gap filled by its head's best guess under the posterior."""
    (centre, scale, _), nodes, weights = weighted_nodes(group, Cells.prepare(group, values), rule)
    points, (slopes, offset) = centre + torch.einsum("rab,nb->nra", scale, nodes), group.whitened()
    filled = values.clone()
    for head, entries in zip(group.ordered, group.entries, strict=True):
        (rows,) = values[:, head.columns].isnan().any(1).nonzero(as_tuple=True)
        if len(rows):
            own = values[rows[:, None], head.columns]
            predictors = points[:, rows] @ slopes[entries].T + offset[entries]
            guesses = head.summarise(own, predictors, weights[rows].T)
            filled[rows[:, None], head.columns] = torch.where(own.isnan(), guesses, own)
    return filled


def complete(
    group: GroupModel, values: Tensor, whitened: Tensor, generator: torch.Generator | None
) -> Tensor:
    """``values`` with its gaps drawn given each row's whitened factors."""
    slopes, offset = group.whitened()
    predictor, filled = torch.addmm(offset, whitened, slopes.T), values.clone()
    for head, entries in zip(group.ordered, group.entries, strict=True):
        own = values[:, head.columns]
        filled[:, head.columns] = head.complete(own, predictor[:, entries], generator)
    return filled


def draw_gaps(
    group: GroupModel, values: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Joint draws of each row's gaps, of shape (rows, count, columns).

    The factors are drawn by importance resampling, from proposals that no two rows share. Gaussian
    rows need none.
    """
    integrand = Integrand(group, Cells.prepare(group, values))
    (centre, scale, _), (slopes, offset) = integrand.laplace(), group.whitened()
    n_proposals, widening = (N_PROPOSALS, _PROPOSAL_WIDENING) if integrand.terms else (1, 1.0)
    draws = []
    for _ in range(count):
        normal = centre.new_empty(n_proposals, *centre.shape).normal_(generator=generator)
        points = centre + widening * torch.einsum("rab,nrb->nra", scale, normal)
        log_weights = 0.5 * (normal.square() - points.square()).sum(2)
        for head, entries in zip(group.ordered, group.entries, strict=True):
            predictors = points @ slopes[entries].T + offset[entries]
            log_weights += head.log_prob(values[:, head.columns], predictors).sum(2)
        chosen = draw_level(log_weights.T.softmax(1), generator)
        factors = points[chosen, torch.arange(len(values), device=values.device)]
        draws.append(complete(group, values, factors, generator))
    return torch.stack(draws, 1)
