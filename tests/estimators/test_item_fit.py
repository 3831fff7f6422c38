"""IRT's tests of fit, item and person fit, Q3 and reliability: against mirt, and on hard tables."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import mixfa
from items import graded_items, two_groups
from mixfa.errors import DataError, DataWarning
from reference import item_fit, stored

IRT = functools.partial(mixfa.IRT, compute_errors=False, shrinkage=0, random_state=0)
MIRT_INDICES = ["chi2", "df", "p_value", "rmsea", "rmsea_low", "rmsea_high", "srmr", "tli", "cfi"]


def assert_indices(found, expected, names=MIRT_INDICES):
    np.testing.assert_allclose(found[names], expected[: len(names)], rtol=5e-4, atol=3e-4)


def assert_s_x2(found, expected):
    expected = pd.DataFrame(expected).apply(pd.to_numeric, errors="coerce")
    np.testing.assert_allclose(found[["s_x2", "df", "p_value"]], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    "case",
    [
        *("lsat_2pl", "lsat_rasch", "science_graded", "science_gpcm", "science_rasch"),
        *("sat_2pl", "sat_rasch", "sat_3pl", "sat_gaps_2pl"),
    ],
)
def test_the_diagnostics_are_mirts(case):
    name, _, item_model = case.rpartition("_")
    table, expected = item_fit.mirt_table(name), stored("item_fit")[case]
    model = IRT(item_model=item_model.replace("gpcm", "partial_credit")).fit(table)
    items, persons = model.item_fit(table), model.person_fit(table).iloc[:390:26]
    if "m2" in expected:  # mirt has no valid M2, and no S-X², for a table with gaps
        assert_indices(model.fit_indices(table), expected["m2"])
        assert_s_x2(items, expected["s_x2"])
    np.testing.assert_allclose(items[["infit", "outfit"]], expected["mean_squares"], atol=2e-3)
    np.testing.assert_allclose(persons[["lz", "infit", "outfit"]], expected["persons"], atol=3e-3)
    np.testing.assert_allclose(model.q3(table).iloc[:4], expected["q3"], atol=1e-3)
    marginal, empirical = model.score_reliability(table).iloc[0]
    assert empirical == pytest.approx(expected["empirical"], abs=1e-3)
    if item_model != "rasch":  # mirt's marginal reliability is for a variance of one
        assert marginal == pytest.approx(expected["marginal"], abs=1e-3)


def test_both_collapsed_forms_and_two_factors_are_mirts():
    table, expected = item_fit.ratings(), stored("item_fit")
    model = IRT().fit(table)
    assert_indices(model.fit_indices(table), expected["ratings"]["c2"])
    assert_s_x2(model.item_fit(table), expected["ratings"]["s_x2"])
    # mirt's baseline for M2* has the wrong degrees of freedom, so TLI and CFI are left out.
    found = IRT(test="m2*").fit(table).fit_indices(table)
    assert_indices(found, expected["ratings"]["m2_star"], MIRT_INDICES[:-2])
    table = table.iloc[:, :10]
    assert_indices(IRT(2).fit(table).fit_indices(table), expected["two_factors"])


def test_with_groups_the_statistics_are_mirts():
    table = item_fit.mirt_table("lsat").assign(half=["b", "a"] * 500)
    model, expected = IRT(groups="half").fit(table), stored("item_fit")["lsat_groups"]
    indices = expected["m2"]
    assert_indices(model.fit_indices(table), [*indices[:6], np.mean(indices[6:8]), *indices[8:]])
    np.testing.assert_allclose(
        model.item_fit(table)["s_x2"], np.sum(expected["s_x2"], 0), atol=0.01
    )


def test_the_marginal_reliability_of_a_rasch_model_uses_its_variance():
    table = item_fit.mirt_table("sat")
    model = IRT(item_model="rasch").fit(table)
    variance = model.parameters_.set_index("parameter").loc["factor_variance", "estimate"]
    difficulties = model.item_parameters_["difficulty"].to_numpy()

    def error_variance(ability):
        chances = expit(ability - difficulties)
        return stats.norm.pdf(ability, 0, variance**0.5) / (chances @ (1 - chances) + 1 / variance)

    expected = 1 - integrate.quad(error_variance, -8, 8)[0] / variance
    assert model.score_reliability(table)["marginal"].item() == pytest.approx(expected, abs=1e-6)


def answers(rows=1500, count=12, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    factors, steps = rng.normal(size=(rows, 1)) + shift, np.linspace(-1.2, 1.2, count)[:, None]
    return graded_items(rng, factors, np.full((count, 1), 1.5), steps), factors[:, 0]


def test_with_a_covariate_the_two_reliabilities_agree():
    age = np.random.default_rng(1).normal(size=(3000, 1))
    table = answers(3000, 30, shift=age)[0].assign(age=age)
    marginal, empirical = IRT(covariates=["age"]).fit(table).score_reliability(table).iloc[0]
    assert marginal == pytest.approx(empirical, abs=0.005)


def test_faults_are_found_in_booklets_and_named_in_the_summary(tmp_path):
    table, ability = answers(3000, 24)
    table["q3"] = (np.random.default_rng(1).random(len(table)) < expit(3 * ability**2 - 2)) * 1
    table["q8"] = table["q8"].where(table.index % 5 < 3, table["q5"])
    table = table.mask(np.arange(24) % 3 == np.arange(len(table))[:, None] % 3)
    model = IRT().fit(table)
    assert model.fit_indices(table)["p_value"] < 1e-6
    assert model.item_fit(table)["p_value"].idxmin() == "q3"
    assert model.q3(table).where(~np.eye(24, dtype=bool)).stack().idxmax() == ("q5", "q8")
    model.save(tmp_path / "model.safetensors")
    notes = " ".join(mixfa.load(tmp_path / "model.safetensors").results().notes)
    assert "S-X² rejects the curves of 'q3'" in notes
    assert "Q3 is large for 'q5' and 'q8'" in notes


def test_a_model_that_holds_gets_no_notes_and_random_answers_a_low_lz():
    table = answers(count=30)[0]
    model = IRT().fit(table)
    model.item_fit(table)
    assert not [note for note in model.results().notes if "S-X²" in note or "Q3" in note]
    persons = model.person_fit(table)
    assert persons["lz_star"].std() == pytest.approx(1, abs=0.06)
    assert persons["lz"].std() < persons["lz_star"].std() - 0.1
    guesses = pd.DataFrame(np.random.default_rng(0).integers(2, size=(100, 30))).add_prefix("q")
    flagged = [(x["lz_star"] < -1.645).mean() for x in (persons, model.person_fit(guesses))]
    assert flagged[0] < 0.08 < 0.4 < flagged[1]


def test_reversed_items_are_not_taken_for_dependent_ones():
    table = answers(3000, 6)[0]
    table[["q1", "q4"]] = 1 - table[["q1", "q4"]]
    model = IRT().fit(table)
    model.item_fit(table)
    assert model.q3(table).loc["q1", "q2"] > 0.1
    assert not [note for note in model.results().notes if "Q3" in note]


def test_frequencies_count_rows_and_survey_weights_withhold_the_test():
    table, weights = answers(400, 7)[0], np.arange(400) % 3 + 1
    repeated = table.loc[table.index.repeat(weights)].reset_index(drop=True)
    weighted, plain = IRT().fit(table, sample_weight=weights), IRT().fit(repeated)
    for method in ("item_fit", "q3", "score_reliability", "fit_indices"):
        found, expected = getattr(weighted, method)(table), getattr(plain, method)(repeated)
        np.testing.assert_allclose(found, expected, atol=5e-3)
    survey = IRT(weighting="survey").fit(table, sample_weight=weights)
    with pytest.warns(DataWarning, match="not valid under survey weights"):
        found = survey.item_fit(table)
    assert found["s_x2"].isna().all()
    np.testing.assert_allclose(found["infit"], plain.item_fit(repeated)["infit"], atol=2e-3)


def test_results_follow_the_tables_columns_and_rows():
    table, ability = answers(600, 6)
    table.insert(1, "choice", np.array([*"abc"])[table.pop("q4") + table.pop("q5")])
    table.insert(2, "time", ability + np.random.default_rng(1).normal(size=600))
    table.insert(0, "rating", table.pop("q0") + (ability > 1) + (ability > -1) * table["q1"])
    model = IRT(types={"choice": "categorical", "time": "real"}).fit(table)
    items, q3 = model.item_fit(table), model.q3(table)
    assert list(items.index) == list(q3.columns) == list(table.columns.drop("time"))
    assert list(items.index[items["infit"].isna()]) == ["choice"]
    assert list(q3.index[q3.isna().all()]) == ["choice"]
    assert items["s_x2"].notna().all()
    assert model.score_reliability(table).isna().iloc[0].tolist() == [True, False]
    rows = table.iloc[[5, 3, 9]].mask(np.array([[0], [1], [0]], bool).repeat(table.shape[1], 1))
    expected = model.person_fit(table).iloc[[5, 3, 9]]
    expected.loc[3] = np.nan
    pd.testing.assert_frame_equal(model.person_fit(rows), expected, atol=1e-6)


def test_a_group_that_lacks_items_is_tested_on_the_others():
    table = two_groups(np.random.default_rng(0), 800)
    table.loc[table["site"] == "b", ["q0", "q1"]] = np.nan
    model = IRT(groups="site", invariance="scalar").fit(table)
    assert model.fit_indices(table)["df"] == 36 + 21 - 16 - 2
    assert model.item_fit(table)["df"].tolist() == [7 - 2] * 2 + [7 + 5 - 2] * 6
    assert model.score_reliability(table).index.tolist() == [("a", "factor_1"), ("b", "factor_1")]


def test_what_cannot_be_computed_is_explained():
    table = answers(300, 3)[0]
    model = IRT().fit(table)
    with pytest.warns(DataWarning, match="no degrees of freedom"):
        assert model.item_fit(table)["p_value"].isna().all()
    with pytest.warns(DataWarning, match="no degrees of freedom"):
        assert np.isnan(model.fit_indices(table)["chi2"])
    with pytest.raises(DataError, match="No row has an answer"):
        model.q3(table * np.nan)
    numbers = table + np.random.default_rng(0).normal(size=table.shape)
    with pytest.raises(DataError, match="no binary, ordinal or categorical"):
        IRT().fit(numbers).person_fit(numbers)
