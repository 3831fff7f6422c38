"""What the binary ICA estimators share."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.segments import SegmentedEncoding
from mixfa.errors import DataError, IdentifiabilityWarning, warn, warn_of_cost
from mixfa.estimators.core.latent import LatentEstimator
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import Convergence, FitResult, OptimisationRecord
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows
from mixfa.models.ica.blica import starting_weights
from mixfa.models.ica.model import MIN_SEGMENT_PROPORTION, BinaryICAModel, identifiability_margin
from mixfa.models.ica.objective import Frozen, SourceObjective, whitening_of
from mixfa.models.ica.statistics import pair_counts, regularise, segment_correlations
from mixfa.utils.arguments import check_count, check_positive

EMPTY_CELL = 0.5  # the count that replaces a zero in a pair's contingency table
MAX_PAIRS = 2**25  # segments × columns²

_TYPICAL_EVALUATIONS = 200  # from one start
_REPLAY_ROWS_PER_SEGMENT, _MAX_REPLAY_CELLS = 2000, 2**23

SourceModelT = TypeVar("SourceModelT", bound=BinaryICAModel)


@dataclass(frozen=True)
class PairSummary:
    """The pairwise statistics of the rows, which the pairwise methods and all starts use."""

    counts: Tensor  # (segments, columns, columns, 2, 2)
    sizes: Tensor  # (segments,): the total weight of each segment's rows
    correlations: Tensor  # (segments, columns, columns), tetrachoric
    varies: Tensor  # (segments, columns): whether the column takes both values
    empty_cell: float

    @classmethod
    def of(
        cls,
        counts: Tensor,
        sizes: Tensor,
        empty_cell: float,
        condition_number: float | None,
        trainer: TrainerArguments,
    ) -> "PairSummary":
        """Estimate the correlations, and regularise them if given a ``condition_number``.

        That is done on the trainer's device, and the results come back to the CPU.
        """
        from mixfa.training.run import root_device

        correlations, varies = segment_correlations(counts.to(root_device(trainer)), empty_cell)
        if condition_number is not None:
            correlations = regularise(correlations, condition_number)
        return cls(counts, sizes, correlations.cpu(), varies.cpu(), empty_cell)

    @property
    def proportions(self) -> Tensor:
        """The proportion of rows in each segment."""
        return self.sizes / self.sizes.sum()

    @property
    def whitening(self) -> Tensor:
        """The preconditioner for the mixing matrix."""
        return whitening_of(self.correlations, self.proportions)

    def starting_points(
        self, objective: SourceObjective, count: int, generator: torch.Generator
    ) -> Tensor:
        """New starts from the correlations, as (starts, size) in the objective's coordinates."""
        starts = starting_weights(
            objective.model, self.correlations, self.proportions, count, generator
        )
        return torch.stack([objective.point_at(start) for start in starts])


@dataclass(frozen=True, kw_only=True)
class SourceRecord(OptimisationRecord):
    """The final objective per row, without the prior. Only the last stage's field is set."""

    gaussian_log_likelihood: float | None = None
    pairwise_log_likelihood: float | None = None
    log_likelihood: float | None = None
    elbo: float | None = None


_OBJECTIVES = {  # the summary's name for each of those fields
    "gaussian_log_likelihood": "Gaussian log-likelihood of the correlations",
    "pairwise_log_likelihood": "pairwise log-likelihood",
    "log_likelihood": "log-likelihood",
    "elbo": "ELBO",
}


