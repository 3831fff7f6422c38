"""Determining each column's type and levels, from its declared type or from its values."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from mixfa.data.schema.columns import (
    CONTINUOUS,
    KINDS,
    Column,
    RegisteredType,
    checked_numbers,
    is_temporal,
)
from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataError, listing

MAX_LEVELS = 1000
_ID_WORDS = {"id", "uuid", "guid"}
_NUMBERING_WORDS = {"index", "idx", "key", "no", "nr", "number", "code", "serial", "unnamed"}
_DATE = re.compile(
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{1,2}([-/.])\d{1,2}\2(\d{4}|\d{2})([ T].*)?"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
    r"|\d{4}-(0[1-9]|1[0-2])|\d{1,2}:\d{2}(:\d{2})?"
)


def describe_column(cells: pd.Series, declared: Any = None) -> Column:
    """Determine a column's type and levels. ``declared`` is its entry in ``types``, if any."""
    if isinstance(declared, RegisteredType):
        column = describe_column(cells, declared.kind)
        return column if column.kind == "ignore" else replace(column, alias=declared.name)
    name = cells.name
    order = declared_order(name, declared)
    if order is None and declared == "ignore":
        return Column(name, "ignore")
    try:
        distinct = cells.dropna().drop_duplicates().reset_index(drop=True)
        hash(tuple(distinct[:100]))
    except TypeError:
        return Column(name, "ignore", reason="not single values")
    if len(distinct) < 2:
        return Column(name, "ignore", reason="constant" if len(distinct) else "empty")

    if order is not None:
        column = Column(name, "ordinal", order, cells.dtype)
        if unseen := column.encode(cells)[1]:
            raise DataError(
                f"Column {name!r} holds {listing(unseen)}, which its list of levels in types "
                "lacks. Add to the list, or correct the cells."
            )
        return column
    kind = declared or _infer(cells, distinct)
    if kind not in KINDS:
        return Column(name, "ignore", reason=kind)
    levels = () if kind in CONTINUOUS else _levels(cells, distinct, kind)
    return Column(name, kind, levels, cells.dtype)


def look_alikes(levels: tuple) -> list:
    """List the levels that differ only in case, spacing, a final full stop or Unicode form."""
    spellings = defaultdict(list)
    for level in levels:
        plain = plain_spelling(str(level)).casefold()
        spellings["".join(plain.split()).rstrip(".")].append(level)
    return [level for alike in spellings.values() if len(alike) > 1 for level in alike]


def declared_order(name: Any, declared: Any) -> tuple | None:
    """Validate an entry of ``types``. Return its levels if it lists them, and otherwise None."""
    if declared is None or (isinstance(declared, str) and declared in KINDS):
        return None
    if isinstance(declared, str | set | dict) or not isinstance(declared, Iterable):
        raise DataError(
            f"Column {name!r} has the type {declared!r}. Use one of {listing(list(KINDS))}, "
            "or a list of its levels in order."
        )
    order = tuple(level.item() if isinstance(level, np.generic) else level for level in declared)
    if not 2 <= len(set(order)) == len(order) <= MAX_LEVELS:
        raise DataError(
            f"The levels of column {name!r} are {listing(list(order))}. "
            f"List 2 to {MAX_LEVELS} levels, each once."
        )
    return order


def _is_ordered(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.CategoricalDtype) and bool(cells.dtype.ordered)


def _levels(cells: pd.Series, distinct: pd.Series, kind: str) -> tuple:
    """Order the levels: as an ordered categorical does, else by value, else alphabetically."""
    name, levels = cells.name, distinct.tolist()
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(levels)} levels, and the limit is {MAX_LEVELS}. "
            "Merge rare levels, or set its type to 'ignore'."
        )
    if kind == "binary" and len(levels) > 2:
        raise DataError(
            f"Column {name!r} is typed 'binary' but has {len(levels)} values: {listing(levels)}. "
            "Correct them, or set its type to 'categorical' or 'ordinal'."
        )
    if _is_ordered(cells):
        seen = set(levels)
        return tuple(x for x in cells.cat.categories.tolist() if kind == "ordinal" or x in seen)
    if is_temporal(cells.dtype):
        return tuple(sorted(levels))
    numbers = pd.to_numeric(distinct.astype(object), errors="coerce")
    if numbers.notna().all():
        return tuple(
            level for _, _, level in sorted(zip(numbers, map(str, levels), levels, strict=True))
        )
    if kind == "ordinal" and len(levels) > 2:
        raise DataError(
            f"Column {name!r} is typed 'ordinal', but its levels have no order of their own: "
            f"{listing(levels)}. Give them in order in types, as a list."
        )
    return tuple(sorted(levels, key=str))


