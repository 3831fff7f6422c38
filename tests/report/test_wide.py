"""The report's checks of a table with more columns than rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from mixfa.data.schema.columns import Column
from mixfa.estimators.core import fidelity


def test_the_least_likely_row_is_found_among_gaps_and_absent_views():
    cells = np.random.default_rng(0).normal(size=(100, 3000))
    cells[7] *= 1.2
    table = pd.DataFrame(cells).mask(np.random.default_rng(1).random(cells.shape) < 0.1)
    table.iloc[:20, 2000:] = np.nan
    log_prob, columns = np.nansum(stats.norm.logpdf(table), 1), [Column(n, "real") for n in table]
    listed = fidelity.least_likely_section(columns, table, log_prob).table["below expected"]
    assert listed.index[0] == 7 != log_prob.argmin()
    assert listed[7] == pytest.approx(1800 * (1.2**2 - 1) / 2, rel=0.25)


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
