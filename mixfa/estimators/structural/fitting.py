"""Estimating a structural model: checking the rows, starting, and running the optimiser."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.fitting import Fitter
from mixfa.estimators.classical.groups import check_groups
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.stand_ins import needs_means
from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.record import FactorRecord, Outcome, likelihood_figures
from mixfa.estimators.factor.settings import Settings
from mixfa.estimators.factor.weights import sample_record
from mixfa.estimators.structural.sample import Sample
from mixfa.estimators.structural.wiring import Key, Line, Wiring
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.structural.coordinates import WhitenedCoordinates
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.starts import Starter, measure_covariates

StructuralFit = FitResult[StructuralModel, FactorRecord]
_MIN_EIGENVALUE = 1e-10  # of the real columns' correlations
_MAX_NAMED = 12


def name_lines(lines: list[Line], groups: list[Any]) -> str:
    """List some parameters for a message. One that occurs in every group is named once."""
    by_text: dict[str, list[Any]] = {}
    for line in lines:
        by_text.setdefault(str(line), []).append(line.group)
    names = [
        repr(text)
        + (f" in {listing([groups[x] for x in found])}" if len(found) < len(groups) else "")
        for text, found in by_text.items()
    ]
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more


@dataclass(frozen=True)
class Estimation:
    """One fit of the model that ``structure`` describes.

    Attributes
    ----------
    structure : dict
        From `StructuralDesign.structure`.
    settings : Settings
    rows : TrainingRows
    label : str
        The prefix of the logged curve.
    """

    structure: dict[str, Any]
    settings: Settings
    rows: TrainingRows
    label: str = "train"

    def run(
        self, held: Mapping[Key, float] | None = None, calibrated: StructuralModel | None = None
    ) -> StructuralFit:
        """Fit it, with the parameters in ``held`` fixed, and the transforms of ``calibrated``."""
        settings, wiring = self.settings, Wiring.of(self.rows.encoding, **self.structure)
        sample = Sample.of(self.rows, settings.weighting, robust=False)
        rows, module = (
            replace(self.rows, weights=sample.weights),
            wiring.build(settings.heads, **self.structure),
        )
        specification, lines = module.specification, wiring.lines(module)
        if held:
            module.constrain(
                wiring.specification(module, "intercepts" in self.structure["equal"], held)
            )
        _check_rows(rows, module)
        _warn_of_interactions(wiring, rows)
        module.calibrate(rows.values, rows.weights)
        if calibrated is not None:
            _keep_transforms(module, calibrated)
        measure_covariates(module, rows.values, rows.weights)
        module.rank = max(len(module.groups[0].prior.observe(rows.values).pivots), 1)

        starter = Starter(module, rows.values, rows.weights, *_hints(wiring, module, lines))
        _check_independent(starter.sample, module, rows)
        _check_identified(starter, lines, group_names(rows.encoding))
        is_optimum = starter.start() and not (module.has_heads or rows.values.isnan().any())
        if (is_optimum and not rows.trainer) or not module.free_parameters().count:
            outcome = _outcome_at(module, rows, starter.scoring.n_iter)
        else:
            size = float(rows.weights.sum())
            fitter = Fitter(settings, rows, self.label, size, coordinates=WhitenedCoordinates)
            outcome = fitter.fit(module, shrinkage=0.0)
        module.constrain(specification)
        learnt = {
            "level": module.order,
            "rank": module.rank,
            "has_means": _has_means(wiring, module, self.rows),
        }
        count = module.n_free_parameters() - (
            0 if learnt["has_means"] else len(module.groups) * len(wiring.model.modelled)
        )
        figures = likelihood_figures(outcome.log_likelihood, count, rows, "frequency")
        record = FactorRecord(
            n_components=module.n_scores,
            log_likelihood=outcome.log_likelihood,
            n_parameters=count,
            aic=figures["aic"],
            bic=figures["bic"],
            ranks=[],
            sums=outcome.sums,
            sample=sample_record(self.rows, settings.weighting, module.variables.covariates),
            factor_names=list(wiring.model.latent),
            **outcome.progress,
        )
        return FitResult(rows.encoding, module, self.structure | learnt, record)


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


@torch.no_grad()
def _outcome_at(module: StructuralModel, rows: TrainingRows, n_iter: int) -> Outcome:
    """Record a start that is already the estimate."""
    mean = float(rows.weights @ module.log_prob(rows.values) / rows.weights.sum())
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


def _warn_of_interactions(wiring: Wiring, rows: TrainingRows) -> None:
    """In R's formulas y ~ x*z is an interaction. Here it gives the slope of z the label x."""
    model, columns = wiring.model, set(map(str, rows.encoding.names))
    used = {name for x in model.definitions for name in x.expression.names}
    used |= {name for equality in model.equalities for name in equality.coefficients}
    for row in model.rows:
        if row.op == "~" and row.tie is None and row.label in columns - used:
            warn(
                f"Line {row.line} of the syntax labels the slope of {row.rhs!r} as {row.label!r}, "
                "which is also a column. If you meant an interaction, add the product to the table "
                "as a column. Otherwise choose another label.",
                DataWarning,
            )


