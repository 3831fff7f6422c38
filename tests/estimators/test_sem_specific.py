"""Specific factors and pairs of residuals, each of which costs one sum in one dimension."""

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa.models.classical.rules import adaptive_rule
from reference import stored
from reference.ordinal_fit import WAVES, waves
from structural_models import by_name


def test_the_nested_rule_agrees_with_a_fine_rule_in_all_dimensions():
    """A bifactor model with a covariate, a count, and a real column that predicts and has gaps."""
    rng = np.random.default_rng(0)
    x, general = rng.normal(size=(2, 300, 1))
    general = general + 0.5 * x
    responses = general + np.repeat(rng.normal(size=(300, 3)), 2, 1) + rng.normal(size=(300, 6))
    table = pd.DataFrame(np.searchsorted([-1, 0.5], responses)).add_prefix("u")
    table["u5"] = np.floor(np.exp(1 + responses[:, 5] / 2))
    table["y"] = general[:, 0] + rng.normal(size=300)
    table = table.mask(rng.random(table.shape) < 0.1).assign(x=x)
    syntax = """
        g =~ y + u0 + u1 + u2 + u3 + u4 + u5
        s =~ 1*u0 + 1*u1
        u2 ~~ u3; u4 ~~ u5
        g ~ x; u0 ~ y; g ~~ 0*s
    """
    types = dict.fromkeys(table.columns[:5], "ordinal") | {"u5": "count"}
    model = mixfa.SEM(syntax, types=types, compute_errors=False).fit(table)
    module, rows = model.module_, model._encode_frame(table)
    assert len(module.rule().specific) == 3
    with torch.no_grad():
        for part in (rows[:40], rows[~rows.isnan().any(1)][:20]):  # the second has a lower rank
            expected = module.log_prob(part, adaptive_rule(module.rank, 4))
            np.testing.assert_allclose(module.log_prob(part), expected, atol=2e-3)


@pytest.mark.long
def test_two_waves_have_the_solution_of_wlsmv_within_its_errors():
    table = waves(1000, 0)
    model = mixfa.SEM(WAVES, types=dict.fromkeys(table, "ordinal"), compute_errors=False).fit(table)
    expected = pd.DataFrame(stored("ordinal_fit")["waves"]["solution"])
    found = by_name(model, "standardised")[
        expected["lhs"] + " " + expected["op"] + " " + expected["rhs"]
    ]
    assert (np.abs(found.to_numpy() - expected["est.std"]) < expected["se"]).all()
    assert model.fit_indices(table)["df"] == stored("ordinal_fit")["waves"]["df"]


@pytest.mark.long
def test_strongly_correlated_residuals_of_binary_items_are_recovered():
    """Here an optimiser would exploit the errors of a sampled rule, and diverge."""
    rng, correlation = np.random.default_rng(1), [[1, 0.6], [0.6, 1]]
    factors, noise = (rng.multivariate_normal([0, 0], correlation, (1000, n)) for n in (1, 6))
    table = pd.DataFrame(
        (1.5 * factors + noise > 0.3).reshape(-1, 12) * 1, columns=waves(1, 0).columns
    )
    model = mixfa.SEM(WAVES, types=dict.fromkeys(table, "binary"), compute_errors=False).fit(table)
    assert model.converged_
    found = by_name(model, "standardised")[[f"a{j} ~~ b{j}" for j in range(1, 7)]]
    np.testing.assert_allclose(found, 0.6, atol=0.15)
