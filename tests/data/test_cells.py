"""Cells that are easy to misread: each must have its right value, or be named."""

import numpy as np
import pandas as pd
import pytest

from mixfa import DataError, DataWarning, read_table
from mixfa.data.io.writing import write_table


@pytest.fixture
def read(tmp_path):
    def read(columns, sep=",", **options):
        path = tmp_path / "table.csv"
        pd.DataFrame(columns).to_csv(path, index=False, sep=sep)
        return read_table(path, **options)

    return read


def values(cells):
    return cells.astype(object).where(cells.notna(), None).tolist()


class TestThousands:
    @pytest.mark.parametrize("seed", range(10))
    @pytest.mark.parametrize("sep", [",", ";", "\t"])
    def test_points_beside_whole_hundreds_group_thousands(self, read, seed, sep):
        rng = np.random.default_rng(seed)
        prices = rng.integers(300, 9000, 300 if seed % 2 else 60)
        heights = rng.normal(1.7, 0.1, len(prices)).round(2)
        written = [f"{price:,}".replace(",", ".") for price in prices]
        with pytest.warns(DataWarning, match="Read as thousands.*'price'.*decimal"):
            table = read({"price": written, "height": heights}, sep)
        assert values(table.price) == prices.tolist()
        assert values(table.height) == heights.tolist()

    @pytest.mark.parametrize(
        "written",
        [
            ["1.000", "2.500", "846.000"],
            ["0", "1.250", "2.500"],
            ["2", "1.125", "3.375", "4"],
            ["1200", "1.500", "846"],
            ["150", "120.125", "133.375"],
        ],
    )
    def test_three_decimals_stay_decimals(self, read, written):
        assert values(read({"x": written, "y": "a"}).x) == list(map(float, written))

    def test_doubt_names_the_option_and_the_option_settles_it(self, read):
        columns = {"x": ["45", "1.250", "17.500", "60"], "y": "a"}
        with pytest.raises(DataError, match=r"Line 3 has '1\.250'.*decimal"):
            read(columns)
        assert values(read(columns, decimal=".").x) == [45, 1.25, 17.5, 60]
        assert values(read(columns, decimal=",").x) == [45, 1250, 17500, 60]

    def test_one_column_of_thousands_casts_doubt_on_the_next(self, read):
        with pytest.raises(DataError, match=r"'12\.000' in column 'y'"):
            read({"x": ["846", "1.000", "2.500"], "y": ["12.000", "13.500", "9.100"]})


class TestChoices:
    @pytest.mark.parametrize("beside", [[1.5], [7], ["a"]], ids=["points", "integers", "text"])
    @pytest.mark.parametrize(
        "written",
        [
            ["1", "2", "3", "1,2", "1,3", "2,3"],
            ["1", "2", "3"] * 20 + ["1,2,3"],
            ["1", "12", "1, 12", "3"],
        ],
    )
    def test_lists_stay_text(self, read, written, beside):
        with pytest.warns(DataWarning, match="several choices.*'uses'"):
            assert values(read({"uses": written, "x": beside * len(written)}).uses) == written

    @pytest.mark.parametrize(
        "written",
        [
            ["1", "1,3", "1,7", "2", "2,3", "2,7", "3", "3,3"],
            ["1", "1,5", "2", "2,5", "3", "4,5", "5"],
            ["1,6", "1,7", "1,8", "2"],
            ["1,2", "1,3", "2,0"],
        ],
        ids=["grades", "halves", "heights", "padded"],
    )
    def test_decimal_commas_stay_numbers(self, read, written):
        expected = [float(text.replace(",", ".")) for text in written]
        assert values(read({"x": written, "y": 1}, ";").x) == expected

    def test_the_option_makes_them_numbers(self, read):
        table = read({"x": ["1", "2", "3", "1,2", "1,3"], "y": 1}, decimal=",")
        assert values(table.x) == [1, 2, 3, 1.2, 1.3]

    def test_two_decimal_marks_in_one_file_are_pointed_out(self, read):
        with pytest.warns(DataWarning, match="decimal comma.*'0,25' in 'x'"):
            assert values(read({"x": ["0,25", "3,5"], "y": [1.5, 2]}).x) == [0.25, 3.5]


