"""The likelihood ratio of two fits."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import mixfa
import reference
from mixfa import DataError, DataWarning, MisfitWarning, MixedFactorAnalysis
from reference.comparisons import tables

SCORES, R = tables()["scores"], reference.stored("comparisons")
ROWS = SCORES.filter(regex="^x").astype(float)
WIDER = reference.PATTERN | {"spatial": ["x1", "x2", "x3", "x7", "x9"]}
TEST = ["chi2_difference", "df_difference", "p_value"]
SCALED = ["chi2_difference_scaled", "df_difference", "p_value_scaled"]
classical = partial(MixedFactorAnalysis, prior="normal", types={"x*": "real"})


@cache
def nested():
    return [classical(pattern=pattern).fit(ROWS) for pattern in (reference.PATTERN, WIDER)]


def figures(table, names=TEST):
    return table[names].iloc[1].astype(float)


def test_it_matches_lavaan_in_either_order_and_from_files(tmp_path):
    narrow, wide = nested()
    table = mixfa.compare(narrow, wide)
    assert list(table.index) == ["second", "first"]
    assert_allclose(figures(table), R["plain"], rtol=1e-4)
    assert_allclose(figures(table, SCALED), R["robust"], rtol=2e-3)
    indices = [model.fit_indices(ROWS) for model in (wide, narrow)]
    for name in ("log_likelihood", "aic", "bic", "chi2", "cfi"):
        assert_allclose(table[name], [each[name] for each in indices], rtol=1e-6)
    assert table["cfi_difference"].iloc[1] == pytest.approx(indices[1]["cfi"] - indices[0]["cfi"])
    wide.save(tmp_path / "wide")
    again = mixfa.compare(mixfa.load(tmp_path / "wide"), narrow)
    pd.testing.assert_frame_equal(again, table.set_axis(again.index))


def test_survey_weights_scale_the_ratio():
    fits = [
        classical(pattern=pattern, weighting="survey").fit(ROWS, sample_weight=SCORES["w"])
        for pattern in (reference.PATTERN, WIDER)
    ]
    table = mixfa.compare(*fits)
    assert "scaled" in table.attrs["method"]
    assert_allclose(figures(table)[:2], R["weighted_means"][:2], rtol=2e-3)


def test_a_ratio_that_needs_scaling_is_never_given_plain():
    plain = classical(pattern=WIDER, weighting="survey", compute_errors=False)
    syntax = "; ".join(f"{name} =~ {' + '.join(x)}" for name, x in reference.PATTERN.items())
    for free in (plain, classical(pattern=WIDER, weighting="survey")):
        models = free, mixfa.SEM(syntax, weighting="survey")
        with pytest.warns(DataWarning, match="lack comparable sandwich errors"):
            table = mixfa.compare(*(x.fit(ROWS, sample_weight=SCORES["w"]) for x in models))
        assert table["p_value"].isna().all()


def test_a_matrix_gives_the_plain_test_only():
    matrices = [mixfa.Covariance(rows.cov(), 301) for rows in (ROWS, ROWS.iloc[:, ::-1])]
    fits = [
        classical(pattern=x).fit(m)
        for x, m in zip((reference.PATTERN, WIDER), matrices, strict=True)
    ]
    table = mixfa.compare(*fits)
    assert_allclose(figures(table), R["plain"], rtol=1e-4)
    assert "p_value_scaled" not in table
    with pytest.raises(DataError, match="Only one of the models was fitted to a Covariance"):
        mixfa.compare(fits[0], nested()[1])
    with pytest.raises(DataError, match="different values"):
        mixfa.compare(fits[0], classical(pattern=WIDER).fit(mixfa.Covariance(ROWS.corr(), 301)))


def test_the_order_of_rows_and_columns_and_the_merging_of_rows_do_not_matter():
    counts = SCORES["w"].to_numpy()
    shuffled = ROWS.loc[ROWS.index.repeat(counts)].sample(frac=1, random_state=0).iloc[:, ::-1]
    first = classical(pattern=reference.PATTERN).fit(ROWS, sample_weight=counts)
    assert figures(mixfa.compare(first, classical(pattern=WIDER).fit(shuffled)))["p_value"] < 1e-6


def test_one_model_for_all_rows_is_nested_in_one_for_each_group():
    grouped = classical(pattern=reference.PATTERN, groups="school").fit(SCORES)
    apart = [classical(pattern=reference.PATTERN).fit(x) for _, x in SCORES.groupby("school")]
    ratio = nested()[0].aic_ - sum(model.aic_ for model in apart) + 2 * 30
    assert_allclose(figures(mixfa.compare(grouped, nested()[0]))[:2], [ratio, 30], atol=1e-3)
    regrouped = SCORES.assign(school=np.roll(SCORES["school"], 1))
    other = classical(pattern=reference.PATTERN, groups="school", invariance="metric")
    with pytest.raises(DataError, match="different values"):
        mixfa.compare(grouped, other.fit(regrouped))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS[1:], {}, "301 rows, and the second to 300"),
        (ROWS.assign(x1=np.roll(ROWS["x1"], 1)), {}, "different values"),
        (ROWS.assign(x1=2 * ROWS["x1"]), {}, "different values"),
        (ROWS.drop(columns="x9"), {}, "Only the first model has a likelihood for 'x9'"),
        (ROWS, {"types": {"x*": "real", "x7": "positive"}}, "'x7' different types"),
    ],
)
def test_other_data_are_refused(rows, options, message):
    with pytest.raises(DataError, match=message):
        mixfa.compare(nested()[0], classical(1, **options).fit(rows))


def test_other_objects_are_refused():
    with pytest.raises(DataError, match="the second is a MMFA"):
        mixfa.compare(nested()[0], mixfa.MMFA())
    with pytest.raises(NotFittedError):
        mixfa.compare(classical(), nested()[0])
    with pytest.raises(DataError, match="fine-tuned"):
        mixfa.compare(nested()[0], classical(1).fit(ROWS).finetune(ROWS, prior_rows=10))


def test_fits_that_cannot_be_nested_get_no_test():
    two = {"a": ["x4", "x5", "x6"], "b": ["x1", "x2", "x3", "x7", "x8", "x9"]}
    binary = reference.tables()["binary"]
    for first, second, message in [
        (nested()[0], nested()[0], "equally many parameters"),
        (
            classical(pattern=two).fit(ROWS),
            classical(
                pattern={"a": ["x1", "x4", "x7", "x8"], "b": ["x2", "x3", "x5", "x6", "x8", "x9"]}
            ).fit(ROWS),
            "more parameters fits worse",
        ),
        (
            classical(1, types=None, item_model="probit").fit(binary),
            MixedFactorAnalysis(1, prior="normal", groups="half").fit(
                binary.assign(half=np.arange(1000) % 2)
            ),
            "different priors or item models",
        ),
    ]:
        with pytest.warns(MisfitWarning, match=message):
            table = mixfa.compare(first, second)
        assert table["p_value"].isna().all()
        assert table["bic"].notna().all()


def test_a_penalty_and_a_boundary_are_pointed_out():
    fits = [classical(rank, prior="mixture", random_state=0).fit(ROWS) for rank in (2, 3)]
    with pytest.warns(DataWarning, match="first and the second fit had a penalty"):
        table = mixfa.compare(*fits)
    assert "boundary" in table.attrs["method"]
    assert table["df_difference"].iloc[1] == 7


def test_item_response_models_match_mirts_anova():
    binary = tables()["binary"]
    table = mixfa.compare(mixfa.IRT(item_model="rasch").fit(binary), mixfa.IRT().fit(binary))
    assert_allclose(figures(table), R["rasch"]["test"], atol=5e-3)
    for name in ("aic", "bic"):
        assert_allclose(table[name][::-1], R["rasch"][name], atol=0.01)
