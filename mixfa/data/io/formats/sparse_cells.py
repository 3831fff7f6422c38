"""Reading a mostly empty sheet cell by cell, with openpyxl for .xlsx and xlrd for .xls.

The values are given the types that calamine would give them, so that a stray cell does not change
how the table is read.
"""

import datetime
import io
import re
from typing import Any

from mixfa.utils.warning_filters import ignoring

Cells = dict[int, dict[int, Any]]  # values by row and then by column, each counted from 0
_DURATION_FORMAT = re.compile(r"(?i)\[(h+|m+|s+)\]")  # as in [h]:mm, which passes 24 hours


def xlsx_cells(raw: bytes, name: str) -> Cells:
    from openpyxl import load_workbook
    from openpyxl.utils.escape import unescape

    cells: Cells = {}
    with ignoring(module="openpyxl"):  # it warns of features that it would lose on saving
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        sheet = book[name]
        sheet.reset_dimensions()  # the declared range would truncate or pad the rows
        for row, members in enumerate(sheet.iter_rows()):
            for cell in members:
                if (value := cell.value) is not None and cell.data_type != "e":
                    value = unescape(value) if isinstance(value, str) else _typed(value, book.epoch)
                    cells.setdefault(row, {})[cell.column - 1] = value
    return cells


def xls_cells(book: Any, name: str) -> Cells:
    """Read one sheet of an xlrd workbook that was opened on demand, with its formats."""
    import xlrd

    cells: Cells = {}
    sheet, epoch = book.sheet_by_name(name), xlrd.xldate_as_datetime(0, book.datemode)
    book.unload_sheet(name)
    for row in filter(sheet.row_len, range(sheet.nrows)):
        for column, cell in enumerate(sheet.row(row)):
            value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
            if cell.ctype == xlrd.XL_CELL_DATE:
                pattern = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                if _DURATION_FORMAT.search(pattern):
                    value = datetime.timedelta(milliseconds=round(value * 86_400_000))
                else:
                    moment = xlrd.xldate_as_datetime(value, book.datemode)
                    value = moment.time() if value < 1 else _typed(moment, epoch)
            if value != "" and cell.ctype != xlrd.XL_CELL_ERROR:
                cells.setdefault(row, {})[column] = value
    return cells


def _typed(value: Any, epoch: datetime.datetime) -> Any:
    """Turn an integer into a float, a midnight into a date, and a negative date into a time."""
    if not isinstance(value, datetime.datetime):
        return float(value) if type(value) is int else value
    if value < epoch:
        return value.time()
    return value.date() if value.time() == datetime.time.min else value
