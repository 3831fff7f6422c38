"""Dividing a network's rows into those that train it and those that decide when it stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.io.streaming import ParquetRows
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.networks.job import Job
from mixfa.training.estimator_plan import Shard
from mixfa.training.minibatches import Batch
from mixfa.training.sources import RowEncoder
from mixfa.utils.process_group import ProcessGroup

_MAX_SHARE, _MAX_HELD_OUT = 0.2, 5000
_MIN_VALIDATED = 2000  # fewer rows are repeated, to average over the bound's random draws
# A row with at least this share and this count is a common pattern, and not one individual.
_COMMON_SHARE, _COMMON_COUNT = 0.005, 10.0
_MAX_COUNT = 5000.0

WeightedRows = tuple[Tensor, Tensor]
Fill = Callable[[Tensor], Tensor] | None


def held_out_share(n_rows: int) -> float:
    """The share of the rows to hold out: about a tenth of 5,000, and a twentieth of 20,000."""
    return min(_MAX_SHARE, 7 / math.sqrt(n_rows), _MAX_HELD_OUT / n_rows)


def _is_common(weights: Tensor) -> Tensor:
    return (weights >= _COMMON_SHARE * weights.sum()) & (weights >= _COMMON_COUNT)


def count_rows(weights: Tensor) -> int:
    """The effective number of rows in a table of distinct rows.

    A common pattern counts by its weight, up to a limit: however often a few patterns are repeated,
    they do not call for a large network. Any other row counts once, as its copies add no
    information.
    """
    return round(float(torch.where(_is_common(weights), weights.clamp_max(_MAX_COUNT), 1.0).sum()))


def split_rows(
    values: Tensor, weights: Tensor, generator: torch.Generator
) -> tuple[WeightedRows, WeightedRows]:
    """Split distinct rows into those to train on and those to hold out.

    The copies of a row must have been merged, or a network that memorised it would seem to
    generalise. A common row's weight is divided between the two sides, as neither would represent
    the table without it.
    """
    share = held_out_share(len(values))
    is_common = _is_common(weights) | (len(values) == 1)
    (rare,) = (~is_common).nonzero(as_tuple=True)
    chosen = rare[torch.randperm(len(rare), generator=generator)[: math.ceil(share * len(rare))]]
    held_out = (share * is_common.to(weights)).index_fill(0, chosen, 1.0)
    training, validation = (
        (values[part > 0], (weights * part)[part > 0]) for part in (1 - held_out, held_out)
    )
    return training, validation


def _shard(
    rows: WeightedRows, least: int, dtype: torch.dtype, group: ProcessGroup, fill: Fill = None
) -> Shard:
    """This process's share of the rows, which are repeated until there are ``least`` in all.

    A row with a large weight is split into several copies, since the weight would make the
    gradients noisy.
    """
    values, weights = rows
    repeats = (weights / weights.mean()).round().clamp_min(1).long()
    repeats *= math.ceil(least / int(repeats.sum()))
    index = torch.repeat_interleave(repeats)
    weights, local = (weights / repeats)[index], index[group.round_robin]
    cells = values.to(dtype)[local] if fill is None else fill(values[local]).to(dtype)
    weights = (weights / weights.mean()).to(dtype)[group.round_robin]
    return Shard(Batch(cells, weights, cells[:, :0]), len(index))


def shards_in_memory(job: Job, least: int, dtype: torch.dtype) -> tuple[Shard, Shard]:
    """Split a job's rows into a training and a validation shard. Every call makes the same split.

    Replay samples are only trained on. Any gaps are filled after the split.
    """
    rows, group = job.rows, job.rows.process_group
    real = job.real_rows if job.is_merged else job.real_rows.merged()
    values, weights = real.values, real.weights
    if (validation := _given(rows)) is None:
        generator = torch.Generator().manual_seed(rows.generator.initial_seed())
        (values, weights), validation = split_rows(values, weights, generator)
    if job.n_replayed:
        values = torch.cat([values, rows.values[-job.n_replayed :]])
        weights = torch.cat([weights, rows.weights[-job.n_replayed :]])
    return (
        _shard((values, weights), least * group.size, dtype, group, job.fill),
        _shard(validation, _MIN_VALIDATED, dtype, group, job.fill),
    )


def _given(rows: TrainingRows) -> WeightedRows | None:
    """The user's validation rows, if the fit may stop on them.

    A run's second fit is judged on those rows, so they must not influence it.
    """
    given = rows.log.validation
    return None if given is None or rows.log.is_second_fit else (given.values, given.weights)


@dataclass(frozen=True)
class Stream:
    """Parquet files, of which a fit's ``rows`` are a sample."""

    source: ParquetRows
    encode: Callable[[pd.DataFrame], Tensor]
    share: float | None  # to hold out, if the user chose it

    def shards(self, rows: TrainingRows, dtype: torch.dtype) -> tuple[Shard, Shard]:
        """Encode the files into a training and a validation shard, in temporary files."""
        given, group, n_rows = _given(rows), rows.process_group, self.source.n_rows
        share = 0.0 if given is not None else self.share or held_out_share(n_rows)
        rng = np.random.default_rng([rows.generator.initial_seed(), 1])
        is_held_out = np.zeros(n_rows, bool)
        is_held_out[rng.choice(n_rows, math.ceil(share * n_rows), replace=False)] = True
        masks = [~is_held_out, is_held_out]
        like = Batch(rows.values, rows.weights, rows.values[:, :0])
        encoder = RowEncoder(rows.encoding, None, (), dtype, self.encode)
        encoded = encoder.encode_files(self.source, masks, like, group)
        training = Shard(encoded[0], int((~is_held_out).sum()), is_on_disk=True)
        if given is not None:
            return training, _shard(given, _MIN_VALIDATED, dtype, group)
        return training, Shard(encoded[1], int(is_held_out.sum()), is_on_disk=True)
