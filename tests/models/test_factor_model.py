import copy
import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from factor_oracle import MIXED, Oracle, random_model, rows_with_gaps
from mixfa.heads import BinaryHead, ContinuousHead
from mixfa.models.conjugate import (
    FactorModel,
    FactorObjective,
    gaps,
    intervals,
    plans,
    posterior,
    rows,
)
from mixfa.models.conjugate import model as factor_model
from mixfa.models.conjugate.plans import FIT_BUDGET, Plan, choose_plan
from mixfa.models.factor import entry_table

TABLES = {
    "mixed": MIXED,
    "continuous": [("real", 0)] * 3,
    "discrete": [("binary", 2)] * 4 + [("ordinal", 3), ("categorical", 5), ("categorical", 3)],
    "positive": [("positive", 0), ("binary", 2), ("real", 0), ("categorical", 3), ("positive", 0)],
}


@pytest.fixture(params=itertools.product(TABLES, [1, 2]), ids=lambda case: "-".join(map(str, case)))
def case(request):
    table, rank = request.param
    model = random_model(TABLES[table], rank, seed=rank, equal_norms=rank == 2)
    values = torch.cat([rows_with_gaps(model, 2, share) for share in (0, 1)])
    return model, Oracle(model), torch.cat([values, rows_with_gaps(model, 12, 0.45)])


def test_likelihood_matches_quadrature(case):
    model, oracle, values = case
    expected = [oracle.log_prob(row) for row in values]
    np.testing.assert_allclose(model.log_prob(values).detach(), expected, atol=1e-9)


def test_scores_match_quadrature(case):
    model, oracle, values = case
    expected = [oracle.posterior(row) @ oracle.z for row in values]
    np.testing.assert_allclose(model.scores(values).detach(), expected, atol=1e-9)


def test_mixture_prior_matches_quadrature(case):
    model, oracle, _ = case
    found = model.prior_log_prob(torch.tensor(oracle.z)).detach()
    np.testing.assert_allclose(found, oracle.log_prior - oracle.log_cell, atol=1e-9)


def test_imputations_match_quadrature(case):
    model, oracle, values = case
    filled = model.impute(values)
    assert torch.equal(filled[~values.isnan()], values[~values.isnan()])
    for row, column in values.isnan().nonzero().tolist():
        if column in oracle.gaussians:
            expected = oracle.mean(values[row], column)
        elif oracle.kinds[column] == "ordinal":
            expected = np.argmax(oracle.level_probabilities(values[row], column).cumsum() >= 0.5)
        else:
            expected = oracle.level_probabilities(values[row], column).argmax()
        assert filled[row, column].item() == pytest.approx(expected, rel=1e-5, abs=1e-9)


def test_the_fitted_objective_is_the_likelihood_in_value_and_gradient(case):
    model, _, values = case
    values = torch.cat([values, values[-3:], rows_with_gaps(model, 9, 0, seed=5)])
    weights = torch.linspace(0.5, 3, len(values), dtype=torch.float64)
    objective = FactorObjective(model)
    batch = objective.prepare(values, weights)
    point = objective.coordinates.current_point()
    points = torch.stack([point, point + 0.1]).requires_grad_()
    expected = -weights @ model.log_prob(values) / weights.sum()
    assert sum(objective(points, batch))[0].item() == pytest.approx(expected.item(), abs=1e-10)
    assert torch.autograd.gradcheck(lambda p: sum(objective(p, batch)), points, fast_mode=True)


def test_chunking_changes_nothing(monkeypatch):
    model = random_model(MIXED, 2)
    values, weights = rows_with_gaps(model, 60, 0.2), torch.ones(60, dtype=torch.float64)
    objective = FactorObjective(model)

    def results():
        terms = list(
            objective(
                objective.coordinates.current_point()[None],
                objective.prepare(values, weights, fuses=False),
            )
        )
        return len(terms), [sum(terms), model(values), model.scores(values), model.impute(values)]

    _, whole = results()
    monkeypatch.setattr(rows, "LARGE_CHUNK_ELEMENTS", 2000)
    monkeypatch.setattr(entry_table, "CHUNK_ELEMENTS", 50)
    terms, chunked = results()
    assert terms > 5
    torch.testing.assert_close(chunked, whole, atol=1e-11, rtol=0)


