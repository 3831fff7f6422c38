"""IRT against mirt and against direct integration, and what it does with covariates and anchors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import kstest, norm

import mixfa
from mixfa import IRT, DataError, DataWarning
from reference import irt, stored

COVARIATES = ["bonus", "school"]
GRID = np.linspace(-10, 10, 401)
tables = cache(irt.tables)


def answers(name):
    return tables()[name].drop(columns=COVARIATES)


def job(name):
    """The table and the arguments for a fit of ``irt.R``."""
    table, *words = name.split()
    rows, arguments = answers(table), {}
    for word in {"rasch", "3pl"} & set(words):
        arguments["item_model"] = word
    if "regression" in words:
        rows, arguments["covariates"] = tables()[table], COVARIATES
    if "groups" in words:
        rows = tables()[table].drop(columns="bonus")
        arguments |= {"groups": "school", "invariance": "scalar"}
    if "mixed" in words:
        model = "3pl" if table == "lsat" else "partial_credit"
        arguments["item_model"] = {tuple(rows.columns[:2]): model}
    if "anchored" in words:
        rows = rows[tables()[table]["school"] == "west"].iloc[:, :10]
        arguments["anchors"] = fitted("sat 3pl").item_parameters_[:5]
    return rows, arguments


@cache
def fitted(name):
    rows, arguments = job(name)
    return IRT(random_state=0, **arguments).fit(rows)


def simulated(n_rows=1000, n_items=8, seed=0, mean=0.0, deviation=1.0):
    """2PL answers whose factor is 0.3 · x + 0.8 · (sex == "m") + noise. The items are fixed."""
    rng = np.random.default_rng(seed)
    x, sex = rng.normal(size=n_rows), rng.choice(["f", "m"], n_rows)
    factor = mean + 0.3 * x + 0.8 * (sex == "m") + deviation * rng.normal(size=n_rows)
    logits = np.linspace(0.8, 2, n_items) * (factor[:, None] - np.linspace(-1, 2, n_items))
    cells = (rng.logistic(size=logits.shape) < logits).astype(int)
    return pd.DataFrame(cells).add_prefix("q").assign(x=x, sex=sex)


@cache
def regressed():
    return IRT(covariates=["x", "sex"], random_state=0).fit(simulated())


def line(model, parameter):
    return model.parameters_.query("parameter == @parameter")[["estimate", "standard_error"]]


FITS = [name for name in stored("irt") if name.split()[0] in ("lsat", "science", "sat")]


@pytest.mark.parametrize("name", FITS)
def test_the_likelihood_the_estimates_and_their_errors_are_mirts(name):
    model, expected = fitted(name), stored("irt")[name]
    total = model.results().figures["total_log_likelihood"]
    assert total == pytest.approx(expected["log_likelihood"], abs=0.05)
    items = model.results().tables["item_parameters"]
    for (_, found), item in zip(items.iterrows(), expected["groups"][0]["items"], strict=False):
        for key, values in item.items():
            own = {"a": "discrimination", "b": "difficulty", "g": "guessing"}[key[0]]
            own += f"_{key[1:]}" * (len(key) > 1)
            estimate, error = [*np.array(values, dtype=float, ndmin=1), np.nan][:2]
            assert np.nan_to_num(found.get(own, 0)) == pytest.approx(estimate, rel=0.01, abs=0.01)
            if np.isfinite(error):
                assert found[f"{own}_standard_error"] == pytest.approx(error, rel=0.03)
    for key, parameter in {"MEAN_1": "factor_mean", "COV_11": "factor_variance"}.items():
        moments = np.array([group["factors"][key] for group in expected["groups"]], dtype=float)
        moments = np.nan_to_num(moments.reshape(len(moments), -1))
        found = line(model, parameter).to_numpy()[:, : moments.shape[1]]
        assert_allclose(found, moments, rtol=0.02, atol=3e-3)
    if "regression" in name:
        coefficients = expected["groups"][0]["coefficients"]
        assert_allclose(model.coefficients_["estimate"], coefficients, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("name", stored("irt")["scores"])
def test_the_scores_are_mirts(name):
    rows, model = job(name)[0][:600:40], fitted(name)
    found = np.hstack([model.transform(rows), model.transform_std(rows)])
    assert_allclose(found, stored("irt")["scores"][name], atol=5e-3)


@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning")
@pytest.mark.parametrize("name", ["lsat", pytest.param("sat", marks=pytest.mark.long)])
def test_without_the_prior_the_likelihood_is_at_least_mirts(name):
    model = IRT(item_model="3pl", guessing_prior=None, random_state=0).fit(answers(name))
    total = model.log_likelihood_ * len(answers(name))
    assert total > stored("irt")["3pl without a prior"][name] - 0.05
    assert model.log_likelihood_ > fitted(f"{name} 3pl").log_likelihood_


def test_the_reported_likelihood_leaves_the_prior_out():
    model = fitted("lsat 3pl")
    assert model.log_likelihood_ == pytest.approx(model.score(answers("lsat")), abs=1e-7)
    assert "Beta(5, 17)" in model.summary()


def log_joint(cells, slopes, steps, guessing=0.0, means=0.0):
    """log p(answers, factor) on ``GRID``, of shape (rows, points)."""
    logits = np.outer(slopes, GRID) + steps[:, None]
    right, wrong = guessing + (1 - guessing) * expit(logits), (1 - guessing) * expit(-logits)
    likelihood = np.nan_to_num(cells) @ np.log(right) + np.nan_to_num(1 - cells) @ np.log(wrong)
    return likelihood + norm.logpdf(GRID - np.reshape(means, (-1, 1))) + np.log(GRID[1] - GRID[0])


def test_the_regressions_errors_are_those_of_a_numerical_hessian():
    """mirt's are not, since they take the factor as known."""
    rows = simulated(200, 4).assign(x=lambda table: 50 + 10 * table["x"])
    model = IRT(covariates=["x", "sex"], random_state=0).fit(rows)
    reported = pd.concat([line(model, name) for name in ("slope", "step", "coefficient")])
    cells, design = rows.iloc[:, :4].to_numpy(float), np.c_[rows["x"], rows["sex"] == "m"]

    def total(point):
        return logsumexp(log_joint(cells, point[:4], point[4:8], 0, design @ point[8:]), 1).sum()

    at, steps = reported["estimate"].to_numpy(), np.diag(1e-3 * reported["standard_error"])
    assert total(at) == pytest.approx(200 * model.log_likelihood_, abs=1e-3)
    sums = [[total(at + a + b) + total(at - a - b) for b in steps] for a in steps]
    singles = np.array([total(at + a) + total(at - a) for a in steps])
    hessian = (np.array(sums) - singles - singles[:, None] + 2 * total(at)) / 2e-6
    assert_allclose(np.linalg.inv(-hessian).diagonal() ** 0.5, 1, rtol=5e-3)


