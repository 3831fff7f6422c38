import copy
import dataclasses
import itertools

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from numba import njit
from scipy import special, stats
from sklearn.linear_model import Ridge

from geweke import KINDS, z_scores
from mixfa.estimators.glfm.diagnostics import diagnose
from mixfa.heads import ArgmaxHead, ProbitHead, WarpedHead, build_heads
from mixfa.models.glfm import chain as chain_module
from mixfa.models.glfm import pseudo, split_merge
from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.chain import FeatureChain, Prior
from mixfa.models.glfm.collapsed import log_marginal, sum_rows
from mixfa.models.glfm.consensus import shared_features
from mixfa.models.glfm.draw import FeatureDraw
from mixfa.models.glfm.model import mean_summary
from mixfa.models.glfm.sampling import Sampling
from mixfa.models.glfm.sweep import sweep_rows
from mixfa.models.glfm.truncated import DRAW, LOWER, UPPER, draw_truncated, new_batch
from mixfa_kernels._numba.streams import uniform
from mixfa_kernels._numba.vectors import WIDTH
from tables import modality_values

LIMIT = 4.5  # for some twenty t statistics of 24 degrees of freedom


@pytest.mark.parametrize("kind", KINDS)
def test_geweke_for_each_type(kind):
    assert np.abs(z_scores([kind], 1000)).max() < LIMIT


def test_geweke_for_all_types_with_a_pinned_row_and_sampled_priors():
    # The weights' variance moves slowly, and short batches would understate its error.
    assert (
        np.abs(z_scores(KINDS, 6000, pinned=1, sample_alpha=True, weight_variance=None)).max()
        < LIMIT
    )


def test_with_every_cell_missing_the_features_follow_the_prior():
    assert (
        np.abs(z_scores(["real"], 1000, missing=1, bias=False, alpha=2.0, max_features=15)).max()
        < LIMIT
    )


@pytest.mark.parametrize("term", ["the prior odds", "the thresholds' prior", "the noise's count"])
@pytest.mark.long
def test_geweke_fails_when_a_term_is_broken(term, monkeypatch):
    sweep, move, draw = (
        chain_module.sweep_rows,
        chain_module.move_thresholds,
        FeatureChain._draw_weights,
    )

    def wrong_odds(*arguments):  # m : N, in place of m : N − m, for a typical m
        first, rows, alpha, variance = arguments[5]
        sweep(*arguments[:5], (first, rows + 3, alpha * (rows + 3) / rows, variance), arguments[6])

    def wrong_count(self, *arguments):  # as if the weights had not been integrated out
        prior = self.prior
        self.prior = dataclasses.replace(prior, noise_shape=prior.noise_shape + 1.5)
        log_occam_factor, self.prior = draw(self, *arguments), prior
        return log_occam_factor

    monkeypatch.setattr(
        *{
            "the prior odds": (chain_module, "sweep_rows", wrong_odds),
            "the thresholds' prior": (
                chain_module,
                "move_thresholds",
                lambda *a: move(*a[:5], 1e6, a[6]),
            ),
            "the noise's count": (FeatureChain, "_draw_weights", wrong_count),
        }[term]
    )
    assert np.abs(z_scores(["ordinal"], 1000)).max() > LIMIT


@pytest.mark.long
def test_geweke_with_a_fixed_noise_variance_and_a_wide_prior_on_thresholds():
    settings = {"noise_variance": 0.4, "threshold_variance": 3.0}
    # The thresholds cross this prior slowly, and short batches would understate their error.
    assert np.abs(z_scores(["real", "ordinal"], 10_000, **settings)).max() < LIMIT


@pytest.mark.parametrize(
    "broken", [None, *(pytest.param(x, marks=pytest.mark.long) for x in ("q", "the pairs"))]
)
def test_geweke_with_splits_and_merges_in_place_of_most_row_updates(broken, monkeypatch):
    """The row updates would hide a fault in the moves, so they run in one sweep of five."""
    allocate, choice_ratio = split_merge.allocate, split_merge.log_choice_ratio
    if broken:  # compiled code would not see a patched function
        monkeypatch.setattr(split_merge, "_split_or_merge", split_merge._split_or_merge.py_func)
        for name in ("reseed", "uniform"):  # NumPy warns when their integers wrap around
            monkeypatch.setattr(split_merge, name, njit(getattr(split_merge, name)))
    sweep, calls, changes = chain_module.sweep_rows, itertools.count(), []

    def counted(observations, features, *others):
        before = features.any(0).sum()
        split_merge.split_or_merge(observations, features, *others)
        changes.append(features.any(0).sum() - before)

    monkeypatch.setattr(chain_module, "split_or_merge", counted)
    monkeypatch.setattr(chain_module, "sweep_rows", lambda *a: next(calls) % 5 or sweep(*a))
    if broken == "q":
        monkeypatch.setattr(split_merge, "allocate", lambda *a: 0.5 * allocate(*a))
    elif broken == "the pairs":
        monkeypatch.setattr(split_merge, "log_choice_ratio", lambda _: choice_ratio(0))
    largest = np.abs(z_scores(["real", "categorical"], 2500, pinned=1)).max()
    assert (largest > LIMIT) == bool(broken)
    assert min(changes.count(1), changes.count(-1)) > 300


