import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mixfa import DataError, DataWarning
from mixfa.estimators.mmfa.associations import associate, joined_covariates, named_covariates


def run(scores, covariates, reliability=0.9, types=None):
    scores, reliability = pd.DataFrame(scores), np.broadcast_to(reliability, np.shape(scores))
    found = associate(scores, reliability, pd.DataFrame(covariates), types, ())
    return found.set_index(["covariate", "factor"])


def test_the_tests_are_pearsons_and_the_analysis_of_variance():
    rng, stages = np.random.default_rng(0), ["I", "II", "III"]
    scores = rng.normal(size=(90, 2))
    codes = np.digitize(scores[:, 1] + rng.normal(size=90), [-0.5, 0.5])
    covariates = pd.DataFrame(
        {
            "age": 50 - 3 * scores[:, 0] + 9 * rng.normal(size=90),
            "site": np.array(["north", "west", "east"])[codes],
            "stage": pd.Categorical.from_codes(codes, stages, ordered=True),
            "treated": pd.array(rng.random(90) < 0.4, "boolean"),
            "batch": codes,
        }
    )
    covariates = covariates.mask(rng.random(covariates.shape) < 0.15)
    found = run(scores, covariates, types={"batch": "categorical"})
    for (name, factor), line in found.iterrows():
        pairs = pd.DataFrame({"x": covariates[name], "score": scores[:, factor]}).dropna()
        if name in ("site", "batch"):
            groups, formula = pairs.groupby("x")["score"], "score ~ C(x)"
            test = stats.f_oneway(*(group for _, group in groups))
            assert line["highest_level"] == str(groups.mean().idxmax())
            assert np.isnan(line["correlation"])
        else:
            pairs["x"] = (pairs["x"].cat.codes if name == "stage" else pairs["x"]).astype(float)
            test, formula = stats.pearsonr(pairs["x"], pairs["score"]), "score ~ x"
            assert line["correlation"] == pytest.approx(test.statistic)
        assert line["n"] == len(pairs)
        assert line["p_value"] == pytest.approx(test.pvalue, rel=1e-8, abs=0)
        assert line["adjusted_r_squared"] == pytest.approx(
            smf.ols(formula, pairs).fit().rsquared_adj
        )
    expected = multipletests(found["p_value"], method="fdr_bh")[1]
    np.testing.assert_allclose(found["adjusted_p_value"], expected)
    assert len(found) == 10


def test_scores_that_are_mostly_prior_neither_dilute_nor_fake_an_association():
    """A small site alone has the view, and its scores vary more than the others' zeros."""
    rng, has_view = np.random.default_rng(0), np.arange(200) < 30
    truth = rng.normal(size=(200, 200))
    reliability = np.where(has_view, 0.95, 0.02)[:, None]
    scores = reliability * truth + np.sqrt(reliability * (1 - reliability)) * rng.normal(
        size=truth.shape
    )
    covariates = {"site": np.where(np.arange(200) < 15, "small", "large"), "marker": truth[:, 0]}
    naive, found = run(scores, covariates), run(scores, covariates, reliability)
    assert (naive.loc["site", "p_value"] < 0.05).mean() > 0.25
    assert (found.loc["site", "p_value"] < 0.05).mean() < 0.1
    assert naive.loc[("marker", 0), "correlation"] < 0.6
    assert found.loc[("marker", 0), "correlation"] > 0.9
    assert (found["n"] == 30).all()


def test_what_the_rows_do_not_determine_is_nan_and_is_not_counted_as_a_test():
    rng = np.random.default_rng(0)
    scores, reliability = rng.normal(size=(20, 3)) * [1, 1, 0], np.tile([0.9, 0.9, 0.0], (20, 1))
    reliability[10:, 1] = 0.0
    found = run(scores, {"site": ["a"] * 10 + ["b"] * 10}, reliability)
    assert found["n"].tolist() == [20, 10, 0]
    assert found.iloc[1:].drop(columns="n").isna().all(axis=None)
    assert found["adjusted_p_value"].iloc[0] == found["p_value"].iloc[0]


def test_useless_and_fitted_covariates_are_named():
    scores = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 1)))
    with pytest.warns(DataWarning, match=r"'name' \(ids or free text\); 'lab' \(constant\)"):
        assert run(scores, {"name": [f"s{n}" for n in range(30)], "lab": "A"}).empty
    with pytest.warns(DataWarning, match="fitted to 'gene', so those p-values are too small"):
        associate(scores, np.ones((30, 1)), pd.DataFrame({"gene": scores[0]}), None, {"gene"})


def test_covariates_are_joined_on_the_index():
    ages = pd.Series([30, 40, 50], ["c", "a", "spare"], name="age")
    with pytest.warns(DataWarning, match="lack the rows 'b'"):
        joined = joined_covariates(ages, pd.Index(["a", "b", "c", "a"]))
    np.testing.assert_array_equal(joined["age"], [40, np.nan, 30, 40])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (pd.DataFrame({"age": [1, 2]}), "index has 0, 1, and none of the rows 'a', 'b'"),
        (pd.DataFrame({"age": [1, 2]}, ["a", "a"]), "several rows for 'a'"),
        (np.ones((2, 1)), "ndarray, which has no index"),
    ],
)
def test_covariates_that_cannot_be_joined_are_refused(covariates, message):
    with pytest.raises(DataError, match=message):
        joined_covariates(covariates, pd.Index(["a", "b"]))


def test_covariates_are_named_by_name_or_pattern():
    table = pd.DataFrame(columns=["age", "lab_1", "lab_2", "gene"])
    assert set(named_covariates(["age", "lab_*"], table)) == {"age", "lab_1", "lab_2"}
    with pytest.raises(DataError, match=r"'agee'.* Did you mean 'age'"):
        named_covariates("agee", table)