def test_a_covariates_units_change_only_its_coefficient_and_the_origin():
    rows, first = simulated(), regressed()
    moved = rows.assign(x=2000 + rows["x"] / 100)
    second = IRT(covariates=["x", "sex"], random_state=0).fit(moved)
    columns = ["estimate", "standard_error"]
    expected = first.coefficients_[columns].mul([100, 1], axis=0)
    assert_allclose(second.coefficients_[columns], expected, rtol=1e-4)
    shift = 2000 * second.coefficients_["estimate"].iloc[0]
    assert_allclose(second.transform(moved) - shift, first.transform(rows), atol=1e-4)
    difficulties = second.item_parameters_["difficulty"] - shift
    assert_allclose(difficulties, first.item_parameters_["difficulty"], atol=1e-3)
    assert_allclose(second.item_curves(at=[shift]), first.item_curves(at=[0]), atol=1e-4)
    assert abs(second.item_curves().index.to_numpy().mean() - shift) < 1.5
    typical = first.inverse_transform(np.array([[1.0]]))
    pd.testing.assert_frame_equal(second.inverse_transform(np.array([[1 + shift]])), typical)


def test_samples_have_the_tables_margins_or_follow_the_given_covariates():
    rows, model = simulated(), regressed()
    drawn, items = model.sample(20_000), rows.filter(like="q")
    assert list(drawn) == list(items)
    assert_allclose(drawn.mean(), items.mean(), atol=0.012)
    assert drawn.sum(axis=1).std() == pytest.approx(items.sum(axis=1).std(), rel=0.02)
    assert model.residual_correlation(rows).stack().mean() == pytest.approx(0, abs=0.005)
    given = pd.DataFrame({"x": [1.5], "sex": "m"}).reindex(columns=list(rows))
    expected = model.predict_column(given, "q4")[1].item()
    found = model.sample(4000, given={"x": 1.5, "sex": "m"})["q4"].mean()
    assert found == pytest.approx(expected, abs=0.025)
    assert expected > items["q4"].mean() + 0.15


