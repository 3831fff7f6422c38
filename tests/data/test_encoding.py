import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning
from mixfa.data.frames import as_frame, like_input, row_weights
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.modalities import ModalEncoding
from mixfa.data.schema.segments import SegmentedEncoding

NUMBERS = [3, 1, 2, 2, 1, 3]
WORDS = ["c", "a", "b", "b", "a", "c"]
DISCRETE = {
    "int8": pd.Series(NUMBERS, dtype="int8"),
    "nullable": pd.Series(NUMBERS, dtype="UInt16"),
    "float32": pd.Series(NUMBERS, dtype="float32") / 10,
    "bool": pd.Series(NUMBERS) > 1,
    "boolean": pd.Series(NUMBERS, dtype="Int64") > 1,
    "object": pd.Series(["c", 1, 2.5, 2.5, 1, "c"], dtype=object),
    "text": pd.Series(WORDS),
    "string": pd.Series(WORDS, dtype="string"),
    "arrow int": pd.Series(NUMBERS, dtype="int64[pyarrow]"),
    "arrow text": pd.Series(WORDS).convert_dtypes(dtype_backend="pyarrow"),
    "category": pd.Series(pd.Categorical(WORDS, ["z", "c", "b", "a"])),
    "bins": pd.cut(pd.Series(NUMBERS), 3),
    "dates": pd.Series([datetime.date(2020, 1, day) for day in NUMBERS]),
    "zoned": pd.Series(pd.to_datetime(NUMBERS, unit="D", utc=True).tz_convert("Europe/Oslo")),
    "months": pd.Series([pd.Period(f"2020-0{month}") for month in NUMBERS]),
    "decimal": pd.Series(map(Decimal, NUMBERS)),
}


def stored(encoding):
    return TableEncoding.from_json(json.loads(json.dumps(encoding.to_json())))


@pytest.mark.parametrize("name", DISCRETE)
def test_levels_of_any_dtype_survive_the_file_and_the_round_trip(name):
    frame = pd.DataFrame({("group", 7): DISCRETE[name]})
    encoding = stored(TableEncoding.learn(frame, {("group", 7): "categorical"}))
    values = encoding.encode(frame)
    assert_frame_equal(encoding.decode(values), frame, check_exact=True)
    holed = frame.mask(np.arange(6)[:, None] < 2)
    filled = encoding.fill(holed, values)
    assert filled.dtypes.equals(holed.dtypes)
    assert filled.to_numpy().tolist() == frame.to_numpy().tolist()


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [
        ("float32", [1.75, -4, 300]),
        ("Int64", [2, -4, 300]),
        ("UInt8", [2, 0, 255]),
        ("object", [1.75, -4, 300]),
    ],
)
def test_numbers_are_filled_within_what_the_dtype_holds(dtype, expected):
    frame = pd.DataFrame({"x": pd.array([None, None, None, 5, 6], dtype=dtype)})
    values = torch.tensor([[1.75], [-4], [300], [0], [0]], dtype=torch.float64)
    filled = TableEncoding.learn(frame, {"x": "real"}).fill(frame, values)["x"]
    assert (filled.dtype, filled.tolist()) == (frame["x"].dtype, [*expected, 5, 6])


@pytest.mark.parametrize(
    "new",
    [
        [np.nan],
        pd.array([None], "Int64"),
        pd.array([None], "boolean"),
        pd.Categorical([None], ["a"]),
    ],
)
@pytest.mark.parametrize("levels", [["a", "b"], [1.5, 2.5]])
def test_a_column_that_cannot_hold_the_level_is_widened(new, levels):
    encoding = TableEncoding.learn(pd.DataFrame({"x": levels}), None)
    assert encoding.fill(pd.DataFrame({"x": new}), torch.ones(1, 1))["x"].tolist() == levels[1:]


def test_levels_match_across_numbers_and_their_text():
    encoding = TableEncoding.learn(pd.DataFrame({"x": [1.0, 2.0], "y": ["1", "b"]}), None)
    assert encoding.encode(pd.DataFrame({"x": ["2"], "y": [1]})).tolist() == [[1, 0]]


@pytest.mark.parametrize("twin", ["CAFÉ", "cafe\u0301", "café.", "café\u00a0"])
def test_levels_that_look_alike_are_pointed_out(twin):
    frame = pd.DataFrame({"place": ["café", "bar", twin] * 2})
    with pytest.warns(DataWarning, match="'place' has levels that look alike"):
        TableEncoding.learn(frame, None)
    assert len(TableEncoding.learn(frame, {"place": "categorical"}).columns[0].levels) == 3


def test_a_label_that_cannot_be_stored_is_named():
    encoding = TableEncoding.learn(pd.DataFrame({frozenset("x"): [0, 1]}), None)
    with pytest.raises(DataError, match="frozenset"):
        encoding.to_json()


def test_polars_dtypes_come_back():
    table = pl.DataFrame(
        {
            "whole": pl.Series([1, None, 2**53 + 1], dtype=pl.Int64),
            "float": pl.Series([0.5, float("nan"), 2.0], dtype=pl.Float32),
            "enum": pl.Series(["hi", None, "lo"], dtype=pl.Enum(["lo", "hi"])),
            "flag": [True, None, False],
        }
    )
    frame = as_frame(table)
    filled = like_input(TableEncoding.learn(frame, None).fill(frame, torch.zeros(3, 4)), table)
    assert filled.schema == table.schema
    assert filled.rows() == [table.row(0), (1, 0.5, "lo", False), table.row(2)]


def test_a_series_of_weights_is_matched_by_label():
    frame = pd.DataFrame({"x": [0, 1]}, index=["a", "b"])
    assert row_weights(pd.Series({"b": 5, "a": 1}), frame).tolist() == [1, 5]


def test_truth_values_that_were_fitted_as_text_fill_a_boolean_column():
    encoding = TableEncoding.learn(pd.DataFrame({"a": ["TRUE", "FALSE"]}), None)
    new = pd.DataFrame({"a": pd.array([True, None], "boolean")})
    filled = encoding.fill(new, encoding.encode(new).nan_to_num(0))
    assert (filled.a.tolist(), filled.a.dtype) == ([True, False], "boolean")


@pytest.mark.parametrize(
    ("encoding_class", "roles"),
    [
        (ModalEncoding, {"a": "binomial 3"}),
        (SegmentedEncoding, "c"),
        (SegmentedEncoding, 5),
        (ConditionalEncoding, ["c"]),
    ],
)
def test_every_encoding_takes_polars_arrays_and_headers_in_another_case(encoding_class, roles):
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (50, 3)), columns=list("abc"))
    encoding = encoding_class.learn_with(table, None, roles)
    for other in (pl.from_pandas(table), table.to_numpy(), table.rename(columns=str.upper)):
        assert torch.equal(encoding.encode(other), encoding.encode(table))
