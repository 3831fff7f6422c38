"""Each line of the table of calls in docs/sem.md, run as it is written, against R's result."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixfa
from reference import line_evaluator, stored
from reference.measures import PLAIN, ROBUST, SCALED_IN_PLACE, assert_same_measures
from reference.sem_manual import LINES, MODELS, tables

NAMES = MODELS | {name: getattr(mixfa, name) for name in ("SEM", "Covariance", "compare")}
CLOSE = {"rtol": 1e-3, "atol": 5e-4}
evaluated = line_evaluator(LINES, NAMES, tables)


def joined(found, expected):
    """Put each of R's lines beside ours. The groups, where there are any, are called 1 and 2."""
    both = [found, pd.DataFrame(expected)]
    for number, lines in enumerate(both):
        groups = lines["group"] if "group" in expected else [1] * len(lines)
        keys = [
            f"{op} {sorted(ends) if op == '~~' else ends[0] if op == ':=' else ends} {group}"
            for op, *ends, group in zip(
                *(lines[x] for x in ("op", "lhs", "rhs")), groups, strict=True
            )
        ]
        both[number] = lines.set_axis(keys)
    return both[1].merge(both[0], "left", left_index=True, right_index=True, suffixes=("_in_r", ""))


def same_fit(fit, expected):
    lines, measures = joined(fit.parameters_, expected["estimates"]), expected["measures"]
    assert len(lines) == len(fit.parameters_)
    assert_allclose(lines[["estimate", "standard_error"]], lines[["est", "se"]], **CLOSE)
    names = SCALED_IN_PLACE if fit.weighting == "survey" else PLAIN | ROBUST
    shared = {own: name for own, name in names.items() if name in measures}
    assert_same_measures(fit.results().figures, measures, shared)


def same_parameters(found, expected):
    lines = joined(found, expected)
    ours = lines[["estimate", "standard_error", "lower", "upper", "standardised"]]
    assert_allclose(ours, lines[["est", "se", "ci.lower", "ci.upper", "std.all"]], **CLOSE)


def same_indices(found, expected):
    names = {"srmr": "srmr", "log_likelihood": "logl", "aic": "aic", "bic": "bic"}
    assert_same_measures(found, expected, PLAIN | names)


def same_modifications(found, expected):
    lines = joined(found, expected)
    assert len(lines) == len(found)
    assert_allclose(found["mi"], expected["mi"], **CLOSE)  # in the same order
    assert_allclose(lines[["mi", "epc"]], lines[["mi_in_r", "epc_in_r"]], **CLOSE)


def same_test(found, expected):
    assert_allclose(
        found[["df", "aic", "bic"]].T.astype(float),
        [expected[x] for x in ("Df", "AIC", "BIC")],
        1e-6,
    )
    last = found.iloc[-1]
    assert last["chi2_difference"] == pytest.approx(expected["Chisq diff"][-1], abs=5e-4)
    assert last["p_value"] == pytest.approx(expected["Pr(>Chisq)"][-1], rel=1e-3)


def same_releases(found, expected):
    tied = pd.DataFrame({"lhs": ["visual", "textual", "speed"]}).loc[[0, 0, 1, 1, 2, 2]]
    tied = tied.assign(op="=~", rhs=["x2", "x3", "x5", "x6", "x8", "x9"], group=2)
    assert_allclose(joined(found, tied)["mi"], expected["X2"], **CLOSE)


def near_loadings(found, expected):
    lines = joined(found, pd.DataFrame(expected).query("op == '=~'"))
    assert_allclose(lines["standardised"], lines["est.std"], atol=0.1)


def near_intervals(found, expected):
    """A percentile of 1,000 resamples has an error of 0.085 standard errors, in each program."""
    lines = joined(found, expected).query("se > 0")
    assert_allclose(lines["standard_error"], lines["se"], rtol=0.12)
    differences = lines[["lower", "upper"]].to_numpy() - lines[["ci.lower", "ci.upper"]]
    assert_allclose(differences.div(lines["se"], axis=0), 0, atol=0.45)


def same_by_name(found, expected):
    assert_allclose(found.squeeze()[list(expected)], list(expected.values()), **CLOSE)


def same_columns(found, expected):
    assert_allclose(found[list(expected)].head(20), pd.DataFrame(expected), **CLOSE)


CHECKS = {
    "fit <- ": same_fit,
    "parameterEstimates(fit": same_parameters,
    "parameterEstimates(sem": near_intervals,
    "fitMeasures": same_indices,
    "modindices": same_modifications,
    "lavTestLRT": same_test,
    "lavTestScore": same_releases,
    "standardizedSolution": near_loadings,
    **dict.fromkeys(["residuals", "lavPredict", 'lavInspect(fit, "cor'], same_columns),
    **dict.fromkeys(['lavInspect(fit, "rsquare', "attr", "unlist", "semTools"], same_by_name),
}


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(number, id=code, marks=[pytest.mark.long] * ("bootstrap" in code))
        for number, (code, _) in enumerate(LINES)
    ],
)
def test_a_line_of_the_manual_gives_what_r_gives(number):
    code = LINES[number][0]
    (check,) = (check for start, check in CHECKS.items() if code.startswith(start))
    check(evaluated(number), stored("sem_manual")[code])
