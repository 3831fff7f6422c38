"""Every output format gives back what was written, or says what it had to store as text."""

import datetime as dt
import sys
import warnings
from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import mixfa
from mixfa import DataError, DataWarning, read_table
from mixfa.cli import main
from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.io.formats import Options
from mixfa.data.io.reading import read_source
from mixfa.data.io.writing import write_table

TEXT = ["csv", "tsv", "csv.gz", "tsv.bz2", "csv.xz"]
TYPED = ["xlsx", "sav", "dta"]
LEVELS = ["très bas", "low", "中", "=high", 'a, "b"', "x" * 120]
N_ROWS = 40


def with_gaps(rng, values, dtype=None):
    cells = pd.Series(values, dtype=dtype)
    return cells.mask(rng.permutation(np.arange(N_ROWS) < 6))


def stamps(rng, first, last, unit):
    low, high = (np.datetime64(day, unit).astype(np.int64) for day in (first, last))
    return rng.integers(low, high, N_ROWS).astype(f"M8[{unit}]").astype("M8[us]")


def ordinary_table(rng):
    """A table that every format holds as it is."""
    times = pd.Series(stamps(rng, "2000-01-01", "2000-01-02", "ms")).dt.time
    table = {
        "row": np.arange(N_ROWS),
        "real": with_gaps(rng, rng.normal(size=N_ROWS) * 10.0 ** rng.integers(-300, 300, N_ROWS)),
        "größe": with_gaps(rng, rng.uniform(0, 2000, N_ROWS).round(3)),
        "whole": with_gaps(rng, rng.integers(-(2**53), 2**53, N_ROWS), "Int64"),
        "edge": np.resize([2**53, -(2**53), 0], N_ROWS),
        "day": with_gaps(rng, stamps(rng, "1900-03-01", "9999-12-31", "D")),
        "second": with_gaps(rng, stamps(rng, "1900-03-01", "2100-01-01", "s")),
        "moment": with_gaps(rng, stamps(rng, "1900-03-01", "9999-12-31", "ms")),
        "clock": with_gaps(rng, times),
        "level": with_gaps(rng, np.resize(LEVELS, N_ROWS), pd.CategoricalDtype(LEVELS, True)),
        "note": with_gaps(rng, [f"é{'ab ' * n}z" for n in rng.integers(0, 900, N_ROWS)]),
    }
    return described(pd.DataFrame(table), {"real": "Größe, in µm", "level": "どのくらい"})


def awkward_table(rng):
    """A table with values that some format has no type for."""
    signed = rng.integers(-(2**63), 2**63, N_ROWS)
    unsigned = rng.integers(0, 2**64, N_ROWS, np.uint64)
    early = stamps(rng, "1700-01-01", "1950-01-01", "D")
    edges = ["1885-05-06", "1899-12-31", "1900-01-01", "1900-02-28", "1900-03-01"]
    early[:5] = np.array(edges, "M8[us]")
    fine = stamps(rng, "1950-01-01", "2100-01-01", "us")
    table = {
        "row": np.arange(N_ROWS),
        "signed": np.array([-(2**63), 2**63 - 1, *signed[2:]]),
        "unsigned": with_gaps(rng, unsigned, "UInt64").mask(np.arange(N_ROWS) == 0, 2**64 - 1),
        "odd": with_gaps(rng, 2**53 + 1 + 2 * np.arange(N_ROWS), "Int64"),
        "early": pd.Series(early).mask(np.arange(N_ROWS) == 9),
        "ancient": with_gaps(rng, stamps(rng, "0001-01-01", "1500-01-01", "D")),
        "micro": with_gaps(rng, fine),
        "nano": with_gaps(rng, fine.astype("M8[ns]") + np.timedelta64(1, "ns")),
        "zoned": with_gaps(rng, fine).dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
        "span": with_gaps(rng, rng.integers(-(10**9), 10**9, N_ROWS).astype("m8[ms]")),
    }
    return pd.DataFrame(table)


def assert_same_values(found, expected):
    """Compare cell by cell, as Python objects. Text is parsed as the type that was written."""
    assert list(found) == list(expected)
    for name, cells in expected.items():
        assert found[name].isna().tolist() == cells.isna().tolist(), name
        wanted = cells.dropna().tolist()
        parse = dt.time.fromisoformat if isinstance(wanted[0], dt.time) else type(wanted[0])
        values = [parse(c) if isinstance(c, str) else c for c in found[name].dropna().tolist()]
        assert values == wanted, name


