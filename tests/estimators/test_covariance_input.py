"""Factor analysis of a matrix: it equals that of the rows, and claims nothing that needs them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixfa
import reference
from mixfa import Covariance, DataError, MixedFactorAnalysis

SCORES = reference.tables()["scores"]
ROWS = SCORES.filter(regex="^x").astype(float)
SCHOOLS = ROWS.groupby(SCORES["school"])
MATRIX = Covariance(ROWS.cov(), 301)
WITH_MEANS = Covariance(ROWS.cov(), 301, means=ROWS.mean())
ROUNDED = Covariance(ROWS.corr().round(2), 301)
MEASURES = ["chi2", "df", "rmsea", "cfi", "tli", "srmr", "log_likelihood"]
R = reference.stored("covariances")
confirmatory = partial(MixedFactorAnalysis, prior="normal", pattern=reference.PATTERN)


def by_school(**options):
    return Covariance({name: rows.cov() for name, rows in SCHOOLS}, SCHOOLS.size(), **options)


@pytest.fixture(scope="module")
def model():
    return confirmatory().fit(MATRIX)


@pytest.mark.parametrize(
    ("name", "matrix", "options"),
    [
        ("cfa", MATRIX, {}),
        ("unscaled", Covariance(ROWS.cov(), 301, ddof=0), {}),
        ("metric", by_school(), {"groups": "school", "invariance": "metric"}),
        ("scalar", by_school(means=SCHOOLS.mean()), {"groups": "school", "invariance": "scalar"}),
    ],
)
def test_confirmatory_fits_match_lavaan(name, matrix, options):
    fitted = confirmatory(**options).fit(matrix)
    slopes = fitted.parameters_.query("parameter == 'slope'")
    assert_allclose(slopes["estimate"], R[name]["estimate"], rtol=1e-3)
    assert_allclose(slopes["standard_error"], R[name]["error"], rtol=1e-3)
    assert_allclose(fitted.fit_indices(matrix)[MEASURES], R[name]["fit"], atol=1e-3)


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_exploratory_fits_match_factanal_psych_and_lavaan(prior):
    fitted = MixedFactorAnalysis(3, prior=prior, shrinkage=0, random_state=0).fit(ROUNDED)
    assert_allclose(1 - fitted.communalities_, R["factanal"], atol=1e-4)
    assert_allclose(fitted.communalities_, R["psych"], atol=1e-4)
    assert_allclose(fitted.fit_indices(ROUNDED)[MEASURES], R["efa"], atol=1e-3)


def test_factorability_matches_psych():
    found = mixfa.factorability(ROUNDED)
    assert_allclose([found.kmo, found.chi2], [R["kmo"], R["bartlett"]], rtol=1e-5)


@pytest.mark.parametrize("criterion", ["bic", "parallel"])
def test_it_equals_the_fit_to_the_rows(criterion):
    make = partial(MixedFactorAnalysis, "auto", criterion=criterion, rotation="oblimin")
    ours = make(random_state=0).fit(WITH_MEANS)
    theirs = make(types={"x*": "real"}, random_state=0).fit(ROWS)
    assert ours.n_components_ == 3
    assert ours.bic_ == pytest.approx(theirs.bic_, abs=1e-3)
    for method in ("transform", "score_samples"):
        assert_allclose(getattr(ours, method)(ROWS), getattr(theirs, method)(ROWS), atol=1e-3)
    for method in ("reliability", "residual_correlation"):
        assert_allclose(getattr(ours, method)(MATRIX), getattr(theirs, method)(ROWS), atol=1e-4)


@pytest.mark.parametrize("n_rows", [40, 5000])
def test_parallel_analysis_has_the_thresholds_of_gaussian_samples(n_rows):
    fitted = MixedFactorAnalysis("auto", criterion="parallel", random_state=0)
    found = fitted.fit(Covariance(ROWS.corr(), n_rows)).scree_["threshold"]
    samples = np.random.default_rng(0).normal(size=(300, 9, n_rows))
    eigenvalues = [np.linalg.eigvalsh(np.corrcoef(sample))[::-1] for sample in samples]
    assert_allclose(found, np.quantile(eigenvalues, 0.95, axis=0), atol=0.6 / n_rows**0.5)


def test_a_huge_sample_scales_the_test_and_the_errors(model):
    huge = confirmatory().fit(matrix := Covariance(ROWS.cov(), 301_000_000))
    assert huge.fit_indices(matrix)["chi2"] == pytest.approx(1e6 * R["cfa"]["fit"][0], rel=1e-5)
    errors = (x.standardised_intervals_["standard_error"] for x in (huge, model))
    assert_allclose(1000 * next(errors), next(errors), rtol=1e-2)


def test_nothing_is_reported_that_needs_rows(model, tmp_path):
    model.save(tmp_path / "model")
    for fitted in (model, mixfa.load(tmp_path / "model")):
        results, text = fitted.results(MATRIX), fitted.summary()
        assert results.figures["n_rows"] == 301
        assert not results.row_tables
        assert not {"chi2_scaled", "robust_cfi"} & {
            *results.figures,
            *fitted.fit_indices(MATRIX).index,
        }
        assert fitted.bounds_.empty
        assert fitted.relations_.empty
        assert "intercept" not in set(fitted.parameters_["parameter"])
        assert "301 rows, given as a matrix without means" in text
        assert "no robust test, because a matrix" in text
    assert not set(model._sections({}, MATRIX)) - set(model._sections({}, None))


def test_the_biplot_has_no_points(model):
    from mixfa.report.figures import new_axes

    drawn = [new_axes() for _ in range(2)]
    for ax, table in zip(drawn, (MATRIX, None), strict=True):
        model.plots(table)["biplot"](ax)
    assert len(drawn[0].get_children()) == len(drawn[1].get_children())


def test_tests_of_invariance_are_plain_and_need_means():
    matrix = by_school(means=SCHOOLS.mean())
    fitted = confirmatory(groups="school").fit(matrix)
    table = fitted.compare_invariance(matrix)
    assert_allclose(table["chi2"][1:], [R[x]["fit"][0] for x in ("metric", "scalar")], atol=1e-3)
    assert "p_value_scaled" not in table
    for method in (fitted.compare_invariance, fitted.differential_functioning):
        with pytest.raises(DataError, match="needs the variables' means"):
            method(by_school())


@pytest.mark.parametrize(
    "method", ["transform", "transform_std", "score", "impute", "bootstrap", "biplot", "finetune"]
)
def test_methods_for_rows_refuse_a_matrix(method):
    fitted = MixedFactorAnalysis(n_init=1).fit(WITH_MEANS)
    with pytest.raises(DataError, match="a Covariance has only"):
        getattr(fitted, method)(WITH_MEANS)


def test_a_fit_without_means_is_not_applied_to_rows(model):
    for call in (
        *(partial(getattr(model, x), ROWS) for x in ("transform", "score", "impute", "finetune")),
        partial(model.inverse_transform, np.zeros((1, 3))),
        model.sample,
        model.implied_mean,
    ):
        with pytest.raises(DataError, match="needs the variables' means"):
            call()
    with pytest.raises(DataError, match="robust=True needs the rows"):
        model.standard_errors(MATRIX, robust=True)
    # A test refits the model, so it holds for the rows.
    assert model.fit_indices(ROWS)["chi2"] == pytest.approx(R["cfa"]["fit"][0], abs=1e-3)


@pytest.mark.parametrize(
    ("estimator", "matrix", "options", "message"),
    [
        (mixfa.MMFA(), MATRIX, {}, "MMFA needs the rows"),
        (mixfa.GLFM(), MATRIX, {}, "a Covariance has only"),
        (MixedFactorAnalysis(), MATRIX, {"sample_weight": [1]}, "sample_weight needs the rows"),
        (
            MixedFactorAnalysis(),
            MATRIX,
            {"validation": 0.2, "trainer": {"logger": False}},
            "validation",
        ),
        (MixedFactorAnalysis(weighting="survey"), MATRIX, {}, "weighting='survey' needs"),
        (MixedFactorAnalysis("auto", criterion="holdout"), MATRIX, {}, "criterion='holdout'"),
        (MixedFactorAnalysis(bounds={"x1": (0, 9)}), MATRIX, {}, "bounds needs the rows"),
        (MixedFactorAnalysis(types={"x1": "ordinal"}), MATRIX, {}, "'x1' another type"),
        (confirmatory(), by_school(), {}, "Give the model a name for them"),
        (confirmatory(groups="school"), MATRIX, {}, "only one matrix"),
        (confirmatory(groups="x1"), by_school(), {}, "names a variable"),
        (confirmatory(groups="g", invariance="scalar"), by_school(), {}, "variables' means"),
    ],
)
def test_what_a_matrix_cannot_serve_is_refused(estimator, matrix, options, message):
    with pytest.raises(DataError, match=message):
        estimator.fit(matrix, **options)


def test_a_model_of_other_types_is_not_tested_on_a_matrix():
    fitted = MixedFactorAnalysis(1, prior="normal").fit(reference.tables()["ratings"])
    with pytest.raises(DataError, match="is not 'real' needs the rows"):
        fitted.fit_indices(MATRIX)


def test_the_first_group_is_the_reference_and_ignored_variables_are_left_out():
    matrices = {name: rows.cov() for name, rows in reversed(list(SCHOOLS))}
    fitted = MixedFactorAnalysis(1, prior="normal", groups="school")
    fitted.set_params(types=dict.fromkeys(ROWS.columns[:3], "ignore"))
    fitted.fit(Covariance(matrices, SCHOOLS.size()))
    assert list(pd.unique(fitted.parameters_["group"])) == ["Pasteur", "Grant-White"]
    assert list(fitted.communalities_.index) == list(ROWS.columns[3:])
