"""Inference and reporting for the classical model: information matrices, groups and items."""

import copy
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.errors import DataError, IdentifiabilityWarning, warn
from mixfa.estimators.classical import curves, group_tests, reporting
from mixfa.estimators.classical.errors import Replicator, error_findings
from mixfa.estimators.classical.fitting import TRIAL_FLOORS, ClassicalFit
from mixfa.estimators.classical.groups import check_linked, check_variances, warn_of_lacking_columns
from mixfa.estimators.classical.item_bias import item_tests
from mixfa.estimators.classical.parameters import group_table, item_table, parameter_table
from mixfa.estimators.classical.tester import ClassicalTester, objective_at
from mixfa.estimators.classical.unknown import surplus_parameters_note
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.stand_ins import needs_rows
from mixfa.estimators.factor.assessment import heavy_tail_factor
from mixfa.estimators.factor.inference import are_fitted_rows
from mixfa.estimators.factor.record import Findings
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.factor.reliability import ScoredEntries
from mixfa.estimators.factor.results import FactorResults, Plots, Rows
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.weights import (
    are_frequencies,
    effective_weights,
    kish_weights,
    within_groups,
)
from mixfa.models.classical import NormalFactorModel, NormalObjective
from mixfa.models.classical.coverage import Coverage
from mixfa.models.classical.information import Information
from mixfa.models.classical.objective import FLOORS, NO_FLOORS
from mixfa.models.classical.scale import restore_scale
from mixfa.models.classical.table import Kind

MAX_PARAMETERS = 5000
# Rows whose optimum is further away than this, in squared standard errors, may not be the fit's.
_MAX_DISTANCE = 1.0


def check_information_size(n_parameters: int) -> None:
    if n_parameters > MAX_PARAMETERS:
        raise DataError(
            f"The model has {n_parameters:,} parameters, and the limit for an information matrix "
            f"is {MAX_PARAMETERS:,}. Use bootstrap instead."
        )


