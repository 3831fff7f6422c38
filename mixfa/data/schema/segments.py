"""Tables of binary columns whose rows fall into segments: by a column, or by time."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.inference import MAX_LEVELS
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError, listing

_TIME_BIN = "<time bin>"


@dataclass(frozen=True)
class SegmentedEncoding(TableEncoding):
    """The encoding for binary ICA. The tensor's last column is the segment's code.

    With time bins, the table has no segment column. A row's bin follows from its index label, so
    it is the same in any batch. A label outside the fitted range has a missing segment.

    Attributes
    ----------
    segment : Column
        The segment column. For time bins, its levels are the first index label of each bin.
    last_label : object
        The last index label of the last time bin, or None if a column gives the segments.
    """

    segment: Column
    last_label: Any = None

    @classmethod
    def learn_with(
        cls, frame: pd.DataFrame, types: Mapping[Hashable, Any] | None, segment: Any
    ) -> "SegmentedEncoding":
        """Learn the encoding. ``segment`` is a column's name, or a number of time bins."""
        if isinstance(segment, Integral):
            columns = TableEncoding.learn(frame, types).columns
            return cls(columns, _time_bins(frame.index, int(segment)), frame.index.max())._checked()
        refuse_matrix(frame)  # which has no segment column either
        require_columns([segment], list(frame.columns), "segment names")
        cells = frame[segment]
        if cells.hasnans:
            raise DataError(
                f"The segment column {segment!r} is missing in row {cells.isna().idxmax()}. A fit "
                "needs every row's segment: fill it in, or leave such rows out."
            )
        if len(frame) > 1 and cells.nunique() < 2:
            raise _one_segment(f"Column {segment!r} has one value, so there is one segment")
        declared = checked_types(types, frame) | {segment: "categorical"}
        columns = TableEncoding.learn(frame, declared).columns
        column = replace(next(c for c in columns if c.name == segment), kind="segment")
        return cls(tuple(column if c.name == segment else c for c in columns), column)._checked()

    def with_columns(self, columns: tuple[Column, ...]) -> "SegmentedEncoding":
        segment = next((column for column in columns if column.kind == "segment"), self.segment)
        return replace(self, columns=columns, segment=segment)._checked()

    def _checked(self) -> "SegmentedEncoding":
        if others := [column for column in self.standalone if len(column.levels) != 2]:
            raise DataError(
                f"Binary ICA takes only binary columns, and {listing([c.name for c in others])} "
                f"{'is' if len(others) == 1 else 'are'} not ({others[0].name!r} is "
                f"{others[0].kind}). Recode to two values, or set the type to 'ignore'."
            )
        if len(self.standalone) < 2:
            raise DataError("Binary ICA needs two binary columns or more that vary. Add some.")
        return self

    @property
    def by_time(self) -> bool:
        """Whether the segments are time bins of the index."""
        return self.last_label is not None

    @property
    def modelled(self) -> list[Column]:
        return [*(c for c in self.columns if c.kind not in ("ignore", "segment")), self.segment]

    def encode(self, frame: Table) -> Tensor:
        frame = self.named_frame(frame)
        cells = TableEncoding(tuple(self.standalone)).encode(frame)
        if self.by_time:
            position = self._bin_of(frame.index)
        else:
            require_columns([self.segment.name], list(frame.columns), "The model needs")
            position, unseen = self.segment.encode(frame[self.segment.name])
            if unseen:
                raise DataError(
                    f"Column {self.segment.name!r} holds the segment {listing(unseen)}, which the "
                    "fit never saw, so its sources are unknown. Fit again with it, or make those "
                    "cells missing to average over the known segments."
                )
        return torch.cat([cells, torch.from_numpy(position)[:, None]], 1)

    def decode(self, values: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        frame = super().decode(values, index)
        if self.by_time and index is None:  # label each row with its bin's start
            frame = frame.set_axis(pd.Index(frame[_TIME_BIN]).rename(None))
        return frame[[column.name for column in self.columns if column.kind != "ignore"]]

    def fill(self, frame: pd.DataFrame, values: Tensor) -> pd.DataFrame:
        columns = self.standalone if self.by_time else self.modelled
        return TableEncoding(tuple(columns)).fill(frame, values[:, : len(columns)])

    def _bin_of(self, index: pd.Index) -> np.ndarray:
        """Find the time bin of each index label, with NaN outside the fitted range."""
        starts = pd.Index(self.segment.levels)
        try:
            inside = (index >= starts[0]) & (index <= self.last_label)
            return np.where(inside, starts.searchsorted(index, "right") - 1.0, np.nan)
        except TypeError:
            raise DataError(
                f"The model cut its table into time bins by an index of {starts.dtype}, and this "
                f"table's index is of {index.dtype}. Give it an index of the same kind."
            ) from None

    def to_json(self) -> Any:
        columns = TableEncoding((*self.columns, self.segment)).to_json()
        return {"columns": columns[:-1], "segment": columns[-1], "last": to_json(self.last_label)}

    @classmethod
    def from_json(cls, stored: Any) -> "SegmentedEncoding":
        *columns, segment = TableEncoding.from_json([*stored["columns"], stored["segment"]]).columns
        return cls(tuple(columns), segment, from_json(stored["last"]))


def _one_segment(cause: str) -> DataError:
    return DataError(
        f"{cause}. Binary ICA finds sources by how they change between segments, so it needs "
        "several. Name a column of conditions, or give a number of time bins, as segment."
    )


def _time_bins(index: pd.Index, count: int) -> Column:
    """Split the sorted index into ``count`` bins with nearly equal numbers of rows."""
    if count < 2:
        raise _one_segment(f"segment={count} makes one segment at most")
    if count > min(MAX_LEVELS, len(index) // 2):
        raise DataError(
            f"segment={count} is too many bins for {len(index)} rows. The limit is {MAX_LEVELS}, "
            "and each needs two rows or more."
        )
    if index.dtype.kind not in "iufmM" or not index.is_unique or index.hasnans:
        raise DataError(
            "Time bins follow the index, which must hold distinct numbers or times. Put the rows "
            "in order and call reset_index(drop=True), or name a segment column."
        )
    starts = index.sort_values()[np.arange(count) * len(index) // count]
    return Column(_TIME_BIN, "segment", tuple(starts.tolist()), index.dtype)
