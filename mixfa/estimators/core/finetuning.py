"""Fitting again from an earlier model, which counts as a number of rows beside the new ones."""

from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.core.prior_search import (
    DEFAULT_PRIOR_ROWS,
    Choice,
    Start,
    choose_prior_rows,
    has_drifted,
)
from mixfa.estimators.core.result import FitResult, TuningRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.core.trials import traits_of, with_arguments
from mixfa.estimators.core.weights import kish_weights
from mixfa.utils.arguments import check_positive
from mixfa.utils.column_mapping import ColumnMapping

if TYPE_CHECKING:
    from mixfa.estimators.core.latent import LatentEstimator
    from mixfa.estimators.core.table import TableEstimator

PriorRows = float | Literal["auto"]
_ROWS_FOR_SIGNS = 300


def check_prior_rows(prior_rows: Any) -> None:
    if not isinstance(prior_rows, str):
        check_positive("prior_rows", prior_rows, or_zero=True)
    elif prior_rows != "auto":
        raise DataError(
            f"prior_rows must be 'auto', zero or a positive number, not {prior_rows!r}."
        )


def tuned_fit(
    model: "TableEstimator",
    start: FitResult,
    rows: TrainingRows,
    tuning: FineTuning,
    prior_rows: PriorRows,
) -> FitResult:
    """Fit the new ``rows``, with the earlier fit ``start`` counting as ``prior_rows`` more."""
    if prior_rows == "auto" and model.is_network:
        prior_rows = DEFAULT_PRIOR_ROWS  # early stopping already limits how far it moves
    if prior_rows != "auto":
        fit = _fit_with(model, start, rows, tuning, count := float(prior_rows))
        return fit.with_record(tuning=TuningRecord(start="fitted", prior_rows=count))
    is_survey = getattr(model, "weighting", None) == "survey"
    if is_survey:
        rows = replace(rows, weights=kish_weights(rows.weights))
    # Even a fresh fit keeps the rank.
    if isinstance(getattr(model, "n_components", None), Integral):
        model = with_arguments(model, {"n_components": start.structure["n_components"]})
    choice = choose_prior_rows(model, start, rows, tuning, are_counts=not is_survey)
    fit, kind = _chosen_fit(model, start, rows, tuning, choice)
    trials = [trial._asdict() for trial in choice.trials]
    record = TuningRecord(start=kind, prior_rows=choice.prior_rows, trials=trials)
    return fit.with_record(tuning=record)


@torch.no_grad()
def agreeing_signs(
    model: "LatentEstimator", start: FitResult, fit: FitResult, mapping: ColumnMapping
) -> Tensor:
    """For each factor of ``fit``, the sign of its strongest correlation with a factor of ``start``.

    A factor's sign is set by a convention, such as positive skewness, which new rows can reverse.
    Multiplying by these (factors,) signs keeps the earlier orientation.
    """
    rows = start.module.sample(_ROWS_FOR_SIGNS, torch.Generator().manual_seed(0))
    old, new = (
        with_arguments(model, {"_fitted": state})._scores(values)
        for state, values in ((start, rows), (fit, mapping.remap(rows)))
    )
    correlations = torch.cat([old, new], 1).T.corrcoef()[: old.shape[1], old.shape[1] :]
    strongest = correlations.gather(0, correlations.nan_to_num().abs().argmax(0, keepdim=True))[0]
    return torch.where(strongest < 0, -1.0, 1.0).to(new)


def _chosen_fit(
    model: "TableEstimator",
    start: FitResult,
    rows: TrainingRows,
    tuning: FineTuning,
    choice: Choice,
) -> tuple[FitResult, Start]:
    """Carry out the search's choice. Returns the fit, and which kind of start it really had."""
    if choice.start == "fresh":
        rows.log.prefix = traits_of(model).curve_prefix  # the key that a callback will monitor
        with suppress(DataError):  # unlike a trial, it checks such things as the groups' sizes
            return model._train(rows), "fresh"
    if choice.start != "unchanged" or not traits_of(model).replays_whole_rows:
        fit = _fit_with(model, start, rows, tuning, choice.prior_rows)
        # A fit that was cut short is kept as it is, so that a later run can resume it.
        is_finished = rows.process_group.broadcast(fit.record.converged)
        if tuning.freeze or not is_finished or not has_drifted(start, fit, rows, choice):
            return fit, "fitted"
    return replace(start, encoding=rows.encoding).with_record(held_out=None), "unchanged"


def _fit_with(
    model: "TableEstimator", start: FitResult, rows: TrainingRows, tuning: FineTuning, count: float
) -> FitResult:
    size = model._replay_size(count) if count else (0, 0.0)
    return model._finetune_with_replay(start, rows, replace(tuning, prior_rows=count), size)


def describe_choice(tuning: TuningRecord) -> str:
    """What ``prior_rows="auto"`` did, as a sentence without its full stop."""
    if tuning["start"] == "fresh":
        return "fitted afresh, as held-out new rows gained nothing from the earlier model"
    if tuning["start"] == "unchanged":
        return "left unchanged, as fitting the new rows would have made the model worse"
    cause = "as chosen on held-out new rows" if tuning["trials"] else "and no other count was tried"
    count = tuning["prior_rows"]
    return f"the earlier model counts for {count:,g} row{'s' * (count != 1)}, {cause}"
