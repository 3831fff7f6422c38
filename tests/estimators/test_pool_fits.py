"""One model fitted to several imputed tables, and pooled."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixfa
import reference
from mixfa import DataError, DataWarning, MixedFactorAnalysis
from mixfa.estimators.tools.pooled_tests import pool_likelihood_ratios, pool_statistics
from mixfa.models.factor.fit_indices import ExactFitTest
from reference import imputations

TABLES, R = list(imputations.tables().values()), reference.stored("imputations")
RUBIN = ["estimate", "standard_error", "df", "missing_information"]
classical = partial(MixedFactorAnalysis, prior="normal")


@cache
def pooled():
    return mixfa.pool_fits(classical(pattern=reference.PATTERN), TABLES)


def as_mitml(indices):
    return indices[["f", "df", "denominator_df", "p_value", "variance_increase"]]


def test_the_estimates_and_d4_match_mitml():
    found = pooled()
    assert_allclose(
        found.parameters_.query("parameter == 'slope'")[RUBIN], R["standard"], rtol=2e-3
    )
    assert_allclose(as_mitml(found.fit_indices_), R["D4"], rtol=1e-4, atol=1e-6)
    fixed = found.parameters_.query("parameter == 'factor_variance'")
    assert_allclose(fixed[["estimate", "standard_error", "lower", "upper"]], [[1, 0, 1, 1]] * 3)
    assert fixed["p_value"].isna().all()


def test_d2_matches_mitml():
    statistics = [fit.results().figures["chi2"] for fit in pooled().fits_]
    found = pool_statistics([ExactFitTest(x, 24, 1.0, 800.0, 36) for x in statistics])
    assert_allclose(as_mitml(pd.Series(found.indices(301))), R["D2"], rtol=1e-4)


def test_the_summary_has_the_test_and_asks_for_more_tables():
    text = str(pooled())
    assert f"χ²(24) = {24 * R['D4'][0]:.2f}" in text
    assert "5, of 301 rows each" in text
    assert "tables to make its standard error repeat" in " ".join(text.split())


def test_equal_tables_give_the_single_fit_and_a_warning():
    model = classical(pattern=reference.PATTERN)
    with pytest.warns(DataWarning, match="Use impute_draws, and not impute"):
        found = mixfa.pool_fits(model, TABLES[:1] * 2)
    assert not hasattr(model, "_fitted")
    single = model.fit(TABLES[0])
    names = ["estimate", "standard_error", "lower", "upper"]
    assert_allclose(found.parameters_[names], single.parameters_[names], atol=1e-9)
    names = ["chi2", "rmsea", "rmsea_high", "cfi", "tli", "srmr", "chi2_scaled", "robust_rmsea"]
    assert_allclose(found.fit_indices_[names], single.fit_indices(TABLES[0])[names], rtol=1e-4)


def test_the_rules_keep_their_level_and_estimate_the_complete_misfit():
    """Test that k means are zero, with half of each column drawn from its posterior."""
    rng, df, count = np.random.default_rng(0), 6, 10
    for shift, rule in [(0.0, "D4"), (0.0, "D2"), (3.0, "D4"), (3.0, "D2")]:
        # In units of a complete table's standard error, the observed half gives variance 2.
        observed = shift + rng.normal(0, 2**0.5, (1500, 1, df))
        means, found = observed + rng.normal(size=(1500, count, df)), []
        for each in means:
            tests = [ExactFitTest(x, df, 1.0, 99.0, 9) for x in (each**2).sum(1)]
            stacked = ExactFitTest(count * (each.mean(0) ** 2).sum(), df, 1.0, 999.0, 9)
            test = (
                pool_statistics(tests) if rule == "D2" else pool_likelihood_ratios(tests, stacked)
            )
            p_value = stats.f.sf(test.test.statistic / df, df, test.denominator_df)
            found.append((p_value < 0.05, test.test.scale * (test.test.statistic - df)))
        rejected, noncentrality = np.mean(found, 0)
        if shift:
            assert noncentrality == pytest.approx(df * shift**2, rel=0.05)
        else:
            assert 0.03 < rejected < (0.07 if rule == "D4" else 0.11)


def opposed_tables():
    """Two items for and two against. The fifth decides which way the factor points, if it loads."""
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(300, 1)) * [1, 1, -1, -1, -0.5] + rng.normal(size=(300, 5))
    table = pd.DataFrame(rows, columns=list("abcde"))
    return [table, table.assign(e=0.6 * table["e"] + 0.9 * rng.normal(size=300))]


def test_factors_that_point_opposite_ways_are_aligned():
    found = mixfa.pool_fits(classical(1), opposed_tables())
    first, second = (fit.standardised_loadings_["factor_1"] for fit in found.fits_)
    assert first @ second < -1
    loadings = found.parameters_.query("parameter == 'standardised_loading'")["estimate"]
    assert_allclose(loadings, (first - second) / 2)


def test_discrete_columns_are_pooled_by_d2():
    answers = reference.tables()["binary"]
    gappy = answers.mask(np.random.default_rng(0).random(answers.shape) < 0.15)
    full_information = classical(1, random_state=0).fit(gappy)
    found = mixfa.pool_fits(classical(1), full_information.impute_draws(gappy, 6))
    assert found.fit_indices_.attrs["method"].endswith("pooled by D2")
    assert found.fit_indices_["df"] == 5
    ours, theirs = (x.parameters_.query("parameter == 'slope'") for x in (found, full_information))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < theirs["standard_error"] / 2).all()


@pytest.mark.parametrize(
    ("estimator", "tables", "message"),
    [
        (mixfa.MMFA(), TABLES, "no standard errors to pool"),
        (MixedFactorAnalysis(1), TABLES, "no standard errors to pool"),
        (classical(1, compute_errors=False), TABLES, "compute_errors=True"),
        (classical(2), TABLES, "Give a pattern"),
        (TABLES, classical(1), "takes an estimator"),
        (classical(1), TABLES[0], "must be a list"),
        (classical(1), TABLES[:1], "two tables or more"),
        (classical(1), [TABLES[0], TABLES[1][1:]], "Table 1 does not have the same rows"),
        (classical(1), [TABLES[0].mask(TABLES[0] != TABLES[1]), TABLES[1]], "before imputation"),
        (classical(1), [TABLES[0], TABLES[1].assign(x1=np.arange(301) % 2)], "'x1' different"),
        (classical(1, types={"y": "real"}), TABLES, "In table 0: types names 'y'"),
    ],
)
def test_what_cannot_be_pooled_is_refused(estimator, tables, message):
    with pytest.raises(DataError, match=message):
        mixfa.pool_fits(estimator, tables)


def test_fits_that_do_not_converge_are_named():
    with (
        pytest.warns(UserWarning, match="In 2 of the 2 tables: The fit stopped"),
        pytest.raises(DataError, match="Only 0 of the 2 fits converged"),
    ):
        mixfa.pool_fits(classical(1, max_iter=1), TABLES[:2])


def test_an_item_response_model_is_pooled():
    answers = reference.tables()["binary"]
    gappy = answers.mask(np.random.default_rng(0).random(answers.shape) < 0.1)
    model = mixfa.IRT(item_model="rasch", random_state=0)
    found = mixfa.pool_fits(model, model.fit(gappy).impute_draws(gappy, 4))
    each = np.array([fit.parameters_[["estimate", "standard_error"]] for fit in found.fits_])
    variances = (each[..., 1] ** 2).mean(0) + 1.25 * each[..., 0].var(0, ddof=1)
    assert_allclose(found.parameters_["standard_error"], np.sqrt(variances), atol=1e-9)
    assert found.fit_indices_.attrs["method"].endswith("pooled by D2")
    assert found.fit_indices_["df"] == 9
