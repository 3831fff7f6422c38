"""The steps of a fit, and of fine-tuning, that differ under the normal prior."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch

from mixfa.errors import DataError
from mixfa.estimators.core.custom_heads import head_structure
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.factor.improper import DEFAULT_SHRINKAGE, improper_columns
from mixfa.estimators.factor.normal.cohort import anchors_set_scale, as_cohort, on_old_scale
from mixfa.estimators.factor.normal.design import Design, build_normal, group_column
from mixfa.estimators.factor.normal.fitting import NormalFitter
from mixfa.estimators.factor.normal.groups import check_linked, check_variances
from mixfa.estimators.factor.normal.inference import NormalInference
from mixfa.estimators.factor.normal.parameters import DEFAULT_LEVEL
from mixfa.estimators.factor.normal.unknown import unused_levels
from mixfa.estimators.factor.record import FactorFit, NormalFit, fit_record, normal_fit
from mixfa.estimators.factor.weights import are_frequencies
from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.constraints import NOTHING_FROZEN, Frozen
from mixfa.models.classical.coverage import Lacking
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.information import information_seconds
from mixfa.models.classical.starts import start_groups
from mixfa.models.classical.warm_start import warm_start_normal

# What a fit spends on standard errors without being asked, by a count of the operations.
_EXPLORATORY_SECONDS, _CONFIRMATORY_SECONDS = 3.0, 20.0


class NormalTraining(NormalInference):
    """The part of the estimator that fits the classical model."""

    prior: str
    item_model: str
    pattern: Any
    groups: Hashable
    invariance: str
    solver: str
    shrinkage: float | str
    n_init: int | str
    tol: float
    batch_size: int
    learning_rate: float

    @property
    def _design(self) -> Design:
        return Design(self.prior, self.item_model, self.pattern, self.groups, self.invariance)

    @property
    def _adam(self) -> tuple[int, float] | None:
        return (self.batch_size, self.learning_rate) if self.solver == "adam" else None

    def _normal_module(
        self, rows: TrainingRows, rank: int
    ) -> tuple[NormalFactorModel, dict[str, Any]]:
        structure = self._design.structure(rows.encoding, rank)
        structure |= head_structure(self.heads, rows.encoding)
        module = build_normal(rows.encoding, self.heads, **structure)
        self._design.check_identified(module)
        return module, structure

    def _train_normal(self, rows: TrainingRows, rank: int) -> NormalFit:
        module, structure = self._normal_module(rows, rank)
        module.lacking = module.lacking_in(rows.values)
        if module.invariance != "configural":
            check_linked(rows.encoding, module)
        module.calibrate(rows.values, rows.weights)
        count = None if self.n_init == "auto" else int(self.n_init)
        others = start_groups(module, rows.values, rows.weights, count, rows.generator)
        n_rows = self._sample_size(rows.weights)
        return self._optimise_normal(module, structure, rows, n_rows, "train", others)

    def _finetune_normal(
        self, start: NormalFit, rows: TrainingRows, tuning: FineTuning, n_rows: float
    ) -> NormalFit:
        module, structure = self._normal_module(rows, start.module.n_components)
        module.lacking = _still_lacking(module, start.module, rows, tuning)
        old, sets_scale = start.module, anchors_set_scale(module, rows, tuning)
        if sets_scale:
            old, rows = as_cohort(old, rows, tuning, self._unpenalised)
        added = warm_start_normal(module, old, tuning.mapping, rows.values, rows.weights)
        with torch.no_grad():  # in case the pattern has changed
            for group in module.groups:
                group.raw_loadings.mul_(module.may_load)
        module.level = start.module.level
        loadings, heads = (tuning.frozen_columns(part) for part in self.freezable)
        frozen = Frozen(loadings, heads, added, sets_scale) if tuning.freeze else NOTHING_FROZEN
        fit = self._optimise_normal(module, structure, rows, n_rows, "finetune", [], frozen)
        return on_old_scale(fit, start.module.groups[0]) if sets_scale else fit

    def _optimise_normal(
        self,
        module: NormalFactorModel,
        structure: dict[str, Any],
        rows: TrainingRows,
        n_rows: float,
        label: str,
        other_starts: list[GroupModel],
        frozen: Frozen = NOTHING_FROZEN,
    ) -> NormalFit:
        def fit(own: NormalFactorModel, shrinkage: float, is_trial: bool = False) -> NormalFit:
            fitter = NormalFitter(shrinkage / n_rows, self.max_iter, self.tol, self._adam, is_trial)
            outcome = fitter.fit(own, rows, label, other_starts, frozen)
            record = fit_record(own, outcome, rows, self.weighting, shrinkage)
            record = replace(record, unused_levels=unused_levels(own, rows.values) or None)
            lacking = {"lacking": list(own.lacking)} if any(own.lacking) else {}
            return FitResult(rows.encoding, own, structure | {"level": own.level} | lacking, record)

        if self.shrinkage != "auto":
            return fit(module, float(self.shrinkage))
        if self.pattern is not None or self.groups is not None:
            return fit(module, 0.0)
        plain = fit(copy.deepcopy(module), 0.0, is_trial=True)
        improper = rows.process_group.broadcast(_free_of(improper_columns(plain.module), frozen))
        if not improper and not plain.record.stalled:
            return plain
        penalised = fit(module, DEFAULT_SHRINKAGE)
        return replace(penalised, record=replace(penalised.record, improper=improper or None))

    def _check_same_design(self, fit: FactorFit) -> None:
        """Fine-tuning may add columns to a pattern, and nothing else about the model may change."""
        design, structure, groups = self._design, fit.structure, group_column(fit.encoding)
        names = fit.record.factor_names if structure.get("pattern") else None
        comparisons = {
            "prior": (design.prior, "mixture" if normal_fit(fit) is None else "normal"),
            "item_model": (design.item_model, structure.get("item_model", "partial_credit")),
            "groups": (str(design.groups), str(groups and groups[1].name)),
            "invariance": (design.invariance, structure.get("invariance", "configural")),
            "pattern's factors": (design.factor_names, names),
        }
        for name, (given, fitted) in comparisons.items():
            if given != fitted:
                raise DataError(
                    f"The model was fitted with {fitted!r} as its {name}, which fine-tuning cannot "
                    "change. Set that back, or fit again."
                )

    def _with_cheap_errors(self, fit: FactorFit, rows: TrainingRows) -> FactorFit:
        """With standard errors, unless they would be wrong or take long."""
        normal = normal_fit(fit)
        if normal is None or self.solver != "lbfgs" or not fit.record.converged:
            return fit
        is_sandwich = not are_frequencies(rows.weights, self.weighting)
        is_exploratory = self.pattern is None and self.groups is None
        limit = _EXPLORATORY_SECONDS if is_exploratory else _CONFIRMATORY_SECONDS
        if information_seconds(normal.module, rows.values, is_sandwich) > limit:
            return fit
        return self._with_information(normal, rows, DEFAULT_LEVEL)


def _free_of(columns: list[int], frozen: Frozen) -> list[int]:
    return [column for column in columns if column not in frozen.loadings]


def _still_lacking(
    module: NormalFactorModel, old: NormalFactorModel, rows: TrainingRows, tuning: FineTuning
) -> Lacking:
    """What neither the new rows nor the fitted model know. Replay samples know nothing more."""
    found, known = module.lacking_in(rows.values[: tuning.n_new_rows]), []
    for mask in old.answered():
        known.append({(group, tuning.mapping.columns[at]) for group, at in mask.nonzero().tolist()})
    absent = [pair for pair in found.absent if tuple(pair) not in known[0]]
    constant = [pair for pair in found.constant if tuple(pair) not in known[1]]
    check_variances(rows.encoding, Lacking(absent, constant))
    return Lacking(absent, constant)
