"""One column given the rest, against enumeration, closed forms, dense quadrature and draws."""

import copy
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from scipy.special import expit, softmax

import mixfa
from cases import CASES, fit_once, marked
from mixfa.estimators.core.quadrature import summarise
from mixfa.estimators.core.value_grid import value_grid
from mixfa.heads import FlexibleHead, build_heads

QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
MMFA_CASE = next(case for case in CASES if case.estimator is mixfa.MMFA)
EVERY_CASE = pytest.mark.parametrize("case", marked(CASES), ids=str)


def scores_at(model, table, column, values):
    """``score_samples`` with the column set to each value in turn, as (rows, values)."""
    repeated = table.iloc[np.arange(len(table)).repeat(len(values))].copy()
    repeated[column] = list(values) * len(table)
    return model.score_samples(repeated).reshape(len(table), -1)


def assert_agrees_with_draws(predicted, draws):
    """Within four standard errors of (rows, draws), and the quadrature's own error."""
    error = 4 / np.sqrt(draws.shape[1])
    unseen = draws.std() / draws.shape[1]  # a row's draws may all be zero, and its mean not quite
    allowed = (error + 0.005) * draws.std(1) + unseen
    assert (np.abs(predicted["mean"] - draws.mean(1)) <= allowed).all()
    values = predicted[QUANTILES].to_numpy()[..., None]
    below, at_most = (draws[:, None] < values).mean(2), (draws[:, None] <= values).mean(2)
    slack = error * np.sqrt(QUANTILES * (1 - QUANTILES)) + 0.003
    assert (below <= QUANTILES + slack).all()
    assert (at_most >= QUANTILES - slack).all()


def draws_given(model, table, column, count=6000):
    given = table.drop(columns=column)
    return model.sample(count, given=given)[column].to_numpy(float).reshape(len(table), count)


@EVERY_CASE
def test_levels_match_enumeration(case):
    model, table = fit_once(case), case.table()[:12]
    for column in case.discrete[:3]:
        levels = model.encoding_.levels[column]
        predicted = model.predict_column(table, column)
        assert list(predicted.columns) == list(levels)
        assert predicted.index.equals(table.index)
        expected = softmax(scores_at(model, table, column, levels), 1)
        np.testing.assert_allclose(predicted, expected, atol=1e-6)


@pytest.mark.parametrize("case", marked([c for c in CASES if c.number == "height"]), ids=str)
def test_numbers_match_dense_quadrature(case):
    model, table = fit_once(case), case.table()[:5]
    grids = {"height": np.linspace(110, 230, 601), "visits": np.arange(60)}
    for column in (name for name in grids if name in table):
        grid = grids[column]
        masses = softmax(scores_at(model, table, column, grid), 1)
        mean, cdf = masses @ grid, masses.cumsum(1)
        deviation = np.sqrt(masses @ grid**2 - mean**2)
        predicted = model.predict_column(table, column, quantiles=QUANTILES)
        assert list(predicted.columns) == ["mean", *QUANTILES]
        assert (np.abs(predicted["mean"] - mean) < 0.005 * deviation).all()
        for found, own in zip(predicted[QUANTILES].to_numpy(), cdf, strict=True):
            if column == "visits":  # exact, unless the distribution function all but ties
                assert (np.searchsorted(own, QUANTILES - 5e-4) <= found).all()
                assert (found <= np.searchsorted(own, QUANTILES + 5e-4)).all()
            else:
                np.testing.assert_allclose(np.interp(found, grid + 0.1, own), QUANTILES, atol=0.003)


@EVERY_CASE
def test_a_row_is_the_same_alone_and_whatever_its_own_cell(case):
    model, table = fit_once(case), case.table()[:20]
    for column in (case.number, case.labelled):
        together = model.predict_column(table, column)
        assert model.predict_column(table.drop(columns=column), column).equals(together)
        assert model.predict_column(table.assign(**{column: "?"}), column).equals(together)
        alone = pd.concat([model.predict_column(table[i : i + 1], column) for i in (0, 7, 19)])
        np.testing.assert_allclose(alone, together.iloc[[0, 7, 19]], rtol=1e-6)
        assert model.predict_column(table[:0], column).shape == (0, together.shape[1])