def test_the_marginal_likelihood_is_a_gaussian_density():
    rng = np.random.default_rng(0)
    features, y = (rng.random((9, 4)) < [0.5, 0, 0.3, 0.7]).astype(float), rng.normal(size=(9, 3))
    density = stats.multivariate_normal(np.zeros(9), np.eye(9) + 0.7 * features @ features.T)
    expected = density.logpdf(y.T).sum() - stats.norm.logpdf(y).sum()
    sums, _, _ = sum_rows(pseudo.Pseudo(y, None, y), features.astype(np.uint8))
    solved = np.empty_like(sums)
    assert log_marginal(sums, 3, 0.7, solved) == pytest.approx(expected)
    ridge = Ridge(1 / 0.7, fit_intercept=False).fit(features, y).coef_.T
    np.testing.assert_allclose(solved[:, WIDTH : WIDTH + 3], ridge)


def test_storing_the_pseudo_observations_does_not_change_a_chain(monkeypatch):
    heads, values = calibrated(80)
    sampling = Sampling(heads, values, torch.ones(80, dtype=torch.bool), Prior())
    stored, drawn_again = sampling.chain(1), sampling.chain(1)
    expected = [stored.sweep(number) for number in range(20)]
    monkeypatch.setattr(pseudo, "_MAX_STORED", 0)
    assert [drawn_again.sweep(number) for number in range(20)] == expected


def test_a_feature_that_starts_in_two_halves_is_merged():
    rng = np.random.default_rng(0)
    has_it = rng.random(400) < 0.4
    values = torch.tensor(rng.normal(4 * has_it[:, None], size=(400, 6)))
    heads = build_heads(["real"] * 6, [0] * 6)
    heads["real"].calibrate(values, torch.ones(400).double())
    sampling = Sampling(heads, values, torch.ones(400, dtype=torch.bool), Prior())
    for seed in range(3):
        chain, halves = sampling.chain(seed), rng.random(400) < 0.5
        chain.features[:, 1:] = 0
        chain.features[:, 1:3] = torch.tensor(has_it[sampling.order, None] & np.c_[halves, ~halves])
        for number in range(40):
            chain.sweep(number)
        assert (chain.features[:, 1:].sum(0) > 20).sum() == 1


@pytest.mark.parametrize("seed", range(3))
def test_features_are_matched_up_to_order_and_complement(seed):
    rng = np.random.default_rng(seed)
    true, presence = rng.random((3, 300)) < 0.3, rng.random((40, 3)) < [1.0, 0.75, 0.4]
    draws = []
    for is_present in presence:
        own = np.r_[true[is_present], rng.random((2, 300)) < 0.3] ^ (rng.random(300) < 0.03)
        draws.append(rng.permutation(own ^ (rng.random((len(own), 1)) < 0.4)).astype(float))
    found = shared_features(draws)
    assert [f.stability for f in found] == [*presence.mean(0), *[1 / 40] * 80]
    for feature, cells in zip(found, true, strict=False):
        minority = feature.complement() if feature.share > 0.5 else feature
        np.testing.assert_allclose(minority.probabilities, cells, atol=0.25)


@pytest.mark.parametrize(
    "limits",
    [
        (-np.inf, np.inf),
        (-0.5, 3.0),
        (0.1, 4.0),
        (1.0, 1.5),
        (0.4, np.inf),
        (-np.inf, -300.0),
        (40.0, 40.1),
    ],
)
@pytest.mark.parametrize("by_inversion", [False, True])
def test_truncated_normals_are_scipys(limits, by_inversion):
    batch, _ = new_batch(20_000)
    batch[LOWER], batch[UPPER] = limits
    draw_truncated(batch, 20_000, np.zeros(1, np.uint64), by_inversion)
    assert stats.kstest(batch[DRAW], stats.truncnorm(*limits).cdf).pvalue > 1e-3


@pytest.mark.parametrize("width", [1e-6, 0.5, 4.0, np.inf])
def test_inversion_gives_the_quantile_of_each_uniform_draw(width):
    batch, streams = new_batch(1000)
    batch[UPPER], streams[:] = np.linspace(-9.9, min(width / 2, 9), 1000) - 1e-7, np.arange(1000)
    batch[LOWER], draw = batch[UPPER] - width, njit(uniform)
    uniforms = [draw(streams[index : index + 1].copy()) for index in range(1000)]
    expected = stats.truncnorm.ppf(uniforms, batch[LOWER], batch[UPPER])
    draw_truncated(batch, 1000, streams, True)
    np.testing.assert_allclose(batch[DRAW], expected, atol=1e-11, rtol=0)


