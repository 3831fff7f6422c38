"""What every estimator of a table shares: DataFrames in, and DataFrames out."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.constraints.notices import (
    relation_notes,
    warn_of_answered_skips,
    warn_of_possible_skips,
)
from mixfa.data.constraints.supports import check_bounds
from mixfa.data.constraints.table import Constraints, Declarations
from mixfa.data.covariance import Covariance
from mixfa.data.descriptions import descriptions_of
from mixfa.data.frames import Table, as_frame, as_joined, like_input, weighted_rows
from mixfa.data.headers import matched_names
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.additions import announce_additions, extended_columns, mapping_between
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.views import by_view, with_absent_views, with_fitted_names
from mixfa.errors import DataError, listing
from mixfa.estimators.core import stand_ins
from mixfa.estimators.core.completion import Completion
from mixfa.estimators.core.conditionals import predict_column
from mixfa.estimators.core.custom_heads import check_support
from mixfa.estimators.core.fidelity import MAX_SCORED_ROWS, draw_sections, least_likely_section
from mixfa.estimators.core.finetuning import check_prior_rows, describe_choice, tuned_fit
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.given import encode_given
from mixfa.estimators.core.overlap import warn_of_columns_apart
from mixfa.estimators.core.prior_search import trial_table
from mixfa.estimators.core.result import FitResult, RecordT, Results
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows, checked_freeze
from mixfa.estimators.core.streaming import fit_sparse
from mixfa.estimators.core.validation import HeldOut, ValidationRows, hold_out
from mixfa.estimators.core.weights import warn_of_dominant_weight
from mixfa.models.protocols import TableModule
from mixfa.report.page import Section
from mixfa.training.log import FitLog
from mixfa.utils.arguments import check_count, make_generator
from mixfa.utils.column_mapping import ColumnMapping
from mixfa.utils.progress import tracked

_MIN_REPLAY_ROWS = 4000
_N_CONDITIONAL_BLOCKS = 20


TableModuleT = TypeVar("TableModuleT", bound=TableModule)


def _is_read_in_parts(table: Table) -> bool:
    return isinstance(table, JoinedTable) and table.is_read_in_parts


class TableEstimator(FittedEstimator[TableModuleT, RecordT]):
    """A joint distribution of a table's columns.

    ``X`` is a pandas or polars DataFrame, a NumPy array, a dict of tables by view, an AnnData or a
    MuData. ``y`` is ignored, and is there for scikit-learn's pipelines.
    """

    freezable: ClassVar[tuple[str, ...]]  # the parts that ``finetune`` can freeze
    freezes_columns: ClassVar[bool] = True
    takes_levels: ClassVar[bool] = True  # whether a column may have more than two levels
    takes_covariance: ClassVar[bool] = False  # whether a `Covariance` may replace the table
    heads: Mapping[Hashable, Any] | None = None  # an argument of the models that take any head
    bounds: Mapping[Hashable, Any] | None
    relations: bool
    skips: Mapping[Hashable, Any] | Literal["auto"] | None

    @abstractmethod
    def _train(self, rows: TrainingRows) -> FitResult[TableModuleT, RecordT]:
        """Build a module and fit it to the rows."""

    @abstractmethod
    def _finetune(
        self, start: FitResult[TableModuleT, RecordT], rows: TrainingRows, tuning: FineTuning
    ) -> FitResult[TableModuleT, RecordT]:
        """Fit again from ``start``. ``rows`` may have more columns and levels than it had."""

    @fit_method
    def fit(
        self,
        X: Table,
        y: Any = None,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Fit the table, marginalising its missing cells.

        Parameters
        ----------
        X : DataFrame or array
            A pandas or polars DataFrame, or a two-dimensional array. A dict of tables by view, an
            AnnData or a MuData is joined on the samples' ids. `MMFA` also takes a sparse matrix,
            and `SEM` and `MixedFactorAnalysis` a `Covariance`.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (rows,), optional
            Frequencies: a weight of 2 counts as the row twice.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger``, ``devices`` or
            ``callbacks``.
        validation : DataFrame, array or float, optional
            Rows on which ``val/log_likelihood`` is logged for the trainer's logger and callbacks:
            a table, or the fraction of ``X`` to hold out of the fit.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_before_fit(trainer, validation)
        self._check_target(y)
        if isinstance(X, Covariance):
            stand_ins.check_arguments({"validation": validation})
            rows = self._covariance_rows(X, sample_weight, trainer=trainer)
            return self._adopt(self._train(rows), rows)
        X = as_joined(X) if self.takes_sparse else X
        if self.takes_sparse and _is_read_in_parts(X):
            return fit_sparse(self, X, sample_weight, trainer, validation)
        frame, weights = weighted_rows(as_frame(X), sample_weight)
        warn_of_dominant_weight(weights, frame.index)
        kept, held_out = hold_out(validation, frame, weights, self.random_state, trainer)
        frame, weights = frame.iloc[kept], weights[kept]
        encoding = self._adapt_encoding(self._learn_encoding(frame), self.types)
        rows = self._training_rows(encoding, frame, weights, trainer, held_out)
        return self._fit_rows(rows, frame, self._train)

    @fit_method
    def finetune(
        self,
        X: Table,
        freeze: Iterable[Hashable] = (),
        *,
        types: Mapping[Hashable, Any] | None = None,
        prior_rows: float | Literal["auto"] = "auto",
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
        validation: ValidationRows = None,
    ) -> Self:
        """Continue from the fitted weights, and add the columns and levels that are new.

        Parameters
        ----------
        X : DataFrame or array
            The new rows.
        freeze : iterable, default=()
            What must not change: fitted columns, or parts such as ``"loadings"``.
        types : dict, optional
            For new columns, and for the order of an ordinal column's new levels.
        prior_rows : float or "auto", default="auto"
            How many rows the fitted model counts for, beside these. With 0 it is only a warm
            start. With "auto" it is chosen by how well held-out new rows are predicted, and the
            result may be a fresh fit or the model unchanged. `prior_rows_` tells which.
        sample_weight : array of shape (rows,), optional
            Frequencies: a weight of 2 counts as the row twice.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger``, ``devices`` or
            ``callbacks``.
        validation : DataFrame, array or float, optional
            Rows on which ``val/log_likelihood`` is logged for the trainer's logger and callbacks:
            a table, or the fraction of ``X`` to hold out of the fit.

        Returns
        -------
        self
            The estimator, changed in place.
        """
        self._check_before_fit(trainer, validation)
        check_prior_rows(prior_rows)
        self._check_has_means("Fine-tuning")
        old = self._fit.encoding
        columns = [c.name for c in old.modelled if c.kind != "segment" and self.freezes_columns]
        frozen = checked_freeze(freeze, [*self.freezable, *columns])
        frame, weights = weighted_rows(self._frame(X, may_add=True), sample_weight)
        warn_of_dominant_weight(weights, frame.index)
        kept, held_out = hold_out(validation, frame, weights, self.random_state, trainer)
        frame, weights = frame.iloc[kept], weights[kept]
        if isinstance(types, Mapping):  # its keys may be spelt as the new table's headers
            types = by_view(types, frame)
            keys = matched_names(types, [*old.names, *frame.columns])
            types = dict(zip(keys, types.values(), strict=True))
        is_free = self.takes_levels and not set(frozen) & set(self.freezable)
        may_widen = set(old.names) - set(frozen) if is_free else set()
        encoding, types = self._extend_encoding(frame, types, may_widen)
        rows = self._training_rows(encoding, frame, weights, trainer, held_out)
        announce_additions(old, encoding, types)
        rows = self._with_constraints(rows, self._constraints)

        start = replace(self._fit, module=copy.deepcopy(self.module_).cpu())
        names = [column.name for column in old.modelled]
        mapping = mapping_between(old, encoding)
        tuning = FineTuning(mapping, names, frozen, 0.0, len(rows.values))
        fit = tuned_fit(self, start, rows, tuning, prior_rows)
        fit = fit if frozen else self._with_signs_of(start, fit, mapping)
        return self._adopt(fit, rows, start.descriptions | descriptions_of(frame))

    def _with_signs_of(
        self,
        start: FitResult[TableModuleT, RecordT],
        fit: FitResult[TableModuleT, RecordT],
        mapping: ColumnMapping,
    ) -> FitResult[TableModuleT, RecordT]:
        """Flip any factors of the fine-tuned ``fit`` that point against those of ``start``."""
        return fit

    def _check_target(self, y: Any) -> None:
        """Warn if a ``y`` that is passed suggests a misunderstanding. No model uses it."""

    def _fit_rows(
        self, rows: TrainingRows, frame: pd.DataFrame, train: Callable[[TrainingRows], FitResult]
    ) -> Self:
        """The end of `fit`: learn the constraints, ``train`` a module, and adopt the result."""
        rows = self._with_constraints(rows)
        self._check_overlap(rows)
        return self._adopt(train(rows), rows, descriptions_of(frame))

    def _train_trial(
        self, rows: TrainingRows, start: FitResult[TableModuleT, RecordT]
    ) -> FitResult[TableModuleT, RecordT]:
        """A fresh fit that only scores held-out rows, and so may skip any tests of fit."""
        return self._train(rows)

    @property
    def _segment_shares(self) -> Tensor | None:
        """The prior probabilities of the segments or groups, if the model has any."""
        return None

    def _check_overlap(self, rows: TrainingRows) -> None:
        warn_of_columns_apart(rows, needs_every_pair=False)

    @property
    def _declarations(self) -> Declarations:
        return Declarations(self.bounds, self.relations, self.skips)

    def _with_constraints(
        self, rows: TrainingRows, earlier: Constraints | None = None
    ) -> TrainingRows:
        values = rows.values.numpy()
        constraints = Constraints.learn(rows.encoding, values, self._declarations, earlier)
        if self.skips is None:
            warn_of_possible_skips(constraints, earlier)
        warn_of_answered_skips(constraints, values)
        return replace(rows, constraints=constraints)

    def _finetune_with_replay(
        self, start: FitResult, rows: TrainingRows, tuning: FineTuning, size: tuple[int, float]
    ) -> FitResult:
        """Fit from ``start``, to the new rows and to replay samples that are drawn from it.

        ``size`` is the number of samples to draw, and the weight of each.
        """
        count, weight = size
        if count:
            with torch.no_grad():
                replay = tuning.mapping.remap(self._replay_samples(start, rows, tuning, count))
            values = torch.cat([rows.values, rows.process_group.broadcast(replay)])
            weights = torch.cat([rows.weights, rows.weights.new_full((count,), weight)])
            rows = replace(rows, values=values, weights=weights)
        return self._finetune(start, rows, tuning)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """The number of replay samples to draw from the fitted model, and the weight of each."""
        count = int(np.clip(5 * prior_rows, _MIN_REPLAY_ROWS, 25 * _MIN_REPLAY_ROWS))
        return count, prior_rows / count

    def _replay_samples(
        self,
        start: FitResult[TableModuleT, RecordT],
        rows: TrainingRows,
        tuning: FineTuning,
        count: int,
    ) -> Tensor:
        """Draw rows from the fitted model, in its old encoding. ``rows`` are the new rows."""
        return start.module.sample(count, rows.generator)

    def encode(self, X: Table) -> Tensor:
        """Convert a table to the tensor that ``module_`` takes.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.

        Returns
        -------
        Tensor of shape (rows, modelled columns)
            In float64, with a level's position in a discrete cell and NaN in a gap.
        """
        return self._encode_frame(self._frame(X))

    def _encode_frame(self, frame: pd.DataFrame) -> Tensor:
        """`encode`, for a table whose headers ``_frame`` has already matched."""
        self._check_has_means("Applying the model to rows")
        return self._encode_with(self._fit.encoding, frame).to(self._device)

    def score_samples(self, X: Table) -> np.ndarray:
        """Compute each row's log-probability, with its gaps and the latents integrated out.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.

        Returns
        -------
        ndarray of shape (rows,)
            log p(observed cells), in the data's own units.
        """
        return self._map_rows(self.module_.log_prob, X)[0]

    def _map_rows(
        self, function: Callable[[Tensor], Tensor], X: Table
    ) -> tuple[np.ndarray, pd.Index]:
        """Apply a function of encoded rows, and return its results and the rows' labels."""
        with torch.no_grad():
            if _is_read_in_parts(table := as_joined(X)):
                parts = [function(self.encode(table[part])) for part in tracked(table.parts())]
                return torch.cat(parts).numpy(force=True), table.index
            frame = self._frame(table)
            return function(self._encode_frame(frame)).numpy(force=True), frame.index

    def score(self, X: Table, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood per row.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (rows,), optional
            Frequencies: a weight of 2 counts as the row twice.

        Returns
        -------
        float
            The weighted mean of `score_samples`.
        """
        table = as_joined(X)
        table = table if isinstance(table, JoinedTable) else self._frame(table)
        frame, weights = weighted_rows(table, sample_weight)
        if not len(frame):
            raise DataError("The table has no rows to score. Pass one or more.")
        return float(np.average(self.score_samples(frame), weights=weights))

    def predict_column(
        self, X: Table, column: Hashable, *, quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> pd.DataFrame:
        """Compute one column's distribution, given the other cells of each row.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. The column's own cells are ignored, and may be absent.
        column : hashable
            The name of a modelled column.
        quantiles : sequence of float, default=(0.05, 0.5, 0.95)
            Those to give for a number, each strictly between 0 and 1.

        Returns
        -------
        DataFrame
            With the table's index. It has each level's probability, or for a number the "mean" and
            each quantile, at the column's precision. They keep to `bounds_` and `relations_`, and
            are NaN for a question that was skipped.
        """
        return predict_column(self, X, column, quantiles)

    def impute(self, X: Table) -> Table:
        """Fill a table's gaps with their best guesses.

        That is the posterior mean for numbers, rounded for counts and integer dtypes; the median
        for ordinal columns; and the mode for the rest. Each is then moved, if need be, to keep to
        `bounds_` and `relations_`. A question that ``skips`` declares as not asked stays empty.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.

        Returns
        -------
        DataFrame or array
            A copy of the same kind, with observed cells, index and dtypes unchanged. An AnnData
            gives a DataFrame. A dict or a MuData gives a dict with a DataFrame of all the samples
            for each view, absent ones included.
        """
        frame = self._frame(X)
        filled = self._completion.impute(self._encode_frame(frame))
        return like_input(self._fit.encoding.fill(frame, filled), X, self._fit.encoding.columns)

    def impute_draws(self, X: Table, n_draws: int = 5, *, random_state: Any = None) -> list[Table]:
        """Fill a table's gaps with posterior draws, for multiple imputation.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.
        n_draws : int, default=5
            The number of completed tables.
        random_state : int or NumPy generator, optional
            By default the model's own, so that the draws repeat.

        Returns
        -------
        list of DataFrame or array
            Copies of the same kind. Each row's gaps are drawn jointly, to their columns' recorded
            precision, and keep to `bounds_` and `relations_`.
        """
        check_count("n_draws", n_draws)
        frame, generator = self._frame(X), self._generator(random_state)
        draws = self._completion.impute_draws(self._encode_frame(frame), n_draws, generator)
        encoding = self._fit.encoding
        return [like_input(encoding.fill(frame, draw), X, encoding.columns) for draw in draws]

    def sample(
        self, n_samples: int = 1, *, given: Any = None, random_state: Any = None
    ) -> pd.DataFrame:
        """Draw synthetic rows, perhaps with some cells fixed.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows. If ``given`` is a table, it is the number for each of its rows.
        given : dict or DataFrame, optional
            The values of some columns, on which the rest are conditioned. A table has one set of
            values in each row, in which a gap is drawn too, and lends its index to the result.
        random_state : int or NumPy generator, optional
            By default the model's own, so that the draws repeat.

        Returns
        -------
        DataFrame
            The modelled columns, with the fitted table's labels and dtypes.
        """
        check_count("n_samples", n_samples)
        self._check_has_means("sample")
        encoding, generator = self._fit.encoding, self._generator(random_state)
        if given is None:
            return encoding.decode(self._synthetic(n_samples, generator))
        values, index = self._encode_given(given, n_samples)
        rows = self._completion.sample_given(values.to(self._device), self._draw_given, generator)
        return encoding.decode(rows, index)

    def _encode_given(self, given: Any, n_samples: int) -> tuple[Tensor, pd.Index | None]:
        return encode_given(given, n_samples, self._fit.encoding, self.bounds, self._constraints)

    def _synthetic(self, n_rows: int, generator: torch.Generator) -> Tensor:
        return self._completion.whole_rows(self._draw_rows(n_rows, generator), rounded=True)

    def _draw_rows(self, n_rows: int, generator: torch.Generator) -> Tensor:
        return self.module_.sample(n_rows, generator)

    def _draw_given(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """Draw each row's gaps once.

        In a Bayesian model, each block of rows uses a different posterior draw of the parameters.
        """
        blocks = values.tensor_split(min(len(values), _N_CONDITIONAL_BLOCKS))
        return torch.cat([self.module_.impute_draws(block, 1, generator)[0] for block in blocks])

    @property
    def bounds_(self) -> pd.DataFrame:
        """Each numeric column's ``low`` and ``high``, declared or inferred, and ``precision``."""
        return self._constraints.bounds_table()

    @property
    def relations_(self) -> pd.DataFrame:
        """The exact relations and skip patterns: each one's ``kind``, and the ``relation``."""
        return self._constraints.relations_table()

    @property
    def prior_rows_(self) -> float | None:
        """The rows that the earlier model counted for in the last `finetune`, or None after `fit`.

        It is 0 if "auto" fitted afresh, and infinite if it left the model unchanged.
        """
        if (tuning := self._fit.record.tuning) is None:
            return None
        return {"fresh": 0.0, "unchanged": math.inf}.get(tuning["start"], tuning["prior_rows"])

    @property
    def prior_selection_(self) -> pd.DataFrame:
        """The trials that ``prior_rows="auto"`` compared, by count. It is empty if there were none.

        "held_out" is the log-likelihood per held-out row after fitting "fitted_rows" others, and
        "standard_error" is that of its difference from the last line's.
        """
        return trial_table(self._fit.record.tuning)

    @property
    def _constraints(self) -> Constraints:
        return self._fit.constraints or Constraints.none(self._fit.encoding)

    @property
    def _completion(self) -> Completion:
        return Completion(self.module_, self._constraints)

    def _notes(self) -> list[str]:
        notes, tuning = relation_notes(self._constraints), self._fit.record.tuning
        # A fresh or unchanged model is unexpected.
        if tuning is not None and tuning["start"] != "fitted":
            notes.append(f"In fine-tuning the model was {describe_choice(tuning)}.")
        return notes

    def _all_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"relations": self.relations_, "prior_selection": self.prior_selection_}
        return self._tables() | {name: table for name, table in tables.items() if len(table)}

    def _facts(self) -> dict[str, str]:
        facts, tuning = super()._facts(), self._fit.record.tuning
        if tuning is not None and "trials" in tuning and tuning["start"] == "fitted":
            facts["Fine-tuning"] = describe_choice(tuning)
        return facts

    def _shared_figures(self) -> dict[str, Any]:
        figures, tuning = super()._shared_figures(), self._fit.record.tuning
        if tuning is not None and "trials" in tuning:
            is_unchanged = tuning["start"] == "unchanged"  # JSON has no infinity
            figures |= {"unchanged": True} if is_unchanged else {"prior_rows": self.prior_rows_}
        return figures

    @property
    def n_features_in_(self) -> int:
        """The number of columns in the fitted table, ignored ones included."""
        return len(self.types_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns in the fitted table."""
        return np.fromiter(self.types_, dtype=object)

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        return TableEncoding.learn(frame, self._resolve_types(self.types))

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        """Refuse columns that this model cannot take, and perhaps retype undeclared ones."""
        return encoding

    def _extend_encoding(
        self, frame: pd.DataFrame, types: Any, may_widen: Collection[Hashable]
    ) -> tuple[TableEncoding, Any]:
        """The fitted encoding with this table's new columns and levels, and their ``types``."""
        old = self._fit.encoding
        columns = extended_columns(old.columns, frame, self._resolve_types(types), may_widen)
        declared = {**old.types, **(types or {})}
        return self._adapt_encoding(old.with_columns(columns), declared), types

    def _encode_with(self, encoding: TableEncoding, frame: pd.DataFrame) -> Tensor:
        values = encoding.encode(frame)
        check_support(self.heads, encoding, values, frame.index)
        check_bounds(self.bounds, encoding, values.numpy(), frame.index)
        return values

    def results(self, X: Table | None = None) -> Results:
        return super().results(None if isinstance(X, Covariance) else X)

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        if _is_read_in_parts(table := as_joined(X)):  # its imputation would be dense
            return {}
        return {"imputed": self.impute(self._frame(table) if isinstance(table, JoinedTable) else X)}

    def _row_sections(self, X: Table) -> dict[str, Section]:
        if isinstance(X, Covariance):
            return {}
        if _is_read_in_parts(X := as_joined(X)):
            X = X[:: math.ceil(len(X) / X.part_rows)]
        frame, encoding = self._frame(X), self._fit.encoding
        frame = frame[:: math.ceil(len(frame) / MAX_SCORED_ROWS)]
        values, generator = self._encode_frame(frame), self._generator(None)
        with torch.no_grad():
            log_prob = self.module_.log_prob(values).numpy(force=True)
        unlikely = least_likely_section(encoding.columns, frame, log_prob)
        sections = draw_sections(
            encoding.modelled, values, self._completion, self._synthetic, generator
        )
        return {"Least likely rows": unlikely} | sections

    def _frame(
        self, X: Table, encoding: TableEncoding | None = None, may_add: bool = False
    ) -> pd.DataFrame:
        """The table in pandas, with the model's own names for the columns that it knows.

        A view that it lacks is added as gaps. Fine-tuning ``may_add`` its other views to the model.
        """
        encoding, owner = self._fit.encoding if encoding is None else encoding, type(self).__name__
        X = as_joined(X) if self.takes_sparse else X
        if not (views := encoding.views):
            return encoding.named_frame(X, owner)
        frame = encoding.named_frame(with_fitted_names(as_frame(X, encoding.names, owner), views))
        return with_absent_views(frame, encoding.columns, may_add)

    def _generator(self, random_state: Any) -> torch.Generator:
        source = make_generator(self.random_state if random_state is None else random_state)
        return torch.Generator(self._device).manual_seed(source.initial_seed())

    def _informative_rows(self, encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
        """Mark the rows that have an observed cell. An empty row must not count towards N."""
        return ~values.isnan().all(1)

    def _training_rows(
        self,
        encoding: TableEncoding,
        frame: pd.DataFrame,
        weights: np.ndarray,
        trainer: TrainerArguments,
        held_out: HeldOut | None = None,
    ) -> TrainingRows:
        values = self._encode_with(encoding, frame)
        informative = self._informative_rows(encoding, values, frame.index)
        if not informative.any():
            raise DataError("No row has a value in a modelled column. Pass rows that do.")
        log = None if held_out is None else self._validating_log(encoding, held_out)
        rows = TrainingRows.agreed(
            encoding, values, torch.from_numpy(weights), self.random_state, trainer, log
        )
        return rows if informative.all() else rows.subset(informative)

    def _covariance_rows(
        self,
        matrix: Covariance,
        sample_weight: Any = None,
        encoding: TableEncoding | None = None,
        trainer: TrainerArguments = None,
    ) -> TrainingRows:
        """Stand in rows for a matrix, in the fitted ``encoding`` or else in a new one."""
        if not self.takes_covariance:
            raise DataError(
                f"{stand_ins.needs_rows(type(self).__name__)} Pass the table, or fit the matrix "
                "with SEM or MixedFactorAnalysis."
            )
        arguments = self.get_params(deep=False)
        stand_ins.check_arguments(arguments | {"sample_weight": sample_weight})
        if arguments.get("invariance") in ("scalar", "strict") and not matrix.has_means:
            raise stand_ins.needs_means(f"invariance={arguments['invariance']!r}")
        frame, weights = matrix._stand_ins(groups := arguments.get("groups"))
        if encoding is None:
            typed = copy.copy(self)
            typed.types = stand_ins.stand_in_types(matrix, frame, self.types, groups)
            encoding = typed._adapt_encoding(typed._learn_encoding(frame), typed.types)
        elif others := [c.name for c in encoding.standalone if c.type_name != "real"]:
            raise stand_ins.needs_rows(f"A model in which {listing(others)} is not 'real'")
        rows = self._training_rows(encoding, self._frame(frame, encoding), weights, trainer)
        return replace(rows, from_moments=True, has_means=matrix.has_means)

    def _check_has_means(self, what: str) -> None:
        """Refuse to use the intercepts of a model that was fitted to covariances alone."""
        sample = getattr(self._fit.record, "sample", None) if self.takes_covariance else None
        if sample and not sample.get("has_means", True):
            raise stand_ins.needs_means(what)

    def _validating_log(self, encoding: TableEncoding, held_out: HeldOut) -> FitLog:
        try:
            values = self._encode_with(encoding, self._frame(held_out.table, encoding))
        except DataError as error:
            raise DataError(f"In the validation rows: {error}") from None
        return held_out.log_with(values)
