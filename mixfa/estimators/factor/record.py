"""What a factor analysis records beside its parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NotRequired, Self, TypedDict, TypeVar

import numpy as np
from torch import Tensor

from mixfa.estimators.core.ranks import RankFigures, information_figures
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.weights import kish_weights
from mixfa.estimators.factor.weights import SampleRecord
from mixfa.models.factor.protocol import FactorModule

Matrix = list[list[float]]


class PairsRecord(TypedDict):
    """A mask of shape (entries, entries), compressed by merging the entries with equal rows."""

    blocks: list[int]  # the block of each entry, in the module's order
    is_open: list[list[bool]]  # (blocks, blocks)


class CohortRecord(TypedDict):
    """The factors' moments in the rows of a fine-tuning, before any rotation."""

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
    test: NotRequired[dict[str, Any]]  # its `ExactFitTest`, if it has one
    entry_correlation: list[list[float | None]]
    item_correlation: list[list[float | None]]
    item_deviations: list[float | None]
    factorability: NotRequired[FactorabilityRecord]


@dataclass(frozen=True, kw_only=True)
class FactorRecord(OptimisationRecord):
    """The figures of a factor analysis. Its fields are keys of the model file."""

    n_components: int
    log_likelihood: float
    n_parameters: int
    bic: float
    ranks: list[RankFigures]
    sums: list[list] | None = None  # lines of (sum, method, count, error)
    aic: float | None = None
    shrinkage: float = 0.0  # the weight that the fit applied, never "auto"
    has_priors: bool | None = None  # True if a prior other than that penalty moved the estimate
    improper: list[int] | None = None  # the columns with a Heywood case, were there no penalty
    undetermined: PairsRecord | None = None  # the correlations that no rows determine
    cohort: CohortRecord | None = None
    scale_rows: float | None = None  # from `rows_that_set_scale`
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
    level: float | None = None  # the intervals' confidence

    # Under the normal prior. The errors are by parameter, in the module's order.
    unused_levels: list[list[int]] | None = None  # pairs of a group and a level
    parameter_errors: dict[str, list] | None = None
    error_method: str | None = None
    effective_parameters: float | None = None  # N tr(H⁻¹J), if the errors are the sandwich's
    invariance_tests: list[dict[str, float]] | None = None
    item_tests: list[dict[str, Any]] | None = None
    item_fit: dict[str, Any] | None = None  # from `IRT.item_fit`

    def known_aic(self) -> float | None:
        """Return AIC, unless the record is from an early file that has no sample size."""
        if self.aic is not None or self.sample is None:
            return self.aic
        return 2 * self.n_parameters - 2 * self.log_likelihood * self.sample["effective_size"]

    def with_axes(
        self,
        rotation: Matrix | None = None,
        rotated_by: str | None = None,
        unit_variance: bool = False,
        factor_names: list[str] | None = None,
    ) -> Self:
        """Return the record on other axes, to which the standard errors no longer apply."""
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


ModuleT = TypeVar("ModuleT", bound=FactorModule)
FactorFit = FitResult[Any, FactorRecord]  # with a module of any family
Findings = dict[str, Any]  # new values for some of a record's fields


class Outcome(NamedTuple):
    """Where the optimiser ended, under either prior."""

    log_likelihood: float
    progress: Convergence
    sums: list[list]


def likelihood_figures(
    log_likelihood: float, n_parameters: int, rows: TrainingRows, weighting: str
) -> RankFigures:
    """Return the mean log-likelihood per row and ``n_parameters``, with ``aic`` and ``bic``."""
    if weighting == "survey":
        rows = replace(rows, weights=kish_weights(rows.weights))
    aic = 2 * n_parameters - 2 * log_likelihood * float(rows.weights.sum())
    return information_figures(log_likelihood, n_parameters, rows) | {"aic": aic}


def total_log_likelihood(aic: float, n_parameters: float) -> float:
    """Recover the log-likelihood of all rows, at the sample size that AIC counted."""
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


def without_nan(tensor: Tensor) -> list[Any]:
    """Convert to nested lists with None in place of NaN, which JSON lacks."""
    cells = tensor.numpy()
    return np.where(np.isfinite(cells), cells, None).tolist()  # type: ignore[call-overload]
