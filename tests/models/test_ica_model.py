import itertools
from functools import partial

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import expit, log_expit, log_ndtr, logsumexp, ndtr, softmax

from mixfa import simulate_binary_ica
from mixfa.heads.link import LogisticLinkHead, ProbitLinkHead, expected_softplus, to_signs
from mixfa.models.ica import gaussian
from mixfa.models.ica import model as ica
from mixfa.models.ica.blica import BlicaObjective
from mixfa.models.ica.ivae import ElboObjective, LinearIVAEModel
from mixfa.models.ica.likelihood import FullLikelihoodObjective, PairwiseObjective
from mixfa.models.ica.model import BinaryICAModel, identifiability_margin
from mixfa.models.ica.sources import Sources
from mixfa.models.ica.statistics import (
    pair_counts,
    regularise,
    segment_correlations,
    with_fitted_means,
)

SCALE = np.sqrt(np.pi / 8)


def random_model(columns, rank=2, segments=3, kind=BinaryICAModel):
    model, generator = kind(columns, rank, segments), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(0, 0.5, generator=generator)
        model.mixing *= 3
    model.segment_shares = torch.arange(1.0, segments + 1).double() / (
        segments * (segments + 1) / 2
    )
    return model.requires_grad_(False)


def rows_with_gaps(model, count, rate):
    generator = torch.Generator().manual_seed(1)
    rows = model.sample(count, generator)
    return rows.masked_fill(torch.rand(rows.shape, generator=generator) < rate, torch.nan)


def on_a_grid(model, row):
    """log P(row), the posterior on a grid of two sources, the grid, and P(x = 1) on it."""
    axis = np.linspace(-9, 9, 241)
    z = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    mixing, intercept, means, log_variances = (part.numpy() for part in model.weights())
    priors = stats.norm.logpdf(z[:, None], means, np.exp(log_variances / 2)).sum(-1)
    proportions = (
        model.segment_shares.numpy() if row[-1].isnan() else np.arange(len(means)) == int(row[-1])
    )
    centres = SCALE * (intercept + z @ mixing.T)
    signs = 2 * row[:-1].numpy() - 1
    log_joint = logsumexp(priors, 1, b=proportions) + np.nansum(log_ndtr(signs * centres), 1)
    return (
        logsumexp(log_joint) + 2 * np.log(axis[1] - axis[0]),
        softmax(log_joint),
        z,
        ndtr(centres),
    )


LINKS = pytest.mark.parametrize(
    ("kind", "noise"),
    [(ProbitLinkHead, stats.norm(scale=1 / SCALE)), (LogisticLinkHead, stats.logistic())],
    ids=["probit", "logistic"],
)


@LINKS
def test_a_link_head_is_scipys_bernoulli(kind, noise):
    head = kind(range(3))
    values = torch.tensor([[1, 0, np.nan], [0, 1, 1]]).double()
    predictor = 2 * torch.randn(5, 2, 3, generator=torch.Generator().manual_seed(0)).double()
    probability = noise.cdf(predictor)
    expected = np.nan_to_num(stats.bernoulli.logpmf(values, probability))
    np.testing.assert_allclose(head.probability(predictor), probability)
    np.testing.assert_allclose(head(values, predictor), expected)
    np.testing.assert_array_equal(head.predict(predictor), probability > 0.5)
    assert torch.autograd.gradcheck(partial(head, values), predictor.clone().requires_grad_())

    weights = torch.full((5, 2), 0.2).double()
    modes = head.summarise(values, predictor, weights)
    np.testing.assert_array_equal(modes, probability.mean(0) > 0.5)


@LINKS
def test_a_link_head_is_accurate_in_the_tails(kind, noise):
    actual = kind([0, 1])(torch.tensor([[1.0, 0]]).double(), torch.tensor([[-500.0, 500]]).double())
    np.testing.assert_allclose(actual, noise.logcdf(-500))


@LINKS
def test_a_link_head_draws_with_its_probabilities(kind, noise):
    predictor = torch.tensor([-3, 0, 1.5]).double()
    draws = kind(range(3)).sample(predictor.expand(200_000, 3), torch.Generator().manual_seed(0))
    for ones, probability in zip(draws.sum(0).tolist(), noise.cdf(predictor), strict=True):
        assert stats.binomtest(int(ones), 200_000, probability).pvalue > 1e-3


