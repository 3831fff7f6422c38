"""Dividing a network's rows into those that train it and those that stop it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.io.streaming import ParquetRows
from mixfa.estimators.core.rows import TrainingRows
from mixfa.training.estimator_plan import Shard
from mixfa.training.minibatches import Batch
from mixfa.training.sources import RowEncoder
from mixfa.utils.distinct import merge_equal_rows
from mixfa.utils.process_group import ProcessGroup

_MAX_SHARE, _MAX_HELD_OUT = 0.2, 5000
_MIN_VALIDATED = 2000  # fewer rows are repeated, since each gets other random numbers
# A row with this share of the weight, and this frequency, is a pattern to learn and not a person.
_COMMON_SHARE, _COMMON_COUNT = 0.005, 10.0

WeightedRows = tuple[Tensor, Tensor]
Fill = Callable[[Tensor], Tensor] | None


def held_out_share(n_rows: int) -> float:
    """A twentieth of 20,000 rows, and a tenth of 5,000."""
    return min(_MAX_SHARE, 7 / math.sqrt(n_rows), _MAX_HELD_OUT / n_rows)


def _is_common(weights: Tensor) -> Tensor:
    return (weights >= _COMMON_SHARE * weights.sum()) & (weights >= _COMMON_COUNT)


def count_rows(weights: Tensor) -> int:
    """The size of a table of distinct rows. Only a common row's weight adds to its information."""
    return round(float(torch.where(_is_common(weights), weights, 1.0).sum()))


def split_rows(
    values: Tensor, weights: Tensor, generator: torch.Generator
) -> tuple[WeightedRows, WeightedRows]:
    """The training rows and the held-out rows, whatever the order in which they came.

    The copies of a row stay together, or a network that memorised it would seem to generalise. But
    a common row is divided between both sides, as neither would be the table without it.
    """
    values, weights = merge_equal_rows(values, weights)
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
    """At least ``least`` rows. A heavy one is repeated, as its weight would make steps noisy."""
    values, weights = rows
    repeats = (weights / weights.mean()).round().clamp_min(1).long()
    repeats *= math.ceil(least / int(repeats.sum()))
    index = torch.repeat_interleave(repeats)
    weights, own = (weights / repeats)[index], index[group.round_robin]
    cells = values.to(dtype)[own] if fill is None else fill(values[own]).to(dtype)
    weights = (weights / weights.mean()).to(dtype)[group.round_robin]
    return Shard(Batch(cells, weights, cells[:, :0]), len(index))


def shards_in_memory(
    rows: TrainingRows, n_replayed: int, least: int, dtype: torch.dtype, fill: Fill
) -> tuple[Shard, Shard]:
    """The last ``n_replayed`` rows are samples of an earlier model, which only train.

    ``fill`` completes the rows once they are split. Every call makes the same split.
    """
    n_real = len(rows.values) - n_replayed
    real, group = (rows.values[:n_real], rows.weights[:n_real]), rows.process_group
    if (validation := _given(rows)) is None:
        generator = torch.Generator().manual_seed(rows.generator.initial_seed())
        (values, weights), validation = split_rows(*real, generator)
    else:
        values, weights = merge_equal_rows(*real)
    if n_replayed:
        values = torch.cat([values, rows.values[n_real:]])
        weights = torch.cat([weights, rows.weights[n_real:]])
    return (
        _shard((values, weights), least * group.size, dtype, group, fill),
        _shard(validation, _MIN_VALIDATED, dtype, group, fill),
    )


def _given(rows: TrainingRows) -> WeightedRows | None:
    """The user's validation rows. Those that will judge a run must have no say in its fit."""
    given = rows.log.validation
    return None if given is None or rows.log.is_second_fit else (given.values, given.weights)


@dataclass(frozen=True)
class Stream:
    """Parquet files, of which a fit's ``rows`` are a sample."""

    source: ParquetRows
    encode: Callable[[pd.DataFrame], Tensor]
    share: float | None  # to hold out, if the user chose it

    def shards(self, rows: TrainingRows, dtype: torch.dtype) -> tuple[Shard, Shard]:
        """They are encoded into temporary files."""
        given, group, n_rows = _given(rows), rows.process_group, self.source.n_rows
        share = 0.0 if given is not None else self.share or held_out_share(n_rows)
        rng = np.random.default_rng([rows.generator.initial_seed(), 1])
        is_held_out = np.zeros(n_rows, bool)
        is_held_out[rng.choice(n_rows, math.ceil(share * n_rows), replace=False)] = True
        masks, like = (
            [~is_held_out, is_held_out],
            Batch(rows.values, rows.weights, rows.values[:, :0]),
        )
        encoder = RowEncoder(rows.encoding, None, (), dtype, self.encode)
        encoded = encoder.encode_files(self.source, masks, like, group)
        training, validation = (
            Shard(own, int(mask.sum()), True) for own, mask in zip(encoded, masks, strict=True)
        )
        return training, validation if given is None else _shard(
            given, _MIN_VALIDATED, dtype, group
        )
