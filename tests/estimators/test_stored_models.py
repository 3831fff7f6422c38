"""Files that earlier releases saved. Never write these again: add new ones beside them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixfa
from items import two_factors
from mixfa.estimators import ESTIMATORS
from tables import violations

STORED = Path(__file__).with_name("stored")
FILES = sorted(STORED.glob("*.safetensors"))
FACTOR_RESULTS = json.loads((STORED / "factor_results_v1.json").read_text())


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_stored_model_gives_what_it_gave(path):
    model, rows = mixfa.load(path), pd.read_csv(path.with_suffix(".csv"))
    if not hasattr(model, "score_samples"):
        np.testing.assert_allclose(
            model.predict(rows, side=rows), rows["expected value"], atol=1e-8
        )
        return
    found = model.transform(rows) if hasattr(model, "transform") else rows[[]]
    found = found.assign(log_prob=model.score_samples(rows))
    np.testing.assert_allclose(found, rows.filter(like="expected "), atol=1e-8)


@pytest.mark.parametrize("name", ["glfm_v1", "ica_v1", "mixture_v2", "mmfa_v1", "sparse_mmfa_v1"])
def test_a_file_without_a_log_likelihood_says_so_and_still_has_a_summary(name):
    model = mixfa.load(STORED / f"{name}.safetensors")
    with pytest.raises(AttributeError, match="saved by an earlier mixfa"):
        _ = model.log_likelihood_
    assert model.summary().startswith(type(model).__name__)


def test_a_stored_mixture_keeps_its_clusters_and_constraints():
    rows = pd.read_csv(STORED / "mixture_v2.csv")
    model = mixfa.load(STORED / "mixture_v2.safetensors")
    np.testing.assert_allclose(model.predict_proba(rows)[:, 0], rows["first cluster"], atol=1e-8)
    assert len(model.relations_) == 10
    assert violations(model.sample(200)) == {}


def test_a_mixture_of_format_1_still_clusters_reports_and_fine_tunes(tmp_path):
    model = mixfa.load(STORED / "mixture_v1.safetensors")
    assert (model.margins, model.sampling, len(model.bounds_)) == ("parametric", "independent", 0)
    rows = model.sample(200)
    assert model.members_.query("gives_clusters")["components"].item() == model.n_clusters_
    assert model.cluster_profiles_.shape[1] == model.predict_proba(rows).shape[1]
    model.finetune(rows).report(tmp_path / "report.html", rows)


def test_a_stored_classical_model_keeps_its_parameters_and_tests():
    model = mixfa.load(STORED / "factor_normal_v2.safetensors")
    expected = pd.read_csv(STORED / "factor_normal_v2_parameters.csv")
    np.testing.assert_allclose(model.parameters_[list(expected)], expected, atol=1e-8)
    assert {"invariance", "differential_functioning"} <= model.results().tables.keys()


def test_a_stored_penalised_fit_keeps_its_weight_and_its_errors():
    """Format 2 penalised the loadings of numbers too, so its estimate is no present optimum."""
    model, rows = mixfa.load(STORED / "factor_penalised_v2.safetensors"), two_factors(0.98, 0.5)
    assert model.shrinkage == 0.25
    assert model.results().figures["chi2"] > 5
    assert model.fit_indices(rows)["chi2"] < 1e-3
    assert model.standard_errors(rows)["standard_error"].notna().all()
    assert model.aic_ == pytest.approx(2 * 19 - 200 * model.log_likelihood_)


def test_a_stored_fit_to_booklets_keeps_what_it_leaves_open():
    model = mixfa.load(STORED / "factor_booklets_v3.safetensors")
    assert model.item_parameters_["difficulty"].isna().groupby("group").sum().tolist() == [2, 2]
    assert model.summary().count("no answers") == 1


def test_a_stored_item_response_model_keeps_its_anchors_guessing_and_regression():
    model = mixfa.load(STORED / "irt_v3.safetensors")
    items = model.item_parameters_
    assert items.loc["q0"][:3].tolist() == pytest.approx([0.8, -1.0, np.nan], nan_ok=True)
    assert items["guessing"][:2].tolist() == pytest.approx([0.05, 0.2742], abs=1e-4)
    assert model.coefficients_["estimate"].tolist() == pytest.approx([0.3719, 1.0852], abs=1e-4)
    assert "item_fit" in model.results().tables


def test_every_estimator_has_a_stored_file():
    assert {type(mixfa.load(path)).__name__ for path in FILES} == set(ESTIMATORS)


@pytest.mark.parametrize("name", FACTOR_RESULTS)
def test_a_stored_factor_analysis_keeps_its_own_axes_and_still_reports(name, tmp_path):
    model = mixfa.load(STORED / f"{name}.safetensors")
    for attribute, expected in FACTOR_RESULTS[name].items():
        np.testing.assert_allclose(getattr(model, attribute), expected, atol=1e-8)
    assert model.shrinkage == 0
    assert "call fit_indices(table)" in model.summary()
    rows = model.sample(300)
    model.report(tmp_path / "report.html", rows)
    model.bootstrap(rows, 5)
    assert model.standardised_intervals_["standard_error"].between(0, 1).all()


def test_a_stored_structural_model_keeps_its_parameters_and_its_test():
    model = mixfa.load(STORED / "sem_v3.safetensors")
    expected = pd.read_csv(STORED / "sem_v3_parameters.csv").fillna({"rhs": ""})
    for columns in (["lhs", "op", "rhs"], ["estimate", "standard_error", "standardised"]):
        pd.testing.assert_frame_equal(model.parameters_[columns], expected[columns], atol=1e-7)
    assert "over 50 clusters" in model.summary()
