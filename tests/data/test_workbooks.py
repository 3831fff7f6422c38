"""Choosing a sheet, cells far from the table, and the types of a workbook's cells."""

import datetime as dt
import io
import re
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlrd
import xlwt
from openpyxl.chart import BarChart, Reference
from pandas.testing import assert_frame_equal

from mixfa import DataError, DataWarning, read_table
from mixfa.data.io.formats.extents import xlsx_extent

ROWS = [["name", "age"], ["Ann", 31], ["Bo", 45], ["Cy", 27]]
TABLE = pd.DataFrame(ROWS[1:], columns=ROWS[0])


def workbook(rows=ROWS):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, **options):
        if isinstance(book, dict):
            with zipfile.ZipFile(tmp_path / "book", "w") as archive:
                for name, content in book.items():
                    archive.writestr(name, content)
        elif isinstance(book, bytes):
            (tmp_path / "book").write_bytes(book)
        else:
            book.save(tmp_path / "book")
        return read_table(tmp_path / "book", **options)

    return read


def ods_cell(value, repeat=1):
    start = f'<table:table-cell table:number-columns-repeated="{repeat}"'
    if value is None:
        return f"{start}/>"
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    text = "<text:s/>" if value == " " else value
    return f"{start} office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"


def ods_row(*cells, repeat=1):
    start = f'<table:table-row table:number-rows-repeated="{repeat}">'
    return f"{start}{''.join(cells)}</table:table-row>"


ODS_ROWS = "".join(ods_row(*map(ods_cell, row), ods_cell(None, 16382)) for row in ROWS)


def ods(manifest="<manifest/>", **sheets):
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{name}">{rows}</table:table>'
        for name, rows in sheets.items()
    )
    return {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": manifest,
        "content.xml": '<office:document-content><style:style style:name="hidden" '
        'style:family="table"><style:table-properties table:display="false"/></style:style>'
        f"<office:spreadsheet>{tables}</office:spreadsheet></office:document-content>",
    }


def ods_corner(value):
    empty = ods_row(ods_cell(None, 16384), repeat=2**20 - len(ROWS) - 1)
    return ODS_ROWS + empty + ods_row(ods_cell(None, 16383), ods_cell(value))


class SharedText(int):
    """The position of a text among an .xlsb file's shared ones, which are "x" and " "."""


