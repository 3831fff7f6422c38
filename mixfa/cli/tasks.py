"""How a run fits its model and evaluates it, for each form that its data can take."""

import copy
import logging
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd
from sklearn.base import clone

from mixfa.cli.inputs import RunData
from mixfa.data.covariance import Covariance
from mixfa.data.datasets.simulated import BinaryICASimulation
from mixfa.data.frames import as_frame
from mixfa.errors import DataError
from mixfa.estimators.core.holdout import held_out_metrics, held_out_ratings
from mixfa.estimators.core.validation import HeldOut

log = logging.getLogger("mixfa")


@dataclass(frozen=True)
class Task:
    """Fits a table in memory. ``start`` is a new estimator, or with ``tuning`` a fitted one."""

    start: Any
    data: RunData
    tuning: dict[str, Any] | None  # the arguments of ``finetune``
    began: float = field(default_factory=time.perf_counter)

    @property
    def can_hold_out(self) -> bool:
        return self.data.streamed is self.data.sparse is None and len(self.data.table) > 0

    def fit(self, trainer: dict[str, Any]) -> Any:
        return self._fit_on(trainer, self.data.table, self.data.sample_weight)

    def held_out(self, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
        refit = partial(self._fit_on, trainer) if self.tuning else None
        return held_out_metrics(
            model, self.data.table, fraction, trainer, self.data.sample_weight, refit, self.began
        )

    @property
    def result_rows(self) -> pd.DataFrame | None:
        """The rows to write scores and imputations for."""
        return self.data.table

    def _fit_on(
        self,
        trainer: dict[str, Any],
        table: pd.DataFrame,
        sample_weight: Any,
        validation: HeldOut | None = None,
    ) -> Any:
        fit = copy.deepcopy(self.start).finetune if self.tuning else clone(self.start).fit
        return fit(table, trainer=trainer, validation=validation, **self._arguments(sample_weight))

    def _arguments(self, sample_weight: Any) -> dict[str, Any]:
        """Return the arguments of ``fit`` or ``finetune`` that depend on the form of the data."""
        tuning = self.tuning | {"types": self.data.types} if self.tuning else {}
        return tuning | {"sample_weight": sample_weight}


class RatingTask(Task):
    """Ratings in long form, with an optional side table about the rated items."""

    def held_out(self, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
        def refit_on(rest: pd.DataFrame, validation: HeldOut) -> Any:
            return self._fit_on(trainer, rest, None, validation)

        return held_out_ratings(model, self.data.table, fraction, refit_on, self.began)

    def _arguments(self, sample_weight: Any) -> dict[str, Any]:
        return {"side": self.data.side} | ({"freeze": self.tuning["freeze"]} if self.tuning else {})


class ExactTask(Task):
    """Fits the exact probabilities of a simulation with no rows: the limit of infinitely many."""

    def fit(self, trainer: dict[str, Any]) -> Any:
        assert isinstance(self.data.truth, BinaryICASimulation)
        tables = self.data.truth.pair_probabilities()
        return clone(self.start).fit_probabilities(tables, trainer=trainer)


class MatrixTask(Task):
    """Fits a `Covariance`, which has no rows to hold out."""

    can_hold_out = False

    def held_out(self, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
        return {}


class StreamTask(Task):
    """Fits Parquet on disk. ``data.table`` holds only its first rows."""

    def fit(self, trainer: dict[str, Any]) -> Any:
        columns = list(self.data.table.columns)
        return clone(self.start).fit_parquet(self.data.streamed, columns, trainer)

    def held_out(self, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
        log.info("A streamed run has no held-out metrics, scores.csv or imputed.csv.")
        return {}

    @property
    def result_rows(self) -> pd.DataFrame | None:
        return None


class SparseTask(Task):
    """Fits a long sparse table. ``data.table`` holds only its first rows."""

    def fit(self, trainer: dict[str, Any]) -> Any:
        return clone(self.start).fit(self.data.sparse, trainer=trainer)

    def held_out(self, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
        log.info("A run on a long sparse table has no held-out metrics or imputed.csv.")
        return {}

    @property
    def result_rows(self) -> Any:
        return self.data.sparse


def choose_task(model: Any, data: RunData, tuning: dict[str, Any] | None) -> Task:
    """Check that the model suits the data, give it the ``data`` settings, and choose a task."""
    if data.sparse and (tuning or not model.takes_sparse):
        data = replace(data, table=as_frame(data.sparse), sparse=None)
    is_exact = isinstance(data.truth, BinaryICASimulation) and not len(data.table)
    arguments = model.get_params(deep=False)
    takes_ratings = {"row", "column", "value"} <= arguments.keys()
    conflicts = {
        "data.segment is for model=blica, ica_mle, ivae or deep. Choose one, or drop it.": (
            data.segment is not None and "segment" not in arguments
        ),
        "Ratings have no relations or skips. Drop data.relations and data.skips.": (
            not data.constraints.keys() <= arguments.keys()
        ),
        "data=ratings and model=sparse_mmfa go together. Set both, or neither.": (
            bool(data.long_form) != takes_ratings
        ),
        "Ratings and streamed files take no weights. Drop data.weights.": (
            data.sample_weight is not None and bool(data.long_form or data.streamed)
        ),
        "data.stream is for a new model=mmfa, deep or autoregressive. Choose one, or drop it.": (
            bool(data.streamed) and (bool(tuning) or not hasattr(model, "fit_parquet"))
        ),
        "Only a new model=blica fits exact probabilities. Set rows_per_segment above 0.": (
            is_exact and (bool(tuning) or not hasattr(model, "fit_probabilities"))
        ),
    }
    for message, holds in conflicts.items():
        if holds:
            raise DataError(message)
    if tuning and data.segment not in (None, getattr(model, "segment", None)):
        raise DataError(f"The saved model's segment is {model.segment!r}. Drop data.segment.")
    if not tuning:
        segment = {} if data.segment is None else {"segment": data.segment}
        model.set_params(types=data.types, **segment)
    kinds = {ExactTask: is_exact, RatingTask: data.long_form, StreamTask: data.streamed}
    kinds |= {MatrixTask: isinstance(data.table, Covariance), SparseTask: bool(data.sparse)}
    kind = next((kind for kind, applies in kinds.items() if applies), Task)
    return kind(model.set_params(**data.long_form, **data.constraints), data, tuning)
