"""What the results of an item response model add to those of the classical model."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr

from mixfa.errors import listing
from mixfa.estimators.classical.covariates import covariate_names
from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.estimators.classical.results import ClassicalResults
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.results import Plots, Rows
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.weights import sample_record
from mixfa.estimators.irt.diagnostics import recorded_notes, recorded_tables
from mixfa.estimators.irt.tester import ItemTester
from mixfa.models.classical.regression import origin_shift
from mixfa.models.classical.table import Kind
from mixfa.models.factor.fit_indices import INDEX_NAMES

_TITLES = {
    "factor_moments": "The factors' moments",
    "coefficients": "Latent regression",
    "item_fit": "Item fit: S-X² and the mean squares",
    "score_reliability": "Reliability of the scores",
}


class IRTResults(ClassicalResults):
    """The estimator documents its public methods."""

    title = "Item response theory"

    def __init__(self, fit: ClassicalFit, settings: Settings, test: str) -> None:
        super().__init__(fit, settings)
        self.test = test

    def tester(self, rows: TrainingRows) -> ItemTester:
        tester = super().tester(rows)
        arguments = {x.name: getattr(tester, x.name) for x in fields(tester) if x.init}
        return ItemTester(**arguments, test=self.test)

    def fit_indices(self, rows: TrainingRows) -> pd.Series:
        """Give the M2 that the fit recorded if these are its rows, and otherwise refit and test."""
        record, sample = self.record, sample_record(rows, self.settings.weighting)
        names = {"m2": ("M2", "C2"), "m2*": ("M2", "M2*")}.get(self.test, ())
        found, is_current = record.assessment, record.sample == sample and not record.shrinkage
        if not (is_current and found and found["method"].split()[0] in names):
            return super().fit_indices(rows)
        if not set(INDEX_NAMES) <= set(found["indices"]):  # it warns of those that are NaN
            return super().fit_indices(rows)
        total = record.log_likelihood * sample["effective_size"]
        figures = {"log_likelihood": total, "aic": record.aic, "bic": record.bic}
        indices = pd.Series(found["indices"] | figures, name="fit_indices")
        indices.attrs["method"] = found["method"]
        return indices

    def coefficients(self) -> pd.DataFrame:
        lines = self.parameters[self.parameters["parameter"] == "coefficient"]
        table = lines.rename(columns={"column": "covariate", "term": "factor"})
        table = table.set_index([*["group"] * self.has_groups, "factor", "covariate"])
        z = table["estimate"] / table["standard_error"]
        table = table.assign(z=z, p_value=2 * ndtr(-z.abs()))
        return table[["estimate", "standard_error", "z", "p_value", "lower", "upper"]]

    def facts(self, common: dict[str, str]) -> dict[str, str]:
        facts, table = super().facts(common), self.module.table
        if (test := self.record.assessment) and "m2" in test["indices"]:
            facts["Test"] = test["method"]
        if not table.has_standard_factors:
            facts["Factors"] = facts["Factors"].replace("confirmatory", "scaled by the fixed items")
        is_anchored = table.of_kind(Kind.STEP) & ~table.is_free[0]
        if positions := table.column[is_anchored].unique().tolist():
            names = [self.fit.encoding.modelled[position].name for position in positions]
            facts["Anchors"] = f"{listing(names, 12)}, fixed at the given values"
        if prior := self.fit.structure.get("guessing_prior"):
            facts["Guessing"] = (
                f"the posterior mode under a Beta({prior[0]:g}, {prior[1]:g}) prior, which the "
                "log-likelihood leaves out and the standard errors include"
            )
        if covariates := covariate_names(self.fit.encoding):
            facts["Covariates"] = (
                f"{listing(list(covariates), 12)}; the factors' means are for covariates of zero, "
                "and their variances and the standardised loadings are given the covariates"
            )
        return facts

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables()
        if not (self.has_groups or self.module.table.has_standard_factors):
            tables["factor_moments"] = self.group_factors()
        if self.module.covariates:
            coefficients = self.coefficients()
            tables["coefficients"] = coefficients.reset_index(coefficients.index.names[:-1])
        if (kept := self.record.item_fit) is not None:
            if kept["rotation"] != self.record.rotation:  # the reliabilities are of other axes
                kept = kept | {"reliability": None}
            tables |= recorded_tables(self.solution, kept)
        return tables

    def notes(self, common: list[str]) -> list[str]:
        kept = self.record.item_fit
        return super().notes(common) + (recorded_notes(self.solution, kept) if kept else [])

    def plots(self, rows: Rows | None, biplot: Callable[..., Any]) -> Plots:
        from mixfa.estimators.irt.plots import item_plots, wright_maps

        found = super().plots(rows, biplot) | item_plots(self.solution)
        if rows is None or not self.module.layout.levels:
            return found

        @torch.no_grad()
        def scores() -> np.ndarray:
            factors = self.module.scores(rows.values) - origin_shift(self.module)
            return (factors @ self.solution.axes).numpy(force=True)

        return found | wright_maps(self.solution, rows, scores)

    def _summary_sections(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        added = {title: tables[name] for name, title in _TITLES.items() if name in tables}
        return super()._summary_sections(tables) | added
