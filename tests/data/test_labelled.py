"""Missing codes, scales and dates in SPSS, Stata and SAS files."""

import datetime as dt
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, read_table
from mixfa.data import limits
from mixfa.data.descriptions import descriptions_of
from mixfa.data.io.formats import Options, labelled
from mixfa.data.io.reading import read_source
from mixfa.data.io.writing import write_table

SAS_WRITERS = {
    "xpt5": partial(pyreadstat.write_xport, file_format_version=5),
    "xpt8": partial(pyreadstat.write_xport, file_format_version=8),
    "sas7bdat": getattr(pyreadstat, "write_sas7bdat", None),
}


@pytest.fixture
def store(tmp_path):
    def store(kind, cells, labels=None, measure=None, **metadata):
        if labels:
            metadata["variable_value_labels"] = {"q": labels}
        if measure:
            metadata["variable_measure"] = {"q": measure}
        write = SAS_WRITERS[kind] if kind in SAS_WRITERS else getattr(pyreadstat, f"write_{kind}")
        if write is None:
            pytest.skip("This pyreadstat cannot write the format.")
        table = pd.DataFrame(cells if isinstance(cells, dict) else {"q": cells})
        write(table, str(tmp_path / "file"), **metadata)
        return tmp_path / "file"

    return store


def levels(cells):
    return list(cells.cat.categories), cells.cat.codes.tolist()


@pytest.mark.parametrize("kind", SAS_WRITERS)
def test_sas_files_keep_zeros_dates_and_variable_labels(store, kind):
    cells = {
        "spend": [0.0, 12.34, np.nan, -1e-9],
        "town": ["Oslo", "", "Bergen", "Oslo"],
        "day": [0.0, -1, 22353, np.nan],
        "moment": [86400.5, np.nan, 0, -1],
    }
    formats = {"day": "YYMMDD10.", "moment": "DATETIME20."}
    table = read_table(store(kind, cells, column_labels={"spend": "Cost"}, variable_format=formats))
    expected = {
        "spend": cells["spend"],
        "town": ["Oslo", np.nan, "Bergen", "Oslo"],
        "day": np.array(["1960-01-01", "1959-12-31", "2021-03-14", "NaT"], "M8[us]"),
        "moment": np.array(
            ["1960-01-02T00:00:00.5", "NaT", "1960-01-01", "1959-12-31T23:59:59"], "M8[us]"
        ),
    }
    assert_frame_equal(table, pd.DataFrame(expected), check_exact=True)
    assert descriptions_of(table) == {"spend": "Cost"}


@pytest.mark.parametrize("tag", [b"A", b"Z", b"_"])
def test_a_special_missing_value_of_sas_is_missing(store, tag):
    path = store("xpt5", [0.0, np.nan, 3])
    head, _, tail = path.read_bytes().rpartition(b"." + bytes(7))
    path.write_bytes(head + tag + bytes(7) + tail)
    assert read_table(path)["q"].tolist() == [0, pd.NA, 3]


def test_a_wide_transport_file_is_read_whole(store, monkeypatch):
    monkeypatch.setattr(labelled, "_XPORT_COLUMNS_AT_ONCE", 4)
    cells = {f"v{j}": [j + 0.5, -j] for j in range(10)}
    assert_frame_equal(read_table(store("xpt8", cells)), pd.DataFrame(cells))


def test_transport_files_that_would_be_misread_are_refused(store):
    path = store("xpt5", np.arange(30.0))
    whole = path.read_bytes()
    cport = b"**COMPRESSED** " * 5
    for content, cause in [
        (whole + whole[240:], "2 tables"),
        (whole[:-9], "cut"),
        (cport, "CPORT"),
    ]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=cause):
            read_table(path)


@pytest.mark.parametrize("kind", ["sav", "dta", *SAS_WRITERS])
def test_the_width_is_checked(store, kind, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 2)
    with pytest.raises(DataError, match="3 columns"):
        read_table(store(kind, {"a": [1.0], "b": [1.0], "c": [1.0]}))