@pytest.mark.parametrize("noise", [1.0, 0.02])
def test_a_gaussian_model_gives_its_closed_form_even_for_an_outlier(noise):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(500, 1)) + noise * rng.normal(size=(500, 4))
    model = mixfa.MMFA(1, relations=False, random_state=0).fit(cells)
    module, rows = model.module_, np.vstack([cells[:5, 1:], [40.0, 40.0, 40.0]])
    with torch.no_grad():
        head, (slopes, offsets) = module.heads["real"], module.loadings.T
        mean = head.centre + head.scale * (head.intercept + offsets + slopes * module.score_mean)
        standard = slopes.outer(slopes) * module.score_covariance + module.noise_variance().diag()
        mean, covariance = mean.numpy(), (standard * head.scale.outer(head.scale)).numpy()
    weights = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    centre = mean[0] + (rows - mean[1:]) @ weights
    deviation = np.sqrt(covariance[0, 0] - weights @ covariance[1:, 0])
    quantiles = [1e-6, 0.05, 0.5, 0.999]
    expected = centre[:, None] + deviation * np.r_[0, stats.norm.ppf(quantiles)]
    predicted = model.predict_column(rows, 0, quantiles=quantiles)  # the array lacks the column
    np.testing.assert_allclose(predicted[:5], expected[:5], atol=0.03 * deviation)
    np.testing.assert_allclose(predicted.iloc[5, :4], expected[5, :4], atol=0.1 * deviation + 0.05)


@cache
def awkward():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=600)

    def noisy():
        return factor + 0.6 * rng.normal(size=600)

    table = pd.DataFrame(
        {
            "plain": noisy(),
            "positive": np.exp(noisy()),
            "zero-inflated": (np.exp(noisy()) - 1).clip(0),
            "heaped": np.where(rng.random(600) < 0.4, 40, 40 + 10 * noisy()),
            "heaped on a grid": np.where(
                rng.random(600) < 0.5, 5 * (8 + 2 * noisy()).round(), (40 + 10 * noisy()).round()
            ),
            "large count": rng.poisson(np.exp(5 + noisy())),
            "bimodal": 3 * np.sign(noisy()) + 0.3 * rng.normal(size=600),
            "top-coded": (70 + 30 * noisy()).clip(0, 100),
        }
    )
    types = dict.fromkeys(table, "real") | {"large count": "count"}
    types |= dict.fromkeys(["positive", "zero-inflated"], "positive")
    model = mixfa.FactorMixture(1, types=types, n_init=2, max_size=4, random_state=0).fit(table)
    return model, table.iloc[factor.argsort()[[0, 200, 400, -1]]]


@pytest.mark.parametrize(
    "column",
    [
        "positive",
        "zero-inflated",
        "heaped",
        "heaped on a grid",
        "large count",
        "bimodal",
        "top-coded",
    ],
)
def test_awkward_numbers_agree_with_draws(column):
    model, table = awkward()
    predicted = model.predict_column(table, column, quantiles=QUANTILES)
    assert_agrees_with_draws(predicted, draws_given(model, table, column))
    low, high, _ = model.bounds_.loc[column]
    assert ((low <= predicted) & (predicted <= high)).all(axis=None)


def test_heads_that_are_not_gaussian_agree_with_draws():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=400)
    table = pd.DataFrame(
        {
            "poisson": rng.poisson(np.exp(1 + factor)),
            "binomial 10": rng.binomial(10, expit(2 * factor)),
            "exponential": rng.exponential(np.exp(factor)),
        }
    )
    modalities = {name: name for name in table} | {"word*": "multinomial"}
    table[["word a", "word b"]] = rng.poisson(3, (400, 2))
    model = mixfa.MMFA(1, modalities=modalities, random_state=0).fit(table)
    for column in table.columns[:3]:
        predicted = model.predict_column(table[:3], column, quantiles=QUANTILES)
        assert_agrees_with_draws(predicted, draws_given(model, table[:3], column, 3000))
    with pytest.raises(mixfa.DataError, match="'word a' is modelled jointly"):
        model.predict_column(table, "word a")


