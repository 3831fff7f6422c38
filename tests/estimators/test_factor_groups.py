"""Several groups under the normal prior: invariance, and differential functioning."""

import numpy as np
import pandas as pd
import pytest

import mixfa
from items import two_groups
from mixfa import DataError, DataWarning, MixedFactorAnalysis
from mixfa.estimators.classical import item_bias, tester
from reference import PATTERN, from_r, tables
from reference.measures import PLAIN, ROBUST, assert_same_measures


def by_site(**arguments):
    model = MixedFactorAnalysis(
        1, prior="normal", groups="site", invariance="scalar", random_state=0
    )
    return model.set_params(**arguments)


@pytest.fixture(scope="module")
def table():
    return two_groups(np.random.default_rng(0), 1500, bias=0.8)


@pytest.fixture
def model(table):
    return by_site().fit(table)


@pytest.mark.parametrize("invariance", ["configural", "metric", "scalar"])
def test_the_schools_models_are_lavaans_from_any_of_them(invariance):
    scores, expected = tables()["scores"], from_r("schools_robust")
    arguments = {"pattern": PATTERN, "groups": "school", "types": {"x*": "real"}}
    model = by_site(n_components=3, invariance=invariance, **arguments).fit(scores)
    assert_same_measures(model.results().figures, expected[invariance], PLAIN | ROBUST)
    found = model.compare_invariance(scores)
    names = {"chi2": "chisq"} | {name: name for name in ("df", "rmsea", "cfi", "srmr", "aic")}
    for level, line in found.iterrows():
        assert_same_measures(line, expected[level], names)
    changes = pd.DataFrame(expected).T[["cfi", "rmsea"]].astype(float).diff()
    np.testing.assert_allclose(found[["cfi_difference", "rmsea_difference"]], changes, atol=1e-5)
    scaled = np.array(from_r("schools_scaled_ratios")["Chisq diff"], dtype=float)
    np.testing.assert_allclose(found["chi2_difference_scaled"], scaled, atol=2e-3)
    assert "< 0.001" in model.summary().partition("Invariance")[2]


def test_the_robust_indices_of_groups_with_gaps_are_lavaans():
    table = tables()["gappy"].assign(site=tables()["scores"]["school"])
    model = by_site(n_components=3, pattern=PATTERN, types={"x*": "real"}).fit(table)
    assert_same_measures(model.fit_indices(table), from_r("schools_with_gaps"), PLAIN | ROBUST)


def test_a_configural_model_is_one_fit_for_each_group(table):
    model = by_site(invariance="configural", shrinkage=0).fit(table)
    for name, rows in table.groupby("site"):
        alone = MixedFactorAnalysis(1, prior="normal", shrinkage=0).fit(rows.drop(columns="site"))
        np.testing.assert_allclose(model.score_samples(rows), alone.score_samples(rows), atol=1e-3)
        own = model.parameters_.groupby("group").get_group(name).drop(columns="group")
        pd.testing.assert_frame_equal(own.reset_index(drop=True), alone.parameters_, atol=1e-3)


def test_the_second_groups_factor_is_found_on_the_first_ones_scale():
    table = two_groups(np.random.default_rng(0), 4000)
    found = by_site().fit(table).group_factors_.droplevel("factor")
    assert found.loc["a"].tolist() == [0, 0, 1, 0]
    for name, truth in (("mean", -0.5), ("variance", 1.44)):
        assert (
            abs(found.loc["b", name] - truth) < 3 * found.loc["b", f"{name}_standard_error"] < 0.3
        )
    other = by_site(types={"site": ["b", "a"]}).fit(table).group_factors_.droplevel("factor")
    assert other.loc["a", "variance"] == pytest.approx(1 / found.loc["b", "variance"], rel=0.01)


def test_a_planted_bias_is_found_and_kept_with_the_model(model, table, tmp_path):
    before = model.score(table)
    found = model.differential_functioning(table)
    assert list(found.index[found["flagged"]]) == ["q2"]
    assert found.loc["q2", ["df", "group"]].tolist() == [2, "b"]
    assert -0.4 < found.loc["q2", "signed_effect"] < -0.15
    assert found["effect_size"].drop("q2").max() < 0.12
    assert model.compare_invariance(table)["p_value"].lt(0.001).tolist() == [False, False, True]
    assert model.score(table) == before
    model.save(tmp_path / "model.safetensors")
    loaded = mixfa.load(tmp_path / "model.safetensors")
    assert "significant in 'q2'" in loaded.summary()
    pd.testing.assert_frame_equal(loaded.results().tables["differential_functioning"], found)
    loaded.report(tmp_path / "report.html", table)
    assert "Invariance" in (tmp_path / "report.html").read_text()


