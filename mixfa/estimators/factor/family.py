"""The steps of a factor analysis, around those that each family of models does in its own way."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, MisfitWarning, warn
from mixfa.estimators.core.ranks import select_rank
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.drift import warn_if_off_scale
from mixfa.estimators.factor.record import FactorRecord, ModuleT
from mixfa.estimators.factor.results import FactorResults
from mixfa.estimators.factor.rotation import check_rotation, target_frame, with_rotation
from mixfa.estimators.factor.score_errors import rows_that_set_scale
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.undetermined import undetermined_record
from mixfa.estimators.factor.weights import check_frequencies, effective_weights, sample_record
from mixfa.heads import Head
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.parallel import parallel_analysis
from mixfa.models.factor.rank import highest_identified_rank

Fit = FitResult[ModuleT, FactorRecord]


@dataclass(frozen=True)
class Family(ABC, Generic[ModuleT]):
    """A kind of factor model, together with the arguments that say which one to fit and how."""

    settings: Settings

    @abstractmethod
    def build_module(self, encoding: TableEncoding, **structure: Any) -> ModuleT:
        """Build an unfitted module from the keywords that a model file keeps."""

    @abstractmethod
    def structure(self, encoding: TableEncoding, rank: int) -> dict[str, Any]:
        """Return those keywords for a new model of ``rank`` factors."""

    @abstractmethod
    def estimate(self, rows: TrainingRows, rank: int) -> Fit[ModuleT]:
        """Estimate the parameters, with no rotation, test of fit or standard errors."""

    @abstractmethod
    def estimate_from(
        self, start: Fit[ModuleT], rows: TrainingRows, tuning: FineTuning, n_rows: float
    ) -> Fit[ModuleT]:
        """Estimate them again from an earlier fit. ``n_rows`` counts the replay samples too."""

    @abstractmethod
    def results(self, fit: Fit[ModuleT]) -> FactorResults[ModuleT]:
        """Wrap a fit in the object that does its inference and reporting."""

    @property
    def factor_names(self) -> list[str] | None:
        """The factors of a confirmatory model, or None for an exploratory one."""
        return None

    @property
    def has_equal_norms(self) -> bool:
        return False

    def accepts_head(self, head: type[Head]) -> bool:
        return True

    def column_types(self, types: Any, frame: pd.DataFrame) -> Any:
        """Add to the declared types those that the family's arguments imply."""
        return types

    def adapt(self, encoding: TableEncoding) -> TableEncoding:
        """Mark the columns that are not modelled, or refuse those that cannot be."""
        return encoding

    def fit(self, rows: TrainingRows) -> Fit[ModuleT]:
        """Choose the rank, estimate, test the fit, rotate, and warn of what is wrong."""
        check_frequencies(rows.weights, self.settings.weighting)
        fit = self._with_undetermined(self._estimate_any_rank(rows), rows.values)
        sample = sample_record(rows, self.settings.weighting)
        fit = fit.with_record(sample=sample)
        fit = self._on_reported_axes(fit.with_record(**self.results(fit).assess(rows)))
        results = self.results(fit)
        results.warn_of_faults()
        scale_rows = rows_that_set_scale(fit, rows.values, results.reference_share)
        return fit.with_record(scale_rows=scale_rows)

    def finetune(self, start: Fit[ModuleT], rows: TrainingRows, tuning: FineTuning) -> Fit[ModuleT]:
        """Continue from ``start``. If anything is frozen, the factors keep their axes."""
        self._check_rank(rows.encoding, start.module.n_components)
        new, old = slice(tuning.n_new_rows), start.record
        sample = sample_record(rows.subset(new), self.settings.weighting)
        fit = self.estimate_from(start, rows, tuning, sample["effective_size"] + tuning.prior_rows)
        if fit.record.cohort is None:
            warn_if_off_scale(start, rows, tuning)
        # Replay samples have every old column, and so would hide what the old rows left open.
        fit = self._with_undetermined(fit, rows.values[new] if old.undetermined else rows.values)
        fit = fit.with_record(sample=sample | {"prior_rows": tuning.prior_rows})
        if tuning.freeze:
            axes = old.rotation, old.rotated_by, old.unit_variance, old.factor_names
            fit = replace(fit, record=fit.record.with_axes(*axes))
        else:
            fit = self._on_reported_axes(fit)
        self.results(fit).warn_of_faults()
        return fit

    def _estimate_any_rank(self, rows: TrainingRows) -> Fit[ModuleT]:
        settings = self.settings
        if self.factor_names is not None:
            return self.estimate(rows, len(self.factor_names))
        if settings.n_components != "auto":
            self._check_rank(rows.encoding, int(settings.n_components))
            return self.estimate(rows, int(settings.n_components))
        check_rotation(settings.rotation, settings.target, None)
        spans = [column.span for column in rows.encoding.standalone]
        highest = highest_identified_rank(spans, self.has_equal_norms)
        if settings.criterion == "parallel":
            return self._estimate_by_parallel_analysis(rows, highest)
        fit, ranks = select_rank(
            self.estimate, lambda trial: trial.record.ranks[0], rows, settings.criterion, highest
        )
        return fit.with_record(ranks=ranks)

    def _estimate_by_parallel_analysis(self, rows: TrainingRows, highest: int) -> Fit[ModuleT]:
        module = self.build_module(rows.encoding, **self.structure(rows.encoding, 1))
        module.calibrate(rows.values, rows.weights)
        weights = effective_weights(rows.weights, self.settings.weighting)
        table = EntryTable.of(module, rows.values, weights)
        scree = rows.process_group.broadcast(parallel_analysis(table, rows.generator))
        if not scree.rank:
            warn(
                "Parallel analysis finds no factor: the columns are no more related than shuffled "
                "ones. One is fitted all the same, and its loadings may be noise.",
                MisfitWarning,
            )
        fit = self.estimate(rows, min(max(scree.rank, 1), highest))
        return fit.with_record(scree=scree.as_lists())

    def _check_rank(self, encoding: TableEncoding, rank: int) -> None:
        if rank > (span := sum(column.span for column in encoding.standalone)):
            raise DataError(
                f"n_components is {rank}, but the modelled columns span only {span}. Ask for "
                "fewer factors, or model more columns."
            )
        if self.settings.target is not None:  # checked now, so that a mistake does not cost a fit
            target_frame(self.settings.target, encoding.standalone, rank)

    def _on_reported_axes(self, fit: Fit[ModuleT]) -> Fit[ModuleT]:
        if (names := self.factor_names) is None:
            return with_rotation(fit, self.settings.rotation, self.settings.target)
        identity = np.eye(len(names)).tolist()
        return replace(fit, record=fit.record.with_axes(identity, None, True, names))

    def _with_undetermined(self, fit: Fit[ModuleT], values: Tensor) -> Fit[ModuleT]:
        pattern = self.results(fit).pattern
        return fit.with_record(undetermined=undetermined_record(fit.module, pattern, values))
