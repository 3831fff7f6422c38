"""Workbooks, Parquet, SPSS and Stata, written and read by their own libraries."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import mixfa
from mixfa.data.io.formats import Options
from mixfa.data.io.reading import read_source
from mixfa.data.io.writing import write_table


@pytest.mark.parametrize(
    "name", ["t.csv", "t.tsv.gz", "t.csv.xz", "t.parquet", "t.xlsx", "t.sav", "t.dta"]
)
def test_penguins_come_back_from_every_format_whatever_the_file_is_called(name, tmp_path):
    penguins = mixfa.load_penguins()
    write_table(penguins, tmp_path / name)
    found = mixfa.read_table((tmp_path / name).rename(tmp_path / "download"))
    assert_frame_equal(found.convert_dtypes(), penguins.convert_dtypes(), check_dtype=False)


def test_a_zip_must_hold_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", "a,b\n1,2\n")
        archive.writestr("__MACOSX/._t.csv", "")
    assert mixfa.read_table(tmp_path / "t.zip").shape == (1, 2)
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.writestr("other.csv", "")
    with pytest.raises(mixfa.DataError, match="Unpack"):
        mixfa.read_table(tmp_path / "t.zip")


def test_a_workbook_as_people_lay_it_out(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Answers")
    rows = [
        ["Staff survey"],
        [],
        ["name", "dose", "age"],
        ["Ann", 1.234, "31"],
        ["Bo", "n/a", 45],
        ["Total", 1.234, 76],
    ]
    for row in rows:
        sheet.append([None, *row])
    book.create_sheet("Codes").append(["x"]), book["Codes"].append(["y"])
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(mixfa.DataWarning) as seen:
        table = mixfa.read_table(tmp_path / "t.xlsx")
    assert len(seen) == 3  # the other sheet, the title and the total
    assert_frame_equal(
        table, pd.DataFrame({"name": ["Ann", "Bo"], "dose": [1.234, np.nan], "age": [31, 45]})
    )
    assert list(mixfa.read_table(tmp_path / "t.xlsx", sheet="Codes")) == ["x"]
    with pytest.raises(mixfa.DataError, match="'Answers'"):
        mixfa.read_table(tmp_path / "t.xlsx", sheet="answers")


def test_a_workbook_keeps_formulas_as_text(tmp_path):
    write_table(pd.DataFrame({"=a": ["=1+1", "{=SUM(A1)}", "mailto:x"]}), tmp_path / "t.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active]
    assert [(c.value, c.data_type, c.hyperlink) for c in cells] == [
        (text, "s", None) for text in ("=a", "=1+1", "{=SUM(A1)}", "mailto:x")
    ]


def test_spss_labels_order_and_user_missing_codes(tmp_path):
    cells = {
        "mood": [30.0, 10, 99, 20],
        "town": [1.0, 2, 3, 1],
        "pain": [1.0, 3, 5, 2],
        "age": [40.0, -1, 7, 8],
    }
    pyreadstat.write_sav(
        pd.DataFrame(cells),
        str(tmp_path / "t.sav"),
        variable_value_labels={
            "mood": {10: "sad", 20: "fine", 30: "glad", 99: "refused"},
            "town": {1: "None", 2: "Oslo", 3: "Oslo"},
            "pain": {1: "least", 5: "most"},
        },
        missing_ranges={"mood": [99], "age": [{"lo": -9, "hi": -1}]},
        variable_measure={"mood": "ordinal", "town": "nominal", "pain": "scale"},
    )
    source = read_source(tmp_path / "t.sav", Options())
    table = source.table
    assert table["mood"].dtype == pd.CategoricalDtype(["sad", "fine", "glad"], ordered=True)
    assert table["town"].dtype == pd.CategoricalDtype(["None", "Oslo (2)", "Oslo (3)"])
    assert table["pain"].tolist() == [1, 3, 5, 2]
    assert table.isna().sum().tolist() == [1, 0, 0, 1]
    write_table(table.fillna({"mood": "fine"}), tmp_path / "out.sav", source)
    assert pyreadstat.read_sav(str(tmp_path / "out.sav"))[0]["mood"].tolist() == [30, 10, 20, 20]


def test_stata_labels_and_extended_missing_codes(tmp_path):
    cells = pd.DataFrame({"origin": [1, 0, "a", 1]}, dtype=object)
    labels = {"variable_value_labels": {"origin": {0: "home", 1: "abroad"}}}
    pyreadstat.write_dta(
        cells, str(tmp_path / "t.dta"), missing_user_values={"origin": ["a"]}, **labels
    )
    origin = mixfa.read_table(tmp_path / "t.dta")["origin"]
    assert (list(origin.cat.categories), origin.cat.codes.tolist()) == (
        ["home", "abroad"],
        [1, 0, -1, 1],
    )