def test_the_probit_head_integrates_out_a_gaussian_predictor():
    head, predictor = ProbitLinkHead(range(3)), stats.norm(0.7, 2)
    expected = predictor.expect(lambda eta: ndtr(SCALE * eta))
    mean, std = head.to_latent(torch.tensor(0.7, dtype=torch.float64)), np.hypot(1, 2 * SCALE)
    assert head.marginal_probability(mean, std).item() == pytest.approx(expected)
    signs = to_signs(torch.tensor([1, 0, np.nan]).double())
    actual = head.marginal_likelihood(signs, mean / std)
    np.testing.assert_allclose(actual, [expected, 1 - expected, 1])
    assert head.from_latent(mean).item() == pytest.approx(0.7)


def test_the_probit_heads_pairs_are_scipys_quadrants():
    arguments = torch.tensor([[0.3], [-1.1], [0.6]], dtype=torch.float64)
    expected = [
        stats.multivariate_normal(cov=[[1, 0.6 * s * t], [0.6 * s * t, 1]]).cdf([0.3 * s, -1.1 * t])
        for s, t in itertools.product([-1, 1], repeat=2)
    ]
    actual = ProbitLinkHead([0, 1]).pair_probabilities(*arguments)
    np.testing.assert_allclose(actual[0], expected, atol=1e-7)


def test_the_logistic_heads_expected_log_prob_matches_quadrature():
    signs, ones = to_signs(torch.tensor([[1, 0, np.nan]]).double()), torch.ones(1, 3).double()
    actual = LogisticLinkHead(range(3)).expected_log_prob(signs, 0.7 * ones, 4 * ones)
    expected = [stats.norm(0.7 * sign, 2).expect(log_expit) for sign in (1, -1)]
    np.testing.assert_allclose(actual[0], [*expected, 0], atol=1e-5)


def test_the_two_links_differ_by_less_than_documented():
    predictor = torch.linspace(-10, 10, 2001).double()
    probit = ProbitLinkHead([0]).probability(predictor).numpy()
    assert np.abs(probit - expit(predictor.numpy())).max() < 0.018


def test_the_heads_add_no_keys_to_model_files():
    keys = {"mixing", "intercept", "source_means", "log_source_variances", "segment_shares"}
    assert set(BinaryICAModel(3, 2, 4).state_dict()) == keys
    assert set(LinearIVAEModel(3, 2, 4).state_dict()) == keys | {"encoder"}


def test_the_model_and_its_objectives_take_the_scale_from_the_head():
    """Doubling the link's scale must be the same as doubling the predictor."""
    rescaled, doubled = random_model(4), random_model(4)
    values, weights = rescaled.sample(60, torch.Generator().manual_seed(0)), torch.ones(60).double()
    values[::3, 1] = torch.nan
    rescaled.head.scale = 2 * SCALE
    doubled.mixing *= 2
    doubled.intercept *= 2
    counts = pair_counts(values, weights, 3)
    correlations, varies = segment_correlations(counts, 0.5)
    blica = partial(BlicaObjective, torch.cat([correlations, varies[:, None]], 1))

    def results(model):
        return (
            model.log_prob(values),
            model.scores(values),
            model.impute(values),
            model.impute_draws(values, 5, torch.Generator().manual_seed(0)),
            model.sample(200, torch.Generator().manual_seed(0)),
            loss_at_current_weights(blica, model, *SEGMENTS),
            loss_at_current_weights(partial(PairwiseObjective, counts), model, *SEGMENTS),
            loss_at_current_weights(FullLikelihoodObjective, model, values, weights),
        )

    torch.testing.assert_close(results(rescaled), results(doubled))


def test_the_elbo_takes_its_likelihood_from_the_decoders_head():
    model = random_model(4, kind=LinearIVAEModel)
    values, weights = model.sample(60, torch.Generator().manual_seed(0)), torch.ones(60).double()
    before, original = model.elbo(values), model.decoder_head.expected_log_prob
    model.decoder_head.expected_log_prob = lambda *arguments: original(*arguments) + 1
    torch.testing.assert_close(model.elbo(values), before + 4)
    loss = loss_at_current_weights(ElboObjective, model, values, weights)
    assert loss == pytest.approx(-before.mean().item() - 4)


