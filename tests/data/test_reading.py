import bz2
import csv
import gzip
import lzma
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, load_penguins, read_table
from mixfa.data.io.formats import delimited
from mixfa.data.io.writing import write_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("seed", range(60))
def test_random_tables_in_random_dialects_read_back_equal(read, seed, monkeypatch):
    monkeypatch.setattr(delimited, "_LONG_TEXT", [0, 10**6][seed // 30])  # both parsers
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
    above = rng.choice(
        ["", "\n\n", f"sep={delimiter}\n", f"My survey{delimiter * 2}\n{delimiter * 2}\n"]
    )
    below = rng.choice(["", "\n", f"{delimiter * 2}\n", "\nSource: a friend, 2019\n"])
    content = f"{above}{text}{below}".encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    )
    pack = rng.choice([bytes, partial(gzip.compress, mtime=0), bz2.compress, lzma.compress])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert_frame_equal(read(pack(content)), table, check_exact=True)
    messages = " ".join(str(warning.message) for warning in seen)
    assert ("title" in messages, "notes" in messages) == ("survey" in above, "Source" in below)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a,b\n 1 , x \n\n2,y\n", {}, [[1, "x"], [2, "y"]]),
        ("a,b\n1,x\n  \n,\n", {"keep_empty_rows": True}, [[1, "x"], [None, None]]),
        ('a\n1\n""\n2\n', {}, [[1], [None], [2]]),
        ("a,b,\n1,x,\n2,y,\n", {}, [[1, "x"], [2, "y"]]),
        ("a,b\n1,-\n?,x\n3,-\n", {}, [[1, "-"], [None, "x"], [3, "-"]]),
        ("a;b\n1.234;0,5\n2.500;1\n", {}, [[1234, 0.5], [2500, 1]]),
        ('a\n"1,234.5"\n2\n', {}, [[1234.5], [2]]),
        ('a,b\n"1,234",x\n2,y\n', {"decimal": "."}, [[1234, "x"], [2, "y"]]),
        ("a,b\nNA,-99\nEU,2\n", {"missing": [-99]}, [["NA", None], ["EU", 2]]),
        ("Title\na,b\n1,2\n", {"skip_lines": 1}, [[1, 2]]),
        ("a\nø\n".encode("cp1252"), {"encoding": "cp1252"}, [["ø"]]),
        ('a,b\n"x" , "y"\n', {}, [["x", "y"]]),
        ("a\n１２\n−3\n1 000\n", {}, [[12], [-3], [1000]]),
        ("a,b\n1,\n,\n,x\n", {}, [[1, None], [None, None], [None, "x"]]),
        ("gene\nAA\nAa\naa\n", {}, [["AA"], ["Aa"], ["aa"]]),
        ("a\nYes\nyes\n", {"merge_spellings": False}, [["Yes"], ["yes"]]),
        ("kids\n1\n2\n5+\n", {"text": "kids"}, [["1"], ["2"], ["5+"]]),
        ("a,b\nx,1\ny,2\nTotal,3\n", {"skip_footer": 0}, [["x", 1], ["y", 2], ["Total", 3]]),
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
        ("Weights,,Heights,\n1,2,3,4\n5,6,7,8\n", "Column 2 has no name.*skip_lines"),
        ("a,b\n1,x\n2,x\n\nthree,x\n", "Line 5 has 'three' in column 'a'.*missing.*text"),
        ("a,b\n1.5,x\n-Inf,y\ninf,y\n", "Line 3 has '-Inf' in column 'a'.*missing"),
        ("a,a\n1,2\n", "more than one column 'a'"),
        ('a,b\n1,"open\n2,3\n', "Line 2.*quotes"),
        ('a,b\n2,x\n"1,234",y\n', "Line 3 has '1,234' in column 'a'.*decimal"),
        ("a;b\n1.234;x\n", "decimal"),
        ("a\nø\n".encode() + "ø\n".encode("cp1252"), "Line 3.*encoding"),
        (b"\x89PNG\0\0\0\0", "as CSV"),
        ("a\n北京大学\n上海\n".encode("gbk"), "Line 2.*'gbk'"),
        (b"PK\x03\x04\0\0", "Cannot read"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "Cannot read"),
    ],
)
def test_ambiguous_or_broken_files_name_the_line_and_the_fix(read, content, message):
    with pytest.raises(DataError, match=rf"table\.csv: .*{message}"):
        read(content)


def test_a_label_that_looks_missing_is_not_lost_silently(read):
    with pytest.warns(DataWarning, match="'NA' in 'region'.*missing"):
        assert cells(read("region\nNA\nEU\nAS\n")) == [[None], ["EU"], ["AS"]]


@pytest.mark.parametrize(
    ("content", "expected", "notice"),
    [
        (
            "a\nYes\n yes\nYES\nYes\nno\n",
            [["Yes"]] * 4 + [["no"]],
            "one level: 'Yes' = 'yes' = 'YES' in 'a'",
        ),
        ("a,b\n1,x\n,\n2,y\n", [[1, "x"], [2, "y"]], "line 3.*keep_empty_rows"),
        ("a,b\nx,1\ny,2\nTotal,3\n", [["x", 1], ["y", 2]], "line 4.*skip_footer"),
        ('a\n"$1,200.50"\n($3.00)\n', [[1200.5], [-3]], "unit: '\\$' in 'a'"),
        ("a\nTromsø\n".encode("cp1252"), [["Tromsø"]], "cp1252.*line 2 has 'Tromsø'"),
        (
            "a\nМосква столица\nНовосибирск\n".encode("cp1251"),
            [["Москва столица"], ["Новосибирск"]],
            "cp1251",
        ),
        ("a,b\nmm,g\n" + "1,2\n" * 6, [[1, 2]] * 6, "line 2.*more headings"),
    ],
    ids=["case", "spacer", "total", "currency", "western", "cyrillic", "units"],
)
def test_a_guess_gives_a_warning(read, content, expected, notice):
    with pytest.warns(DataWarning, match=notice):
        assert cells(read(content)) == expected


@pytest.mark.parametrize(
    ("bad", "message"),
    [('3,"open', "Line 401.*quotes"), ("3", "Line 401 has 1 cells"), ("x,y", "Line 401 has 'x'")],
)
def test_the_arrow_parser_hides_no_error(read, monkeypatch, bad, message):
    monkeypatch.setattr(delimited, "_LONG_TEXT", 0)
    lines = ["a,b", '0,"two\nlines"', *(f"{number},y" for number in range(397)), bad, "4,y"]
    with pytest.raises(DataError, match=message):
        read("\n".join(lines))


def test_a_file_without_a_header_is_noticed(read):
    with pytest.warns(DataWarning, match="looks like data"):
        read("5.1,a\n4.9,b\n")


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "'=x", "-", "-5", "plain"]
    table = pd.DataFrame({"=head": texts, "number": -np.arange(8)})
    write_table(table, tmp_path / "out.csv")
    written = [line.split(",")[0] for line in (tmp_path / "out.csv").read_text().splitlines()]
    assert written == [f"'{text}" for text in ["=head", *texts[:5]]] + texts[5:]
    assert_frame_equal(read_table(tmp_path / "out.csv"), table)


def test_penguins_are_as_published():
    penguins = load_penguins()
    assert penguins.shape == (344, 8)
    assert penguins.isna().sum().tolist() == [0, 0, 2, 2, 2, 2, 11, 0]
