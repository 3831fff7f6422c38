"""The classical model's information matrix, against differences and dense algebra."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import mixfa
from mixfa.estimators.classical.tester import objective_at
from mixfa.heads import CategoricalHead, GradedHead
from mixfa.models.classical import louis
from mixfa.models.classical.arrowhead import Arrowhead, coordinate_owners
from mixfa.models.classical.information import Information, hessian_times
from mixfa.models.classical.objective import NormalObjective
from mixfa.models.structural.coordinates import WhitenedCoordinates
from tables import MIXED_TYPES, mixed_table

LEVELS, ALL = ["smoker", "region", "size", "insured"], list(mixed_table())
SCALAR = {"groups": "wave", "invariance": "scalar", "item_model": "graded"}
QUICK = {"compute_errors": False, "max_iter": 4, "random_state": 0}
pytestmark = pytest.mark.filterwarnings("ignore")  # the identity holds away from the optimum too


class Tempered(CategoricalHead):
    """No softmax, and a parameter that belongs to no column."""

    parameter_axes: ClassVar = {"log_power": "shared"}

    def __init__(self, columns, levels):
        super().__init__(columns, levels)
        self.log_power = nn.Parameter(torch.tensor([0.2]).double())

    def log_probabilities(self, predictor):
        bent = self.intercept + self.log_power.exp() * predictor.asinh()
        return self._blocks.log_softmax(bent)


class Steepened(GradedHead):
    parameter_axes: ClassVar = {"log_gain": "shared"}

    def __init__(self, columns, levels):
        super().__init__(columns, levels)
        self.log_gain = nn.Parameter(torch.tensor([0.2]).double())

    def log_probabilities(self, predictor):
        return super().log_probabilities(predictor + self.log_gain * predictor.tanh())


def factor_model(columns, rank=1, **arguments):
    table = mixed_table(rows=120, gaps=0.15)[columns].dropna(how="all")
    table["wave"] = np.arange(len(table)) % 3
    types = {name: kind for name, kind in MIXED_TYPES.items() if name in columns}
    types |= {} if "groups" in arguments else {"wave": "ignore"}
    model = mixfa.MixedFactorAnalysis(rank, prior="normal", types=types, shrinkage=2, **QUICK)
    values = model.set_params(**arguments).fit(table).encode(table)
    weights = torch.linspace(0.5, 2, len(values)).double()
    return objective_at(model.module_, values, weights, 2.0), values, weights


def check_against_differences(objective, values, weights):
    batch, size = objective.prepare_rows(values, weights), objective.coordinates.size
    scores, null = torch.zeros(len(values), size).double(), objective.coordinates.null

    def keep(rows, coordinates, found):
        scores[rows[:, None], coordinates] = found

    hessian = louis.louis_hessian(objective, batch, keep)
    directions = torch.randn(size, 6, generator=torch.Generator().manual_seed(0)).double()
    directions = nn.functional.normalize(directions - null @ null.T @ directions, dim=0)
    expected = hessian_times(objective, batch, 0, directions)
    torch.testing.assert_close(hessian @ directions, expected, rtol=0, atol=5e-4)
    for chunk in batch.chunks:
        for direction in directions.T[:2]:
            above, below = (
                objective.row_log_likelihoods(x * direction, chunk) for x in (1e-4, -1e-4)
            )
            found = scores[chunk.rows] @ direction
            torch.testing.assert_close(found, (above - below) / 2e-4, rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        (ALL, {}),
        (ALL, SCALAR),
        (ALL, {"rank": 2, "item_model": "probit", "heads": {"visits": "NegativeBinomialHead"}}),
        (ALL, SCALAR | {"heads": {"region": Tempered, "size": Steepened}}),
        (["height", "weight", "cost"], SCALAR),
    ],
    ids=["mixed", "groups", "two factors", "other heads", "closed form"],
)
def test_louis_identity_gives_the_hessian_and_the_scores_of_differences(columns, arguments):
    check_against_differences(*factor_model(columns, **arguments))


@pytest.mark.parametrize("by_table", [True, False])
def test_both_methods_do_so_on_a_lattice(by_table, monkeypatch):
    monkeypatch.setattr(louis, "uses_table", lambda *_: by_table)
    objective, *rows = factor_model(LEVELS, **SCALAR)
    assert objective.rule.is_shared
    check_against_differences(objective, *rows)


@pytest.mark.parametrize("item_model", ["partial_credit", "graded"])
def test_it_does_so_for_a_column_of_many_levels(item_model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 1)) + 0.5 * rng.normal(size=(300, 3)))
    table = table.add_prefix("x").assign(x2=pd.qcut(table[2], 40, labels=False))
    model = mixfa.MixedFactorAnalysis(1, prior="normal", item_model=item_model, **QUICK)
    values = model.set_params(types={"x2": "ordinal"}, max_iter=30).fit(table).encode(table)
    weights = torch.ones(len(values)).double()
    check_against_differences(objective_at(model.module_, values, weights), values, weights)


def test_the_cells_are_not_evaluated_again_for_each_parameter(monkeypatch):
    objective, *rows = factor_model(ALL, 2)
    calls, original = [], louis.Integrand
    monkeypatch.setattr(louis, "Integrand", lambda *x: calls.append(x) or original(*x))
    monkeypatch.setattr(type(objective), "losses_and_gradient", None)
    louis.louis_hessian(objective, objective.prepare(*rows))
    assert len(calls) == 1


def test_it_does_so_in_a_structural_model_whose_rows_have_their_own_priors():
    table = mixed_table(rows=120, gaps=0.15).dropna(how="all")
    syntax = "f =~ height + size + visits + region + smoker\n f + smoker ~ weight"
    model = mixfa.SEM(syntax, types={"visits": "count"}, compute_errors=False, max_iter=4)
    values = model.fit(table).encode(table)
    module, weights = model.module_.copy_for(values), torch.ones(len(values)).double()
    objective = NormalObjective(WhitenedCoordinates(module, values, weights), module.rule(3))
    check_against_differences(objective, values, weights)


@pytest.mark.parametrize("rank", [1, 2, 6])
def test_the_rule_for_gaussian_cells_has_the_fourth_moments_of_a_normal(rank):
    (nodes, weights), identity = louis._quintic_rule(rank), torch.eye(rank).double()
    found = torch.einsum("n,na,nb,nc,nd->abcd", weights, *[nodes] * 4)
    pairs = (torch.einsum(f"{x}->abcd", identity, identity) for x in ("ab,cd", "ac,bd", "ad,bc"))
    torch.testing.assert_close(found, sum(pairs))
    torch.testing.assert_close(nodes.T * weights @ nodes, identity)


def arrowhead(owners, seed, n_rows=30):
    """Make a Gram matrix of rows that each have the shared coordinates and one group's."""
    generator = torch.Generator().manual_seed(seed)
    groups = torch.arange(n_rows * (1 + owners.max())) // n_rows
    rows = torch.randn(len(groups), len(owners), generator=generator).double()
    rows *= (owners == 0) | (owners == groups[:, None])
    return rows.T @ rows / n_rows


