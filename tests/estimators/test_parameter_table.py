"""Fixed and tied parameters, written straight into the classical model's table, against R."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import mixfa
from mixfa.models.classical.specification import Parameter
from reference import PATTERN, from_r, tables
from reference.measures import PLAIN, ROBUST, assert_same_measures

X1, X2, X3, X4, X5, X6, X7, X8, X9 = range(9)
SPATIAL, VERBAL, SPEED = range(3)
MARKERS = [
    *(Parameter("slope", 3 * factor, factor, 1.0) for factor in range(3)),
    *(Parameter("factor_variance", factor) for factor in range(3)),
]
MODELS = {
    "fixed_and_tied": [
        Parameter("slope", X2, SPATIAL, 2.5),
        Parameter("slope", X4, VERBAL, label="a"),
        Parameter("slope", X5, VERBAL, label="a"),
    ],
    "markers": [
        *MARKERS,
        Parameter("factor_covariance", SPATIAL, SPEED, 0.0),
        *(Parameter("residual_variance", column, label="v") for column in (X4, X5)),
        Parameter("intercept", X1, value=0.0),
        Parameter("factor_mean", SPATIAL),
        *(Parameter("intercept", column, label="m") for column in (X7, X8)),
    ],
    "partial_invariance": [Parameter("intercept", X3), Parameter("slope", X9, SPEED)],
}


def with_rows(parameters, **arguments):
    """An estimator whose design writes further rows, which is all that a new interface needs."""

    class Constrained(mixfa.MixedFactorAnalysis):
        @property
        def _design(self):
            return replace(super()._design, parameters=parameters)

    return Constrained(prior="normal", random_state=0, **arguments)


def cfa(name, table=None):
    groups = {"groups": "school", "invariance": "scalar"} if name == "partial_invariance" else {}
    model = with_rows(MODELS[name], pattern=PATTERN, types={"x*": "real"}, **groups)
    return model.fit(tables()["scores"] if table is None else table)


def assert_same_estimates(parameters, expected):
    groups = pd.factorize(parameters["group"])[0] + 1 if "group" in parameters else 1
    found = parameters.assign(group=groups).set_index(["group", "parameter", "column", "term"])
    expected = pd.DataFrame(expected)
    for line in expected.assign(group=expected.get("group", 1)).itertuples():
        is_factor, wanted = line.lhs in PATTERN, [line.est, line.se]
        if line.op == "=~":
            key = "slope", line.rhs, line.lhs
        elif line.op == "~1":
            key = "factor_mean" if is_factor else "intercept", line.lhs, ""
        elif line.lhs == line.rhs:
            key = "factor_variance" if is_factor else "residual_variance", line.lhs, ""
        else:
            variances = [
                found.loc[(line.group, "factor_variance", name, ""), "estimate"]
                for name in (line.lhs, line.rhs)
            ]
            key = line.group, "factor_correlation", line.lhs, line.rhs
            correlation = found["estimate"].get(key, 0.0)
            assert_allclose(correlation * np.prod(variances) ** 0.5, line.est, rtol=1e-3)
            continue
        values = found.loc[(line.group, *key), ["estimate", "standard_error"]]
        assert_allclose(values, wanted, rtol=1e-3, atol=5e-4, err_msg=str(key))


@pytest.mark.parametrize("name", MODELS)
def test_estimates_errors_and_tests_are_lavaans(name):
    model, scores, expected = cfa(name), tables()["scores"], from_r(name)
    assert_same_estimates(model.parameters_, expected["ml"]["estimates"])
    indices = model.fit_indices(scores)
    assert_same_measures(indices, expected["ml"]["measures"], PLAIN)
    assert_same_measures(indices, expected["robust"]["measures"], ROBUST)
    robust = model.standard_errors(scores, robust=True)
    assert_same_estimates(robust, expected["robust"]["estimates"])


def test_fixed_and_tied_values_hold_exactly_and_survive_the_model_file(tmp_path):
    model = cfa("fixed_and_tied")
    slopes = model.parameters_.query("parameter == 'slope'").set_index("column")["estimate"]
    assert_allclose([slopes["x2"], slopes["x4"]], [2.5, slopes["x5"]], rtol=1e-12)
    model.save(tmp_path / "model.safetensors")
    loaded, scores = mixfa.load(tmp_path / "model.safetensors"), tables()["scores"]
    pd.testing.assert_series_equal(loaded.fit_indices(scores), model.fit_indices(scores))
    loaded.bootstrap(scores, 20)
    errors = loaded.parameters_.query("parameter == 'slope'").set_index("column")["standard_error"]
    assert errors["x2"] < 1e-9 < errors["x1"]
    assert errors["x4"] == pytest.approx(errors["x5"])


@pytest.mark.parametrize("unit", [1e-6, 1e6, -1.0])
def test_a_marker_sets_its_factors_unit_and_sign_whatever_its_own_are(unit):
    scores = tables()["scores"]
    plain, changed = (
        with_rows(MARKERS, pattern=PATTERN, types={"x*": "real"}).fit(table)
        for table in (scores, scores.assign(x1=unit * scores["x1"]))
    )
    assert_allclose(changed.transform(scores.assign(x1=unit * scores["x1"]))["spatial"] / unit,
                    plain.transform(scores)["spatial"], atol=1e-3)  # fmt: skip
    errors = (model.standardised_intervals_["standard_error"] for model in (plain, changed))
    assert_allclose(*errors, atol=1e-4)
    chi2 = from_r("fit <- cfa(model, scores, std.lv = TRUE)")["measures"]["chisq"]
    assert changed.results().figures["chi2"] == pytest.approx(chi2, abs=1e-3)


ITEM_MODELS = {
    "graded": [
        *(Parameter("slope", item, 0, label="a") for item in range(3)),
        *(Parameter("step", item, 2, label="d") for item in (3, 4)),
        Parameter("step", 0, 3, -0.5),
    ],
    "partial_credit": [
        *(Parameter("slope", item, 0, label="a") for item in range(5)),
        *(Parameter("step", item, 1, label="d") for item in (0, 1)),
    ],
}


@pytest.mark.parametrize("item_model", ITEM_MODELS)
def test_constrained_items_are_mirts(item_model):
    items, expected = tables()["items"][:700], from_r(f"constrained_{item_model}")
    model = with_rows(ITEM_MODELS[item_model], pattern={"f": ["*"]}, item_model=item_model)
    figures = model.fit(items).results().figures
    assert figures["total_log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.02)
    assert model.rank_selection_["n_parameters"].item() == expected["n_parameters"]
    found = model.parameters_.query("parameter in ('slope', 'step')")
    for item, estimates, errors in zip(
        items, *(expected[x] for x in ("estimates", "errors")), strict=True
    ):
        lines, steps = found[found["column"] == item], [estimates[f"d{r}"] for r in range(1, 6)]
        # mirt's intercepts of partial credit are the sums of the steps.
        steps = steps if item_model == "graded" else np.diff(steps, prepend=0)
        assert_allclose(lines["estimate"], [estimates["a1"], *steps], atol=3e-3)
        assert_allclose(lines["standard_error"][:2], [errors["a1"], errors["d1"]], rtol=0.01)
    free = mixfa.MixedFactorAnalysis(1, prior="normal", item_model=item_model).fit(items)
    n_constraints = free.rank_selection_["n_parameters"].item() - expected["n_parameters"]
    assert figures["df"] == free.results().figures["df"] + n_constraints
    assert "likelihood ratio of the constraints" in model.summary()


def test_fine_tuning_keeps_the_constraints():
    scores = tables()["scores"]
    model = cfa("fixed_and_tied", scores[::2]).finetune(scores[1::2], prior_rows=50)
    slopes = model.parameters_.query("parameter == 'slope'").set_index("column")["estimate"]
    assert_allclose([slopes["x2"], slopes["x4"]], [2.5, slopes["x5"]], rtol=1e-12)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([Parameter("step", X1, 1, 0.0)], "no such parameter"),
        ([Parameter("slope", X1, SPATIAL, 1.0, group=1)], "no such parameter"),
        ([Parameter("residual_variance", X1, value=0.0)], "positive"),
        ([Parameter("slope", X1, SPATIAL, 1.0, "a")], "a label or a finite value"),
        ([Parameter("slope", X1, label="a"), Parameter("residual_variance", X1, label="a")], "two"),
        ([Parameter("factor_covariance", SPATIAL, VERBAL, 2.0)], "not positive definite"),
    ],
)
def test_a_row_that_cannot_hold_is_refused(rows, complaint):
    with pytest.raises(mixfa.DataError, match=complaint):
        with_rows(rows, pattern=PATTERN, types={"x*": "real"}).fit(tables()["scores"])


def test_a_pattern_and_an_invariance_only_write_rows():
    """The same rows, written one by one over a configural model, give the same table and fit."""
    scores, arguments = tables()["scores"], {"types": {"x*": "real"}, "groups": "school"}
    rows = [Parameter("slope", column, column // 3, label=f"a{column}") for column in range(9)]
    rows += [Parameter("factor_variance", factor, group=1) for factor in range(3)]
    by_rows = with_rows(rows, pattern=PATTERN, **arguments).fit(scores)
    by_name = with_rows([], pattern=PATTERN, invariance="metric", **arguments).fit(scores)
    assert torch.equal(*(x.module_.free_parameters().source for x in (by_rows, by_name)))
    pd.testing.assert_frame_equal(by_rows.parameters_, by_name.parameters_)


@pytest.mark.parametrize("item_model", ["graded", "probit"])
@pytest.mark.parametrize(
    ("added", "parent"), [(7, 6), (3.5, 3), (0, 1)], ids=["top", "middle", "bottom"]
)
def test_a_frozen_item_keeps_its_thresholds_when_it_gains_a_level(item_model, added, parent):
    items = tables()["items"].dropna()
    model = with_rows([], n_components=1, item_model=item_model).fit(items[:400])
    before, new = model.item_curves(), items[400:1000].copy()
    is_split = (new["N2"] == parent) & (np.arange(len(new)) % 3 == 0)
    new["N2"] = new["N2"].mask(is_split, added)
    types = {"N2": sorted(new["N2"].unique())}
    model.finetune(new, ["loadings", "heads"], types=types, prior_rows=0)
    after = model.item_curves()
    masses = np.exp(-0.5 * after.index.to_numpy() ** 2) @ after["N2"][[added, parent]]
    observed = is_split.sum() / (is_split | (new["N2"] == parent)).sum()
    assert masses[added] / masses.sum() == pytest.approx(observed, abs=0.05)
    after["N2", parent] += after.pop(("N2", added))
    assert_allclose(after, before, atol=1e-12)
