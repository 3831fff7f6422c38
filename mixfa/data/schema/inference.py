"""Determining each column's type and levels, from its declared type or from its values."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from mixfa.data.censoring import CENSORING_ADVICE, is_censored
from mixfa.data.nonresponse import is_nonresponse
from mixfa.data.schema.columns import (
    CONTINUOUS,
    KINDS,
    Column,
    RegisteredType,
    checked_numbers,
    is_numpy_number,
    is_ordered_dtype,
    is_temporal,
)
from mixfa.data.schema.identifiers import ID_WORDS, identifier_kind, name_words
from mixfa.data.schema.scales import MAX_SCALE_POINTS, scale_order
from mixfa.data.spelling import plain_words
from mixfa.errors import DataError, listing

MAX_LEVELS = 1000
# Above this skewness, a column of integers from 0 to 10 is more likely a count than a rating.
MAX_RATING_SKEW = 0.3
TICK_OR_BLANK = "constant but for blanks"
_TICKS = {1, "1", "x", "y", "yes", "true", "on", "checked", "selected", "ticked", "✓", "✔", "☑"}
_NEGATIVES = {0, "0", "n", "no", "false"}  # which are never a tick
_MIN_BLANK_FRACTION = 0.1  # with fewer blanks, it is more likely a constant with missing cells
_MAX_STRAY_WORDS = 3
_DATE = re.compile(
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{1,2}([-/.])\d{1,2}\2(\d{4}|\d{2})([ T].*)?"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
    r"|\d{4}-(0[1-9]|1[0-2])|\d{1,2}:\d{2}(:\d{2})?"
)


class KnownLevels(tuple):
    """An entry of ``types`` for a column that is modelled even if it is constant."""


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
        distinct = _distinct(cells)
    except TypeError:
        return Column(name, "ignore", reason="not single values")
    if not len(distinct):
        return Column(name, "ignore", reason="empty")
    if len(distinct) == 1 and not isinstance(declared, KnownLevels):
        return _single_valued(cells, distinct.tolist()[0], declared)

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


def _distinct(cells: pd.Series) -> pd.Series | np.ndarray:
    """List the distinct observed values. Raise TypeError if they are unhashable."""
    if is_numpy_number(cells.dtype):
        values = np.unique(cells.values)
        return values[~np.isnan(values)]
    distinct = cells.dropna().drop_duplicates().reset_index(drop=True)
    hash(tuple(distinct[:100]))
    return distinct


def _single_valued(cells: pd.Series, value: Any, declared: Any) -> Column:
    """Describe a column with one distinct value: a constant, or a box that is ticked or blank.

    A value counts as a tick if it is a usual mark, such as "x", or if the column's heading ends
    with it. Survey tools write an option's text both there and in the rows where it was ticked.
    """
    blank_fraction = cells.isna().mean()
    wording = plain_words(str(value))
    if not blank_fraction or wording in _NEGATIVES or value in _NEGATIVES:
        return Column(cells.name, "ignore", reason="constant")
    heading = f" {plain_words(str(cells.name))}"
    is_option = isinstance(value, str) and heading.endswith(f" {wording}")
    is_tick = is_option or wording in _TICKS or value in _TICKS
    is_clear = declared is None and is_tick and blank_fraction >= _MIN_BLANK_FRACTION
    if is_clear or (isinstance(declared, str) and declared == "binary"):
        return Column(cells.name, "binary", (None, value), cells.dtype)
    is_possible = is_tick or (isinstance(value, str) and blank_fraction >= _MIN_BLANK_FRACTION)
    return Column(cells.name, "ignore", reason=TICK_OR_BLANK if is_possible else "constant")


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


def _levels(cells: pd.Series, distinct: pd.Series, kind: str) -> tuple:
    """Return the levels in order.

    The order is that of an ordered categorical dtype if there is one. Otherwise it is by value, by
    wording (see `scale_order`) or alphabetical, whichever first applies.
    """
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
    if is_ordered_dtype(cells.dtype):
        seen = set(levels)
        return tuple(x for x in cells.cat.categories.tolist() if kind == "ordinal" or x in seen)
    if is_temporal(cells.dtype) or cells.dtype.kind in "iuf":
        return tuple(sorted(levels))
    numbers = pd.to_numeric(distinct.astype(object), errors="coerce")
    if pd.notna(numbers).all():
        ranked = sorted(zip(numbers, map(str, levels), levels, strict=True))
        return tuple(level for _, _, level in ranked)
    if kind != "categorical" and (order := scale_order(levels)):
        return order
    if kind == "ordinal" and len(levels) > 2:
        raise DataError(
            f"Column {name!r} is typed 'ordinal', but its levels have no order of their own: "
            f"{listing(levels)}. Give them in order in types, as a list."
        )
    return tuple(sorted(levels, key=str))


def _infer(cells: pd.Series, distinct: pd.Series) -> str:
    """Infer a column's type. A result outside ``KINDS`` is the reason to set the column aside."""
    n_distinct = len(distinct)
    if is_ordered_dtype(cells.dtype):
        return "ordinal" if len(cells.cat.categories) > 2 else "binary"
    is_numeric = dtypes.is_numeric_dtype(cells.dtype)
    if not is_numeric and _holds_dates(distinct):
        return "dates"
    if n_distinct == 2:
        if is_numeric:
            checked_numbers(cells, "real")
        return "binary"
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    is_text = not is_numeric and not is_categorical
    has_words = is_text and _is_measurement_with_words(cells, distinct)
    if not is_numeric and not has_words and _is_scale(distinct, cells.count()):
        return "ordinal"
    if is_numeric or (is_text and _reads_as_numbers(cells, distinct)):
        numbers = checked_numbers(cells, "real")
        return _infer_numeric(numbers[~np.isnan(numbers)], cells.name)
    if has_words:
        return "numbers mixed with words"

    n_observed = int(cells.count())
    mostly_unique = n_distinct == n_observed or (n_distinct > 10 and n_distinct > n_observed / 2)
    is_named_id = n_distinct > 20 and bool(name_words(cells.name) & ID_WORDS)
    looks_like_id = not is_categorical and (is_named_id or n_distinct > max(50, n_observed / 5))
    is_unusable = mostly_unique or looks_like_id or n_distinct > MAX_LEVELS
    return "ids or free text" if is_unusable else "categorical"


