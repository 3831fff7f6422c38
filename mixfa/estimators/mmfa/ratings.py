"""MMFA for a long table of ratings, as users call it."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, as_frame
from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.modalities import ModalEncoding
from mixfa.data.schema.ratings import (
    RatingEncoding,
    extended,
    numbered,
    positions,
    read_ratings,
    require_labels,
    side_by_row,
)
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_count, check_positive
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows, checked_freeze
from mixfa.estimators.mmfa.estimator import build_model, check_rank
from mixfa.estimators.mmfa.rating_results import RatingRecord, RatingResults
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.start import start_from_spectrum
from mixfa.utils.chunks import rows_per_chunk

MAX_COVARIANCE_ELEMENTS = 2**27


class SparseMMFA(RatingResults):
    """MMFA for a long table of (row, column, value), in which an absent pair is missing.

    The rows are what has side columns and gets recommended, such as films. The columns are, say,
    the people who rate them.

    Parameters
    ----------
    n_components : int
        The number of factors. Those that the data do not need are shrunk away.
    row, column, value
        The names of the long table's three columns.
    types, modalities : dict, optional
        For the side columns, as in ``MMFA``.
    max_iter, tol
        As in ``MMFA``, but ``tol`` is the gain a value.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import mixfa
    >>> ratings = mixfa.simulate_ratings(n_rows=60, n_columns=80, n_values=2000, random_state=0)
    >>> model = mixfa.SparseMMFA(4, random_state=0).fit(ratings[["row", "column", "value"]])
    >>> model.recommend([0, 1], n=3).shape
    (6, 4)
    """

    stored_as = "SparseMMFA"
    encoding_class = RatingEncoding

    def __init__(
        self,
        n_components: int = 10,
        *,
        row: Hashable = "row",
        column: Hashable = "column",
        value: Hashable = "value",
        types: Mapping[Hashable, Any] | None = None,
        modalities: Mapping[Hashable, str] | None = None,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.row = row
        self.column = column
        self.value = value
        self.types = types
        self.modalities = modalities
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(
        self, X: Table, y: Any = None, side: Table | None = None, trainer: TrainerArguments = None
    ) -> Self:
        """Fit the ratings in ``X``. ``side`` has the row labels and columns that describe them."""
        from mixfa.models.mmfa.rating_steps import RatingSteps

        self._check_arguments()
        pairs, values = read_ratings(as_frame(X), self.row, self.column, self.value)
        if values.min() == values.max():
            raise DataError(
                f"Every value in column {self.value!r} is {values[0]}. An absent pair is missing, "
                "not zero, so add lines for the pairs that are known to differ."
            )
        (rows, row_labels), (columns, column_labels) = map(
            numbered, (pairs[self.row], pairs[self.column])
        )
        if len(column_labels) * (self.n_components + 1) ** 2 > MAX_COVARIANCE_ELEMENTS:
            raise DataError(
                f"{len(column_labels):,} columns × (n_components + 1)² is past the limit of "
                f"{MAX_COVARIANCE_ELEMENTS:,}. Use fewer components, or swap row and column."
            )
        described, read = pd.DataFrame(), ModalEncoding((), ())
        if side is not None:
            described = side_by_row(as_frame(side), self.row)
            read = ModalEncoding.learn_with(
                described, self._resolve_types(self.types), self.modalities
            )
            unrated = described.index[positions(row_labels, described.index, self.row) < 0]
            row_labels = pd.Index([*row_labels, *unrated], tupleize_cols=False)
        encoding = RatingEncoding(read.columns, read.modalities, row_labels, column_labels)
        table = _side_values(encoding, described, row_labels)
        training = TrainingRows.agreed(
            encoding, table, table.new_ones(len(table)), self.random_state, trainer
        )

        structure = {"n_components": int(self.n_components), "n_cells": 0}
        module = self._build_module(encoding, **structure)
        module.side.calibrate(table, training.weights)
        start_from_spectrum(module.side, table, training.weights, training.generator)
        steps = RatingSteps(module, (rows, columns, values), training.generator)
        limits: dict[str, Any] = {
            "max_iter": self.max_iter,
            "tol": self.tol * len(values) / len(table),
        }
        objective, progress = fit_em(
            steps, training, "train/objective", chunk_rows=steps.chunk_rows(len(table)), **limits
        )
        steps.finish(training.weights, training.process_group)
        module.side.match_margins(table, training.weights, steps.frozen[:, -1])
        structure["n_cells"] = len(module.seen_rows)
        record = RatingRecord(objective=objective, **progress)
        return self._adopt(FitResult(encoding, module, structure, record), training.process_group)

    def finetune(
        self,
        X: Table,
        freeze: Iterable[str] = (),
        *,
        side: Table | None = None,
        trainer: TrainerArguments = None,
    ) -> Self:
        """Fold in further ratings, which may be of new rows and by new columns.

        Only the rows and columns that they touch move, each by as much as its earlier ratings
        allow. ``freeze`` takes "scores" and "loadings", to hold those of the fit. ``side``
        describes new rows.
        """
        from mixfa.models.mmfa.rating_updates import RatingUpdate, enlarged

        self._check_arguments()
        frozen, old = checked_freeze(freeze, ["scores", "loadings"]), self._encoding
        pairs, values = read_ratings(as_frame(X), self.row, self.column, self.value)
        described, scores = self._known_rows(side)
        row_labels, rows = extended(described, pairs[self.row], self.row)
        column_labels, columns = extended(old.column_labels, pairs[self.column], self.column)
        fitted = copy.deepcopy(self.module_).cpu()
        unknown = fitted.side.score_mean.expand(len(row_labels) - len(described), -1)
        new_scores = torch.cat([scores[len(old.row_labels) :].cpu(), unknown])
        module = enlarged(fitted, new_scores, len(column_labels))
        module.limits = torch.tensor(
            [min(values.min(), fitted.limits[0]), max(values.max(), fitted.limits[1])],
            dtype=torch.float64,
        )

        (rows, at), (columns, across) = (
            own.unique(return_inverse=True) for own in map(torch.tensor, (rows, columns))
        )
        free = (
            (rows >= len(old.row_labels)) | ("scores" not in frozen),
            (columns >= len(old.column_labels)) | ("loadings" not in frozen),
        )
        lines = torch.stack([at, across, (torch.tensor(values) - module.centre) / module.scale], 1)
        encoding = replace(old, row_labels=row_labels, column_labels=column_labels)
        training = TrainingRows.agreed(
            encoding, lines, lines.new_ones(len(lines)), self.random_state, trainer
        )
        steps = RatingUpdate(module, rows, columns, free, self.tol)
        size = rows_per_chunk(module.loadings.shape[1] ** 2)
        objective, progress = fit_em(
            steps,
            training,
            "finetune/objective",
            chunk_rows=size,
            max_iter=self.max_iter,
            tol=self.tol,
        )
        steps.store(module, lines)
        structure = self._fit.structure | {"n_cells": len(module.seen_rows)}
        record = RatingRecord(objective=objective, **progress)
        return self._adopt(FitResult(encoding, module, structure, record), training.process_group)

    def predict(self, X: Table, side: Table | None = None) -> np.ndarray:
        """The expected value of each (row, column) pair.

        A row that the fit never saw is known by its line in ``side``. Without one, and for a new
        column, the answer is that for an average one.
        """
        frame = as_frame(X)
        require_columns([self.row, self.column], list(frame.columns), "predict needs")
        require_labels(frame[[self.row, self.column]])
        labels, scores = self._known_rows(side)
        scores = torch.cat([scores, self.module_.side.score_mean[None]])  # found at −1
        rows = positions(labels, frame[self.row], self.row)
        columns = positions(self._encoding.column_labels, frame[self.column], self.column)
        with torch.no_grad():
            return self.module_(scores, *map(self._tensor, (rows, columns))).numpy(force=True)

    def score(self, X: Table, y: Any = None, side: Table | None = None) -> float:
        """Minus the mean squared error, so that higher is better."""
        pairs, values = read_ratings(as_frame(X), self.row, self.column, self.value)
        return -float(np.mean((self.predict(pairs, side) - values) ** 2))

    def recommend(
        self,
        columns: Iterable[Hashable],
        n: int = 10,
        *,
        side: Table | None = None,
        among: Iterable[Hashable] | None = None,
        include_seen: bool = False,
    ) -> pd.DataFrame:
        """For each of these columns, the ``n`` rows with the highest expected value, in long form.

        The candidates are the rows of the fit and of ``side``, or those of them in ``among``.
        Pairs that the fit saw are left out, unless ``include_seen``.
        """
        check_count("n", n)
        wanted, (labels, scores) = _as_labels(columns), self._known_rows(side)
        candidates = np.arange(len(labels))
        if among is not None:
            named = _as_labels(among).unique()
            candidates = positions(labels, named, "among")
            for place in np.flatnonzero(candidates < 0)[:1]:
                raise DataError(
                    f"among has {named[place]}, which is no known row. Describe it in side."
                )
        places = positions(self._encoding.column_labels, wanted, self.column)
        rows, means = (
            part.numpy(force=True)
            for part in self.module_.best_rows(
                scores, self._tensor(candidates), self._tensor(places), n, not include_seen
            )
        )
        owner, rank = np.nonzero(~np.isnan(means))
        found = [wanted[owner], rank + 1, labels[rows[owner, rank]], means[owner, rank]]
        return pd.DataFrame(dict(enumerate(found))).set_axis(
            [self.column, "rank", self.row, self.value], axis=1
        )

    def _tensor(self, places: np.ndarray) -> Tensor:
        return torch.tensor(places, dtype=torch.long, device=self._device)

    def _known_rows(self, side: Table | None) -> tuple[pd.Index, Tensor]:
        """The labels and scores of the fitted rows, and then of the new ones in ``side``."""
        labels, scores = self._encoding.row_labels, self.module_.scores
        if side is None:
            return labels, scores
        if not self._encoding.modelled:
            raise DataError("The fit had no side columns. Leave side out, or fit again with it.")
        frame, needed = as_frame(side), [self.row, *(c.name for c in self._encoding.modelled)]
        described = side_by_row(frame.loc[:, frame.columns.isin(needed)], self.row)
        new = described[positions(labels, described.index, self.row) < 0]
        with torch.no_grad():
            cold = self.module_.side.scores(self._encoding.encode(new).to(self._device))
        return pd.Index([*labels, *new.index], tupleize_cols=False), torch.cat([scores, cold])

    def _check_arguments(self) -> None:
        check_rank(self.n_components, auto=False)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)

    def _build_module(self, encoding: Any, **structure: Any) -> RatingModel:
        side = build_model(encoding, n_components=structure["n_components"])
        sizes = len(encoding.row_labels), len(encoding.column_labels), structure["n_cells"]
        return RatingModel(side, *sizes)

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return {"recommendations": self.recommend(self._encoding.column_labels)}


def _as_labels(labels: Any) -> pd.Index:
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return pd.Index(list(labels) if many else [labels], tupleize_cols=False)


def _side_values(encoding: RatingEncoding, described: pd.DataFrame, labels: pd.Index) -> Tensor:
    values = torch.full((len(labels), len(encoding.modelled)), torch.nan, dtype=torch.float64)
    if encoding.modelled:
        values[labels.get_indexer(described.index)] = encoding.encode(described)
    return values
