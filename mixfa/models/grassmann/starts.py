"""Starting points for the fit of a Grassmann distribution."""

import torch
from torch import Tensor

from mixfa.distributions.transforms import dominant_pair
from mixfa.models.correlations import PairMoments
from mixfa.models.grassmann.guttman import fit_guttman_scales, guttman_factors
from mixfa.models.grassmann.model import (
    GrassmannModule,
    GrassmannParameters,
    dominant_factors,
    dominant_odds,
)
from mixfa.models.grassmann.objective import GrassmannObjective
from mixfa.utils.distinct import merge_equal_rows

# The fraction by which a Guttman start's off-diagonal entries are shrunk, to make its rows strictly
# dominant. Correlations decay along a scale at a rate of about its square root.
_SLACK = 1e-3


@torch.no_grad()
def starting_points(
    objective: GrassmannObjective,
    values: Tensor,
    sample_weight: Tensor,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return starting points for an encoded table, of shape (starts, parameters).

    They are ``count`` random starts, which suit weak correlations, followed by the best one or two
    Guttman scales, which suit strong ones. If ``count`` is 1, only the candidate with the lowest
    loss is returned.

    The real columns start uncorrelated given y, with half of their observed correlations with y.
    This strengthens the correlations within y. A Guttman scale already has those, so it is also
    tried with real columns that are independent of y.
    """
    model, p = objective.model, objective.model.n_real
    rows, totals = merge_equal_rows(model.to_internal(values), sample_weight)
    correlation = PairMoments.of(rows, totals).correlation()[0].nan_to_num()

    def point(odds: Tensor, shift: Tensor) -> Tensor:
        location, cholesky = rows.new_zeros(p), rows.new_zeros(p, p)
        return objective.pack(GrassmannParameters(odds, location, cholesky, shift))

    shift = 0.5 * correlation[p:, :p]
    random_odds = _random_odds(model, correlation[p:, p:], count, generator)
    random = [point(odds, shift) for odds in random_odds]
    scales = [
        point(odds, factor * shift)
        for odds in _guttman_odds(model, *merge_equal_rows(rows[:, p:], totals), generator)
        for factor in ((1.0, 0.0) if p else (0.0,))
    ]
    candidates = scales + random if count == 1 else scales
    batch = objective.prepare(values, sample_weight)
    losses = torch.stack([torch.cat([*objective(x[None], batch)]).sum() for x in candidates])
    best = [candidates[i] for i in losses.nan_to_num(torch.inf).argsort(stable=True)]
    if count == 1:
        return best[0][None]
    # With real columns the starts are evaluated in turn, so each costs as much as the first.
    return torch.stack(random + best[: 1 if p or count < 4 else 2])


def _guttman_odds(
    model: GrassmannModule, rows: Tensor, sample_weight: Tensor, generator: torch.Generator
) -> Tensor:
    """The ``odds`` of the best Guttman scales of binary ``rows``: (starts, 2 or 1, q, q)."""
    partitions = fit_guttman_scales(rows, sample_weight)
    factors = torch.stack([guttman_factors(scales) for scales in partitions])
    diagonal = torch.diag_embed(factors.diagonal(dim1=-2, dim2=-1))
    # The barrier of the unconstrained form keeps its optimum further from the boundary.
    slack = _SLACK if model.dominant else 10 * _SLACK
    factors = diagonal + (1 - slack) * (factors - diagonal)
    odds = dominant_odds(factors / diagonal.sum((1, 3))[:, None, :, None])
    # The gradient vanishes where scales are exactly independent, so add small couplings.
    odds = odds + _off_diagonal_noise(odds, 0.3 / model.n_binary, generator)
    if model.dominant:
        return odds
    b, c = dominant_factors(odds)
    return model.unconstrained_odds(torch.linalg.solve(c, b, left=False))


def _random_odds(
    model: GrassmannModule, correlation: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Random ``odds`` based on the binary columns' ``correlation``: (count, 2 or 1, q, q).

    Independence is not a usable start, because every correlation's gradient is zero there.
    """
    proportions = torch.stack([1 - model.shares, model.shares])
    deviations = proportions.prod(0).sqrt()
    covariance = correlation * deviations.outer(deviations)
    couplings = _initial_couplings(covariance, proportions, count, generator)
    if model.dominant:
        return couplings + torch.diag_embed(proportions.log())
    b, c = dominant_pair(couplings)
    matrix = torch.linalg.solve(c, b, left=False)
    row_scales = proportions[0] / proportions[1] / matrix.diagonal(dim1=1, dim2=2)
    return model.unconstrained_odds(matrix * row_scales[..., None])


def _initial_couplings(
    covariance: Tensor, proportions: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """The off-diagonal entries of B ≈ I − Σ and C ≈ Σ for each start, (count, 2, q, q).

    Even-numbered starts match each covariance c_ij, by Σ_ij = ±√|c_ij| with a random sign and
    Σ_ji = −c_ij / Σ_ij. Each row is divided by its diagonal entry, from the (2, q) ``proportions``
    of 0 and 1, and then shrunk to an absolute sum of at most 1. Odd-numbered starts are pure noise,
    which leaves the signs to the optimiser.
    """
    q = len(covariance)
    signs = 2.0 * torch.randint(2, (count, q, q), generator=generator) - 1
    upper = (signs * covariance.abs().sqrt()).triu(1)
    sigma = upper - (upper * covariance.sign()).mT
    couplings = torch.stack([-sigma, sigma], 1) / proportions[..., None]
    couplings = couplings / couplings.abs().sum(-1, keepdim=True).clamp_min(1.0)
    couplings = couplings + _off_diagonal_noise(couplings, 0.01 / q, generator)
    couplings[1::2] = _off_diagonal_noise(couplings[1::2], 1.5 / q, generator)
    return couplings


def _off_diagonal_noise(like: Tensor, deviation: float, generator: torch.Generator) -> Tensor:
    noise = torch.empty_like(like).normal_(generator=generator)
    return deviation * noise * (1 - torch.eye(like.shape[-1]))
