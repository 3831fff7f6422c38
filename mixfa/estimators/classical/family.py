"""Fitting and fine-tuning the classical model."""

import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.classical.cohort import anchors_set_scale, as_cohort, on_old_scale
from mixfa.estimators.classical.design import Design, build_classical
from mixfa.estimators.classical.fitting import ClassicalFit, Fitter
from mixfa.estimators.classical.groups import check_groups, check_linked, check_variances
from mixfa.estimators.classical.parameters import DEFAULT_CONFIDENCE
from mixfa.estimators.classical.results import (
    MAX_PARAMETERS,
    ClassicalResults,
    check_information_size,
)
from mixfa.estimators.classical.unknown import unused_levels
from mixfa.estimators.core.custom_heads import head_structure
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.family import Family
from mixfa.estimators.factor.improper import DEFAULT_SHRINKAGE
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.factor.record import fit_record
from mixfa.estimators.factor.weights import are_frequencies
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.coverage import Lacking
from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.imposing import impose
from mixfa.models.classical.information import information_seconds
from mixfa.models.classical.starts import start_groups
from mixfa.models.classical.warm_start import warm_start_normal

# By a count of the operations, compute_errors="auto" spends at most this, or as much as the fit.
_ERROR_SECONDS = 3.0


@dataclass(frozen=True)
class ClassicalFamily(Family[NormalFactorModel]):
    """``MixedFactorAnalysis(prior="normal")``."""

    design: Design

    @property
    def factor_names(self) -> list[str] | None:
        return self.design.factor_names

    def column_types(self, types: Any, frame: pd.DataFrame) -> Any:
        return self.design.types(types, frame)

    def adapt(self, encoding: TableEncoding) -> TableEncoding:
        return self.design.adapt(encoding)

    def structure(self, encoding: TableEncoding, rank: int) -> dict[str, Any]:
        return self.design.structure(encoding, rank) | head_structure(self.settings.heads, encoding)

    def build_module(self, encoding: TableEncoding, **structure: Any) -> NormalFactorModel:
        return build_classical(encoding, self.settings.heads, **structure)

    def results(self, fit: ClassicalFit) -> ClassicalResults:
        return ClassicalResults(fit, self.settings)

    def fit(self, rows: TrainingRows) -> ClassicalFit:
        check_groups(rows.encoding, rows.values, rows.weights)
        fit = super().fit(rows)
        if not self._computes_errors(fit, rows):
            return fit
        return fit.with_record(**self.results(fit).standard_errors(rows, DEFAULT_CONFIDENCE))

    def _computes_errors(self, fit: ClassicalFit, rows: TrainingRows) -> bool:
        """Apply ``compute_errors``. Away from the optimum the information would be wrong."""
        settings = self.settings
        if settings.adam or not fit.record.converged or not settings.compute_errors:
            return False
        if settings.requires_errors:
            return True
        module, is_sandwich = fit.module, not are_frequencies(rows.weights, settings.weighting)
        fitting = fit.record.n_iter * module.seconds(module.rule(module.order), len(rows.values))
        seconds = information_seconds(module, rows.values, is_sandwich)
        return fit.record.n_parameters <= MAX_PARAMETERS and seconds <= max(fitting, _ERROR_SECONDS)

    def estimate(self, rows: TrainingRows, rank: int) -> ClassicalFit:
        settings, (module, structure) = self.settings, self._new_module(rows, rank)
        module.lacking = module.lacking_in(rows.values)
        check_linked(rows.encoding, module, module.specification.invariance)
        if settings.requires_errors:  # before it has cost a fit
            check_information_size(module.n_free_parameters())
        module.calibrate(rows.values, rows.weights)
        count = None if settings.n_init == "auto" else int(settings.n_init)
        others = start_groups(module, rows.values, rows.weights, count, rows.generator)
        fitter = Fitter(settings, rows, "train", settings.sample_size(rows.weights), others)
        return self._optimise(fitter, module, structure)

    def finetune(self, start: ClassicalFit, rows: TrainingRows, tuning: FineTuning) -> ClassicalFit:
        """Fine-tuning may add columns to a pattern, but change nothing else about the model."""
        design, structure, groups = self.design, start.structure, group_column(start.encoding)
        check_unchanged("item_model", design.item_models(start.encoding), structure["item_model"])
        check_unchanged("groups", str(design.groups), str(groups and groups[1].name))
        check_unchanged("invariance", design.invariance, start.module.specification.invariance)
        names = start.record.factor_names if structure.get("pattern") else None
        check_unchanged("pattern's factors", design.factor_names, names)
        return super().finetune(start, rows, tuning)

    def estimate_from(
        self, start: ClassicalFit, rows: TrainingRows, tuning: FineTuning, n_rows: float
    ) -> ClassicalFit:
        module, structure = self._new_module(rows, start.module.n_components)
        module.lacking = _still_lacking(module, start.module, rows, tuning)
        old, sets_scale = start.module, anchors_set_scale(module, rows, tuning)
        if sets_scale:
            old, rows = as_cohort(old, rows, tuning, self.settings.max_iter)
        added = warm_start_normal(module, old, tuning.mapping, rows.values, rows.weights)
        module.order = start.module.order
        if module.specification.parameters:  # those of added columns
            impose(module.groups, module.table)
        columns = tuning.frozen_columns("loadings"), tuning.frozen_columns("heads")
        frozen = Frozen(*columns, added, sets_scale) if tuning.freeze else NOTHING_FROZEN
        fitter = Fitter(self.settings, rows, "finetune", n_rows, frozen=frozen)
        fit = self._optimise(fitter, module, structure)
        return on_old_scale(fit, start.module.groups[0].prior) if sets_scale else fit

    def _new_module(
        self, rows: TrainingRows, rank: int
    ) -> tuple[NormalFactorModel, dict[str, Any]]:
        structure = self.structure(rows.encoding, rank)
        module = self.build_module(rows.encoding, **structure)
        self.design.check_identified(module)
        return module, structure

    def _optimise(
        self, fitter: Fitter, start: NormalFactorModel, structure: dict[str, Any]
    ) -> ClassicalFit:
        """Apply ``shrinkage``. "auto" penalises an exploratory fit only if that proves improper."""
        rows, settings = fitter.rows, self.settings

        def fit(
            module: NormalFactorModel, shrinkage: float, is_trial: bool = False
        ) -> ClassicalFit:
            outcome = fitter.fit(module, shrinkage, is_trial)
            record = fit_record(module, outcome, rows, settings.weighting, shrinkage)
            learnt: dict[str, Any] = {"level": module.order, "n_rows": module.n_rows}
            learnt["density"] = module.density
            if any(module.lacking):
                learnt["lacking"] = list(module.lacking)
            result = FitResult(rows.encoding, module, structure | learnt, record)
            return result.with_record(unused_levels=unused_levels(module, rows.values) or None)

        if settings.shrinkage != "auto":
            return fit(start, float(settings.shrinkage))
        if not self.design.is_plain:
            return fit(start, 0.0)
        plain = fit(copy.deepcopy(start), 0.0, is_trial=True)
        if not (improper := fitter.improper(plain.module)) and not plain.record.stalled:
            return plain
        return fit(start, DEFAULT_SHRINKAGE).with_record(improper=improper or None)


def check_unchanged(name: str, given: Any, fitted: Any) -> None:
    if given != fitted:
        raise DataError(
            f"The model was fitted with {fitted!r} as its {name}, which fine-tuning cannot "
            "change. Set that back, or fit again."
        )


def _still_lacking(
    module: NormalFactorModel, old: NormalFactorModel, rows: TrainingRows, tuning: FineTuning
) -> Lacking:
    """Find what both the new rows and the fitted model lack. Replay samples add nothing to it."""
    found, known = module.lacking_in(rows.values[: tuning.n_new_rows]), []
    for mask in old.answered():
        known.append({(group, tuning.mapping.columns[at]) for group, at in mask.nonzero().tolist()})
    absent = [pair for pair in found.absent if tuple(pair) not in known[0]]
    constant = [pair for pair in found.constant if tuple(pair) not in known[1]]
    check_variances(rows.encoding, Lacking(absent, constant))
    return Lacking(absent, constant)