def test_a_gap_in_a_covariate_stops_a_fit_and_otherwise_counts_as_the_average():
    rows, model = simulated(), regressed()
    gappy = rows.assign(x=rows["x"].mask(rows.index == 7), q1=rows["q1"].mask(rows.index == 7))
    with pytest.raises(DataError, match="lack a value of 'x', first row 7"):
        IRT(covariates=["x", "sex"]).fit(gappy)
    with pytest.warns(DataWarning, match="counts as the average"):
        scores, filled = model.transform(gappy), model.impute(gappy)
    assert_allclose(scores, model.transform(gappy.fillna({"x": rows["x"].mean()})), atol=1e-8)
    assert filled.isna().sum()[["q1", "x"]].tolist() == [0, 1]
    with pytest.raises(DataError, match="as given"):
        model.predict_column(rows, "x")


def test_coefficients_turn_with_the_axes():
    first, second = simulated(600, 5), simulated(600, 5, seed=1).filter(like="q").add_prefix("r")
    model = IRT(2, covariates=["x", "sex"], random_state=0).fit(rows := first.join(second))
    nobody = pd.DataFrame({"x": [0, 1, 0], "sex": ["f", "f", "m"]}).reindex(columns=list(rows))
    for rotation in (None, "oblimin"):
        coefficients = model.rotate(rotation).coefficients_["estimate"].unstack("factor")
        expected = np.vstack([[0, 0], coefficients.loc[["x", "sex=m"]]])
        assert_allclose(model.transform(nobody), expected, atol=1e-6)
    model.standard_errors(rows)
    is_clear = model.coefficients_["z"].abs() > 3
    assert sorted(is_clear.groupby("factor").sum()) == [0, 2]


@pytest.mark.parametrize("steepness", [1, 6])
def test_plausible_values_follow_a_skewed_or_bimodal_posterior(steepness):
    """A right answer to a steep, hard item is either knowledge or luck."""
    items = {"discrimination": steepness, "difficulty": [1.5, -0.5, 1.8], "guessing": 0.1}
    anchors = pd.DataFrame(items, ["q0", "q1", "q2"])
    rng, difficulties = np.random.default_rng(0), anchors["difficulty"].to_numpy()
    chances = 0.1 + 0.9 * expit(steepness * (rng.normal(size=(1000, 1)) - difficulties))
    cells = (rng.random(chances.shape) < chances).astype(int)
    model = IRT(anchors=anchors).fit(pd.DataFrame(cells, columns=anchors.index))
    mean, variance = (line(model, f"factor_{x}").iloc[0, 0] for x in ("mean", "variance"))
    row = pd.DataFrame([[1, np.nan, 1]], columns=anchors.index)
    draws = np.hstack(model.plausible_values(row.loc[[0] * 5000], 3, random_state=0))
    slopes = np.full(3, steepness * variance**0.5)
    steps = steepness * (mean - difficulties)
    masses = np.exp(log_joint(row.to_numpy(), slopes, steps, 0.1))[0]
    cumulative = (masses.cumsum() - masses / 2) / masses.sum()
    for column in (draws.T - mean) / variance**0.5:
        assert kstest(column, lambda x: np.interp(x, GRID, cumulative)).statistic < 0.03
    assert np.abs(np.corrcoef(draws.T)[np.triu_indices(3, 1)]).max() < 0.06