def test_binary_model_is_the_papers_closed_form():
    """Equations 45 to 49, written out with the paper's own uncentred b, G and μ."""
    model = random_model([("real", 0)] * 2 + [("binary", 2)] * 3, 2)
    real, binary = model.heads["real"], model.heads["binary"]
    with torch.no_grad():
        real.centre.zero_(), real.scale.fill_(1), binary.shares.copy_(torch.tensor([1, 0] * 3))
        psi, mu = real.log_noise_variance.exp().numpy(), real.intercept.detach().numpy()
        w, g = np.sqrt(psi)[:, None] * model.loadings()[:2].numpy(), model.loadings()[2:].numpy()
        b = binary.intercept.view(3, 2).diff()[:, 0].numpy()
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    pi = np.exp(patterns @ b + 0.5 * ((patterns @ g) ** 2).sum(1))
    x = np.array([0.3, -1.2])
    for y, weight in zip(patterns, pi / pi.sum(), strict=True):
        density = stats.multivariate_normal(mu + w @ g.T @ y, np.diag(psi) + w @ w.T).pdf(x)
        score = np.linalg.solve(np.eye(2) + w.T / psi @ w, w.T @ ((x - mu) / psi) + g.T @ y)
        row = torch.tensor([[*x, *y]])
        assert model(row).exp().item() == pytest.approx(weight * density, rel=1e-11)
        np.testing.assert_allclose(model.scores(row)[0].detach(), score, atol=1e-11)


COUNTS = [("count", 0), ("binary", 2), ("count", 0), ("real", 0), ("categorical", 3), ("count", 0)]


def test_counts_are_scored_as_intervals():
    model = random_model(COUNTS, 2)
    oracle, values = Oracle(model), rows_with_gaps(model, 30)
    expected = np.array([oracle.log_prob(row, intervals=True) for row in values])
    found = model.log_prob(values).detach().numpy()
    np.testing.assert_allclose(found, expected, atol=5e-3)
    exact = ~values[:, [1, 4]].isnan().any(1) & ((~values[:, [0, 2, 5]].isnan()).sum(1) <= 1)
    assert exact.any()
    np.testing.assert_allclose(found[exact], expected[exact], atol=1e-9)


def test_imputed_counts_are_the_rounded_posterior_mean():
    model = random_model(COUNTS, 1)
    oracle, values = Oracle(model), rows_with_gaps(model, 15, 0.5)
    filled = model.impute(values)
    for row in values[:, 0].isnan().nonzero().flatten():
        assert filled[row, 0] == round(oracle.mean(values[row], 0))


def test_draws_follow_the_exact_posterior():
    model = random_model(MIXED, 2, strength=0.5)
    oracle, nan, count = Oracle(model), np.nan, 20_000
    values = torch.tensor([[nan] * 6, [1, 0.7, nan, nan, nan, nan]], dtype=torch.float64)
    draws = model.impute_draws(values, count, torch.Generator().manual_seed(0)).numpy()
    for row, drawn in zip(values.numpy(), draws.transpose(1, 0, 2), strict=True):
        cells = list(itertools.product(range(3), range(4), range(2)))
        completed = [[*row[:2], a, b, nan, c] for a, b, c in cells]
        expected = np.exp([oracle.log_prob(full) - oracle.log_prob(row) for full in completed])
        counts = [(drawn[:, [2, 3, 5]] == cell).all(1).sum() for cell in cells]
        assert stats.chisquare(counts, count * expected / expected.sum()).pvalue > 1e-3
        grid = np.linspace(-4, 6, 200)
        cdf = [oracle.posterior(row) @ oracle.cdf(4, x) for x in grid]
        assert stats.kstest(np.interp(drawn[:, 4], grid, cdf), "uniform").pvalue > 1e-3


def test_implied_moments_match_quadrature():
    model = random_model(MIXED, 2)
    oracle = Oracle(model)
    prior = np.exp(oracle.log_prior)
    means, noise = [], []
    for column, scale in zip((1, 4), model.heads["real"].scale.tolist(), strict=True):
        mean, spread = oracle.gaussians[column]
        means.append(mean[:, None] / scale)
        noise.append(np.array([[spread / scale]]) ** 2)
    for column in (0, 5, 3, 2):
        p = torch.tensor(oracle.log_weights[column]).softmax(1).numpy()
        code = np.eye(3) if column == 2 else np.arange(p.shape[1])[:, None]
        means.append(p @ code)
        noise.append(code.T @ (np.diag(prior @ p) - p.T * prior @ p) @ code)
    expected = np.cov(np.hstack(means).T, aweights=prior, ddof=0)
    expected += torch.block_diag(*map(torch.tensor, noise)).numpy()
    np.testing.assert_allclose(
        model.implied_covariance()[: len(expected), : len(expected)], expected, atol=1e-9
    )
    wanted = [prior @ oracle.gaussians[column][0] for column in (1, 4)]
    np.testing.assert_allclose(model.implied_means()[0], wanted, atol=1e-9)


