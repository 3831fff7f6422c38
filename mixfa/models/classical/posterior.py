"""One group's scores, imputations and draws, given each row's observed cells."""

import torch
from torch import Tensor

from mixfa.heads.blocks import draw_level
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand
from mixfa.models.classical.rules import Rule
from mixfa.models.integration import sample as integration

N_PROPOSALS = 64  # from which one draw is resampled
_PROPOSAL_WIDENING = 1.1  # a posterior's tails are wider than those of its Laplace approximation


def _linear_heads(group: GroupModel) -> list[integration.LinearHead]:
    """Pair each head with the slopes and the offset of its predictor in the whitened factors."""
    (slopes, offset), pairs = group.whitened(), zip(group.ordered, group.entries, strict=True)
    return [integration.LinearHead(head, slopes[rows], offset[rows]) for head, rows in pairs]


def factor_moments(group: GroupModel, values: Tensor, rule: Rule) -> Tensor:
    """Compute E[z | row] and Cov(z | row) side by side, of shape (rows, factors, 1 + factors)."""
    sample = Integrand(group, Cells.prepare(group, values)).sample(rule)
    laplace = sample.laplace
    nodes = sample.nodes
    weights = sample.weights()
    root = group.prior.root()
    mean, to_factors = (weights @ nodes)[:, :, None], root @ laplace.scale
    second = (weights @ (nodes[:, :, None] * nodes[:, None]).flatten(1)).view_as(to_factors)
    scores = group.prior.unwhiten(laplace.centre)[:, :, None] + to_factors @ mean
    return torch.cat([scores, to_factors @ (second - mean @ mean.mT) @ to_factors.mT], 2)


def impute(group: GroupModel, values: Tensor, rule: Rule) -> Tensor:
    """Fill each gap of ``values`` with its head's best guess under the posterior."""
    return Integrand(group, Cells.prepare(group, values)).sample(rule).impute(_linear_heads(group))


def complete(
    group: GroupModel, values: Tensor, whitened: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw the gaps of ``values`` given each row's whitened factors."""
    return integration.complete(_linear_heads(group), values, whitened, generator)


def draw_gaps(
    group: GroupModel, values: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Draw each row's gaps jointly. The result has the shape (rows, count, columns).

    The factors are drawn by importance resampling, and every draw of every row has proposals of its
    own. If all cells are Gaussian the approximation is exact, so one proposal is enough.
    """
    integrand, heads = Integrand(group, Cells.prepare(group, values)), _linear_heads(group)
    n_proposals, widening = (N_PROPOSALS, _PROPOSAL_WIDENING) if integrand.terms else (1, 1.0)
    laplace, means, draws = integrand.laplace(), group.prior.whitened_means(values), []
    for _ in range(count):
        normal = values.new_empty(n_proposals, *laplace.centre.shape).normal_(generator=generator)
        points = laplace.points(widening * normal.transpose(0, 1))
        log_weights = 0.5 * (normal.square() - (points - means).square()).sum(2)
        log_weights += integration.log_likelihood(heads, values, points)
        chosen = draw_level(log_weights.T.softmax(1), generator)
        factors = points[chosen, torch.arange(len(values), device=values.device)]
        draws.append(integration.complete(heads, values, factors, generator))
    return torch.stack(draws, 1)
