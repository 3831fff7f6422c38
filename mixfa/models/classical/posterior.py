"""One group's scores, imputations and draws, given each row's observed cells."""

import math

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
# The chain that draws factors: its steps for each draw, and its proposals that come from the prior.
N_STEPS, _PRIOR_SHARE = 24, 0.15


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


def draw_factors(
    group: GroupModel, values: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Draw z from each row's posterior. The result has the shape (rows, count, factors).

    It runs an independence Metropolis–Hastings chain, whose proposal mixes the Laplace
    approximation with the prior. The prior's share bounds the importance weights, so the chain
    forgets its past geometrically fast (Mengersen and Tweedie, 1996), even where a short test or
    guessing makes the posterior skewed or bimodal.
    """
    laplace = Integrand(group, Cells.prepare(group, values)).laplace()
    heads, means = _linear_heads(group), group.prior.whitened_means(values)
    log_volume = laplace.log_volume + group.n_components * math.log(_PROPOSAL_WIDENING)
    state, log_weight, draws = means, torch.full_like(log_volume, -torch.inf), []
    for _ in range(count):
        normal = values.new_empty(N_STEPS, *means.shape).normal_(generator=generator)
        source, chance = values.new_empty(2, N_STEPS, len(values)).uniform_(generator=generator)
        near = laplace.points(_PROPOSAL_WIDENING * normal.transpose(0, 1))
        points = torch.where(source[..., None] < _PRIOR_SHARE, means + normal, near)
        standardised = torch.einsum("nra,rab->nrb", points - laplace.centre, laplace.cholesky)
        log_near = -0.5 * (standardised / _PROPOSAL_WIDENING).square().sum(2) - log_volume
        log_prior = -0.5 * (points - means).square().sum(2)
        log_proposal = torch.logaddexp(
            log_near + math.log1p(-_PRIOR_SHARE), log_prior + math.log(_PRIOR_SHARE)
        )
        log_weights = integration.log_likelihood(heads, values, points) + log_prior - log_proposal
        for point, proposed, uniform in zip(points, log_weights, chance, strict=True):
            is_accepted = uniform.log() < proposed - log_weight
            state = torch.where(is_accepted[:, None], point, state)
            log_weight = torch.where(is_accepted, proposed, log_weight)
        draws.append(group.prior.unwhiten(state))
    return torch.stack(draws, 1)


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