def xlsb(corner):
    def record(kind, body=b""):
        head = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
        return bytes([*head, len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for row, left, values in [*((i, 0, r) for i, r in enumerate(ROWS)), (2**20 - 1, 16383, corner)]:
        sheet += record(0, struct.pack("<I13x", row))
        for column, value in enumerate(values, left):
            kind, body = (
                (6, wide(value)) if isinstance(value, str) else (5, struct.pack("<d", value))
            )
            if isinstance(value, SharedText):
                kind, body = 7, struct.pack("<I", value)
            sheet += record(kind, struct.pack("<I4x", column) + body)
    link = '<Relationship Id="rId1" Type="{}/worksheet" Target="worksheets/sheet1.bin"/>'
    root = '<Relationship Id="rId1" Type="{}/officeDocument" Target="xl/workbook.bin"/>'
    schema = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    entry = record(156, bytes(8) + wide("rId1") + wide("Data"))
    return {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": f"<Relationships>{root.format(schema)}</Relationships>",
        "xl/_rels/workbook.bin.rels": f"<Relationships>{link.format(schema)}</Relationships>",
        "xl/sharedStrings.bin": record(159, struct.pack("<II", 2, 2))
        + b"".join(record(19, b"\0" + wide(text)) for text in "x "),
        "xl/workbook.bin": entry + record(144) + record(132),
        "xl/worksheets/sheet1.bin": sheet + record(146),
    }


def xls(corner, n_sheets=1, is_encrypted=False):
    """Sheets of the numbers 1 to 4 under two headings in D and E, and a string in the corner."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def label(row, column, text):
        return record(0x204, struct.pack("<3HHB", row, column, 0, len(text), 0) + text.encode())

    def run(row, *numbers):
        cells = b"".join(struct.pack("<HI", 0, number << 2 | 2) for number in numbers)
        return record(0xBD, struct.pack("<HH", row, 3) + cells + struct.pack("<H", 4))

    sheet = record(0x809, struct.pack("<HH12x", 0x600, 0x10))
    sheet += record(0x200, struct.pack("<IIHH2x", 0, 65536, 0, 256))
    sheet += label(0, 3, "a") + label(0, 4, "b") + run(1, 1, 2) + run(2, 3, 4)
    sheet += label(65535, 255, corner) + record(0x0A)
    stream = record(0x809, struct.pack("<HH12x", 0x600, 5))
    stream += record(0x2F, b"\x01\x00") if is_encrypted else b""
    first = len(stream) + 13 * n_sheets + 4
    for index in range(n_sheets):
        stream += record(0x85, struct.pack("<I2xBBB", first + index * len(sheet), 1, 0, 65 + index))
    return compound_file(stream + record(0x0A) + sheet * n_sheets)


def compound_file(stream):
    """A header, then sectors of 512 bytes: two allocation tables, the directory and the stream."""

    def entry(name, kind, child, start, size):
        wide = name.encode("utf-16-le")
        return struct.pack(
            "<64sHBB3i36xiQ", wide, len(wide) + 2, kind, 1, -1, -1, child, start, size
        )

    def chain(first, length):
        return struct.pack(f"<{length}i", *range(first + 1, first + length), -2)

    stream += bytes(-len(stream) % 512)
    size, is_small = len(stream), len(stream) < 4096  # a small stream lies within the root's
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10i", 0, 1, 2, 0, 4096, *((1, 1) if is_small else (-2, 0)), -2, 0, 0)
    tables = struct.pack("<3i", -3, -2, -2) + chain(3, size // 512), chain(0, size // 64)
    directory = entry("Root Entry", 5, 1, *((3, size) if is_small else (-2, 0)))
    directory += entry("Workbook", 2, -1, 0 if is_small else 3, size)
    sectors = [part.ljust(512, b"\xff") for part in (header, *tables)]
    return b"".join([*sectors, directory.ljust(512, b"\0"), stream])


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_when_named(read, state):
    book = workbook()
    lookup = book.create_sheet("Lookup", 0)
    for row in [["code", "rate"], *([i, i / 2] for i in range(50))]:
        lookup.append(row)
    lookup.sheet_state = state
    chart = BarChart()
    chart.add_data(Reference(lookup, 1, 1, 2, 50))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    book.active = 2
    assert_frame_equal(read(book), TABLE)
    assert read(book, sheet="Lookup").shape == read(book, sheet=1).shape == (50, 2)
    book["Sheet"].delete_rows(1, 4)
    with pytest.raises(DataError, match=r"No visible sheet.*'Lookup'"):
        read(book)


def test_a_hidden_opendocument_sheet_is_not_chosen(read):
    assert_frame_equal(read(ods(hidden=ODS_ROWS * 3, data=ODS_ROWS)), TABLE)


@pytest.mark.parametrize("cell", ["BZ1048576", "XFD1048576", "A1048576", "XFD1", "Z900"])
def test_a_far_space_is_ignored_and_a_far_value_is_named(read, cell):
    book = workbook()
    book.active[cell] = " "
    assert_frame_equal(read(book), TABLE)
    book.active[cell] = 7
    with pytest.raises(DataError, match=f"Cell {cell} of sheet 'Sheet' has '7'"):
        read(book)


def test_a_far_cell_in_another_sheet_neither_stops_the_reading_nor_wins(read):
    book = workbook()
    notes = book.create_sheet("Notes")
    notes["A1"], notes["XFD1048576"] = "see", "here"
    with pytest.warns(DataWarning, match="'Sheet' was read, and not 'Notes'"):
        assert_frame_equal(read(book), TABLE)


def test_a_note_beside_the_table_is_named(read):
    book = workbook()
    book.active["E4"] = "check"
    with pytest.raises(DataError, match="Cell E4"):
        read(book)


def test_cases_after_many_empty_rows_can_be_kept(read):
    book = workbook()
    book.active["B300"] = 50
    age = read(book, keep_empty_rows=True)["age"]
    assert (len(age), age.iloc[-1], age.count()) == (299, 50, 4)


def test_a_table_far_from_the_corner_keeps_its_line_numbers(read):
    book = openpyxl.Workbook()
    for row, values in enumerate([["x", "y"], *([i, i] for i in range(30)), [1, "oops"]], 900_001):
        for column, value in enumerate(values, 16_000):
            book.active.cell(row, column, value)
    with pytest.raises(DataError, match="Line 900032 has 'oops'"):
        read(book)
    assert read(book, skip_footer=1)["y"].tolist() == list(range(30))


def test_cells_scattered_too_widely_are_refused(read):
    book = workbook()
    for step in range(5, 4000):
        book.active.cell(step, step, 1)
    with pytest.raises(DataError, match="EWU3999"):
        read(book)


def test_cells_that_leave_their_position_to_be_counted(read, tmp_path):
    book = workbook()
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = re.sub(rb' r="[AB]?\d"', b"", parts[sheet])
    assert_frame_equal(read(parts), TABLE)


@pytest.mark.parametrize("declared", [b"", b'<dimension ref="A1:B2"/>'])
@pytest.mark.parametrize("references", [rb"^$", rb' r="[A-Z]+\d+"'])
def test_the_range_that_a_sheet_declares_is_not_trusted(read, declared, references):
    book = workbook()
    book.active["A1048576"] = 7
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = re.sub(references, b"", re.sub(rb"<dimension[^>]*>", declared, parts[sheet]))
    assert xlsx_extent(parts[sheet]).area >= 2**20  # so that calamine is spared it
    with pytest.raises(DataError, match="Cell A1048576 of sheet 'Sheet' has '7'"):
        read(parts)


def test_far_and_repeated_cells_in_opendocument(read):
    assert_frame_equal(read(ods(data=ods_corner(" "))), TABLE)
    spaces = ods_row(ods_cell(" ", 16384), repeat=10**6)
    twins = ods_row(ods_cell("Di"), ods_cell(9), repeat=2) + ods_row(ods_cell(5, 2))
    table = read(ods(data=ODS_ROWS + twins + spaces), text=["name"])
    assert table.iloc[3:].to_numpy().tolist() == [["Di", 9], ["Di", 9], ["5", 5]]
    blank = ods_row(ods_cell(None, 16384), repeat=10**5)
    with pytest.raises(DataError, match="Cell A100005 of sheet 'data' has '7'"):
        read(ods(data=ODS_ROWS + blank + ods_row(ods_cell(7))))


@pytest.mark.parametrize("rows", [ods_corner(7), ods_row(ods_cell(1, 16384), repeat=2**20)])
def test_an_opendocument_sheet_that_is_too_sparse_is_refused_alone(read, rows):
    book = ods(**{"R&amp;D": rows, "data": ODS_ROWS * 2})
    assert read(book, sheet="data", header_rows=0).shape == (8, 2)
    for attempt in (lambda: read(book, sheet="R&D"), lambda: read(ods(**{"R&amp;D": rows}))):
        with pytest.raises(DataError, match=r"'R&D' reaches to cell XFD1048576.* Delete the"):
            attempt()


def test_a_far_cell_in_a_binary_workbook(read):
    for corner in ([], [" "], [SharedText(1)]):
        assert_frame_equal(read(xlsb(corner)), TABLE)
    for value in (7, "x", SharedText(0)):
        with pytest.raises(DataError, match=r"'Data' reaches to cell XFD1048576.* Delete the"):
            read(xlsb([value]))


@pytest.mark.parametrize("n_sheets", [2, 40])  # calamine takes 537 MB for each, and refuses seven
def test_far_cells_in_the_sheets_of_a_legacy_workbook(read, n_sheets, monkeypatch):
    loaded, load = [], xlrd.Book.sheet_by_name

    def recording(book, name):
        loaded.append(name)
        return load(book, name)

    monkeypatch.setattr(xlrd.Book, "sheet_by_name", recording)
    table = read(xls(" ", n_sheets), sheet="B")
    assert table.to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    with pytest.warns(DataWarning, match="Sheet 'A' was read, and not 'B'"):
        assert_frame_equal(read(xls(" ", n_sheets)), table)
    assert loaded == ["B", "A"]
    with pytest.raises(DataError, match="Cell IV65536 of sheet 'A'"):
        read(xls("x", n_sheets), sheet="A")


def test_a_far_space_does_not_change_how_a_legacy_workbook_is_read(read):
    columns = {
        "yyyy-mm-dd": [dt.date(2021, 3, 14), dt.date(1900, 3, 1)],
        "yyyy-mm-dd hh:mm": [dt.datetime(2021, 3, 14, 1, 2, 3), dt.datetime(1950, 1, 1)],
        "hh:mm": [dt.time(8, 30), dt.time(0)],
        "[h]:mm:ss": [1.25, 0],
        "General": [True, False],
        "0.0": [1.5, 2],
    }
    book = xlwt.Workbook()
    hidden, sheet = book.add_sheet("Hidden"), book.add_sheet("Data")
    hidden.visibility = 1
    for row in range(30):
        hidden.write(row, 0, row)
    for column, (pattern, values) in enumerate(columns.items()):
        for row, value in enumerate(["abcdef"[column], *values]):
            sheet.write(row, column, value, xlwt.easyxf(num_format_str=pattern))
    sheet.write(3, 0, dt.date(2000, 1, 1), xlwt.easyxf(num_format_str="yyyy-mm-dd"))
    sheet.row(3).set_cell_error(5, "#DIV/0!")
    book.save(compact := io.BytesIO())
    sheet.write(65535, 255, " ")
    book.save(sparse := io.BytesIO())
    table = read(sparse.getvalue())
    assert_frame_equal(table, read(compact.getvalue()))
    assert "".join(dtype.kind for dtype in table.dtypes) == "MMOmbf"


def test_only_an_encrypted_workbook_is_told_of_a_password(read):
    locked = ods("<manifest:file-entry><manifest:encryption-data/></manifest:file-entry>")
    with pytest.raises(DataError, match="without a password"):
        read(locked | {"content.xml": bytes(range(256))})
    with pytest.raises(DataError, match="without a password"):
        read(xls(" ", is_encrypted=True))
    old, new = (
        name.encode("utf-16-le").ljust(64, b"\0") for name in ("Workbook", "EncryptedPackage")
    )
    with pytest.raises(DataError, match="without a password"):
        read(compound_file(bytes(5000)).replace(old + b"\x12", new + b"\x22"))
    for attempt in (
        lambda: read({"[Content_Types].xml": "<Types/>", "xl/workbook.xml": "<workbook"}),
        lambda: read({"[Content_Types].xml": "<Types/>", "word/document.xml": "<document/>"}),
        lambda: read(xls(" ")[:100]),
    ):
        with pytest.raises(DataError, match="Cannot read the file as a workbook") as caught:
            attempt()
        assert "password" not in str(caught.value).rpartition(": ")[2]


@pytest.mark.parametrize(
    "space", ["A9", "XFD1048576"]
)  # calamine reads one, and openpyxl the other
def test_cells_keep_their_types(read, space):
    day, moment = dt.date(2021, 3, 14), dt.datetime(1900, 2, 28, 1, 2, 3, 250_000)
    book = workbook(
        [
            ["typed", "day", "moment", "time", "span", "flag", "mixed"],
            ["2021-03-14", day, moment, dt.time(8, 30), dt.timedelta(hours=30), True, day],
            [None, "#DIV/0!", "1885-05-06", None, None, None, "soon"],
            ["2021-03-14", day, day, dt.time(0), dt.timedelta(0), False, day],
        ]
    )
    book.active[space] = " "
    expected = {
        "typed": ["2021-03-14", np.nan, "2021-03-14"],
        "day": np.array([day, None, day], "M8[us]"),
        "moment": np.array([moment, "1885-05-06", day], "M8[us]"),
        "time": [dt.time(8, 30), None, dt.time(0)],
        "span": np.array([dt.timedelta(hours=30), None, 0], "m8[us]"),
        "flag": pd.array([True, None, False]),
        "mixed": ["2021-03-14", "soon", "2021-03-14"],
    }
    assert_frame_equal(read(book), pd.DataFrame(expected))
    assert read(book, text=["day"])["day"][0] == "2021-03-14"


@pytest.mark.parametrize("space", ["A9", "XFD1048576"])
def test_a_date_stored_as_a_negative_number_is_not_taken_for_a_time(read, space):
    born = [dt.datetime(1885, 5, 6), dt.datetime(1950, 1, 1), dt.datetime(1700, 1, 2, 18)]
    book = workbook([["born"], *zip(born)])
    book.active[space] = " "
    with pytest.warns(DataWarning, match="2 dates.* cell A2 is 1885-05-06"):
        assert read(book)["born"].tolist() == born


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_number_cell_is_never_read_as_grouped_thousands(read, decimal):
    numbers = [1.125, 2.375, 846, 123.456, 1e-7, 1e22]
    book = workbook([["dose", "n"], *((number, 1) for number in numbers)])
    assert read(book, decimal=decimal)["dose"].tolist() == numbers
