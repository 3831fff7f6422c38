"""Dates and times in SPSS, Stata and SAS, which are numbers that a display format marks.

pyreadstat's own conversion knows few of Stata's formats, wraps a duration at 24 hours and loses
fractions of a second, so the numbers are converted here.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixfa.data.io.formats.values import is_whole_days, since_midnight

_MILLISECOND, _SECOND, _DAY = 1_000, 1_000_000, 86_400_000_000  # in microseconds
_SPSS_EPOCH, _EPOCH_1960 = np.datetime64("1582-10-14", "us"), np.datetime64("1960-01-01", "us")
_EARLIEST, _LATEST = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


class Clock(NamedTuple):
    """What a variable's numbers count."""

    kind: str  # "datetime", "time" or "duration"
    unit: int  # in microseconds
    epoch: np.datetime64 | None = None  # a "time" has one only if it may include a date


_SAS_CLOCKS = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
    r"|([BE]|IS)8601(D[NTXZ]|LX))": Clock("datetime", _SECOND, _EPOCH_1960),
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|NLDATE[A-Z]*"
    r"|(WEEK|WORD)DAT[EX]|EURDF(DD|DE|MY|WDX|WKX)|([BE]|IS)8601DA)": Clock(
        "datetime", _DAY, _EPOCH_1960
    ),
    r"(TIME|TIMEAMPM|HHMM|MMSS|([BE]|IS)8601TM)": Clock("time", _SECOND),
    r"TOD": Clock("time", _SECOND, _EPOCH_1960),
}
_WIDTH = r"\d*\.?\d*"
_CLOCKS = {
    "sav": {
        rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}": Clock(
            "datetime", _SECOND, _SPSS_EPOCH
        ),
        rf"M?TIME{_WIDTH}": Clock("time", _SECOND),
        rf"DTIME{_WIDTH}": Clock("duration", _SECOND),
    },
    "dta": {
        r"%-?t[cC][Hh]{1,2}[HhMmSsAaPp:._]*": Clock("time", _MILLISECOND, _EPOCH_1960),
        r"%-?t[cC].*": Clock("datetime", _MILLISECOND, _EPOCH_1960),
        r"%-?t?d.*": Clock("datetime", _DAY, _EPOCH_1960),
    },
    "sas": {f"(?i){name}{_WIDTH}": clock for name, clock in _SAS_CLOCKS.items()},
}


def clock_of(kind: str, display_format: str | None) -> Clock | None:
    """Look up a display format in a file of this kind. Return None if it shows plain numbers."""
    clocks = _CLOCKS.get("sav" if kind == "por" else kind, _CLOCKS["sas"]).items()
    return next((clock for name, clock in clocks if re.fullmatch(name, display_format or "")), None)


def from_numbers(numbers: pd.Series, clock: Clock) -> pd.Series | None:
    """Convert stored numbers to dates, times or durations. Return None if any is out of range."""
    values = numbers.to_numpy(float, na_value=np.nan)
    present = ~np.isnan(values)
    values = np.where(present, values, 0)
    if (np.abs(values) > 2**62 / clock.unit).any():
        return None
    whole = np.floor(values)
    ticks = whole.astype(np.int64) * clock.unit + np.rint((values - whole) * clock.unit).astype(int)
    # A float of seconds since 1582 is coarser than a microsecond, so prefer a round time if it
    # would have been stored as the same float.
    rounded = (ticks + _MILLISECOND // 2) // _MILLISECOND * _MILLISECOND
    ticks = np.where(_in_units(rounded, clock.unit) == values, rounded, ticks)
    spans = np.where(present, ticks.astype("m8[us]"), np.timedelta64("NaT", "us"))
    if clock.kind == "time" and ((ticks >= 0) & (ticks < _DAY)).all():
        midnight = datetime.datetime.min
        times = [None if span is None else (midnight + span).time() for span in spans.tolist()]
        return pd.Series(times, numbers.index, object)
    if clock.epoch is None:
        return pd.Series(spans, numbers.index)
    stamps = clock.epoch + spans
    is_outside = (stamps < _EARLIEST) | (stamps >= _LATEST)
    return None if is_outside.any() else pd.Series(stamps, numbers.index)


def _in_units(ticks: np.ndarray, unit: int) -> np.ndarray:
    whole, rest = np.divmod(ticks, unit)
    return whole + rest / unit


def to_numbers(cells: pd.Series, clock: Clock) -> pd.Series | None:
    """Convert dates, times or durations to numbers. Return None unless they read back the same."""
    values = (since_midnight(cells) if cells.dtype == object else cells).to_numpy()
    is_date, present = values.dtype.kind == "M", ~np.isnat(values)
    if is_date and clock.epoch is None:
        return None
    spans = values.astype("M8[us]") - clock.epoch if is_date else values.astype("m8[us]")
    ticks = np.where(present, spans.astype(np.int64), 0)
    if clock.epoch == _SPSS_EPOCH and (ticks[present] < _DAY).any():
        return None  # SPSS has no dates before the Gregorian calendar
    numbers = pd.Series(np.where(present, _in_units(ticks, clock.unit), np.nan), cells.index)
    back = from_numbers(numbers, clock)
    if back is None or back.dtype.kind != cells.dtype.kind:
        return None
    return numbers if (back.to_numpy()[present] == cells.to_numpy()[present]).all() else None


def default_format(kind: str, cells: pd.Series) -> str | None:
    """Choose the SPSS or Stata format of dates, times or durations. Stata has no durations."""
    if cells.dtype.kind == "M" and is_whole_days(cells):
        return "SDATE10" if kind == "sav" else "%td"
    values = (since_midnight(cells) if cells.dtype == object else cells).dropna().to_numpy()
    has_fractions = (values != values.astype(f"{values.dtype.kind}8[s]")).any()
    formats = {
        ("sav", "M"): ("DATETIME20", "DATETIME24.3"),
        ("sav", "O"): ("TIME8", "TIME12.3"),
        ("sav", "m"): ("DTIME14", "DTIME18.3"),
        ("dta", "M"): ("%tc", "%tcDDmonCCYY_HH:MM:SS.sss"),
        ("dta", "O"): ("%tcHH:MM:SS", "%tcHH:MM:SS.sss"),
    }
    return formats.get((kind, cells.dtype.kind), (None, None))[int(has_fractions)]
