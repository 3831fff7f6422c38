"""MMFA's learnt priors, against dense algebra, sampling and SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from mixfa.heads import build_heads
from mixfa.models.linalg import equal_rows
from mixfa.models.mmfa.explained import explained_variance
from mixfa.models.mmfa.exposure import Exposure
from mixfa.models.mmfa.model import MMFAModel
from mixfa.models.mmfa.relevance import surplus_factors
from mixfa.models.mmfa.sparse import SparsePosterior
from mixfa.models.mmfa.start import start_from_spectrum, start_learnt_prior
from mixfa.models.mmfa.steps import MMFASteps

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


def two_views(rows=60, width=12, seed=0):
    """A factor on both views and one on the first. The second is absent in a tenth of the rows."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(2, 2 * width)) * (rng.random((2, 2 * width)) < 0.6)
    loadings[1, width:] = 0
    values = rng.normal(size=(rows, 2)) @ loadings + rng.normal(size=(rows, 2 * width))
    values[: rows // 10, width:] = np.nan
    return torch.tensor(values), [0] * width + [1] * width


def passes(values, views, prior, rank, count, damping=1.0):
    """Plain EM with no safeguard. Returns the steps at the last pass, and each pass's objective."""
    weights, n_columns = torch.ones(len(values)).double(), values.shape[1]
    model = MMFAModel(build_heads(["real"] * n_columns, [0] * n_columns), rank, views=views)
    model.calibrate(values, weights)
    start_from_spectrum(model, values, weights, torch.Generator().manual_seed(0))
    start_learnt_prior(model, prior, is_warm=False)
    steps, curve = MMFASteps(model, prunes=True), []
    steps.assign_chunks([slice(0, len(values))])
    for number in range(count):
        if number:
            steps.m_step(damping)
        steps.begin_pass()
        sums = steps.e_step(values, weights, 0)
        curve.append(len(values) * steps.objective(sums))
        steps.accept(sums)
    return steps, np.array(curve)


@pytest.mark.parametrize("seed", range(6))
def test_the_spike_and_slab_is_the_exact_posterior_of_one_factor(seed):
    """With one factor nothing is approximated, so the mean alone must give back all of it."""
    rng = np.random.default_rng(seed)
    levels, count, deviation, share = 1 + 3 * (seed % 2), 40.0, 10 ** rng.uniform(-1, 0.5), 0.02
    chances = rng.dirichlet(np.ones(levels + 1))[:levels]
    curvature = np.diag(chances) - np.outer(chances, chances)
    linear = count * curvature @ rng.normal(0, 0.4 * seed, levels)
    slab = np.linalg.inv(count * curvature + np.eye(levels) / deviation**2)
    slab_mean = slab @ linear
    evidence = stats.multivariate_normal(cov=deviation**2 * np.eye(levels)).logpdf(0 * linear)
    evidence -= stats.multivariate_normal(slab_mean, slab).logpdf(0 * linear)
    inclusion = special.expit(special.logit(share) + evidence)
    mean = inclusion * slab_mean
    covariance = inclusion * (slab + np.outer(slab_mean, slab_mean)) - np.outer(mean, mean)

    def one(number):
        return torch.tensor([[number]], dtype=torch.float64)

    heads = torch.tensor(chances), torch.tensor(chances), torch.zeros(levels).long()
    prior = one(deviation), one(special.logit(share))
    posterior = SparsePosterior(one(count)[None], *heads, *prior, torch.tensor(mean)[:, None])
    assert posterior.inclusion.item() == pytest.approx(inclusion, rel=1e-6)
    assert posterior.summed_covariance().item() == pytest.approx(covariance.trace(), rel=1e-6)
    curved = (curvature @ covariance).trace()
    assert posterior.variance_curvature().item() == pytest.approx(curved, rel=1e-6)
    expected = linear @ mean - 0.5 * count * (mean @ curvature @ mean + curved)
    bound = expected - posterior.kl_divergence(torch.tensor(mean)[:, None]).item()
    assert bound == pytest.approx(np.logaddexp(np.log(share) + evidence, np.log1p(-share)))
    draws = posterior.sample_deviations(100_000, torch.Generator().manual_seed(0))[..., 0].numpy()
    assert np.abs(draws.T @ draws / len(draws) - covariance).max() < 0.1 * covariance.max()


@pytest.mark.parametrize("prior", ["ard", "sparse"])
@pytest.mark.parametrize("seed", range(3))
def test_damped_steps_never_lower_the_objective(prior, seed):
    curve = passes(*two_views(seed=seed), prior, rank=4, count=20, damping=0.5)[1]
    assert np.diff(curve).min() > 0


@pytest.mark.parametrize("prior", ["ard", "sparse"])
def test_the_fit_ends_where_no_change_of_the_prior_or_the_basis_helps(prior):
    values, views = two_views(rows=150)
    steps, curve = passes(values, views, prior, rank=4, count=40)
    model, weights = steps.model, torch.ones(len(values)).double()
    assert model.prior.is_active.sum() == 2
    shares = explained_variance(model, torch.eye(4).double())[:, model.prior.is_active]
    assert shares.flatten().sort().values[:2].tolist() == [
        pytest.approx(0, abs=0.01),
        pytest.approx(0.2, abs=0.15),
    ]

    def gain(tensor, moved):
        kept = tensor.clone()
        tensor.copy_(moved)
        steps.begin_pass()
        value = len(values) * steps.objective(steps.e_step(values, weights, 0))
        tensor.copy_(kept)
        return value - curve[-1]

    strong = explained_variance(model, torch.eye(4).double()) > 0.05
    first, second = model.prior.is_active.nonzero()[:, 0]
    for step in (-0.1, 0.1):
        assert gain(model.prior.variance, model.prior.variance * (1 + step * strong)) < 0
        assert gain(model.prior.log_odds, model.prior.log_odds + step * strong) < 1e-3
        turn = torch.eye(5).double()
        turn[first, second], turn[second, first] = step / 5, -step / 5
        assert gain(model.loadings, model.loadings @ turn) < 0


def test_a_factors_worth_is_what_removing_it_costs():
    rng = np.random.default_rng(0)
    values = torch.tensor(
        rng.normal(size=(2000, 1)) * [0.4, 0.6, 0.8, 1.0] + rng.normal(size=(2000, 4))
    )
    steps, curve = passes(values, None, "ard", rank=1, count=60)
    model, rows = steps.model, len(values)
    divergences = model.loading_posterior().factor_divergences(model.loadings)

    def is_kept(charge):
        return not surplus_factors(model, steps.sums, divergences + charge)[0].item()

    worth = optimize.bisect(lambda charge: is_kept(charge) - 0.5, 0, 1e5, xtol=0.01)
    independent = stats.norm.logpdf(values, values.mean(0), values.std(0)).sum()
    independent -= 4 * 0.5 * np.log(rows)  # what the offsets pay
    assert worth == pytest.approx(curve[-1] - independent, rel=0.02)


def test_units_with_one_pattern_of_gaps_share_their_sums():
    generator = torch.Generator().manual_seed(0)
    patterns = torch.randint(3, (30, 5), generator=generator).double()
    exposure = patterns[:, torch.randint(5, (200,), generator=generator)]
    shared, weights = Exposure(exposure), torch.rand(30, generator=generator).double()
    by_unit, by_row = (torch.randn(n, 3, 3, generator=generator).double() for n in (200, 30))
    assert shared.patterns.shape == (30, 5)
    expected = torch.einsum("nu,ukl->nkl", exposure, by_unit)
    torch.testing.assert_close(shared.sum_by_row(by_unit), expected)
    expected = torch.einsum("n,nu,nkl->ukl", weights, exposure, by_row)
    torch.testing.assert_close(shared.moment_sums(by_row, by_row, weights)["moments"], expected)


def test_rows_that_differ_in_one_place_are_never_taken_for_equal():
    rows = 1 - torch.eye(3000).double()
    examples, copies = equal_rows(rows)
    assert torch.equal(rows[examples[copies]], rows)
