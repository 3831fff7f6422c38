"""What the binary ICA estimators share."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.segments import SegmentedEncoding
from mixfa.errors import DataError, IdentifiabilityWarning, warn
from mixfa.estimators.core.arguments import check_count, check_positive
from mixfa.estimators.core.base import LatentEstimator
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.models.ica.model import BinaryICAModel, identifiability_margin
from mixfa.models.ica.objective import Frozen, whitening_of
from mixfa.models.ica.statistics import pair_counts, regularise, segment_correlations

EMPTY_CELL = 0.5
MOST_PAIRS = 2**25  # segments × columns²

_REPLAY_ROWS_PER_SEGMENT, _MAX_REPLAY_CELLS = 2000, 2**23


@dataclass(frozen=True)
class PairSummary:
    """The rows, as the pairwise methods and every method's start see them."""

    counts: Tensor
    sizes: Tensor
    correlations: Tensor
    varies: Tensor
    empty_cell: float

    @classmethod
    def of(
        cls, counts: Tensor, sizes: Tensor, empty_cell: float, condition_number: float | None
    ) -> "PairSummary":
        correlations, varies = segment_correlations(counts, empty_cell)
        if condition_number is not None:
            correlations = regularise(correlations, condition_number)
        return cls(counts, sizes, correlations, varies, empty_cell)

    @property
    def shares(self) -> Tensor:
        return self.sizes / self.sizes.sum()

    @property
    def whitening(self) -> Tensor:
        return whitening_of(self.correlations, self.shares)


@dataclass(frozen=True, kw_only=True)
class SourceRecord(OptimisationRecord):
    """Of the four objectives, only the method's own is set."""

    gaussian_log_likelihood: float | None = None
    pairwise_log_likelihood: float | None = None
    log_likelihood: float | None = None
    elbo: float | None = None


