"""Fitting new rows beside replay samples, which are drawn from the earlier model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator


def replayed_fit(
    model: "TableEstimator",
    start: FitResult,
    rows: TrainingRows,
    tuning: FineTuning,
    replay_size: tuple[int, float],
) -> FitResult:
    """Fit the new rows and the replay samples, starting from ``start``.

    ``replay_size`` is the number of samples to draw, and the weight of each.
    """
    count, weight = replay_size
    if count:
        with torch.no_grad():
            replay = tuning.mapping.remap(model._replay_samples(start, rows, tuning, count))
        replay = rows.process_group.broadcast(replay)
        weights = torch.cat([rows.weights, rows.weights.new_full((count,), weight)])
        rows = replace(rows, values=torch.cat([rows.values, replay]), weights=weights)
    return model._finetune(start, rows, tuning)
