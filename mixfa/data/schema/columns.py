"""A column's type and levels, and the conversion of its cells to numbers and back."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataError

CONTINUOUS = ("real", "positive", "count")
DISCRETE = ("binary", "ordinal", "categorical")
KINDS = (*CONTINUOUS, *DISCRETE, "ignore")
_TRUTH_VALUES = {"true": True, "false": False}
SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of a zero in IBM's floating-point format


@dataclass(frozen=True)
class RegisteredType:
    """A type that the heads' registry adds, whose cells are read as those of a basic type."""

    name: str
    kind: str


@dataclass(frozen=True)
class Column:
    """How one column is read.

    Attributes
    ----------
    name : hashable
        The column's label in the table.
    kind : str
        The basic type as which its cells are read: one of ``KINDS``, or "segment".
    levels : tuple
        The levels of a discrete column, in the order of their codes. Empty if it is continuous.
        In a tick box, the first level is None, which stands for a blank cell.
    dtype : dtype
        Its dtype in the fitted table.
    reason : str
        Why the column was set aside. Empty if it is modelled, or if the user chose to ignore it.
    alias : str
        The name of its `RegisteredType`, if it has one.
    scale : tuple
        All the answers, from low to high, of the battery of items to which it belongs. Empty unless
        ``levels`` lacks some of them.
    view : str
        The view that it belongs to, if any.
    """

    name: Hashable
    kind: str
    levels: tuple = ()
    dtype: Any = None
    reason: str = ""
    alias: str = ""
    scale: tuple = ()
    view: str = ""

    @property
    def answers(self) -> tuple:
        """Its levels in order, including any that occur only in other items of its battery."""
        return self.scale or self.levels

    def on_scale(self, answers: tuple) -> "Column":
        """Return a copy that belongs to a battery with these answers, a superset of its levels."""
        return replace(self, scale=answers if len(answers) > len(self.levels) else ())

    @property
    def type_name(self) -> str:
        """The type that selects its head. ``kind`` is the basic type as which it is read."""
        return self.alias or self.kind

    @property
    def entry_labels(self) -> list[Hashable]:
        """Its rows in a table of loadings: one, or ``column=level`` for each unordered level."""
        levels = self.levels if self.kind == "categorical" else ()
        return [f"{self.name}={level}" for level in levels] or [self.name]

    @property
    def is_tick_box(self) -> bool:
        """Whether a blank cell is the answer "not ticked", and not a missing value."""
        return self.levels[:1] == (None,)

    @property
    def is_ordered(self) -> bool:
        """Whether its values have an order. Two levels always count as ordered."""
        return self.kind != "categorical" or len(self.levels) == 2

    @property
    def span(self) -> int:
        """Its number of free dimensions: the levels minus one if categorical, and otherwise 1."""
        return len(self.levels) - 1 if self.kind == "categorical" else 1

    @property
    def is_numeric(self) -> bool:
        """Whether its cells are quantities: it is continuous, or has ordered levels of numbers."""
        has_numbers = all(isinstance(level, Real) for level in self.levels)
        return self.kind in CONTINUOUS or (self.kind in ("binary", "ordinal") and has_numbers)

    @property
    def level_values(self) -> np.ndarray:
        """Each level's numeric value if the column `is_numeric`, and otherwise its position."""
        return np.array(self.levels if self.is_numeric else range(len(self.levels)), dtype=float)

    def as_numbers(self, encoded: np.ndarray) -> np.ndarray:
        """Replace each level's code by its entry of `level_values`. Other cells are unchanged."""
        if not self.levels:
            return encoded
        return np.append(self.level_values, np.nan)[np.nan_to_num(encoded, nan=-1).astype(int)]

    def encode(self, cells: pd.Series) -> tuple[np.ndarray, list]:
        """Convert cells to floats: the values if continuous, and level codes if discrete.

        Also return the distinct values that match no level. Those and missing cells become NaN.
        """
        if self.kind in CONTINUOUS:
            return checked_numbers(cells, self.kind), []
        try:
            is_plain = is_numpy_number(cells.dtype)
            codes, distinct = pd.factorize(cells.to_numpy() if is_plain else cells)
        except TypeError:
            raise DataError(
                f"Column {self.name!r} holds lists or the like. Give each cell one value."
            ) from None
        values = distinct.tolist()
        level_codes = self._codes_of(values)
        unseen = [value for value, code in zip(values, level_codes, strict=True) if np.isnan(code)]
        # pd.factorize gives a missing cell the code -1, which selects the final entry.
        blank = 0 if self.is_tick_box else np.nan
        return np.array([*level_codes, blank], dtype=float)[codes], unseen

    def _codes_of(self, values: list) -> list[float]:
        """Find each value's position among the levels, or NaN."""
        position = {level: index for index, level in enumerate(self.levels)}
        if all(value in position for value in values):
            return [position[value] for value in values]
        # New data may have "1" for the level 1 or the reverse, and "YES" for "Yes".
        by_text = {_as_text(level): index for index, level in enumerate(self.levels)}
        spellings = Counter(map(plain_spelling, by_text))
        by_spelling = {plain_spelling(text): index for text, index in by_text.items()}
        unambiguous = {text: index for text, index in by_spelling.items() if spellings[text] == 1}

        def code_of(value: Any) -> float:
            text = _as_text(value)
            code = by_text.get(text, unambiguous.get(plain_spelling(text), np.nan))
            return position.get(value, code)

        return [code_of(value) for value in values]

    def decode(self, numbers: np.ndarray, dtype: Any) -> pd.Series:
        """Invert `encode`, giving cells of ``dtype``, or of a wider one if it cannot hold them."""
        is_gap = np.isnan(numbers) | ((numbers == 0) & self.is_tick_box)
        if is_gap.any():  # a skipped question, or a box that is not ticked
            cells = self.decode(numbers[~is_gap], dtype).set_axis(np.flatnonzero(~is_gap))
            return cells.reindex(range(len(numbers)))
        if self.levels:
            used, codes = np.unique(numbers.astype(int), return_inverse=True)
            levels = pd.Series([self.levels[code] for code in used], dtype=object)
            return _cast(levels, dtype).take(codes).reset_index(drop=True)
        if dtypes.is_integer_dtype(dtype):
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            largest = np.nextafter(limits.max, 0) if limits.bits == 64 else limits.max
            numbers = numbers.round().clip(limits.min, largest)
        elif dtypes.is_bool_dtype(dtype):
            numbers = numbers >= 0.5
        return _cast(pd.Series(numbers), dtype)

    def fill(self, cells: pd.Series, numbers: np.ndarray) -> pd.Series:
        """Replace the missing cells by the decoded ``numbers`` in the same rows, unless NaN."""
        is_missing = cells.isna().to_numpy() & ~np.isnan(numbers)
        if self.is_tick_box or not is_missing.any():
            return cells
        imputed = self.decode(numbers[is_missing], cells.dtype)
        filled = cells.astype(imputed.dtype).copy()
        filled.iloc[np.flatnonzero(is_missing)] = imputed.array
        return filled


