"""Tests of fit for any column types: their level, their power, and when they are withheld."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2, kstest

import mixfa
from mixfa import MixedFactorAnalysis
from mixfa.estimators.classical.tester import ClassicalTester
from mixfa.estimators.conjugate.tester import ConjugateTester
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.parallel import parallel_analysis
from mixfa.models.factor.residual_test import _squared_gram_norm, residual_test
from tables import MIXED_TYPES, graded_responses, mixed_table

PATTERN = np.kron(np.linspace(0.8, 0.4, 4)[:, None], np.eye(2))
PHI = np.array([[1, 0.3], [0.3, 1]])


def fit(table, rank=2, weights=None, **arguments):
    model = MixedFactorAnalysis(rank, n_init=1, random_state=0, **arguments)
    return model.fit(table, sample_weight=weights)


def test_the_residual_test_is_the_textbook_formula_with_explicit_matrices():
    table = graded_responses(PATTERN, PHI, 400, levels=3)[0]
    module, cells, (n, p) = fit(table).module_, table.to_numpy(dtype=float), table.shape
    joint = module.implied_correlation()
    entries = EntryTable.of(module, torch.tensor(cells), torch.ones(n, dtype=torch.float64))
    found = residual_test(entries, True, joint[:p, :p], joint[:p, p:])

    implied, loadings, eye = joint[:p, :p].numpy(), joint[:p, p:].numpy(), np.eye(p)
    tangents = [np.outer(e, x) + np.outer(x, e) for e in eye for x in loadings.T]
    jacobian = np.array([*tangents, *map(np.diag, eye)]).reshape(-1, p * p).T
    weight = np.kron(*[np.linalg.inv(implied)] * 2) / 2
    normal = np.linalg.pinv(jacobian.T @ weight @ jacobian, 1e-10)
    residual_weight = weight - weight @ jacobian @ normal @ jacobian.T @ weight
    observed, z = np.corrcoef(cells.T), (cells - cells.mean(0)) / cells.std(0)
    influence = z[:, :, None] * z[:, None] - observed * (z[:, :, None] ** 2 + z[:, None] ** 2) / 2
    gram = influence.reshape(n, -1) @ residual_weight @ influence.reshape(n, -1).T / n
    residual = (observed - implied).ravel()
    df = ((p - 2) ** 2 - (p + 2)) // 2
    scale = np.sqrt(((gram**2).sum() - (gram.diagonal() ** 2).sum()) / df)
    expected = (n * residual @ residual_weight @ residual - gram.trace()) / scale + df
    assert (found.statistic, found.df) == (pytest.approx(expected, rel=1e-7), df)


@pytest.mark.parametrize(
    ("make", "levels", "gaps"),
    [
        (lambda: MixedFactorAnalysis(2, n_init=1), 3, 0.0),
        (lambda: MixedFactorAnalysis(2, n_init=1), 0, 0.2),
        (lambda: mixfa.IRT(), 3, 0.2),
    ],
)
def test_a_test_that_would_outlast_the_fit_is_left_for_a_request(monkeypatch, make, levels, gaps):
    table = graded_responses(PATTERN, PHI, 400, levels)[0]
    table = table.mask(np.random.default_rng(0).random(table.shape) < gaps)
    quick = make().set_params(random_state=0).fit(table)
    assert "call fit_indices" not in quick.summary()

    monkeypatch.setattr("mixfa.estimators.factor.assessment._NEGLIGIBLE_SECONDS", 0.0)
    for tester in ClassicalTester, ConjugateTester:
        monkeypatch.setattr(tester, "gradient_seconds", lambda *_: 1e-9)
    model = make().set_params(random_state=0).fit(table)
    summary = " ".join(model.summary().split())
    assert "it could take longer than the fit; call fit_indices(table)" in summary
    assert "SRMR" in summary
    pd.testing.assert_series_equal(model.fit_indices(table), quick.fit_indices(table), rtol=1e-4)


def test_a_relaxed_model_that_takes_more_steps_than_the_fit_is_left_for_a_request(monkeypatch):
    table = graded_responses(PATTERN, PHI, 600, levels=3)[0].assign(site=["a", "b"] * 300)
    monkeypatch.setattr(
        ClassicalTester, "within_cost_of", lambda self, _: replace(self, max_seconds=1.0)
    )
    monkeypatch.setattr(ClassicalTester, "gradient_seconds", lambda *_: 1.0)
    model = fit(table, 1, prior="normal", groups="site", invariance="scalar", compute_errors=False)
    assert "call fit_indices(table)" in " ".join(model.summary().split())
    assert "ratio of scalar invariance" in model.fit_indices(table).attrs["method"]


def test_single_precision_on_large_tables_changes_no_printed_digit(monkeypatch):
    table = mixed_table(rows=2000)
    model = fit(table, types=MIXED_TYPES)
    expected = model.fit_indices(table)
    monkeypatch.setattr("mixfa.models.factor.residual_test._MAX_DOUBLE_ELEMENTS", 0)
    found = model.fit_indices(table)
    assert found["chi2"] != expected["chi2"]
    pd.testing.assert_series_equal(found, expected, rtol=0, atol=1e-3)


def test_for_real_columns_the_two_tests_agree():
    table = graded_responses(PATTERN, PHI, 20_000, levels=0)[0]
    table["item 6"] += 0.2 * table["item 7"]
    ratio = fit(table).fit_indices(table)[:"srmr"]

    class SameHead(mixfa.heads.RealHead):
        def warp(self, values):
            """With a transform of its own, it is no longer known to be Gaussian as it stands."""
            return values

    residual = fit(table, heads=dict.fromkeys(table, SameHead)).fit_indices(table)[:"srmr"]
    assert (ratio.attrs["method"], residual.attrs["method"][:6]) == ("likelihood ratio", "scaled")
    assert ratio["p_value"] < 1e-10
    np.testing.assert_allclose(residual.drop("p_value"), ratio.drop("p_value"), rtol=0.03)


def test_a_real_head_that_fixes_its_noise_gets_the_likelihood_ratio_on_more_degrees_of_freedom():
    class FixedNoise(mixfa.heads.RealHead):
        def __init__(self, columns):
            super().__init__(columns)
            self.log_noise_variance.requires_grad_(False)

    table = graded_responses(PATTERN, PHI, 500, levels=0)[0]
    free, fixed = (
        fit(table, prior="normal", heads=heads).fit_indices(table)
        for heads in (None, {"item 6": FixedNoise})
    )
    assert fixed["df"] == free["df"] + 1
    assert fixed["chi2"] - free["chi2"] == pytest.approx(
        2 * (free["log_likelihood"] - fixed["log_likelihood"]), abs=1e-3
    )
    assert fixed["scaling_factor"] == pytest.approx(1, abs=0.1)


def true_tables(design, count):
    rng, levels = np.random.default_rng(0), {"real": 0, "binary": 2}.get(design, 4)
    table = graded_responses(PATTERN, PHI, 5000, levels)[0]
    if design == "mixed":
        table = mixed_table(5000, gaps=0).drop(columns=["visits", "size"])
    truth = fit(table)
    for seed in range(count):
        table = truth.sample(600, random_state=seed)
        weights = rng.uniform(0.2, 3, 600) if design == "survey" else None
        yield table.mask(rng.random(table.shape) < 0.1 * (design == "gaps")), weights


@pytest.mark.long
@pytest.mark.parametrize("design", ["real", "ordinal", "binary", "mixed", "gaps", "survey"])
def test_p_values_are_uniform_under_a_true_model(design):
    model, p_values = None, []
    for table, weights in true_tables(design, 40 if design == "gaps" else 100):
        model = model or fit(table, weighting="survey" if design == "survey" else "frequency")
        p_values.append(model.fit_indices(table, sample_weight=weights)["p_value"])
    assert kstest(p_values, "uniform").pvalue > 0.001
    assert np.mean(np.array(p_values) < 0.05) < 0.05 + 3.3 * np.sqrt(0.05 * 0.95 / len(p_values))


def test_a_missing_factor_and_a_doublet_are_pointed_out():
    table = graded_responses(PATTERN, PHI, 1000)[0]
    too_few = fit(table, 1).fit_indices(table)
    assert too_few["p_value"] < 1e-10
    assert too_few["rmsea_low"] > 0.1 > fit(table).fit_indices(table)["rmsea_high"]

    table["item 7"] = table["item 7"].where(np.arange(1000) % 3 > 0, table["item 6"])
    model = fit(table)
    residuals = model.residual_correlation(table)
    np.testing.assert_allclose(residuals + model.implied_correlation(), table.corr())
    note = f"'item 6' with 'item 7' ({residuals.loc['item 6', 'item 7']:+.2f})"
    assert note in model.summary()


def test_equal_norms_count_against_the_fit():
    table = graded_responses(PATTERN, PHI, 1000)[0]
    with pytest.warns(mixfa.MisfitWarning):
        indices = fit(table, equal_norms=True).fit_indices(table)
    assert indices["df"] == 13 + 7
    assert indices["p_value"] < 1e-6


def test_a_frequency_counts_as_repeats_and_order_and_names_do_not_count():
    table, weights = mixed_table(), 1 + np.arange(300) % 3
    repeated = table.iloc[np.repeat(np.arange(300), weights)[::-1], ::-1]
    repeated["region"] = repeated["region"].cat.rename_categories(["z", "y", "x"]).astype(object)
    weighted = fit(table, weights=weights, types=MIXED_TYPES)
    np.testing.assert_allclose(
        weighted.fit_indices(table, sample_weight=weights),
        fit(repeated, types=MIXED_TYPES).fit_indices(repeated),
        rtol=2e-3,
        atol=1e-5,
    )
    assert "300 rows, " in weighted.summary()
    assert "they count as 600" in weighted.summary()


def test_a_long_table_is_tested_from_samples_and_groups_of_its_rows(monkeypatch):
    table = graded_responses(PATTERN, PHI, 12_000)[0]
    model = fit(table)
    sampled = model.fit_indices(table)["chi2"]
    monkeypatch.setattr("mixfa.models.factor.residual_test.MAX_GRAM_ROWS", 12_000)
    exact = model.fit_indices(table)["chi2"]
    monkeypatch.setattr("mixfa.models.factor.residual_test._MAX_ROWS", 4000)
    np.testing.assert_allclose([sampled, model.fit_indices(table)["chi2"]], exact, rtol=0.06)


def test_pairs_that_are_never_asked_together_cost_degrees_of_freedom():
    table = graded_responses(PATTERN, PHI, 1000, levels=0)[0]
    table.iloc[:500, 6], table.iloc[500:, 7] = np.nan, np.nan
    indices = fit(table).fit_indices(table)
    assert indices["df"] == 12
    assert 0.001 < indices["p_value"] == pytest.approx(chi2.sf(indices["chi2"], 12))


@pytest.mark.filterwarnings("ignore::mixfa.HeywoodWarning")
@pytest.mark.parametrize(
    ("change", "reason", "withheld"),
    [
        (lambda t: t.iloc[:, :4], "no degrees of freedom", "chi2"),
        (lambda t: t.iloc[:, :4] > 0, "no degrees of freedom", "chi2"),
        (lambda t: t[:7], "too few rows", "chi2"),
        (lambda t: t.assign(total=t.sum(axis=1)), "linearly dependent", "chi2"),
        (lambda t: t.apply(np.random.default_rng(0).permutation), "independent columns", "cfi"),
    ],
)
def test_an_invalid_index_is_withheld_with_the_reason(change, reason, withheld):
    table = change(graded_responses(PATTERN, PHI, 300, levels=0)[0])
    model = fit(table)
    with pytest.warns(mixfa.DataWarning, match=reason):
        indices = model.fit_indices(table)
    assert np.isnan(indices[withheld])
    assert np.isfinite(indices["srmr"])
    summary = " ".join(model.summary().split())
    assert reason in summary
    assert "CFI 0" not in summary
    assert ("can identify no more factors than 1" in summary) == (table.shape[1] == 4)


def test_bartletts_test_keeps_its_level_with_gaps_and_skewed_columns():
    rng = np.random.default_rng(0)
    tables = (pd.DataFrame(rng.random((300, 6)) < 0.3, dtype=float) for _ in range(200))
    gappy = (table.mask(rng.random(table.shape) < 0.3) for table in tables)
    assert kstest([mixfa.factorability(t).p_value for t in gappy], "uniform").pvalue > 0.001


def test_factorability_names_what_stands_in_its_way():
    table = graded_responses(PATTERN, PHI, 100, levels=0)[0]
    with pytest.raises(mixfa.DataError, match="mainly in 'item 0', 'item 1', 'total'"):
        mixfa.factorability(table.assign(total=table["item 0"] + table["item 1"]))
    with pytest.warns(mixfa.DataWarning, match="'region'"):
        assert len(mixfa.factorability(mixed_table(), MIXED_TYPES).kmo_by_column) == 7


@pytest.mark.parametrize("rows", [200, 20_000])
def test_parallel_analysis_finds_nothing_in_independent_columns_of_any_type(rows):
    rng = np.random.default_rng(0)
    table = mixed_table(rows)
    for name in table:
        table[name] = table[name].array[rng.permutation(rows)]
    arguments = {"types": MIXED_TYPES, "criterion": "parallel"}
    with pytest.warns(mixfa.MisfitWarning, match="finds no factor"):
        scree = fit(table, "auto", **arguments).scree_
    # The thresholds are not merely too high: they lie within the noise of the eigenvalues.
    assert 1 < (scree["threshold"].iloc[0] - 1) / (scree["eigenvalue"].iloc[0] - 1) < 2
    assert fit(mixed_table(300), "auto", **arguments).n_components_ == 2


def test_the_shortcuts_for_a_wide_table_change_no_eigenvalue(monkeypatch):
    table = graded_responses(np.tile(PATTERN, (4, 1)), PHI, 25, levels=2)[0]
    module = MixedFactorAnalysis(1, n_init=1, random_state=0).fit(table).module_
    values, ones = torch.tensor(table.to_numpy(dtype=float)), torch.ones(25, dtype=torch.float64)

    def scree(weights):
        entries = EntryTable.of(module, values, weights)
        return torch.stack(parallel_analysis(entries, torch.Generator().manual_seed(0)))

    dense = scree(ones + 1e-12)  # the rows' Gram matrix is used only if they have no weights
    monkeypatch.setattr("mixfa.models.factor.parallel._LANCZOS_RATIO", 1)
    torch.testing.assert_close(scree(ones), dense, rtol=0, atol=1e-7)


@pytest.mark.parametrize("shape", [(5, 9), (700, 530), (530, 700)])
def test_the_gram_norm_by_blocks_is_that_of_the_whole_product(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    expected = np.square(matrix @ matrix.T).sum()
    assert _squared_gram_norm(torch.tensor(matrix)) == pytest.approx(expected, rel=1e-12)
