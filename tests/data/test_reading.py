import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, load_penguins, read_table
from mixfa.data.writing import write_csv


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("seed", range(30))
def test_random_tables_in_random_dialects_read_back_equal(read, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "größe, cm": rng.normal(size=20) * 10.0 ** rng.integers(-6, 6),
            "n": pd.array([None, *rng.integers(-5, 5000, 19)], dtype="Int64"),
            "said": rng.choice(["a;b", 'a "quote"', "two\nlines", "None", "ø,x", "007"], 20),
        }
    )
    delimiter = rng.choice(list(",;\t|"))
    text = table.to_csv(
        index=False,
        sep=delimiter,
        decimal=rng.choice(list(".,")),
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC][seed % 2],
    )
    content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    assert_frame_equal(
        read(gzip.compress(content) if seed % 3 else content), table, check_exact=True
    )


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a,b\n 1 , x \n\n2,y\n", {}, [[1, "x"], [2, "y"]]),
        ("a,b\n1,x\n  \n,\n", {}, [[1, "x"], [None, None]]),
        ('a\n1\n""\n2\n', {}, [[1], [None], [2]]),
        ("a,b,\n1,x,\n2,y,\n", {}, [[1, "x"], [2, "y"]]),
        ("a,b\n1,-\n?,x\n3,-\n", {}, [[1, "-"], [None, "x"], [3, "-"]]),
        ("a;b\n1.234;0,5\n2.500;1\n", {}, [[1234, 0.5], [2500, 1]]),
        ('a\n"1,234.5"\n2\n', {}, [[1234.5], [2]]),
        ('a,b\n"1,234",x\n2,y\n', {"decimal": "."}, [[1234, "x"], [2, "y"]]),
        ("a,b\nNA,-99\nEU,2\n", {"missing": [-99]}, [["NA", None], ["EU", 2]]),
        ("Title\na,b\n1,2\n", {"skip_lines": 1}, [[1, 2]]),
        ("a\nø\n".encode("cp1252"), {"encoding": "cp1252"}, [["ø"]]),
        ("id\n12345678901234567890\n1\n", {}, [["12345678901234567890"], ["1"]]),
        ("note\nlow; slow\nhigh\nfine\n", {}, [["low; slow"], ["high"], ["fine"]]),
    ],
)
def test_cells(read, content, options, expected):
    assert cells(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n\n3\n", "Line 4 has 1 cells"),
        ("a,b\n1,2,3\n4,5,6\n", "Line 2 has 3 cells"),
        ("Title,,\na,b,c\n1,2,3\n", "skip_lines"),
        ("a,a\n1,2\n", "more than one column 'a'"),
        ('a,b\n1,"open\n2,3\n', "Line 2.*quotes"),
        ('a,b\n2,x\n"1,234",y\n', "Line 3 has '1,234' in column 'a'.*decimal"),
        ("a;b\n1.234;x\n", "decimal"),
        ("a\nx\nø\n".encode("cp1252"), "Line 3.*encoding"),
        (b"PK\x03\x04\0\0", "as CSV"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "Cannot read"),
    ],
)
def test_ambiguous_or_broken_files_name_the_line_and_the_fix(read, content, message):
    with pytest.raises(DataError, match=rf"table\.csv: .*{message}"):
        read(content)


def test_a_label_that_looks_missing_is_not_lost_silently(read):
    with pytest.warns(DataWarning, match="'NA' in 'region'.*missing"):
        assert cells(read("region\nNA\nEU\nAS\n")) == [[None], ["EU"], ["AS"]]


def test_a_file_without_a_header_is_noticed(read):
    with pytest.warns(DataWarning, match="looks like data"):
        read("5.1,a\n4.9,b\n")


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "'=x", "-", "-5", "plain"]
    table = pd.DataFrame({"=head": texts, "number": -np.arange(8)})
    write_csv(table, tmp_path / "out.csv")
    written = [line.split(",")[0] for line in (tmp_path / "out.csv").read_text().splitlines()]
    assert written == [f"'{text}" for text in ["=head", *texts[:5]]] + texts[5:]
    assert_frame_equal(read_table(tmp_path / "out.csv"), table)


def test_penguins_are_as_published():
    penguins = load_penguins()
    assert penguins.shape == (344, 8)
    assert penguins.isna().sum().tolist() == [0, 0, 2, 2, 2, 2, 11, 0]
