"""What a fit leaves behind: the encoding, the module, and a typed record of how it went."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, NotRequired, Self, TypedDict, TypeVar

import pandas as pd

from mixfa.data.constraints.table import Constraints
from mixfa.data.schema.encoding import TableEncoding
from mixfa.estimators.core.training_score import TrainingScore
from mixfa.models.protocols import ScoredModule

Curve = list[tuple[int, float]]  # (iteration, objective per row)


class Convergence(TypedDict):
    """How an optimiser ended, as keyword arguments for an ``OptimisationRecord``."""

    converged: bool
    n_iter: int
    curve: Curve
    stopped_early: bool | None
    stalled: NotRequired[bool]


class TuningRecord(TypedDict):
    """How many rows the earlier model counted for in a fine-tuning."""

    start: str  # "fitted"; or "fresh" or "unchanged", in which cases the count was not used
    prior_rows: float
    trials: NotRequired[list[dict[str, Any]]]  # what "auto" compared


class TableSize(TypedDict):
    """The rows that a fit or a fine-tuning was given, less any that were empty or held out."""

    n_rows: int
    total_weight: float


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """The figures of a fit. Each model adds its own in a subclass.

    The fields' names are keys in the model file, so they never change, and a new one needs a
    default. Their values must be JSON.
    """

    converged: bool
    n_iter: int
    held_out: dict[str, float] | None = None  # from a second fit, if a run made one
    tuning: TuningRecord | None = None
    stopped_early: bool | None = None  # True if a callback ended it on purpose

    @property
    def is_cut_short(self) -> bool:
        """Whether the fit ended before it converged, without a callback having asked for that."""
        return not (self.converged or self.stopped_early)

    def to_json(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)


@dataclass(frozen=True, kw_only=True)
class OptimisationRecord(FitRecord):
    """The figures of a fit by gradient descent or by EM."""

    curve: Curve
    stalled: bool = False  # True if no step improved it, though it had iterations left


ModuleT = TypeVar("ModuleT", bound=ScoredModule)
ModuleT_co = TypeVar("ModuleT_co", bound=ScoredModule, covariant=True)
RecordT = TypeVar("RecordT", bound=FitRecord)


@dataclass(frozen=True)
class FitResult(Generic[ModuleT_co, RecordT]):
    """An estimator's whole fitted state. It is set in one step, so a failed fit changes nothing."""

    encoding: TableEncoding
    module: ModuleT_co
    structure: dict[str, Any]  # the keyword arguments from which ``_build_module`` builds it again
    record: RecordT
    constraints: Constraints | None = None  # a file of format 1 has none
    descriptions: dict[Hashable, str] = field(default_factory=dict)  # such as question texts
    training_score: TrainingScore | None = None  # unless the record has the log-likelihood
    size: TableSize | None = None  # unless it was fitted to moments, or saved by an earlier mixfa

    def with_record(self, **changes: Any) -> Self:
        """A copy in which some fields of the record are replaced."""
        return replace(self, record=replace(self.record, **changes))


@dataclass(frozen=True)
class Results:
    """What an estimator's ``results`` returns, which is what ``mixfa train`` writes.

    Attributes
    ----------
    figures : dict
        The few numbers that describe the fit.
    tables : dict of str to DataFrame
        The model's own tables, the most important first.
    row_tables : dict of str to DataFrame
        Tables with a line for each row that was passed, such as "scores" and "imputed".
    notes : list of str
        What deserves a second look.
    """

    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    row_tables: dict[str, pd.DataFrame]
    notes: list[str]
