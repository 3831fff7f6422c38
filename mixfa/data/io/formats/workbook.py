"""Excel and OpenDocument workbooks."""

import datetime
import io
from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.data.io.formats import Options, Source, TextGrid
from mixfa.data.io.formats.cells import parse_columns
from mixfa.data.io.formats.layout import find_header, grid_from_records
from mixfa.errors import DataError, DataWarning, listing, warn

_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT_LENGTH = 2**20 - 1, 2**14, 2**15 - 1


def read_workbook(raw: bytes, options: Options) -> Source:
    """Read one sheet of a workbook."""
    return parse_columns(_split_workbook(raw, options), options)


def _split_workbook(raw: bytes, options: Options) -> TextGrid:
    """Read one sheet as strings, so that its cells are parsed by the same rules as CSV."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names, chosen = book.sheet_names, options.sheet
        if chosen is None:
            sizes = {
                name: (sheet := book.get_sheet_by_name(name)).height * sheet.width for name in names
            }
            filled = sorted((n for n in names if sizes[n] > 1), key=lambda n: -sizes[n]) or names
            chosen = filled[0]
            if len(filled) > 1:
                warn(
                    f"Sheet {chosen!r} was read, and not {listing(filled[1:])}. To choose, set "
                    "the option sheet.",
                    DataWarning,
                )
        elif str(chosen) not in names and isinstance(chosen, int) and 0 <= chosen < len(names):
            chosen = names[chosen]
        if str(chosen) not in names:
            raise DataError(
                f"There is no sheet {chosen!r}. Set the option sheet to one of {listing(names)}."
            )
        rows = book.get_sheet_by_name(str(chosen)).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"Cannot read the workbook ({error}). Save it again, without a password."
        ) from None
    mark = options.decimal or "."
    records = [(line, [_as_text(cell, mark) for cell in row]) for line, row in enumerate(rows, 1)]
    records = records[options.skip_lines or 0 :]
    header_index = find_header(records[:200], options)
    return grid_from_records(records[header_index], records[header_index + 1 :], ",", options)


def _as_text(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else repr(cell)
        if text[-4:-3] == "." and "e" not in text:
            text += "0"  # with exactly three decimals, the mark could be a thousands separator
        return text.replace(".", mark)
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Write an .xlsx file, in which text is always stored as text."""
    import xlsxwriter

    if len(frame) > _MAX_ROWS or frame.shape[1] > _MAX_COLUMNS:
        raise DataError(
            f"A sheet's limit is {_MAX_ROWS:,} rows and {_MAX_COLUMNS:,} columns. Write .csv "
            "or .parquet."
        )
    settings = {
        "default_date_format": "yyyy-mm-dd hh:mm",
        "remove_timezone": True,
        "nan_inf_to_errors": True,
    }
    with xlsxwriter.Workbook(path, settings) as book:
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        for column, (name, cells) in enumerate(frame.items()):
            for row, cell in enumerate(
                [str(name), *cells.astype(object).where(cells.notna(), None).tolist()]
            ):
                if isinstance(cell, int | float | datetime.date) and not (
                    isinstance(cell, int) and abs(cell) > 2**53
                ):
                    sheet.write(row, column, cell)
                elif cell is not None and len(str(cell)) > _MAX_TEXT_LENGTH:
                    raise DataError(
                        f"Column {name!r} has text too long for a sheet. Write .csv or .parquet."
                    )
                elif cell is not None:
                    sheet.write_string(row, column, str(cell))  # never a formula or a link
