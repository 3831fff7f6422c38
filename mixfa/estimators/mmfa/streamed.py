"""Fitting a Parquet file that is never in memory as a whole, and holding rows out of it."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.frames import parquet_descriptions
from mixfa.data.io import streaming
from mixfa.estimators.core.result import TableSize
from mixfa.estimators.core.rows import TrainerArguments
from mixfa.estimators.core.streaming import (
    Estimator,
    refuse_holding_out,
    sampling_generator,
    with_streamed,
)
from mixfa.estimators.core.validation import (
    HeldOut,
    ValidationRows,
    given_rows,
    held_out_positions,
    is_fraction,
)
from mixfa.utils.process_group import ProcessGroup


def fit_parquet(
    model: Estimator,
    path: str | os.PathLike[str],
    columns: Sequence[str] | None,
    trainer: TrainerArguments,
    validation: ValidationRows,
) -> Estimator:
    """`MMFA.fit_parquet`, which keeps the encoded rows in a temporary file."""
    model._check_before_fit(trainer, validation)
    refuse_holding_out(model)
    parquet = streaming.ParquetRows(path, columns)
    source = SplitParquet(parquet, validation, model.random_state, trainer)
    frame, weights = source.sample(sampling_generator(model.random_state, trainer))
    encoding = model._adapt_encoding(model._learn_encoding(frame), model.types)
    rows = model._training_rows(encoding, frame, weights, trainer, source.given)
    group, n_rows = rows.process_group, source.n_rows
    store = streaming.disk_tensor(n_rows, len(encoding.modelled), used=1 / group.size)
    stored_weights = streaming.disk_tensor(n_rows, used=1 / group.size)
    parts = ((part, np.ones(len(part))) for part in source.frames(group.shard(n_rows)))
    rows = with_streamed(model, rows, parts, store, stored_weights)
    if (held_out := source.held_out(group)) is not None:
        rows = replace(rows, log=model._validating_log(encoding, held_out))
    texts, size = (
        parquet_descriptions(parquet.files.schema),
        TableSize(n_rows=n_rows, total_weight=n_rows),
    )
    return model._adopt(model._train(rows), rows, texts, size)


class SplitParquet:
    """A Parquet source without its held-out rows, with the interface of ``ParquetRows``.

    The held-out rows are set aside in memory as `frames` passes them. If the validation rows are a
    separate table, it is kept in ``given``, and no rows of the file are held out.
    """

    def __init__(
        self,
        parquet: streaming.ParquetRows,
        validation: ValidationRows,
        random_state: Any,
        trainer: TrainerArguments,
    ) -> None:
        self.parquet, self.given, self.positions = parquet, None, np.zeros(0, int)
        if is_fraction(validation):
            most = streaming.SAMPLED_CELLS / len(parquet.columns) / parquet.n_rows
            fraction = min(validation, most)
            self.positions = held_out_positions(fraction, parquet.n_rows, random_state, trainer)
        else:
            self.given = given_rows(validation)
        self.n_rows = parquet.n_rows - len(self.positions)
        self.set_aside: list[pd.DataFrame] = []

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        frame, weights = self.parquet.sample(rng)
        is_kept = ~frame.index.isin(self.positions)
        return frame[is_kept], weights[is_kept]

    def frames(self, rows: slice) -> Iterator[pd.DataFrame]:
        """Yield a slice of the rows to fit, which are numbered without the held-out rows.

        Adjacent slices also cover the held-out rows that lie between them, so none is missed.
        """
        kept_before = self.positions - np.arange(len(self.positions))
        start, stop = (
            end and end + int(kept_before.searchsorted(end, "right"))
            for end in (rows.start, rows.stop)
        )
        for frame in self.parquet.frames(slice(start, stop)):
            first, last = self.positions.searchsorted([frame.index[0], frame.index[-1] + 1])
            if first < last:
                self.set_aside.append(frame.loc[self.positions[first:last]])
                frame = frame.drop(self.positions[first:last])
            if len(frame):
                yield frame

    def held_out(self, process_group: ProcessGroup) -> HeldOut | None:
        """The rows that were set aside, once every process has read its ``frames``."""
        if not len(self.positions):
            return None
        by_rank = process_group.all_gather(self.set_aside)
        return HeldOut(pd.concat([frame for frames in by_rank for frame in frames]))