OWNERS = torch.tensor([0, 1, 2, 0, 1, 3, 3, 2, 0, 3])


def assert_same_within_groups(root, covariance):
    for number in range(4):
        at = (OWNERS == 0) | (number == OWNERS)
        torch.testing.assert_close(root[at] @ root[at].T, covariance[at][:, at])


def test_the_blocks_give_the_dense_inverse_and_sandwich_within_each_group():
    hessian, middle = arrowhead(OWNERS, 0), arrowhead(OWNERS, 1)
    found, inverse = Arrowhead.of(hessian, OWNERS), hessian.inverse()
    assert found.root().shape == (10, 6)
    assert_same_within_groups(found.root(), inverse)
    root, trace = found.sandwich(middle)
    assert_same_within_groups(root, inverse @ middle @ inverse)
    assert trace == pytest.approx(float((inverse @ middle).trace()))
    assert found.inverse_form(middle[0]) == pytest.approx(float(middle[0] @ inverse @ middle[0]))


@pytest.mark.parametrize("flat", [[1, 4], [0, 1, 2, 5]], ids=["in a group", "shared"])
def test_a_flat_direction_is_found_in_an_inexact_matrix(flat):
    direction = torch.zeros(10).double().index_fill(0, torch.tensor(flat), 1.0)
    keeps = torch.eye(10).double()  # it keeps the blocks apart, and sends the direction to zero
    keeps[:, flat[0]] -= direction
    hessian = keeps.T @ arrowhead(OWNERS, 0) @ keeps
    inexact = hessian + 1e-3 * arrowhead(OWNERS, 1)
    assert not Arrowhead.of(inexact, OWNERS).flat().numel()
    (found,) = Arrowhead.of(inexact, OWNERS, lambda _, x: hessian @ x).flat().T
    assert abs(found @ direction / direction.norm()) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("invariance", ["configural", "metric", "scalar"])
@pytest.mark.parametrize("is_sandwich", [False, True])
def test_each_groups_errors_are_those_of_the_whole_matrix(invariance, is_sandwich):
    arguments = {"groups": "wave", "invariance": invariance, "max_iter": 100}
    objective, *rows = factor_model(["smoker", "size", "insured", "height"], **arguments)
    jacobian = objective.coordinates.jacobian()
    blocks, whole = (
        Information.measure(objective, *rows, is_sandwich, between_groups=x) for x in (False, True)
    )
    errors = ((jacobian @ x.root).norm(dim=2) for x in (blocks, whole))
    torch.testing.assert_close(*errors, rtol=5e-3, atol=1e-12)
    assert blocks.root.shape[1] < whole.root.shape[1]


def test_a_null_direction_that_joins_two_groups_leaves_one_block():
    jacobian, null = torch.eye(3)[:, None], torch.tensor([[0.0], [0.6], [0.8]])
    assert coordinate_owners(jacobian, torch.eye(3, 1)).tolist() == [0, 1, 2]
    assert coordinate_owners(jacobian, null).tolist() == [0, 0, 0]