def test_plausible_values_recover_the_regression_that_scores_shrink():
    rows, model = simulated().set_axis(range(5, 1005)), regressed()
    draws = model.plausible_values(rows, 10)
    assert all(draw.index.equals(rows.index) and list(draw) == ["factor_1"] for draw in draws)
    design = np.c_[np.ones(1000), rows["x"], rows["sex"] == "m"]
    coefficients, squares = np.linalg.lstsq(design, np.hstack(draws))[:2]
    assert_allclose(coefficients.mean(1), [0, *model.coefficients_["estimate"]], atol=0.04)
    assert squares.mean() / 1000 == pytest.approx(1, abs=0.04)
    assert np.linalg.lstsq(design, model.transform(rows))[1].item() / 1000 < 0.8


@pytest.mark.parametrize("item_model", ["graded", "rasch", "partial_credit"])
def test_a_model_anchored_at_its_own_estimates_is_unchanged_on_any_scale(item_model):
    rows = answers("science")
    first = IRT(item_model=item_model).fit(rows)
    unit, anchors = 1 if item_model == "rasch" else 100, first.item_parameters_[:2].copy()
    difficulties = anchors.filter(like="difficulty").columns
    anchors[difficulties] = 500 + unit * anchors[difficulties]
    anchors["discrimination"] /= unit
    second = IRT(item_model=item_model, anchors=anchors).fit(rows)
    assert second.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-6)
    assert_allclose((second.transform(rows) - 500) / unit, first.transform(rows), atol=2e-3)
    found = (second.item_parameters_[difficulties] - 500) / unit
    assert_allclose(found, first.item_parameters_[difficulties], atol=5e-3)


def test_anchors_place_a_new_population_and_its_covariates_on_their_scale():
    rows = simulated(4000, mean=1.0, deviation=0.7)
    slopes, difficulties = np.linspace(0.8, 2, 8), np.linspace(-1, 2, 8)
    anchors = {
        f"q{i}": {"discrimination": slopes[i], "difficulty": difficulties[i]} for i in (1, 4, 7)
    }
    model = IRT(anchors=anchors, covariates=["x", "sex"]).fit(rows)
    names = ["factor_mean", "factor_variance", "coefficient", "difficulty"]
    found = pd.concat([line(model, name) for name in names])
    errors = found["estimate"] - [1.0, 0.49, 0.3, 0.8, *difficulties]
    assert (errors.abs() <= 3.5 * found["standard_error"] + 1e-9).all()
    assert "'q1', 'q4', 'q7', fixed at the given values" in model.summary()


def test_whole_numbers_are_items_unless_there_are_too_many():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(0.5 + 0.7 * rng.normal(size=(400, 1))), (400, 3)).clip(0, 11)
    rows = pd.DataFrame(counts, columns=["ash", "birch", "cedar"])
    assert set(IRT(max_levels=None).fit(rows).types_.values()) == {"count"}
    assert list(IRT(types={"ash": "count"}).fit(rows).types_.values()) == [
        "count",
        *["ordinal"] * 2,
    ]
    with pytest.warns(DataWarning, match="more than 30 distinct whole numbers: 'age'"):
        assert IRT().fit(rows.assign(age=rng.integers(20, 70, 400))).types_["age"] == "real"


def test_frequency_weights_count_as_repeated_rows_beside_the_prior():
    patterns = answers("lsat").value_counts().reset_index()
    weights = patterns.pop("count")
    model = IRT(item_model="3pl", random_state=0).fit(patterns, sample_weight=weights)
    numbers = ["estimate", "standard_error"]
    assert_allclose(model.parameters_[numbers], fitted("lsat 3pl").parameters_[numbers], atol=1e-3)


