"""When a factor analysis computes standard errors, and where later analyses keep what they find."""

import copy
from functools import partial

import pandas as pd
import pytest

import mixfa
from mixfa.estimators.classical import family, results
from reference import PATTERN, tables

classical = partial(mixfa.MixedFactorAnalysis, prior="normal", random_state=0)
cfa = partial(classical, pattern=PATTERN, types={"x*": "real"})


@pytest.mark.parametrize(
    ("compute_errors", "seconds", "has_errors"),
    [("auto", 3.0, True), ("auto", 3.1, False), (True, 1e9, True), (False, 0.0, False)],
)
def test_compute_errors_decides_whether_a_fit_has_them(
    compute_errors, seconds, has_errors, monkeypatch
):
    scores, expected = tables()["scores"], cfa().fit(tables()["scores"]).parameters_
    monkeypatch.setattr(family, "information_seconds", lambda *_: seconds)
    model = cfa(compute_errors=compute_errors).fit(scores)
    assert model.parameters_["standard_error"].notna().any() == has_errors
    assert ("call standard_errors(table)" in model.summary()) != has_errors
    pd.testing.assert_frame_equal(model.standard_errors(scores), expected)


def test_auto_spends_as_much_as_a_long_fit_took(monkeypatch):
    monkeypatch.setattr(family, "information_seconds", lambda *_: 3.1)
    assert not hasattr(classical(1).fit(tables()["binary"]), "intervals_")
    monkeypatch.setattr(family.NormalFactorModel, "seconds", lambda *_: 3.1)
    with pytest.warns(mixfa.CostWarning, match="each step sums"):
        assert hasattr(classical(1).fit(tables()["binary"]), "intervals_")
    monkeypatch.setattr(family, "MAX_PARAMETERS", 9)
    with pytest.warns(mixfa.CostWarning, match="each step sums"):
        assert not hasattr(classical(1).fit(tables()["binary"]), "intervals_")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"prior": "mixture"}, "prior='normal'"),
        ({"solver": "adam"}, "solver='lbfgs'"),
        ({"compute_errors": "yes"}, "compute_errors"),
        ({}, "10 parameters"),
    ],
)
def test_errors_that_cannot_be_computed_are_refused_before_the_fit(
    arguments, complaint, monkeypatch
):
    monkeypatch.setattr(results, "MAX_PARAMETERS", 9)
    monkeypatch.delattr(family, "start_groups")
    with pytest.raises(mixfa.DataError, match=complaint):
        classical(1, compute_errors=True).set_params(**arguments).fit(tables()["binary"])


def test_later_analyses_leave_the_fit_alone_but_are_reported_and_saved(tmp_path):
    scores = tables()["scores"]
    model = cfa(pattern={"verbal": ["x1", "x4", "x5", "x6"]}, groups="school").fit(scores)
    fit, record, before = model._fit, copy.deepcopy(model._fit.record), model.summary()
    model.fit_indices(scores), model.reliability(scores), model.results(scores)
    assert model.summary() == before
    model.compare_invariance(scores), model.differential_functioning(scores)
    model.standard_errors(scores, robust=True), model.bootstrap(scores, 3)
    assert model._fit is fit
    assert fit.record == record
    for heading in ("Invariance", "Differential functioning", "3 resamples"):
        assert heading in model.summary()
        assert heading not in before
    model.save(tmp_path / "model.safetensors")
    assert mixfa.load(tmp_path / "model.safetensors").summary() == model.summary()
    assert model.fit(scores).summary() == before


def test_a_rotation_keeps_the_tests_of_groups_and_drops_the_errors():
    scores = tables()["scores"].drop(columns=["w", "x7", "x8", "x9"])
    model = classical(2, groups="school", types={"x*": "real"}).fit(scores)
    model.compare_invariance(scores), model.standard_errors(scores, 0.9)
    assert "Invariance" in model.rotate("oblimin").summary()
    assert not hasattr(model, "intervals_")


def test_results_follow_the_fitted_prior_and_not_the_argument():
    model = classical(1).fit(tables()["binary"])
    expected = model.summary()
    assert model.set_params(prior="mixture").summary() == expected


def test_tests_of_groups_on_other_rows_are_marked_as_such():
    scores = tables()["scores"]
    model = cfa(pattern={"verbal": ["x1", "x4", "x5", "x6"]}, groups="school").fit(scores)
    model.compare_invariance(scores), model.differential_functioning(scores[::2])
    notes = [note for note in model.results().notes if "another table" in note]
    assert notes == ["The tests of items are for another table, of 151 rows."]


def test_the_bootstrap_of_a_fine_tuned_model_warns_that_it_ignores_the_earlier_one():
    answers = tables()["binary"]
    model = classical(1).fit(answers[::2]).finetune(answers[1::2], ["loadings"], prior_rows=50)
    assert "(standard errors)" not in model.summary()
    with pytest.warns(mixfa.DataWarning, match="errors of a fresh fit"):
        model.bootstrap(answers[1::2], 3)


@pytest.mark.parametrize("is_unchanged", [True, False])
def test_fine_tuning_keeps_later_findings_only_if_it_leaves_the_model_unchanged(
    is_unchanged, monkeypatch
):
    answers = tables()["binary"]
    model = classical(1).fit(answers[::3])
    model.bootstrap(answers[::3], 3)
    monkeypatch.setattr("mixfa.estimators.core.finetuning.has_drifted", lambda *_: is_unchanged)
    model.finetune(answers[1::3])
    assert (model.prior_rows_ == float("inf")) == is_unchanged
    assert ("3 resamples" in model.summary()) == is_unchanged