@pytest.mark.parametrize("equal_norms", [True, False])
def test_canonical_form_keeps_the_likelihood_and_fixes_axes_signs_and_origin(equal_norms):
    model = random_model(MIXED, 3, equal_norms=equal_norms)
    values = rows_with_gaps(model, 10)
    before = model(values)
    model.canonicalise()
    torch.testing.assert_close(model(values), before, atol=1e-11, rtol=0)
    loadings = model.loadings().detach()
    gram = loadings.T @ (loadings * model.layout.entry_weight[:, None])
    torch.testing.assert_close(gram, gram.diagonal().diag())
    assert (gram.diagonal().diff() < 0).all()
    assert model.scores(torch.full((1, 6), torch.nan).double()).abs().max() < 1e-12

    turn, _ = torch.linalg.qr(torch.tensor(np.random.default_rng(0).normal(size=(3, 3))))
    model.raw_loadings.data = model.raw_loadings.data @ turn
    model.canonicalise()
    torch.testing.assert_close(model.loadings(), loadings)


def test_equal_norms_hold_for_every_type():
    loadings = random_model(MIXED, 3, equal_norms=True).loadings().detach()
    singles, levels = loadings[:5].square().sum(1), loadings[5:]
    torch.testing.assert_close(singles, torch.pdist(levels).square().mean().expand(5))


@pytest.mark.parametrize("equal_norms", [True, False])
def test_parameter_count_is_the_rank_of_the_likelihoods_jacobian(equal_norms):
    model = random_model([*MIXED, ("real", 0)], 2, equal_norms=equal_norms, strength=0.4)
    gradients = [
        torch.cat(
            [g.flatten() for g in torch.autograd.grad(value, model.parameters(), retain_graph=True)]
        )
        for value in model(rows_with_gaps(model, 120, 0))
    ]
    assert torch.linalg.matrix_rank(torch.stack(gradients), rtol=1e-9) == model.n_free_parameters()


def test_gradients_flow_through_scores_of_rows_with_gaps(monkeypatch):
    monkeypatch.setattr(plans, "LISTED_STATES_PER_LEVEL", 0)  # so through the kernel
    model = random_model(MIXED, 2)
    values = rows_with_gaps(model, 6, 0.6)
    model.scores(values).square().sum().backward()
    direction, step = torch.ones_like(model.raw_loadings).cumsum(0).sin(), 1e-6
    totals = []
    with torch.no_grad():
        for move in (step, -2 * step):
            model.raw_loadings += move * direction
            totals.append(model.scores(values).square().sum())
    slope = (model.raw_loadings.grad * direction).sum()
    assert slope.item() == pytest.approx((totals[0] - totals[1]).item() / (2 * step), rel=1e-6)