class SourceEstimator(LatentEstimator):
    """Independent sources behind binary columns, told apart by how they change between segments."""

    _record_class = SourceRecord
    encoding_class = SegmentedEncoding
    freezable = ("mixing", "sources")
    takes_levels = False
    module_class: ClassVar[type[BinaryICAModel]] = BinaryICAModel
    n_components: int | None
    segment: Any
    shrinkage: float
    n_init: int
    max_iter: int
    tol: float

    @abstractmethod
    def _optimise(
        self, module: Any, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        """Fit from new starts, or if ``frozen`` is given, from the module's own weights."""

    @property
    def n_components_(self) -> int:
        return self.module_.n_components

    @property
    def mixing_(self) -> pd.DataFrame:
        """The mixing matrix, in log-odds for each deviation of a source, strongest source first."""
        names = pd.Index([c.name for c in self._encoding.binary], tupleize_cols=False)
        return self._by_source(self.module_.mixing, names)

    @property
    def source_means_(self) -> pd.DataFrame:
        """By segment. A time bin is labelled by its first row."""
        return self._by_source(self.module_.source_means, self._segment_labels)

    @property
    def source_variances_(self) -> pd.DataFrame:
        """By segment. Over all rows, each source's average is 1."""
        return self._by_source(self.module_.log_source_variances.exp(), self._segment_labels)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"source_{k + 1}" for k in range(self.n_components_)], dtype=object)

    def _check_arguments(self) -> None:
        if self.n_components is not None:
            check_count("n_components", self.n_components)
        check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)
        check_positive("shrinkage", self.shrinkage, or_zero=True)

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        if self.segment is None or not isinstance(self.segment, Hashable):
            raise DataError(
                "Binary ICA needs segments. Set segment (on the command line, data.segment) to "
                "the name of a column of conditions, or to a number of equal time bins."
            )
        return SegmentedEncoding.learn_with(frame, self._resolve_types(self.types), self.segment)

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        columns, segments = len(encoding.modelled) - 1, len(encoding.modelled[-1].levels)
        if segments * columns**2 > MOST_PAIRS:
            raise DataError(
                f"{segments} segments × {columns}² columns is past the limit of {MOST_PAIRS:,}. "
                "Use fewer columns or segments."
            )
        self._check_size(columns)
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> BinaryICAModel:
        *binary, segment = encoding.modelled
        return self.module_class(len(binary), structure["n_components"], len(segment.levels))

    def _new_module(self, encoding: TableEncoding) -> tuple[BinaryICAModel, dict[str, Any]]:
        columns, segments = len(encoding.modelled) - 1, len(encoding.modelled[-1].levels)
        rank = columns if self.n_components is None else int(self.n_components)
        if rank > columns:
            raise DataError(
                f"n_components is {rank}, and there can be no more sources than the {columns} "
                "binary columns. Ask for fewer."
            )
        margin = identifiability_margin(columns, rank, segments)
        if margin < 0 or columns == 2:
            cause = f"{-margin} more unknowns than statistics" if margin < 0 else "too few columns"
            warn(
                f"{rank} sources cannot be identified from {columns} columns in {segments} "
                f"segments: there are {cause}, so other mixing matrices fit as well. Use fewer "
                "sources, or more columns or segments.",
                IdentifiabilityWarning,
            )
        return self._build_module(encoding, n_components=rank), {"n_components": rank}

    def _check_size(self, columns: int) -> None:
        """Refuse what this method cannot do."""

    def _condition_number(self) -> float | None:
        return 100.0

    def _train(self, rows: TrainingRows) -> FitResult:
        module, structure = self._new_module(rows.encoding)
        rows, pairs = self._summarise(rows, module)
        module.segment_shares = pairs.shares.clamp_min(1e-12)
        return FitResult(
            rows.encoding, module, structure, self._optimise(module, rows, pairs, None)
        )

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """Each segment has a distribution of its own, so the model counts for so many in each."""
        segments = len(self.module_.segment_shares)
        count = min(
            _REPLAY_ROWS_PER_SEGMENT * segments, _MAX_REPLAY_CELLS // len(self.module_.mixing)
        )
        return count, prior_rows * segments / count

    def _finetune(self, start: FitResult, rows: TrainingRows, tuning: FineTuning) -> FitResult:
        if rows.values[:, -1].isnan().any():
            raise DataError(
                "Some rows have no segment, or lie outside the fitted time bins. A fit needs "
                "every row's segment: leave them out, or fit again."
            )
        module = self._build_module(rows.encoding, **start.structure)
        moving = (
            []
            if "sources" in tuning.freeze
            else rows.values[: tuning.n_new_rows, -1].unique().tolist()
        )
        rows, pairs = self._summarise(rows, module)
        *columns, segment = tuning.mapping.columns
        module.warm_start(start.module, columns, pairs.shares, rows.generator)
        frozen = Frozen(
            tuple(place for place in tuning.frozen_columns("mixing") if place != segment),
            tuple(own for own in tuning.mapping.levels[-1] if own not in moving),
            holds_units=bool(tuning.freeze),
        )
        return FitResult(
            rows.encoding, module, start.structure, self._optimise(module, rows, pairs, frozen)
        )

    def _summarise(
        self, rows: TrainingRows, module: BinaryICAModel
    ) -> tuple[TrainingRows, PairSummary]:
        informative = ~rows.values[:, :-1].isnan().all(1)
        if not informative.any():
            raise DataError("No row has a value in a binary column. Pass rows that do.")
        rows = replace(rows, values=rows.values[informative], weights=rows.weights[informative])
        segments = len(module.segment_shares)
        sizes = rows.values[:, -1].long().bincount(rows.weights, segments)
        counts = pair_counts(rows.values, rows.weights, segments)
        return rows, PairSummary.of(counts, sizes, EMPTY_CELL, self._condition_number())

    def _headline(self) -> dict[str, Any]:
        record = {
            name: value
            for name, value in self._fit.record.to_json().items()
            if name not in ("curve", "held_out")
        }
        return {
            "n_components": self.n_components_,
            "n_segments": len(self._segment_labels),
        } | record

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "mixing": self.mixing_.rename_axis("column"),
            "source_variances": self.source_variances_.rename_axis("segment"),
            "source_means": self.source_means_.rename_axis("segment"),
        }

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, mixing_plot, source_variance_plot

        return {
            "mixing": partial(mixing_plot, self.mixing_),
            "source_variances": partial(source_variance_plot, self.source_variances_),
            "convergence": partial(convergence_plot, self._fit.record.curve),
        }

    @property
    def _encoding(self) -> SegmentedEncoding:
        assert isinstance(self._fit.encoding, SegmentedEncoding)
        return self._fit.encoding

    @property
    def _segment_labels(self) -> pd.Index:
        return pd.Index(self._encoding.segment.levels, tupleize_cols=False)

    def _by_source(self, matrix: Tensor, index: pd.Index) -> pd.DataFrame:
        values = matrix.numpy(force=True)
        return pd.DataFrame(values, index, list(self.get_feature_names_out()), copy=True)
