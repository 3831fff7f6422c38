"""Fitting again from an earlier model, which counts as some rows beside the new ones."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import torch

from mixfa.estimators.core.arguments import check_positive
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows

if TYPE_CHECKING:
    from mixfa.estimators.core.base import TableEstimator

PriorRows = float | Literal["auto"]


def check_prior_rows(prior_rows: Any) -> None:
    if not (isinstance(prior_rows, str) and prior_rows == "auto"):
        check_positive("prior_rows", prior_rows, or_zero=True)


def tuned_fit(
    model: "TableEstimator",
    start: FitResult,
    rows: TrainingRows,
    tuning: FineTuning,
    prior_rows: PriorRows | None = None,
) -> FitResult:
    """Fit the new ``rows``, with replay samples that keep any model near ``start``."""
    asked = tuning.prior_rows if prior_rows is None else prior_rows
    tuning = replace(tuning, prior_rows=200.0 if asked == "auto" else float(asked))
    count, weight = model._replay_size(tuning.prior_rows) if tuning.prior_rows else (0, 0.0)
    if count:
        with torch.no_grad():
            replay = tuning.mapping.remap(start.module.sample(count, rows.generator))
        replay = rows.process_group.broadcast(replay)
        rows = replace(
            rows,
            values=torch.cat([rows.values, replay]),
            weights=torch.cat([rows.weights, rows.weights.new_full((count,), weight)]),
        )
    return model._finetune(start, rows, tuning)