@pytest.mark.parametrize(
    ("columns", "log_error", "score_error"), [(5, 0.01, 0.02), (30, 0.15, 0.06)]
)
def test_likelihood_scores_and_imputations_match_quadrature(columns, log_error, score_error):
    model = random_model(columns)
    values = rows_with_gaps(model, 25, 0.2)
    log_prob, scores, filled = model.log_prob(values), model.scores(values), model.impute(values)
    for index, row in enumerate(values):
        expected, posterior, z, probabilities = on_a_grid(model, row)
        assert log_prob[index].item() == pytest.approx(expected, abs=log_error)
        np.testing.assert_allclose(scores[index], posterior @ z, atol=score_error)
        clear = row[:-1].isnan().numpy() & (np.abs(posterior @ probabilities - 0.5) > 0.05)
        np.testing.assert_array_equal(
            filled[index, :-1][clear], (posterior @ probabilities > 0.5)[clear]
        )


def test_a_pattern_has_scipys_orthant_probability():
    model = random_model(4, rank=4)
    mean = model.weights().latent_mean(model.head)[1]
    covariance = model.weights().latent_covariance(model.head)[1]
    signs = np.array([1, -1, -1, 1])
    orthant = stats.multivariate_normal(
        -signs * mean.numpy(), np.outer(signs, signs) * covariance.numpy(), seed=0
    )
    actual = model(torch.tensor([[1.0, 0, 0, 1, 1]]).double()).exp().item()
    assert actual == pytest.approx(orthant.cdf(np.zeros(4)), rel=5e-3)


@pytest.mark.parametrize("columns", [6, 13])  # without and with resampling
def test_the_estimates_sum_to_one_exactly(columns):
    patterns = torch.tensor(list(itertools.product(*[[0.0, 1.0]] * columns, [2.0]))).double()
    assert random_model(columns)(patterns).exp().sum().item() == pytest.approx(1, abs=1e-12)


def test_chunking_changes_nothing(monkeypatch):
    model = random_model(14)
    values = rows_with_gaps(model, 40, 0.1)
    whole = model(values), model.scores(values), model.impute(values)
    monkeypatch.setattr(ica, "LARGE_CHUNK_ELEMENTS", 40_000)
    torch.testing.assert_close((model(values), model.scores(values), model.impute(values)), whole)


def test_draws_follow_the_posterior():
    model, nan = random_model(4), np.nan
    row = torch.tensor([[1, nan, 0, nan, nan]]).double()
    draws = model.impute_draws(row, 20_000, torch.Generator().manual_seed(0))[:, 0]
    full = torch.tensor(
        [[1.0, a, 0, b, u] for a in (0, 1) for b in (0, 1) for u in range(3)]
    ).double()
    expected = softmax([on_a_grid(model, x)[0] + np.log(int(x[-1]) + 1) for x in full])
    counts = (draws[:, None] == full).all(-1).sum(0)
    assert stats.chisquare(counts, 20_000 * expected).pvalue > 1e-3


@pytest.mark.parametrize("kind", [BinaryICAModel, LinearIVAEModel])
def test_canonical_form_changes_no_probability(kind):
    model = random_model(5, rank=3, kind=kind)
    values = model.sample(30, torch.Generator().manual_seed(0))
    before = model(values)
    model.canonicalise()
    torch.testing.assert_close(model(values), before)
    np.testing.assert_allclose(model.segment_shares @ model.source_means, 0, atol=1e-12)
    np.testing.assert_allclose(model.segment_shares @ model.log_source_variances.exp(), 1)
    assert (model.mixing.norm(dim=0).diff() < 0).all()


def test_elbo_matches_quadrature_and_stays_under_the_likelihood():
    model = random_model(3, rank=1, kind=LinearIVAEModel)
    mixing, intercept, means, log_variances = (part.numpy() for part in model.weights())
    row = torch.tensor([[1, np.nan, 0, 2]]).double()
    mean, log_variance = (part.item() for part in model.encode(row))
    encoder = stats.norm(mean, np.exp(log_variance / 2))
    prior = stats.norm(means[2, 0], np.exp(log_variances[2, 0] / 2))

    def log_joint(z):
        logits = intercept + mixing[:, 0] * z
        return log_expit(logits[0]) + log_expit(-logits[2]) + prior.logpdf(z)

    expected = encoder.expect(log_joint, lb=-12, ub=12) + encoder.entropy()
    assert model.elbo(row).item() == pytest.approx(expected, abs=3e-5)
    assert expected < np.log(integrate.quad(lambda z: np.exp(log_joint(z)), -12, 12)[0])


