"""The pilot must save work, and leave the answer as it is."""

import numpy as np
import pandas as pd
import pytest
import torch

from mixfa import MixedFactorAnalysis
from mixfa.estimators.factor import search
from mixfa.heads import BinaryHead
from mixfa.models.factor import FactorModel


def questionnaire(n_items, n_levels, quitters, n_rows=400):
    """Two traits. A share of the respondents stop at a random item."""
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(n_rows, 2)) @ rng.normal(size=(2, n_items))
    answers = np.digitize(traits + rng.logistic(size=traits.shape), np.arange(n_levels - 1))
    last = np.where(rng.random(n_rows) < quitters, rng.integers(1, n_items, n_rows), n_items)
    table = pd.DataFrame(answers).add_prefix("item")
    return table.mask(np.arange(n_items) >= last[:, None])


@pytest.mark.parametrize(
    "table",
    [questionnaire(16, 2, 0.1), questionnaire(30, 3, 0.0)],
    ids=["rows with many gaps", "a costly normaliser"],
)
def test_a_pilot_leads_to_the_same_optimum_in_fewer_exact_evaluations(table, monkeypatch):
    piloted = MixedFactorAnalysis(3, random_state=0).fit(table)
    monkeypatch.setattr(search, "_MIN_SAVING", np.inf)
    plain = MixedFactorAnalysis(3, random_state=0).fit(table)
    assert piloted.converged_
    assert 2 * piloted.n_iter_ < plain.n_iter_
    assert piloted.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(piloted.loadings_, plain.loadings_, atol=1e-3)


def test_no_column_loses_more_than_a_few_of_its_cells_to_the_pilot():
    layout = FactorModel({"binary": BinaryHead(range(16))}, 1).layout
    values, weights = torch.zeros(100, 16, dtype=torch.float64), torch.ones(100).double()
    values[:2, 1:], values[2:4, 8:] = torch.nan, torch.nan
    assert search._emptiest_rows(values, weights, layout).nonzero()[:, 0].tolist() == [0, 1, 2, 3]
    values[10:, 1] = torch.nan  # so that rows 2 and 3 hold a quarter of this column
    assert search._emptiest_rows(values, weights, layout).nonzero()[:, 0].tolist() == [0, 1]
    weights[0] = 10.0
    assert not search._emptiest_rows(values, weights, layout).any()
