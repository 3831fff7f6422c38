"""Merging equal rows, against pandas."""

import numpy as np
import pandas as pd
import pytest
import torch

from mixfa.utils.distinct import merge_equal_rows


@pytest.mark.parametrize("levels", [[0, 1, 5], [-1, 0, 1], [0, 0.5, 1], [0, 1000, 1001], [np.nan]])
def test_equal_rows_are_merged_and_sorted_with_gaps_last(levels):
    rng = np.random.default_rng(0)
    table, weights = pd.DataFrame(rng.choice([*levels, np.nan], (300, 3))), rng.random(300)
    rows, totals = merge_equal_rows(torch.tensor(table.to_numpy()), torch.tensor(weights))
    expected = table.assign(total=weights).groupby([0, 1, 2], dropna=False).sum().reset_index()
    np.testing.assert_allclose(np.column_stack([rows, totals]), expected)
