"""Estimating a structural model: building its module, starting it, and running the optimiser."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mixfa.errors import warn_of_cost
from mixfa.estimators.classical.fitting import Fitter
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.stand_ins import needs_means
from mixfa.estimators.core.training_score import mean_log_likelihood
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import FactorRecord, Outcome, likelihood_figures
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.weights import sample_record
from mixfa.estimators.structural.checks import (
    check_identified,
    check_independent,
    check_rows,
    warn_of_shadowed_columns,
)
from mixfa.estimators.structural.sample import Sample
from mixfa.estimators.structural.wiring import Key, Line, Wiring
from mixfa.models.structural.coordinates import WhitenedCoordinates
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.starts import Starter, measure_covariates
from mixfa.utils.distinct import distinct_cells

_SECONDS_PER_CONDITIONING = 1.5e-8

StructuralFit = FitResult[StructuralModel, FactorRecord]


@dataclass(frozen=True)
class Estimation:
    """One fit of the model that ``structure`` describes.

    Attributes
    ----------
    structure : dict
        From `StructuralDesign.structure`.
    settings : Settings
    rows : TrainingRows
    earlier : FitResult, optional
        In a fine-tuning, the fit that it continues from. The rows then end with replay samples.
    held : mapping
        The parameters that are frozen there, with their values.
    """

    structure: dict[str, Any]
    settings: Settings
    rows: TrainingRows
    earlier: StructuralFit | None = None
    held: Mapping[Key, float] = field(default_factory=dict)

    def run(self) -> StructuralFit:
        wiring = Wiring.of(self.rows.encoding, **self.structure)
        module = wiring.build(self.settings.heads, **self.structure)
        has_means = _has_means(wiring, module, self.rows)
        has_means |= self.earlier is not None and self.earlier.structure["has_means"]
        specification = module.specification
        if self.held:
            ties_levels = "intercepts" in self.structure["equal"]
            module.constrain(wiring.specification(module, ties_levels, self.held))
        outcome = self._optimise(wiring, module)
        module.constrain(specification)

        n_intercepts = 0 if has_means else len(module.groups) * len(wiring.model.modelled)
        count, weighting = module.n_free_parameters() - n_intercepts, self.settings.weighting
        figures = likelihood_figures(outcome.log_likelihood, count, self.rows, weighting)
        record = FactorRecord(
            n_components=module.n_scores,
            log_likelihood=outcome.log_likelihood,
            n_parameters=count,
            aic=figures["aic"],
            bic=figures["bic"],
            ranks=[],
            sums=outcome.sums,
            sample=sample_record(self.rows, weighting, module.variables.covariates),
            factor_names=list(wiring.model.latent),
            **outcome.progress,
        )
        learnt = {"level": module.order, "rank": module.rank, "has_means": has_means}
        learnt |= {"n_rows": module.n_rows, "density": module.density}
        return FitResult(self.rows.encoding, module, self.structure | learnt, record)

    def _optimise(self, wiring: Wiring, module: StructuralModel) -> Outcome:
        rows, lines = self.rows, wiring.lines(module)
        if self.earlier is None:
            rows = replace(rows, weights=Sample.of(rows, self.settings.weighting, False).weights)
        check_rows(rows, module)
        warn_of_shadowed_columns(wiring, rows)
        module.calibrate(rows.values, rows.weights)
        if self.held and self.earlier is not None:
            _keep_transforms(module, self.earlier.module)
        measure_covariates(module, rows.values, rows.weights)
        module.rank = max(len(module.groups[0].prior.observe(rows.values).pivots), 1)

        _warn_of_many_patterns(module, rows.values)
        starter = Starter(module, rows.values, rows.weights, *_hints(wiring, module, lines))
        check_independent(starter.sample, module, rows)
        check_identified(starter, lines, group_names(rows.encoding))
        is_optimum = starter.start() and not (module.has_heads or rows.values.isnan().any())
        # A Trainer would only confirm the optimum, so it runs if a logger or callback needs it.
        if (is_optimum and not rows.trainer) or not module.free_parameters().count:
            return _outcome_at(module, rows, starter.scoring.n_iter)
        label, size = "finetune" if self.earlier else "train", float(rows.weights.sum())
        fitter = Fitter(self.settings, rows, label, size, coordinates=WhitenedCoordinates)
        return fitter.fit(module, shrinkage=0.0)


def _warn_of_many_patterns(module: StructuralModel, values: Tensor) -> None:
    """The curvature conditions on each pattern of real cells anew, for each of their parameters."""
    real = list(module.variables.real)
    if module.has_heads and real:
        n_patterns = len(distinct_cells(values[:, real].isnan().double())[0])
        warn_of_cost(
            _SECONDS_PER_CONDITIONING * n_patterns * len(real) ** 4,
            f"{len(real)} real columns with {n_patterns:,} patterns of gaps stand beside columns "
            "of other types",
            'For a factor model, use MixedFactorAnalysis(prior="normal") with a pattern.',
        )


def _has_means(wiring: Wiring, module: StructuralModel, rows: TrainingRows) -> bool:
    """Say whether the intercepts count as parameters, by lavaan's rule for a mean structure."""
    if not rows.has_means:
        if wiring.model.mentions_means:
            raise needs_means("A model with intercepts or latent means")
        return False
    is_plain = len(module.groups) == 1 and not (module.has_heads or rows.values.isnan().any())
    return (
        wiring.model.mentions_means or not is_plain or getattr(rows, "clusters", None) is not None
    )


def _outcome_at(module: StructuralModel, rows: TrainingRows, n_iter: int) -> Outcome:
    """Record a start that is already the estimate."""
    mean = mean_log_likelihood(module, rows.values, rows.weights)
    progress: Any = {"converged": True, "n_iter": n_iter, "curve": [(n_iter, mean)]}
    rule = module.rule()
    return Outcome(
        mean, progress, [["factors", rule.method, 1 if rule.is_exact else len(rule), 0.0]]
    )


def _hints(wiring: Wiring, module: StructuralModel, lines: list[Line]) -> tuple[Tensor, Tensor]:
    """Mark the table's loadings, and give the starting values of the syntax, with NaN for none."""
    indicates = torch.zeros_like(module.table.has_units)
    indicates[[line.position for line in lines if line.op == "=~"]] = True
    given = {row[:4]: row.start for row in wiring.model.rows if row.start is not None}
    starts = torch.full_like(module.table.value, torch.nan)
    for line in lines if given else ():
        if line[:4] in given and line.position is not None:
            starts[line.group, line.position] = line.sign * given[line[:4]]
    return indicates, starts


def _keep_transforms(module: StructuralModel, old: StructuralModel) -> None:
    """Give the numeric heads their earlier transforms, to which frozen parameters refer."""
    for head, earlier in zip(module.groups[0].gaussian, old.groups[0].gaussian, strict=True):
        kept = earlier.state_dict()
        del kept["intercept"], kept["log_noise_variance"]
        head.load_state_dict(kept, strict=False)
    module.copy_reference()
