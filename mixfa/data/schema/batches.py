"""Encoding, decoding and filling a table's columns, many similar ones at a time.

A call of pandas takes tens of microseconds, however short the column. So columns of one type, one
set of levels and one NumPy dtype are laid end to end, and converted by the methods of `Column` as
if they were one. If anything is unusual about such a batch, its columns are converted one by one.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixfa.data.schema.columns import Column, is_numpy_number
from mixfa.errors import DataError
from mixfa.utils.chunks import CACHED_ELEMENTS, rows_per_chunk

Result = TypeVar("Result")


def encode_columns(
    columns: Sequence[Column], frame: pd.DataFrame
) -> tuple[np.ndarray, dict[Hashable, list]]:
    """Return the (rows, columns) numbers, and by column the values that match no level."""
    places, values, unseen = _places(columns, frame), np.empty((len(frame), len(columns))), {}

    def encode(batch: list[int]) -> tuple[np.ndarray, list]:
        return columns[batch[0]].encode(_stacked(frame, places[batch]))

    batches = _batches(columns, frame.dtypes.iloc[places], len(frame))
    for batch, (numbers, unknown) in _converted(batches, encode, lambda _, result: not result[1]):
        values[:, batch] = numbers.reshape(len(batch), len(frame)).T
        if unknown:
            unseen[columns[batch[0]].name] = unknown
    return values, unseen


def decode_columns(columns: Sequence[Column], values: np.ndarray) -> pd.DataFrame:
    """Invert `encode_columns`."""

    def decode(batch: list[int]) -> pd.Series:
        return columns[batch[0]].decode(values.T[batch].ravel(), columns[batch[0]].dtype)

    table = _assembled(columns, [column.dtype for column in columns], len(values), decode)
    return table.set_axis(pd.Index([column.name for column in columns]), axis=1)


def fill_columns(
    columns: Sequence[Column], frame: pd.DataFrame, named: pd.DataFrame, values: np.ndarray
) -> pd.DataFrame:
    """Copy ``frame``, with these columns' gaps filled from the (rows, columns) ``values``.

    ``named`` is the same table with the columns' own names.
    """
    places = _places(columns, named)

    def fill(batch: list[int]) -> pd.Series:
        return columns[batch[0]].fill(_stacked(named, places[batch]), values.T[batch].ravel())

    filled = _assembled(columns, named.dtypes.iloc[places].tolist(), len(frame), fill)
    others = np.setdiff1d(np.arange(frame.shape[1]), places)
    table = pd.concat([filled.set_axis(frame.index), frame.iloc[:, others]], axis=1)
    table = table.iloc[:, np.r_[places, others].argsort()].set_axis(frame.columns, axis=1)
    table.attrs = copy.deepcopy(frame.attrs)
    return table


def _places(columns: Sequence[Column], frame: pd.DataFrame) -> np.ndarray:
    place_of = {name: place for place, name in enumerate(frame.columns.tolist())}
    return np.array([place_of[column.name] for column in columns], dtype=int)


def _stacked(frame: pd.DataFrame, places: np.ndarray) -> pd.Series:
    if len(places) == 1:
        return frame.iloc[:, places[0]]
    return pd.Series(frame.iloc[:, places].to_numpy().ravel("F"), copy=False)


def _batches(columns: Sequence[Column], dtypes: Iterable[Any], n_rows: int) -> list[list[int]]:
    """Group the positions of the columns that can be converted together."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for position, (column, dtype) in enumerate(zip(columns, dtypes, strict=True)):
        key = (column.kind, column.levels, dtype) if is_numpy_number(dtype) else position
        groups[key].append(position)
    size = rows_per_chunk(n_rows, CACHED_ELEMENTS)
    return [x[first : first + size] for x in groups.values() for first in range(0, len(x), size)]


def _converted(
    batches: list[list[int]],
    convert: Callable[[list[int]], Result],
    is_usual: Callable[[list[int], Result], bool],
) -> Iterator[tuple[list[int], Result]]:
    """Yield each batch with its result. Single columns come last, in the table's order."""
    singles = []
    for batch in batches:
        with suppress(DataError):  # it is raised again below, with the right column and row
            if len(batch) > 1 and is_usual(batch, result := convert(batch)):
                yield batch, result
                continue
        singles += batch
    yield from (([position], convert([position])) for position in sorted(singles))


def _assembled(
    columns: Sequence[Column], dtypes: list, n_rows: int, convert: Callable[[list[int]], pd.Series]
) -> pd.DataFrame:
    """Join the converted columns in order. One that needs a wider dtype leaves the others alone."""

    def keeps_dtype(batch: list[int], cells: pd.Series) -> bool:
        return bool(cells.dtype == dtypes[batch[0]])

    pieces, order = [pd.DataFrame(index=range(n_rows))], []
    for batch, cells in _converted(_batches(columns, dtypes, n_rows), convert, keeps_dtype):
        if len(batch) > 1:
            cells = pd.DataFrame(cells.to_numpy().reshape(len(batch), n_rows).T)
        pieces.append(cells.reset_index(drop=True))
        order += batch
    return pd.concat(pieces, axis=1).iloc[:, np.argsort(order)]