@pytest.mark.parametrize("repeats", [1, 150], ids=["few", "many"])
@pytest.mark.parametrize(
    ("form", "number"),
    [("{}.50-", -0.5), ("{},50-", -0.5), ("{} -", 0), ("{},50- €", -0.5)],
)
def test_a_trailing_minus_is_a_sign(read, form, number, repeats):
    wholes = range(1, 2 * repeats + 1)
    written = [form.format(whole) for whole in wholes]
    written += [text.replace("-", "").strip() for text in written]
    with pytest.warns(DataWarning) as seen:
        cells = read({"x": written, "y": "a"}, ";").x
    assert "Read as negative" in str(seen[0].message)
    negatives = [number - whole for whole in wholes]
    assert values(cells) == negatives + [-x for x in negatives]


def test_a_dash_for_the_cents_is_no_sign(read):
    assert values(read({"x": ["12,-", "7,50"], "y": "a"}, ";").x) == [12, 7.5]


class TestWordsAmongNumbers:
    def test_none_among_counts_is_zero(self, read):
        with pytest.warns(DataWarning, match="Read as 0: 2 × 'None' in 'children'"):
            table = read({"children": ["None", "1", "2", "3", "None", ""], "y": "a"})
        assert values(table.children) == [0, 1, 2, 3, 0, None]

    def test_none_can_be_declared_missing(self, read):
        table = read({"x": ["None", "1", "2"], "y": "a"}, missing=["None"])
        assert values(table.x) == [None, 1, 2]

    @pytest.mark.parametrize("other", [["0", "1", "None"], ["1.5", "None", "2.5"]])
    def test_none_is_a_gap_in_a_file_that_marks_its_gaps_so(self, read, other):
        with pytest.warns(DataWarning, match="missing: 1 × 'None' in 'x'; 1 × 'None' in 'y'"):
            assert values(read({"x": ["None", "1", "2"], "y": other}).x) == [None, 1, 2]

    @pytest.mark.parametrize("word", ["missing", "k.A.", "-", "n.a."])
    def test_a_word_taken_for_a_gap_is_counted(self, read, word):
        with pytest.warns(DataWarning, match=f"missing: 2 × '{word}' in 'x'"):
            assert values(read({"x": [word, "0", word, "5"], "y": "a"}).x) == [None, 0, None, 5]

    def test_a_rare_detection_limit_is_not_to_be_made_a_gap(self, read):
        with pytest.raises(DataError, match=r"Line 2 has '<0\.5'.*limit.*do not make it a gap"):
            read({"crp": ["<0.5", *np.arange(1, 30) / 2], "y": "a"})


class TestDeclaredCodes:
    def test_a_mapping_adds_to_the_defaults_in_its_columns_alone(self, read):
        columns = {"age": ["99", "NA", "40"], "kg": [99, 80, 70], "q1": ["Don’t know", "1", "2"]}
        table = read(columns, missing={"age": 99, "q*": ["Don't know"]})
        assert list(map(values, (table.age, table.kg, table.q1))) == [
            [None, None, 40],
            [99, 80, 70],
            [None, 1, 2],
        ]

    @pytest.mark.parametrize("repeats", [1, 300], ids=["few", "many"])
    def test_a_code_is_matched_by_its_value(self, read, repeats):
        others = [f"{number},5" for number in range(repeats)]
        columns = {"x": ["-99,0", "-99,00", "999,90", "Don't know", "-990", *others], "y": "a"}
        table = read(columns, ";", missing=[-99, 999.9, "Don't know"])
        assert values(table.x)[:6] == [None, None, None, None, -990, 0.5]

    def test_an_unknown_column_is_an_error(self, read):
        with pytest.raises(DataError, match=r"missing names 'agee'.*'age'"):
            read({"age": [1, 2], "y": "a"}, missing={"agee": [9]})

    def test_a_mapping_serves_spss_files_too(self, tmp_path):
        write_table(pd.DataFrame({"a": [9, 1], "b": [9, 2]}), tmp_path / "table.sav")
        table = read_table(tmp_path / "table.sav", missing={"a": [9]})
        assert (values(table.a), values(table.b)) == ([None, 1], [9, 2])
