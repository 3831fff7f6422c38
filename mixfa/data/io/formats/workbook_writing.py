"""Writing a table as an .xlsx workbook."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.io.formats.values import (
    LARGE_INTEGERS,
    MAX_EXACT_INTEGER,
    exact_text,
    fits_sheet_date,
    has_large_integers,
    is_whole_days,
    normalised,
    since_midnight,
    warn_of_text,
)
from mixfa.errors import DataError, DataWarning, warn

_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT_LENGTH = 2**20 - 1, 2**14, 2**15 - 1
_EPOCH = np.datetime64("1899-12-30", "ms")  # of the day numbers from March 1900 on
_MILLISECONDS_PER_DAY = 86_400_000


class _ExactFloat(float):
    """XlsxWriter formats a number to 16 digits, and a float can need 17."""

    def __format__(self, specification: str) -> str:
        return repr(float(self)).removesuffix(".0").upper()


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Write an .xlsx file. Text is stored as text, as are the values that a cell would change."""
    import xlsxwriter

    if len(frame) > _MAX_ROWS or frame.shape[1] > _MAX_COLUMNS:
        raise DataError(
            f"A sheet's limit is {_MAX_ROWS:,} rows and {_MAX_COLUMNS:,} columns. Write .csv "
            "or .parquet."
        )
    reasons, last_row, content = {}, 0, io.BytesIO()
    # On disk, XlsxWriter would leave its scratch files behind and hide the cause of a failed write.
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        for column, (name, cells) in enumerate(frame.items()):
            values, pattern, reason = _stored(cells)
            style = book.add_format({"num_format": pattern}) if pattern else None
            if pattern:  # a date that is wider than its column shows as ####
                sheet.set_column(column, column, len(pattern) + 2)
            if reason:
                reasons[name] = reason
            for row, value in enumerate([str(name), *values]):
                if value is None:
                    continue
                last_row = max(last_row, row)
                if isinstance(value, bool):
                    sheet.write_boolean(row, column, value)
                elif not isinstance(value, str):
                    sheet.write_number(row, column, _ExactFloat(value), style)
                elif len(value) <= _MAX_TEXT_LENGTH:
                    sheet.write_string(row, column, value)  # never a formula or a link
                else:
                    raise DataError(
                        f"Column {name!r} has text too long for a sheet. Write .csv or .parquet."
                    )
    path.write_bytes(content.getbuffer())
    warn_of_text(".xlsx", reasons)
    if last_row < len(frame):
        warn(
            f"The last {len(frame) - last_row} rows are wholly empty, and a sheet ends at its last "
            "value. To keep them, write another format.",
            DataWarning,
        )


def _stored(cells: pd.Series) -> tuple[list[Any], str | None, str | None]:
    """Return a column's cell values, their number format, and why any of them became text."""
    kind, cells = normalised(cells)
    if kind in ("datetime", "duration", "time"):
        return _stored_days(kind, cells)
    if kind == "zoned":
        return exact_text(cells).tolist(), None, "time zones"
    if kind == "integer" and has_large_integers(cells):
        return exact_text(cells).tolist(), None, LARGE_INTEGERS
    values, reason = [], None
    for cell, is_gap in zip(cells.tolist(), cells.isna(), strict=True):
        value = cell.item() if isinstance(cell, np.number | np.bool_) else cell
        if is_gap:
            value = None
        elif isinstance(value, float) and abs(value) == np.inf:
            value, reason = str(value), "infinities"
        elif isinstance(value, int) and abs(value) > MAX_EXACT_INTEGER:
            value, reason = str(value), LARGE_INTEGERS
        elif not isinstance(value, str | int | float):
            value, reason = str(value), f"values of type {type(value).__name__}"
        values.append(value)
    return values, None, reason


def _stored_days(kind: str, cells: pd.Series) -> tuple[list[Any], str, str | None]:
    """Store dates, times or durations as numbers of days, which are read to the millisecond."""
    present = cells.notna().to_numpy()
    if kind == "datetime":
        spans, fits = cells.to_numpy().astype("M8[ms]") - _EPOCH, fits_sheet_date(cells)
        pattern = "yyyy-mm-dd" if is_whole_days(cells) else "yyyy-mm-dd hh:mm:ss"
        reason = "dates before March 1900 or finer than a millisecond"
    else:
        exact = (since_midnight(cells) if kind == "time" else cells).to_numpy()
        spans = exact.astype("m8[ms]")
        fits = (spans == exact) & (spans >= np.timedelta64(0, "ms"))
        pattern = "hh:mm:ss" if kind == "time" else "[h]:mm:ss"
        reason = "times that are negative or finer than a millisecond"
        fits &= fits[present].all()  # only dates are read back from a mix of numbers and text
    milliseconds = spans.astype(np.int64)
    if (milliseconds[fits] % 1000).any():
        pattern += ".000"
    days = (milliseconds / _MILLISECONDS_PER_DAY).astype(object)
    all_fit = fits[present].all()
    days[~fits] = None if all_fit else exact_text(cells).to_numpy()[~fits]
    return days.tolist(), pattern, None if all_fit else reason
