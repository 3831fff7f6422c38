"""Each figure is what its label says: reliability, weighted results, robust tests, the summary."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixfa
import reference
from items import graded_items
from mixfa import DataError, DataWarning, MixedFactorAnalysis
from reference import PATTERN, from_r, tables
from reference.measures import SCALED_IN_PLACE, assert_same_measures


def normal(*rank, **arguments):
    return MixedFactorAnalysis(*rank, prior="normal", random_state=0, **arguments)


def alpha(table):
    count = table.shape[1]
    return count / (count - 1) * (1 - table.var().sum() / table.sum(axis=1).var())


def one_factor(rng, rows, loadings):
    factor = rng.normal(size=(rows, 1))
    cells = rng.normal(factor * loadings, np.sqrt(1 - np.square(loadings)))
    return pd.DataFrame(cells).add_prefix("x"), factor[:, 0]


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_alpha_and_omega_are_of_the_whole_raw_sum(prior):
    table, factor = one_factor(np.random.default_rng(0), 20_000, [0.9, 0.8, 0.5, 0.2, 0.1, -0.03])
    raw = table * [1, 1, 2, 3, 4, 2]
    found = MixedFactorAnalysis(1, prior=prior, random_state=0).fit(raw).reliability(raw).iloc[0]
    assert (found["n_items"], found["n_reversed"]) == (6, 0)
    assert found["alpha"] == pytest.approx(alpha(raw))
    shared = [np.corrcoef(x.sum(axis=1), factor)[0, 1] ** 2 for x in (raw, table)]
    np.testing.assert_allclose(found[["omega", "standardised_omega"]], shared, atol=0.015)


def test_ave_matches_semtools_and_is_not_defined_with_cross_loadings():
    scores, stored = reference.tables()["scores"], reference.stored("comparisons")
    wider = reference.PATTERN | {"spatial": ["x1", "x2", "x3", "x7", "x9"]}
    options = {"prior": "normal", "types": {"x*": "real"}}
    for name, pattern in {"cfa": reference.PATTERN, "crossed": wider}.items():
        model = MixedFactorAnalysis(pattern=pattern, **options).fit(scores)
        found, expected = model.reliability(scores), np.array(stored[name]["ave"][0], float)
        np.testing.assert_allclose(found["ave"], expected, atol=1e-4)
        squares = model.standardised_loadings_.loc[pattern["verbal"], "verbal"] ** 2
        assert found.loc["verbal", "standardised_ave"] == pytest.approx(squares.mean())
    assert "std_ave" in model.summary()


def test_ave_of_discrete_items_is_that_of_their_latent_responses():
    rng, loadings = np.random.default_rng(0), np.array([0.9, 0.7, 0.6, 0.5])
    items = (one_factor(rng, 20_000, loadings)[0] > [0, 0.5, -0.5, 1]).astype(int)
    model = MixedFactorAnalysis(1, prior="normal", item_model="probit").fit(items)
    found = model.reliability(items).iloc[0]
    np.testing.assert_allclose(found[["ave", "standardised_ave"]], np.mean(loadings**2), atol=0.015)


def test_items_that_no_sum_has_are_named():
    rng = np.random.default_rng(0)
    parts = [one_factor(rng, 1000, [0.8, 0.7, -0.7, 0.1])[0].add_prefix(name) for name in "ab"]
    summary = (
        MixedFactorAnalysis(2, rotation="varimax", random_state=0)
        .fit(pd.concat(parts, axis=1))
        .summary()
    )
    assert "Reversed: 'ax2', 'bx2'." in summary
    assert "load under 0.3: 'ax3', 'bx3'." in summary


def test_one_groups_rows_get_that_groups_omega_and_residuals():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 3000)
    factor = rng.normal(2 * group, 1 + group)
    table = pd.DataFrame(rng.normal(0.5 * factor[:, None], 0.75**0.5, (6000, 5))).assign(
        group=group
    )
    model = normal(1, groups="group", invariance="scalar").fit(table)
    for rows in (group == 0, group == 1, group >= 0):
        shared = np.corrcoef(table[rows].iloc[:, :5].sum(axis=1), factor[rows])[0, 1] ** 2
        assert model.reliability(table[rows])["omega"].item() == pytest.approx(shared, abs=0.02)
        assert model.residual_correlation(table[rows]).abs().max(axis=None) < 0.05


@pytest.fixture(scope="module", params=["mixture", "normal"])
def weighted(request):
    """The weights depend on the answers, and some are zero."""
    table = one_factor(np.random.default_rng(0), 500, [0.7] * 5)[0]
    weights = pd.Series(np.where(table["x0"].abs() > 1, 1.0, 5.0) * (table.index % 50 > 0))
    model = MixedFactorAnalysis(1, prior=request.param, weighting="survey", random_state=0)
    return model.fit(table, sample_weight=weights), table, weights


METHODS = [
    "fit_indices",
    "reliability",
    "residual_correlation",
    "observed_correlation",
    "bootstrap",
]


@pytest.mark.parametrize("method", METHODS)
def test_the_fitted_rows_keep_their_weights(weighted, method):
    model, table, weights = weighted
    options = {"n_resamples": 5} if method == "bootstrap" else {}
    for rows in (table, table[::-2]):
        found, given, ones = (
            getattr(model, method)(rows, sample_weight=own, **options)
            for own in (None, weights[rows.index], np.ones(len(rows)))
        )
        assert found.equals(given)
        assert not np.allclose(found, ones)


def test_weights_that_are_not_known_are_asked_for(weighted, tmp_path):
    model, table, _ = weighted
    model.save(tmp_path / "model.safetensors")
    for own, rows in ((mixfa.load(tmp_path / "model.safetensors"), table), (model, table + 1)):
        with pytest.warns(DataWarning, match="fitted with weights, and reliability has none"):
            own.reliability(rows)
        with pytest.raises(DataError, match="fitted with weights, and bootstrap has none"):
            own.bootstrap(rows)


def test_the_scale_of_survey_weights_does_not_matter_even_if_huge():
    table = tables()["binary"]
    with pytest.raises(DataError, match="too many to be a number of rows"):
        normal(1).fit(table, sample_weight=np.full(1000, 1e300))
    huge = normal(1, weighting="survey").fit(table, sample_weight=np.full(1000, 1e300))
    assert huge.aic_ == pytest.approx(normal(1).fit(table).aic_)


def test_weights_that_differ_only_between_groups_do_not_change_their_test():
    table = tables()["scores"]
    model = normal(pattern=PATTERN, types={"x*": "real"}, groups="school", weighting="survey")
    model.fit(table, sample_weight=np.where(table["school"] == "Pasteur", 60, 1))
    for found in (model.results().figures, model.fit_indices(table)):
        assert_same_measures(found, from_r("schools_robust")["configural"], SCALED_IN_PLACE)


def test_heavy_tails_scale_the_tests_of_single_items():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(6):
        table = one_factor(rng, 1000, [0.7] * 5)[0] / np.sqrt(rng.chisquare(5, (1000, 1)))
        table["group"] = np.arange(1000) % 2
        model = normal(1, groups="group", invariance="scalar").fit(table)
        p_values += list(model.differential_functioning(table)["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_labels_and_numbers_give_one_reliability_though_an_item_lacks_answers():
    rng, steps = np.random.default_rng(0), np.tile([2.0, 0.7, -0.7, -2.0], (4, 1))
    numbers = graded_items(rng, rng.normal(size=(500, 1)), np.full((4, 1), 1.5), steps)
    numbers["q1"] = numbers["q1"].replace({1: 0, 2: 3})
    labels = numbers.map(["never", "rarely", "sometimes", "often", "always"].__getitem__)
    found, expected = (normal(1).fit(table).reliability(table) for table in (labels, numbers))
    pd.testing.assert_frame_equal(found, expected)
    assert found["alpha"].item() == pytest.approx(alpha(numbers))


def test_robust_errors_count_a_frequency_as_that_many_rows():
    table = one_factor(np.random.default_rng(0), 200, [0.7] * 4)[0]
    counts = 1 + table.index % 3
    found = normal(1).fit(table, sample_weight=counts).standard_errors(table, robust=True)
    expanded = table.loc[table.index.repeat(counts)]
    expected = normal(1).fit(expanded).standard_errors(expanded, robust=True)
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)


def test_heavy_tails_are_named_and_the_scaled_test_holds_its_level():
    rng, model, lines = np.random.default_rng(0), MixedFactorAnalysis(1, random_state=0), []
    for _ in range(40):
        table = one_factor(rng, 1000, [0.7] * 6)[0] / np.sqrt(rng.chisquare(6, (1000, 1)))
        lines.append(model.fit(table).results().figures)
        assert "heavy tails" in model.results().notes[0]
    found = pd.DataFrame(lines)
    assert (found["p_value"] < 0.05).mean() > 0.25
    assert stats.binomtest((found["p_value_scaled"] < 0.05).sum(), 40, 0.05).pvalue > 0.01


def test_gaps_do_not_flatter_the_robust_indices():
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 5000)
    full = pd.DataFrame(rng.normal(0.7 * factors.repeat(4, 1), 0.7))
    gappy = full.mask(rng.random(full.shape) < 0.4)
    truth, found = (normal(1).fit(table).fit_indices(table) for table in (full, gappy))
    assert found["rmsea"] < 0.7 * truth["rmsea"]
    expected = truth[["rmsea", "cfi"]]
    np.testing.assert_allclose(found[["robust_rmsea", "robust_cfi"]], expected, atol=0.015)


def test_the_summary_names_transformed_columns():
    table = one_factor(np.random.default_rng(0), 300, [0.7] * 4)[0]
    model = normal(1).fit(table.assign(x3=np.exp(table["x3"])))
    assert re.search(r"Transformed +'x3', as", model.summary())
    found = model.results().tables["reliability"].iloc[0]
    assert list(found.index[found.isna()]) == ["omega", "ave"]  # the model is not of raw values
    assert "Transformed" not in normal(1).fit(table).summary()


def test_the_summary_has_what_a_paper_reports():
    model = normal(1).fit(tables()["binary"])
    summary, first = model.summary(), model.parameters_.query("parameter == 'difficulty'").iloc[0]
    assert "Log-likelihood  -2466.653" in summary
    assert f"AIC {2 * 2466.653 + 20:.1f}" in summary
    assert f"{first['estimate']:.3f} ({first['standard_error']:.3f})" in summary
    items = model.results().tables["item_parameters"]
    assert items["difficulty_standard_error"].iloc[0] == first["standard_error"]


def test_the_report_has_results_ahead_of_checks(tmp_path):
    table = tables()["binary"]
    normal(1).fit(table).report(tmp_path / "report.html", table, images={})
    headings = re.findall("<h2[^>]*>(.*?)</h2>", (tmp_path / "report.html").read_text())
    assert (
        headings.index("Item parameters")
        < headings.index("Parameters")
        < headings.index("Held-out fit")
    )
    assert headings.index("Held-out fit") < headings.index("Least likely rows")


def test_fixed_figures_have_no_rounding_error():
    model = normal(2, rotation="varimax").fit(tables()["ratings"])
    fixed = model.parameters_[model.parameters_["parameter"].str.startswith("factor")]
    assert set(fixed["estimate"]) == {0, 1}
    assert set(fixed["standard_error"]) == {0}


def test_an_answer_that_nobody_gave_leaves_a_gap_in_the_items_steps():
    rng = np.random.default_rng(0)
    steps = np.tile([2.0, 0.7, -0.7, -2.0], (5, 1))
    table = 1 + graded_items(rng, rng.normal(size=(3000, 1)), np.full((5, 1), 1.5), steps)
    table = table.assign(q0=table["q0"].clip(2), q1=table["q1"].replace(3, 2)).add_prefix("mood_")
    found = normal(1, item_model="graded").fit(table).item_parameters_.filter(like="difficulty")
    expected = -steps / 1.5
    expected[0, 0] = expected[1, 1] = np.nan
    np.testing.assert_allclose(found, expected, atol=0.15)


@pytest.mark.parametrize(
    ("item_model", "unknown"),
    [("graded", [("q0", 1)]), ("partial_credit", [("q0", 1), ("q1", 2), ("q1", 3)])],
)
def test_a_declared_answer_that_nobody_gave_has_no_step(item_model, unknown):
    rng = np.random.default_rng(0)
    steps = np.tile([2.0, 0.7, -0.7, -2.0], (5, 1))
    table = graded_items(rng, rng.normal(size=(600, 1)), np.full((5, 1), 1.5), steps)
    table = table.assign(q0=table["q0"].clip(1), q1=table["q1"].replace(2, 1))
    model = normal(1, item_model=item_model, types={"*": [0, 1, 2, 3, 4]}).fit(table)
    found = model.parameters_.query("parameter == 'difficulty'").set_index(["column", "term"])
    assert list(found.index[found["estimate"].isna()]) == unknown
    assert found["standard_error"].max() < 0.5
    assert "Nobody gave the answers 'q0=0', 'q1=2'" in " ".join(model.results().notes)


def test_a_bootstrap_of_real_columns_gives_no_warning():
    table = one_factor(np.random.default_rng(0), 200, [0.7] * 4)[0]
    assert normal(1).fit(table).bootstrap(table, 10)["standard_error"].between(0.03, 0.5).all()
