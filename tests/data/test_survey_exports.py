"""The heading rows of survey tools' exports, and the layouts of R and of aligned text."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, read_table
from mixfa.data.io.formats import delimited

SCALE = ["Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree", "Strongly agree"]
ITEMS = ["I like my work", "I sleep well,\nmost nights", "I trust my colleagues"]


@pytest.fixture
def read(tmp_path):
    """Read text, or rows saved in some form, and return the table and its warnings."""

    def read(content, form="csv", **options):
        path = tmp_path / "export"
        if isinstance(content, str):
            path.write_bytes(content.encode())
        elif form == "xlsx":
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                for position, row in enumerate(content):
                    sheet.write_row(position, 0, row)
        else:
            text = io.StringIO()
            csv.writer(text, delimiter="," if form == "csv" else "\t").writerows(content)
            path.write_bytes(text.getvalue().encode("utf-8" if form == "csv" else "utf-16"))
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            table = read_table(path, **options)
        assert all(warning.category is DataWarning for warning in seen)
        return table, " ".join(str(warning.message) for warning in seen)

    return read


def cells(frame):
    return frame.astype(object).where(frame.notna(), "").to_numpy().tolist()


def answers(n_rows, choices=SCALE, n_columns=3, seed=0):
    return np.random.default_rng(seed).choice(choices, (n_rows, n_columns)).tolist()


@pytest.mark.parametrize("n_rows", [1, 40])
@pytest.mark.parametrize("choices", [SCALE, [1, 2, 3, 4, 5]], ids=["text", "numeric"])
@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx", "legacy"])
def test_qualtrics(read, form, choices, n_rows):
    names = ["StartDate", "EndDate", "ResponseId", "Q1_1", "Q1_2", "Q2"]
    texts = ["Start Date", "End Date", "Response ID", *ITEMS]
    rows = [
        ["2024-03-01 09:00:00", "2024-03-01 09:10:00", f"R_{case}x", *row]
        for case, row in enumerate(answers(n_rows, choices))
    ]
    ids = [[f'{{"ImportId":"{name}"}}' for name in names]] if form in ("csv", "tsv") else []
    if form == "legacy":
        names[:3], texts[:3], form = (
            ["V8", "V9", "V1"],
            ["StartDate", "EndDate", "ResponseID"],
            "csv",
        )
    table, said = read([names, texts, *ids, *rows], form, missing=["-99"])
    assert (list(table), cells(table)) == (names, rows)
    assert table.attrs["descriptions"]["Q1_2"] == "I sleep well, most nights"
    assert f"header_rows to 1; {2 + len(ids)} confirms" in said


@pytest.mark.parametrize("long_text", [0, 10**6])
@pytest.mark.parametrize(
    "texts", [ITEMS, ["Work", "Sleep", "Trust"], ["Happy?", "Rested?"], ["I work hard", "Sleep"]]
)
def test_question_texts_above_text_answers(read, monkeypatch, texts, long_text):
    monkeypatch.setattr(delimited, "_LONG_TEXT", long_text)
    rows, names = answers(300, n_columns=len(texts)), ["a", "b", "c"][: len(texts)]
    table, said = read([names, texts, *rows])
    assert cells(table) == rows
    assert table.attrs["descriptions"]["a"] == texts[0]
    assert "line 2" in said


@pytest.mark.parametrize("seed", range(40))
def test_a_first_respondent_is_kept(read, seed):
    rng = np.random.default_rng(seed)
    n_rows, n_columns = rng.choice([3, 8, 30, 100]), rng.integers(2, 9)
    rows = answers(n_rows, SCALE, n_columns, seed)
    rows = [[f"Why not {case} ?" if seed % 2 else "Yes", *row] for case, row in enumerate(rows)]
    table, said = read([[f"q{column}" for column in range(n_columns + 1)], *rows])
    assert (cells(table), said) == (rows, "")


@pytest.mark.parametrize(
    "first", [["Prefer not to say"] * 3, ["-"] * 3, ["Response", "Agree", "Agree"]]
)
def test_an_unusual_first_respondent_is_kept(read, first):
    rows = [first, *answers(50), ["Agree", "Agree", "-"]]
    table, said = read([["a", "b", "c"], *rows])
    assert (cells(table), said) == (rows, "")


def test_answers_that_recur_far_below_are_no_headings(read):
    rows = [ITEMS, *answers(250), ITEMS]
    assert cells(read([["a", "b", "c"], *rows])[0]) == rows


@pytest.mark.parametrize(
    ("texts", "rows"),
    [
        (ITEMS, answers(6)),
        (["", "", *ITEMS[:2]], [[f"r{n}", f"s{n}", *row[:2]] for n, row in enumerate(answers(30))]),
        (["Name your home town", "Name your first pet"], [[f"t{n}", f"p{n}"] for n in range(9)]),
    ],
    ids=["few cases", "some columns", "open questions"],
)
def test_question_texts_on_little_evidence(read, texts, rows):
    assert cells(read([list("abcd")[: len(texts)], texts, *rows])[0]) == rows


def test_a_doubtful_row_is_kept_with_a_warning(read):
    rows = [["a", "b"], ["Work", "Sleep"], *answers(100, n_columns=2)]
    table, said = read(rows)
    assert len(table) == 101
    assert "Line 2 was read as a case" in said


def test_a_unit_may_be_a_label_elsewhere(read):
    table, _ = read("sex,height,weight\n,m,kg\n" + "m,2,80\nf,1,60\n" * 3)
    assert (len(table), table.attrs["descriptions"]) == (6, {"height": "m", "weight": "kg"})


def test_declared_missing_markers_are_a_case(read):
    for marker in ("refused", "-"):
        table, said = read(f"a,b\n{marker},{marker}\n" + "1,2\n" * 6, missing=[marker])
        assert (cells(table), said) == ([["", ""]] + [[1, 2]] * 6, "")


def test_header_rows_settles_the_count(read):
    rows = [["a", "b", "c"], ITEMS, *answers(30)]
    for count in (1, 2, 5):
        table, said = read([["My survey"], *rows], skip_lines=1, header_rows=count)
        assert (cells(table), said) == (rows[count:], "")
    assert cells(read([["My survey"], *rows], skip_lines=1)[0]) == rows[2:]
    table, said = read(",Before,,After,\nid,a,b,c,d\n1,2,3,4,5\n", header_rows=2)
    assert (list(table), said) == (["id", "Before - a", "Before - b", "After - c", "After - d"], "")
    with pytest.raises(DataError, match="no rows"):
        read(rows, header_rows=32)
    with pytest.raises(DataError, match="header_rows must be a number of lines"):
        read(rows, header_rows=-1)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.parametrize("choices", [SCALE, [1, 2, 3, 4, 5]], ids=["text", "numeric"])
def test_surveymonkey(read, choices, with_ids, form):
    upper = ["Age", "Buses", "", "", "Trains", "", "", "Pets", "", "", "Why?"]
    lower = ["Response", *["Price", "Speed", "Seats"] * 2, "Cat", "Dog", "Fish"]
    lower += ["Open-Ended Response"]
    names = ["Age", *(f"{grid} - {item}" for grid in ("Buses", "Trains") for item in lower[1:4])]
    names += ["Pets - Cat", "Pets - Dog", "Pets - Fish", "Why?"]
    rows = [
        ["Young", *row, "Cat" * (case % 2), "Dog" * (case % 3 == 0), "", f"Reason {case}"]
        for case, row in enumerate(answers(30, choices, 6))
    ]
    if with_ids:
        ids = ["Respondent ID", "Collector ID"]
        upper, lower, names = ids + upper, ["", "", *lower], ids + names
        rows = [[900 + case, 7, *row] for case, row in enumerate(rows)]
    table, said = read([upper, lower, *rows], form)
    assert (list(table), cells(table)) == (names, rows)
    assert "title" not in said


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,Pre,,Post,\n,a,b,a,b", ["id", "Pre - a", "Pre - b", "Post - a", "Post - b"]),
        (",2019,,2020,\nid,a,b,a,b", ["id", "2019 - a", "2019 - b", "2020 - a", "2020 - b"]),
        ("id,P,P,Q,Q\n,a,b,a,b", ["id", "P - a", "P - b", "Q - a", "Q - b"]),
        ("id,Rate,,,\n,a,b,c,d", ["id", "Rate - a", "Rate - b", "Rate - c", "Rate - d"]),
        ("id,R,Unnamed: 2,x,y\n,a,b,Response,Response", ["id", "R - a", "R - b", "x", "y"]),
        ("id,R,,x,y\n,a,b,,Open-Ended\xa0Response", ["id", "R - a", "R - b", "x", "y"]),
        ("Title,,,,\nid,a,b,c,d", ["id", "a", "b", "c", "d"]),
    ],
)
def test_two_heading_rows_are_joined(read, header, names):
    table, _ = read(header + "\n1,2,3,4,5" * 4)
    assert (list(table), cells(table)) == (names, [[1, 2, 3, 4, 5]] * 4)


def test_a_forgotten_heading_is_not_taken_from_the_first_case(read):
    for rows in (answers(30), [[f"a{case}", f"b{case}", f"c{case}"] for case in range(30)]):
        with pytest.raises(DataError, match=r"Column 2 has no name.*header_rows"):
            read([["a", "", "c"], *rows])


@pytest.mark.parametrize(
    ("header", "renamed"),
    [
        (["record_id", "pets___1", "pets___2", "intake_complete"], {}),
        (["Study ID", "Complete?", "Pets (choice=Cat)", "Complete?"], {3: "Complete? (2)"}),
        (["Record ID", "Date", "", "Date"], {2: "Unnamed: 2", 3: "Date (2)"}),
        (["id", "G01Q01[SQ001]", "G01Q01[SQ002]", "G01Q02[other]"], {}),
        (["id", "lastpage", "Info", "Info"], {3: "Info (2)"}),
        (["id", "Info", "A[SQ001]", "Info"], {3: "Info (2)"}),
        (["Antwort ID", "Hinweis", "Alter", "Hinweis"], {3: "Hinweis (2)"}),
        (["id. Response ID", "Q1[a]. Rate [Price]", "Q1[b]. Rate [Speed]", "Q2. Why?"], {}),
        (["Response ID", "Rate [Price]", "Comment", "Comment"], {3: "Comment (2)"}),
        (["Timestamp", "Why?", "Why?", "Why? (2)"], {2: "Why? (3)"}),
        (["Tidstämpel", "Rate\nthese [A]", "Say more", "Say more"], {3: "Say more (2)"}),
    ],
)
def test_redcap_limesurvey_and_google_forms(read, header, renamed):
    rows = [[case, *row] for case, row in enumerate(answers(10))]
    table, said = read([header, *rows])
    assert list(table) == [renamed.get(position, name) for position, name in enumerate(header)]
    assert cells(table) == rows
    assert ("repeated or empty headings" in said) if renamed else not said


def test_limesurvey_with_codes_under_the_texts(read):
    rows = [[case, 2, *row] for case, row in enumerate(answers(10))]
    codes = ["id", "lastpage", "Q1_a", "Q1_b", "Q2"]
    table, _ = read([["Response ID", "Last page", "Rate", "Rate", "Why?"], codes, *rows], "tsv")
    assert (list(table), cells(table)) == (codes, rows)
    assert table.attrs["descriptions"]["Q1_b"] == "Rate"


@pytest.mark.parametrize("long_text", [0, 10**6])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
def test_r_row_names(read, monkeypatch, delimiter, quoting, long_text):
    monkeypatch.setattr(delimited, "_LONG_TEXT", long_text)
    expected = pd.DataFrame({"x": [0.5, 1.5, 2.25], "y": [3, 4, 5], "g": ["a", "b", "a"]})
    for names in ([1, 2, 3], ["Fiat", "Audi", "Saab"]):
        named = expected.set_axis(list(map(str, names)))
        table, said = read(named.to_csv(sep=delimiter, index_label=False, quoting=quoting))
        assert table.pop("Unnamed: 0").tolist() == names
        assert_frame_equal(table, expected)
        assert ("row names" in said) == (quoting == csv.QUOTE_MINIMAL)


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ('"a" "b"\n"x, y" 1,5\n"z" NA\n', "a|b", [["x, y", 1.5], ["z", ""]]),
        ('"x"\n"u"\t5\n"v"\t7\n', "Unnamed: 0|x", [["u", 5], ["v", 7]]),
        ('"x"\n"1" 5\n"2" 7\n', "Unnamed: 0|x", [[1, 5], [2, 7]]),
        ('"a" "b"\n"say \\"no\\"" 1\n"z" 2\n', "a|b", [['say "no"', 1], ["z", 2]]),
        ("a b c d\n1  3 4\n5 6 7 8\n", "a|b|c|d", [[1, "", 3, 4], [5, 6, 7, 8]]),
        ("x y\n1,5 2\n3,25 4,5\n", "x|y", [[1.5, 2], [3.25, 4.5]]),
        ("   a     b\n 1.5    20\n10.0     3\n", "a|b", [[1.5, 20], [10, 3]]),
        ("     a   b\n0  1.5  20\n1  NaN   3\n", "Unnamed: 0|a|b", [[0, 1.5, 20], [1, "", 3]]),
        ("name     age\nAnn Lee   31\nBo Wu      4\n", "name|age", [["Ann Lee", 31], ["Bo Wu", 4]]),
        (
            "home town  n  body mass\nNew York   1        2.5\nOslo                3.5\n",
            "home town|n|body mass",
            [["New York", 1, 2.5], ["Oslo", "", 3.5]],
        ),
        ("a    b\n---  ---\n1    x\n2    y\n", "a|b", [[1, "x"], [2, "y"]]),
        ("| a | b |\n|:--|--:|\n| u | x |\n| v | y |\n", "a|b", [["u", "x"], ["v", "y"]]),
        (" a | b\n---+---\n 1 | x\n 2 | y\n(2 rows)\n", "a|b", [[1, "x"], [2, "y"]]),
        ("+---+---+\n| a | b |\n+---+---+\n| 1 | x |\n+---+---+\n", "a|b", [[1, "x"]]),
        ("a,b\n-,-\n1,x\n2,y\n", "a|b", [[1, "x"], [2, "y"]]),
        ("a,b,c\n-,kg,[-]\nx,1,2\ny,3,4\n", "a|b|c", [["x", 1, 2], ["y", 3, 4]]),
        ("a,b\n1,x,\n2,y,\n", "a|b", [[1, "x"], [2, "y"]]),
    ],
)
def test_spaces_rules_and_units(read, text, names, expected):
    table, _ = read(text)
    assert (list(table), cells(table)) == (names.split("|"), expected)
    assert table.attrs.get("descriptions", {}) == ({"b": "kg"} if "kg" in text else {})


@pytest.mark.parametrize(
    "text",
    [
        "Full name\nAnn Lee\nBo Wu\nCy Young",
        "name\nAnn Lee\nBo Wu\nCy Young",
        "Age group\n18 years\n25 years\n40 years",
        "Date of birth\n12 March 1990\n3 May 1985\n1 June 2001",
        "Main reason\nToo far\nIt costs too much\nNo time",
        "address\n1 High\n2 Low\n3 Mill",
    ],
)
def test_a_column_of_phrases_stays_whole(read, text):
    table, said = read(text)
    assert ([*table, *table.iloc[:, 0]], said) == (text.split("\n"), "")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("x\n1,5\n3,25\n", 2),
        ("a,b\nx,1,2\ny,3\nz,4,5\n", 2),
        ("a,b\nx,1,2\nx,3,4\n", 2),
        ("a b c d\n" + "1 2 3 4\n" * 9 + "1 2 3\n", 11),
        ('"a" "b"\n' + "".join(f'"{row}" 1 2\n' for row in range(12)) + '"12" 1\n', 14),
    ],
)
def test_ragged_rows_are_refused(read, text, line):
    with pytest.raises(DataError, match=f"Line {line} has . cells"):
        read(text)