def test_a_rows_update_visits_its_patterns_as_their_marginal_likelihood_says():
    """Ten features take two vectors of slots, and three of them are in doubt for the first row."""
    rng = np.random.default_rng(0)
    features, weights = rng.random((40, 11)) < 0.5, rng.normal(0, 3, (11, 9))
    features[:, 0], doubtful = True, [2, 7, 10]
    weights[doubtful] /= 8
    y, features = rng.normal(features @ weights), features.astype(np.uint8)
    limits, nothing = y.copy(), np.zeros((40, 0), np.int32)
    limits[0, 4] = np.nan
    cells = Cells(limits, limits, nothing, nothing, np.array([9]), np.zeros(40))

    logs, trial = [], features.astype(float)
    for pattern in itertools.product([0, 1], repeat=3):
        trial[0, doubtful], shares = pattern, features[1:, doubtful].sum(0) / 40
        density = stats.multivariate_normal(np.zeros(40), np.eye(40) + 4.0 * trial @ trial.T)
        log_prior = stats.bernoulli.logpmf(pattern, shares).sum()
        logs.append(density.logpdf(np.delete(y, 4, 1).T).sum() + log_prior)

    observations, visits = pseudo.Pseudo(y, None, y), np.zeros(8)
    sums, _, _ = sum_rows(observations, features)
    for seed in range(4000):
        sweep_rows(cells, observations, features, np.zeros(3, int), sums, (1, 40, 1.0, 4.0), seed)
        visits[features[0, doubtful] @ [4, 2, 1]] += 1
    assert stats.chisquare(visits, 4000 * special.softmax(logs)).pvalue > 1e-3
    np.testing.assert_allclose(sums, sum_rows(observations, features)[0], atol=1e-9)


def calibrated(rows):
    values, kinds, sizes = modality_values(
        ["real", "positive", "count", "ordinal", "categorical"], rows
    )
    heads = build_heads(kinds, sizes, {"ordinal": ProbitHead, "categorical": ArgmaxHead})
    for head in heads.values():
        head.calibrate(values[:, head.columns], torch.ones(rows).double())
    return heads, values


def test_tempering_shrinks_the_weights_and_then_restores_their_prior():
    heads, values = calibrated(80)
    sampling = Sampling(heads, values, torch.ones(80, dtype=torch.bool), Prior(weight_variance=5.0))
    chain, variances = sampling.chain(0, n_tempered=4), []
    for number in range(1, 6):
        chain.sweep(number)
        variances.append(float(chain.weight_variance))
    assert variances == pytest.approx([0.25, 0.5, 1, 5, 5])


def test_a_state_dict_is_all_that_a_chain_needs_to_go_on():
    heads, values = calibrated(80)
    sampling = Sampling(heads, values, torch.ones(80, dtype=torch.bool), Prior(sample_alpha=True))
    first, second = sampling.chain(1), sampling.chain(2)
    for number in range(5):
        first.sweep(number)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert [first.sweep(n) for n in range(5, 9)] == [second.sweep(n) for n in range(5, 9)]


@torch.no_grad()
def test_annealing_is_unbiased_for_the_exact_sum():
    torch.manual_seed(0)
    heads, values = calibrated(200)
    draw, values = FeatureDraw(heads, 4, 4), values[:5]
    draw.weights.normal_(0, 0.5), draw.feature_probabilities.uniform_(0.1, 0.7)
    heads["real"].log_noise_variance.fill_(-1.0)
    patterns, logs = draw.enumerate(values)
    (features,), (log_weights,) = draw.anneal(values.repeat(4000, 1), np.arange(20_000), [0])
    ratios = (log_weights.view(4000, 5) - logs.logsumexp(0)).exp()
    assert ((ratios.mean(0) - 1).abs() < 4 * ratios.std(0) / 4000**0.5).all()
    assert ratios.std(0).max() < 3
    means = (ratios[..., None] * features.view(4000, 5, 4)).sum(0) / ratios.sum(0)[:, None]
    exact = logs.softmax(0).T @ patterns[:, 0].double()
    torch.testing.assert_close(means, exact, atol=0.04, rtol=0)

    # Even without their weights, averaged runs are right, and far less noisy.
    averaged = draw.anneal(values.repeat(400, 1), np.arange(2000), [0], 40)[0].view(400, 5, 4)
    torch.testing.assert_close(averaged.mean(0), exact, atol=0.03, rtol=0)
    assert averaged.var(0).mean() < 0.2 * (exact * (1 - exact)).mean()


