"""What every estimator of a table shares: tables in, and tables out."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mixfa.data.frames import Table, as_frame, like_input, weighted_rows
from mixfa.data.schema.additions import announce_additions, extended_columns, mapping_between
from mixfa.data.schema.columns import checked_numbers
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_count, check_positive, make_generator
from mixfa.estimators.core.custom_heads import check_support
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.result import FitResult, RecordT
from mixfa.estimators.core.rows import FineTuning, TrainerArguments, TrainingRows, checked_freeze
from mixfa.models.protocols import LatentModule, TableModule
from mixfa.report.page import Section

_MOST_REPORTED_ROWS = 50_000
_LEAST_LIKELY_ROWS = 12
PRIOR_ROWS = 200
_MIN_REPLAY_ROWS = 4000


TableModuleT = TypeVar("TableModuleT", bound=TableModule)
LatentModuleT = TypeVar("LatentModuleT", bound=LatentModule)


class TableEstimator(FittedEstimator[TableModuleT, RecordT]):
    """A joint distribution of a table's columns.

    ``X`` is a pandas or polars DataFrame or a NumPy array. ``y`` is ignored, and is there for
    scikit-learn's pipelines.
    """

    freezable: ClassVar[tuple[str, ...]]  # the parts that ``finetune`` can hold still
    freezes_columns: ClassVar[bool] = True
    takes_levels: ClassVar[bool] = True  # more than two in a column
    heads: Mapping[Hashable, Any] | None = None  # an argument of the models that take any head

    @abstractmethod
    def _train(self, rows: TrainingRows) -> FitResult[TableModuleT, RecordT]: ...

    @abstractmethod
    def _finetune(
        self, start: FitResult[TableModuleT, RecordT], rows: TrainingRows, tuning: FineTuning
    ) -> FitResult[TableModuleT, RecordT]:
        """``start`` is the fit as it was, and ``rows`` may have more columns and levels."""

    def fit(
        self, X: Table, y: Any = None, sample_weight: Any = None, trainer: TrainerArguments = None
    ) -> Self:
        """Fit the table, marginalising its missing cells.

        Parameters
        ----------
        sample_weight : array of shape (rows,), optional
            Frequencies: a weight of 2 counts as the row twice.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.
        """
        self._check_arguments()
        frame, weights = weighted_rows(as_frame(X), sample_weight)
        encoding = self._adapt_encoding(self._learn_encoding(frame), self.types)
        rows = self._training_rows(encoding, frame, weights, trainer)
        return self._adopt(self._train(rows), rows.process_group)

    def finetune(
        self,
        X: Table,
        freeze: Iterable[Hashable] = (),
        *,
        types: Mapping[Hashable, Any] | None = None,
        prior_rows: float = PRIOR_ROWS,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Go on from the fitted weights, and add the columns and levels that are new.

        Parameters
        ----------
        freeze : iterable
            What must not change: fitted columns, or parts such as ``"loadings"``.
        types : dict, optional
            For new columns, and for the order of an ordinal column's new levels.
        prior_rows : float
            How many rows the fitted model counts for, beside these. With 0 it is only a start.
        """
        self._check_arguments()
        check_positive("prior_rows", prior_rows, or_zero=True)
        old = self._fit.encoding
        columns = [c.name for c in old.modelled if c.kind != "segment" and self.freezes_columns]
        frozen = checked_freeze(freeze, [*self.freezable, *columns])
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        is_free = self.takes_levels and not set(frozen) & set(self.freezable)
        may_widen = set(old.names) - set(frozen) if is_free else set()
        encoding = old.with_columns(
            extended_columns(old.columns, frame, self._resolve_types(types), may_widen)
        )
        encoding = self._adapt_encoding(encoding, {**old.types, **(types or {})})
        rows = self._training_rows(encoding, frame, weights, trainer)
        announce_additions(old, encoding, types)

        start = replace(self._fit, module=copy.deepcopy(self.module_).cpu())
        names = [column.name for column in old.modelled]
        tuning = FineTuning(
            mapping_between(old, encoding), names, frozen, float(prior_rows), len(rows.values)
        )
        count, weight = self._replay_size(tuning.prior_rows) if prior_rows else (0, 0.0)
        if count:  # the model's own rows hold it near what it knew, in every family alike
            with torch.no_grad():
                recalled = tuning.mapping.remap(start.module.sample(count, rows.generator))
            rows = replace(
                rows,
                values=torch.cat([rows.values, recalled]),
                weights=torch.cat([rows.weights, rows.weights.new_full((count,), weight)]),
            )
        return self._adopt(self._finetune(start, rows, tuning), rows.process_group)

    def _replay_size(self, prior_rows: float) -> tuple[int, float]:
        """How many to draw from the fitted model, and the weight of each."""
        count = int(np.clip(5 * prior_rows, _MIN_REPLAY_ROWS, 25 * _MIN_REPLAY_ROWS))
        return count, prior_rows / count

    def encode(self, X: Table) -> Tensor:
        """The table as ``module_`` takes it: (rows, modelled columns), with NaN in gaps."""
        return self._encode_with(self._fit.encoding, self._frame(X)).to(self._device)

    def score_samples(self, X: Table) -> np.ndarray:
        """log p(each row's observed cells), in the data's own units."""
        with torch.no_grad():
            return self.module_.log_prob(self.encode(X)).numpy(force=True)

    def score(self, X: Table, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of ``score_samples``."""
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        if not len(frame):
            raise DataError("The table has no rows to score. Pass one or more.")
        return float(np.average(self.score_samples(frame), weights=weights))

    def impute(self, X: Table) -> Table:
        """The same table with its gaps filled by their posterior mean, median or mode."""
        frame = self._frame(X)
        return like_input(
            self._fit.encoding.fill(frame, self.module_.impute(self.encode(frame))), X
        )

    def impute_draws(self, X: Table, n_draws: int = 5, *, random_state: Any = None) -> list[Table]:
        """Copies of the table with the gaps drawn at random, for multiple imputation."""
        check_count("n_draws", n_draws)
        frame = self._frame(X)
        draws = self.module_.impute_draws(
            self.encode(frame), n_draws, self._generator(random_state)
        )
        return [like_input(self._fit.encoding.fill(frame, draw), X) for draw in draws]

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> pd.DataFrame:
        """Synthetic rows of the modelled columns, with the table's labels and dtypes."""
        check_count("n_samples", n_samples)
        rows = self.module_.sample(n_samples, self._generator(random_state))
        return self._fit.encoding.decode(rows)

    @property
    def n_features_in_(self) -> int:
        return len(self.types_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.fromiter(self.types_, dtype=object)

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        return TableEncoding.learn(frame, self._resolve_types(self.types))

    def _adapt_encoding(self, encoding: TableEncoding, declared: Any) -> TableEncoding:
        """Refuse columns that this model cannot take, and retype those not ``declared``."""
        return encoding

    def _encode_with(self, encoding: TableEncoding, frame: pd.DataFrame) -> Tensor:
        values = encoding.encode(frame)
        check_support(self.heads, encoding, values, frame.index)
        return values

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return {"imputed": self.impute(X)}

    def _row_sections(self, X: Table) -> dict[str, Section]:
        frame = self._frame(X)
        frame = frame[:: -(-len(frame) // _MOST_REPORTED_ROWS)]
        logs, seen = (
            self.score_samples(frame),
            frame[[c.name for c in self._fit.encoding.columns if c.kind != "ignore"]].notna(),
        )
        # What each observed cell typically adds, or rows with fewer gaps would look less likely.
        design = np.c_[seen.to_numpy(dtype=float), np.ones(len(frame))]
        design, kept = design - design.mean(0), np.isfinite(logs)
        gram = design[kept].T @ design[kept] + np.eye(design.shape[1])
        usual = np.median(logs) + design @ np.linalg.solve(gram, design[kept].T @ logs[kept])
        worst = np.argsort(logs - usual, kind="stable")[:_LEAST_LIKELY_ROWS]
        figures = pd.DataFrame({"below usual": usual - logs, "log-probability": logs}, frame.index)
        table = pd.concat(
            [part.iloc[worst].reset_index(drop=True) for part in (figures, frame)], axis=1
        )
        note = f"Of {len(frame):,} rows, those furthest below what is usual for their gaps."
        rows = table.set_axis(pd.Index(list(frame.index[worst]), name="row", tupleize_cols=False))
        return {
            "Least likely rows": Section(note, {"mean log_likelihood": float(logs.mean())}, rows)
        }

    def _frame(self, X: Table) -> pd.DataFrame:
        return as_frame(X, self._fit.encoding.names)

    def _generator(self, random_state: Any) -> torch.Generator:
        source = make_generator(self.random_state if random_state is None else random_state)
        return torch.Generator(self._device).manual_seed(source.initial_seed())

    def _training_rows(
        self,
        encoding: TableEncoding,
        frame: pd.DataFrame,
        weights: np.ndarray,
        trainer: TrainerArguments,
    ) -> TrainingRows:
        values = self._encode_with(encoding, frame)
        informative = ~values.isnan().all(1)  # an empty row must not count towards BIC's n
        if not informative.any():
            raise DataError("No row has a value in a modelled column. Pass rows that do.")
        rows = TrainingRows.agreed(
            encoding, values, torch.from_numpy(weights), self.random_state, trainer
        )
        return rows if informative.all() else rows.subset(informative)


class LatentEstimator(TransformerMixin, TableEstimator[LatentModuleT, RecordT]):
    """An estimator whose module also has ``scores`` and ``decode``."""

    @abstractmethod
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of ``transform``'s columns."""

    def transform(self, X: Table) -> pd.DataFrame:
        """Each row's posterior mean in the latent space, with the table's index."""
        frame = self._frame(X)
        with torch.no_grad():
            scores = self._scores(self.encode(frame)).numpy(force=True)
        return pd.DataFrame(scores, frame.index, list(self.get_feature_names_out()))

    def _scores(self, values: Tensor) -> Tensor:
        return self.module_.scores(values)

    def _decode(self, scores: Tensor) -> Tensor:
        return self.module_.decode(scores)

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return super()._row_results(X) | {"scores": self.transform(X)}

    def inverse_transform(self, X: Table) -> pd.DataFrame:
        """The most typical row at each point of the latent space."""
        names = list(self.get_feature_names_out())
        frame = as_frame(X, names)
        require_columns(names, list(frame.columns), "inverse_transform needs the scores")
        scores = np.column_stack([checked_numbers(frame[name], "real") for name in names])
        for row, column in np.argwhere(np.isnan(scores))[:1]:
            raise DataError(
                f"Score {names[column]!r} is missing in row {frame.index[row]}. "
                "Give every score; 0 is the average."
            )
        with torch.no_grad():
            values = self._decode(torch.from_numpy(scores).to(self._device))
        return self._fit.encoding.decode(values, frame.index)
