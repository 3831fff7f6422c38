"""The values that a numeric column can hold: its bounds and its recorded precision."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError

Bounds = tuple[float | None, float | None]  # None leaves an end open, or to be inferred

_MAX_DECIMALS = 8
_MIN_VALUES_FOR_TENS = 10  # distinct values, to believe that a column is rounded to tens or more
_MIN_PILE = 5


@dataclass(frozen=True)
class Support:
    """The values that imputations and draws of one numeric column may take.

    Attributes
    ----------
    low, high : float
        The bounds, declared or inferred. An open end is infinite.
    decimals : int or None
        The decimal places that the values are recorded to, which is negative for multiples of ten.
    """

    low: float = -math.inf
    high: float = math.inf
    decimals: int | None = None

    @classmethod
    def infer(cls, column: Column, cells: np.ndarray) -> "Support":
        """Infer the bounds that are plain from the observed ``cells``, and their precision."""
        if not len(cells := cells[~np.isnan(cells)]):
            return cls()
        distinct, counts = np.unique(cells, return_counts=True)
        least, most = float(distinct[0]), float(distinct[-1])
        fewest = -6 if len(distinct) >= _MIN_VALUES_FOR_TENS else 0
        decimals = _count_decimals(column, distinct, fewest)
        low = 0.0 if least >= 0 else -math.inf
        high = 1.0 if least >= 0 and most <= 1 else math.inf
        if decimals is not None:  # rounding must not give a value whose log or logit is infinite
            step = 10.0**-decimals
            low = step if least > 0 and (column.kind == "positive" or high == 1) else low
            high = round(high - step, decimals) if most < high == 1 else high
        low = least if _is_piled_at_top(counts[::-1]) else low
        return cls(low, most if _is_piled_at_top(counts) else high, decimals)

    def widened(self, column: Column, cells: np.ndarray) -> "Support":
        """The support that also holds these further ``cells``, which may have gaps."""
        if not len(cells := cells[~np.isnan(cells)]):
            return self
        low = self.low
        if cells.min() < low:
            low = 0.0 if cells.min() >= 0 else -math.inf
        high = self.high if cells.max() <= self.high else math.inf
        decimals = None if self.decimals is None else _count_decimals(column, cells, self.decimals)
        return Support(low, high, decimals)

    def union(self, other: "Support") -> "Support":
        """The least support that holds the values of both."""
        decimals = (self.decimals, other.decimals)
        finer = None if None in decimals else max(count or 0 for count in decimals)
        return Support(min(self.low, other.low), max(self.high, other.high), finer)

    def within(self, column: Column, bounds: Bounds) -> "Support":
        """The support with each declared bound in place of the inferred one."""
        low = self.low if bounds[0] is None else bounds[0]
        high = self.high if bounds[1] is None else bounds[1]
        return Support(low if column.kind == "real" else max(low, 0.0), high, self.decimals)

    @property
    def step(self) -> float:
        """The recorded precision, or 0 if there is none."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals

    def round(self, values: np.ndarray) -> np.ndarray:
        """Round to the recorded precision."""
        return values if self.decimals is None else _round(values, self.decimals)

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Clip to the least and the greatest value of the recorded precision within the bounds."""
        return values.clip(*self.round_inwards(np.array(self.low), np.array(self.high)))

    def round_inwards(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Round each interval's ends inwards to the recorded precision.

        If the interval holds no value of that precision, both ends become the nearest one.
        """
        nudge = 0.499 * self.step  # just under half a step, so that a nearly exact end stays
        first, last = self.round(low + nudge), self.round(high - nudge)
        with np.errstate(invalid="ignore"):
            nearest = self.round((low + high) / 2)
        return np.where(first > last, nearest, first), np.where(first > last, nearest, last)


def _round(values: np.ndarray, decimals: int) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.abs(values) < 2.0**53, values.round(decimals), values) + 0.0  # not −0