@pytest.mark.parametrize("std", [1e-3, 1, 30])
@pytest.mark.parametrize("mean", [-6, 0, 0.7, 3])
def test_expected_softplus_holds_for_any_variance(mean, std):
    def integrand(e):
        return np.logaddexp(0, mean + std * e) * np.exp(-(e**2) / 2) / np.sqrt(2 * np.pi)

    actual = expected_softplus(*torch.tensor([mean, std**2], dtype=torch.float64))
    assert actual.item() == pytest.approx(integrate.quad(integrand, -9, 9, points=[0])[0], abs=1e-5)


def test_expected_softplus_has_the_gradient_of_its_values():
    mean = torch.linspace(-8, 8, 6, dtype=torch.float64).view(2, 3).requires_grad_()
    variance = torch.logspace(-3, 3, 6, dtype=torch.float64).view(2, 3).requires_grad_()
    assert torch.autograd.gradcheck(expected_softplus, (mean, variance))


def test_swapping_a_columns_levels_changes_no_estimate():
    model = random_model(14)
    values = rows_with_gaps(model, 20, 0.3)
    before = model(values), model.scores(values)
    values[:, 2], model.mixing[2], model.intercept[2] = (
        1 - values[:, 2],
        -model.mixing[2],
        -model.intercept[2],
    )
    torch.testing.assert_close((model(values), model.scores(values)), before)


SEGMENTS = torch.arange(3), torch.tensor([10.0, 20, 30]).double()


def loss_at_current_weights(kind, model, values, weights):
    sizes = torch.tensor([10.0, 20, 30]).double()
    objective = kind(model, sizes, torch.eye(len(model.mixing)).double() + 0.1, 0.0)
    batch, points = (
        objective.prepare(values, weights),
        objective.current_point()[None].requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda p: sum(objective(p, batch)), points, fast_mode=True)
    return sum(objective(points, batch)).item()


def test_full_and_pairwise_objectives_are_their_likelihoods():
    model = random_model(4)
    values, weights = rows_with_gaps(model, 80, 0.15), torch.ones(60).double()
    values = values[~values[:, -1].isnan()][:60]
    expected = -np.mean([on_a_grid(model, row)[0] for row in values])
    actual = loss_at_current_weights(FullLikelihoodObjective, model, values, weights)
    assert actual == pytest.approx(expected, abs=2e-3)

    total = 0
    for pair in itertools.combinations(range(4), 2):
        rows = values[~values[:, pair].isnan().any(1)].clone()
        rows[:, [column for column in range(4) if column not in pair]] = torch.nan
        distinct, counts = rows.nan_to_num(9).unique(dim=0, return_counts=True)
        total -= counts.numpy() @ [
            on_a_grid(model, row)[0] for row in distinct.where(distinct < 9, torch.nan)
        ]
    pairwise = partial(PairwiseObjective, pair_counts(values, weights, 3))
    actual = loss_at_current_weights(pairwise, model, *SEGMENTS)
    assert actual == pytest.approx(total / 60 / 3, abs=1e-7)


def test_blicas_objective_is_the_scaled_gaussian_likelihood_of_the_columns_that_vary():
    model = random_model(4)
    correlations = np.stack(
        [stats.random_correlation.rvs([2, 1, 0.7, 0.3], random_state=s) for s in range(3)]
    )
    varies = np.ones((3, 4))
    varies[1, 2], correlations[1, 2], correlations[1, :, 2] = 0, np.eye(4)[2], np.eye(4)[2]
    expected = 0
    for proportion, observed, kept, implied in zip(
        [1 / 6, 2 / 6, 3 / 6],
        correlations,
        varies > 0,
        model.weights().latent_covariance(model.head).numpy(),
        strict=True,
    ):
        implied = (implied / np.sqrt(np.outer(implied.diagonal(), implied.diagonal())))[kept][
            :, kept
        ]
        trace = np.trace(np.linalg.solve(implied, observed[kept][:, kept])) + (~kept).sum()
        expected += proportion / 2 * (np.linalg.slogdet(implied)[1] + trace)
    statistics = torch.tensor(np.concatenate([correlations, varies[:, None]], 1))
    actual = loss_at_current_weights(partial(BlicaObjective, statistics), model, *SEGMENTS)
    assert actual == pytest.approx(expected)


