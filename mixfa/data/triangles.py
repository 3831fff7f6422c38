"""Reading a symmetric matrix as people write one: whole or as a triangle, with or without names."""

import math
import re
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixfa.errors import DataError, listing

_BLANKS = {"", "-", "--", "–", "—", ".", "na", "nan"}
_ASYMMETRY = 1e-6  # on the scale of a correlation


def symmetric_matrix(matrix: Any, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Read it into a full matrix with a positive diagonal, and the names on both axes."""
    if not isinstance(matrix, pd.DataFrame) and hasattr(matrix, "to_pandas"):
        matrix = matrix.to_pandas()
    labels = None
    if isinstance(matrix, pd.DataFrame):
        matrix, labels = _without_labels(matrix)
    cells = _square(matrix)
    labels = _checked_names(names, labels, len(cells))
    index = pd.Index(labels, tupleize_cols=False)
    return pd.DataFrame(_completed(_numbers(cells, labels), labels), index, index)


def _is_unlabelled(axis: pd.Index) -> bool:
    return list(axis) == list(range(len(axis)))


def _without_labels(frame: pd.DataFrame) -> tuple[np.ndarray, list[Hashable] | None]:
    """Split a table into its cells and its names, and check that the two axes agree."""
    if frame.shape[1] == len(frame) + 1 and isinstance(frame.index, pd.RangeIndex):
        frame = frame.iloc[:, 1:].set_axis(list(frame.iloc[:, 0]))
    if len(frame) != frame.shape[1]:
        raise _not_square(frame.shape)
    named = [list(axis) for axis in (frame.columns, frame.index) if not _is_unlabelled(axis)]
    if len(named) == 2:
        columns, rows = ([str(label).strip() for label in axis] for axis in named)
        if sorted(rows) != sorted(columns) and [*map(str.lower, rows)] == [
            *map(str.lower, columns)
        ]:
            rows = columns
        if sorted(rows) != sorted(columns):
            odd = [x for x in rows if x not in columns], [x for x in columns if x not in rows]
            raise DataError(
                f"The matrix's rows and columns have different names: the rows have "
                f"{listing(odd[0] or rows)}, and the columns {listing(odd[1] or columns)}. Give "
                "both the same names."
            )
        if len(set(rows)) == len(rows):
            frame = frame.iloc[[rows.index(name) for name in columns]]
    return frame.to_numpy(object), named[0] if named else None


def _not_square(shape: tuple[int, ...]) -> DataError:
    return DataError(
        f"The matrix has the shape {shape}, and must be square. Pass means and deviations as "
        "arguments of their own. For a table of cases, pass that to fit as it is."
    )


def _square(matrix: Any) -> np.ndarray:
    """Arrange the cells in a square of objects, with None where a triangle leaves them out."""
    if isinstance(matrix, str):
        if re.search(r"\d,\d", matrix) and "." not in matrix:
            raise DataError("The matrix seems to have decimal commas. Write points instead.")
        lines = (re.findall(r"[^\s,;\ufeff]+", line) for line in matrix.splitlines())
        matrix = [line for line in lines if line]
        if len({len(line) for line in matrix}) > 1 or len(matrix) == 1:
            matrix = _as_triangle(matrix)
    if hasattr(matrix, "__array__"):
        matrix = np.ma.filled(np.ma.asarray(matrix).astype(object), math.nan).tolist()
    if not isinstance(matrix, list | tuple):
        raise DataError(
            f"The matrix must be a DataFrame, an array, a list or a text, not {matrix!r}."
        )
    rows = list(matrix) if all(map(pd.api.types.is_list_like, matrix)) else _as_triangle([matrix])
    size, lengths = len(rows), [len(row) for row in rows]
    if lengths not in ([size] * size, list(range(1, size + 1))):
        if len(set(lengths)) == 1:
            raise _not_square((size, lengths[0]))
        raise DataError(
            f"The matrix's rows have {listing(lengths, 12)} entries. Give each row all "
            f"{size}, or give the lower triangle with its diagonal: 1, 2, 3 entries and so on."
        )
    if size < 2:
        raise DataError("The matrix needs two variables or more.")
    cells = np.full((size, size), None, dtype=object)
    for number, row in enumerate(rows):
        cells[number, : len(row)] = np.fromiter(row, object)
    return cells


def _as_triangle(lines: list[Any]) -> list[Any]:
    """Cut entries into rows of 1, 2, 3 and so on. A long row may run over several lines."""
    entries = [entry for line in lines for entry in line]
    size = (math.isqrt(8 * len(entries) + 1) - 1) // 2
    starts = [row * (row + 1) // 2 for row in range(size + 1)]
    if len(lines) > 1 and not set(starts[1:]) <= set(np.cumsum([len(line) for line in lines])):
        return lines
    if starts[-1] != len(entries):
        raise DataError(
            f"The matrix has {len(entries)} entries, but a lower triangle with its diagonal has "
            f"{starts[-1]} for {size} variables and {starts[-1] + size + 1} for {size + 1}. Check "
            "it for a missing or an extra entry."
        )
    return [entries[start : start + row + 1] for row, start in enumerate(starts[:-1])]


def _checked_names(names: Any, labels: list[Hashable] | None, size: int) -> list[Hashable]:
    if names is None:
        names = list(range(size)) if labels is None else labels
    if isinstance(names, set) or not pd.api.types.is_list_like(names):
        raise DataError(f"names must be a list of the variables in order, not {names!r}.")
    names = names.tolist() if isinstance(names, np.ndarray) else list(names)
    if labels is not None and names != labels:
        raise DataError(f"The matrix already has the names {listing(labels)}. Leave names out.")
    if len(names) != size:
        raise DataError(
            f"names has {len(names)} variables, and the matrix has {size}. A triangle must "
            "include its diagonal."
        )
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise DataError(f"More than one variable is called {listing(repeated)}. Rename them.")
    return names


def _numbers(cells: np.ndarray, names: list[Hashable]) -> np.ndarray:
    """Parse cells as a paper prints them, with stars for significance. A blank is NaN."""
    numbers = np.full(cells.shape, math.nan)
    for (row, column), cell in np.ndenumerate(cells):
        text = "" if pd.isna(cell) is True else str(cell).replace("−", "-").strip().rstrip("*†")
        text = re.sub(r"^(-?0?),", r"\1.", text)  # a decimal comma, where it cannot mark thousands
        try:
            if text.lower() not in _BLANKS:
                numbers[row, column] = float(cell if isinstance(cell, Real) else text)
        except ValueError:
            numbers[row, column] = math.inf
        if math.isinf(numbers[row, column]):
            raise DataError(
                f"The matrix has {cell!r} in row {names[row]!r} and column {names[column]!r}. "
                "Put a finite number there."
            )
    return numbers


def _completed(cells: np.ndarray, names: list[Hashable]) -> np.ndarray:
    """Mirror a single triangle, and refuse gaps, asymmetry and variances that are not positive."""
    below = np.tri(len(cells), k=-1, dtype=bool)
    for side in sorted([below.T, below], key=lambda side: -np.isnan(cells[side]).sum()):
        if not np.nan_to_num(cells[side]).any():
            cells = np.where(side, cells.T, cells)
            break
    if np.isnan(cells.diagonal()).all() and (np.abs(cells[below]) <= 1).all():
        np.fill_diagonal(cells, 1.0)  # papers leave the diagonal of correlations blank
    cells = np.where(np.isnan(cells), cells.T, cells)
    if len(gaps := np.argwhere(np.isnan(cells))):
        row, column = gaps[0]
        raise DataError(
            f"The matrix has no entry for {names[row]!r} with {names[column]!r}. Fill it in, or "
            "leave that variable out."
        )
    if flat := [names[i] for i in np.flatnonzero(cells.diagonal() <= 0)]:
        raise DataError(
            f"The variance of {listing(flat)} is not positive. Check the diagonal, and leave out "
            "any constant."
        )
    deviations = np.sqrt(cells.diagonal())
    if len(
        pairs := np.argwhere(np.abs(cells - cells.T) > _ASYMMETRY * np.outer(*[deviations] * 2))
    ):
        row, column = pairs[0]
        raise DataError(
            f"The matrix is not symmetric: {names[row]!r} with {names[column]!r} is "
            f"{cells[row, column]:g} above the diagonal and {cells[column, row]:g} below. Correct "
            "it, or leave one triangle blank."
        )
    return cells / 2 + cells.T / 2
