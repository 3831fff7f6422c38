"""The report's checks of a table with more columns than rows."""

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import Ridge

from mixfa.data.schema.columns import Column
from mixfa.estimators.core import fidelity


def test_the_allowance_for_gaps_is_a_ridge_regression_of_the_smaller_size(monkeypatch):
    rng, sizes, solve = np.random.default_rng(0), [], np.linalg.solve
    monkeypatch.setattr(np.linalg, "solve", lambda a, b: sizes.append(len(a)) or solve(a, b))
    for shape in (20, 300), (300, 20):
        observed, log_prob = rng.random(shape) < 0.8, rng.normal(size=shape[0])
        table, columns = pd.DataFrame(observed).where(observed), range(shape[1])
        section = fidelity.least_likely_section(
            [Column(n, "real") for n in columns], table, log_prob
        )
        fitted = Ridge().fit(observed, log_prob).predict(observed) - log_prob.mean()
        expected = (np.median(log_prob) + fitted - log_prob)[section.table.index]
        np.testing.assert_allclose(section.table["below expected"], expected)
    assert sizes == [20, 20]


def test_few_rows_are_drawn_and_few_columns_checked(monkeypatch):
    class Filler:
        def impute_draws(self, values, count, generator):
            return [values] * count

    def describe(columns, real, synthetic):
        return fidelity.Section(f"{synthetic.shape}, to {columns[-1].name}.")

    monkeypatch.setattr(fidelity, "synthesis_section", describe)
    columns, values = [Column(n, "real") for n in range(20_000)], torch.zeros(2, 20_000)
    found = fidelity.draw_sections(columns, values, Filler(), lambda n, _: values[[0] * n], None)
    assert found["Synthetic rows"].note == "(100, 400), to 19950. One column in 50 was checked."
