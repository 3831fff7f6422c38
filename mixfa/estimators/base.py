"""What every estimator shares: tables in, tables out, and a file in between."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor

from mixfa.data.columns import checked_numbers
from mixfa.data.encoding import TableEncoding, require_columns
from mixfa.data.frames import Table, as_frame, like_input, weighted_rows
from mixfa.data.labels import from_json, to_json
from mixfa.errors import DataError, warn
from mixfa.estimators.arguments import check_count, make_generator
from mixfa.estimators.storage import write_model

TrainerArguments = Mapping[str, Any] | None


@dataclass(frozen=True)
class Fit:
    """All that a fit leaves. It is set in one step, so a fit that fails changes nothing."""

    encoding: TableEncoding
    module: Any  # an nn.Module with log_prob, impute, impute_draws and sample
    structure: dict[str, Any]  # the arguments from which ``_build_module`` makes it again
    record: dict[str, Any]  # converged, n_iter, curve, and the model's own figures


@dataclass(frozen=True)
class TrainingRows:
    encoding: TableEncoding
    values: Tensor
    weights: Tensor
    generator: torch.Generator
    trainer: TrainerArguments


class TableEstimator(BaseEstimator, ABC):
    """A joint distribution of a table's columns.

    ``X`` is a pandas or polars DataFrame or a NumPy array. ``y`` is ignored, and is there for
    scikit-learn's pipelines.
    """

    stored_as: ClassVar[str]
    encoding_class: ClassVar[type[TableEncoding]] = TableEncoding
    types: Mapping[Hashable, Any] | None
    random_state: Any

    @abstractmethod
    def _check_arguments(self) -> None: ...

    @abstractmethod
    def _build_module(self, encoding: TableEncoding, **structure: Any) -> Any: ...

    @abstractmethod
    def _train(self, rows: TrainingRows) -> Fit: ...

    @abstractmethod
    def _train_further(self, start: Fit, rows: TrainingRows, freeze: list[Hashable]) -> Fit: ...

    @abstractmethod
    def _headline(self) -> dict[str, Any]:
        """The few figures that describe the fit."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """The model's own results, by file name."""

    @abstractmethod
    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        """Functions that draw on a matplotlib Axes, by file name."""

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

    def report(self, path: str | os.PathLike[str], X: Table | None = None) -> None:
        """Write one self-contained HTML page. Given a table, its plots show the rows too."""
        from mixfa.report.page import write_report

        tables = {"columns": self._fit.encoding.overview(), **self._tables()}
        write_report(path, type(self).__name__, self._headline(), tables, self._plots(X))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as safetensors, atomically. ``mixfa.load`` opens it."""
        arguments = self.get_params(deep=False)
        if not isinstance(self.random_state, Integral):
            arguments["random_state"] = None
        description = {
            "estimator": self.stored_as,
            "arguments": {name: to_json(value) for name, value in arguments.items()},
            "columns": self._fit.encoding.to_json(),
            "structure": self._fit.structure,
            "record": self._fit.record,
        }
        write_model(path, description, self.module_.state_dict())

    @classmethod
    def _restore(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        model = cls(**{name: from_json(value) for name, value in description["arguments"].items()})
        encoding = cls.encoding_class.from_json(description["columns"])
        module = model._build_module(encoding, **description["structure"])
        module.load_state_dict(tensors)
        model._fitted = Fit(encoding, module, description["structure"], description["record"])
        return model

    @property
    def module_(self) -> Any:
        """The nn.Module. It takes the tensor that ``encode`` gives, and gradients flow through."""
        return self._fit.module

    @property
    def types_(self) -> dict[Hashable, str]:
        """Each column's type, declared or inferred."""
        return self._fit.encoding.types

    @property
    def converged_(self) -> bool:
        return self._fit.record["converged"]

    @property
    def n_iter_(self) -> int:
        return self._fit.record["n_iter"]

    @property
    def n_features_in_(self) -> int:
        return len(self.types_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.fromiter(self.types_, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    @property
    def _fit(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted

    @property
    def _device(self) -> torch.device:
        return next(self.module_.parameters()).device

    def _learn_encoding(self, frame: pd.DataFrame) -> TableEncoding:
        return TableEncoding.learn(frame, self.types)

    def _adopt(self, fit: Fit) -> Self:
        if not fit.record["converged"]:
            warn(
                f"The fit stopped after {fit.record['n_iter']} iterations without converging. "
                "Raise max_iter, or the trainer's own limit if you set one.",
                ConvergenceWarning,
            )
        self._fitted = fit
        return self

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
        weighted = values[informative], torch.from_numpy(weights)[informative]
        return TrainingRows(encoding, *weighted, make_generator(self.random_state), trainer)


class LatentEstimator(TransformerMixin, TableEstimator):
    """An estimator whose module also has ``scores`` and ``decode``."""

    @abstractmethod
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of ``transform``'s columns."""

    def transform(self, X: Table) -> pd.DataFrame:
        """Each row's posterior mean in the latent space, with the table's index."""
        frame = self._frame(X)
        with torch.no_grad():
            scores = self.module_.scores(self.encode(frame)).numpy(force=True)
        return pd.DataFrame(scores, frame.index, list(self.get_feature_names_out()))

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
            values = self.module_.decode(torch.from_numpy(scores).to(self._device))
        return self._fit.encoding.decode(values, frame.index)
