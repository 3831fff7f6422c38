"""What a factor analysis records beside its weights."""

from dataclasses import dataclass, replace
from typing import NotRequired, Self, TypedDict

from mixfa.estimators.core.ranks import RankFigures
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.models.factor import FactorModel

Matrix = list[list[float]]


class SampleRecord(TypedDict):
    n_rows: int
    n_complete: int
    effective_size: float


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
    shrinkage: float = 0.0
    sample: SampleRecord | None = None
    assessment: AssessmentRecord | None = None
    scree: dict[str, list[float]] | None = None

    # The reported factors are z @ rotation, or z itself if there is none.
    rotation: Matrix | None = None
    rotated_by: str | None = None
    unit_variance: bool = False  # not so on the paper's axes, or in files of the first release
    factor_names: list[str] | None = None

    # From the bootstrap, with rows in the table's order.
    standard_errors: Matrix | None = None
    standardised_errors: Matrix | None = None
    n_resamples: int | None = None
    level: float | None = None

    def with_axes(
        self,
        rotation: Matrix | None = None,
        rotated_by: str | None = None,
        unit_variance: bool = False,
        factor_names: list[str] | None = None,
    ) -> Self:
        """The record on other axes, to which the bootstrap's results no longer apply."""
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
        )


FactorFit = FitResult[FactorModel, FactorRecord]