def test_a_large_bias_does_not_spread_to_the_other_items():
    table = two_groups(np.random.default_rng(0), 5000, bias=2.0)
    found = by_site().fit(table).differential_functioning(table)
    assert list(found.index[found["flagged"]]) == ["q2"]


def test_purification_skips_refits_but_ends_as_if_it_had_made_them_all(monkeypatch):
    rng, site = np.random.default_rng(0), np.arange(600) % 2
    logits = rng.normal(size=(600, 1)) * rng.uniform(1, 2, 14) + rng.logistic(size=(600, 14))
    logits[:, :3] += site[:, None] * [2.0, 1.6, -1.4]
    table = pd.DataFrame(logits > 0).add_prefix("q").assign(site=site)
    model, refits, original = by_site(compute_errors=False).fit(table), [], tester.refit
    monkeypatch.setattr(tester, "refit", lambda *x: refits.append(x) or original(*x))
    found, count = model.differential_functioning(table), len(refits)
    monkeypatch.setattr(item_bias, "_MAX_SHARE", 1e6)
    expected = model.differential_functioning(table)
    assert list(found.index[found["flagged"]]) == ["q0", "q1", "q2"]
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)
    assert count < len(refits) - count


def test_anchors_are_not_tested(model, table):
    found = model.differential_functioning(table, ["q0", "q1", "q7"])
    assert found["flagged"].to_dict() == {f"q{n}": n == 2 for n in range(2, 7)}
    for anchors, message in ((["q9"], "anchors names"), ([], "a column for each factor")):
        with pytest.raises(DataError, match=message):
            model.differential_functioning(table, anchors)


def test_a_column_that_a_group_was_never_asked_is_not_tested(model, table):
    with pytest.warns(DataWarning, match="no test of 'q0'"):
        found = model.differential_functioning(
            table.assign(q0=table["q0"].mask(table["site"] == "b"))
        )
    assert list(found.index) == [f"q{n}" for n in range(1, 8)]


def test_a_row_without_a_group_gets_their_mixture(model, table):
    row = table[:1]
    each = [model.score_samples(row.assign(site=name)) for name in "ab"]
    unknown = row.assign(site=None)
    assert model.score_samples(unknown) == pytest.approx(np.logaddexp(*each) - np.log(2))
    assert model.impute(unknown)["site"].item() == "ab"[np.argmax(each)]
    means = model.sample(20_000).groupby("site").mean()
    np.testing.assert_allclose(
        means.drop(columns="q2"), table.groupby("site").mean().drop(columns="q2"), atol=0.04
    )


def test_fine_tuning_adds_a_group_on_the_frozen_scale(model):
    rows = two_groups(np.random.default_rng(1), 2000, mean=1.0, deviation=1.0)
    before = model.item_parameters_.loc["a"]
    with pytest.warns(DataWarning, match="'c' in column 'site'"):
        model.finetune(rows.query("site == 'b'").assign(site="c"), freeze=["loadings", "heads"])
    assert model.group_factors_.loc["c", "mean"].item() == pytest.approx(1.0, abs=0.2)
    pd.testing.assert_frame_equal(model.item_parameters_.loc["a"], before)


def test_a_tiny_group_is_refused_and_an_absent_level_is_named(table):
    with pytest.raises(DataError, match="Group 'b' of 'site' has 4 rows"):
        by_site().fit(table[:1504])
    with pytest.warns(DataWarning, match="q0=0 in b"):
        by_site().fit(table.assign(q0=table["q0"].mask(table["site"] == "b", 1)))


@pytest.mark.long
@pytest.mark.parametrize("survey", [False, True], ids=["frequencies", "survey"])
def test_false_alarms_stay_near_their_level(survey):
    """The groups differ in their factor, and in nothing else."""
    raw, flagged, overall = [], [], []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        table = two_groups(rng, 700)
        weights = rng.lognormal(0, 0.7, len(table)) if survey else None
        model = by_site(weighting="survey" if survey else "frequency").fit(table, None, weights)
        found = model.differential_functioning(table, sample_weight=weights)
        raw += list(found["p_value"] < 0.05)
        flagged.append(found["flagged"].any())
        overall += list(
            model.compare_invariance(table, sample_weight=weights)["p_value"][1:] < 0.05
        )
    print(f"items {np.mean(raw):.1%}, any {np.mean(flagged):.1%}, levels {np.mean(overall):.1%}")
    assert 0.03 <= np.mean(raw) <= 0.075
    assert np.mean(flagged) <= 0.1
    assert 0.02 <= np.mean(overall) <= 0.09
