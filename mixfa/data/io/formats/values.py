"""What the writers share: a column's kind, and exact text for values that a format cannot hold."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixfa.errors import DataWarning, listing, warn

MAX_EXACT_INTEGER = 2**53  # of a float64
LARGE_INTEGERS = "integers beyond 2^53"


def number_text(number: float, mark: str) -> str:
    """Spell a float so that it reads back bit for bit, with ``mark`` as its decimal mark."""
    is_negative_zero = number == 0 and math.copysign(1, number) < 0
    if number.is_integer() and abs(number) <= MAX_EXACT_INTEGER and not is_negative_zero:
        return str(int(number))
    text = repr(number)
    if text[-4:-3] == "." and "e" not in text:
        text += "0"  # with exactly three decimals, the mark could be a thousands separator
    return text.replace(".", mark)


def dense(cells: pd.Series) -> pd.Series:
    return cells.sparse.to_dense() if isinstance(cells.dtype, pd.SparseDtype) else cells


def normalised(cells: pd.Series) -> tuple[str, pd.Series]:
    """Name the kind of a column's values, whatever its dtype, and convert it to suit that kind.

    The kinds are "datetime" (datetime64), "duration" (timedelta64) and "float" (float64); and, as
    Python objects with None for a gap, "boolean", "integer", "time", "zoned" (dates or times with
    a time zone) and "other".
    """
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "Mm":
        return "datetime" if cells.dtype.kind == "M" else "duration", cells
    if cells.dtype.kind == "f":
        return "float", pd.Series(dense(cells).to_numpy(float, na_value=np.nan), cells.index)
    if isinstance(cells.dtype, pd.CategoricalDtype):  # astype makes floats of integers with gaps
        values = np.array([*cells.cat.categories, None], object)[cells.cat.codes]
    else:
        values = np.where(cells.isna(), None, dense(cells).astype(object))
    cells = pd.Series(values, cells.index, object)
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    if kind in ("datetime", "date", "time") and any(getattr(v, "tzinfo", None) for v in values):
        return "zoned", cells
    if kind in ("datetime", "date", "datetime64", "timedelta", "timedelta64"):
        name, code = ("duration", "m8") if kind.startswith("timedelta") else ("datetime", "M8")
        is_fine = any(getattr(v, "nanosecond", 0) or getattr(v, "nanoseconds", 0) for v in values)
        return name, cells.astype(f"{code}[{'ns' if is_fine else 'us'}]")
    if kind == "floating" or (kind == "mixed-integer-float" and not has_large_integers(cells)):
        return "float", cells.astype(float)
    return kind if kind in ("boolean", "integer", "time") else "other", cells


def has_large_integers(cells: pd.Series) -> bool:
    return any(isinstance(c, int | np.integer) and abs(int(c)) > MAX_EXACT_INTEGER for c in cells)


def is_whole_days(stamps: pd.Series) -> bool:
    values = stamps.dropna().to_numpy()
    return bool((values == values.astype("M8[D]")).all())


def fits_sheet_date(stamps: pd.Series) -> np.ndarray:
    """Flag the datetime64 values that every spreadsheet reads alike, and to the last digit.

    Excel has no dates before 1900, and counts a 29 February 1900 that other programs do not.
    """
    values = stamps.to_numpy()
    rounded = values.astype("M8[ms]")
    is_in_range = (rounded >= np.datetime64("1900-03-01")) & (rounded < np.datetime64("10000"))
    return is_in_range & (rounded == values)


def exact_text(cells: pd.Series) -> pd.Series:
    """Spell each value in full, and dates as in ISO 8601. A gap becomes None."""
    kind, cells = normalised(cells)
    if kind == "datetime" and is_whole_days(cells):
        texts: Any = np.datetime_as_string(cells.to_numpy(), "D").tolist()
    else:
        texts = map(str, cells)
    spelt = [None if gap else text for text, gap in zip(texts, cells.isna(), strict=True)]
    return pd.Series(spelt, cells.index, object)


def since_midnight(times: pd.Series) -> pd.Series:
    """Convert times of day to timedelta64."""
    day = datetime.datetime.min
    spans = [None if time is None else day.combine(day, time) - day for time in times]
    return pd.Series(spans, times.index, "timedelta64[us]")


def warn_of_text(suffix: str, reasons: Mapping[Any, str]) -> None:
    """Say which columns had values that were written as text, with one warning for each reason."""
    for reason in dict.fromkeys(reasons.values()):
        names = [name for name, other in reasons.items() if other == reason]
        warn(
            f"The {suffix} format cannot hold {reason} exactly, so they were written in full as "
            f"text, in {listing(names)}. To keep their type, write .parquet.",
            DataWarning,
        )
