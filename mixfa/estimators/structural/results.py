"""Inference and reporting for a fitted structural model, which they never change."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from mixfa.errors import DataWarning, HeywoodWarning, IdentifiabilityWarning, warn
from mixfa.estimators.factor.assessment import unasked_seconds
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
from mixfa.estimators.structural.mixed import MixedInference
from mixfa.estimators.structural.parameters import CONFIDENCE, Estimates
from mixfa.estimators.structural.sample import Sample
from mixfa.models.factor.fit_indices import INDEX_NAMES, Assessment, PostponedError, UntestableError
from mixfa.models.structural.moment_test import moment_test_seconds

_MAX_DIAGRAMS = 4
_POSTPONED = Assessment.withheld(PostponedError())


class StructuralResults:
    """The estimator documents its public methods. The module must be on the CPU."""

    def __init__(self, fit: StructuralFit) -> None:
        self.fit, self.module, self.record = fit, fit.module, fit.record
        self.estimates, self.groups = Estimates(fit), group_names(fit.encoding)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return self.estimates.table()

    def _inference(self, sample: Sample) -> GaussianInference | MixedInference:
        if self.module.has_heads:
            return MixedInference(self.module, sample)
        return GaussianInference(self.module, sample, self.fit.structure["has_means"])

    def _test_is_slow(self, n_rows: int) -> bool:
        """Say whether the test could take longer than the fit did, by counting operations."""
        module = self.module
        if not module.has_heads:
            return False
        gradient = module.seconds(module.rule(module.order), n_rows)
        return moment_test_seconds(module, n_rows) > unasked_seconds(self.record.n_iter, gradient)

    @torch.no_grad()
    def infer(self, sample: Sample, with_errors: bool) -> Findings:
        """Test the fit on its own rows, and compute its standard errors."""
        inference = self._inference(sample)
        if not self.record.converged:
            found = Assessment.withheld(UntestableError("the fit did not converge"))
        elif self._test_is_slow(len(sample.values)):
            found = _POSTPONED
        else:
            found = inference.assess()
        findings: Findings = {"assessment": _assessment_record(found)}
        if with_errors and self.record.converged:
            # Only a defined parameter can depend on several groups.
            uncertainty = inference.uncertainty(bool(self.estimates.wiring.model.definitions))
            errors, method = without_nan(self.estimates.errors(uncertainty)), uncertainty.kind
            if sample.clusters is not None:
                method += f", over {len(sample.clusters.unique()):,} clusters"
            findings |= {
                "parameter_errors": {"standard_error": errors},
                "error_method": method,
                "effective_parameters": uncertainty.effective_parameters,
                "level": CONFIDENCE,
            }
        return findings

    @torch.no_grad()
    def fit_indices(self, sample: Sample) -> pd.Series:
        """The ``sample`` must be the fitted rows."""
        record, assessment = self.record, self.record.assessment
        assert assessment is not None
        if assessment["method"] == _POSTPONED.method:
            assessment = _assessment_record(self._inference(sample).assess())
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
        lines, inference = modification.candidates(self.estimates, ties), self._inference(sample)
        if isinstance(inference, MixedInference):
            scores = modification.mixed_scores(self.estimates, inference, lines)
        else:
            scores = modification.gaussian_scores(self.estimates, inference, lines)
        return modification.index_table(self.estimates, lines, scores)

    @torch.no_grad()
    def residual_correlation(self, sample: Sample) -> pd.DataFrame:
        inference, columns = self._inference(sample), self.fit.encoding.modelled
        entries = [(at, -1) for at in self.module.covariates]
        if isinstance(inference, MixedInference):
            entries = inference.entries
        names = pd.Index(
            [
                columns[at].name if level < 0 else columns[at].entry_labels[level]
                for at, level in entries
            ]
        )
        # As in the syntax's own order, with the covariates last.
        model = self.estimates.wiring.model
        listed = [*model.modelled, *model.covariates]
        order = np.argsort(
            [listed.index(str(columns[at].name)) for at, _ in entries], kind="stable"
        )
        each = [
            pd.DataFrame(x.numpy(), names, names).iloc[order, order] for x in inference.residuals()
        ]
        return pd.concat(each, keys=self.groups, names=["group", None]) if self.groups else each[0]

    def warn_of_faults(self) -> None:
        for note in reporting.improper_notes(self.estimates):
            warn(note, HeywoodWarning)
        for note in reporting.undetermined_notes(self.estimates):
            warn(note, IdentifiabilityWarning)

    def tables(self) -> dict[str, pd.DataFrame]:
        parameters = self.parameters if self.groups else self.parameters.drop(columns="group")
        found = {"parameters": parameters.set_index("lhs"), "r_squared": self.estimates.r_squared()}
        if self.module.n_scores > 1:
            correlation = self.estimates.factor_correlation()
            correlation.index.names = [*["group"] * bool(self.groups), "factor"]
            found["factor_correlation"] = correlation.reset_index(correlation.index.names[:-1])
        return found

    def loadings_by_column(self) -> pd.DataFrame:
        """Index the loadings by column, so that a report can set its description beside each."""
        columns = {
            str(label): column.name
            for column in self.fit.encoding.modelled
            for label in (column.name, *column.entry_labels)
        }
        lines = self.parameters[self.parameters["op"] == "=~"]
        index = pd.Index([columns.get(x, x) for x in lines["rhs"]], name="column")
        shown = ["lhs", "op", "rhs", *["group"] * bool(self.groups), "estimate", "standardised"]
        return lines[shown].set_axis(index)

    def _for_diagram(self, group: int) -> tuple[pd.DataFrame, list[bool]]:
        """Return one group's parameters, and whether each is fixed."""
        lines = self.estimates.lines
        own = [number for number, line in enumerate(lines) if line.group == group]
        return self.parameters.iloc[own], [not self.estimates.is_free(lines[i]) for i in own]

    def path_diagram(self, group: int, ax: Any, standardised: bool = True) -> Any:
        from mixfa.report.figures import new_axes
        from mixfa.report.path_diagram import path_diagram

        (parameters, fixed), latent = self._for_diagram(group), self.estimates.wiring.model.latent
        ax = new_axes() if ax is None else ax
        path_diagram(parameters, latent, ax, standardised=standardised, fixed=fixed)
        if self.groups:
            ax.set_title(f"Estimates in {self._group_label(group)}")
        return ax

    def _group_label(self, group: int) -> str:
        from mixfa.report.figures import short

        count = len(self.groups)
        return f"group {short(self.groups[group])} ({group + 1} of {count})"

    def plots(self, sample: Sample | None = None) -> dict[str, Callable[[Any], Any]]:
        """Only the first few groups are drawn. The ``sample`` adds their residual correlations."""
        from mixfa.report import plots
        from mixfa.report.path_diagram import is_legible

        found: dict[str, Callable[[Any], Any]] = {}
        residuals = None if sample is None else self.residual_correlation(sample)
        for number in range(min(len(self.module.groups), _MAX_DIAGRAMS)):
            suffix = f"_group_{number + 1}" if number else ""
            if is_legible(*self._for_diagram(number)):
                found["path_diagram" + suffix] = partial(self.path_diagram, number)
            if residuals is not None:
                size, title = residuals.shape[1], "Residual correlations"
                own = residuals[number * size : (number + 1) * size].set_axis(residuals.columns)
                title += f" in {self._group_label(number)}" if self.groups else ""
                draw = partial(plots.loadings_plot, own, title=title)
                found["residual_correlation" + suffix] = draw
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