def _check_rows(rows: TrainingRows, module: StructuralModel) -> None:
    """Refuse a column that does not vary in some group, which has parameters for it."""
    groups, columns, labels = (
        group_names(rows.encoding),
        rows.encoding.modelled,
        module.group_of(rows.values),
    )
    for number, group in enumerate(groups or [None]):
        cells = rows.values[labels == number]
        varies = (
            cells.nan_to_num(-torch.inf).amax(0) > cells.nan_to_num(torch.inf).amin(0)
            if len(cells)
            else None
        )
        if varies is None:
            continue  # ``check_groups`` refuses it
        names = [
            c.name for c, ok in zip(columns, varies, strict=True) if not ok and c.kind != "segment"
        ]
        if names:
            where = f" in group {group!r}" if groups else ""
            raise DataError(
                f"{listing(names)} must have two or more distinct values{where}. Take such columns "
                f"out of the syntax{', or leave the group out' if groups else ''}."
            )
    if not rows.from_moments:
        check_groups(rows.encoding, rows.values, rows.weights)


def _check_independent(sample: Gaussian, module: StructuralModel, rows: TrainingRows) -> None:
    """Refuse real columns and covariates of which one is a linear function of the others."""
    if not (count := len(module.covariates)):
        return
    groups, columns = group_names(rows.encoding), rows.encoding.modelled
    for number, covariance in enumerate(sample.covariance):
        eigenvalues, axes = torch.linalg.eigh(
            covariance_to_correlation(covariance[-count:, -count:])
        )
        if eigenvalues[0] < _MIN_EIGENVALUE:
            involved = (axes[:, 0].abs() > 1e-4).nonzero()[:, 0].tolist()
            where = f" in group {groups[number]!r}" if groups else ""
            raise DataError(
                f"{listing([columns[module.covariates[i]].name for i in involved])} are linearly "
                f"dependent{where}, so they have no joint density. One may be a total of the "
                "others, or the columns may outnumber the rows. Take one out of the syntax, or add "
                "rows."
            )


def _check_identified(starter: Starter, lines: list[Line], groups: list[Any]) -> None:
    if not starter.satisfies_equalities():
        raise DataError("The == constraints contradict one another, or the fixed values. Drop one.")
    is_open = starter.unidentified()
    if is_open.any():
        size = is_open.shape[1]
        loose = [
            x
            for x in lines
            if x.position is not None and x.position < size and is_open[x.group, x.position]
        ]
        raise DataError(
            f"The model is not identified: {name_lines(loose, groups)} can change without changing "
            "any implied mean or covariance. Fix one of them, or make two equal. A latent variable "
            "needs a fixed loading or variance, a fixed mean or intercept, and three indicators, "
            "or two if it is related to another variable."
        )
