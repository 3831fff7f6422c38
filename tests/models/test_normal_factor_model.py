"""The normal prior's integrals and derivatives, against sums over a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit

import mixfa
from mixfa.estimators.classical.item_bias import holm
from mixfa.estimators.classical.tester import objective_at
from mixfa.heads import GradedHead, GradedProbitHead
from mixfa.models.classical import rules
from mixfa.models.classical.specification import correlated_factors
from mixfa.models.factor.identification import unidentified_factors
from mixfa.training.pilot import run_pilot
from tables import MIXED_TYPES, mixed_table

LEVELS = ["smoker", "region", "size", "insured"]


def fitted(columns, rank=2, **arguments):
    table = mixed_table(rows=200, gaps=0.15)[columns]
    table["wave"] = np.arange(200) % 2
    types = {name: kind for name, kind in MIXED_TYPES.items() if name in columns}
    types |= {} if "groups" in arguments else {"wave": "ignore"}
    model = mixfa.MixedFactorAnalysis(
        rank, prior="normal", types=types, random_state=0, shrinkage=2
    )
    return model.set_params(**arguments).fit(table), table


def on_a_grid(group, values, points=81):
    """From nothing of the model but its heads' own log-probabilities."""
    axis = torch.linspace(-7, 7, points).double()
    unit = torch.cartesian_prod(*[axis] * group.n_components).view(-1, group.n_components)
    predictor = (group.prior.mean + unit @ group.prior.root().T) @ group.slopes().T
    total = (-0.5 * unit.square().sum(1)).log_softmax(0)[:, None]
    for head, entries in zip(group.ordered, group.entries, strict=True):
        own = predictor[:, None, entries].expand(-1, len(values), -1)
        total = total + head.log_prob(values[:, head.columns], own).sum(2)
    return total.logsumexp(0)


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        (LEVELS, {}),
        (["height", "weight", "cost"], {"n_components": 1}),
        (list(mixed_table()), {}),
        (list(mixed_table()), {"item_model": "probit", "heads": {"visits": "PoissonHead"}}),
    ],
    ids=["lattice", "closed form", "adaptive", "probit and Poisson"],
)
def test_the_likelihood_and_its_gradient_are_those_of_a_fine_grid(columns, arguments):
    model, table = fitted(columns, **arguments)
    module, values = model.module_, model.encode(table[:25])
    found, expected = module.log_prob(values), on_a_grid(module.groups[0], values)
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-5)
    weights = [own for own in module.parameters() if own.requires_grad]
    gradients = (
        torch.autograd.grad(x.mean(), weights, materialize_grads=True) for x in (found, expected)
    )
    torch.testing.assert_close(*gradients, rtol=0, atol=5e-5)


@pytest.mark.parametrize(
    "rule", [rules.gauss_hermite(2, 3), rules.spherical_radial(2, 32)], ids=["GH", "sampled"]
)
def test_the_gradient_is_exact_for_a_coarse_rule_whose_nodes_move(rule):
    model, table = fitted(list(mixed_table()))
    values = model.encode(table)
    weights = torch.ones(len(values)).double()
    objective = objective_at(model.module_, values, weights, 0.25)
    objective.rule = rule or objective.rule
    batch, generator = objective.prepare(values, weights), torch.Generator().manual_seed(0)
    point, step = 0.1 * torch.randn(2, objective.coordinates.size, generator=generator).double()
    points = torch.stack([point, point + 1e-3 * step, point - 1e-3 * step])
    losses, gradients = objective.losses_and_gradient(points, batch)
    assert float(gradients[0] @ step) == pytest.approx(
        float(losses[1] - losses[2]) / 2e-3, rel=1e-3
    )


def too_high(rule):
    return replace(rule, log_weights=rule.log_weights + 1)


def test_a_pilot_whose_rule_is_far_too_high_is_ignored():
    model, table = fitted(["height", "weight", "size"], 1)
    values = model.encode(table)
    weights = torch.ones(len(values)).double()
    objective = objective_at(model.module_, values, weights, 2.0)
    starts, coarse = objective.coordinates.current_point()[None] + 0.1, rules.gauss_hermite(1, 5)
    for rule, is_ignored in ((coarse, False), (too_high(coarse), True)):
        found = run_pilot(objective, objective.prepare(values, weights, rule), starts, 50)
        assert torch.equal(found.points, starts) == is_ignored


def test_a_fit_whose_rule_is_far_too_high_starts_again_with_a_finer_one(monkeypatch):
    expected, honest = fitted(["height", "weight", "size"], 1)[0], rules.adaptive_rule
    monkeypatch.setattr(
        rules,
        "adaptive_rule",
        lambda rank, n: too_high(honest(rank, n)) if n == 1 else honest(rank, n),
    )
    model = fitted(["height", "weight", "size"], 1)[0]
    assert (expected.module_.order, model.module_.order) == (1, 2)
    assert model.n_iter_ >= 2 * expected.n_iter_ - 2
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("rank", [1, 2, 3, 4, 5, 12])
def test_every_rule_has_the_moments_of_a_standard_normal(rank):
    shared = rules.shared_rule(rank, 1, 0.6, 10)
    for rule in [rules.adaptive_rule(rank, level) for level in range(3)] + [shared] * (rank < 4):
        weights = np.exp(rule.log_weights)
        assert weights.sum() == pytest.approx(1)
        np.testing.assert_allclose(weights @ rule.nodes, 0, atol=1e-12)
        np.testing.assert_allclose(rule.nodes.T * weights @ rule.nodes, np.eye(rank), atol=1e-4)


@pytest.mark.parametrize(("kind", "cdf"), [(GradedHead, expit), (GradedProbitHead, stats.norm.cdf)])
def test_graded_heads_are_differences_of_their_link_and_finite_far_out(kind, cdf):
    head = kind([0, 1], [4, 2])
    head.intercept.data = torch.tensor([0.3, -1.0, 0.8, 0.0, 2.0, -1.0]).double()
    predictor = torch.tensor([[0.0, 0.0], [0.7, -1.1], [60.0, -60.0]]).double().requires_grad_()
    logs = head.log_probabilities(predictor)
    found, thresholds = logs.detach().exp(), head.thresholds().detach()
    torch.testing.assert_close(found[0, :4], head.intercept.detach()[:4].softmax(0))
    np.testing.assert_allclose(found[1, :4], np.diff(cdf(thresholds[:4].numpy() - 0.7), append=1))
    assert logs.isfinite().all()
    assert all(
        x.isfinite().all() for x in torch.autograd.grad(logs.sum(), [predictor, head.intercept])
    )


@pytest.mark.parametrize(
    ("pattern", "loose"),
    [
        (["abc"], []),
        (["ab"], [0]),
        (["ab", "cd"], []),
        (["abc", "d"], [1]),
        (["abcd", "abcd"], [0, 1]),
        (["abcd", "defg"], []),
        (["abcdefghi", "abc", "def", "ghi"], []),
        (["abcdefgh", "abc", "def", "gh"], [3]),
        (["abcdefghijklmnopqrstuvwxyz"], []),
    ],
)
def test_the_textbook_rules_of_identification(pattern, loose):
    names = sorted(set("".join(pattern)))
    may_load = torch.tensor([[name in own for own in pattern] for name in names])
    found = unidentified_factors(may_load, correlated_factors(may_load), torch.arange(len(names)))
    assert found == loose


def test_holm_gives_what_p_adjust_gives():
    found = holm(np.array([0.01, 0.04, 0.03, 0.005, 0.6]))
    np.testing.assert_allclose(found, [0.04, 0.09, 0.09, 0.025, 0.6])
