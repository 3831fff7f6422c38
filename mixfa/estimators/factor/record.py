"""What a factor analysis records beside its weights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NotRequired, Self, TypedDict, cast

import numpy as np
from torch import Tensor

from mixfa.estimators.core.ranks import RankFigures, information_figures
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.weights import kish_weights
from mixfa.models.classical import NormalFactorModel
from mixfa.models.conjugate import FactorModel

Matrix = list[list[float]]


class SampleRecord(TypedDict):
    n_rows: int
    n_complete: int
    effective_size: float
    is_weighted: NotRequired[bool]  # a file of format 2 does not say
    prior_rows: NotRequired[float]  # what the earlier model counted for, if this one is fine-tuned


class PairsRecord(TypedDict):
    """A mask of (entries, entries), in blocks of entries that have the same line in it."""

    blocks: list[int]  # each entry's, in the module's order
    is_open: list[list[bool]]  # (blocks, blocks)


class CohortRecord(TypedDict):
    """The factors of the rows that a model was fine-tuned on, on the module's own axes."""

    mean: list[float]
    covariance: Matrix


class FactorabilityRecord(TypedDict):
    kmo: float
    chi2: float
    df: int
    p_value: float


class AssessmentRecord(TypedDict):
    """Enough to judge the fit under any rotation without the table. None stands for NaN."""

    indices: dict[str, float]  # only the valid ones
    method: str
    entry_correlation: list[list[float | None]]
    item_correlation: list[list[float | None]]
    item_deviations: list[float | None]
    factorability: NotRequired[FactorabilityRecord]


@dataclass(frozen=True, kw_only=True)
class FactorRecord(OptimisationRecord):
    n_components: int
    log_likelihood: float
    n_parameters: int
    bic: float
    ranks: list[RankFigures]
    sums: list[list] | None = None  # lines of (sum, method, count, error)
    aic: float | None = None
    shrinkage: float = 0.0  # as it was applied
    improper: list[int] | None = None  # the columns with a Heywood case, were there no penalty
    undetermined: PairsRecord | None = None  # the correlations that no rows determine
    cohort: CohortRecord | None = None
    scale_rows: float | None = (
        None  # that set the factors' scale, if its error counts in the scores'
    )
    sample: SampleRecord | None = None
    assessment: AssessmentRecord | None = None
    scree: dict[str, list[float]] | None = None

    # The reported factors are z @ rotation, or z itself if there is none.
    rotation: Matrix | None = None
    rotated_by: str | None = None
    unit_variance: bool = False  # not so on the paper's axes, or in files of the first release
    factor_names: list[str] | None = None

    # From the bootstrap or the information matrix, with rows in the table's order.
    standard_errors: Matrix | None = None
    standardised_errors: Matrix | None = None
    n_resamples: int | None = None
    level: float | None = None

    # Under the normal prior. The errors are by parameter, in the module's order.
    unused_levels: list[list[int]] | None = None  # pairs of a group and a level
    parameter_errors: dict[str, list] | None = None
    error_method: str | None = None
    invariance_tests: list[dict[str, float]] | None = None
    item_tests: list[dict[str, Any]] | None = None

    def with_axes(
        self,
        rotation: Matrix | None = None,
        rotated_by: str | None = None,
        unit_variance: bool = False,
        factor_names: list[str] | None = None,
    ) -> Self:
        """The record on other axes, to which the standard errors no longer apply."""
        return replace(
            self,
            rotation=rotation,
            rotated_by=rotated_by,
            unit_variance=unit_variance,
            factor_names=factor_names,
            standard_errors=None,
            standardised_errors=None,
            n_resamples=None,
            level=None,
            parameter_errors=None,
            error_method=None,
        )


FactorModule = FactorModel | NormalFactorModel
FactorFit = FitResult[FactorModule, FactorRecord]
NormalFit = FitResult[NormalFactorModel, FactorRecord]


class Outcome(NamedTuple):
    """Of the optimiser, under either prior."""

    log_likelihood: float
    progress: Convergence
    sums: list[list]


def likelihood_figures(
    log_likelihood: float, n_parameters: int, rows: TrainingRows, weighting: str
) -> RankFigures:
    """From the mean per row: it and ``n_parameters``, with ``aic`` and ``bic``."""
    if weighting == "survey":
        rows = replace(rows, weights=kish_weights(rows.weights))
    aic = 2 * n_parameters - 2 * log_likelihood * float(rows.weights.sum())
    return information_figures(log_likelihood, n_parameters, rows) | {"aic": aic}


def total_log_likelihood(aic: float, n_parameters: float) -> float:
    """Of all rows, as AIC counted them."""
    return n_parameters - aic / 2


def fit_record(
    module: FactorModule, outcome: Outcome, rows: TrainingRows, weighting: str, shrinkage: float
) -> FactorRecord:
    n_parameters = module.n_free_parameters()
    figures = likelihood_figures(outcome.log_likelihood, n_parameters, rows, weighting)
    return FactorRecord(
        n_components=module.n_components,
        log_likelihood=outcome.log_likelihood,
        n_parameters=n_parameters,
        bic=figures["bic"],
        aic=figures.pop("aic"),
        ranks=[{"n_components": module.n_components, **figures}],
        sums=outcome.sums,
        shrinkage=float(shrinkage),
        **outcome.progress,
    )


def normal_fit(fit: FactorFit) -> NormalFit | None:
    """The fit itself, if its prior is the normal one."""
    return cast(NormalFit, fit) if isinstance(fit.module, NormalFactorModel) else None


def without_nan(tensor: Tensor) -> list[Any]:
    """JSON has no NaN, so it becomes null."""
    cells = tensor.numpy()
    return np.where(np.isfinite(cells), cells, None).tolist()  # type: ignore[call-overload]