@pytest.mark.parametrize("declared", [[8, 9], [{"lo": 7.5, "hi": 9}], [{"lo": 9, "hi": 9.5}, 8]])
def test_declared_missing_codes_are_not_levels(store, declared):
    labels = {1: "a", 2: "unused", 3: "c", 8: "lost", 9: "away", 10: "d"}
    path = store("sav", [1.0, 3, 10, 8], labels, missing_ranges={"q": declared})
    assert levels(read_table(path)["q"]) == (["a", "unused", "c", "d"], [0, 2, 3, -1])


def test_declared_missing_strings_are_not_levels(store):
    labels = {"a": "Ayr", "m": "lost", "z": "Zug"}
    path = store("sav", ["z", "m", "a", ""], labels, missing_ranges={"q": ["m"]})
    assert levels(read_table(path)["q"]) == (["Ayr", "Zug"], [1, -1, 0, -1])


def test_labelled_extended_missing_codes_are_not_levels(store):
    cells = {"q": pd.Series([1, "a", 3], dtype=object), "n": pd.Series([4, "b", 6], dtype=object)}
    tags = {"q": ["a"], "n": ["b"]}
    table = read_table(store("dta", cells, {1: "x", 3: "y", "a": "lost"}, missing_user_values=tags))
    assert levels(table["q"]) == (["x", "y"], [0, -1, 1])
    assert table["n"].dtype == "Int64"


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize("missing", ["8", "8.0", "Don't know", "don’t know"])
def test_the_option_missing_takes_a_code_or_a_label(store, kind, missing):
    path = store(kind, [1.0, 8, 9], {1: "a", 8: "Don't know", 9: "b"})
    assert levels(read_table(path, missing=[missing])["q"]) == (["a", "b"], [0, -1, 1])


@pytest.mark.parametrize("measure", ["nominal", "ordinal", "scale"])
@pytest.mark.parametrize(
    ("n_points", "anchors"), [(3, [1, 3]), (4, [1, 4]), (5, [1, 3, 5]), (7, [1, 3, 5, 7])]
)
def test_a_scale_with_only_anchors_labelled_keeps_its_order(store, measure, n_points, anchors):
    points = list(range(1, n_points + 1))
    labels = {code: f"anchor {code}" for code in anchors} | {n_points + 1: "Refused"}
    assert (
        read_table(store("sav", np.array(points, float), labels, measure))["q"].tolist() == points
    )


def test_a_scale_in_digits_keeps_its_order(store):
    q = read_table(store("sav", ["10", "2", "1"], {"1": "low", "10": "high"}, "nominal"))["q"]
    assert q.dtype == pd.CategoricalDtype(["low", "2", "high"], ordered=True)


def test_categories_with_a_label_forgotten_stay_unordered(store):
    labels = {1: "a", 2: "b", 4: "d", 5: "e"}
    q = read_table(store("sav", [1.0, 2, 3, 4, 5, 1234567], labels, "nominal"))["q"]
    assert (list(q.cat.categories), q.cat.ordered) == (["a", "b", "3", "d", "e", "1234567"], False)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_an_undeclared_code_among_numbers_is_reported(store, kind):
    path = store(kind, [34.0, 998, 51, 998, 89], {89: "89 or older", 998: "Refused", 999: "DK"})
    with pytest.warns(
        DataWarning, match=r": 998 \('Refused'\) in 2 cells of 'q'\. .*option missing"
    ):
        assert read_table(path)["q"].max() == 998
    assert read_table(path, missing=["Refused"])["q"].max() == 89