def round_trip(table, path):
    write_table(table, path)
    return read_table(path)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("suffix", [*TEXT, *TYPED, "parquet"])
def test_ordinary_values_come_back_without_a_warning(suffix, seed, tmp_path):
    table = ordinary_table(np.random.default_rng(seed))
    found = round_trip(table, tmp_path / f"t.{suffix}")
    assert_same_values(found, table)
    assert [found[name].dtype.kind for name in ("real", "whole", "edge")] == ["f", "i", "i"]
    if suffix not in TEXT:
        assert {found[name].dtype.kind for name in ("day", "second", "moment")} == {"M"}
        assert set(map(type, found["clock"].dropna())) == {dt.time}
    if suffix in ("sav", "dta", "parquet"):
        assert list(found["level"].cat.categories) == LEVELS
        assert found["level"].cat.ordered == (suffix != "dta")  # Stata has no such mark
        assert descriptions_of(found) == descriptions_of(table)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("suffix", [*TEXT, *TYPED, "parquet"])
def test_awkward_values_lose_nothing_and_each_change_of_type_is_reported(suffix, seed, tmp_path):
    table, path = awkward_table(np.random.default_rng(seed)), tmp_path / f"t.{suffix}"
    with pytest.warns(DataWarning, match="as text") if suffix in TYPED else nullcontext() as told:
        write_table(table, path)
    found = read_table(path)
    assert_same_values(found, table)
    if suffix in TYPED:
        said = " ".join(str(warning.message) for warning in told)
        assert all(repr(name) in said for name in found if found[name].dtype.kind == "O")
        assert found["early"].dtype.kind == "M"


def test_other_libraries_read_the_same_dates_and_bits(tmp_path):
    table = ordinary_table(np.random.default_rng(5))[["row", "real", "day", "second"]]
    table["day"] = table["second"].dt.normalize()
    for suffix in TYPED:
        write_table(table, tmp_path / f"t.{suffix}")
    header, *rows = openpyxl.load_workbook(tmp_path / "t.xlsx").active.values
    assert_same_values(pd.DataFrame(rows, columns=header), table)
    assert_same_values(pd.read_stata(tmp_path / "t.dta"), table)
    spss = pyreadstat.read_sav(str(tmp_path / "t.sav"), dates_as_pandas_datetime=True)[0]
    assert_same_values(spss, table)


@pytest.mark.parametrize("suffix", [*TYPED, "parquet"])
@pytest.mark.parametrize(
    "cells",
    [
        pd.Series([dt.date(2021, 3, 14), None, dt.date(1999, 1, 2)]),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series([0.1, None, 3], dtype="float32"),
        pd.Series([0.5, None, 0], dtype=pd.SparseDtype(float, 0)),
        pd.Series([7, None, -1], dtype=object),
        pd.Series([7, None, -1], dtype="int64[pyarrow]"),
        pd.Series([dt.datetime(2021, 3, 14, 1), None, dt.datetime(1999, 1, 2)]).astype(
            "timestamp[s][pyarrow]"
        ),
    ],
    ids=lambda cells: str(cells.dtype),
)
def test_values_keep_their_meaning_whatever_their_dtype(cells, suffix, tmp_path):
    found = round_trip(pd.DataFrame({"row": [1, 2, 3], "x": cells}), tmp_path / f"t.{suffix}")["x"]
    if isinstance(cells[0], dt.date):
        found, cells = pd.to_datetime(found), pd.to_datetime(cells)
    assert found.isna().tolist() == [False, True, False]
    assert found.dropna().tolist() == cells.dropna().tolist()


@pytest.mark.parametrize("suffix", ["xlsx", "sav"])
def test_durations_beyond_a_day_keep_their_type(suffix, tmp_path):
    spans = pd.to_timedelta(["30h", None, "1.5s"]).tolist()
    table = pd.DataFrame({"row": [1, 2, 3], "span": spans})
    assert round_trip(table, tmp_path / f"t.{suffix}")["span"].tolist() == spans