def test_gradients_reach_the_cells_and_gaps_do_not_poison_them():
    model = random_model([*TABLES["positive"], ("count", 0)], 2)
    values = rows_with_gaps(model, 12).requires_grad_()
    (model(values).sum() + model.scores(values).sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert values.grad.isfinite().all()
    assert (values.grad[:, 2] != 0).tolist() == (~values[:, 2].isnan()).tolist()


def test_works_under_inference_mode():
    model = random_model(MIXED, 2)
    values = rows_with_gaps(model, 20, 0.7)
    with torch.inference_mode():
        found = model.scores(values), model.impute(values), model.implied_covariance()
    expected = model.scores(values), model.impute(values), model.implied_covariance()
    torch.testing.assert_close(found, expected)


def test_a_batch_of_complete_rows_does_not_grow_with_them():
    model = random_model(MIXED, 2)
    sizes = []
    for count in (50, 5000):
        batch = FactorObjective(model).prepare(model.sample(count), torch.ones(count).double())
        assert not batch.incomplete
        assert [len(job.block.levels) for job in batch.fused.jobs] == [1]  # the normaliser's row
        sizes.append([part.shape for part in batch.fused.moments])
    assert sizes[0] == sizes[1]


def test_a_users_own_head_works():
    class ProportionHead(ContinuousHead):
        def warp(self, values):
            return values.logit()

        def unwarp(self, warped):
            return warped.sigmoid()

        def log_slope(self, values):
            return -(values * (1 - values)).log()

    model = FactorModel({"share": ProportionHead([1]), "flag": BinaryHead([0])}, 1)
    model.raw_loadings.data.fill_(0.8)
    grid = torch.linspace(1e-6, 1 - 1e-6, 4001, dtype=torch.float64)
    density = model(torch.stack([torch.ones_like(grid), grid], 1)).exp().detach()
    assert density.sum() / 4000 == pytest.approx(
        model(torch.tensor([[1, np.nan]]).double()).exp().item(), rel=1e-5
    )
    filled = model.impute(torch.tensor([[1, np.nan]]).double())
    assert filled[0, 1].item() == pytest.approx((density @ grid / density.sum()).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("plan", "error"),
    [(Plan("lattice", 1e-8), 1e-6), (Plan("sampling", n_draws=8192), 0.03)],
    ids=str,
)
@pytest.mark.long
def test_wide_methods_give_what_enumeration_gives(plan, error, monkeypatch):
    model = random_model([*MIXED, ("positive", 0), *[("binary", 2)] * 8], 2, strength=0.3)
    values = rows_with_gaps(model, 6, share=0.7)

    def results():
        fresh = copy.deepcopy(model)
        gradient = torch.autograd.grad(
            fresh(values).mean() + fresh.scores(values).mean(), fresh.raw_loadings
        )
        with torch.no_grad():
            return (
                gradient,
                fresh(values),
                fresh.scores(values),
                fresh.implied_covariance(),
                fresh.implied_means(),
            )

    expected, filled = results(), model.impute(values)
    for module in (gaps, factor_model):
        monkeypatch.setattr(module, "choose_plan", lambda *_: plan)
    torch.testing.assert_close(results(), expected, atol=error, rtol=error)
    torch.testing.assert_close(
        model.impute(values)[:, [1, 4, 6]], filled[:, [1, 4, 6]], atol=error, rtol=error
    )
    generator = torch.Generator().manual_seed(0)
    drawn = model.sample(20_000, generator)[:, 7:]
    torch.testing.assert_close(
        drawn.T.cov(), binary_covariance(model, expected[3]), atol=0.01, rtol=0
    )
    draws = model.impute_draws(values, 4000, generator)[..., [1, 4]]
    assert ((draws.mean(0) - filled[:, [1, 4]]).abs() <= 4 * draws.std(0) / 4000**0.5 + 1e-9).all()


def binary_covariance(model, covariance):
    layout = model.layout
    entries = (layout.columns[layout.entry_place] >= 7).nonzero()[:, 0]
    return covariance[entries][:, entries]


@pytest.mark.parametrize(
    ("levels", "rank", "method"),
    [
        ((2,) * 12, 2, "enumeration"),
        ((2,) * 24, 9, "enumeration"),
        ((2,) * 57, 2, "lattice"),
        ((6,) * 25, 5, "lattice"),
        ((2,) * 99, 12, "sampling"),
    ],
    ids=["few", "high rank", "epi", "bfi", "wide and high"],
)
def test_the_cheapest_way_is_chosen(levels, rank, method):
    assert choose_plan(levels, rank, FIT_BUDGET).method == method


def many_counts_with_gaps():
    model = random_model(
        [("count", 0)] * 12 + [("ordinal", 4), ("binary", 2)] * 15, 2, strength=0.25
    )
    return model, rows_with_gaps(model, 24, share=0.25)


@torch.no_grad()
def test_sigma_points_give_the_score_of_a_sum_at_every_point(monkeypatch):
    model, values = many_counts_with_gaps()
    found = model.log_prob(values)
    monkeypatch.setattr(intervals, "_MAX_SECOND_ORDER", -1.0)
    errors = (found - model.log_prob(values)).abs()
    assert errors.max() < 2e-4
    assert (errors > 0).sum() >= 6  # so most rows took the sigma points


def test_a_nearly_gaussian_predictor_gives_the_mean_of_its_mixture(monkeypatch):
    model, values = many_counts_with_gaps()

    @torch.no_grad()
    def means():
        given = model._posterior(model.weights(), values)
        return model._expectations(given, values.isnan())[0][0][values[:, :12].isnan()]

    found = means()
    monkeypatch.setattr(posterior, "_MAX_EXCESS_VARIANCE", -1.0)
    errors = (found / means() - 1).abs()
    assert errors.max() < 2e-5
    assert (errors > 0).sum() >= 10
