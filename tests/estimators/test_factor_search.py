"""The pilot must save work, and leave the answer as it is."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning

from factor_oracle import MIXED, random_model
from mixfa import MixedFactorAnalysis
from mixfa.errors import CostWarning
from mixfa.estimators.conjugate import search
from mixfa.models.conjugate import FactorObjective
from mixfa.models.conjugate.moments import CompleteRows
from mixfa.models.conjugate.pilot import pairwise_rows
from tables import mixed_table


def questionnaire(n_items, n_levels, quitters, n_rows=400):
    """Two traits. A share of the respondents stop at a random item."""
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(n_rows, 2)) @ rng.normal(size=(2, n_items))
    answers = np.digitize(traits + rng.logistic(size=traits.shape), np.arange(n_levels - 1))
    last = np.where(rng.random(n_rows) < quitters, rng.integers(1, n_items, n_rows), n_items)
    table = pd.DataFrame(answers).add_prefix("item")
    return table.mask(np.arange(n_items) >= last[:, None])


def selective_gaps():
    """The pilot's moments are biased, as the gaps depend on another column."""
    table = questionnaire(8, 5, 0.0, 2000).astype(float)
    table.loc[(table.item0 == 4) & (table.index % 4 > 0), ["item1", "item2", "item3"]] = np.nan
    return table


def collinear_measurements():
    """The pairwise correlations are not positive definite, so the pilot takes the complete rows."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2000, 3))
    cells = factors @ rng.normal(size=(3, 9)) + rng.normal(size=(2000, 9)) * np.geomspace(
        0.03, 1, 9
    )
    return pd.DataFrame(cells).add_prefix("x").mask(rng.random(cells.shape) < 0.1)


@pytest.mark.parametrize(
    "table",
    [
        questionnaire(16, 2, 0.1),
        questionnaire(30, 3, 0.0),
        selective_gaps(),
        collinear_measurements(),
    ],
    ids=["rows with many gaps", "a costly normaliser", "selective gaps", "collinear columns"],
)
@pytest.mark.filterwarnings("ignore:Heywood case")  # collinear columns have little noise
def test_a_pilot_leads_to_the_same_optimum_in_fewer_exact_evaluations(table, monkeypatch):
    piloted = MixedFactorAnalysis(3, random_state=0).fit(table)
    monkeypatch.setattr(search, "_MIN_SAVING", np.inf)
    plain = MixedFactorAnalysis(3, random_state=0).fit(table)
    assert piloted.converged_
    assert piloted.n_iter_ < 0.7 * plain.n_iter_
    assert piloted.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(piloted.loadings_, plain.loadings_, atol=1e-3)


def search_for(table, penalty_weight=1e-4):
    model = MixedFactorAnalysis(2, max_iter=1, n_init=1, random_state=0)
    with pytest.warns(ConvergenceWarning):
        values = model.fit(table).encode(table)
    objective = FactorObjective(model.module_, penalty_weight=penalty_weight)
    weights = values.new_ones(len(values))
    return objective, values, search.plan_search(objective, values, weights, 16, "lbfgs")


def test_without_gaps_the_pilots_moments_are_the_tables_own():
    model = random_model(MIXED, 2)
    values = model.sample(500, generator=torch.Generator().manual_seed(0))
    weights = torch.linspace(0.5, 2, 500, dtype=torch.float64)
    parts = *model.split(values), weights / weights.sum(), model.layout
    torch.testing.assert_close(pairwise_rows(*parts), CompleteRows.summarise(*parts))


def test_moments_that_could_mislead_get_no_pilot():
    table = mixed_table(2000, gaps=0.1).reset_index(drop=True)
    assert search_for(table)[2].pilot is not None
    assert search_for(table, penalty_weight=0.0)[2].pilot is None
    noise = np.random.default_rng(0).normal(0, 1e-2 * table.height.std(), len(table))
    collinear = table.assign(again=table.height + noise)
    for misleading in (collinear, table.assign(height=table.height[:800])):
        objective, values, _ = search_for(misleading)
        parts = *objective.model.split(values), values.new_ones(2000), objective.model.layout
        assert pairwise_rows(*parts) is None
        few_complete = misleading[misleading.isna().any(axis=1) | (misleading.index < 30)]
        assert search_for(few_complete)[2].pilot is None


def test_a_pilot_gives_a_long_table_all_the_starts():
    objective, values, _ = search_for(mixed_table(1000, gaps=0.1))
    long = values.repeat(100, 1)
    found = [
        search.plan_search(objective, long, long.new_ones(len(long)), "auto", solver).n_starts
        for solver in ("lbfgs", "adam")
    ]
    assert found == [16, 3]


def test_complete_rows_stand_in_for_pairwise_moments_that_are_singular():
    objective, values, found = search_for(collinear_measurements())
    parts = *objective.model.split(values), values.new_ones(2000), objective.model.layout
    assert pairwise_rows(*parts) is None
    expected = parts[0][~values.isnan().any(1)].T.cov(correction=0)
    np.testing.assert_allclose(found.pilot.fused.moments.covariance[0], expected, atol=1e-12)


def test_a_fit_that_will_take_minutes_says_so_before_it_starts():
    table = questionnaire(60, 5, 0.0, 6000)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.4)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CostWarning)
        with pytest.raises(CostWarning, match=r'6,000 rows with gaps.*prior="normal"'):
            MixedFactorAnalysis(5).fit(table)