class ClassicalResults(FactorResults[NormalFactorModel]):
    """The estimator documents its public methods."""

    _heywood_fixes = ", or raise shrinkage"

    def __init__(self, fit: ClassicalFit, settings: Settings) -> None:
        table = fit.module.table
        super().__init__(fit, settings, None if table.is_exploratory else table.pattern)
        self.has_groups = fit.module.group_column is not None

    @property
    def reference_share(self) -> float:
        shares = self.module.group_shares
        return float(shares[0] if self.module.table.shares(Kind.SLOPE) else shares.min())

    @cached_property
    def parameters(self) -> pd.DataFrame:
        table = parameter_table(self.solution)
        if self.record.sample and not self.record.sample.get("has_means", True):
            return table[table["parameter"] != "intercept"].reset_index(drop=True)
        return table

    def item_parameters(self, with_errors: bool = False) -> pd.DataFrame | None:
        return item_table(self.parameters, self.fit, with_errors)

    def group_factors(self) -> pd.DataFrame:
        return group_table(self.parameters)

    def tester(self, rows: TrainingRows) -> ClassicalTester:
        weights = effective_weights(rows.weights, self.settings.weighting)
        frequencies = are_frequencies(rows.weights, self.settings.weighting)
        if self.has_groups and not frequencies:
            weights = kish_weights(within_groups(weights, self.module.group_of(rows.values)))
        # Without its penalty such a fit has slopes that would diverge, slowly and to no effect.
        floors = TRIAL_FLOORS if self.record.shrinkage and not self.has_groups else FLOORS
        arguments = rows.values, weights, frequencies, self.settings.max_iter, floors
        return ClassicalTester(*arguments, from_moments=rows.from_moments, has_means=rows.has_means)

    def standard_errors(
        self, rows: TrainingRows, confidence: float, robust: bool = False, check_rows: bool = False
    ) -> Findings:
        """Use the information matrix. With ``check_rows`` it refuses rows that were not fitted."""
        if robust and rows.from_moments:
            raise needs_rows("robust=True")
        check_information_size(self.record.n_parameters)
        table = rows.values, effective_weights(rows.weights, self.settings.weighting)
        frequencies = are_frequencies(rows.weights, self.settings.weighting)
        objective = objective_at(self.module, *table, floors=NO_FLOORS)
        information = Information.measure(objective, *table, robust or not frequencies, frequencies)
        is_far = check_rows and information.distance > _MAX_DISTANCE
        # A penalty or a barrier keeps a fit from the maximum on its own rows too.
        if is_far and not are_fitted_rows(self.fit, self.tester(rows), rows):
            raise DataError(
                "The model is not at its optimum for these rows, so their information says nothing "
                "of its errors. Pass the fitted table and weights. After fine-tuning, or a fit "
                "that did not converge, fit again."
            )
        replicator = Replicator(self.record, objective.coordinates, self._target())
        errors = replicator.delta_method(information)
        findings = error_findings(self.solution, errors, information.kind, confidence)
        return findings | {"effective_parameters": information.effective_parameters}

    def bootstrap(self, resampling: Bootstrap, confidence: float) -> Findings:
        weights = effective_weights(resampling.weights, self.settings.weighting)
        objective = objective_at(self.module, resampling.values, weights, self.record.shrinkage)
        replicates = resampling.optima(
            objective, partial(_final_parameters, copy.deepcopy(objective))
        )
        errors = Replicator(self.record, objective.coordinates, self._target()).deviations(
            replicates
        )
        count = len(replicates)
        return error_findings(self.solution, errors, f"{count} resamples", confidence, count)

    def compare_invariance(self, rows: TrainingRows) -> list[dict[str, float]]:
        tester, module = self.tester(rows), self._module_for_comparisons(rows)
        lines = group_tests.invariance_tests(tester, module, rows, self.settings.weighting)
        return _checked_tests(lines, tester)

    def differential_functioning(
        self, rows: TrainingRows, anchors: Collection[Hashable] | None, alpha: float
    ) -> list[dict[str, Any]]:
        has_heavy_tails = heavy_tail_factor(self.record) is not None
        tester = replace(self.tester(rows), has_heavy_tails=has_heavy_tails)
        module = self._module_for_comparisons(rows)
        lines = item_tests(tester, module, self.fit.encoding, anchors, alpha)
        return _checked_tests(lines, tester)

    def _module_for_comparisons(self, rows: TrainingRows) -> NormalFactorModel:
        # Freeing a guessing parameter would add a copy of its prior, and so spoil the ratio.
        held = replace(self.module.specification, shares_guessing=bool(self.record.has_priors))
        module = self.module.copy_for(rows.values, held)
        check_variances(self.fit.encoding, module.lacking)
        check_linked(self.fit.encoding, module, "scalar")
        return module

    def _coverage(self, rows: Rows | None) -> Coverage:
        """Find how these rows, or the fitted ones, divide among the groups."""
        module, fitted = self.module, self.module.group_shares
        if rows is None or not self.has_groups:
            return Coverage(fitted, module.answered()[0].to(fitted.device))
        (values, weights), labels = rows, module.group_of(rows.values)
        is_member = labels[:, None] == torch.arange(len(fitted), device=labels.device)
        memberships = torch.where(labels.isnan()[:, None], fitted, is_member.to(fitted))
        is_answered = memberships.T @ (~values.isnan()).to(fitted) > 0
        return Coverage(weights @ memberships / weights.sum(), is_answered)

    def _correlation_for(self, rows: Rows | None) -> Tensor:
        if not self.has_groups:
            return super()._correlation_for(rows)
        return self.module.pairwise_correlation(*self._coverage(rows))

    def _scored_entries(self, rows: Rows | None) -> ScoredEntries:
        module, shares = self.module, self._coverage(rows).shares
        moments = module.implied_covariance(shares), module.error_variances(shares)
        return ScoredEntries.of(self.solution, *moments)

    def _unshared_columns(self, rows: Rows | None) -> list[Hashable]:
        shares, is_answered = self._coverage(rows)
        pairs = zip(self.fit.encoding.modelled, is_answered[shares > 0].all(0), strict=True)
        return [column.name for column, is_shared in pairs if not is_shared]

    def warn_of_faults(self) -> None:
        super().warn_of_faults()
        if note := surplus_parameters_note(self.fit):
            warn(note, IdentifiabilityWarning)
        factors = None if self.pattern is None else self.solution.factor_names
        warn_of_lacking_columns(self.fit.encoding, self.module, factors)

    def _improper_notes(self) -> list[str]:
        return super()._improper_notes() + reporting.singular_notes(self.fit)

    def facts(self, common: dict[str, str]) -> dict[str, str]:
        facts = super().facts(common)
        reporting.add_facts(facts, self.solution, self.settings.heads or ())
        return facts

    def notes(self, common: list[str]) -> list[str]:
        return super().notes(common) + reporting.notes(self.fit, self.parameters)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables, record = super().tables(), self.record
        first = {"standardised_loadings": tables.pop("standardised_loadings")}
        if (items := self.item_parameters(bool(record.parameter_errors))) is not None:
            first["item_parameters"] = items.reset_index("group") if self.has_groups else items
        if self.has_groups:
            first["group_factors"] = self.group_factors().reset_index("group")
        if record.invariance_tests is not None:
            first["invariance"] = group_tests.invariance_frame(record.invariance_tests)
        if record.item_tests is not None:
            tests = group_tests.item_test_frame(record.item_tests, self.fit.encoding)
            first["differential_functioning"] = tests
        return first | tables | {"parameters": self.parameters.set_index("parameter")}

    def _summary_sections(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return reporting.summary_sections(self.fit, tables)

    def plots(self, rows: Rows | None, biplot: Callable[..., Any]) -> Plots:
        from mixfa.report.items import information_plot, item_curves_plot

        found, solution = super().plots(rows, biplot), self.solution
        found["test_information"] = lambda ax: information_plot(
            curves.total_information(solution), ax
        )
        if any(column.levels and column.span == 1 for column in self.fit.encoding.standalone):
            found["item_curves"] = lambda ax: item_curves_plot(curves.expected_scores(solution), ax)
        return found


def _final_parameters(
    objective: NormalObjective, point: Tensor, values: Tensor, weights: Tensor
) -> Tensor:
    """Take a resample's optimum through the last step of a fit, and flatten its parameters."""
    objective.store(point)
    if objective.model.table.has_standard_factors:
        restore_scale(objective.model, values, weights, objective.penalty_weight)
    return objective.coordinates.encode(objective.model.groups)


def _checked_tests(lines: list[dict[str, Any]], tester: ClassicalTester) -> list[dict[str, Any]]:
    """Warn if a refit failed, and record the number of rows that the tests are for."""
    if not tester.converged:
        warn(
            "Some refits did not converge, so their tests may be wrong. Raise max_iter.",
            ConvergenceWarning,
        )
    return [line | {"n_rows": len(tester.values)} for line in lines]