@pytest.mark.parametrize("invariance", ["configural", "scalar"])
def test_each_guessing_parameter_has_its_prior_once_in_any_number_of_groups(invariance):
    rows = answers("lsat")
    twice = pd.concat([rows.assign(copy="a"), rows.assign(copy="b")], ignore_index=True)
    model = IRT(item_model="3pl", groups="copy", invariance=invariance).fit(twice)
    alone = fitted("lsat 3pl")
    if invariance == "scalar":
        alone = IRT(item_model="3pl").fit(twice.drop(columns="copy"))
    assert_allclose(model.item_parameters_.loc["b"], alone.item_parameters_, atol=2e-3)


def test_rasch_booklets_on_two_factors_recover_their_parameters():
    rng, covariance = np.random.default_rng(0), np.array([[2.0, 0.6], [0.6, 0.7]])
    factors, difficulties = (
        rng.multivariate_normal([0, 0], covariance, 3000),
        np.linspace(-1, 1, 12),
    )
    logits = factors.repeat(6, 1) - difficulties
    rows = pd.DataFrame(rng.logistic(size=logits.shape) < logits).astype(float).add_prefix("q")
    rows = rows.mask(np.arange(3000)[:, None] % 3 == np.arange(12) % 3)
    model = IRT(item_model="rasch", pattern={"a": list(rows)[:6], "b": list(rows)[6:]}).fit(rows)
    names = ["factor_variance", "factor_correlation", "difficulty"]
    found = pd.concat([line(model, name) for name in names])
    errors = found["estimate"] - [2.0, 0.7, 0.6 / 1.4**0.5, *difficulties]
    assert (errors.abs() < 3.5 * found["standard_error"]).all()
    assert_allclose(model.item_parameters_["discrimination"], 1)
    assert model.fit_indices(rows)["p_value"] > 1e-3


def test_the_recorded_test_is_given_only_for_the_fitted_rows():
    rows, model = answers("lsat"), fitted("lsat rasch")
    recorded = model.fit_indices(rows)
    refitted = IRT(item_model="rasch").fit(rows[::2]).fit_indices(rows)
    pd.testing.assert_series_equal(recorded, refitted, rtol=1e-3)
    assert recorded["m2"] == recorded["chi2"] != model.fit_indices(rows[100:])["chi2"]


def test_the_other_test_stands_in_where_one_does_not_apply():
    rows = simulated(400).drop(columns="sex")
    with_number = IRT(types={"x": "real"}).fit(rows).fit_indices(rows)
    assert "residual correlations" in with_number.attrs["method"]
    with_covariate = IRT(covariates=["x"], test="correlations").fit(rows).fit_indices(rows)
    assert with_covariate.attrs["method"].startswith("M2")


def test_with_the_released_conventions_it_is_the_classical_model():
    rows, arguments = answers("science"), {"item_model": "graded", "random_state": 0}
    expected = mixfa.MixedFactorAnalysis(1, prior="normal", **arguments).fit(rows).results(rows)
    found = IRT(max_levels=None, test="correlations", **arguments).fit(rows).results(rows)
    assert found.figures == expected.figures
    for name, table in (expected.tables | expected.row_tables).items():
        pd.testing.assert_frame_equal((found.tables | found.row_tables)[name], table)


@pytest.mark.parametrize("name", ["sat anchored", "lsat rasch regression", "lsat mixed"])
def test_a_saved_model_keeps_its_results_and_its_arguments(name, tmp_path):
    model, rows = fitted(name), job(name)[0]
    model.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.transform(rows), model.transform(rows))
    assert loaded.fit(rows).log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-8)


def test_item_fit_joins_the_summary_and_the_report(tmp_path):
    rows = answers("science")
    model = IRT(item_model="rasch").fit(rows)
    assert "item_fit" not in model.results().tables
    pd.testing.assert_frame_equal(model.item_fit(rows), model.results().tables["item_fit"])
    assert "Reliability of the scores" in model.summary()
    assert {"category_curves", "wright_map"} <= model.plots(rows).keys()
    model.report(tmp_path / "report.html", rows, images={})
    assert "Item fit" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("freeze", [(), ("loadings", "heads")])
