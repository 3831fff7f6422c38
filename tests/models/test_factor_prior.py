"""A prior whose mean varies by row, against lavaan and against sums over a fine grid."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from mixfa.estimators.classical.tester import objective_at
from mixfa.estimators.factor.refits import refit
from mixfa.heads import build_heads
from mixfa.models.classical import NormalFactorModel, information
from mixfa.models.classical.louis import louis_hessian
from mixfa.models.classical.specification import Specification
from mixfa.models.classical.starts import start_groups
from mixfa.models.classical.table import Kind
from reference import from_r, tables


def fitted(values, kinds, sizes, pattern):
    """The last two columns are the covariates."""
    heads = build_heads([*kinds, "ignore", "ignore"], [*sizes, 0, 0])
    covariates = [len(kinds), len(kinds) + 1]
    model = NormalFactorModel(heads, len(pattern), Specification(pattern), covariates=covariates)
    weights = torch.ones(len(values)).double()
    model.calibrate(values, weights)
    start_groups(model, values, weights, None, torch.Generator().manual_seed(0))
    objective = objective_at(model, values, weights)
    assert refit(objective, objective.coordinates.current_point()[None], values, weights, 500)[2]
    objective.model.canonicalise()
    return objective.model, weights


def test_a_regression_of_the_factors_on_covariates_is_lavaans():
    scores, expected = tables()["scores"], from_r("covariates")
    table = scores.filter(regex="x[1-6]").assign(
        x7=(scores["x7"] - 100) / 25, x9=(scores["x9"] - 200) / 40
    )
    values = torch.tensor(table.to_numpy(float))
    model, weights = fitted(values, ["real"] * 6, [0] * 6, ((0, 1, 2), (3, 4, 5)))
    assert model.log_prob(values).sum().item() == pytest.approx(
        expected["measures"]["logl"], abs=1e-3
    )
    assert model.n_free_parameters() == expected["measures"]["npar"]
    regressions = pd.DataFrame(expected["estimates"]).query("op == '~'")
    assert_allclose(
        model.groups[0].prior.coefficients.detach().flatten(), regressions["est"], atol=1e-3
    )
    objective = objective_at(model, values, weights)
    root = information.Information.measure(objective, values, weights, False).root
    jacobian = objective.coordinates.jacobian()[0, model.table.kind == Kind.REGRESSION]
    assert_allclose((jacobian @ root).norm(dim=1), regressions["se"], rtol=2e-3)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(300, 2))
    responses = (covariates @ [0.8, -0.5] + rng.normal(size=300))[:, None] + rng.normal(
        size=(300, 4)
    )
    cells = [responses[:, 0], responses[:, 1] > 0, *np.digitize(responses[:, 2:], [-1, 0.5]).T]
    cells = np.where(rng.random((300, 4)) < 0.15, np.nan, np.column_stack(cells))
    values = torch.tensor(np.hstack([cells, covariates]))
    kinds = ["real", "binary", "ordinal", "ordinal"]
    return values, *fitted(values, kinds, [0, 2, 3, 3], ((0, 1, 2, 3),))


@torch.no_grad()
def test_the_likelihood_scores_and_draws_are_those_of_a_fine_grid(mixed):
    values, model = mixed[0][:40], mixed[1]
    group, grid = model.groups[0], torch.linspace(-10, 10, 801).double()[:, None]
    log_joint = -0.5 * (grid - values[:, 4:] @ group.prior.coefficients[0]).square()
    log_joint = log_joint.log_softmax(0)
    predictor = (grid @ group.slopes().T)[:, None].expand(-1, len(values), -1)
    for head, entries in zip(group.ordered, group.entries, strict=True):
        log_joint += head.log_prob(values[:, head.columns], predictor[..., entries]).sum(2)
    assert_allclose(model.log_prob(values), log_joint.logsumexp(0), atol=1e-5)
    assert_allclose(model.scores(values), log_joint.softmax(0).T @ grid, atol=1e-5)
    is_gap = values[:, 0].isnan()
    means = log_joint.softmax(0).T @ group.ordered[0].mean(predictor[:, 0, :1])
    draws = model.impute_draws(values[is_gap], 1500, torch.Generator().manual_seed(0))
    assert_allclose(draws[:, :, 0].mean(0), means[is_gap, 0], atol=0.12)  # four standard errors


def test_louis_identity_counts_the_priors_parameters(mixed):
    values, model, weights = mixed
    objective = objective_at(model, values, weights)
    batch, identity = objective.prepare_rows(values, weights), torch.eye(objective.coordinates.size)
    expected = information.hessian_times(objective, batch, 0, identity.double())
    torch.testing.assert_close(louis_hessian(objective, batch), expected, rtol=0, atol=2e-3)