def _is_scale(distinct: pd.Series, n_observed: int) -> bool:
    """Test whether the wording of the labels implies an order. Plain numbers are excluded."""
    if len(distinct) == n_observed or scale_order(distinct[:MAX_LEVELS].tolist()) is None:
        return False
    return bool(pd.to_numeric(distinct.astype(object), errors="coerce").isna().any())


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


def _is_measurement_with_words(cells: pd.Series, distinct: pd.Series) -> bool:
    """Test whether a text column holds many distinct numbers and only a few distinct words.

    The words may be frequent. If one is a detection limit or a non-response, this raises an error
    instead, because the user can repair such a column and should not lose it.
    """
    text = distinct.astype(str).str.strip()
    is_number = text.str.fullmatch(r"[-+]?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d+)?").to_numpy(bool)
    has_fractions = text[is_number].str.contains(".", regex=False).any()
    if is_number.sum() <= (_MAX_STRAY_WORDS if has_fractions else MAX_SCALE_POINTS):
        return False
    words = distinct[~is_number][:MAX_LEVELS].tolist()
    limits, refusals = ([x for x in words if test(x)] for test in (is_censored, is_nonresponse))
    if not words or len(words) - len(limits) - len(refusals) > _MAX_STRAY_WORDS:
        return False
    if not limits and not refusals:  # whole numbers may be labels, like chromosomes 1 to 22 and X
        return bool(has_fractions or is_number.sum() > 3 * MAX_SCALE_POINTS)
    is_word = cells.isin(limits or refusals).to_numpy()
    advice = (
        f"That is a limit. {CENSORING_ADVICE}"
        if limits
        else "To make that a gap, list it in the option missing, or use DataFrame.replace."
    )
    raise DataError(
        f"Column {cells.name!r} holds numbers, but {listing(limits or refusals)} in "
        f"{is_word.sum():,} rows, from row {cells.index[is_word.argmax()]} on. {advice} To leave "
        "the column out, give it the type 'ignore'."
    )


def _infer_numeric(numbers: np.ndarray, name: Hashable) -> str:
    """Infer the type of a numeric column from its observed values and its name."""
    distinct = np.unique(numbers)
    n_observed, n_distinct, low, high = len(numbers), len(distinct), distinct[0], distinct[-1]
    skew = skewness(numbers)
    if (distinct == distinct.round()).all():
        if kind := identifier_kind(distinct, n_observed, name):
            return kind
        is_rating_scale = n_distinct <= 7 or (low >= 0 and high <= 10 and skew < MAX_RATING_SKEW)
        if is_rating_scale and n_distinct <= n_observed / 2:
            return "ordinal"
        if low in (0, 1) and skew > 0:
            return "count"
    if low >= 0 and skew > 1 and abs(skewness(np.log(numbers[numbers > 0]))) < skew:
        return "positive"
    return "real"


def skewness(numbers: np.ndarray) -> float:
    """Compute m₃ / m₂^(3/2) from the central moments, or 0 for a constant."""
    centred = numbers - numbers.mean()
    max_abs = np.abs(centred).max()
    if max_abs == 0:
        return 0.0
    centred /= max_abs  # skewness is scale-invariant, and the cubes could overflow
    squares = centred * centred
    return float((squares * centred).sum() / squares.sum() ** 1.5 * len(numbers) ** 0.5)
