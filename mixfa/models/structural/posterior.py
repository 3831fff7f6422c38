"""One group's scores, imputations and draws under a path prior.

Given a row's real cells, all variables are mean + spread · e + a remainder. Here e has the
dimensions over which the likelihood integrates, and the remainder is Gaussian and independent of
both e and the other cells. So only the posterior of e needs quadrature.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.heads.blocks import draw_level
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.integrals import Integrand
from mixfa.models.classical.posterior import N_PROPOSALS
from mixfa.models.classical.rules import Rule
from mixfa.models.integration import sample as integration
from mixfa.models.structural.prior import Observed, PathGroup, condition

_PROPOSAL_WIDENING = 1.1  # a posterior's tails are wider than those of its Laplace approximation


class _Variables(NamedTuple):
    rows: Observed
    mean: Tensor  # (rows, variables)
    spread: Tensor  # (rows, variables, rank)
    remainder: Tensor  # (patterns, variables, variables): its covariance

    @classmethod
    def of(cls, group: PathGroup, values: Tensor) -> "_Variables":
        prior, rows = group.prior, group.prior.observe(values)
        everything = torch.arange(len(prior.variables), device=values.device)
        _, mean, covariance = condition(prior.moments(), rows, everything)
        spread = prior.spread(covariance, rows.pivots, everything)
        return cls(rows, mean, rows.by_row(spread), covariance - spread @ spread.mT)

    def at(self, points: Tensor, variables: Tensor | slice) -> Tensor:
        """Map e of shape (count, rows, rank) to these variables' means."""
        return self.mean[:, variables] + torch.einsum(
            "rvk,nrk->nrv", self.spread[:, variables], points
        )


def _linear_heads(group: PathGroup) -> list[integration.LinearHead]:
    """Pair each head with the slopes of its predictor on the parents."""
    slopes, pairs = group.slopes(), zip(group.ordered, group.entries, strict=True)
    return [integration.LinearHead(head, slopes[at], slopes.new_zeros(())) for head, at in pairs]


def _weighted_points(group: PathGroup, values: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
    """Represent the posterior of e by points (count, rows, rank) with weights (count, rows)."""
    if not group.ordered:
        return values.new_zeros(1, len(values), 1), values.new_ones(1, len(values))
    sample = Integrand(group, Cells.prepare(group, values)).sample(rule)
    return sample.points(), sample.weights().T


def factor_moments(group: PathGroup, values: Tensor, rule: Rule) -> Tensor:
    """Compute the latent variables' mean beside their covariance, as (rows, latent, 1 + latent)."""
    variables, latent = _Variables.of(group, values), slice(group.prior.variables.n_latent)
    points, weights = _weighted_points(group, values, rule)
    means = variables.at(points, latent)
    mean = (weights[:, :, None] * means).sum(0)
    covariance = torch.einsum("nr,nra,nrb->rab", weights, means - mean, means - mean)
    covariance = covariance + variables.rows.by_row(variables.remainder[:, latent, latent])
    return torch.cat([mean[:, :, None], covariance], 2)


def impute(group: PathGroup, values: Tensor, rule: Rule) -> Tensor:
    """Fill each gap of ``values`` with its posterior mean, or its head's best guess."""
    prior, variables, guesses = group.prior, _Variables.of(group, values), values.clone()
    points, weights = _weighted_points(group, values, rule)
    centre = (weights[:, :, None] * points).sum(0, keepdim=True)
    guesses[:, prior.covariates] = variables.at(centre, slice(prior.variables.n_hidden, None))[0]
    parents = variables.at(points, prior.parents)
    for linear in _linear_heads(group):
        columns = linear.head.columns
        predictors = linear.predictor(parents)
        guesses[:, columns] = linear.head.summarise(values[:, columns], predictors, weights)
    return torch.where(values.isnan(), guesses, values)


def draw_gaps(
    group: PathGroup, values: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Draw each row's gaps jointly, giving shape (rows, count, columns).

    e is drawn by importance resampling, or from its prior if no cell with a head is observed.
    """
    prior, variables, heads = group.prior, _Variables.of(group, values), _linear_heads(group)
    units = prior.deviations
    variances, axes = torch.linalg.eigh(variables.remainder / units.outer(units))
    root = variables.rows.by_row(units[:, None] * axes * variances.clamp_min(0.0).sqrt()[:, None])
    is_informed = not values[:, group.layout.columns].isnan().all()
    laplace = Integrand(group, Cells.prepare(group, values)).laplace() if is_informed else None
    shape, draws = variables.spread[:, 0].shape, []
    for _ in range(count):
        points = values.new_empty(N_PROPOSALS if laplace else 1, *shape).normal_(
            generator=generator
        )
        if laplace:
            normal, points = points, laplace.points(_PROPOSAL_WIDENING * points.transpose(0, 1))
            log_weights = 0.5 * (normal.square() - points.square()).sum(2)
            parents = variables.at(points, prior.parents)
            log_weights += integration.log_likelihood(heads, values, parents)
            chosen = draw_level(log_weights.T.softmax(1), generator)
            points = points[chosen, torch.arange(len(values), device=values.device)][None]
        noise = torch.empty_like(variables.mean).normal_(generator=generator)
        drawn = variables.at(points, slice(None))[0] + (root @ noise[:, :, None])[:, :, 0]
        filled = integration.complete(heads, values, drawn[:, prior.parents], generator)
        filled[:, prior.covariates] = drawn[:, prior.variables.n_hidden :]
        draws.append(torch.where(values.isnan(), filled, values))
    return torch.stack(draws, 1)
