"""Wide tables: the same results as column by column, with few calls and short warnings."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, IdentifiabilityWarning
from mixfa.data.constraints import level_search
from mixfa.data.constraints.table import Constraints, Declarations
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.core.overlap import warn_of_columns_apart
from mixfa.estimators.core.rows import TrainingRows


def interleaved(n_each=4, rows=40):
    """Columns of several types and dtypes in turn, under an index with repeats."""
    rng = np.random.default_rng(0)
    makers = {
        "real": lambda: rng.normal(size=rows),
        "single": lambda: rng.normal(size=rows).astype("float32"),
        "count": lambda: rng.geometric(0.05, rows) - 1,
        "flag": lambda: rng.random(rows) < 0.5,
        "level": lambda: rng.choice([1.0, 2.0, 5.0], rows),
        "word": lambda: rng.choice(["a", "b", "c"], rows),
        "unused": lambda: rng.random(rows),
    }
    cells = {f"{name}{i}": make() for i in range(n_each) for name, make in makers.items()}
    table = pd.DataFrame(cells, np.arange(rows) % 7)
    return table, TableEncoding.learn(table, {"count*": "count", "unused*": "ignore"})


def relations(table):
    encoding = TableEncoding.learn(table, {"*": "count"})
    values = encoding.encode(table).numpy()
    return Constraints.learn(encoding, values, Declarations(relations=True)).relations


def test_batches_give_what_the_columns_give_one_by_one():
    table, encoding = interleaved()
    holed = table.mask(np.random.default_rng(1).random(table.shape) < 0.02).iloc[:, ::-1]
    values, numbers = encoding.encode(holed), encoding.encode(table).numpy()
    filled, decoded = holed.copy(), {}
    for column, encoded, complete in zip(
        encoding.modelled, values.numpy().T, numbers.T, strict=True
    ):
        np.testing.assert_array_equal(encoded, column.encode(holed[column.name])[0])
        filled[column.name] = column.fill(holed[column.name], complete)
        decoded[column.name] = column.decode(encoded, column.dtype)
    assert_frame_equal(encoding.fill(holed, torch.tensor(numbers)), filled, check_exact=True)
    assert_frame_equal(encoding.decode(values), pd.DataFrame(decoded), check_exact=True)
    # A gap widens the dtype of its own column only.
    assert {decoded[f"count{i}"].dtype.kind for i in range(4)} == {"i", "f"}


@pytest.mark.parametrize("method", ["encode", "decode", "fill"])
def test_numeric_columns_take_no_call_each(method, monkeypatch):
    table, encoding = interleaved(30)
    values, calls, convert = encoding.encode(table), [], getattr(Column, method)
    monkeypatch.setattr(Column, method, lambda c, *x: calls.append(c.name) or convert(c, *x))
    arguments = {"encode": [table], "decode": [values], "fill": [table, values]}
    getattr(encoding, method)(*arguments[method])
    assert len([name for name in calls if not name.startswith("word")]) == 5


def test_a_bad_cell_in_a_batch_is_named_by_its_own_column_and_row():
    table, encoding = interleaved()
    table.iloc[9, table.columns.get_loc("level2")] = 3.0
    with pytest.warns(DataWarning, match=r"missing: 3.0 in column 'level2'\.$"):
        assert encoding.encode(table).isnan().sum() == 1
    table.iloc[12, table.columns.get_loc("count3")] = -1
    with pytest.raises(DataError, match="'count3' has -1 in row 5"):
        encoding.encode(table)


def test_warnings_name_only_a_few_of_many_columns():
    table = pd.DataFrame(np.tile(["Yes", "yes", "no"], (50, 4)).T)
    with pytest.warns(DataWarning, match="look alike.* and 41 more") as seen:
        encoding = TableEncoding.learn(table)
    assert len(seen) == 1
    with pytest.warns(DataWarning, match="never saw.* and 42 more"):
        encoding.encode(table.replace("no", "perhaps"))


def test_among_many_counts_only_true_missing_codes_are_suspected():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(0.3, 0.3, 1500) + rng.normal(0, 0.4, (200, 1)))
    table = pd.DataFrame(rng.poisson(means)).assign(q=[*rng.integers(1, 6, 188), *[9] * 12])
    with pytest.warns(DataWarning, match="as values: 12 × 9 in 'q'. To make"):
        TableEncoding.learn(table, {"*": "count"})


def test_sparse_columns_are_not_examined_pair_by_pair(monkeypatch):
    rng, examined, lookup = np.random.default_rng(0), [], level_search._lookup
    table = pd.DataFrame(rng.poisson(rng.uniform(0.02, 0.15, 150), (300, 150)))
    table["copy"] = table[table.sum().idxmax()]
    monkeypatch.setattr(level_search, "_lookup", lambda *x: examined.append(1) or lookup(*x))
    assert [set(x.names) for x in relations(table)] == [{"copy", table.sum().idxmax()}]
    assert len(examined) == 2


def test_views_that_share_no_row_are_noticed_at_any_width():
    values = torch.ones(4, 6000).double()
    values[:2, :5990] = values[2:, 5990:] = values[2, :100] = values[3, 101:] = torch.nan
    encoding = TableEncoding(tuple(Column(name, "real") for name in range(6000)))
    rows = TrainingRows(encoding, values, values.new_ones(4), torch.Generator(), None)
    with pytest.warns(IdentifiabilityWarning, match="of 5990, .* 5 more together with any of 0, "):
        warn_of_columns_apart(rows, needs_every_pair=False)
    values[0, 0] = 1.0
    warn_of_columns_apart(rows, needs_every_pair=False)
