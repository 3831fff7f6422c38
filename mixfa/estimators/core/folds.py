"""Splitting the new rows of a fine-tuning into those that a trial fits and those that score it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.estimators.core.rows import TrainingRows
from mixfa.utils.column_mapping import ColumnMapping

# A fold holds out an eighth of the rows, or up to a quarter if an eighth would be too few.
_SMALL_FOLD, _MAX_FOLD = 100, 1000
_ENOUGH_HELD_OUT = 300  # once this many rows are scored, no further fold is made
_MAX_ROWS = 11_000


class Fold(NamedTuple):
    """One split into ``training`` rows and held-out ``values`` with their ``weights``.

    The training rows are in random order, so the first few of them are a random sample.
    """

    training: TrainingRows
    values: Tensor  # (held-out rows, columns)
    weights: Tensor


def independent_rows(rows: TrainingRows, are_counts: bool) -> TrainingRows:
    """The table's observations in random order, or a sample of them if there are very many.

    If the weights ``are_counts``, a row of weight 3 becomes three rows, so that a table of
    frequencies is split as its observations would be. If the repeats are evidently copies of one
    observation, they stay merged, or a trial would be scored on rows that it has fitted. In both
    cases, weights and repeated rows give the same result.
    """
    distinct = rows.merged()
    ones = torch.ones_like(distinct.weights)
    if _has_copies(distinct):
        rows, counts = distinct, ones
    elif are_counts and distinct.weights.equal(distinct.weights.round()):
        rows, counts = replace(distinct, weights=ones), distinct.weights
    else:
        counts = torch.ones_like(rows.weights)
    ends = counts.long().cumsum(0).numpy()
    rng = np.random.default_rng([rows.generator.initial_seed(), 0])
    drawn = rng.choice(ends[-1], min(ends[-1], _MAX_ROWS), replace=False)
    return rows.subset(torch.from_numpy(ends.searchsorted(drawn, side="right")))


def _has_copies(distinct: TrainingRows) -> bool:
    """Whether most rows recur, although a column has too many values for that to be chance."""
    weights = distinct.weights
    return 2 * int((weights == 1).sum()) < float(weights.sum()) and any(
        len(cells[~cells.isnan()].unique()) > 2 * math.sqrt(len(cells))
        for column, cells in zip(distinct.encoding.modelled, distinct.values.T, strict=True)
        if not column.levels
    )


def make_folds(rows: TrainingRows, mapping: ColumnMapping) -> list[Fold]:
    """Make cross-validation folds of at least two shuffled rows. A long table gets only one."""
    everything, folds = torch.arange(n_rows := len(rows.values)), []
    n_parts = min(n_rows, int(np.clip(n_rows // _SMALL_FOLD, 4, 8)))
    for part in everything.tensor_split(n_parts):
        held_out = part[:_MAX_FOLD]
        training = rows.subset(~torch.isin(everything, held_out))
        values = _without_unseen(rows.values[held_out], training, mapping)
        folds.append(Fold(training, values, rows.weights[held_out]))
        if sum(len(fold.values) for fold in folds) >= _ENOUGH_HELD_OUT:
            break
    return folds


def _without_unseen(values: Tensor, training: TrainingRows, mapping: ColumnMapping) -> Tensor:
    """Blank the held-out cells that a trial could not predict.

    These are the levels and columns that are in neither the fitted model nor the training rows.
    """
    values, old_levels = values.clone(), dict(zip(mapping.columns, mapping.levels, strict=True))
    for position, column in enumerate(training.encoding.modelled):
        known = old_levels.get(position)
        if known is not None and len(known) == len(column.levels):
            continue
        cells, seen = values[:, position], training.values[:, position]
        seen = seen[~seen.isnan()].unique()
        if column.levels:
            cells[~torch.isin(cells, torch.cat([seen, seen.new_tensor(known or [])]))] = torch.nan
        elif len(seen) < 2:
            cells.fill_(torch.nan)
    return values
