"""Opening a workbook, and choosing and loading one of its sheets."""

import datetime
import io
import re
import struct
import tempfile
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mixfa.data.io.formats.packing import packed, sheet_parts
from mixfa.data.io.formats.packing.markup import xlsx_cells
from mixfa.data.io.formats.packing.positions import Packing, cell_name
from mixfa.errors import DataError, DataWarning, listing, warn

# What a damaged file raises while its sheets are located and packed.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, ElementTree.ParseError, struct.error),
    *(LookupError, UnicodeDecodeError, RuntimeError),
)


@dataclass(frozen=True)
class Sheet:
    """A sheet without the rows and columns that are empty, or that hold only spaces."""

    name: str
    cells: list[list[Any]]  # by row, with "" for an empty cell
    rows: list[int]  # each row's position in the whole sheet, from 0
    columns: list[int]

    def cell_name(self, row: int, column: int) -> str:
        return cell_name(self.rows[row], self.columns[column])


def load_sheet(raw: bytes, wanted: str | int | None) -> Sheet:
    """Load a sheet by its name or its position. None chooses the largest visible worksheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        smaller, packings = packed(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(smaller))
        if wanted is None:
            sheet = _largest(book, packings)
        else:
            sheet = _load(book, _named(book.sheet_names, wanted), packings)
        if sheet.name in packings and (last := packings[sheet.name].overflow):
            raise DataError(
                f"Sheet {sheet.name!r} reaches to cell {last}, which is too large an area for so "
                "few stored cells. Delete the rows and columns outside the table, or export it "
                "as CSV."
            )
        if raw.startswith(b"PK"):
            _restore_early_dates(sheet, zipfile.ZipFile(io.BytesIO(raw)))
    except (CalamineError, *_DAMAGE) as error:
        if _is_encrypted(raw):
            raise DataError("The workbook is encrypted. Save it without a password.") from None
        raise DataError(
            f"Cannot read the file as a workbook ({error}). Copy it again, or export it as CSV."
        ) from None
    return sheet


def _is_encrypted(raw: bytes) -> bool:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    if raw.startswith(b"PK"):  # of the encrypted formats, only OpenDocument is still a zip
        with suppress(*_DAMAGE), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return b"encryption-data" in archive.read("META-INF/manifest.xml")
        return False
    # calamine says why it cannot open a file only if a suffix tells it the format.
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("xlsx", "xls"):
            (copy := Path(folder, f"book.{suffix}")).write_bytes(raw)
            try:
                CalamineWorkbook.from_path(str(copy))
            except PasswordError:
                return True
            except (CalamineError, OSError):
                continue
    return False


def _named(names: list[str], wanted: str | int) -> str:
    if str(wanted) in names:
        return str(wanted)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise DataError(
        f"There is no sheet {wanted!r}. Set the option sheet to one of {listing(names)}."
    )


def _largest(book: Any, packings: dict[str, Packing]) -> Sheet:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    worksheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    hidden = [sheet.name for sheet in worksheets if sheet.visible != SheetVisibleEnum.Visible]
    largest, sizes = None, {}
    for name in (sheet.name for sheet in worksheets if sheet.name not in hidden):
        sheet = _load(book, name, packings)
        is_unread = name in packings and packings[name].overflow
        sizes[name] = packings[name].n_cells if is_unread else len(sheet.rows) * len(sheet.columns)
        if largest is None or sizes[name] > sizes[largest.name]:
            largest = sheet
    if largest is None or (hidden and sizes[largest.name] <= 1):
        advice = f" To read a hidden one, set the option sheet to one of {listing(hidden)}."
        raise DataError(f"No visible sheet holds a table.{advice if hidden else ''}")
    if others := [name for name, size in sizes.items() if size > 1 and name != largest.name]:
        warn(
            f"Sheet {largest.name!r} was read, and not {listing(others)}. To choose, set the "
            "option sheet.",
            DataWarning,
        )
    return largest


def _load(book: Any, name: str, packings: dict[str, Packing]) -> Sheet:
    stored = book.get_sheet_by_name(name)
    top, left = stored.start or (0, 0)
    rows, cells = [], []
    for position, row in enumerate(stored.to_python(skip_empty_area=True), top):
        if row.count("") < len(row) and any(map(_is_filled, row)):
            rows.append(position)
            cells.append(row)
    width = len(cells[0]) if cells else 0
    kept = [column for column in range(width) if any(_is_filled(row[column]) for row in cells)]
    if len(kept) < width:
        cells = [[row[column] for column in kept] for row in cells]
    columns = [left + column for column in kept]
    if packing := packings.get(name):
        rows, columns = [packing.rows[i] for i in rows], [packing.columns[i] for i in columns]
    return Sheet(name, cells, rows, columns)


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _restore_early_dates(sheet: Sheet, archive: zipfile.ZipFile) -> None:
    """Correct, in place, the dates with a negative day number, which calamine takes for times."""
    times = {
        (sheet.rows[row], sheet.columns[column]): (row, column)
        for row, cells in enumerate(sheet.cells)
        if datetime.time in map(type, cells)
        for column, cell in enumerate(cells)
        if isinstance(cell, datetime.time)
    }
    part = sheet_parts(archive).get(sheet.name, "") if times else ""
    if not part.endswith(".xml") or b"v>-" not in (xml := archive.read(part)):
        return
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    is_1904 = any(re.search(rb"date1904=.(1|true)", book) for book in books)
    epoch = datetime.datetime(1904, 1, 1) if is_1904 else datetime.datetime(1899, 12, 30)
    restored = []
    for cell in xlsx_cells(xml):
        if cell[:2] in times and (
            days := re.search(rb"v>(-[\d.]+(?:[eE][-+]?\d+)?)<", cell.content)
        ):
            row, column = times[cell[:2]]
            try:
                span = datetime.timedelta(milliseconds=round(float(days[1]) * 86_400_000))
                sheet.cells[row][column] = epoch + span if float(days[1]) <= -1 else span
            except OverflowError:
                sheet.cells[row][column] = float(days[1])
            restored.append((row, column))
    if restored:
        row, column = restored[0]
        warn(
            f"{len(restored)} dates or times are stored as negative numbers, which Excel cannot "
            f"show. They were counted back from {epoch:%Y-%m-%d}, so that cell "
            f"{sheet.cell_name(row, column)} is {sheet.cells[row][column]}. Check it, as some "
            "programs count from a day later.",
            DataWarning,
        )