@torch.no_grad()
def test_only_the_needed_categorical_cells_are_summarised():
    torch.manual_seed(0)
    head, predictor = ArgmaxHead([0, 1], [3, 100]), 2 * torch.randn(4, 50, 103).double()
    weights, needed = torch.randn(4, 50).double().softmax(0), torch.rand(50, 2) < 0.5
    expected = (weights[..., None] * head.log_probabilities(predictor).exp()).sum(0)
    expected *= needed.repeat_interleave(torch.tensor([3, 100]), 1)
    torch.testing.assert_close(mean_summary(head, predictor, weights, needed), expected)


def test_the_multinomial_probit_is_a_normal_orthant():
    means = np.array([0.3, -2.5, 1.2, 0.0])
    with torch.no_grad():
        result = ArgmaxHead([0], [4]).probabilities(torch.tensor(means)[None])[0]
    for level, probability in enumerate(result):
        differences = stats.multivariate_normal(
            np.delete(means, level) - means[level], np.eye(3) + 1, seed=0, abseps=1e-8
        )
        assert probability == pytest.approx(differences.cdf(np.zeros(3)), rel=2e-4)


@pytest.mark.parametrize("transform", ["auto", "identity", "log1p", "asinh", "log1p_from_top"])
@pytest.mark.parametrize("kind", ["real", "positive", "count"])
@torch.no_grad()
def test_a_transformed_column_is_normalised_and_has_its_stated_mean(kind, transform):
    cells = np.random.default_rng(0).standard_t(3, (400, 1)).clip(-8, 8) * 2 + 4
    cells = {"real": cells, "positive": cells.clip(0), "count": cells.clip(0).round()}[kind]
    head, predictor = WarpedHead([0], kind, transform), torch.full((1, 1), 0.2).double()
    head.calibrate(torch.tensor(cells), torch.ones(400).double())
    head.log_noise_variance.fill_(-1.5)
    step = 1.0 if kind == "count" else 0.005
    grid = torch.arange(-150 * (kind == "real"), 150, step, dtype=torch.float64)[:, None]
    mass = head(grid, predictor).exp() * torch.where((grid == 0) & (kind == "positive"), 1, step)
    assert mass.sum().item() == pytest.approx(1, abs=1e-3)
    assert head.mean(predictor).item() == pytest.approx((mass * grid).sum().item(), rel=0.02)
    location, std = head.warped_normal(predictor)
    below = stats.norm.cdf(head.warped_at_most(torch.tensor([[4.7]]).double()), location, std)
    assert below.item() == pytest.approx(mass[grid <= 4.7].sum().item(), abs=3e-3)


def test_an_outlying_predictor_raises_a_heavy_tailed_mean_only_linearly():
    cells, head = torch.tensor(np.random.default_rng(0).standard_cauchy((500, 1))), WarpedHead([0])
    head.calibrate(cells, torch.ones(500).double())
    assert head.mean(
        torch.tensor([[-12.0], [12.0]]).double()
    ).abs().max() < 50 * cells.abs().quantile(0.99)


def test_diagnostics_match_the_theory_of_an_autoregression():
    rng, autocorrelation = np.random.default_rng(0), 0.8
    chains = rng.normal(size=(4, 5000))
    for step in range(1, 5000):
        chains[:, step] = (
            autocorrelation * chains[:, step - 1]
            + np.sqrt(1 - autocorrelation**2) * chains[:, step]
        )
    result = diagnose(chains)
    assert result["r_hat"] < 1.01
    assert result["effective_size"] == pytest.approx(
        20_000 * (1 - autocorrelation) / (1 + autocorrelation), rel=0.15
    )
    assert diagnose(chains + np.arange(4)[:, None])["r_hat"] > 1.3
    assert diagnose(chains + np.linspace(0, 4, 5000))["r_hat"] > 1.2
    assert diagnose(np.ones((2, 50)))["r_hat"] == 1


@pytest.mark.parametrize("fault", ["none", "spread", "location", "drift"])
def test_r_hat_and_the_effective_size_are_those_of_arviz(fault):
    chains = np.random.default_rng(0).normal(size=(4, 1000))
    chains[0] = {
        "none": chains[0],
        "spread": 10 * chains[0],
        "location": 1 + chains[0],
        "drift": np.linspace(-2, 2, 1000) + chains[0],
    }[fault]
    result = diagnose(chains)
    assert result["r_hat"] == pytest.approx(array_stats.rhat(chains), rel=1e-9)
    assert (result["r_hat"] > 1.05) == (fault != "none")
    assert result["effective_size"] == pytest.approx(array_stats.ess(chains), rel=0.1)
