import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from mixfa.distributions import DiagonallyDominantTransform, MixedGrassmann
from mixfa.distributions.completions import group_rows

P, Q, NAN = 3, 4, float("nan")


@pytest.fixture(params=range(4))
def case(request):
    rng = np.random.default_rng(request.param)
    root = rng.normal(size=(P, P + 3)) / 2
    odds = DiagonallyDominantTransform()(
        torch.tensor(rng.normal(size=(2, Q, Q)))
    ).inverse() - torch.eye(Q)
    parts = rng.normal(size=P), root @ root.T, odds.numpy(), 0.4 * rng.normal(size=(Q, P))
    value = np.r_[rng.normal(size=P), rng.integers(2, size=Q)]
    return MixedGrassmann(*map(torch.tensor, parts)), parts, value, rng


def given(parts, value):
    """p(value), and the mean and covariance of the whole vector given it, state by state."""
    loc, sigma, odds, g = parts
    seen, weights, total, means = ~np.isnan(value[:P]), [], 0, []
    gain = sigma[:, seen] @ np.linalg.inv(sigma[seen][:, seen])
    for y in map(np.array, itertools.product([0.0, 1.0], repeat=Q)):
        weight = np.linalg.det(odds[np.ix_(y == 0, y == 0)]) * np.exp(y @ g @ sigma @ g.T @ y / 2)
        centre, total = loc + sigma @ g.T @ y, total + weight
        if seen.any():
            weight *= stats.multivariate_normal(centre[seen], sigma[seen][:, seen]).pdf(
                value[:P][seen]
            )
        weights.append(weight * ((y == value[P:]) | np.isnan(value[P:])).all())
        means.append(np.r_[centre + gain @ (value[:P] - centre)[seen], y])
    covariance = np.cov(np.transpose(means), aweights=weights, ddof=0)
    covariance[:P, :P] += sigma - gain @ sigma[seen]
    return sum(weights) / total, np.average(means, 0, weights), covariance


def test_joint_marginals_conditionals_and_moments_match_enumeration(case):
    joint, parts, value, rng = case
    masks = np.r_[
        np.ones((1, P + Q), bool),
        np.arange(P + Q)[None] < [[P], [0]],
        rng.random((10, P + Q)) < 0.5,
    ]
    rows = torch.tensor(np.where(masks, NAN, value))
    expected = [given(parts, row) for row in rows.numpy()]
    np.testing.assert_allclose(joint.log_prob(rows).exp(), [x[0] for x in expected], rtol=1e-10)
    np.testing.assert_allclose(joint.expected_value(rows), [x[1] for x in expected], atol=1e-11)
    for row, free, (density, mean, covariance) in zip(rows, masks, expected, strict=True):
        conditional = joint.condition(row)
        np.testing.assert_allclose(conditional.mean, mean[free], atol=1e-11)
        np.testing.assert_allclose(
            conditional.covariance_matrix, covariance[free][:, free], atol=1e-11
        )
        result = conditional.log_prob(torch.tensor(value[free])).exp().item()
        assert result == pytest.approx(given(parts, value)[0] / density)


def test_partial_correlations_and_regressions_match_enumeration(case):
    joint, parts, value, _ = case
    result = joint.partial_correlation(torch.tensor(value))
    for i, j in itertools.combinations(range(P + Q), 2):
        covariance = given(parts, np.where(np.isin(np.arange(P + Q), [i, j]), NAN, value))[2]
        expected = covariance[i, j] / np.sqrt(covariance[i, i] * covariance[j, j])
        assert result[i, j] == result[j, i] == pytest.approx(expected, abs=1e-10)

    means = [given(parts, np.where(np.arange(P + Q) == i, NAN, value))[1][i] for i in range(P + Q)]
    x, y = torch.tensor(value).split([P, Q])
    linear, logistic = joint.linear_regression(), joint.logistic_regression(y)
    np.testing.assert_allclose(
        linear.intercept + linear.on_real @ x + linear.on_binary @ y, means[:P]
    )
    np.testing.assert_allclose((logistic.intercept + logistic.on_real @ x).sigmoid(), means[P:])


def test_draws_have_the_conditional_moments(case):
    joint, parts, value, _ = case
    rows = torch.tensor(np.stack([NAN * value, np.where(np.arange(P + Q) % 2, value, NAN)]))
    draws = joint.sample_missing(rows, 60_000, torch.Generator().manual_seed(0))
    for row, drawn in zip(rows.numpy(), draws.unbind(1), strict=True):
        _, mean, covariance = given(parts, row)
        deviations = np.sqrt(covariance.diagonal().clip(0)) + 1e-6
        assert (np.abs(drawn.mean(0).numpy() - mean) < 0.02 * deviations).all()
        assert (
            np.abs(drawn.T.cov().numpy() - covariance) < 0.04 * np.outer(deviations, deviations)
        ).all()
    assert joint.sample((2, 3)).shape == (2, 3, P + Q)


def test_bad_parameters_are_refused():
    loc, sigma, g = torch.zeros(1), torch.eye(1), torch.zeros(2, 1)
    with pytest.raises(ValueError, match="negative principal minor"):
        MixedGrassmann(loc, sigma, torch.tensor([[1.0, 2], [2, 1]]), g)
    with pytest.raises(ValueError, match="shapes"):
        MixedGrassmann(loc, sigma, torch.eye(2), g.T)
    with pytest.raises(ValueError, match="limit is 22"):
        MixedGrassmann(loc, sigma, torch.eye(30), torch.zeros(30, 1))


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_many_reals_with_gaps_have_their_gaussian_margins_even_if_nearly_collinear(noise):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(12, 8))
    sigma = loadings @ loadings.T + noise**2 * np.eye(12)
    parts = np.zeros(12), sigma, np.ones((1, 1)), np.zeros((1, 12))
    joint = MixedGrassmann(*map(torch.tensor, parts))
    reals = rng.multivariate_normal(np.zeros(12), sigma, 20)
    reals[rng.random(reals.shape) < 0.3] = NAN
    (group,) = group_rows(torch.tensor(np.c_[reals, np.ones(20)]), 12)
    log_joint, precisions = joint.log_joint(group)
    means = joint.expected_value(torch.tensor(np.c_[reals, np.ones(20)]))[:, :12]
    results = log_joint, precisions[group.pattern], means
    for row, found, precision, mean in zip(reals, *results, strict=True):
        seen = np.ix_(~np.isnan(row), ~np.isnan(row))
        expected = stats.multivariate_normal(cov=sigma[seen]).logpdf(row[~np.isnan(row)])
        assert found.item() == pytest.approx(expected + np.log(0.5), abs=1e-7)
        inverse = np.zeros((12, 12))
        inverse[seen] = np.linalg.inv(sigma[seen])
        np.testing.assert_allclose(precision, inverse, atol=1e-6 * np.abs(inverse).max())
        np.testing.assert_allclose(mean, sigma @ inverse @ np.nan_to_num(row), atol=1e-6)