@pytest.mark.parametrize(
    ("kind", "display_format", "number", "expected"),
    [
        ("dta", "%tdDD/NN/CCYY", 22353, pd.Timestamp("2021-03-14")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", -1, pd.Timestamp("1959-12-31 23:59:59.999")),
        ("dta", "%tcHH:MM", 3_600_000, dt.time(1)),
        ("dta", "%tm", 734, 734),
        ("sav", "EDATE10", 12_219_379_200, pd.Timestamp("1970-01-01")),
        ("sav", "DATETIME23.2", 12_219_379_200.1, pd.Timestamp("1970-01-01 00:00:00.1")),
        ("sav", "TIME8", 30 * 3600, pd.Timedelta(hours=30)),
    ],
)
def test_dates_are_read_and_written_back_by_their_format(
    store, tmp_path, kind, display_format, number, expected
):
    path = store(kind, [number, np.nan], variable_format={"q": display_format})
    source = read_source(path, Options())
    assert (source.table["q"][0], source.table["q"].isna().tolist()) == (expected, [False, True])
    write_table(source.table, out := tmp_path / f"out.{kind}", source)
    back, metadata = getattr(pyreadstat, f"read_{kind}")(str(out), disable_datetime_conversion=True)
    assert (back["q"][0], metadata.original_variable_types["q"]) == (number, display_format)


def test_numbers_outside_the_calendar_stay_numbers(store):
    with pytest.warns(DataWarning, match="outside the calendar"):
        q = read_table(store("dta", [1.0, 99999999], variable_format={"q": "%td"}))["q"]
    assert q.tolist() == [1, 99999999]


def test_levels_that_the_file_lacks_do_not_change_its_codes(store, tmp_path):
    source = read_source(store("sav", [10.0, 20, 20, 20], {10: "a", 20: "b", 30: "c"}), Options())
    write_table(pd.DataFrame({"q": pd.Categorical([*"abcd"])}), tmp_path / "out.sav", source)
    back, metadata = pyreadstat.read_sav(str(tmp_path / "out.sav"))
    assert back["q"].tolist() == [10, 20, 30, 31]
    assert metadata.variable_value_labels["q"] == {10: "a", 20: "b", 30: "c", 31: "d"}


@pytest.mark.parametrize(
    ("cells", "labels"),
    [([1.0, 2, 3, 5], {1: "never", 5: "always"}), (["n", "s", "n"], {"n": "North", "s": "South"})],
)
def test_partial_labels_and_string_codes_are_written_back(store, tmp_path, cells, labels):
    source = read_source(store("sav", cells, labels), Options())
    write_table(source.table, tmp_path / "out.sav", source)
    back, metadata = pyreadstat.read_sav(str(tmp_path / "out.sav"))
    assert (back["q"].tolist(), metadata.variable_value_labels["q"]) == (cells, labels)


@pytest.mark.parametrize("kind", ["sav", "dta", "xpt8"])
def test_the_text_na_is_a_gap_as_in_csv(store, kind):
    path = store(kind, ["left", "NA", "right", "N/A", "NA"])
    with pytest.warns(DataWarning, match="Read as missing: 2 × 'NA', 1 × 'N/A' in 'q'"):
        assert read_table(path)["q"].dropna().tolist() == ["left", "right"]
    assert read_table(path, missing=[])["q"].notna().all()


def test_na_with_a_value_label_is_a_code(store):
    path = store("sav", ["EU", "NA"], {"EU": "Europe", "NA": "North America"})
    assert read_table(path)["q"].tolist() == ["Europe", "North America"]


@pytest.mark.parametrize("line_end", [b"\r\n", b"\n"])
def test_a_portable_file_keeps_labels_missing_codes_and_dates(store, line_end):
    day = dt.date(2021, 3, 14)
    cells = {"Q": [1.0, 2, 9, 3], "X": [0.5, np.nan, -2, 8], "DAY": [day] * 4}
    path = store("por", cells, column_labels=["Mood", "x", "d"])
    # pyreadstat writes neither missing codes (record 8) nor value labels (record D).
    content = path.read_bytes().replace(b"\r\n", b"").replace(b"C4/Mood", b"89/C4/Mood")
    content = content.replace(b"C1/d", b"C1/dD1/1/Q3/1/3/Low2/3/Mid3/4/High")
    content += b"Z" * (-len(content) % 80)
    path.write_bytes(b"".join(content[i : i + 80] + line_end for i in range(0, len(content), 80)))
    table = read_table(path)
    assert levels(table["Q"]) == (["Low", "Mid", "High"], [0, 1, -1, 2])
    np.testing.assert_array_equal(table["X"], cells["X"])
    assert (table["DAY"].dt.date.tolist(), descriptions_of(table)["Q"]) == ([day] * 4, "Mood")
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(DataError, match="Cannot read the file"):
        read_table(path)
