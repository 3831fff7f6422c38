"""Reading the two tables of `SparseMMFA`: the long table of ratings, and the side table."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.constraints.supports import check_bounds, check_within, checked_bounds
from mixfa.data.frames import Table, as_frame
from mixfa.data.headers import matched_names, with_names
from mixfa.data.schema.columns import Column
from mixfa.data.schema.ratings import RatingEncoding, positions, read_ratings
from mixfa.estimators.core.custom_heads import check_support


class RatingReader(NamedTuple):
    """Reads tables by the names of the long table's three columns."""

    row: Hashable
    column: Hashable
    value: Hashable

    def frame(self, X: Table) -> pd.DataFrame:
        """The long table in pandas, with the model's own names for its three columns."""
        return with_names(as_frame(X), list(self))

    def encode(self, encoding: RatingEncoding, X: Table) -> Tensor:
        """Encode a long table as (row index, column index, value), for ``RatingModel.log_prob``."""
        pairs, values = read_ratings(self.frame(X), *self)
        rows = positions(encoding.row_labels, pairs[self.row], self.row)
        columns = positions(encoding.column_labels, pairs[self.column], self.column)
        return torch.from_numpy(np.column_stack([rows, columns, values]))

    def side_frame(self, encoding: RatingEncoding, side: Table) -> pd.DataFrame:
        """The row labels and modelled columns of a new side table, under the model's own names."""
        needed = [self.row, *(column.name for column in encoding.modelled)]
        names = [self.row, *encoding.names]
        frame = with_names(as_frame(side), names, optional=set(names) - set(needed))
        if frame.index.nlevels == 1:
            frame = frame.rename_axis(matched_names(frame.index.names, [self.row]))
        return frame.loc[:, frame.columns.isin(needed)]

    def check_bounds(
        self,
        bounds: Mapping[Hashable, Any] | None,
        encoding: RatingEncoding,
        values: np.ndarray,
        index: pd.Index,
        side: Tensor | None = None,
    ) -> None:
        """Refuse a rating, or a cell of the encoded ``side`` table, that is outside its bounds."""
        value = Column(self.value, "real", dtype=values.dtype)
        declared = checked_bounds(bounds, [value, *encoding.columns])
        check_within(value, values, declared.pop(self.value, (None, None)), index)
        if side is not None:
            check_bounds(declared, encoding, side.numpy(), encoding.row_labels)


def encode_side(encoding: RatingEncoding, side_table: pd.DataFrame) -> Tensor:
    """Encode the side columns, and refuse a cell outside a registered type's support."""
    values = encoding.encode(side_table)
    check_support(None, encoding, values, side_table.index)
    return values


def side_of_all_rows(encoding: RatingEncoding, side_table: pd.DataFrame) -> Tensor:
    """The encoded side columns of every row of the encoding, with NaN for undescribed rows."""
    labels = encoding.row_labels
    values = torch.full((len(labels), len(encoding.modelled)), torch.nan, dtype=torch.float64)
    if encoding.modelled:
        values[labels.get_indexer(side_table.index)] = encode_side(encoding, side_table)
    return values