def _count_decimals(column: Column, cells: np.ndarray, least: int) -> int | None:
    """The fewest decimal places, from ``least`` up, that reproduce every cell."""
    # Files often hold 0.1 + 0.2, or a single-precision number, where 0.3 is meant.
    tolerance, digits = (2.0**-23, 6) if _is_single_precision(column) else (1e-14, 12)
    sizes = np.abs(cells)
    witness = float(sizes.max())  # one cell rules out most candidates, and cheaply
    # With more digits than the dtype holds, rounding would reproduce any number.
    digits -= math.ceil(math.log10(witness or 1.0))
    for decimals in range(least, min(_MAX_DECIMALS, max(digits, 0)) + 1):
        if witness >= 2.0**53 or abs(round(witness, decimals) - witness) <= 2 * tolerance * witness:
            errors = np.abs(_round(cells, decimals) - cells)
            if (errors <= tolerance * sizes).all():
                return decimals
            witness = float(sizes[errors.argmax()])
    return None


def _is_single_precision(column: Column) -> bool:
    dense = column.dtype.subtype if isinstance(column.dtype, pd.SparseDtype) else column.dtype
    dtype = getattr(dense, "numpy_dtype", dense)
    return dtypes.is_float_dtype(dtype) and dtype.itemsize < 8


def _is_piled_at_top(counts: np.ndarray) -> bool:
    """Whether the last of the sorted values is so frequent that it must be the column's bound.

    An unbounded tail thins out, so its last value would be much rarer than those before it.
    """
    at_top, below = counts[-1], counts[-4:-1]
    if at_top < _MIN_PILE or not len(below):
        return False
    return bool(at_top >= below.mean() * (0.5 if at_top >= 0.01 * counts.sum() else 3))


def checked_bounds(bounds: Any, columns: Sequence[Column]) -> dict[Hashable, Bounds]:
    """Validate the ``bounds`` argument, and return the entries of the modelled columns."""
    if hasattr(bounds, "shape") or not isinstance(bounds or {}, Mapping):
        raise DataError(f"bounds must map column names to (low, high), not be {bounds!r}.")
    by_name = {column.name: column for column in columns}
    require_columns(list(bounds or {}), list(by_name), "bounds names")
    checked = {}
    for name, ends in (bounds or {}).items():
        column = by_name[name]
        if column.levels and not column.is_numeric:
            raise DataError(
                f"Column {name!r} is {column.kind}, so it takes no bounds. Leave it out of bounds, "
                "or give it a numeric type."
            )
        checked[name] = _checked_ends(name, ends)
    return {name: ends for name, ends in checked.items() if by_name[name].kind != "ignore"}


def _checked_ends(name: Hashable, ends: Any) -> Bounds:
    """Validate one column's (low, high)."""
    is_pair = isinstance(ends, Sequence | np.ndarray) and len(ends) == 2
    if is_pair and all(end is None or (isinstance(end, Real) and end == end) for end in ends):
        low, high = (None if end is None else float(end) for end in ends)
        if low is None or high is None or low < high:
            return low, high
    raise DataError(
        f"The bounds of column {name!r} are {ends!r}. Give (low, high) with low below high; "
        "either may be None."
    )


def check_bounds(bounds: Any, encoding: TableEncoding, values: np.ndarray, index: pd.Index) -> None:
    """Raise if a cell of the encoded (rows, modelled columns) table is outside declared bounds."""
    declared = checked_bounds(bounds, encoding.columns)
    for position, column in enumerate(encoding.modelled):
        if column.name in declared:
            numbers = column.as_numbers(values[:, position])
            check_within(column, numbers, declared[column.name], index)


def check_within(column: Column, numbers: np.ndarray, bounds: Bounds, index: pd.Index) -> None:
    """Raise at the first of a column's ``numbers`` that lies outside its declared bounds."""
    low = -math.inf if bounds[0] is None else bounds[0]
    high = math.inf if bounds[1] is None else bounds[1]
    slack = np.abs(numbers) * 2.0**-23 * _is_single_precision(column)
    is_outside = (numbers + slack < low) | (numbers - slack > high)
    if is_outside.any():
        row = int(is_outside.argmax())
        raise DataError(
            f"Column {column.name!r} has {numbers[row]:.10g} in row {index[row]}, which is outside "
            f"its bounds, {low:g} to {high:g}. Correct it, make it missing, or widen bounds."
        )
