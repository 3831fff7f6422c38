"""One group's parameters in the forms that item response theory and structural equations report."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from mixfa.heads import Head
from mixfa.heads.guessing import ThreeParameterHead
from mixfa.heads.normal import LOG_2PI
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.moments import conditional_moments, moments_given_factors
from mixfa.models.classical.regression import RegressionPrior
from mixfa.models.classical.rules import prior_rule
from mixfa.models.classical.units import steps_of
from mixfa.models.factor.axes import FactorMoments

_MAX_CORRELATION = 0.9995
_DIFFERENCE, _N_DRAWS = 1e-4, 2000


class Estimates(NamedTuple):
    """The tensors may have common leading dimensions. What a head does not have is NaN."""

    loadings: Tensor  # (entries, factors), as ``GroupModel.loadings`` gives them
    slopes: Tensor  # (entries, factors), in the data's units after any transform
    cross: Tensor  # (entries, factors), as in ``FactorMoments``
    covariance: Tensor  # (factors, factors)
    mean: Tensor  # (factors,)
    intercepts: Tensor  # (entries,), of numbers and of categorical levels
    residual_variances: Tensor  # (entries,)
    steps: Tensor  # (levels,): the d for which the link's argument is predictor + d
    thresholds: Tensor  # (levels,): the normal quantile of the proportion below
    guessing: Tensor  # (entries,)
    coefficients: Tensor  # (factors, regressors), in the covariates' own units
    origin: Tensor  # (factors,): what is added to the mean where the covariates are zero


def _normal_thresholds(head: Head, masses: Tensor) -> Tensor:
    """Compute the normal quantile of the mass below each level. A column's first has −∞."""
    counts = torch.tensor(head.levels, device=masses.device)
    below = masses.cumsum(0) - masses
    below = below - below[counts.cumsum(0) - counts].repeat_interleave(counts)
    return ndtri(below.clamp(0.0, 1 - 1e-15))


def _has_latent_response(head: Head) -> bool:
    """Say whether its levels, guesses apart, are intervals of the predictor plus a known noise."""
    is_binary_logit = head.supports("softmax") and max(head.levels) == 2
    return head.supports("latent_response") or is_binary_logit or type(head) is ThreeParameterHead


