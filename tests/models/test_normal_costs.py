"""The normal prior's cheaper paths, against the plain ones that they stand in for."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import mixfa
from mixfa.errors import DataWarning
from mixfa.estimators.classical import fitting
from mixfa.estimators.classical.tester import objective_at
from mixfa.estimators.factor.improper import lasting_heywood_cases
from mixfa.heads import BinaryHead, OrdinalHead, RealHead
from mixfa.models.classical import rules, starts
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.expansion import ExpandedCoordinates
from mixfa.models.classical.integrals import Integrand, log_likelihoods
from mixfa.models.factor.layout import Layout
from tables import MIXED_TYPES, mixed_table

pytestmark = pytest.mark.filterwarnings("ignore::mixfa.errors.DataWarning")


def normal(rank, **arguments):
    arguments = {"compute_errors": False, "random_state": 0} | arguments
    return mixfa.MixedFactorAnalysis(rank, prior="normal", **arguments)


def ratings(rows, columns, rank=1, levels=4):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(rows, rank)).repeat(columns // rank, 1)
    responses = 0.7 * factors + 0.7 * rng.normal(size=(rows, columns))
    return pd.DataFrame(np.digitize(responses, np.linspace(-1, 1, levels - 1))).add_prefix("q")


def in_groups(count):
    return ratings(40 * count, 5, levels=3).assign(site=np.arange(40 * count) % count)


@pytest.fixture(scope="module", params=["factors", "paths"])
def group_and_rows(request):
    table = mixed_table(rows=120, gaps=0.2)
    if request.param == "factors":
        model = normal(3, types=MIXED_TYPES, shrinkage=2, item_model="probit")
    else:  # its three parents have a prior of rank two, which differs by row
        table = table.fillna({"weight": 70.0})
        syntax = "f =~ height + visits + size\ng =~ cost + insured + region\nsmoker ~ f + weight"
        model = mixfa.SEM(syntax, types=MIXED_TYPES, compute_errors=False)
    with warnings.catch_warnings(action="ignore"):  # any point will do, so it need not converge
        model.set_params(max_iter=5).fit(table)
    return copy.deepcopy(model.module_.groups[0]).requires_grad_(), model.encode(table)


@pytest.mark.parametrize(
    "make",
    [lambda x: rules.gauss_hermite(x, 2), lambda x: rules.spherical_radial(x, 20)],
    ids=["product", "rotated"],
)
def test_the_compiled_pass_has_the_values_and_gradients_of_the_torch_terms(group_and_rows, make):
    """The rules are so coarse that the gradient through the modes and curvatures matters."""
    group, values = group_and_rows
    cells, weights = Cells.prepare(group, values), torch.linspace(0, 0.02, len(values)).double()
    rule = make(Integrand(group, cells).quadratic.linear.shape[1])
    expected = Integrand(group, cells).sample(rule)
    total = Integrand(group, cells).total_log_marginal(rule, weights)
    found, wanted = (
        torch.autograd.grad(x, list(group.parameters()), materialize_grads=True)
        for x in (total, weights @ expected.log_total)
    )
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-6)
    with torch.no_grad():
        integrand = Integrand(group, cells)
        sample = integrand.sample(rule)
        assert "terms" not in vars(integrand)
        torch.testing.assert_close(total, weights @ expected.log_total, rtol=0, atol=1e-6)
        torch.testing.assert_close(sample.log_total, expected.log_total, rtol=0, atol=1e-6)
        torch.testing.assert_close(sample.points(), expected.points(), rtol=0, atol=1e-4)
        torch.testing.assert_close(sample.weights(), expected.weights(), rtol=0, atol=1e-5)


@torch.no_grad()
def test_a_nan_in_any_head_reaches_the_compiled_likelihood(group_and_rows):
    """A line search has to see that it has gone too far."""
    group, values = group_and_rows
    for name, _ in group.heads.named_parameters():
        broken = copy.deepcopy(group)
        broken.heads.get_parameter(name).fill_(torch.nan)
        rule = rules.adaptive_rule(3, 0)
        assert log_likelihoods(broken, Cells.prepare(broken, values), rule).sum().isnan(), name


def test_a_long_test_takes_adapted_nodes_that_are_as_precise_as_its_lattice(tmp_path):
    table = ratings(150, 60, rank=2)
    model = normal(2, shrinkage=0.25).fit(table)
    model.save(tmp_path / "model.pt")
    module, values = mixfa.load(tmp_path / "model.pt").module_, model.encode(table)
    adapted = [module.rule(order) for order in (1, 2)]
    module.n_rows = 10**7
    assert module.rule(1).is_shared
    assert len(module.rule(1)) > 10 * len(adapted[0])
    assert len(adapted[0]) < len(adapted[1])
    with torch.no_grad():
        error = module.log_prob(values, adapted[0]) - module.log_prob(values)
    assert error.abs().mean() < 1e-5


class BranchingHead(OrdinalHead):
    """It looks at its predictor, which ``vmap`` forbids."""

    def log_probabilities(self, predictor):
        return super().log_probabilities(predictor if predictor.isfinite().all() else 0 * predictor)


@pytest.mark.parametrize(
    ("arguments", "n_calls"),
    [
        ({"invariance": "configural", "item_model": "probit"}, 1),
        ({"invariance": "scalar", "item_model": "graded"}, 1),
        ({"invariance": "metric", "heads": {"q0": BranchingHead}}, 1 + 6),
    ],
)
def test_groups_are_evaluated_together_and_give_the_sum_of_each(arguments, n_calls, monkeypatch):
    table = in_groups(6)
    model = normal(1, groups="site", shrinkage=1, **arguments).fit(table)
    values, weights = model.encode(table), torch.linspace(1, 2, len(table)).double()
    objective = objective_at(model.module_, values, weights, 3.0)
    coordinates, batch = objective.coordinates, objective.prepare(values, weights)
    generator = torch.Generator().manual_seed(0)
    point = (0.02 * torch.randn(coordinates.size, generator=generator).double()).requires_grad_()

    def alone(chunk):
        def loss(group):
            total = chunk.weights @ log_likelihoods(group, chunk.cells, batch.rule)
            return objective.penalty(chunk.group, group) - total

        return coordinates.call(chunk.group, coordinates(point)[chunk.group], loss)

    expected, calls, apply = sum(map(alone, batch.chunks)), [], coordinates._apply_to
    monkeypatch.setattr(coordinates, "_apply_to", lambda *x: calls.append(x) or apply(*x))
    losses, gradients = objective.losses_and_gradient(point[None], batch)
    assert len(calls) == n_calls
    torch.testing.assert_close(losses[0], expected)
    torch.testing.assert_close(gradients[0], torch.autograd.grad(expected, point)[0])


@pytest.mark.parametrize(
    ("arguments", "n_moves"),
    [
        ({}, 5),
        ({"item_model": "graded", "groups": "site", "invariance": "scalar"}, 5),
        ({"groups": "site", "invariance": "metric"}, 3),
        ({"groups": "site", "invariance": "configural"}, 0),
    ],
)
def test_expanded_coordinates_stretch_only_moves_that_keep_the_table(arguments, n_moves):
    table = mixed_table(rows=160).assign(site=np.arange(160) % 2)
    with warnings.catch_warnings(action="ignore"):
        model = normal(2, types=MIXED_TYPES, shrinkage=2, max_iter=3, **arguments).fit(table)
    coordinates = ExpandedCoordinates(model.module_, model.encode(table), torch.ones(160).double())
    assert len(coordinates.gains) == n_moves
    point = torch.linspace(-1, 1, coordinates.size).double()
    torch.testing.assert_close(
        coordinates(point), coordinates.origin + coordinates.jacobian() @ point
    )


def test_a_long_test_takes_no_more_iterations_than_a_short_one():
    short, long = (normal(1, shrinkage=0).fit(ratings(300, count)) for count in (6, 200))
    assert long.converged_
    assert long.n_iter_ <= short.n_iter_ + 3


def test_every_level_of_a_wide_column_is_preconditioned():
    rng, table = np.random.default_rng(1), ratings(1500, 4)
    utilities = np.outer(table.sum(axis=1) / 4, rng.normal(0, 0.5, 50))
    table["town"] = [f"t{n}" for n in (utilities + rng.gumbel(size=utilities.shape)).argmax(1)]
    model = normal(1, shrinkage=0.25).fit(table)
    coordinates = objective_at(
        model.module_, model.encode(table), torch.ones(1500).double()
    ).coordinates
    assert not coordinates.scale.any()
    assert coordinates.members.shape[1] == 4
    assert model.converged_
    assert model.n_iter_ < 60


def test_a_ring_of_booklets_keeps_one_sign_all_round():
    table, rng = ratings(1500, 100), np.random.default_rng(0)
    first = 5 * rng.integers(20, size=(len(table), 1))
    model = mixfa.IRT(compute_errors=False).fit(table.mask((np.arange(100) - first) % 100 >= 20))
    assert (model.standardised_loadings_ > 0.3).all(axis=None)


def test_the_fit_to_weighted_pairs_finds_the_minimum_of_its_formula():
    rng = np.random.default_rng(0)
    true, upper = rng.uniform(-0.55, 0.55, (12, 2)), np.triu_indices(12, 1)
    counts = np.triu(rng.integers(2, 300, (12, 12)), 1).astype(float)
    noise = np.triu(rng.normal(size=(12, 12)) / np.sqrt(counts + 1), 1)
    correlation = true @ true.T + noise + noise.T

    def loss(flat):
        residuals = correlation - flat.reshape(12, 2) @ flat.reshape(12, 2).T
        return ((counts * residuals**2)[upper].sum() + flat @ flat) / 2

    expected = minimize(loss, true.ravel())
    arguments = correlation, counts + counts.T, rng.normal(0, 0.3, (1, 12, 2))
    found, losses = starts._fit_pairs(*map(torch.from_numpy, arguments))
    assert loss(found.numpy().ravel()) == pytest.approx(expected.fun, abs=0.01)
    assert float(losses) + loss(np.zeros(24)) == pytest.approx(expected.fun, abs=0.01)


def sparse_ratings(rows, columns):
    """Some columns are far more popular than others, so many pairs share only a few rows."""
    table, rng = ratings(rows, columns, rank=2), np.random.default_rng(1)
    return table.mask(rng.random(table.shape) > rng.permutation(np.geomspace(0.03, 0.4, columns)))


@pytest.mark.filterwarnings("ignore")
def test_pairs_that_share_few_rows_do_not_mislead_the_start(monkeypatch):
    table = sparse_ratings(1500, 30)

    def after(count):
        return normal(2, shrinkage=0.25, max_iter=count).fit(table).log_likelihood_

    best, weighted = after(500), after(1)
    monkeypatch.setattr(starts, "_SPARSE_SHARE", 0.0)
    assert 0 < best - weighted < (best - after(1)) / 2


def test_gaps_make_adapted_nodes_cheaper_and_a_pilots_lattice_coarser(tmp_path):
    table = sparse_ratings(1000, 60)
    model = normal(2, shrinkage=0.25, n_init=1).fit(table)
    model.save(tmp_path / "model.pt")
    sparse = mixfa.load(tmp_path / "model.pt").module_
    assert sparse.density == pytest.approx(table.notna().mean(axis=None), abs=1e-3)
    dense, rule = copy.deepcopy(sparse), rules.adaptive_rule(2, 2)
    dense.density = 1.0
    assert sparse.seconds(rule, 10**5) < dense.seconds(rule, 10**5) / 4
    sparse.n_rows = dense.n_rows = None
    assert len(sparse.rule(rules.PILOT_ORDER)) < len(dense.rule(rules.PILOT_ORDER)) / 2
    assert len(sparse.rule()) == len(dense.rule())  # new rows may be complete


def test_a_start_from_the_leading_axes_alone_reaches_the_same_optimum(monkeypatch):
    table = ratings(200, 12, rank=2)
    expected = normal(2).fit(table).log_likelihood_
    monkeypatch.setattr(starts, "_MAX_DECOMPOSED", 0)
    assert normal(2).fit(table).log_likelihood_ == pytest.approx(expected, abs=1e-6)


def test_an_improper_trial_stops_early_and_changes_no_result(monkeypatch):
    table = mixed_table(rows=150).drop(columns="region")
    table["copy"] = table["height"] + 0.01 * np.random.default_rng(0).normal(size=len(table))
    lengths, run = [], fitting.Fitter._run
    monkeypatch.setattr(
        fitting.Fitter, "_run", lambda *x: (y := run(*x), lengths.append(y[1]["n_iter"]))[0]
    )
    early = normal(2, types=MIXED_TYPES, relations=False).fit(table)
    monkeypatch.setattr(fitting._TrialObjective, "has_diverged", lambda *_: False)
    late = normal(2, types=MIXED_TYPES, relations=False).fit(table)
    assert len(lengths) == 4
    assert lengths[0] < lengths[2] / 2
    assert str(early.summary()) == str(late.summary())
    assert "Heywood" in str(early.summary())


def test_only_a_numeric_column_that_is_not_recovering_ends_a_trial():
    layout = Layout([RealHead([3, 5])], [BinaryHead([4])])

    def cases(before, after):
        return lasting_heywood_cases(torch.tensor(before), torch.tensor(after), layout)

    assert cases([0.5, 0.003, 0.5], [0.5, 0.002, 0.5]) == [5]
    assert cases([0.5, 0.002, 0.5], [0.5, 0.003, 0.5]) == []
    assert cases([0.5, 0.5, 0.004], [0.5, 0.5, 0.004]) == []


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_one_row_outweighs_ends_soon(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_DOMINATED_ITER", 20)
    table, weights = mixed_table(rows=60), np.ones(60)
    weights[7] = 1e9
    with pytest.warns(DataWarning, match="sample_weight of 1e"):
        model = normal(1, types=MIXED_TYPES).fit(table, sample_weight=weights)
    assert model.n_iter_ == 20
    assert np.isfinite(model.log_likelihood_)
