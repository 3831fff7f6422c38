"""Opening a workbook, and choosing and loading one of its sheets."""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from xml.parsers import expat

from mixfa.data.io.formats import blanking
from mixfa.data.io.formats.decoding import DAMAGED_ZIP
from mixfa.data.io.formats.extents import (
    Extent,
    cell_name,
    ods_extents,
    sheet_parts,
    xls_sheets,
    xlsb_extent,
    xlsx_extent,
)
from mixfa.data.io.formats.sparse_cells import Cells, xls_cells, xlsx_cells
from mixfa.errors import DataError, DataWarning, listing, warn

# What the standard library raises for a damaged workbook. XML errors are SyntaxErrors.
_DAMAGE = (*DAMAGED_ZIP, SyntaxError, expat.ExpatError, struct.error, LookupError, OverflowError)
# A cell's reference and its negative value, with any formula between them.
_NEGATIVE_CELL = re.compile(
    rb""" r=["']([A-Z]+\d+)[^>]*>\s*(?:<[\w:]*f\b[^>]*(?:/>|>[^<]*<[^>]*>)\s*)?"""
    rb"<[\w:]*v>(-[\d.]+(?:[eE][-+]?\d+)?)<"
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


class _Book(NamedTuple):
    """An open workbook, whichever library reads it."""

    names: list[str]  # of all its sheets, charts included
    is_visible: dict[str, bool]  # for each worksheet
    load: Callable[[str], Sheet]
    sizes: Mapping[str, int] = {}  # rows × columns in use, for sheets that are slow to load


class _TooSparseError(DataError):
    def __init__(self, name: str, extent: Extent) -> None:
        super().__init__(
            f"Sheet {name!r} reaches to cell {cell_name(*extent.corner)}, which is too large an "
            "area for so few stored cells. Delete the rows and columns outside the table, or copy "
            "the table to a new workbook."
        )
        self.n_cells = extent.n_cells


def load_sheet(raw: bytes, wanted: str | int | None) -> Sheet:
    """Load a sheet by its name or its position. None chooses the largest visible worksheet."""
    from python_calamine import CalamineError

    try:
        book = _open_archive(raw) if raw.startswith(b"PK") else _open_xls(raw)
        sheet = _largest(book) if wanted is None else book.load(_named(book.names, wanted))
        if raw.startswith(b"PK"):
            _restore_early_dates(sheet, zipfile.ZipFile(io.BytesIO(raw)))
    except DataError:
        raise
    except (CalamineError, *_DAMAGE) as error:
        if _is_encrypted(raw):
            raise DataError("The workbook is encrypted. Save it without a password.") from None
        raise DataError(
            f"Cannot read the file as a workbook ({error}). Copy it again, or export it as CSV."
        ) from None
    return sheet


def _open_archive(raw: bytes) -> _Book:
    """Open an .xlsx, .xlsb or .ods file.

    A sparse .xlsx sheet is streamed. No library streams the other two formats with their dates. So
    a sparse sheet of theirs loses the cells that hold only spaces, and is refused if it is then
    still too sparse for calamine.
    """
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if "content.xml" in archive.namelist():
        return _open_ods(raw, archive)
    parts, book = sheet_parts(archive), _open_with_calamine(raw)

    def load_xlsx(name: str, part: str) -> Sheet:
        extent, cells = xlsx_extent(archive.read(part)), None
        if extent.is_sparse:
            # openpyxl rejects some files that calamine can read.
            with suppress(*_DAMAGE, TypeError, AttributeError, OSError):
                cells = xlsx_cells(raw, name)
        if cells is not None:
            return _from_cells(name, cells)
        _refuse_if_too_sparse(name, extent)
        return book.load(name)

    def load_xlsb(name: str, part: str) -> Sheet:
        extent = xlsb_extent(content := archive.read(part))
        if not extent.is_sparse:
            return book.load(name)
        content = blanking.xlsb_without_spaces(content, archive)
        _refuse_if_too_sparse(name, xlsb_extent(content))
        return _open_with_calamine(blanking.with_member(archive, part, content)).load(name)

    def load(name: str) -> Sheet:
        if not (part := parts.get(name)):
            return book.load(name)
        return load_xlsb(name, part) if part.endswith(".bin") else load_xlsx(name, part)

    return book._replace(load=load)


def _open_ods(raw: bytes, archive: zipfile.ZipFile) -> _Book:
    """Open an .ods file. calamine loads all its sheets at once, so any too sparse are emptied."""
    xml = archive.read("content.xml")
    if not any(extent.is_sparse for extent in ods_extents(xml).values()):
        return _open_with_calamine(raw)
    extents = ods_extents(xml := blanking.ods_without_spaces(xml))
    refused = [name for name, extent in extents.items() if extent.is_too_sparse]
    xml = blanking.ods_with_empty_sheets(xml, refused)
    book = _open_with_calamine(blanking.with_member(archive, "content.xml", xml))

    def load(name: str) -> Sheet:
        if name in refused:
            raise _TooSparseError(name, extents[name])
        return book.load(name)

    return book._replace(load=load)


def _open_xls(raw: bytes) -> _Book:
    """Open an .xls file with calamine, which loads all its sheets, unless one of them is sparse.

    xlrd then loads only the sheets that are asked for. It makes a list for every empty row, so the
    size of a sparse sheet is taken from the scan.
    """
    import xlrd

    with suppress(Exception):  # xlrd is the stricter, and rejects a file with any type of error
        stream = xlrd.compdoc.CompDoc(raw, io.StringIO()).get_named_stream("Workbook")
        sheets = list(xls_sheets(stream))
        sizes = {
            name: len({row for row, _ in cells}) * len({column for _, column in cells})
            for name, _, cells in sheets
            if Extent.around(cells).is_sparse
        }
        if sizes:
            options = {"on_demand": True, "ragged_rows": True, "formatting_info": True}
            book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), **options)
            is_visible = {name: shown for name, shown, _ in sheets if shown is not None}
            names = [name for name, _, _ in sheets]
            return _Book(names, is_visible, partial(_load_xls, raw, book), sizes)
    return _open_with_calamine(raw)


