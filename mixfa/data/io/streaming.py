"""Parquet data larger than memory: reading in batches, weighted sampling and tensors on disk."""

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
_ROWS_PER_LEVEL = 100  # the minimum expected in the sample; a rarer level is included in full


def disk_tensor(*shape: int, used: float = 1.0, dtype: torch.dtype = torch.float64) -> Tensor:
    """Allocate a tensor of zeros, memory-mapped to an anonymous temporary file.

    ``used`` is the fraction that will be written, and so needs free disk space.
    """
    if not all(shape):  # an empty file cannot be mapped
        return torch.zeros(shape, dtype=dtype)
    needed, folder = dtype.itemsize * used * np.prod(shape, dtype=float), tempfile.gettempdir()
    if needed > shutil.disk_usage(folder).free:  # a full disk would end the process with SIGBUS
        raise DataError(
            f"The fit needs {needed / 2**30:.1f} GB more in {folder}. Set TMPDIR to a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, f"f{dtype.itemsize}", "w+", shape=shape))


class ParquetRows:
    """A Parquet file, or a folder of files with the same columns, read in batches."""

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
        """Yield ``rows`` in batches, indexed by global row number so that errors can name a row."""
        for first, batch in self._batches(rows):
            yield _as_frame(batch).set_axis(pd.RangeIndex(first, first + len(batch)))

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """Draw a stratified Poisson sample, and return it with inverse-probability weights.

        Each row is included independently, with probability

            π = min(1, max(SAMPLED_CELLS / total cells, _ROWS_PER_LEVEL / n)),

        and has weight 1/π. Here n is the size of the row's smallest stratum over all columns: the
        rows with the same level or, in a column with too many levels, the rows with a value. One
        row with each numeric column's minimum, and one with its maximum, have π = 1. So rare levels
        and extremes reach type inference as they would from the whole table.
        """
        stratum_counts, extreme_rows = self._scan_columns()
        base_rate = SAMPLED_CELLS / len(self.columns) / self.n_rows
        batches, row_numbers, sample_weight = [], [], []
        for first, batch in self._batches(slice(0, self.n_rows)):
            inclusion = np.full(len(batch), base_rate)
            for name, counts in stratum_counts.items():
                sizes = _strata(batch[name], counts.index.dtype == bool).map(counts)
                inclusion = np.fmax(inclusion, _ROWS_PER_LEVEL / sizes.to_numpy(float))
            inclusion[[row - first for row in extreme_rows if 0 <= row - first < len(batch)]] = 1.0
            rows = np.flatnonzero(rng.random(len(batch)) < inclusion)
            batches.append(batch.take(rows))
            row_numbers.append(first + rows)
            sample_weight.append(1 / inclusion[rows].clip(max=1.0))
        frame = _as_frame(pa.Table.from_batches(batches))
        return frame.set_axis(np.concatenate(row_numbers)), np.concatenate(sample_weight)

    def _scan_columns(self) -> tuple[dict[str, pd.Series], set[int]]:
        """Make one pass to count each column's strata and find the rows of its extremes.

        The strata are the column's levels. If it has too many, all its observed cells form one
        stratum, with the key True.
        """
        levels = {name: pd.Series() for name in self.columns}  # a column leaves if it has too many
        n_observed, extremes = dict.fromkeys(self.columns, 0), dict[tuple[str, int], tuple]()
        for first, batch in self._batches(slice(0, self.n_rows)):
            for name, column in zip(self.columns, batch.columns, strict=True):
                n_observed[name] += len(column) - column.null_count
                if name in levels and not pa.types.is_nested(column.type):
                    earlier, counts = levels.pop(name), _strata(column, False).value_counts()
                    counts = earlier.add(counts, fill_value=0) if len(earlier) else counts
                    if len(counts) <= MAX_LEVELS:
                        levels[name] = counts
                if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                    for sign, extreme in zip((-1, 1), pc.min_max(column).values(), strict=True):
                        if extreme.is_valid and (row := pc.index(column, extreme).as_py()) >= 0:
                            found = sign * extreme.as_py(), first + row
                            extremes[name, sign] = max(extremes.get((name, sign), found), found)
        strata = {name: pd.Series({True: count}) for name, count in n_observed.items()}
        strata |= {name: counts for name, counts in levels.items() if len(counts)}
        return strata, {row for _, row in extremes.values()}

    def _batches(self, rows: slice) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield each batch of ``rows`` with the number of its first row.

        Row groups are read one at a time, because a scan of the data set reads ahead without bound.
        """
        first, files = 0, list(self.files.get_fragments())
        for file in files:
            # pyarrow would fill a column that one file lacks with nulls.
            if set(file.physical_schema.names) != set(files[0].physical_schema.names):
                raise DataError(
                    f"{file.path} has other columns than {files[0].path}. Move it away."
                )
            try:
                for group in file.split_by_row_group():
                    end = first + group.row_groups[0].num_rows
                    if first < rows.stop and end > rows.start:
                        yield from self._group_batches(group, first, rows)
                    first = end
            except (pa.ArrowException, OSError) as error:
                raise DataError(f"Cannot read {file.path} ({error}). Write it again.") from None

    def _group_batches(
        self, group: Any, first: int, rows: slice
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield the parts of one row group, which starts at row ``first``, that lie in ``rows``."""
        size = max(1024, _CELLS_PER_BATCH // len(self.columns))
        for batch in group.to_batches(self.files.schema, self.columns, batch_size=size):
            start = max(rows.start - first, 0)
            if len(part := batch[start : max(rows.stop - first, 0)]):
                yield first + start, part
            first += len(batch)


def _strata(column: pa.Array, by_presence: bool) -> pd.Series:
    """Return each row's stratum: its value or, if ``by_presence``, whether it has one."""
    if by_presence and not pa.types.is_boolean(column.type):
        return pd.Series(column.is_valid().to_numpy(zero_copy_only=False))
    plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return plain.to_pandas()


def _as_frame(rows: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """Convert to pandas, with nullable integers so that all batches have the same dtypes."""
    return rows.to_pandas(
        ignore_metadata=True,
        types_mapper=lambda kind: pd.Int64Dtype() if pa.types.is_signed_integer(kind) else None,
    )
