"""Encoding a DataFrame, or Parquet files a part at a time, as the tensors of a `Batch`."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from mixfa.data.frames import as_frame, row_weights
from mixfa.data.io.streaming import ParquetRows, disk_tensor
from mixfa.data.schema.columns import checked_numbers
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.data.schema.vectors import read_vectors
from mixfa.errors import DataError
from mixfa.training.minibatches import Batch, select
from mixfa.utils.process_group import ProcessGroup

Source: TypeAlias = pd.DataFrame | ParquetRows


def open_source(table: Any) -> Source:
    return ParquetRows(table) if isinstance(table, str | os.PathLike) else as_frame(table)


def count_rows(source: Source) -> int:
    return source.n_rows if isinstance(source, ParquetRows) else len(source)


@dataclass(frozen=True)
class RowEncoder:
    """How the columns of a table become values, weights and covariates."""

    encoding: TableEncoding
    weight_column: Hashable | None
    covariates: Sequence[Hashable]
    dtype: torch.dtype
    encode_cells: Callable[[pd.DataFrame], torch.Tensor] | None = None  # if not the encoding's own

    def weights(self, frame: pd.DataFrame) -> np.ndarray:
        if self.weight_column is None:
            return np.ones(len(frame))
        require_columns([self.weight_column], list(frame.columns), "sample_weight names")
        cells = frame[self.weight_column]
        # A table may not have only zero weights, but this part of one may.
        is_zero = cells.eq(0).fillna(False).all()
        return np.zeros(len(frame)) if is_zero else row_weights(cells.to_numpy(), frame)

    def encode(self, frame: pd.DataFrame, weights: np.ndarray) -> Batch:
        require_columns(list(self.covariates), list(frame.columns), "covariates names")
        parts = [np.empty((len(frame), 0)), *(_vectors(frame[name]) for name in self.covariates)]
        # A weight of zero would not cancel a log-likelihood that overflows.
        values = (self.encode_cells or self.encoding.encode)(frame)
        values = values.masked_fill(torch.tensor(weights == 0)[:, None], np.nan)
        tensors = values, torch.tensor(weights), torch.tensor(np.hstack(parts))
        rows = Batch(*(tensor.to(self.dtype) for tensor in tensors))
        is_lost = (rows.values.isinf() | ((rows.values == 0) & (values != 0))).any(0)
        if is_lost.any() or rows.covariates.isinf().any():
            name = self.encoding.modelled[int(is_lost.byte().argmax())].name
            owner = f"Column {name!r}" if is_lost.any() else "A covariate"
            raise DataError(
                f"{owner} has numbers that are too large or too small for {self.dtype}. Rescale "
                "it, or pass dtype=torch.float64."
            )
        return rows

    def encode_files(
        self, source: ParquetRows, splits: Sequence[np.ndarray], widths: Batch, group: ProcessGroup
    ) -> list[Batch]:
        """Encode this process's rows of each split into tensors on disk.

        A split is a mask over the files' rows. ``widths`` is any batch whose tensors have the right
        numbers of columns. The weights of each split are scaled to average one.
        """
        counts = [int(is_member.sum()) for is_member in splits]
        sizes = [len(range(group.rank, count, group.size)) for count in counts]
        shards = [
            Batch(*(disk_tensor(size, *like.shape[1:], dtype=self.dtype) for like in widths))
            for size in sizes
        ]
        n_seen, totals = [0] * len(splits), [0.0] * len(splits)
        for frame in source.frames(slice(0, source.n_rows)):
            weights = self.weights(frame)
            for index, is_member in enumerate(splits):
                members = np.flatnonzero(is_member[frame.index])
                local = members[(group.rank - n_seen[index]) % group.size :: group.size]
                start = len(range(group.rank, n_seen[index], group.size))
                if len(local):
                    rows = self.encode(frame.iloc[local], weights[local])
                    _copy(select(shards[index], slice(start, start + len(local))), rows)
                n_seen[index] += len(members)
                totals[index] += weights[members].sum()
        for shard, total, count in zip(shards, totals, counts, strict=True):
            shard.weights.div_(mean_weight(total, count))
        return shards


def mean_weight(total: float, count: int) -> float:
    if count and not total:
        raise DataError(
            "Every sample_weight of the training rows, or of the validation rows, is zero. Give "
            "some of each a positive weight."
        )
    return total / count if count else 1.0


def check_covariates(expected: Batch, found: Batch) -> None:
    if (width := found.covariates.shape[1]) != expected.covariates.shape[1]:
        raise DataError(
            f"The covariates have {expected.covariates.shape[1]} numbers in some rows, and {width} "
            "in others. Give every row vectors of the same length."
        )


def _copy(target: Batch, rows: Batch) -> None:
    check_covariates(target, rows)
    for tensor, part in zip(target, rows, strict=True):
        tensor.copy_(part)


def _vectors(cells: pd.Series) -> np.ndarray:
    """A column of numbers, or of vectors of one length, as (rows, length)."""
    fix = (
        "A covariate must hold a finite number in every row, or a vector of them with one length. "
        "Fill its gaps, and turn text into numbers, as pandas.get_dummies does."
    )
    try:
        is_scalar = pd.api.types.is_numeric_dtype(cells.dtype)
        numbers = checked_numbers(cells, "real")[:, None] if is_scalar else read_vectors(cells)
    except DataError:  # whose advice allows gaps
        raise DataError(f"Column {cells.name!r} cannot be read as a covariate. {fix}") from None
    if not (is_complete := np.isfinite(numbers).all(1)).all():
        row = cells.index[is_complete.argmin()]
        raise DataError(f"Column {cells.name!r} has a gap in row {row}. {fix}")
    return numbers
