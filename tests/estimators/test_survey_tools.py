"""Wide tables, rotations, the bootstrap and the summary."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from sklearn.decomposition import FactorAnalysis

import mixfa
from factor_oracle import random_model
from mixfa import MixedFactorAnalysis
from mixfa.models.factor.rotation import best_rotation, rotated
from tables import MIXED_TYPES, mixed_table

ROTATIONS = ["varimax", "promax", "oblimin", "geomin"]
PATTERN = np.kron(np.eye(3), [[0.8], [0.7], [0.6], [0.5]])
PHI = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])


def questionnaire(rows, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.multivariate_normal(np.zeros(3), PHI, rows) @ PATTERN.T
    return pd.DataFrame(rng.normal(common, np.sqrt(1 - (PATTERN**2).sum(1)))).add_prefix("item ")


@pytest.fixture(scope="module")
def mixed():
    return MixedFactorAnalysis(3, types=MIXED_TYPES, n_init=2, random_state=0).fit(mixed_table())


@pytest.mark.parametrize(("size", "rank", "method"), [(80, 2, "lattice"), (40, 9, "sampling")])
@pytest.mark.long
def test_a_wide_table_with_gaps_is_fitted_and_its_structure_recovered(size, rank, method):
    truth = random_model([("binary", 2)] * size, rank, equal_norms=True, strength=0.2)
    cells = truth.sample(3000, torch.Generator().manual_seed(0)).numpy()
    cells[:5, 5:] = cells[5:40, ::9] = np.nan
    # Nine weak factors in 40 binary columns take the true model's constraint to be recovered.
    model = MixedFactorAnalysis(rank, equal_norms=rank > 2, n_init=1, random_state=0).fit(cells)
    assert model.sums_.loc["normaliser", "method"] == method
    assert 0 < model.sums_.loc["normaliser", "error"] < (1e-7 if method == "lattice" else 0.01)
    assert model.sums_.loc[["gaps"], "count"].sum() == 40
    assert model.log_likelihood_ == pytest.approx(
        model.score(cells), abs=1e-6 + model.sums_["error"].min()
    )
    assert model.score(cells) > truth(torch.tensor(cells)).mean()
    true = truth.loadings().detach().numpy()
    found, expected = (np.triu(x @ x.T, 1) for x in (model.loadings_.to_numpy(), true))
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.9
    assert np.abs(model.implied_correlation() - model.sample(20_000).corr()).max(axis=None) < 0.04
    np.testing.assert_allclose(model.score_samples(cells[:1]), model.score_samples(cells)[:1])


@pytest.mark.parametrize("name", ROTATIONS)
def test_a_rotation_changes_the_axes_and_nothing_else(mixed, name, tmp_path):
    table, turned = mixed_table(), copy.deepcopy(mixed).rotate(name)
    assert (turned.loadings_ - mixed.loadings_).abs().max(axis=None) > 0.1
    np.testing.assert_array_equal(turned.score_samples(table), mixed.score_samples(table))
    scores = turned.transform(table)
    np.testing.assert_allclose(
        scores @ turned.loadings_.T, mixed.transform(table) @ mixed.loadings_.T, atol=1e-10
    )
    assert_frame_equal(
        turned.inverse_transform(scores), mixed.inverse_transform(mixed.transform(table))
    )
    np.testing.assert_allclose(turned.communalities_, mixed.communalities_)
    assert turned.contribution_ratio_.is_monotonic_decreasing
    turned.save(tmp_path / "model.safetensors")
    assert_frame_equal(mixfa.load(tmp_path / "model.safetensors").transform(table), scores)
    assert_frame_equal(
        turned.finetune(table[:99], freeze="loadings").loadings_, mixed.rotate(name).loadings_
    )
    mixed.rotate(None)


def test_varimax_is_scikit_learns_after_kaisers_normalisation():
    from sklearn.decomposition._factor_analysis import _ortho_rotation

    loadings = FactorAnalysis(3).fit(questionnaire(500)).components_.T
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    expected = _ortho_rotation(loadings / lengths, tol=1e-14, max_iter=10_000).T * lengths
    found = loadings @ best_rotation(torch.tensor(loadings), "varimax").numpy()
    np.testing.assert_allclose(*(np.sort(np.abs(x), 1) for x in (found, expected)), atol=1e-5)


@pytest.mark.parametrize("name", ["oblimin", "geomin"])
def test_oblique_criteria_reach_what_a_general_optimiser_reaches(name):
    loadings = FactorAnalysis(3).fit(questionnaire(300)).components_.T

    def criterion(flat):
        axes = flat.reshape(3, 3) / np.linalg.norm(flat.reshape(3, 3), axis=0)
        squares = np.linalg.solve(axes, loadings.T).T ** 2
        if name == "geomin":
            return np.sum(np.prod(squares + 0.01, 1) ** (1 / 3))
        return np.triu(squares.T @ squares, 1).sum()

    best = min(minimize(criterion, x).fun for x in np.random.default_rng(0).normal(size=(8, 9)))
    assert criterion(best_rotation(torch.tensor(loadings), name).numpy()) == pytest.approx(
        best, abs=1e-7
    )


def test_promax_is_the_least_squares_fit_to_the_fourth_power_of_varimax():
    loadings = torch.tensor(FactorAnalysis(3).fit(questionnaire(300)).components_.T)
    varimax = (loadings @ best_rotation(loadings, "varimax")).numpy()
    turn = np.linalg.lstsq(varimax, varimax * np.abs(varimax) ** 3)[0]
    expected = varimax @ turn * np.sqrt(np.diag(np.linalg.inv(turn.T @ turn)))
    np.testing.assert_allclose(
        rotated(loadings, best_rotation(loadings, "promax")), expected, atol=1e-6
    )


def test_oblimin_recovers_the_pattern_the_factor_correlations_and_the_communalities():
    model = MixedFactorAnalysis(3, equal_norms=False, rotation="oblimin", n_init=1).fit(
        questionnaire(40_000)
    )
    pattern = model.standardised_loadings_.to_numpy()
    order = np.abs(pattern[::4]).argmax(1)
    np.testing.assert_allclose(pattern[:, order], PATTERN, atol=0.03)
    np.testing.assert_allclose(
        model.factor_correlation_.to_numpy()[order][:, order], PHI, atol=0.03
    )
    np.testing.assert_allclose(model.communalities_, (PATTERN**2).sum(1), atol=0.03)
    lines = model.summary().splitlines()
    assert next(line for line in lines if line.startswith("item 0")).split()[2:] == [
        f"{x:.2f}"
        for x in (pattern[0].max(), model.communalities_.iloc[0], 1 - model.communalities_.iloc[0])
    ]


def test_the_factors_covariance_is_that_of_their_prior(mixed):
    module, axis = mixed.module_, torch.linspace(-14, 14, 57, dtype=torch.float64)
    points = torch.cartesian_prod(axis, axis, axis)
    with torch.no_grad():
        expected = np.cov(points.T, aweights=module.prior_log_prob(points).exp(), ddof=0)
    np.testing.assert_allclose(module.implied_covariance()[-3:, -3:], expected, atol=1e-4)


def covered(seed, rows=600):
    """Whether each true loading lies in its 95% interval, in one simulated table."""
    truth = random_model(
        [("real", 0)] * 4 + [("binary", 2)] * 3 + [("ordinal", 3)],
        2,
        equal_norms=True,
        strength=0.55,
    )
    cells = truth.sample(rows, torch.Generator().manual_seed(seed)).numpy()
    model = MixedFactorAnalysis(2, equal_norms=True, n_init=2, random_state=seed).fit(cells)
    intervals, true, found = (
        model.bootstrap(cells, 100),
        truth.loadings().detach(),
        model.loadings_.to_numpy(),
    )
    true = true.numpy() @ orthogonal_procrustes(true.numpy(), found)[0]
    return (intervals["lower"] <= true.ravel()) & (true.ravel() <= intervals["upper"])


@pytest.mark.long
def test_intervals_cover_the_true_loadings():
    assert 0.90 <= np.mean([covered(seed) for seed in range(20)]) <= 0.98


def test_the_bootstrap_counts_a_weight_as_repeats_and_matches_refits_one_by_one(mixed):
    table, weights = mixed_table(), 1 + np.arange(300) % 2
    model = copy.deepcopy(mixed)
    weighted = model.bootstrap(table, 6, sample_weight=weights)
    assert_frame_equal(weighted, model.bootstrap(table.iloc[np.repeat(np.arange(300), weights)], 6))

    objective = mixfa.models.conjugate.FactorObjective(model.module_)
    values, resampled = (
        model.encode(table),
        torch.rand(3, 300, generator=torch.Generator().manual_seed(0)).double(),
    )
    points = objective.coordinates.current_point().repeat(2, 1)
    together = sum(objective.refits(values, resampled)(points, torch.tensor([2, 0])))
    alone = [sum(objective(points[:1], objective.prepare(values, resampled[i]))) for i in (2, 0)]
    torch.testing.assert_close(together, torch.cat(alone))


def test_the_scale_of_survey_weights_does_not_matter():
    table, weights = questionnaire(400), np.random.default_rng(0).uniform(0.5, 2, 400)
    found = []
    for scale in (1, 5000):
        model = MixedFactorAnalysis(
            3, rotation="geomin", weighting="survey", n_init=1, random_state=0
        )
        model.fit(table, sample_weight=scale * weights).bootstrap(
            table, 10, sample_weight=scale * weights
        )
        found.append(np.r_[model.bic_, model.intervals_["standard_error"]])
    np.testing.assert_allclose(*found, rtol=1e-2)
    assert not hasattr(model.rotate("varimax"), "intervals_")


def test_held_out_likelihood_chooses_the_rank_beside_bic(tmp_path):
    model = MixedFactorAnalysis(
        "auto", equal_norms=False, criterion="holdout", n_init=1, random_state=0
    )
    ranks = model.fit(questionnaire(3000)).rank_selection_
    assert model.n_components_ == ranks["bic"].idxmin() == 3
    assert ranks["held_out"][:3].is_monotonic_increasing
    assert "ranks" in model._plots(None)
