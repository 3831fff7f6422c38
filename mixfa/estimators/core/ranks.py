"""Choosing the number of factors, by BIC or by held-out likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from sklearn.exceptions import ConvergenceWarning

from mixfa.errors import listing, warn
from mixfa.estimators.core.fitted import FitResult
from mixfa.estimators.core.rows import TrainingRows

_RANKS_PAST_THE_BEST = 2
_HELD_OUT_SHARE = 0.2
_MOST_JUDGED_ROWS = 20_000
_LEAST_GAIN = 1e-3  # a row, for each factor: one that is switched off gains nothing but noise


def mean_log_prob(fit: FitResult, rows: TrainingRows) -> float:
    """Over evenly spaced rows, if there are very many."""
    judged = rows.subset(
        torch.arange(0, len(rows.values), -(-len(rows.values) // _MOST_JUDGED_ROWS))
    )
    with torch.no_grad():
        return float(judged.weights @ fit.module.log_prob(judged.values) / judged.weights.sum())


def information_figures(log_likelihood: float, n_parameters: int, rows: TrainingRows) -> dict:
    count = float(rows.weights.sum())
    bic = n_parameters * math.log(count) - 2 * count * log_likelihood
    return {"log_likelihood": log_likelihood, "n_parameters": n_parameters, "bic": bic}


def select_rank(
    train: Callable[[TrainingRows, int, str], FitResult],
    describe: Callable[[FitResult], dict],
    rows: TrainingRows,
    criterion: str,
    most: int,
) -> FitResult:
    """The best of ranks 1, 2, …, with every rank's figures in its record."""
    if criterion == "holdout":
        order = torch.randperm(len(rows.values), generator=rows.generator)
        count = max(1, round(_HELD_OUT_SHARE * len(order)))
        held_out, rest = rows.subset(order[:count]), rows.subset(order[count:])
    table, losses, unsure = [], [], []
    for rank in range(1, most + 1):
        fits = [train(rows, rank, f"rank_{rank}")]
        table.append({"n_components": rank} | describe(fits[0]))
        losses.append(table[-1]["bic"])
        if criterion == "holdout":
            fits.append(train(rest, rank, f"rank_{rank}_without_held_out"))
            table[-1]["held_out"] = mean_log_prob(fits[1], held_out)
            losses[-1] = _LEAST_GAIN * rank - table[-1]["held_out"]
        unsure += [rank] * (not all(fit.record["converged"] for fit in fits))
        if rank == 1 or losses[-1] < min(losses[:-1]):
            best = fits[0]
        elif rank - best.module.n_components >= _RANKS_PAST_THE_BEST:
            break
    if unsure := [rank for rank in unsure if rank != best.module.n_components]:
        warn(
            f"The fits of rank {listing(unsure)} did not converge, so the choice of rank may be "
            "wrong. Raise max_iter.",
            ConvergenceWarning,
        )
    return replace(best, record=best.record | {"ranks": table})