def _load_xls(raw: bytes, book: Any, name: str) -> Sheet:
    try:
        cells = xls_cells(book, name)
    except Exception:  # calamine may still read it, and otherwise says what is wrong
        return _open_with_calamine(raw).load(name)
    return _from_cells(name, cells)


def _open_with_calamine(raw: bytes) -> _Book:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    is_visible = {
        sheet.name: sheet.visible == SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    }
    read = partial(book.get_sheet_by_name, load_merged_cells=False)
    return _Book(book.sheet_names, is_visible, lambda name: _trimmed(read(name)))


def _refuse_if_too_sparse(name: str, extent: Extent) -> None:
    if extent.is_too_sparse:
        raise _TooSparseError(name, extent)


def _is_encrypted(raw: bytes) -> bool:
    """Test for a password. calamine reports one only for a file whose name gives its format."""
    import xlrd

    if raw.startswith(b"PK"):  # of the encrypted formats, only OpenDocument is still a zip
        with suppress(*_DAMAGE), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return b"encryption-data" in archive.read("META-INF/manifest.xml")
        return False
    try:
        xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), on_demand=True)
    except Exception as error:  # an encrypted .xlsx or .xlsb file is a stream in an .xls container
        return "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in raw
    return False


def _named(names: list[str], wanted: str | int) -> str:
    if str(wanted) in names:
        return str(wanted)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise DataError(
        f"There is no sheet {wanted!r}. Set the option sheet to one of {listing(names)}."
    )


def _largest(book: _Book) -> Sheet:
    """Load the visible worksheet with the most cells. A refusal counts only if it is that one's."""
    hidden = [name for name, is_visible in book.is_visible.items() if not is_visible]
    sizes: dict[str, int] = {}
    chosen, largest = None, None
    for name in (name for name in book.is_visible if name not in hidden):
        sheet, size = None, book.sizes.get(name)
        if size is None:
            try:
                sheet = book.load(name)
                size = len(sheet.rows) * len(sheet.columns)
            except _TooSparseError as error:
                size = error.n_cells
        if size > max(sizes.values(), default=-1):
            chosen, largest = name, sheet
        sizes[name] = size
    if chosen is None or (hidden and sizes[chosen] <= 1):
        advice = f" To read a hidden one, set the option sheet to one of {listing(hidden)}."
        raise DataError(f"No visible sheet holds a table.{advice if hidden else ''}")
    largest = largest or book.load(chosen)
    if others := [name for name, size in sizes.items() if size > 1 and name != chosen]:
        warn(
            f"Sheet {largest.name!r} was read, and not {listing(others)}. To choose, set the "
            "option sheet.",
            DataWarning,
        )
    return largest


def _trimmed(stored: Any) -> Sheet:
    """Convert one of calamine's sheets, leaving out its empty rows and columns."""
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
    return Sheet(stored.name, cells, rows, [left + column for column in kept])


def _from_cells(name: str, cells: Cells) -> Sheet:
    """Lay out the rows and columns that hold a value. Refuse cells that are scattered widely."""
    filled = {row: [c for c, value in cells[row].items() if _is_filled(value)] for row in cells}
    rows, columns = [row for row in cells if filled[row]], sorted(set().union(*filled.values()))
    if rows:
        n_cells = sum(map(len, filled.values()))
        extent = Extent(len(rows) * len(columns), n_cells, (rows[-1], columns[-1]))
        _refuse_if_too_sparse(name, extent)
    return Sheet(name, [[cells[row].get(c, "") for c in columns] for row in rows], rows, columns)


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _restore_early_dates(sheet: Sheet, archive: zipfile.ZipFile) -> None:
    """Correct, in place, the dates with a negative day number, which calamine takes for times."""
    times = {
        sheet.cell_name(row, column).encode(): (row, column)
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
    for reference, number in _NEGATIVE_CELL.findall(xml):
        if reference in times:
            (row, column), days = times[reference], float(number)
            try:
                span = datetime.timedelta(milliseconds=round(days * 86_400_000))
                sheet.cells[row][column] = epoch + span if days <= -1 else span
            except OverflowError:
                sheet.cells[row][column] = days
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
