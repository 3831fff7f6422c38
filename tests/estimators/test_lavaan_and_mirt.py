"""Each line of the manual's table of calls, run as it is written, against what R's call gave."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixfa import IRT, MixedFactorAnalysis
from reference import PATTERN, from_r, line_evaluator, manual_lines, tables
from reference.measures import PLAIN, ROBUST, SCALED_IN_PLACE, assert_same_measures

LINES = manual_lines()
NAMES = {
    "classical": partial(MixedFactorAnalysis, prior="normal", random_state=0),
    "IRT": partial(IRT, random_state=0),
    "pattern": PATTERN,
    "real": {"x*": "real"},
}
evaluated = line_evaluator(LINES, NAMES, tables)


def same_estimates(parameters, expected):
    expected = pd.DataFrame(expected)
    if "group" in parameters:
        parameters = parameters.assign(group=pd.factorize(parameters["group"])[0] + 1)
    own = parameters.assign(group=parameters.get("group", 1))
    own = own.set_index(["group", "parameter", "column", "term"])
    for line in expected.assign(group=expected.get("group", 1)).itertuples():
        is_factor = line.lhs in PATTERN
        if line.op == "=~":
            key = "slope", line.rhs, line.lhs
        elif line.op == "~1":
            key = "factor_mean" if is_factor else "intercept", line.lhs, ""
        elif line.lhs == line.rhs:
            key = "factor_variance" if is_factor else "residual_variance", line.lhs, ""
        elif line.group == 1:  # only there are the covariances correlations
            key = "factor_correlation", line.lhs, line.rhs
        else:
            continue
        found = own.loc[(line.group, *key), ["estimate", "standard_error"]]
        assert_allclose(found, [line.est, line.se], rtol=1e-3, atol=5e-4, err_msg=str(key))


def loadings_of(solution):
    solution = pd.DataFrame(solution).query("op == '=~'")
    return solution[solution.get("group", 1) == np.ones(len(solution))]


def same_standardised(intervals, expected):
    expected = loadings_of(expected)
    found = intervals.loc[list(zip(expected["rhs"], expected["lhs"], strict=True))]
    assert_allclose(found, expected[["est.std", "se", "ci.lower", "ci.upper"]], atol=5e-4)


def same_lavaan_fit(fit, expected):
    same_estimates(fit.parameters_, expected["estimates"])
    same_standardised(fit.standardised_intervals_, expected["standardised"])
    figures, measures = fit.results().figures, expected["measures"]
    if fit.weighting == "survey":
        assert_same_measures(figures, measures, SCALED_IN_PLACE)
        assert fit.log_likelihood_ == pytest.approx(measures["logl"] / measures["ntotal"])
        return
    srmr = {"srmr": "srmr" if fit.groups else "srmr_bentler_nomean"}
    assert_same_measures(figures, measures, PLAIN | srmr | {"total_log_likelihood": "logl"})


def same_indices(found, expected):
    assert_same_measures(found, expected, PLAIN | {"srmr": "srmr", "log_likelihood": "logl"})
    assert found["aic"] == pytest.approx(expected["aic"] + 2 * 9, abs=1e-3)  # the nine means
    assert found["bic"] == pytest.approx(expected["bic"] + np.log(301) * 9, abs=1e-3)


def same_robust_indices(found, expected):
    assert_same_measures(found, expected, PLAIN | ROBUST | {"aic": "aic", "bic": "bic"})


def same_ratios(found, expected):
    names = {"Df": "df", "AIC": "aic", "BIC": "bic", "Chisq": "chi2", "Pr(>Chisq)": "p_value"}
    names |= {"Chisq diff": "chi2_difference", "Df diff": "df_difference"}
    expected = pd.DataFrame(expected, dtype=float)[list(names)]
    assert_allclose(found[list(names.values())].astype(float), expected, atol=1e-3)


def near_wlsmv(fit, expected):
    found = fit.standardised_loadings_.sum(axis=1)
    assert_allclose(found, loadings_of(expected["standardised"])["est.std"], atol=0.1)
    thresholds = pd.DataFrame(expected["estimates"]).query("op == '|'")["est"]
    found = fit.item_parameters_.filter(like="threshold").to_numpy().ravel()
    assert_allclose(found, thresholds, atol=0.03)  # the model's proportions, and not the table's
    assert "do not compare with those of WLSMV" in " ".join(fit.summary().split())


def same_mirt_fit(fit, expected):
    """mirt's EM stops short of the maximum, with the slopes still moving by 1e-4 a cycle."""
    figures, first = fit.results().figures, expected["groups"][0]
    assert figures["total_log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.1)
    assert fit.rank_selection_["n_parameters"].item() == expected["n_parameters"]
    items, parameters = pd.DataFrame(first["items"]), fit.parameters_
    if fit.types_.get("N1") == "categorical":
        slopes = fit.loadings_.to_numpy().reshape(5, 6)
        own = items.filter(like="ak").mul(items["a1"], axis=0)
        assert_allclose(slopes - slopes[:, :1], own, rtol=0.01, atol=0.02)
        return
    slopes = items.filter(regex=r"^a\d")
    assert_allclose(
        fit.loadings_ * np.sign((fit.loadings_ * slopes.values).sum()), slopes, atol=0.02
    )
    steps = items.filter(regex=r"^d")
    steps = steps.diff(axis=1).dropna(axis=1) if "d0" in steps else steps
    found = parameters.query("parameter == 'step'")["estimate"][: steps.size]
    assert_allclose(found, steps.to_numpy().ravel(), atol=0.02)
    if "guessing" in fit.item_parameters_:  # after 20,000 cycles one of mirt's is still falling
        assert_allclose(fit.item_parameters_["guessing"], items["g"], atol=0.02)
    for number, other in enumerate(expected["groups"][1:], 1):
        found = fit.group_factors_[["mean", "variance"]].iloc[number]
        assert_allclose(found, [other["means"]["F1"], other["cov"]["F1"]], atol=5e-3)


def same_item_errors(found, expected):
    errors = found.set_index("parameter")["standard_error"]
    expected = np.array(expected["SE"][:20], dtype=float).reshape(5, 4)
    assert_allclose(np.column_stack([errors["slope"], errors["step"]]), expected[:, :2], atol=1e-3)


def same_table(found, expected, atol=3e-3):
    assert_allclose(found, pd.DataFrame(expected), atol=atol)


def same_columns(names, every=False, atol=5e-3):
    """``names`` maps our columns to mirt's. Of a line for each person, R kept a spread of 40."""

    def compare(found, expected):
        found = found[list(names)]
        if every:
            found = found.iloc[:: len(found) // 40]
        assert_allclose(found, np.column_stack([expected[x] for x in names.values()]), 2e-3, atol)

    return compare


def same_m2(found, expected):
    names = {"m2": "M2", "df": "df", "rmsea": "RMSEA", "srmr": "SRMSR", "cfi": "CFI", "tli": "TLI"}
    assert_allclose(found[list(names)], np.ravel([expected[x] for x in names.values()]), 2e-3)


# By how a line's R code starts. The first that matches counts.
COMPARISONS = {
    "fit <- cfa(model, ratings": near_wlsmv,
    "fit <- cfa": same_lavaan_fit,
    "fit <- ": same_mirt_fit,
    "parameterEstimates": same_estimates,
    "standardizedSolution": same_standardised,
    "fitMeasures(fit)": same_indices,
    "fitMeasures(update": same_robust_indices,
    "semTools": lambda found, expected: assert_allclose(found, pd.Series(expected), atol=1e-4),
    "lavTestLRT": same_ratios,
    "coef(fit": lambda found, r: same_table(found.iloc[:, :2], {x: r[x] for x in "ab"}),
    "coef(mirt": same_item_errors,
    "fscores": lambda found, expected: same_table(np.hstack(found)[::25], expected, 1e-3),
    "M2": same_m2,
    "itemfit": same_columns(
        {"s_x2": "S_X2", "df": "df.S_X2"} | {x: x for x in ("infit", "outfit")}
    ),
    "personfit": same_columns({"lz": "Zh", "infit": "infit", "outfit": "outfit"}, every=True),
    "residuals": same_table,
    "marginal_rxx": partial(assert_allclose, atol=1e-3),
    "probtrace": same_table,
    "testinfo": partial(same_table, atol=0.02),
    "DIF": lambda found, r: same_table(
        found[["chi2", "df"]], {x: r[x] for x in ("X2", "df")}, 0.05
    ),
}


@pytest.mark.parametrize("number", range(len(LINES)), ids=[code for code, _ in LINES])
def test_a_line_of_the_manual_gives_what_r_gives(number):
    code = LINES[number][0]
    compare = next(own for start, own in COMPARISONS.items() if code.startswith(start))
    compare(evaluated(number), from_r(code))
