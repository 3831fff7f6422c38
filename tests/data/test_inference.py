import datetime

import numpy as np
import pandas as pd
import pytest

from mixfa import DataError
from mixfa.data.schema.inference import describe_column

rng = np.random.default_rng(0)
ROWS = 400


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("x", rng.normal(size=ROWS), "real"),
        ("mass", rng.normal(4000, 500, ROWS).round(), "real"),
        ("income", rng.lognormal(10, 1, ROWS), "positive"),
        ("rain", rng.exponential(size=ROWS) * (rng.random(ROWS) > 0.3), "positive"),
        ("visits", rng.poisson(4, ROWS), "count"),
        ("rating", rng.integers(1, 6, ROWS).astype(float), "ordinal"),
        ("recommend", rng.binomial(10, 0.6, ROWS), "ordinal"),
        ("sex", rng.integers(1, 3, ROWS), "binary"),
        ("flag", rng.random(ROWS) < 0.5, "binary"),
        ("colour", rng.choice(["red", "green", "None"], ROWS), "categorical"),
        ("zone", pd.Categorical(rng.integers(60, size=ROWS)), "categorical"),
        ("band", pd.cut(rng.normal(size=ROWS), 4), "ordinal"),
        ("vendor_id", rng.integers(3, size=ROWS), "categorical"),
        ("postcode", rng.choice(["0150", "0151", "5003"], ROWS), "categorical"),
        ("rooms", rng.choice(["1", "2", "3", "4+"], ROWS), "ordinal"),
        ("as_text", rng.normal(size=ROWS).astype(str), "real"),
        ("body_mass_index", rng.normal(26, 4, ROWS).round(), "real"),
        ("patno", rng.permutation(ROWS) + 1000, "ignore"),
        ("IndexMother", rng.integers(700, size=ROWS), "ignore"),
        ("subjectID", rng.integers(50, size=ROWS), "ignore"),
        ("name", [f"person {i % 300}" for i in range(ROWS)], "ignore"),
        ("day", [datetime.date(2020, 1, 1 + i % 5) for i in range(ROWS)], "ignore"),
        ("day", [f"{1 + i % 9}.3.2021" for i in range(ROWS)], "ignore"),
        ("tags", [[i % 3] for i in range(ROWS)], "ignore"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inferred_type_does_not_depend_on_missing_values_or_order(name, cells, kind):
    cells = pd.Series(cells, name=name)
    assert describe_column(cells).kind == kind
    assert describe_column(cells.reindex(range(ROWS + 30))[::-1]).kind == kind


@pytest.mark.parametrize(
    ("cells", "declared", "levels"),
    [
        (["10", "9", "2"], "ordinal", ("2", "9", "10")),
        (["b", 1, "a"], "categorical", (1, "a", "b")),
        (["hi", "lo"], ["lo", "mid", "hi"], ("lo", "mid", "hi")),
        (pd.Categorical(["a", "c"], ["c", "b", "a"], ordered=True), None, ("c", "b", "a")),
        (pd.Categorical(["a", "c"], ["c", "b", "a"]), None, ("a", "c")),
    ],
)
def test_level_order(cells, declared, levels):
    assert describe_column(pd.Series(cells), declared).levels == levels


@pytest.mark.parametrize(
    ("cells", "declared", "message"),
    [
        ([1, 2, 3], "binary", "3 values: 1, 2, 3"),
        (["low", "high", "mid"], "ordinal", "no order of their own"),
        (["low", "hihg"], ["low", "high"], "holds 'hihg'"),
        ([1, 2], "continuous", "Use one of 'real'"),
        ([1, 2], [1, 2, 1], "each once"),
        ([1.0, -2.0], "positive", "-2.0 in row 1.*'real'"),
        ([1.0, 2.5], "count", "2.5 in row 1.*'positive'"),
        ([*map(str, range(30)), "12 kg"], None, "'12 kg' in row 30"),
        (["1", "2", "3"] * 9 + ["#DIV/0!"], None, "'#DIV/0!' in row 27"),
        (pd.date_range("2020", periods=3), "real", "plain numbers"),
        (range(1001), "categorical", "limit is 1000"),
    ],
)
def test_a_type_that_does_not_fit_is_explained(cells, declared, message):
    cells = pd.Series(cells, name="answer")
    with pytest.raises(DataError, match=f"'answer'.*{message}"):
        describe_column(cells, declared).encode(cells)