def test_a_density_with_steps_and_hard_bounds_agrees_with_draws():
    generator = torch.Generator().manual_seed(0)
    cells = torch.randn(500, 1, generator=generator, dtype=torch.float64).clamp(-1.5, 2)
    head = FlexibleHead([0], bounds=[(-1.5, 2)])
    head.calibrate(cells, torch.ones(500))
    predictor = 1.5 * torch.randn(6, sum(head.widths), generator=generator, dtype=torch.float64)

    def log_prob(rows, values):
        return head.log_prob(torch.from_numpy(values)[:, None], predictor[rows])[:, 0].numpy()

    with torch.no_grad():
        limits = np.array([[-np.inf], [np.inf]]).repeat(6, 1)
        found = summarise(log_prob, value_grid(head, "real", 0), limits, (-1.5, 2), QUANTILES)
        draws = head.sample(predictor.expand(3000, -1, -1), generator)[..., 0].T.numpy()
    assert_agrees_with_draws(pd.DataFrame(found, columns=["mean", *QUANTILES]), draws)


def test_a_gaussian_needs_about_a_dozen_evaluations_a_row():
    (head,), evaluations = build_heads(["real"], [0]).values(), []

    def log_prob(rows, values):
        evaluations.append(len(rows))
        return stats.norm.logpdf(values, np.linspace(-1, 1, 100)[rows], 0.6)

    limits = np.array([[-np.inf], [np.inf]]).repeat(100, 1)
    summarise(log_prob, value_grid(head, "real", 0), limits, (-np.inf, np.inf), QUANTILES)
    assert sum(evaluations) <= 13 * 100


@cache
def related():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=400)
    first, second = (50 + 10 * (factor + rng.normal(size=(2, 400)))).round(1)
    table = pd.DataFrame({"first": first, "second": second, "total": (first + second).round(1)})
    table["passed"] = np.where(first > 55, "yes", "no")
    table["smoker"] = np.where(factor + rng.normal(size=400) > 0, "yes", "no")
    table["packs"] = np.where(table["smoker"] == "yes", np.exp(rng.normal(size=400)), np.nan)
    options = {"skips": {"packs": {"smoker": "no"}}, "types": {"packs": "positive"}}
    return mixfa.MMFA(2, random_state=0, **options).fit(table), table


def test_a_relation_determines_a_number_and_a_level():
    model, table = related()
    total = model.predict_column(table, "total")
    np.testing.assert_allclose(total, table[["total"] * 4])
    assert model.predict_column(table, "passed")["yes"].equals(1.0 * (table["passed"] == "yes"))


def test_a_threshold_truncates_a_number():
    model, table = related()
    rows = table.groupby("passed").head(2).assign(total=np.nan)
    predicted = model.predict_column(rows, "first", quantiles=QUANTILES)
    grid = np.arange(1500) / 10
    ends = table.groupby("passed")["first"].agg(["min", "max"])
    is_passed = (rows["passed"] == "yes").to_numpy()[:, None]
    is_allowed = np.where(is_passed, grid >= ends.loc["yes", "min"], grid <= ends.loc["no", "max"])
    masses = softmax(np.where(is_allowed, scores_at(model, rows, "first", grid), -np.inf), 1)
    np.testing.assert_allclose(predicted["mean"], masses @ grid, atol=0.03)
    expected = [grid[np.searchsorted(cdf, QUANTILES)] for cdf in masses.cumsum(1)]
    np.testing.assert_allclose(predicted[QUANTILES], expected, atol=0.11)  # one step of the grid


def test_a_skipped_question_has_no_prediction_and_an_answer_settles_its_gate():
    model, table = related()
    is_smoker = table["smoker"] == "yes"
    assert (model.predict_column(table, "packs").notna().all(axis=1) == is_smoker).all()
    assert model.predict_column(table.assign(smoker=None), "packs").notna().all(axis=None)
    assert ((model.predict_column(table, "smoker")["yes"] == 1) == is_smoker).all()