def _as_text(value: Any) -> str:
    is_whole = isinstance(value, float) and (value.is_integer() or value == SAS_ZERO)
    return str(int(value) if is_whole else value)


def _cast(cells: pd.Series, dtype: Any) -> pd.Series:
    """Cast to ``dtype``, adding categories or inferring another dtype where it cannot fit."""
    if isinstance(dtype, pd.CategoricalDtype):
        added = [value for value in cells.unique() if value not in dtype.categories]
        if added:
            dtype = pd.CategoricalDtype([*dtype.categories, *added], dtype.ordered)
        return cells.astype(dtype)
    if dtypes.is_bool_dtype(dtype):  # the fit may have seen them as text, in a CSV file
        cells = cells.map(lambda x: _TRUTH_VALUES.get(x.casefold(), x) if isinstance(x, str) else x)
    try:
        cast = cells.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):
        return cells.infer_objects()
    changed = cells.dtype == object and dtypes.is_integer_dtype(dtype) and (cast != cells).any()
    return cells.infer_objects() if changed else cast


def is_numpy_number(dtype: Any) -> bool:
    """Test for a numeric NumPy dtype, which allows much faster code paths."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.char != "e"  # float16


def as_floats(cells: pd.Series) -> np.ndarray:
    """Convert numeric cells to float64, with NaN in gaps. The result may share their memory."""
    if is_numpy_number(cells.dtype):
        return np.asarray(cells.values, float)
    return cells.to_numpy(float, na_value=np.nan)


def is_ordered_dtype(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)


def is_temporal(dtype: Any) -> bool:
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)


def checked_numbers(cells: pd.Series, kind: str) -> np.ndarray:
    """Convert cells to floats, or raise at the first value outside the support of ``kind``."""
    if is_temporal(cells.dtype) or cells.dtype.kind == "c":
        raise DataError(
            f"Column {cells.name!r} has dtype {cells.dtype}, and its type is {kind!r}. "
            "Convert it to plain numbers first, or set its type to 'ignore'."
        )
    is_text = not dtypes.is_numeric_dtype(cells.dtype)
    numbers = as_floats(pd.to_numeric(cells.astype(object), errors="coerce") if is_text else cells)
    numbers = np.where(numbers == SAS_ZERO, 0.0, numbers)

    def refuse(bad: np.ndarray, problem: str, fix: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value = cells.iloc[row : row + 1].tolist()[0]
            raise DataError(
                f"Column {cells.name!r} has {value!r} in row {cells.index[row]}, {problem}. "
                f"Correct it or make it missing{fix}."
            )

    if is_text:
        is_word = np.isnan(numbers) & cells.notna().to_numpy()
        refuse(is_word, "which is not a number", ", or set the column's type to 'categorical'")
    refuse(np.isinf(numbers), "which is not finite", "")
    if kind != "real":
        problem = f"and a {kind} column cannot be negative"
        refuse(numbers < 0, problem, ", or set the type to 'real'")
    if kind == "count":
        is_fractional = np.floor(numbers) < numbers
        refuse(is_fractional, "and counts are whole", ", or set the type to 'positive'")
    return numbers
