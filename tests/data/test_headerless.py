"""Files that have no header."""

import numpy as np
import pandas as pd
import pytest

from mixfa import DataError, DataWarning, read_table
from mixfa.data.io.formats import delimited

rng = np.random.default_rng(0)
TABLES = {
    "binary": pd.DataFrame(rng.integers(2, size=(40, 6))),
    "reals": pd.DataFrame(rng.normal(0, 30, (40, 4)).round(2)),
    "mixed": pd.DataFrame({0: range(101, 141), 1: ["f", "m"] * 20, 2: rng.integers(20, 70, 40)}),
    "text": pd.DataFrame(
        {0: ["yes", "no"] * 20, 1: ["red", "blue"] * 20, 2: ["a", "b", "c", "d"] * 10}
    ),
}
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, header=False, index=False),
    "german": lambda table, path: table.to_csv(
        path, sep=";", decimal=",", header=False, index=False
    ),
    "aligned": lambda table, path: path.write_text(table.to_string(header=False, index=False)),
    "spaces and commas": lambda table, path: table.to_csv(
        path, sep=" ", decimal=",", header=False, index=False
    ),
    "indented": lambda table, path: np.savetxt(path, table, " %s", ""),
    "trailing": lambda table, path: np.savetxt(path, table, "%s\t", ""),
    "xlsx": lambda table, path: table.to_excel(
        path, header=False, index=False, engine="xlsxwriter"
    ),
}
SPACED = ("aligned", "spaces and commas", "indented")  # which in a narrow table may be phrases


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.xlsx"  # the name plays no part in reading


@pytest.mark.parametrize("long_text", [0, 10**6])
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", TABLES)
def test_every_row_is_read(path, monkeypatch, kind, writer, long_text):
    monkeypatch.setattr(delimited, "_LONG_TEXT", long_text)
    expected = TABLES[kind]
    WRITERS[writer](expected, path)
    spaces = {"delimiter": " "} if writer in SPACED and expected.shape[1] < 4 else {}
    told = read_table(path, header_rows=0, **spaces)
    with pytest.warns(DataWarning, match="Line 1 looks like data.*read as a case"):
        guessed = read_table(path, **spaces)
    for table in (told, guessed):
        assert list(table) == [f"V{i + 1}" for i in expected]
        assert table.to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize("form", ["%12.6f", "%10.3f", "%15.5E", "%3d"])
def test_the_number_formats_of_mplus(path, form):
    cells = TABLES["binary"].to_numpy() + 1
    np.savetxt(path, cells, form)
    assert read_table(path, header_rows=0).to_numpy().tolist() == cells.tolist()


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (",,3,\n1,2,3,4\n5,6,7,8\n", [0, 0, 3, 0]),
        ("1,,3,4\n1,,3,4\n5,,7,8\n", [1, 0, 3, 4]),
        ("  1        3   4\n  1   2    3   4\n  5   6    7   8\n", [1, 0, 3, 4]),
        ("1 . 3 4\n1 2 3 4\n5 6 7 8\n", [1, 0, 3, 4]),
    ],
)
def test_gaps_in_the_first_row(path, text, first):
    path.write_text(text)
    table = read_table(path, header_rows=0)
    assert (table.shape, table.fillna(0).iloc[0].tolist()) == ((3, 4), first)


def test_a_comment_and_the_missing_mark_of_mplus(path):
    path.write_text("# wave one\n1 * 3 4\n1 2 3 4\n5 6 7 8\n")
    with pytest.warns(DataWarning, match="as a title|Read as missing"):
        assert read_table(path, header_rows=0)["V2"].tolist() == [pd.NA, 2, 6]


def test_a_ragged_row_is_refused(path):
    path.write_text("1,2,3\n4,5,6\n7,8\n")
    with pytest.raises(DataError, match="Line 3 has 2 cells, and the first case on line 1 has 3"):
        read_table(path, header_rows=0)


def test_numbers_that_may_be_labels_stay_the_header_with_a_warning(path):
    path.write_text("1,2,3\n" + "2,1,3\n3,3,1\n" * 5)
    with pytest.warns(DataWarning, match="read as the header.*header_rows to 0"):
        assert list(read_table(path)) == ["1", "2", "3"]
    assert [len(read_table(path, header_rows=count)) for count in (0, 1)] == [11, 10]


@pytest.mark.parametrize("first", ["7,f,#DIV/0!,3", "7,diverse,900,3"])
def test_a_first_case_with_odd_cells_is_not_lost_silently(path, first):
    path.write_text(f"{first}\n" + "8,f,1,2\n9,m,2,4\n" * 5)
    with pytest.warns(DataWarning, match="looks like data"):
        read_table(path)


@pytest.mark.parametrize(
    "text",
    [
        "id,1,2,3\n" + "".join(f"{i},2,1,{i % 3}\n" for i in range(9)),
        "country,2019,2020\n" + "".join(f"c{i},{500 * i},{600 * i}\n" for i in range(9)),
        pd.DataFrame(rng.integers(5, size=(9, 3))).to_csv(),
        "Bus,Train\n" + "Bus,\n,Train\nBus,Train\n" * 3,
        "a,b\n" + "x,u\ny,v\n" * 4 + "a,b\n" + "x,u\ny,v\n" * 4,
    ],
    ids=["item numbers", "years", "pandas", "tick boxes", "joined files"],
)
def test_a_true_header_is_not_doubted(path, text):
    path.write_text(text)
    assert len(read_table(path)) == text.count("\n") - 1
