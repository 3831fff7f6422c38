"""The starts and the preconditioner of tables with many discrete columns."""

import numpy as np
import pandas as pd
import pytest
import torch

from factor_oracle import MIXED, random_model, rows_with_gaps
from mixfa import MixedFactorAnalysis
from mixfa.models.conjugate import FactorObjective, starts
from mixfa.models.conjugate import model as factor_model
from mixfa.models.conjugate.preconditioner import Preconditioned


def long_scale(n_items=60):
    rng = np.random.default_rng(0)
    traits = 0.55 * rng.normal(size=(500, 1)) + 0.84 * rng.normal(size=(500, 2))
    answers = 0.65 * traits.repeat(n_items // 2, 1) + 0.76 * rng.normal(size=(500, n_items))
    return pd.DataFrame(np.digitize(answers, [-1.2, -0.4, 0.4, 1.2])).add_prefix("q")


def test_subspace_iteration_finds_the_leading_eigenvectors(monkeypatch):
    correlation = torch.tensor(long_scale(80).corr().to_numpy())
    monkeypatch.setattr(starts, "_MAX_DENSE_ENTRIES", 0)
    (values, axes), exact = starts._leading_eigenpairs(correlation, 10), correlation.numpy()
    expected_values, expected_axes = np.linalg.eigh(exact)
    np.testing.assert_allclose(values[-2:], expected_values[-2:], rtol=1e-8)
    np.testing.assert_allclose(
        abs(axes[:, -2:].numpy().T @ expected_axes[:, -2:]), np.eye(2), atol=1e-5
    )


def objective_and_rows():
    model = random_model(MIXED, 2)
    values = rows_with_gaps(model, 300, share=0.1)
    weights = values.new_ones(300)
    model.calibrate(values, weights)
    return FactorObjective(model, penalty_weight=1e-3), values, weights


def test_gaussian_starts_leave_the_prior_in_one_piece():
    objective, *table = objective_and_rows()
    spectrum, layout = objective.spectrum(*table), objective.model.layout
    combinations = spectrum.combinations(20, 2, torch.Generator().manual_seed(0))
    loadings = starts.gaussian_loadings(spectrum, combinations, layout)
    standardised = (loadings * spectrum.variances[:, None].sqrt())[:, layout.n_continuous :]
    assert (torch.linalg.svdvals(standardised) < 1).all()


def test_preconditioning_changes_only_the_coordinates():
    objective, *table = objective_and_rows()
    wrapped, batch = (
        Preconditioned(objective, objective.spectrum(*table)),
        objective.prepare(*table),
    )
    points = objective.starts(*table, 3, torch.Generator().manual_seed(0))
    moved = wrapped.from_coordinates(points).requires_grad_()
    torch.testing.assert_close(wrapped.to_coordinates(moved), points)
    losses, gradient = wrapped.losses_and_gradient(moved, batch)
    torch.testing.assert_close(losses, objective.losses_and_gradient(points, batch)[0])
    expected = torch.autograd.grad(sum(wrapped(moved, batch)).sum(), moved)[0]
    torch.testing.assert_close(gradient, expected)


def test_a_long_scale_reaches_the_same_optimum_in_half_the_evaluations(monkeypatch):
    def fit():
        return MixedFactorAnalysis(2, n_init=1, random_state=0).fit(long_scale())

    tuned = fit()
    monkeypatch.setattr(FactorObjective, "is_ill_conditioned", lambda *_: False)
    plain = fit()
    assert tuned.n_iter_ < 0.5 * plain.n_iter_
    assert tuned.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(tuned.loadings_, plain.loadings_, atol=1e-4)


def test_columns_of_many_levels_reach_the_same_optimum_in_half_the_evaluations(monkeypatch):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(1000, 2)).repeat(4, 1) + rng.normal(size=(1000, 8))
    scores[:, [0, 4]] = (25 * scores[:, [0, 4]]).round().clip(-50, 50)  # scales of 101 points
    table = pd.DataFrame(scores).add_prefix("x")

    def fit():
        types = {"x0": "ordinal", "x4": "ordinal"}
        return MixedFactorAnalysis(2, types=types, n_init=1, random_state=0).fit(table)

    tuned = fit()
    monkeypatch.setattr(FactorObjective, "needs_preconditioner", lambda *_: False)
    plain = fit()
    assert tuned.n_iter_ < 0.5 * plain.n_iter_
    assert tuned.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-5)


@torch.no_grad()
def test_the_normaliser_is_computed_again_only_for_new_parameters(monkeypatch):
    model, calls, compute = (
        random_model([("binary", 2)] * 12, 2),
        [],
        factor_model.log_sum_with_error,
    )
    monkeypatch.setattr(
        factor_model, "log_sum_with_error", lambda *x: calls.append(1) or compute(*x)
    )
    first, second = (model.log_normaliser(model.weights()) for _ in range(2))
    assert (first, len(calls)) == (second, 1)
    model.raw_loadings *= 2
    assert model.log_normaliser(model.weights()) != first