def assert_is_the_segments_posterior(model, table, column):
    """The shares that it implies must make the marginal score the mixture of the segments'."""
    predicted = model.predict_column(table, column)
    given = scores_at(model, table, column, predicted.columns)
    marginal = model.score_samples(table.assign(**{column: None}))
    shares = predicted.to_numpy() * np.exp(marginal[:, None] - given)
    expected = table[column].value_counts(normalize=True)[predicted.columns]
    np.testing.assert_allclose(shares, np.broadcast_to(expected, shares.shape), atol=0.01)


def test_a_segment_gets_its_posterior():
    case = next(case for case in CASES if case.segment)
    table = case.table()
    table = table[(table["ward"] != "A") | (np.arange(len(table)) % 2 == 0)]
    assert_is_the_segments_posterior(case.new().fit(table), table, "ward")


def test_a_group_gets_its_posterior():
    rng = np.random.default_rng(0)
    group = rng.random(200) < 0.3
    table = pd.DataFrame(rng.normal(rng.normal(group)[:, None], size=(200, 4)), columns=[*"abcd"])
    table.insert(0, "site", np.where(group, "x", "y"))
    model = mixfa.MixedFactorAnalysis(1, prior="normal", groups="site", n_init=1, random_state=0)
    assert_is_the_segments_posterior(model.fit(table), table, "site")


def test_a_segment_without_a_prior_is_refused():
    case = next(case for case in CASES if case.segment)
    model = copy.deepcopy(fit_once(case))  # other tests share the fitted one
    model.module_.segment_shares = None
    with pytest.raises(mixfa.DataError, match="takes column 'ward' as given"):
        model.predict_column(case.table(), "ward")


def test_other_containers_and_spellings_give_the_same():
    model, table = fit_once(MMFA_CASE), MMFA_CASE.table()[:6].reset_index(drop=True)
    before, expected = table.copy(), model.predict_column(table, "region")
    without = table.drop(columns="region")
    for other in (
        table.rename(columns=str.upper),
        pl.from_pandas(without),
        table.to_numpy(),
        without.to_numpy(),
    ):
        pd.testing.assert_frame_equal(model.predict_column(other, " Region"), expected)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("column", "quantiles", "message"),
    [
        ("hieght", [0.5], "no column 'hieght'. Did you mean 'height'"),
        (["height", "cost"], [0.5], "name of one column"),
        ("height", [5, 95], "strictly between 0 and 1"),
        ("height", [0.0], "strictly between 0 and 1"),
        ("height", [np.nan], "strictly between 0 and 1"),
        ("height", "median", "strictly between 0 and 1"),
        ("height", None, "strictly between 0 and 1"),
        ("height", [0.5, 0.5], "repeats a value"),
    ],
)
def test_bad_arguments_are_refused(column, quantiles, message):
    with pytest.raises(mixfa.DataError, match=message):
        fit_once(MMFA_CASE).predict_column(MMFA_CASE.table(), column, quantiles=quantiles)


def test_an_ignored_column_and_a_lacking_predictor_are_refused():
    table = MMFA_CASE.table()
    model = MMFA_CASE.new(types=MMFA_CASE.types | {"weight": "ignore"}, tol=1e-3).fit(table)
    with pytest.raises(mixfa.DataError, match="ignores column 'weight'"):
        model.predict_column(table, "weight")
    with pytest.raises(mixfa.DataError, match="needs 'cost'"):
        model.predict_column(table.drop(columns="cost"), "height")
    assert list(model.predict_column(table[:2], "height", quantiles=[]).columns) == ["mean"]


def test_memory_does_not_grow_with_rows_times_nodes(monkeypatch):
    model = copy.deepcopy(fit_once(MMFA_CASE))
    monkeypatch.setattr(model.module_, "log_prob", lambda x: -0.5 * ((x[:, 0] - 170) / 8) ** 2)

    def peak(n_rows):
        table = MMFA_CASE.table(rows=n_rows)
        tracemalloc.start()  # it sees NumPy's arrays, in which the quadrature works
        model.predict_column(table, "height")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert (peak(40_000) - peak(10_000)) / 30_000 < 25 * 8
