"""Fits of the classical model that would take minutes say so before they start."""

import numpy as np
import pandas as pd
import pytest

import mixfa

pytestmark = pytest.mark.filterwarnings("error::mixfa.errors.CostWarning")


def scores(n_rows, n_columns):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, n_columns))
    return pd.DataFrame(cells).add_prefix("x"), rng


def test_a_structural_model_of_many_real_columns_with_gaps():
    table, rng = scores(1000, 62)
    table = table.assign(x61=table["x61"] > 0).mask(rng.random(table.shape) < 0.1)
    with pytest.raises(mixfa.CostWarning, match=r"61 real columns with .* patterns of gaps"):
        mixfa.SEM("f =~ " + " + ".join(table)).fit(table)


def test_groups_that_have_fewer_rows_than_parameters():
    table, _ = scores(3000, 16)
    table.iloc[:, 4:] = (table.iloc[:, 4:] > 0).astype(float)
    model = mixfa.MixedFactorAnalysis(1, prior="normal", groups="site", invariance="configural")
    with pytest.raises(mixfa.CostWarning, match="3,000 rows in 100 groups cannot settle"):
        model.fit(table.assign(site=np.arange(3000) % 100))
