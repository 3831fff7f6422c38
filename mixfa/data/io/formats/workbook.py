"""Reading a table from an Excel or OpenDocument workbook."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.io.formats import Options, Source, TextGrid
from mixfa.data.io.formats.cells import parse_columns
from mixfa.data.io.formats.extents import Extent
from mixfa.data.io.formats.layout import grid_from_records, split_header
from mixfa.data.io.formats.sheets import Sheet, load_sheet
from mixfa.data.io.formats.values import fits_sheet_date, number_text
from mixfa.errors import DataError, DataWarning, warn

# A few cells beyond this many empty rows or columns are not part of the table.
_MAX_EMPTY_ROWS, _MAX_EMPTY_COLUMNS, _MAX_STRAYS = 100, 20, 10
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?")


def read_workbook(raw: bytes, options: Options) -> Source:
    """Read one sheet of a workbook.

    Its cells are turned into strings, so that they are parsed by the same rules as CSV. Columns of
    dates, times, durations or truth values then get their type back.
    """
    sheet = load_sheet(raw, options.sheet)
    skipped = int(np.searchsorted(sheet.rows, options.skip_lines or 0))
    sheet = replace(sheet, cells=sheet.cells[skipped:], rows=sheet.rows[skipped:])
    _refuse_stray_rows(sheet, options)
    records = list(_records(sheet, options.decimal or "."))
    header, start, options = split_header(records[:200], options)
    _refuse_stray_columns(sheet, sheet.rows.index(header[0] - 1))
    grid = grid_from_records(header, records[start:], ",", options)
    return _with_native_types(parse_columns(grid, options), grid, sheet, options)


def _records(sheet: Sheet, mark: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the strings of each row, from the first filled one to the last."""
    filled = dict(zip(sheet.rows, sheet.cells, strict=True))
    empty = [""] * len(sheet.columns)
    for row in range(sheet.rows[0], sheet.rows[-1] + 1) if filled else ():
        yield row + 1, [_as_text(cell, mark) for cell in filled[row]] if row in filled else empty


def _as_text(cell: Any, mark: str) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return number_text(cell, mark)
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)


def _stray_error(sheet: Sheet, row: int, column: int, place: str, advice: str = "") -> DataError:
    return DataError(
        f"Cell {sheet.cell_name(row, column)} of sheet {sheet.name!r} has "
        f"{_as_text(sheet.cells[row][column], '.')[:40]!r}, {place}. Clear it, or move it into "
        f"the table{advice}."
    )


def _refuse_stray_rows(sheet: Sheet, options: Options) -> None:
    """Raise if a few rows lie far below the rest, or if the empty rows would swamp the table."""
    gaps = np.diff(sheet.rows) - 1
    if not gaps.any():
        return
    far = np.flatnonzero(gaps > _MAX_EMPTY_ROWS)
    far = far[far >= len(gaps) - _MAX_STRAYS]
    width = len(sheet.columns)
    if Extent(int(gaps.sum()) * width, len(sheet.rows) * width).is_too_sparse:
        above, advice = int(gaps.argmax()), ""
    elif len(far) and options.keep_empty_rows is None:
        above, advice = int(far[0]), "; or set the option keep_empty_rows if it is a case"
    else:
        return
    column = next(i for i, cell in enumerate(sheet.cells[above + 1]) if str(cell).strip())
    raise _stray_error(sheet, above + 1, column, f"below {gaps[above]:,} empty rows", advice)


def _refuse_stray_columns(sheet: Sheet, header: int) -> None:
    """Raise if the last few cells stand apart from the table, far off or without a heading."""
    strays: list[tuple[int, int]] = []
    for column, (left, right) in reversed(list(enumerate(pairwise(sheet.columns), 1))):
        rows = [i for i in range(header, len(sheet.rows)) if str(sheet.cells[i][column]).strip()]
        strays += [(row, column) for row in rows]
        if len(strays) > _MAX_STRAYS:
            return
        gap = right - left - 1
        if rows and (gap > _MAX_EMPTY_COLUMNS or (gap and rows[0] > header + 1)):
            raise _stray_error(sheet, rows[0], column, "to the right of the table")


def _with_native_types(source: Source, grid: TextGrid, sheet: Sheet, options: Options) -> Source:
    """Convert the text columns whose cells are dates, times, durations or truth values."""
    candidates = [
        (name, texts)
        for name, texts in zip(grid.names, grid.columns, strict=True)
        if name not in source.decimals and name not in options.text and name in source.table
    ]
    if not candidates:
        return source
    filled, empty = dict(zip(sheet.rows, sheet.cells, strict=True)), [""] * len(sheet.columns)
    rows = [filled.get(grid.line_of(row) - 1, empty) for row in range(len(source.table))]
    mark, start, converted = options.decimal or ".", 0, {}
    for name, texts in candidates:
        # The grid has dropped some columns, and may have renamed others, but it keeps their order.
        wanted = texts.to_pylist()
        for position in range(start, len(empty)):
            if all(_as_text(r[position], mark) == t for r, t in zip(rows, wanted, strict=True)):
                start, gaps = position + 1, source.table[name].isna()
                cells = [None if gap else r[position] for r, gap in zip(rows, gaps, strict=True)]
                if (native := _native_column(name, cells)) is not None:
                    converted[name] = native
                break
    if not converted:
        return source
    table = pd.DataFrame({name: converted.get(name, c) for name, c in source.table.items()})
    return replace(source, table=described(table, descriptions_of(source.table)))


def _native_column(name: str, cells: list[Any]) -> pd.Series | None:
    """Return the cells (None for a gap) in their own dtype, or None if they are text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {bool}:
        return pd.Series(cells, dtype="boolean" if None in cells else bool)
    if kinds == {datetime.timedelta}:
        return pd.Series(cells, dtype="timedelta64[us]")
    if kinds == {datetime.time}:
        return pd.Series(cells, dtype=object)
    dates = kinds & {datetime.date, datetime.datetime}
    if dates and datetime.time in kinds:
        warn(
            f"Column {name!r} has times of day among its dates, and was read as text. A date "
            "before 1900 can turn into a time, so store such dates as text, like 1885-05-06.",
            DataWarning,
        )
    if not kinds or kinds - dates - {str}:
        return None
    if not all(_ISO_DATE.fullmatch(cell.strip()) for cell in cells if isinstance(cell, str)):
        return None
    try:
        stamps = pd.Series(np.array([_as_text(c or "NaT", ".").strip() for c in cells], "M8[us]"))
        if any(isinstance(c, str) and re.search(r"\.\d{7}", c) for c in cells):
            stamps = pd.to_datetime(pd.Series(cells, dtype=object), format="ISO8601")
    except ValueError:
        return None
    # A column with no date cells is converted only if a sheet could not store any of its dates.
    return stamps if dates or not fits_sheet_date(stamps).any() else None