class SourceEstimator(LatentEstimator[SourceModelT, SourceRecord]):
    """Independent sources behind binary columns, identified by how they vary between segments."""

    _record_class = SourceRecord
    encoding_class = SegmentedEncoding
    freezable = ("mixing", "sources")
    takes_levels = False
    _component_name = "source"
    module_class: type[SourceModelT]
    condition_number: float = 100.0  # an argument of BinaryICA, and a constant of LinearIVAE
    n_components: int | None
    segment: Hashable | int | None
    shrinkage: float
    n_init: int
    max_iter: int
    tol: float

    @abstractmethod
    def _optimise(
        self, module: SourceModelT, rows: TrainingRows, pairs: PairSummary, frozen: Frozen | None
    ) -> SourceRecord:
        """Fit from new starts, or if ``frozen`` is given, from the module's current parameters."""

    @property
    def mixing_(self) -> pd.DataFrame:
        """The mixing matrix, in log-odds per standard deviation of a source, strongest first."""
        names = pd.Index([c.name for c in self.encoding_.standalone], tupleize_cols=False)
        return self._by_source(self.module_.mixing, names)

    @property
    def source_means_(self) -> pd.DataFrame:
        """The sources' means in each segment. A time bin is labelled by its first row."""
        return self._by_source(self.module_.source_means, self._segment_labels)

    @property
    def source_variances_(self) -> pd.DataFrame:
        """The sources' variances in each segment. Each source's average over the rows is 1."""
        return self._by_source(self.module_.log_source_variances.exp(), self._segment_labels)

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

    def _adapt_encoding(
        self, encoding: TableEncoding, declared: Mapping[Hashable, Any] | None
    ) -> TableEncoding:
        columns, segments = len(encoding.modelled) - 1, len(encoding.modelled[-1].levels)
        if segments * columns**2 > MAX_PAIRS:
            raise DataError(
                f"{segments} segments × {columns}² columns is past the limit of {MAX_PAIRS:,}. "
                "Use fewer columns or segments."
            )
        return encoding

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> SourceModelT:
        *binary, segment = encoding.modelled
        return self.module_class(len(binary), structure["n_components"], len(segment.levels))

    def _new_module(self, encoding: TableEncoding) -> tuple[SourceModelT, dict[str, Any]]:
        """Build an unfitted module and its structure. Warn if the sources are unidentified."""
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

    @property
    def _segment_shares(self) -> Tensor:
        return self.module_.segment_shares

    def _train(self, rows: TrainingRows) -> FitResult[SourceModelT, SourceRecord]:
        module, structure = self._new_module(rows.encoding)
        rows, pairs = self._summarise(rows, module)
        module.segment_shares = pairs.proportions.clamp_min(MIN_SEGMENT_PROPORTION)
        record = self._optimise(module, rows, pairs, None)
        return FitResult(rows.encoding, module, structure, record)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """Segments have separate parameters, so ``prior_rows`` is counted per segment."""
        segments, columns = self.module_.n_segments, len(self.module_.mixing)
        count = min(_REPLAY_ROWS_PER_SEGMENT * segments, _MAX_REPLAY_CELLS // columns)
        return count, prior_rows * segments / count

    def _finetune(
        self, start: FitResult[SourceModelT, SourceRecord], rows: TrainingRows, tuning: FineTuning
    ) -> FitResult[SourceModelT, SourceRecord]:
        if rows.values[:, -1].isnan().any():
            raise DataError(
                "Some rows have no segment, or lie outside the fitted time bins. A fit needs "
                "every row's segment: leave them out, or fit again."
            )
        module = self._build_module(rows.encoding, **start.structure)
        # Only the segments that occur in the new rows are refitted, not those of replay samples.
        new_segments = rows.values[: tuning.n_new_rows, -1].unique().tolist()
        refitted = [] if "sources" in tuning.freeze else new_segments
        rows, pairs = self._summarise(rows, module)
        *columns, segment_column = tuning.mapping.columns
        module.warm_start(start.module, columns, pairs.proportions, rows.generator)
        frozen = Frozen(
            tuple(column for column in tuning.frozen_columns("mixing") if column != segment_column),
            tuple(segment for segment in tuning.mapping.levels[-1] if segment not in refitted),
            keep_units=bool(tuning.freeze),
        )
        record = self._optimise(module, rows, pairs, frozen)
        return FitResult(rows.encoding, module, start.structure, record)

    def _summarise(
        self, rows: TrainingRows, module: BinaryICAModel
    ) -> tuple[TrainingRows, PairSummary]:
        """Drop the rows with no binary cell, and compute the pairwise statistics of the rest."""
        informative = ~rows.values[:, :-1].isnan().all(1)
        if not informative.any():
            raise DataError("No row has a value in a binary column. Pass rows that do.")
        rows, segments = rows.subset(informative), module.n_segments
        sizes = rows.values[:, -1].long().bincount(rows.weights, segments)
        counts = pair_counts(rows.values, rows.weights, segments)
        pairs = PairSummary.of(counts, sizes, EMPTY_CELL, self.condition_number, rows.trainer)
        return rows, rows.process_group.broadcast(pairs)

    def _run_stage(
        self, objective: SourceObjective, starts: Tensor | None, rows: TrainingRows, **options: Any
    ) -> tuple[float, Convergence]:
        """Optimise from ``starts``, or if that is None, from the module's current parameters.

        ``options`` are for `fit_gradient`. The value that is returned excludes the prior.
        """
        starts = objective.current_point()[None] if starts is None else starts
        options = {"max_iter": self.max_iter, "tol": self.tol} | options
        if not options.get("adam"):
            seconds, work, fix = objective.cost(len(rows.values))
            n_evaluations = len(starts) * min(self.max_iter, _TYPICAL_EVALUATIONS)
            seconds *= n_evaluations / rows.process_group.size
            warn_of_cost(seconds, f"each evaluation of the loss {work}", fix)
        value, convergence = fit_gradient(objective, starts, rows, **options)
        return value + objective.final_penalty, convergence

    def _headline(self) -> dict[str, Any]:
        sizes = {"n_components": self.n_components_, "n_segments": len(self._segment_labels)}
        record, left_out = self._fit.record.to_json(), ("curve", "held_out", "tuning")
        return sizes | {name: value for name, value in record.items() if name not in left_out}

    def _model_facts(self) -> dict[str, str]:
        facts = {"Segments": str(len(self._segment_labels)), "Sources": str(self.n_components_)}
        for name, objective in _OBJECTIVES.items():
            if (value := getattr(self._fit.record, name)) is not None:
                facts["Objective"] = f"{value:.4f} per row ({objective})"
        return facts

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
    def _segment_labels(self) -> pd.Index:
        return pd.Index(self.encoding_.modelled[-1].levels, tupleize_cols=False)

    def _by_source(self, matrix: Tensor, index: pd.Index) -> pd.DataFrame:
        values = matrix.numpy(force=True)
        return pd.DataFrame(values, index, list(self.get_feature_names_out()), copy=True)
