"""Inference and reporting for a fitted structural model, which they never change."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from mixfa.errors import DataWarning, HeywoodWarning, IdentifiabilityWarning, warn
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import (
    AssessmentRecord,
    Findings,
    total_log_likelihood,
    without_nan,
)
from mixfa.estimators.structural import modification, reporting
from mixfa.estimators.structural.fitting import StructuralFit
from mixfa.estimators.structural.gaussian import GaussianInference
from mixfa.estimators.structural.parameters import CONFIDENCE, Estimates
from mixfa.estimators.structural.sample import Sample
from mixfa.estimators.structural.uncertainty import by_quadrature
from mixfa.models.factor.fit_indices import INDEX_NAMES, Assessment, UntestableError

_MAX_DIAGRAMS = 4


class StructuralResults:
    """The estimator documents its public methods. The module must be on the CPU."""

    def __init__(self, fit: StructuralFit) -> None:
        self.fit, self.module, self.record = fit, fit.module, fit.record
        self.estimates, self.groups = Estimates(fit), group_names(fit.encoding)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return self.estimates.table()

    def _gaussian(self, sample: Sample) -> GaussianInference:
        return GaussianInference(self.module, sample, self.fit.structure["has_means"])

    @torch.no_grad()
    def infer(self, sample: Sample, with_errors: bool) -> Findings:
        """Test the fit on its own rows, and compute its standard errors."""
        gaussian = None if self.module.has_heads else self._gaussian(sample)
        if not self.record.converged:
            found = Assessment.withheld(UntestableError("the fit did not converge"))
        elif gaussian is None:
            found = Assessment.withheld(UntestableError("some columns are not real"))
        else:
            found = gaussian.assess()
        findings: Findings = {"assessment": _assessment_record(found)}
        if with_errors and self.record.converged:
            uncertainty = gaussian.uncertainty() if gaussian else by_quadrature(self.module, sample)
            clusters = (
                ""
                if sample.clusters is None
                else f", over {len(sample.clusters.unique()):,} clusters"
            )
            findings |= {
                "parameter_errors": {
                    "standard_error": without_nan(self.estimates.errors(uncertainty))
                },
                "error_method": uncertainty.kind + clusters,
                "effective_parameters": uncertainty.effective_parameters,
                "level": CONFIDENCE,
            }
        return findings

    def fit_indices(self) -> pd.Series:
        record, assessment = self.record, self.record.assessment
        assert assessment is not None
        indices = dict.fromkeys(INDEX_NAMES, math.nan) | assessment["indices"]
        missing = [name for name in INDEX_NAMES if math.isnan(indices[name])]
        if missing and indices["df"] != 0:
            warn(
                f"These fit indices are NaN: {', '.join(missing)} ({assessment['method']}).",
                DataWarning,
            )
        total = total_log_likelihood(aic := record.known_aic() or math.nan, record.n_parameters)
        found = pd.Series(
            indices | {"log_likelihood": total, "aic": aic, "bic": record.bic},
            name="fit_indices",
        )
        found.attrs["method"] = assessment["method"]
        return found

    @torch.no_grad()
    def modification_indices(self, sample: Sample, ties: bool) -> pd.DataFrame:
        lines = modification.candidates(self.estimates, ties)
        scores = modification.gaussian_scores(self.estimates, self._gaussian(sample), lines)
        return modification.index_table(self.estimates, lines, *scores)

    @torch.no_grad()
    def residual_correlation(self, sample: Sample) -> pd.DataFrame:
        names = pd.Index([self.fit.encoding.modelled[i].name for i in self.module.covariates])
        each = [pd.DataFrame(x.numpy(), names, names) for x in self._gaussian(sample).residuals()]
        return pd.concat(each, keys=self.groups, names=["group", None]) if self.groups else each[0]

    def warn_of_faults(self) -> None:
        for note in reporting.improper_notes(self.estimates):
            warn(note, HeywoodWarning)
        for note in reporting.undetermined_notes(self.estimates):
            warn(note, IdentifiabilityWarning)

    def tables(self) -> dict[str, pd.DataFrame]:
        parameters = self.parameters if self.groups else self.parameters.drop(columns="group")
        return {"parameters": parameters.set_index("lhs"), "r_squared": self.estimates.r_squared()}

    def path_diagram(self, group: int, ax: Any, standardised: bool = True) -> Any:
        from mixfa.report.path_diagram import path_diagram

        lines = np.flatnonzero([line.group == group for line in self.estimates.lines])
        latent = self.estimates.wiring.model.latent
        fixed = [not self.estimates.is_free(self.estimates.lines[i]) for i in lines]
        return path_diagram(
            self.parameters.iloc[lines], latent, ax, standardised=standardised, fixed=fixed
        )

    def plots(self) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report import plots

        found: dict[str, Callable[[Any], Any]] = {"path_diagram": partial(self.path_diagram, 0)}
        for number in range(1, min(len(self.groups), _MAX_DIAGRAMS)):
            found[f"path_diagram_group_{number + 1}"] = partial(self.path_diagram, number)
        if len(self.record.curve) > 1:
            found["convergence"] = partial(plots.convergence_plot, self.record.curve)
        return found


def _assessment_record(found: Assessment) -> AssessmentRecord:
    record: AssessmentRecord = {
        "indices": {name: x for name, x in found.indices.items() if not math.isnan(x)},
        "method": found.method,
        "entry_correlation": [],
        "item_correlation": [],
        "item_deviations": [],
    }
    if found.test is not None:
        record["test"] = found.test.to_json()
    return record
