"""A table as a Lightning data module, for networks."""

import hashlib
import json
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from pytorch_lightning import LightningDataModule, Trainer
from torch import Tensor

from mixfa.data.frames import row_weights
from mixfa.data.io.streaming import ParquetRows
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, listing
from mixfa.nn.inputs import check_precision, checked_encoding, varies
from mixfa.training.minibatches import Batch, Minibatches, select
from mixfa.training.sources import (
    RowEncoder,
    Source,
    check_covariates,
    count_rows,
    mean_weight,
    open_source,
)
from mixfa.utils.arguments import check_count
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup


class TableDataModule(LightningDataModule):
    """Serve a table as shuffled minibatches, with some rows held out for validation.

    The table is encoded once, and each `Batch` is a slice of tensors. Parquet files are encoded
    into a temporary file, so they may be larger than memory. A DataFrame is uploaded to the
    Trainer's device once, if it has room.

    With several processes, give each the whole table. Each then serves its own share, in the same
    number of batches, and no row is repeated or dropped. The loaders also work without Lightning.

    Parameters
    ----------
    table : DataFrame, array or path
        A pandas or polars DataFrame, a two-dimensional array, or a Parquet file or folder.
    types : dict, optional
        Column types, as in `TableEncoding.learn`. The rest are inferred.
    encoding : TableEncoding, optional
        Is used in place of a new one, as to fine-tune a network on new rows.
    batch_size : int, default=256
        The most rows in one process's batch. An epoch's batches are all of nearly one size.
    validation : float, DataFrame or path, default=0.1
        The fraction of the rows to hold out at random, or a table of other rows. A row is not held
        out if a column would be constant without it.
    sample_weight : column name or array of shape (rows,), optional
        The rows' weights. Parquet files need a column, and so does a weighted validation table.
    covariates : list of column names, default=()
        Columns, or patterns, that are served as they stand, side by side, and not modelled. Each
        holds numbers, or vectors such as the embeddings of images or texts.
    dtype : torch.dtype, default=torch.float32
        Or ``torch.float64``.
    random_state : int, default=0
        Seeds the split and the shuffling. It must be the same in every process.

    Attributes
    ----------
    encoding : TableEncoding
        That of the modelled columns.
    values : Tensor of shape (rows, modelled columns)
        Training rows, to calibrate a `TableEmbedding` and a `TableLikelihood` on. Of large Parquet
        files it is a sample, in which every level and each column's extremes occur.
    weights : Tensor of shape (rows,)
        The weights of those rows.
    covariates : Tensor of shape (rows, covariates)
        Their covariates.
    is_validation : ndarray of bool
        For each row of the table, whether it is held out.

    Examples
    --------
    >>> import mixfa
    >>> data = mixfa.nn.TableDataModule(mixfa.load_penguins(), batch_size=128)
    >>> [len(batch.values) for batch in data.train_dataloader()]
    [103, 103, 104]
    """

    def __init__(
        self,
        table: Any,
        types: Mapping[Hashable, Any] | None = None,
        *,
        encoding: TableEncoding | None = None,
        batch_size: int = 256,
        validation: Any = 0.1,
        sample_weight: Any = None,
        covariates: Sequence[Hashable] = (),
        dtype: torch.dtype = torch.float32,
        random_state: int = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("random_state", random_state, least=0)
        check_precision(dtype, "dtype")
        self.batch_size, self.random_state, self._epoch = batch_size, int(random_state), 0
        rng, source = np.random.default_rng(self.random_state), open_source(table)
        is_fraction = validation is None or isinstance(validation, Real)
        fraction = validation if is_fraction and validation else 0
        self.is_validation = _held_out(count_rows(source), fraction, rng)

        is_named = isinstance(sample_weight, Hashable) and not isinstance(sample_weight, Tensor)
        weight_column = sample_weight if is_named else None
        covariates = [covariates] if isinstance(covariates, str) else list(covariates)
        frame, weights, positions = _sample(source, rng)
        covariates = [name for key in covariates for name in by_column({key: 0}, frame.columns)]
        given = covariates + ([] if weight_column is None else [weight_column])
        self.encoding = _encoding(frame, types, encoding, given)
        self._encoder = RowEncoder(self.encoding, weight_column, covariates, dtype)
        if is_named:
            weights = weights * self._encoder.weights(frame)
        elif isinstance(source, ParquetRows):
            raise DataError("For Parquet files, sample_weight must be the name of a column.")
        else:
            weights = row_weights(sample_weight, frame)

        rows = self._encoder.encode(frame, weights)
        is_held_out = _without_needed_rows(self.is_validation[positions], rows.values)
        self.is_validation[positions] = is_held_out
        training = _normalised(select(rows, torch.from_numpy(~is_held_out)))
        self.values, self.weights, self.covariates = training
        # The training and the validation rows: as tensors, or as files and a mask of their rows.
        self._splits: list[Batch | tuple[ParquetRows, np.ndarray]]
        if isinstance(source, ParquetRows):
            self._splits = [(source, ~self.is_validation), (source, self.is_validation)]
        else:
            self._splits = [training, _normalised(select(rows, torch.from_numpy(is_held_out)))]
        if not is_fraction:
            self._splits[1] = self._other_rows(open_source(validation), training)
        self._shards: dict[ProcessGroup, list[Batch]] = {}

    def _other_rows(self, source: Source, like: Batch) -> Batch | tuple[ParquetRows, np.ndarray]:
        if isinstance(source, ParquetRows):
            return source, np.ones(source.n_rows, bool)
        rows = self._encoder.encode(source, self._encoder.weights(source))
        check_covariates(like, rows)
        return _normalised(rows)

    @property
    def _running_trainer(self) -> Trainer | None:
        is_running = self.trainer is not None and self.trainer.state.status == "running"
        return self.trainer if is_running else None

    @property
    def _process_group(self) -> ProcessGroup:
        if trainer := self._running_trainer:
            return ProcessGroup(trainer.global_rank, trainer.world_size)
        if self.trainer is None and dist.is_available() and dist.is_initialized():
            return ProcessGroup(dist.get_rank(), dist.get_world_size())
        return SINGLE_PROCESS

    def _n_rows(self, index: int) -> int:
        split = self._splits[index]
        return len(split.values) if isinstance(split, Batch) else int(split[1].sum())

    def setup(self, stage: str) -> None:
        if self.trainer is not None and stage == "fit" and not self._n_rows(1):
            self.trainer.limit_val_batches = 0  # or it warns of an empty loader
        if (group := self._process_group).size == 1:
            return
        digest = hashlib.sha256(json.dumps(self.encoding.to_json()).encode())
        for array in (self.values.nan_to_num(torch.inf).contiguous().numpy(), self.is_validation):
            digest.update(array.data)
        if len(set(group.all_gather((digest.digest(), self.batch_size)))) > 1:
            raise DataError(
                "The processes hold different tables. Give each the whole table, in one order and "
                "with one random_state and batch_size: the data module shards the rows itself."
            )

    def _local_rows(self, group: ProcessGroup) -> list[Batch]:
        """This process's share of each split. Files that both come from are read only once."""
        if group not in self._shards:
            like, streamed = Batch(self.values, self.weights, self.covariates), {}
            masks: dict[ParquetRows, list[np.ndarray]] = {}
            for split in self._splits:
                if not isinstance(split, Batch):
                    masks.setdefault(split[0], []).append(split[1])
            for source, of_source in masks.items():
                streamed[source] = self._encoder.encode_files(source, of_source, like, group)
            self._shards[group] = [
                select(x, group.round_robin) if isinstance(x, Batch) else streamed[x[0]].pop(0)
                for x in self._splits
            ]
        return self._shards[group]

    def _loader(self, index: int) -> Minibatches:
        group, split, trainer = self._process_group, self._splits[index], self._running_trainer
        rows, is_on_disk = self._local_rows(group)[index], not isinstance(split, Batch)
        n_rows = self._n_rows(index)
        n_batches = -(-n_rows // (self.batch_size * group.size))
        if n_rows // group.size < n_batches:
            raise DataError(
                f"There are {n_rows} {('training', 'validation')[index]} rows, which would leave "
                f"one of {group.size} processes an empty batch. Use more rows, a larger "
                "batch_size or fewer processes."
            )

        def next_seed() -> list[int]:
            """Seed by the Trainer's epoch count, so that a resumed run gets the same batches."""
            self._epoch = 1 + (trainer.current_epoch if trainer else self._epoch)
            return [self.random_state, group.rank, self._epoch]

        device = trainer.strategy.root_device if trainer else None
        return Minibatches(rows, n_batches, is_on_disk, device, None if index else next_seed)

    def train_dataloader(self) -> Minibatches:
        """Get the training rows.

        Returns
        -------
        iterable of Batch
            It has a length, and is shuffled afresh for each epoch.
        """
        return self._loader(0)

    def val_dataloader(self) -> Minibatches:
        """Get the validation rows.

        Returns
        -------
        iterable of Batch
            In the table's order. It is empty if no row is held out.
        """
        return self._loader(1)


def _held_out(n_rows: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a mask of the rows to hold out. A mask takes a byte a row, and a permutation eight."""
    if not 0 <= fraction < 1:
        raise DataError(
            f"validation must be a fraction of the rows, from 0 to under 1, or a table, not "
            f"{fraction!r}."
        )
    count = max(round(fraction * n_rows), fraction > 0)
    if count >= n_rows:
        raise DataError(
            f"The table has {n_rows} rows, of which none is left to train on. Pass more rows, or "
            "lower validation."
        )
    mask = np.zeros(n_rows, bool)
    mask[:count] = True
    rng.shuffle(mask)
    return mask


def _without_needed_rows(is_held_out: np.ndarray, values: Tensor) -> np.ndarray:
    """Return rows to the training split if a column would be constant there without them.

    The rows with that column's least and greatest values are the ones that are returned.
    """
    is_held_out = is_held_out.copy()
    lost = values[:, varies(values) & ~varies(values[torch.from_numpy(~is_held_out)])]
    for extremes in (lost.nan_to_num(torch.inf).argmin(0), lost.nan_to_num(-torch.inf).argmax(0)):
        is_held_out[extremes.numpy()] = False
    return is_held_out


def _sample(source: Source, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, Any]:
    """Rows that represent the table, with their sampling weights and their positions in it."""
    if isinstance(source, ParquetRows):
        frame, weights = source.sample(rng)
        return frame, weights, frame.index.to_numpy()
    return source, np.ones(len(source)), slice(None)


def _encoding(
    frame: pd.DataFrame, types: Any, encoding: TableEncoding | None, given: list[Hashable]
) -> TableEncoding:
    """The encoding of all columns but those ``given`` as weights and covariates."""
    require_columns(given, list(frame.columns), "covariates or sample_weight names")
    if encoding is None:
        return TableEncoding.learn(frame.drop(columns=given), types)
    encoding = checked_encoding(encoding)
    if types is not None:
        raise DataError("The encoding already has its types. Give either types or encoding.")
    if both := [column.name for column in encoding.modelled if column.name in given]:
        raise DataError(
            f"The encoding models {listing(both)}, which covariates or sample_weight names too. "
            "Learn the encoding without it."
        )
    return encoding


def _normalised(rows: Batch) -> Batch:
    mean = mean_weight(float(rows.weights.double().sum()), len(rows.weights))
    return rows._replace(weights=rows.weights / mean)