@pytest.mark.parametrize("suffix", TYPED)
@pytest.mark.parametrize("values", [[1.5, np.inf], [Decimal("0.12345678901234567890123"), 10**30]])
def test_numbers_without_a_type_are_spelt_out(suffix, values, tmp_path):
    with pytest.warns(DataWarning, match="as text, in 'x'"):
        write_table(pd.DataFrame({"x": values}), path := tmp_path / f"t.{suffix}")
    assert read_table(path, text=["x"])["x"].tolist() == list(map(str, values))


@pytest.mark.parametrize("suffix", ["csv", *TYPED])
def test_line_breaks_and_markup_in_text_come_back(suffix, tmp_path):
    texts = ["a\rb", "c\nd", "e\r\nf", "<r>g</r>", "_x0041_", "h\ti"]
    table = pd.DataFrame({"row": range(6), "text": texts})
    assert round_trip(table, tmp_path / f"t.{suffix}")["text"].tolist() == texts


def test_labels_too_long_for_spss_are_not_cut_silently(tmp_path):
    long = ["é" * 60 + ending for ending in "ab"]
    table = described(pd.DataFrame({"q": pd.Categorical(long)}), {"q": "é" * 200})
    with pytest.warns(DataWarning) as told:
        found = round_trip(table, tmp_path / "t.sav")
    assert (found["q"].tolist(), descriptions_of(found)) == (long, {"q": "é" * 127})
    assert ["120 bytes" in str(told[0].message), "shortened" in str(told[1].message)] == [True] * 2


@pytest.mark.parametrize(
    ("suffix", "name"),
    [("sav", "é" * 33), ("sav", "ID"), ("sav", "with"), ("dta", "x" * 33), ("dta", "a b")],
)
def test_a_name_that_the_format_forbids_is_refused_by_name(suffix, name, tmp_path):
    with pytest.raises(DataError, match=f"called .*'{name}'"):
        write_table(pd.DataFrame({"id": [1], name: [2]}), tmp_path / f"t.{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("suffix", "name"), [("sav", "é" * 32), ("dta", "é" * 32)])
def test_the_longest_names_come_back(suffix, name, tmp_path):
    assert list(round_trip(pd.DataFrame({name: [2]}), tmp_path / f"t.{suffix}")) == [name]


def test_what_a_format_cannot_tell_apart_is_reported(tmp_path):
    with pytest.warns(DataWarning, match="trailing spaces"):
        write_table(pd.DataFrame({"x": ["a ", "a"]}), tmp_path / "t.sav")
    with pytest.warns(DataWarning, match="last 2 rows are wholly empty"):
        write_table(pd.DataFrame({"x": [1, None, None]}), tmp_path / "t.xlsx")


@pytest.mark.parametrize("value", [1234567890123.5, 123456789.0, 0.1 + 0.2, 1.125])
@pytest.mark.parametrize("text", ["a,b\n1,0.5\n2,\n", "a;b\n1;0,5\n2;\n"])
def test_an_imputed_number_keeps_every_digit_in_text(text, value, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    source = read_source(tmp_path / "in.csv", Options())
    write_table(source.table.fillna(value), tmp_path / "out.csv", source)
    assert read_table(tmp_path / "out.csv")["b"].tolist() == [0.5, value]


@pytest.mark.parametrize(
    ("start", "end"),
    [("sav", "sav"), ("dta", "dta"), ("xlsx", "xlsx"), ("xlsx", "csv"), ("parquet", "sav")],
)
def test_impute_changes_only_the_gaps(start, end, tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    table = ordinary_table(rng)[["row", "größe", "day", "moment", "level"]]
    table = table.join(awkward_table(rng)[["odd", "early"]])
    before, after, model = tmp_path / f"in.{start}", tmp_path / f"out.{end}", tmp_path / "model"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the columns stored as text, and of so small a fit
        modelled = round_trip(table, before)[["größe", "level"]]
        mixfa.MixedFactorAnalysis(1, n_init=1, max_iter=3, random_state=0).fit(modelled).save(model)
        arguments = ["mixfa", "impute", model, before, "-o", after]
        monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
        main()
    found = read_table(after)
    assert found[["größe", "level"]].notna().all().all()
    assert_same_values(found.mask(table.isna() & table.columns.isin(list(modelled))), table)
