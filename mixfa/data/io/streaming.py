"""Parquet that does not fit in memory: a sample that stands for it, and its rows on disk."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import torch
from torch import Tensor

from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.inference import MAX_LEVELS
from mixfa.errors import DataError

SAMPLED_CELLS = 2**22
_CELLS_PER_BATCH = 2**20
_ROWS_PER_LEVEL = 100  # that the sample is expected to have, of a level that has so many


def disk_tensor(*shape: int, used: float = 1.0) -> Tensor:
    """Zeros in a nameless temporary file, of which the share ``used`` will be written."""
    needed, folder = 8 * used * np.prod(shape, dtype=float), tempfile.gettempdir()
    if needed > shutil.disk_usage(folder).free:  # a full disk would end the process with SIGBUS
        raise DataError(
            f"The fit needs {needed / 2**30:.1f} GB more in {folder}. Set TMPDIR to a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, np.float64, "w+", shape=shape))


class ParquetRows:
    """A file, or a folder of files with the same columns, read a batch at a time."""

    def __init__(self, path: str | os.PathLike[str], columns: Sequence[str] | None = None) -> None:
        try:
            self.files = ds.dataset(Path(path).expanduser(), format="parquet", partitioning="hive")
            self.n_rows = self.files.count_rows()
        except (pa.ArrowException, OSError) as error:
            raise DataError(
                f"{path}: Cannot stream this ({error}). Name a Parquet file, or a folder of them."
            ) from None
        index = (self.files.schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in self.files.schema.names if name not in index]
        self.columns = list(names if columns is None else columns)
        require_columns(self.columns, names, "columns names")
        if self.n_rows < 2 or not self.columns:
            raise DataError(f"{path}: A fit needs two rows or more, and it has {self.n_rows}.")

    def frames(self, rows: slice) -> Iterator[pd.DataFrame]:
        """Indexed by their place in the whole, so that an error can name the row."""
        for first, batch in self._batches(rows):
            yield _as_frame(batch).set_axis(pd.RangeIndex(first, first + len(batch)))

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """Rows, each weighted by the number that it stands for.

        A row with a rare level, or a cell of a nearly empty column, is likelier to be taken, and
        one with a column's extreme is certain. So the sample has the types and levels of the whole.
        """
        counts, extremes = self._survey()
        least = SAMPLED_CELLS / len(self.columns) / self.n_rows
        taken, numbers, weights = [], [], []
        for first, batch in self._batches(slice(0, self.n_rows)):
            chance = np.full(len(batch), least)
            for name, own in counts.items():
                found = _strata(batch[name], own.index.dtype == bool).map(own).to_numpy(float)
                chance = np.fmax(chance, _ROWS_PER_LEVEL / found)
            chance[[row - first for row in extremes if 0 <= row - first < len(batch)]] = 1.0
            rows = np.flatnonzero(rng.random(len(batch)) < chance)
            taken.append(batch.take(rows))
            numbers.append(first + rows)
            weights.append(1 / chance[rows].clip(max=1.0))
        frame = _as_frame(pa.Table.from_batches(taken))
        return frame.set_axis(np.concatenate(numbers)), np.concatenate(weights)

    def _survey(self) -> tuple[dict[str, pd.Series], set[int]]:
        """Each column's count of each level, or else of its cells; and the rows of its extremes."""
        levels: dict[str, pd.Series | None] = {name: pd.Series() for name in self.columns}
        cells, extremes = dict.fromkeys(self.columns, 0), dict[tuple[str, int], tuple]()
        for first, batch in self._batches(slice(0, self.n_rows)):
            for name, column in zip(self.columns, batch.columns, strict=True):
                cells[name] += len(column) - column.null_count
                if (own := levels[name]) is not None and not pa.types.is_nested(column.type):
                    found = _strata(column, False).value_counts()
                    own = own.add(found, fill_value=0) if len(own) else found
                    levels[name] = own if len(own) <= MAX_LEVELS else None
                if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                    for sign, end in zip((-1, 1), pc.min_max(column).values(), strict=True):
                        if end.is_valid and (row := pc.index(column, end).as_py()) >= 0:
                            best = sign * end.as_py(), first + row
                            extremes[name, sign] = max(extremes.get((name, sign), best), best)
        counts = {
            name: pd.Series({True: cells[name]}) if own is None or not len(own) else own
            for name, own in levels.items()
        }
        return counts, {row for _, row in extremes.values()}

    def _batches(self, rows: slice) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Row group by row group, as a scan of the whole reads ahead without bound."""
        first, files = 0, list(self.files.get_fragments())
        for file in files:
            # pyarrow would fill a column that one file lacks with gaps.
            if set(file.physical_schema.names) != set(files[0].physical_schema.names):
                raise DataError(
                    f"{file.path} has other columns than {files[0].path}. Move it away."
                )
            try:
                for group in file.split_by_row_group():
                    end = first + group.row_groups[0].num_rows
                    if first < rows.stop and end > rows.start:
                        yield from self._within(group, first, rows)
                    first = end
            except (pa.ArrowException, OSError) as error:
                raise DataError(f"Cannot read {file.path} ({error}). Write it again.") from None

    def _within(self, group: Any, first: int, rows: slice) -> Iterator[tuple[int, pa.RecordBatch]]:
        size = max(1024, _CELLS_PER_BATCH // len(self.columns))
        for batch in group.to_batches(self.files.schema, self.columns, batch_size=size):
            start = max(rows.start - first, 0)
            if len(part := batch[start : max(rows.stop - first, 0)]):
                yield first + start, part
            first += len(batch)


def _strata(column: pa.Array, by_presence: bool) -> pd.Series:
    if by_presence and not pa.types.is_boolean(column.type):
        return pd.Series(column.is_valid().to_numpy(zero_copy_only=False))
    plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return plain.to_pandas()


def _as_frame(rows: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """Whole numbers keep one dtype, whether or not this batch has a gap in them."""
    return rows.to_pandas(
        ignore_metadata=True,
        types_mapper=lambda kind: pd.Int64Dtype() if pa.types.is_signed_integer(kind) else None,
    )
