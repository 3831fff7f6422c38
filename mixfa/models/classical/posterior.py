"""One group's scores, imputations and draws, given each row's observed cells."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mixfa.heads.blocks import draw_level
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import Integrand
from mixfa.models.classical.rules import Rule, normal_points
from mixfa.models.integration import sample as integration
from mixfa.models.integration.laplace import Laplace

N_PROPOSALS = 64  # from which one draw is resampled
_PROPOSAL_WIDENING = 1.1  # a posterior's tails are wider than those of its Laplace approximation
_N_STEPS = 16  # of the chain that draws the factors, for each draw
N_KERNELS, _KERNEL_SPREAD = 64, 1.5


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


class _Proposal:
    """For each row, an even mixture of the Laplace approximation and a kernel density.

    The kernels lie all over the prior, and are weighted by the row's posterior. They cover what the
    approximation misses: the long tail of a short test, and the second mode that guessing can give.
    """

    def __init__(
        self, laplace: Laplace, means: Tensor, log_density: Callable[[Tensor], Tensor]
    ) -> None:
        rank, self.laplace, self.means = means.shape[1], laplace, means
        normal = means.new_tensor(normal_points(rank, N_KERNELS))
        self.centres = _KERNEL_SPREAD * normal
        self.width = _KERNEL_SPREAD * len(normal) ** (-1 / (rank + 2))
        log_ratios = log_density(means + self.centres[:, None]).T + 0.5 * normal.square().sum(1)
        self.log_shares = log_ratios.log_softmax(1)  # (rows, kernels)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw points of shape (count, rows, factors)."""
        normal = self.means.new_empty(count, *self.means.shape).normal_(generator=generator)
        is_near = torch.empty_like(normal[..., :1]).uniform_(generator=generator) < 0.5
        chosen = self.log_shares.exp().multinomial(count, True, generator=generator).T
        near = self.laplace.points(_PROPOSAL_WIDENING * normal.transpose(0, 1))
        return torch.where(is_near, near, self.means + self.centres[chosen] + self.width * normal)

    def log_prob(self, points: Tensor) -> Tensor:
        """Compute their log-densities plus a constant, of shape (count, rows)."""
        laplace, rank = self.laplace, points.shape[2]
        whitened = torch.einsum("nra,rab->nrb", points - laplace.centre, laplace.cholesky)
        near = -0.5 * (whitened / _PROPOSAL_WIDENING).square().sum(2) - laplace.log_volume
        distances = torch.cdist(points - self.means, self.centres) / self.width
        kernels = (self.log_shares - 0.5 * distances.square()).logsumexp(2)
        return torch.logaddexp(near, kernels + rank * math.log(_PROPOSAL_WIDENING / self.width))


def draw_factors(
    group: GroupModel, values: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Draw z from each row's posterior. The result has the shape (rows, count, factors).

    It runs an independence Metropolis–Hastings chain. Its error falls geometrically with the steps
    (Mengersen and Tweedie, 1996), where that of importance resampling falls only as their inverse.
    """
    heads, means = _linear_heads(group), group.prior.whitened_means(values)

    def log_density(points: Tensor) -> Tensor:
        log_prior = -0.5 * (points - means).square().sum(2)
        return integration.log_likelihood(heads, values, points) + log_prior

    laplace = Integrand(group, Cells.prepare(group, values)).laplace()
    proposal, draws = _Proposal(laplace, means, log_density), []
    state, log_weight = means, torch.full_like(means[:, 0], -torch.inf)
    for _ in range(count):
        points = proposal.draw(_N_STEPS, generator)
        log_weights = log_density(points) - proposal.log_prob(points)
        chances = torch.empty_like(log_weights).uniform_(generator=generator)
        for point, proposed, chance in zip(points, log_weights, chances, strict=True):
            is_accepted = chance.log() < proposed - log_weight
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
    n_proposals, widening = (1, 1.0) if integrand.is_gaussian else (N_PROPOSALS, _PROPOSAL_WIDENING)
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
