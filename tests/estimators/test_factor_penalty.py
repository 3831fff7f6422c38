"""Where the penalty acts, and where it must not: tests, errors, the factors' scale."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from items import graded_items, two_factors, with_covariance
from mixfa import HeywoodWarning, MixedFactorAnalysis
from mixfa.heads import BinaryHead

TWO_FACTORS = {"first": [*"abc"], "second": [*"def"]}
# 0.7 · 0.7 / 0.35 is more than 1, so "a" asks for a negative variance.
HEYWOOD = [[1, 0.7, 0.7, 0.6], [0.7, 1, 0.35, 0.3], [0.7, 0.35, 1, 0.3], [0.6, 0.3, 0.3, 1]]


def normal(*rank, **arguments):
    return MixedFactorAnalysis(*rank, prior="normal", random_state=0, **arguments)


def test_a_true_confirmatory_model_fits_exactly_however_reliable_its_columns():
    table = two_factors(0.98, 0.5)
    model = normal(pattern=TWO_FACTORS).fit(table)
    assert model.fit_indices(table)["chi2"] < 1e-3
    np.testing.assert_allclose(
        model.parameters_.query("parameter == 'slope'")["estimate"], 0.98, atol=1e-4
    )


def test_tests_and_errors_leave_out_a_penalty_that_was_asked_for():
    table = pd.concat([two_factors(0.98, 0.5).assign(g=name) for name in "xy"], ignore_index=True)
    plain, penalised = (
        normal(pattern=TWO_FACTORS, groups="g", shrinkage=weight).fit(table) for weight in (0, 1)
    )
    assert penalised.log_likelihood_ < plain.log_likelihood_ - 0.01
    assert penalised.results().figures["chi2"] < 1e-2
    np.testing.assert_allclose(penalised.compare_invariance(table)["chi2"], 0, atol=1e-2)
    # An intercept's error is that of a mean, under the model's own variance.
    own = penalised.standard_errors(table).query("column == 'a' and group == 'x'")
    own = own.set_index("parameter")
    variance = own["estimate"]["slope"] ** 2 + own["estimate"]["residual_variance"]
    assert own["standard_error"]["intercept"] == pytest.approx((variance / 100) ** 0.5, rel=1e-3)


def test_a_confirmatory_heywood_case_is_named_and_kept_in_the_summary():
    with pytest.warns(HeywoodWarning, match="no noise in 'a'"):
        model = normal(pattern={"trait": ["*"]}).fit(with_covariance(HEYWOOD, 150))
    assert model.results().notes[0].startswith("Heywood case")
    assert model.standardised_intervals_["standard_error"][1:].between(0.03, 0.1).all()


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_an_exploratory_heywood_case_is_prevented_and_named(prior):
    model = MixedFactorAnalysis(1, prior=prior, random_state=0).fit(with_covariance(HEYWOOD, 150))
    assert model.communalities_["a"] < 0.97
    assert "Plain maximum likelihood has a Heywood case" in model.results().notes[0]
    assert "no noise in 'a'" in model.results().notes[0]
    assert "shrinkage 0.25" in model.summary()


def test_singular_factor_correlations_are_named():
    table = two_factors(0.6, 1.15, 300)
    with pytest.warns(HeywoodWarning, match="'first', 'second' singular correlations"):
        correlation = normal(pattern=TWO_FACTORS).fit(table).parameters_.iloc[-1]
    assert correlation["estimate"] > 0.999
    assert np.isnan(correlation["standard_error"])


class OverflowingHead(BinaryHead):
    """Beyond a predictor of 37, rounding leaves a wrong answer no probability."""

    def log_prob(self, values, predictor):
        right = 0.2 + 0.8 * super().log_prob(torch.ones_like(values), predictor).exp()
        return torch.where(values == 1, right, 1 - right).log().masked_fill(values.isnan(), 0)


def test_a_fit_that_stalls_says_so_or_brings_in_the_penalty():
    rng = np.random.default_rng(0)
    slopes, steps = np.array([[2.0]] * 9 + [[30.0]]), np.array([[0.0]] * 9 + [[-30.0]])
    table = graded_items(rng, rng.normal(size=(600, 1)), slopes, steps)
    table = table.mask(rng.random(table.shape) < 0.2, 1)
    heads = dict.fromkeys(table, OverflowingHead)
    with pytest.warns(ConvergenceWarning, match="stalled"):
        normal(1, heads=heads, shrinkage=0).fit(table)
    assert normal(1, heads=heads).fit(table).converged_


def test_a_slope_that_runs_off_brings_in_the_penalty():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(200, 1))
    table = graded_items(rng, factor, np.full((10, 1), 1.5), np.zeros((10, 1)))
    assert "no shrinkage" in normal(1).fit(table).summary()
    table["passed"] = table.sum(axis=1) > 5
    model = normal(1, relations=False).fit(table)
    assert "no noise in 'passed'" in model.results().notes[0]
    assert model.item_parameters_["discrimination"].max() < 10  # without the penalty it reaches 27
    pd.testing.assert_frame_equal(model.parameters_, model.standard_errors(table))


def test_slopes_that_run_off_in_a_confirmatory_fit_leave_every_slope_an_error():
    rng, n_improper = np.random.default_rng(0), 0
    for _ in range(12):
        steps = np.linspace(-5, 5, 6)[:, None]
        table = graded_items(rng, rng.normal(size=(100, 1)), np.full((6, 1), 5.2), steps)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            slopes = normal(pattern={"f": ["*"]}).fit(table).intervals_
        n_improper += any(warning.category is HeywoodWarning for warning in caught)
        assert slopes["standard_error"].notna().all()
        assert (slopes.query("loading > 24")["standard_error"] > 10).all()
    assert n_improper > 6


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 1},
        {"n_components": 1, "shrinkage": 0.25},
        {"pattern": {"f": ["*"]}, "shrinkage": 1},
    ],
    ids=str,
)
def test_a_long_test_keeps_its_scale(arguments):
    rng = np.random.default_rng(0)
    factor = stats.zscore(rng.normal(size=(100, 1)))
    table = graded_items(rng, factor, np.full((250, 1), 1.5), rng.uniform(-2, 2, (250, 1)))
    model = normal(**arguments).fit(table)
    assert model.transform(table).std(ddof=0).item() == pytest.approx(1, abs=0.02)
    assert model.item_parameters_["discrimination"].median() == pytest.approx(1.5, abs=0.1)
    assert model.log_likelihood_ == pytest.approx(model.score(table), abs=1e-3)


def test_the_bootstrap_of_a_penalised_long_test_is_on_its_scale():
    rng = np.random.default_rng(0)
    table = graded_items(rng, rng.normal(size=(100, 1)), np.full((80, 1), 2.0), np.zeros((80, 1)))
    model = normal(1, shrinkage=0.5).fit(table)
    analytic = model.intervals_["standard_error"].median()
    assert model.bootstrap(table, 20)["standard_error"].median() == pytest.approx(analytic, rel=0.2)


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_many_reliable_real_columns_keep_their_scale(prior):
    rng = np.random.default_rng(0)
    factor = stats.zscore(rng.normal(size=(100, 1)))
    table = pd.DataFrame(rng.normal(0.95 * factor, np.sqrt(1 - 0.95**2), (100, 160)))
    model = MixedFactorAnalysis(1, prior=prior, shrinkage=0.25, random_state=0).fit(table)
    np.testing.assert_allclose(model.transform(table), factor, atol=0.1)


@pytest.mark.parametrize("prior", ["mixture", "normal"])
def test_intervals_of_precise_scores_from_few_rows_cover_the_factor(prior):
    """The posterior deviations alone cover two thirds."""
    rng, model, covered = np.random.default_rng(0), MixedFactorAnalysis(1, prior=prior), []
    for _ in range(25):
        factor = rng.normal(size=(60, 1))
        table = pd.DataFrame(rng.normal(0.95 * factor, np.sqrt(1 - 0.95**2), (60, 20)))
        model.set_params(random_state=0).fit(table)
        covered.append((model.transform(table) - factor).abs() < 1.96 * model.transform_std(table))
    assert 0.9 < np.mean(covered) < 0.99
    assert "a scale set by 60 rows" in " ".join(model.summary().split())


def test_a_true_model_of_many_columns_is_not_rejected_for_its_few_rows():
    """Uncorrected, 40 columns of 100 rows reject nearly every time."""
    rng, model, p_values = np.random.default_rng(0), MixedFactorAnalysis(1, random_state=0), []
    for _ in range(30):
        table = pd.DataFrame(rng.normal(rng.normal(size=(100, 1)), 1, (100, 40)))
        p_values.append(model.fit(table).results().figures["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    found = model.fit_indices(table)
    assert found["chi2"] / found["chi2_corrected"] == pytest.approx(
        100 / (99 - 85 / 6 - 2 / 3), rel=0.02
    )
    assert "Bartlett's correction" in found.attrs["method"]
