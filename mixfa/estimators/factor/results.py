"""The object that does the inference and the reporting for a fitted factor model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError, HeywoodWarning, IdentifiabilityWarning, warn
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor import inference, reporting
from mixfa.estimators.factor.adequacy import ItemMoments
from mixfa.estimators.factor.assessment import MAX_RECORDED_ENTRIES, FitTester
from mixfa.estimators.factor.improper import heywood_notes, penalty_notes
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.factor.record import FactorRecord, Findings, ModuleT
from mixfa.estimators.factor.refits import Bootstrap
from mixfa.estimators.factor.reliability import (
    Scales,
    ScoredEntries,
    reliability_remarks,
    reliability_table,
)
from mixfa.estimators.factor.rotation import target_tensor
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.solution import Solution, scree_frame
from mixfa.estimators.factor.undetermined import undetermined_notes
from mixfa.estimators.factor.weights import effective_weights
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.identification import LoadingPattern
from mixfa.models.factor.parallel import parallel_analysis
from mixfa.report.summary import factor_summary

Plots = dict[str, Callable[[Any], Any]]


class Rows(NamedTuple):
    """Encoded rows that a result is about, on the module's device."""

    values: Tensor  # (rows, columns)
    weights: Tensor  # (rows,)


class FactorResults(ABC, Generic[ModuleT]):
    """Tests, standard errors and reports of one fit, which it never changes.

    Each family of models has one subclass. A method that finds something worth keeping, such as
    standard errors, returns it as `Findings`, and its caller decides whether to keep them.

    Parameters
    ----------
    fit : FitResult
    settings : Settings
    pattern : LoadingPattern, optional
        The free loadings and correlations of a confirmatory model.
    """

    title = "Mixed factor analysis"  # of the summary

    def __init__(
        self,
        fit: FitResult[ModuleT, FactorRecord],
        settings: Settings,
        pattern: LoadingPattern | None = None,
    ) -> None:
        self.fit, self.module, self.record = fit, fit.module, fit.record
        self.settings, self.pattern, self.solution = settings, pattern, Solution(fit, pattern)

    @abstractmethod
    def tester(self, rows: TrainingRows) -> FitTester[ModuleT]:
        """Prepare to refit the model to these rows and to test it on them."""

    @abstractmethod
    def bootstrap(self, resampling: Bootstrap, confidence: float) -> Findings:
        """Estimate standard errors from refits to resampled rows."""

    @abstractmethod
    def _scored_entries(self, rows: Rows | None) -> ScoredEntries:
        """Return the moments that ω needs, for these rows' population or the fitted one."""

    @property
    @abstractmethod
    def _heywood_fixes(self) -> str:
        """What else a user can do about a Heywood case, as a clause."""

    @property
    def reference_share(self) -> float:
        """The proportion of the rows that sets the factors' origin and unit."""
        return 1.0

    def _correlation_for(self, rows: Rows | None) -> Tensor:
        """Return the correlations that the model expects in these rows, or in the fitted ones."""
        return self.module.implied_correlation()

    def _unshared_columns(self, rows: Rows | None) -> list[Hashable]:
        """List the columns that only some of the rows' groups have."""
        return []

    def _target(self) -> Tensor | None:
        is_used = self.record.rotated_by == "target"
        return target_tensor(self.settings.target, self.fit).cpu() if is_used else None

    def assess(self, rows: TrainingRows) -> Findings:
        """Test the fit on its own rows, so that `summary` needs no table."""
        tester = self.tester(rows).within_cost_of(self.fit)
        tester.warn_if_constraints_fail(self.fit)
        # Adam ends too far from the optimum for a test, which multiplies that distance by N.
        if self.settings.adam or len(self.module.raw_loadings) > MAX_RECORDED_ENTRIES:
            return {}
        weights = effective_weights(rows.weights, self.settings.weighting)
        return inference.assess_fit(self.fit, tester, weights)

    def fit_indices(self, rows: TrainingRows) -> pd.Series:
        return inference.fit_indices(self.fit, self.tester(rows), rows, self.settings.weighting)

    def residual_correlation(self, rows: Rows) -> pd.DataFrame:
        implied = self.solution.implied_correlation(self._correlation_for(rows))
        return self.solution.observed_correlation(*rows) - implied

    def _recorded_residuals(self) -> pd.DataFrame | None:
        if self.record.assessment is None:
            return None
        observed = np.array(self.record.assessment["entry_correlation"], dtype=float)
        implied = self.solution.implied_correlation(self._correlation_for(None))
        return self.solution.labels.square(torch.from_numpy(observed)) - implied

    def reliability(self, rows: Rows, cut: float | None) -> pd.DataFrame:
        if not len(rows.values):
            raise DataError("The table has no rows to correlate. Pass two or more.")
        items = ItemMoments.measure(self.fit.encoding.modelled, *(part.cpu() for part in rows))
        return self._reliability(items.correlation.numpy(), items.deviations.numpy(), cut, rows)

    def _reliability(
        self, correlation: Any, deviations: Any, cut: float | None = None, rows: Rows | None = None
    ) -> pd.DataFrame:
        names = [column.name for column in self.fit.encoding.standalone if column.is_ordered]
        index = pd.Index(names, tupleize_cols=False)
        return reliability_table(
            self.solution.standardised_loadings(),
            Scales.of(self.solution, cut),
            self._scored_entries(rows),
            pd.DataFrame(correlation, index, index, dtype=float),
            pd.Series(deviations, index, dtype=float),
            self.record.sample["effective_size"] if self.record.sample else np.inf,
            self._transformed_columns(),
            self._unshared_columns(rows),
            self._latent_loadings(),
        )

    def _latent_loadings(self) -> pd.DataFrame:
        """Select the loadings that are of latent responses. Groups have no common ones."""
        loadings = self.solution.standardised_loadings()
        latent = loadings[[bool(column.levels) for column in self.solution.labels.columns]]
        return latent if group_column(self.fit.encoding) is None else latent * np.nan

    def _transformed_columns(self) -> list[Hashable]:
        """List those with a built-in transform. A head that the user chose is no surprise."""
        columns, chosen = self.fit.encoding.standalone, self.settings.heads or {}
        transformed = (c.name for c in columns if c.type_name in ("positive", "count"))
        return [name for name in transformed if name not in chosen]

    def warn_of_faults(self) -> None:
        for note in self._improper_notes():
            warn(note, HeywoodWarning)
        for note in undetermined_notes(self.fit):
            warn(note, IdentifiabilityWarning)

    def _improper_notes(self) -> list[str]:
        return heywood_notes(self.fit, self.pattern is not None, self._heywood_fixes)

    def facts(self, common: dict[str, str]) -> dict[str, str]:
        """Describe the fit by heading, among the ``common`` facts that every estimator has."""
        return reporting.facts(self.solution, common, self._transformed_columns())

    def notes(self, common: list[str]) -> list[str]:
        """List what deserves a second look, with the ``common`` notes of every estimator."""
        faults = [*self._improper_notes(), *penalty_notes(self.fit), *undetermined_notes(self.fit)]
        return faults + reporting.notes(self.solution, self._recorded_residuals()) + common

    def tables(self) -> dict[str, pd.DataFrame]:
        solution, record = self.solution, self.record
        standardised = solution.standardised_loadings().assign(communality=solution.communalities())
        tables = {
            "standardised_loadings": standardised.rename_axis("column"),
            "explained_variance": solution.explained_variance(),
            "factor_correlation": solution.factor_correlation().rename_axis("factor"),
        }
        if record.assessment and (residuals := self._recorded_residuals()) is not None:
            # Unrotated factors do not divide the items into scales.
            if record.n_components == 1 or record.rotated_by or self.pattern is not None:
                items = record.assessment["item_correlation"], record.assessment["item_deviations"]
                tables["reliability"] = self._reliability(*items)
            tables["residual_correlation"] = residuals.rename_axis("column")
        tables["loadings"] = solution.loadings().rename_axis("column")
        intervals = {
            "standardised_intervals": solution.standardised_intervals(),
            "intervals": solution.intervals(),
        }
        tables |= {name: x.reset_index("factor") for name, x in intervals.items() if x is not None}
        if record.scree is not None:
            tables["scree"] = scree_frame(record.scree)
        return tables | {
            "contribution_ratio": solution.contribution_ratio().rename_axis("factor").to_frame(),
            "rank_selection": solution.rank_selection(),
            "sums": solution.sums(),
        }

    def summary(self, facts: dict[str, str], notes: list[str], cut: float) -> str:
        solution, tables = self.solution, self.tables()
        intervals, reliability = solution.standardised_intervals(), tables.get("reliability")
        return factor_summary(
            self.title,
            facts,
            solution.standardised_loadings(),
            solution.communalities(),
            solution.factor_correlation(),
            tables["explained_variance"],
            reliability,
            [] if reliability is None else reliability_remarks(reliability),
            solution.intervals() if intervals is None else intervals,
            intervals is not None,
            self._summary_sections(tables),
            notes,
            cut if self.pattern is None else 1e-300,
        )

    def _summary_sections(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Choose the further tables that the summary prints as they are, by title."""
        return {}

    def plots(self, rows: Rows | None, biplot: Callable[..., Any]) -> Plots:
        from mixfa.report import plots

        solution, found = self.solution, Plots()
        if len(self.record.ranks) > 1:
            found["ranks"] = partial(plots.rank_plot, solution.rank_selection())
        loadings, implied = solution.standardised_loadings(), solution.implied_correlation()
        observed = None if rows is None else solution.observed_correlation(*rows)
        found["loadings"] = partial(plots.loadings_plot, loadings, title="Standardised loadings")
        found["biplot"] = biplot
        found["correlations"] = partial(plots.correlation_plot, implied, observed)
        if self.record.scree is not None:
            found["scree"] = partial(plots.scree_plot, scree_frame(self.record.scree))
        elif rows is not None and len(loadings) <= MAX_RECORDED_ENTRIES:
            found["scree"] = lambda ax: plots.scree_plot(self._scree_of(rows), ax)
        return found | {"convergence": partial(plots.convergence_plot, self.record.curve)}

    def _scree_of(self, rows: Rows) -> pd.DataFrame:
        weights = effective_weights(rows.weights, self.settings.weighting)
        table = EntryTable.of(self.module, rows.values, weights)
        return scree_frame(parallel_analysis(table, torch.Generator().manual_seed(0)).as_lists())