@pytest.mark.parametrize("sources", [2, 5])
@pytest.mark.parametrize("is_masked", [False, True])
def test_the_gaussian_loss_and_its_gradient_match_the_dense_form(sources, is_masked, monkeypatch):
    monkeypatch.setattr(gaussian, "_CACHED_ELEMENTS", 60)  # several chunks
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    rng = np.random.default_rng(0)
    shapes = (2, 5, sources), (2, 7, sources), (2, 7, 5)
    inputs = [torch.tensor(rng.normal(size=shape), requires_grad=True) for shape in shapes]
    loadings, log_variances, log_scales = inputs
    correlations = torch.tensor(np.array([np.corrcoef(x) for x in rng.normal(size=(7, 5, 9))]))
    proportions = torch.tensor(rng.dirichlet(np.ones(7)))
    varies = torch.tensor(rng.random((7, 5)) > 0.3 * is_masked).double()

    masked = loadings[:, None] * varies[..., None]
    covariance = torch.eye(5) + masked * log_variances.exp()[:, :, None] @ masked.mT
    scaled = correlations * (log_scales[..., None] + log_scales[..., None, :]).exp()
    traces = torch.linalg.solve(covariance, scaled).diagonal(dim1=2, dim2=3).sum(2)
    expected = (covariance.logdet() + traces) @ proportions
    actual = gaussian.GaussianLoss.apply(
        *inputs, correlations, proportions, varies if is_masked else None
    )
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=0)
    upstream = torch.tensor([1.0, -2.0]).double()
    torch.testing.assert_close(
        *(torch.autograd.grad(loss, inputs, upstream) for loss in (actual, expected))
    )


def test_exact_probabilities_give_back_the_correlations_and_means():
    truth = simulate_binary_ica(5, 3, n_segments=4, rows_per_segment=20_000, random_state=0)
    exact = torch.tensor(truth.pair_probabilities())
    counts = pair_counts(torch.tensor(truth.table.to_numpy(float)), torch.ones(80_000).double(), 4)
    np.testing.assert_allclose(counts / 20_000, exact, atol=0.015)

    parts = truth.mixing.to_numpy(), np.zeros(5), truth.source_means, np.log(truth.source_variances)
    weights, head = Sources(*map(torch.tensor, parts)), ProbitLinkHead(range(5))
    covariance = weights.latent_covariance(head)
    std = covariance.diagonal(dim1=1, dim2=2).sqrt()
    torch.testing.assert_close(
        segment_correlations(exact, 0.0)[0], covariance / std[:, None] / std[..., None]
    )
    blank = weights._replace(means=0 * weights.means)
    fitted = with_fitted_means(head, blank, 1e12 * exact, 0.0, torch.ones(5).bool())
    torch.testing.assert_close(
        fitted.latent_mean(head), weights.latent_mean(head), atol=1e-6, rtol=0
    )


def test_regularisation_reaches_the_condition_number_and_keeps_the_diagonal():
    indefinite = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    matrices = torch.stack([torch.tensor(indefinite).double(), 0.9 * torch.eye(3).double() + 0.1])
    result = regularise(matrices, 50)
    assert np.linalg.cond(result[0]) == pytest.approx(50)
    assert torch.linalg.eigvalsh(result).min() > 0
    torch.testing.assert_close(result[1], matrices[1])
    np.testing.assert_allclose(result.diagonal(dim1=1, dim2=2), 1)


def test_regularisation_of_many_segments_decomposes_them_in_bounded_batches(monkeypatch):
    eigvalsh, batches = torch.linalg.eigvalsh, []
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda x: batches.append(len(x)) or eigvalsh(x))
    rho = torch.linspace(0, 1, 40_000, dtype=torch.float64)
    identity = torch.eye(2, dtype=torch.float64)
    result = regularise(identity + rho[:, None, None] * (1 - identity), 9)
    assert max(batches) < 32_000
    torch.testing.assert_close(result[:, 0, 1], rho.clamp_max(0.8))  # (1 + 0.8) / (1 − 0.8) = 9


def test_the_papers_table_1_is_reproduced():
    published = {
        2: [-6, -9, -12, -15, -18, -21, -24, -27, -30],
        3: [-7, -9, -10, -10, -9, -7, -4, 0, 5],
        4: [-8, -9, -8, -5, 0, 7, 16, 27, 40],
        5: [-9, -9, -6, 0, 9, 21, 36, 54, 75],
        6: [-10, -9, -4, 5, 18, 35, 56, 81, 110],
    }
    for segments, row in published.items():
        assert [identifiability_margin(n, n, segments) for n in range(2, 11)] == row
