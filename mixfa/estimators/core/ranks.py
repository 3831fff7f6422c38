"""Choosing the number of factors, by BIC or by held-out likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from sklearn.exceptions import ConvergenceWarning

from mixfa.errors import listing, warn
from mixfa.estimators.core.result import FitResult, RecordT
from mixfa.estimators.core.rows import TrainingRows, split_rows
from mixfa.estimators.core.training_score import mean_log_likelihood
from mixfa.models.protocols import TableModule

_PATIENCE = 2  # ranks that are tried past the best one
_HELD_OUT_FRACTION = 0.2
_MAX_SCORED_ROWS = 20_000
_MIN_GAIN = 1e-3  # per row and factor, since a factor that has shrunk to zero gains only noise

TableModuleT = TypeVar("TableModuleT", bound=TableModule)
RankFigures = dict[str, float]  # one line of ``rank_selection_``


def mean_log_prob(module: TableModule, rows: TrainingRows) -> float:
    """The weighted mean log-likelihood, over evenly spaced rows if there are very many."""
    step = math.ceil(len(rows.values) / _MAX_SCORED_ROWS)
    return mean_log_likelihood(module, rows.values[::step], rows.weights[::step])


def information_figures(
    log_likelihood: float, n_parameters: int, rows: TrainingRows
) -> RankFigures:
    """The mean log-likelihood, the number of parameters k, and BIC = k log N − 2 N · mean."""
    n_rows = float(rows.weights.sum())
    bic = n_parameters * math.log(n_rows) - 2 * n_rows * log_likelihood
    return {"log_likelihood": log_likelihood, "n_parameters": n_parameters, "bic": bic}


def select_rank(
    train: Callable[[TrainingRows, int], FitResult[TableModuleT, RecordT]],
    describe: Callable[[FitResult[TableModuleT, RecordT]], RankFigures],
    rows: TrainingRows,
    criterion: str,
    max_rank: int,
) -> tuple[FitResult[TableModuleT, RecordT], list[RankFigures]]:
    """Fit ranks 1, 2, … until the criterion stops improving.

    Returns the best fit, and the figures of every rank that was tried. ``train`` fits the given
    rows at a rank, and ``describe`` gives a fit's figures, which must include "bic".
    """
    if criterion == "holdout":
        n_held_out = max(1, round(_HELD_OUT_FRACTION * len(rows.values)))
        held_out, rest = map(rows.subset, split_rows(len(rows.values), n_held_out, rows.generator))
    table: list[RankFigures] = []
    losses, unconverged = [], []
    for rank in range(1, max_rank + 1):
        log = rows.log.for_trial(f"rank_{rank}")
        fits = [train(replace(rows, log=log), rank)]
        table.append({"n_components": rank, **describe(fits[0])})
        losses.append(table[-1]["bic"])
        if criterion == "holdout":
            second_log = rows.log.for_trial(f"rank_{rank}_without_held_out")
            fits.append(train(replace(rest, log=second_log), rank))
            table[-1]["held_out"] = mean_log_prob(fits[1].module, held_out)
            losses[-1] = _MIN_GAIN * rank - table[-1]["held_out"]
        losses[-1] = rows.process_group.broadcast(losses[-1])  # so that all try the same ranks
        if any(fit.record.is_cut_short for fit in fits):
            unconverged.append(rank)
        if rank == 1 or losses[-1] < min(losses[:-1]):
            best, best_rank, best_log = fits[0], rank, log
        elif rank - best_rank >= _PATIENCE:
            break
    if others := [rank for rank in unconverged if rank != best_rank]:
        warn(
            f"The fits of rank {listing(others)} did not converge, so the choice of rank may be "
            "wrong. Raise max_iter.",
            ConvergenceWarning,
        )
    rows.log.keep(best_log)
    return best, table
