"""SEM on real columns, against what lavaan gives for the same syntax."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import mixfa
from reference import stored
from reference.structural import JOBS, WHEATON, table

INDICES = {
    **{"chisq": "chi2", "df": "df", "pvalue": "p_value", "cfi": "cfi", "tli": "tli"},
    **{"rmsea": "rmsea", "rmsea.ci.lower": "rmsea_low", "rmsea.ci.upper": "rmsea_high"},
    **{"srmr": "srmr", "logl": "log_likelihood", "aic": "aic", "bic": "bic"},
    **{"chisq.scaled": "chi2_scaled", "chisq.scaling.factor": "scaling_factor"},
    **{"rmsea.robust": "robust_rmsea", "cfi.robust": "robust_cfi"},
}


@cache
def fitted(name):
    job = JOBS[name]
    data = mixfa.Covariance(WHEATON, 932) if job.table == "wheaton" else table(job.table)
    weights = data["w"] if name == "survey weights" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name.startswith(("negative", "impossible")) else "error")
        return mixfa.SEM(job.syntax, **job.arguments).fit(data, sample_weight=weights), data


def keyed(lines):
    """Index the lines of either program, with the ends of a covariance in one order."""
    lines = pd.DataFrame(lines)
    groups = lines.get("group", pd.Series(1, lines.index))
    groups = groups.map(lambda x: {"Pasteur": 1, "Grant-White": 2, 2: 2}.get(x, 1))
    keys = [
        (op, *(sorted(ends) if op == "~~" else ends[:1] if op == ":=" else ends), group)
        for op, *ends, group in zip(lines["op"], lines["lhs"], lines["rhs"], groups, strict=True)
    ]
    return lines.set_axis([str(key) for key in keys])


@pytest.mark.parametrize("name", JOBS)
def test_estimates_and_errors_are_lavaans(name):
    ours, theirs = (
        keyed(fitted(name)[0].parameters_),
        keyed(stored("structural")[name]["estimates"]),
    )
    assert sorted(ours.index) == sorted(theirs.index)
    for own, other in {
        "estimate": "est",
        "standard_error": "se",
        "standardised": "std.all",
    }.items():
        pd.testing.assert_series_equal(
            ours[own][theirs.index],
            theirs[other].astype(float),
            check_names=False,
            atol=2e-4,
            rtol=2e-4,
        )


@pytest.mark.parametrize("name", [name for name in JOBS if name != "survey weights"])
def test_fit_indices_are_lavaans(name):
    model, data = fitted(name)
    ours = model.fit_indices(data)
    for other, value in stored("structural")[name]["measures"].items():
        if other.endswith(".robust") and "MLR" not in JOBS[name].in_r:
            continue  # lavaan then corrects only for the gaps, and mixfa for heavy tails too
        expected = np.nan if value is None else value
        assert ours[INDICES[other]] == pytest.approx(expected, abs=2e-3, nan_ok=True), other


def test_the_test_under_survey_weights_is_lavaans_scaled_one():
    model, data = fitted("survey weights")
    expected = stored("structural")["survey weights"]["measures"]["chisq.scaled"]
    assert model.fit_indices(data)["chi2"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", [name for name, job in JOBS.items() if job.indices])
def test_modification_indices_are_lavaans(name):
    model, data = fitted(name)
    ours, theirs = (
        keyed(model.modification_indices(data)),
        keyed(stored("structural")[name]["indices"]),
    )
    # lavaan also offers to regress a covariate, or to free its moments.
    covariates = model._results.estimates.wiring.model.covariates
    theirs = theirs[
        ~theirs["lhs"].isin(covariates) & ~(theirs["rhs"].isin(covariates) & (theirs["op"] != "~"))
    ]
    theirs = theirs[theirs["mi"] > 1e-6]
    assert set(theirs.index) <= set(ours.index)
    for column in ("mi", "epc"):
        pd.testing.assert_series_equal(
            ours[column][theirs.index], theirs[column], atol=2e-3, rtol=1e-3
        )


@pytest.mark.parametrize("name", ["democracy", "growth with covariates", "feedback"])
def test_r_squared_is_lavaans(name):
    expected = stored("structural")[name]["r_squared"]
    assert fitted(name)[0].r_squared_["r_squared"].to_dict() == pytest.approx(expected, abs=1e-4)
