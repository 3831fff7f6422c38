"""Judging an estimator on rows that its fit never saw."""

import time
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mixfa.data.frames import weighted_rows
from mixfa.errors import FIT_WARNINGS, DataError, warn
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.rows import TrainerArguments, split_rows
from mixfa.estimators.core.table import TableEstimator
from mixfa.estimators.core.training_score import mean_log_likelihood
from mixfa.estimators.core.validation import HeldOut
from mixfa.heads.summaries import column_moments
from mixfa.metrics import ImputationError
from mixfa.metrics.ratings import rating_metrics
from mixfa.training.log import FitLog
from mixfa.utils.arguments import make_generator
from mixfa.utils.warning_filters import ignoring

if TYPE_CHECKING:
    from mixfa.estimators.mmfa.ratings import SparseMMFA

HIDDEN_FRACTION = 0.2


def check_fraction(fraction: float) -> None:
    if not isinstance(fraction, Real) or not 0 <= fraction <= 0.5:
        raise DataError(f"holdout must be a fraction of the rows from 0 to 0.5, not {fraction!r}.")


def record_held_out(model: FittedEstimator, metrics: dict[str, float]) -> None:
    """Keep the metrics with the model, so that its file and any later report have them."""
    model._fitted = model._fit.with_record(held_out=metrics)


def held_out_metrics(
    model: TableEstimator,
    frame: pd.DataFrame,
    fraction: float,
    trainer: TrainerArguments = None,
    weights: np.ndarray | None = None,
    refit_on: Callable[[pd.DataFrame, np.ndarray, HeldOut], TableEstimator] | None = None,
    began: float | None = None,
) -> dict[str, float]:
    """Refit without a fraction of the rows, then score those rows and impute hidden cells of them.

    Only the column types carry over to the second fit, so a rank chosen by BIC is chosen again.
    ``refit_on`` makes the second fit in another way, as a fine-tuned model needs. The second fit
    logs only its validation curve, and spends on it a fixed share of the time since ``began``.
    """
    generator, (frame, weights) = make_generator(model.random_state), weighted_rows(frame, weights)
    split = split_rows(len(frame), round(fraction * len(frame)), generator)
    test, train = (positions.numpy() for positions in split)
    if not len(test):
        return {}
    log = FitLog(is_second_fit=True)
    held_out = HeldOut(frame.iloc[test], weights[test], log, began or time.perf_counter())
    # Any split leaves some rare levels on one side, and the full fit has given the other warnings.
    with ignoring(*FIT_WARNINGS, ConvergenceWarning):
        rest, rest_weights = frame.iloc[train], weights[train]
        if refit_on:
            refit = refit_on(rest, rest_weights, held_out)
        else:
            refit = clone(model).set_params(types=_carried_types(model, frame, rest))
            refit.fit(rest, None, rest_weights, trainer, validation=held_out)
        values = refit.encode(frame.iloc[test])
        _, deviations = column_moments(refit.encode(frame), values.new_ones(len(frame)))
    if refit._fit.record.is_cut_short:
        warn("The fit behind the held-out metrics did not converge.", ConvergenceWarning)

    log_likelihood = mean_log_likelihood(refit.module_, values, torch.from_numpy(weights[test]))
    log.end(log_likelihood)
    hidden = torch.empty_like(values).uniform_(generator=generator) < HIDDEN_FRACTION
    kinds = [column.kind for column in refit._fit.encoding.modelled]
    hidden &= torch.tensor([kind != "segment" for kind in kinds])  # it is given, not modelled
    error = ImputationError(kinds, deviations)
    filled = refit._completion.impute(values.masked_fill(hidden, torch.nan), keep_skips=False)
    error.update(filled, values, hidden)
    errors = {name: float(value) for name, value in error.compute().items()}
    return {"log_likelihood": log_likelihood} | errors


def _carried_types(model: TableEstimator, frame: pd.DataFrame, rest: pd.DataFrame) -> dict:
    """The column types of the whole table, for the fit to its part ``rest``.

    If the model is not fitted yet, they are inferred here.
    """
    if model.__sklearn_is_fitted__():
        encoding = model._fit.encoding
    else:
        model._check_arguments()
        encoding = model._adapt_encoding(model._learn_encoding(frame), model.types)
    types = {
        column.name: list(column.levels) if column.kind == "ordinal" else column.type_name
        for column in encoding.columns
        if column.kind != "segment"
    }
    for column in encoding.modelled:
        # With one level and some gaps left, it would be mistaken for a tick box.
        if column.kind == "binary" and not column.is_tick_box:
            types[column.name] = column.type_name if rest[column.name].nunique() > 1 else "ignore"
    return types


def held_out_ratings(
    model: "SparseMMFA",
    frame: pd.DataFrame,
    fraction: float,
    refit_on: Callable[[pd.DataFrame, HeldOut], "SparseMMFA"],
    began: float,
) -> dict[str, float]:
    """Refit without a fraction of the values, and score the predictions of those values.

    Values are hidden at random, which leaves their rows "warm". A tenth of that fraction of the
    rows also lose all their values, and are "cold". For the ranking metrics, a value above the
    fitted mean counts as liked. The log-likelihood is per value, over both kinds of row.
    """
    frame = frame[frame[model.value].notna()]
    rng = np.random.default_rng(make_generator(model.random_state).initial_seed())
    rows, columns = (pd.factorize(frame[name])[0] for name in (model.row, model.column))
    hidden = rng.random(len(frame)) < fraction
    hidden |= (rng.random(rows.max() + 1) < fraction / 10)[rows]
    if not hidden.any():
        return {}
    log = FitLog(is_second_fit=True)
    refit = refit_on(frame[~hidden], HeldOut(frame[hidden], None, log, began))
    rated = refit._encoding.row_labels[refit.module_.seen_rows.unique().numpy()]
    is_warm = frame[model.row].isin(rated).to_numpy()
    with torch.no_grad():
        log_prob = refit.module_.log_prob(refit._reader.encode(refit._encoding, frame[hidden]))
    metrics = {"log_likelihood": float(log_prob.mean())}
    log.end(metrics["log_likelihood"])
    for name, lines in (("warm", hidden & is_warm), ("cold", hidden & ~is_warm)):
        if lines.any():
            true = torch.tensor(frame[model.value].to_numpy(dtype=float)[lines])
            predicted, raters = map(torch.tensor, (refit.predict(frame[lines]), columns[lines]))
            found = rating_metrics(predicted, true, raters, float(refit.module_.centre))
            metrics |= {f"{name}_{key}": value for key, value in found.items()}
    return metrics
