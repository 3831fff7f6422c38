"""What every estimator of a table shares: tables in, and tables out."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mixfa.data.columns import checked_numbers
from mixfa.data.encoding import TableEncoding, require_columns
from mixfa.data.frames import Table, as_frame, like_input, weighted_rows
from mixfa.errors import DataError, listing
from mixfa.estimators.arguments import check_count, make_generator
from mixfa.estimators.fitted import Fit, FittedEstimator
from mixfa.report.page import Section

_MOST_REPORTED_ROWS = 50_000
_LEAST_LIKELY_ROWS = 12
TrainerArguments = Mapping[str, Any] | None


@dataclass(frozen=True)
class TrainingRows:
    encoding: TableEncoding
    values: Tensor
    weights: Tensor
    generator: torch.Generator
    trainer: TrainerArguments

    def subset(self, rows: Tensor) -> "TrainingRows":
        return replace(self, values=self.values[rows], weights=self.weights[rows])

    def frozen_columns(self, freeze: list[Hashable], part: str) -> list[int]:
        """The modelled columns in which this part must not change."""
        columns = enumerate(self.encoding.modelled)
        return [index for index, column in columns if part in freeze or column.name in freeze]


class TableEstimator(FittedEstimator):
    """A joint distribution of a table's columns.

    ``X`` is a pandas or polars DataFrame or a NumPy array. ``y`` is ignored, and is there for
    scikit-learn's pipelines.
    """

    freezable: ClassVar[tuple[str, ...]]  # the parts that ``finetune`` can hold still
    freezes_columns: ClassVar[bool] = True

    @abstractmethod
    def _train(self, rows: TrainingRows) -> Fit: ...

    @abstractmethod
    def _train_further(self, start: Fit, rows: TrainingRows, freeze: list[Hashable]) -> Fit: ...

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
        encoding = self._learn_encoding(frame)
        return self._adopt(self._train(self._training_rows(encoding, frame, weights, trainer)))

    def finetune(
        self,
        X: Table,
        freeze: Iterable[Hashable] = (),
        *,
        sample_weight: Any = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Go on from the fitted weights, on these rows alone.

        ``freeze`` names what must not change: a column, or a part such as ``"loadings"``.
        """
        self._check_arguments()
        frame, weights = weighted_rows(self._frame(X), sample_weight)
        rows = self._training_rows(self._fit.encoding, frame, weights, trainer)
        start = replace(self._fit, module=copy.deepcopy(self.module_))
        names: list[Hashable] = [freeze] if isinstance(freeze, str) else list(freeze)
        columns = [c.name for c in rows.encoding.modelled if c.kind != "segment"]
        known = [*self.freezable, *(columns if self.freezes_columns else [])]
        if unknown := [name for name in names if name not in known]:
            raise DataError(f"freeze names {listing(unknown)}. It takes {listing(known, 12)}.")
        return self._adopt(self._train_further(start, rows, names))

    def encode(self, X: Table) -> Tensor:
        """The table as ``module_`` takes it: (rows, modelled columns), with NaN in gaps."""
        return self._fit.encoding.encode(self._frame(X)).to(self._device)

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
        return TableEncoding.learn(frame, self.types)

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
        values = encoding.encode(frame)
        informative = ~values.isnan().all(1)  # an empty row must not count towards BIC's n
        if not informative.any():
            raise DataError("No row has a value in a modelled column. Pass rows that do.")
        generator = make_generator(self.random_state)
        rows = TrainingRows(encoding, values, torch.from_numpy(weights), generator, trainer)
        return rows if informative.all() else rows.subset(informative)


class LatentEstimator(TransformerMixin, TableEstimator):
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