def test_fine_tuning_adds_rasch_items_and_remembers_the_regression(freeze):
    old, new = simulated().drop(columns="q7"), simulated(400, seed=1).query("sex == 'f'")
    model = IRT(item_model="rasch", covariates=["x", "sex"], random_state=0).fit(old)
    before, items = model.coefficients_["estimate"], model.item_parameters_
    model.finetune(new, freeze, types={"q7": "binary"}, prior_rows=1000)
    assert_allclose(model.item_parameters_["discrimination"], 1)
    assert_allclose(model.coefficients_["estimate"], before, atol=1e-9 if freeze else 0.12)
    if freeze:
        assert_allclose(model.item_parameters_[:7], items, atol=1e-9)
    assert model.item_parameters_["difficulty"].idxmax() == "q7"


def test_fine_tuning_cannot_change_the_regression_or_the_item_models():
    rows = simulated(200).drop(columns="x")
    model = IRT(covariates=["sex"], types={"sex": "categorical"}).fit(rows)
    with pytest.warns(DataWarning), pytest.raises(DataError, match="cannot add 'sex=x'"):
        model.finetune(rows.replace("m", "x"), prior_rows=0)
    with pytest.raises(DataError, match="as its item_model"):
        model.set_params(item_model="rasch").finetune(rows, prior_rows=0)


ITEM = {"discrimination": 1.2, "difficulty": 0.0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"item_model": "4pl"}, "item_model must be"),
        ({"item_model": {"z*": "3pl"}}, r"item_model names 'z\*'"),
        ({"item_model": {"rating": "3pl"}}, "is for binary columns"),
        ({"item_model": "rasch", "n_components": 2}, "give each one's items in pattern"),
        ({"guessing_prior": (0.5, 2)}, "each at least 1"),
        ({"covariates": ["y"]}, "covariates names 'y'"),
        ({"covariates": np.zeros(3)}, "must list the names"),
        ({"covariates": ["x", "twice", "sex"]}, "coefficients of 'x', 'twice':"),
        ({"covariates": ["sex"], "groups": "sex"}, "both groups and covariates"),
        ({"covariates": ["x"], "pattern": {"f": ["q*", "x"]}}, "both pattern and covariates"),
        ({"anchors": ["q0"]}, "must give the items' values"),
        ({"anchors": {"z": ITEM}}, "anchors names 'z'"),
        ({"anchors": {"x": ITEM}}, "'x' is real here"),
        ({"anchors": {"q0": {"a": 1}}}, "parameters are called"),
        ({"anchors": {"q0": {"difficulty": 1}}}, "needs a discrimination"),
        ({"anchors": {"q0": {"discrimination": 1}}}, "needs a difficulty"),
        ({"anchors": {"q0": ITEM | {"difficulty": "hard"}}}, "must be a finite number"),
        ({"anchors": {"q0": ITEM | {"guessing": 25}}}, "a probability"),
        ({"anchors": {"q0": ITEM}, "item_model": "rasch"}, "a Rasch item's is 1"),
        ({"anchors": {"rating": ITEM}}, "has 1 difficulties"),
        ({"anchors": {"rating": ITEM | {"difficulty": [1, 0]}}}, "out of order"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    rows = simulated(100, 4)
    rows = rows.assign(rating=rows["q0"] + rows["q3"], twice=2 * rows["x"])
    with pytest.raises(DataError, match=message):
        IRT(types={"x": "real", "twice": "real"}, **arguments).fit(rows)


def test_anchors_link_groups_that_share_nothing_else_and_are_not_tested_for_bias():
    rows = tables()["lsat"].drop(columns="bonus")
    scalar = fitted("lsat rasch groups")
    anchors = scalar.item_parameters_.loc["east"][:3]
    model = IRT(item_model="rasch", anchors=anchors, groups="school").fit(rows)
    assert_allclose(model.group_factors_["mean"], scalar.group_factors_["mean"], atol=0.15)
    assert model.differential_functioning(rows)["df"].to_dict() == {"Item.4": 2, "Item.5": 2}
    with pytest.raises(DataError, match="Choose one group's"):
        IRT(anchors=scalar.item_parameters_).fit(rows)
