"""Column names, levels and dtypes as JSON, so that a model file never needs pickle."""

import datetime
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mixfa.errors import DataError


def to_json(value: Any) -> Any:
    """Convert a value to JSON. A type that JSON lacks becomes ``{tag: content}``."""
    if isinstance(value, np.generic):
        # item() leaves a long double as it is.
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | range | np.ndarray | pd.Index):
        return [to_json(item) for item in value]
    for tag, (kind, pack, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: to_json(pack(value))}
    raise DataError(
        f"The label {value!r}, a {type(value).__name__}, cannot be stored in a model file. "
        "Turn it into text or a number, and fit again."
    )


def from_json(value: Any) -> Any:
    """Invert `to_json`."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _TAGS[tag][2](from_json(content))


def _zoned(stamp: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(stamp).tz_convert(zone) if zone else pd.Timestamp(stamp)


def _dtype_name(dtype: Any) -> str:
    return f"string[{dtype.storage}]" if dtype.name == "string" else str(dtype)


# Each tag has (type, pack, unpack). The first matching type is used, so subclasses come first.
_TAGS: dict[str, tuple[Any, Any, Any]] = {
    "dict": (Mapping, lambda mapping: [list(pair) for pair in mapping.items()], dict),
    "tuple": (tuple, list, tuple),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "timestamp": (
        datetime.datetime,
        lambda stamp: [stamp.isoformat(), stamp.tzinfo and str(stamp.tzinfo)],
        lambda parts: _zoned(*parts),
    ),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda span: pd.Timedelta(span).isoformat(), pd.Timedelta),
    "period": (pd.Period, lambda span: [str(span), span.freqstr], lambda parts: pd.Period(*parts)),
    "interval": (
        pd.Interval,
        lambda interval: [interval.left, interval.right, interval.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "categories": (
        pd.CategoricalDtype,
        lambda dtype: [dtype.categories, dtype.categories.dtype, bool(dtype.ordered)],
        lambda parts: pd.CategoricalDtype(pd.Index(parts[0], dtype=parts[1]), parts[2]),
    ),
    "arrow": (
        pd.ArrowDtype,
        lambda dtype: pa.schema([("", dtype.pyarrow_dtype)]).serialize().to_pybytes(),
        lambda schema: pd.ArrowDtype(pa.ipc.read_schema(pa.py_buffer(schema)).types[0]),
    ),
    "frame": (
        pd.DataFrame,
        lambda frame: [frame.to_numpy(), frame.index, frame.columns],
        lambda parts: pd.DataFrame(*parts),
    ),
    "dtype": ((np.dtype, pd.api.extensions.ExtensionDtype), _dtype_name, pd.api.types.pandas_dtype),
}