def _infer(cells: pd.Series, distinct: pd.Series) -> str:
    """Infer a column's type. A result outside ``KINDS`` is the reason to set the column aside."""
    n_distinct, n_observed = len(distinct), int(cells.count())
    if _is_ordered(cells):
        return "ordinal" if len(cells.cat.categories) > 2 else "binary"
    is_numeric = dtypes.is_numeric_dtype(cells.dtype)
    if not is_numeric and _holds_dates(distinct):
        return "dates"
    if n_distinct == 2:
        if is_numeric:
            checked_numbers(cells, "real")
        return "binary"
    name_words = set(
        re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", str(cells.name)).lower())
    )
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    if is_numeric or (not is_categorical and _reads_as_numbers(cells, distinct)):
        numbers = checked_numbers(cells, "real")
        return _infer_numeric(numbers[~np.isnan(numbers)], n_distinct, name_words)

    mostly_unique = n_distinct == n_observed or (n_distinct > 10 and n_distinct > n_observed / 2)
    too_many = n_distinct > MAX_LEVELS or (
        n_distinct > 50 and n_distinct > n_observed / 5 and not is_categorical
    )
    if (
        mostly_unique
        or too_many
        or (n_distinct > 20 and name_words & _ID_WORDS and not is_categorical)
    ):
        return "ids or free text"
    return "categorical"


def _holds_dates(distinct: pd.Series) -> bool:
    sample = distinct[:200].astype(object)
    if is_temporal(distinct.dtype) or dtypes.infer_dtype(sample).startswith(("date", "time")):
        return True
    return bool(np.mean([bool(_DATE.fullmatch(str(value).strip())) for value in sample]) > 0.8)


def _reads_as_numbers(cells: pd.Series, distinct: pd.Series) -> bool:
    """Test whether a text column holds numbers.

    A column with a few stray words counts too, so that parsing it raises an error that names one.
    """
    text = distinct.astype(str)
    if text.str.match(r"0\d").any():  # a code, such as a postcode
        return False
    parsed = pd.to_numeric(text.astype(object), errors="coerce").notna()
    if parsed.all() or parsed.mean() < 0.75:
        return bool(parsed.all())
    return bool(cells.isin(distinct[~parsed]).sum() <= max(1, 0.05 * cells.count()))


def _infer_numeric(numbers: np.ndarray, n_distinct: int, name_words: set[str]) -> str:
    """Infer the type of a numeric column from its observed values and the words in its name."""
    n_observed, low, high = len(numbers), numbers.min(), numbers.max()
    skew = _skewness(numbers)
    if (numbers == numbers.round()).all():
        if name_words & _ID_WORDS:
            return "ids" if n_distinct > 20 or n_distinct == n_observed else "categorical"
        is_row_number = n_distinct == n_observed >= 10 and high - low < 1.5 * n_observed
        if is_row_number or (
            name_words & _NUMBERING_WORDS and n_distinct > max(20, n_observed / 2)
        ):
            return "ids"
        is_rating_scale = n_distinct <= 7 or (low >= 0 and high <= 10 and skew < 0.3)
        if is_rating_scale and n_distinct <= n_observed / 2:
            return "ordinal"
        if low in (0, 1) and skew > 0:
            return "count"
    if low >= 0 and skew > 1 and abs(_skewness(np.log(numbers[numbers > 0]))) < skew:
        return "positive"
    return "real"


def _skewness(numbers: np.ndarray) -> float:
    """Compute m₃ / m₂^(3/2) from the central moments, or 0 for a constant."""
    centred = numbers - numbers.mean()
    max_abs = np.abs(centred).max()
    if max_abs == 0:
        return 0.0
    centred /= max_abs  # skewness is scale-invariant, and the cubes could overflow
    return float((centred**3).mean() / (centred**2).mean() ** 1.5)