def _one_entry_correlations(
    group: GroupModel, head: Head, deviation: Tensor, offset: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Correlate each column's latent response with its predictor, and find any levels' thresholds.

    The predictor is normal, with mean ``offset`` and standard deviation ``deviation``. A head with
    no latent response gets Pearson's correlation, or the polyserial one if it has levels.
    """
    closed_form = deviation / (deviation.square() + noise).sqrt()
    if head in group.gaussian:
        return closed_form, offset[:0]
    nodes, log_weights = prior_rule(1).tensors(offset)
    predictor, node_masses = offset + nodes * deviation, log_weights.exp()
    if not head.has_levels:
        first, second = conditional_moments(group, head, predictor)
        variance = node_masses @ second - (node_masses @ first).square()
        return node_masses @ (nodes * first) / variance.sqrt(), offset[:0]
    thresholds = _normal_thresholds(
        head, node_masses @ head.level_log_probabilities(predictor).exp()
    )
    if _has_latent_response(head):
        return closed_form, thresholds
    covariance = node_masses @ (nodes * conditional_moments(group, head, predictor)[0])
    owner = torch.repeat_interleave(torch.tensor(head.levels, device=offset.device))
    densities = torch.zeros_like(offset).index_add(
        0, owner, (-0.5 * (thresholds**2 + LOG_2PI)).exp()
    )
    return (covariance / densities).clamp(-_MAX_CORRELATION, _MAX_CORRELATION), thresholds


def latent_moments(group: GroupModel) -> tuple[FactorMoments, Tensor]:
    """Compute the latent responses' covariances with the factors, and each level's threshold.

    A categorical column has neither, so its rows are those of its indicators.
    """
    (slopes, offset), noise = group.whitened(), group.noise_variances()
    deviations, cross, thresholds = (slopes.square().sum(1) + 1e-24).sqrt(), [], []
    for head, rows in zip(group.ordered, group.entries, strict=True):
        if head in group.softmax:
            nodes, log_weights = prior_rule(group.n_components).tensors(offset)
            predictor = torch.addmm(offset[rows], nodes, slopes[rows].T)
            node_masses = log_weights.exp()
            first, second = conditional_moments(group, head, predictor)
            variance = (node_masses @ second - (node_masses @ first).square()).clamp_min(1e-300)
            cross.append(first.T * node_masses @ nodes / variance.sqrt()[:, None])
            thresholds.append(offset.new_full((sum(head.levels),), torch.nan))
            continue
        response = deviations[rows], offset[rows], noise[rows]
        correlations, quantiles = _one_entry_correlations(group, head, *response)
        cross.append(slopes[rows] * (correlations / deviations[rows])[:, None])
        thresholds.append(quantiles)
    root = group.prior.root()
    return FactorMoments(torch.cat(cross) @ root.T, root @ root.T), torch.cat(thresholds)


def _steps(head: Head, like: Tensor) -> Tensor:
    if head.parametrisation in ("logits", "cumulative") and max(head.widths) == 1:
        return steps_of(head)
    return like.new_full((sum(head.levels),), torch.nan)


def estimates(group: GroupModel) -> Estimates:
    (moments, thresholds), slopes = latent_moments(group), group.slopes()
    units = torch.ones_like(slopes[:, 0])
    intercepts, variances, guessing = slopes.new_full((3, len(slopes)), torch.nan)
    heads: list[Any] = group.ordered
    for head, rows in zip(heads, group.entries, strict=True):
        if head.parametrisation == "gaussian" and not head.has_levels:
            intercepts[rows], deviation = head.warped_normal(torch.zeros_like(head.centre))
            units[rows], variances[rows] = head.scale, deviation.square()
        elif head.parametrisation == "glm":
            intercepts[rows] = head.intercept
        elif head.parametrisation == "logits" and head.widths == list(head.levels):
            intercepts[rows] = torch.cat([x - x.mean() for x in head.intercept.split(head.levels)])
        elif isinstance(head, ThreeParameterHead):
            guessing[rows] = head.guessing_logit.sigmoid()
    regression = slopes[:0].T, torch.zeros_like(slopes[0])
    if isinstance(group.prior, RegressionPrior):
        regression = group.prior.raw_coefficients(), group.prior.origin()
    steps = torch.cat([units[:0], *(_steps(head, units) for head in group.discrete)])
    return Estimates(
        group.loadings(),
        slopes * units[:, None],
        *moments,
        group.prior.mean.clone(),
        intercepts,
        variances,
        steps,
        thresholds,
        guessing,
        *regression,
    )


@torch.no_grad()
def standardised_differences(focal: GroupModel, reference: GroupModel) -> tuple[Tensor, Tensor]:
    """Compute for each entry √E(d²) / s and E(d) / s over the focal group's factors.

    d is the difference of the two groups' E[entry | z], and s is the entry's standard deviation
    in the focal group. The first is Nye and Drasgow's d_MACS.
    """
    nodes, log_weights = prior_rule(focal.n_components).tensors(focal.prior.mean)
    factors, node_masses = focal.prior.unwhiten(nodes), log_weights.exp()
    first, second = moments_given_factors(focal, factors)
    deviation = (node_masses @ second - (node_masses @ first).square()).clamp_min(1e-12).sqrt()
    difference = (first - moments_given_factors(reference, factors)[0]) / deviation
    return (node_masses @ difference.square()).sqrt(), node_masses @ difference


def expected_values(group: GroupModel, factors: Tensor) -> Tensor:
    """Compute at (points, factors) the numbers' means, followed by the levels' probabilities."""
    predictor, parts = factors @ group.slopes().T, []
    for head, rows in zip(group.continuous, group.entries, strict=False):
        parts.append(head.expected_value(predictor[:, rows]))
    if group.discrete:
        parts.append(group.level_log_probabilities(predictor, group.discrete).exp())
    return torch.cat(parts, 1)


def column_information(group: GroupModel, factors: Tensor, direction: Tensor) -> Tensor:
    """Compute each column's Fisher information about a move of z along ``direction``.

    It is a sum over the levels of a discrete column, slope² / noise for a linear Gaussian, and a
    mean over seeded draws for any other. The result has shape (points, places).
    """
    slopes, layout = group.slopes(), group.layout
    predictor, step, parts = factors @ slopes.T, _DIFFERENCE * slopes @ direction, []
    for head, rows in zip(group.continuous, group.entries, strict=False):
        if head in group.gaussian and head.linear:
            constant = (step[rows] / _DIFFERENCE).square() / group.noise_variances()[rows]
            parts.append(constant.expand(len(factors), -1))
            continue
        generator, by_point = torch.Generator(slopes.device).manual_seed(0), []
        for point in predictor[:, rows]:
            at = point.expand(_N_DRAWS, -1)
            draws = head.sample(at, generator.manual_seed(0))
            change = head.log_prob(draws, at + step[rows]) - head.log_prob(draws, at - step[rows])
            by_point.append((change / (2 * _DIFFERENCE)).square().mean(0))
        parts.append(torch.stack(by_point))
    if group.discrete:
        below, at, above = (
            group.level_log_probabilities(predictor + side * step, group.discrete)
            for side in (-1, 0, 1)
        )
        by_level = at.exp() * ((above - below) / (2 * _DIFFERENCE)).square()
        totals = by_level.new_zeros(len(factors), len(layout.columns))
        parts.append(totals.index_add_(1, layout.level_place, by_level)[:, layout.n_continuous :])
    return torch.cat(parts, 1)
