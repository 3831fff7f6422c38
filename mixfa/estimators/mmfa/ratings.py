"""The estimator of multimodal factor analysis for a long table of ratings."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.descriptions import descriptions_of
from mixfa.data.frames import Table, as_frame
from mixfa.data.schema.encoding import TableEncoding, require_columns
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
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.fitted import FittedEstimator
from mixfa.estimators.core.optimise import fit_em
from mixfa.estimators.core.result import FitResult, OptimisationRecord
from mixfa.estimators.core.rows import TrainerArguments, TrainingRows, checked_freeze
from mixfa.estimators.core.validation import HeldOut, ValidationRows, hold_out
from mixfa.estimators.mmfa.estimator import by_entry
from mixfa.estimators.mmfa.fitting import MAX_COMPONENTS, build_model
from mixfa.estimators.mmfa.rating_tables import RatingReader, encode_side, side_of_all_rows
from mixfa.models.mmfa.ratings import RatingModel
from mixfa.models.mmfa.start import start_from_spectrum
from mixfa.models.steps import EMSteps
from mixfa.utils.arguments import check_count, check_positive
from mixfa.utils.chunks import rows_per_chunk

MAX_COVARIANCE_ELEMENTS = 2**27
_DECIMALS = 6  # in a run's tables, so that a factor that was shrunk away reads as zero


@dataclass(frozen=True, kw_only=True)
class RatingRecord(OptimisationRecord):
    """The figures of a fit to ratings."""

    objective: float


class SparseMMFA(FittedEstimator[RatingModel, RatingRecord]):
    """MMFA for a long table of (row, column, value), in which an absent pair is missing.

    This is Bayesian matrix factorisation with side information. The *rows* are the items that are
    recommended, such as films, and may have side columns of any type. The *columns* are the users
    who rate them. Values are Gaussian, with an offset and a noise variance per column.

    Parameters
    ----------
    n_components : int, default=10
        The number of factors, at most 100. Those that the data do not need shrink to zero.
    row : hashable, default="row"
        The long table's column of row labels. The side table has it too.
    column : hashable, default="column"
        The long table's column of column labels.
    value : hashable, default="value"
        The long table's column of values.
    types : dict, optional
        The types of the side columns, as in ``MMFA``.
    bounds : dict, optional
        Maps ``value`` or a numeric side column to its (low, high), either of which may be None. A
        cell outside them is refused, and predictions never leave the range of the fitted values.
    modalities : dict, optional
        The modalities of the side columns, as in ``MMFA``.
    max_iter : int, default=500
        The maximum number of passes over the data.
    tol : float, default=1e-5
        Stop when the objective per value gains less than this per pass, averaged over five passes.
    random_state : int or NumPy generator, optional
        Seeds the initialisation.

    Attributes
    ----------
    row_scores_ : DataFrame of shape (rows, factors)
        The posterior mean of each row's scores.
    column_loadings_ : DataFrame of shape (columns, factors)
        The posterior mean of each column's loadings, in the values' units.
    row_offsets_, column_offsets_ : Series
        How far each row's, and each column's, expected value lies above the average.
    loadings_ : DataFrame of shape (side columns, factors)
        The side columns' loadings. A categorical column has a row for each level.
    n_components_ : int
        The number of factors.
    objective_ : float
        The final variational objective per value, in the values' units.
    log_likelihood_ : float
        The mean log-density of the fitted values, or of a sample of them in a long table, with the
        scores and loadings at their posterior means.
    types_ : dict
        The type of each side column, declared or inferred.
    descriptions_ : dict
        The question texts or variable labels that came with the columns.
    converged_ : bool
        Whether the fit met ``tol``.
    n_iter_ : int
        The number of passes over the data.
    module_ : torch.nn.Module
        The fitted module.

    References
    ----------
    Yilmaz, Y., Aktukmak, M. and Hero, A. O. (2021). Multimodal data fusion in high-dimensional
    heterogeneous datasets via generative models. *IEEE Transactions on Signal Processing*, 69.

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
    _record_class = RatingRecord
    _head_needs = ()
    _row_name, _columns_heading = "rating", "Side columns"
    held_out_note = (
        "From a second fit that never saw these values, in their own units. Warm rows had other "
        "values in that fit, and cold ones had none."
    )

    def __init__(
        self,
        n_components: int = 10,
        *,
        row: Hashable = "row",
        column: Hashable = "column",
        value: Hashable = "value",
        types: Mapping[Hashable, Any] | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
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
        self.bounds = bounds
        self.modalities = modalities
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @fit_method
    def fit(
        self,
        X: Table,
        y: Any = None,
        side: Table | None = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Fit the ratings, and any side information about the rows.

        Lines without a value are dropped, and a repeated pair counts each time it occurs.

        Parameters
        ----------
        X : DataFrame
            The long table, with the columns named by ``row``, ``column`` and ``value``.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        side : DataFrame, optional
            The row labels and columns that describe the rows. Lines that repeat a label must agree.
            It may include rows that have no ratings.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.
        validation : DataFrame or float, optional
            Ratings on which ``val/log_likelihood`` is logged for the trainer's logger and
            callbacks, per rating: a long table, or the fraction of ``X`` to hold out of the fit.

        Returns
        -------
        SparseMMFA
            The fitted estimator.
        """
        from mixfa.models.mmfa.rating_steps import RatingSteps

        self._check_before_fit(trainer, validation)
        pairs, values, held_out = self._ratings_to_fit(as_frame(X), validation, trainer)
        if values.min() == values.max():
            raise DataError(
                f"Every value in column {self.value!r} is {values[0]}. An absent pair is missing, "
                "not zero, so add lines for the pairs that are known to differ."
            )
        rows, row_labels = numbered(pairs[self.row])
        columns, column_labels = numbered(pairs[self.column])
        if len(column_labels) * (self.n_components + 1) ** 2 > MAX_COVARIANCE_ELEMENTS:
            raise DataError(
                f"{len(column_labels):,} columns × (n_components + 1)² is past the limit of "
                f"{MAX_COVARIANCE_ELEMENTS:,}. Use fewer components, or swap row and column."
            )
        side_table, side_encoding = pd.DataFrame(), ModalEncoding((), ())
        if side is not None:
            side_table = side_by_row(as_frame(side), self.row)
            types = self._resolve_types(self.types)
            side_encoding = ModalEncoding.learn_with(side_table, types, self.modalities)
            unrated = side_table.index[positions(row_labels, side_table.index, self.row) < 0]
            row_labels = pd.Index([*row_labels, *unrated], tupleize_cols=False)
        encoding = RatingEncoding(
            side_encoding.columns, side_encoding.modalities, row_labels, column_labels
        )
        table = side_of_all_rows(encoding, side_table)
        self._reader.check_bounds(self.bounds, encoding, values, pairs.index, table)
        training = self._training_rows(encoding, table, held_out, trainer)

        structure = {"n_components": int(self.n_components), "n_cells": 0}
        module = self._build_module(encoding, **structure)
        module.side.calibrate(table, training.weights)
        start_from_spectrum(module.side, table, training.weights, training.generator)
        steps = RatingSteps(module, (rows, columns, values), training.generator)
        record = self._run_em(steps, training, "train", steps.chunk_rows(len(table)))
        steps.finish(training.weights, training.process_group)
        module.side.match_margins(table, training.weights, steps.frozen[:, -1])
        structure["n_cells"] = len(module.seen_rows)
        fit = FitResult(encoding, module, structure, record)
        return self._adopt(
            fit, _scored_rows(training, rows, columns, values), descriptions_of(side_table)
        )

    @fit_method
    def finetune(
        self,
        X: Table,
        freeze: Iterable[str] = (),
        *,
        side: Table | None = None,
        trainer: TrainerArguments = None,
        validation: ValidationRows = None,
    ) -> Self:
        """Fold in new ratings, which may involve new rows and new columns.

        The fitted posterior is the prior, so only the rows and columns in ``X`` change, and those
        with many earlier ratings change least.

        Parameters
        ----------
        X : DataFrame
            The long table, with the columns named by ``row``, ``column`` and ``value``.
        freeze : iterable of {"scores", "loadings"}, default=()
            Keep the fitted rows' scores, or the fitted columns' loadings, fixed.
        side : DataFrame, optional
            The row labels and side columns of rows that the fit did not see.
        trainer : dict, optional
            Arguments for the Lightning Trainer, such as ``logger`` or ``callbacks``.
        validation : DataFrame or float, optional
            Ratings on which ``val/log_likelihood`` is logged for the trainer's logger and
            callbacks, per rating: a long table, or the fraction of ``X`` to hold out of the fit.

        Returns
        -------
        SparseMMFA
            The updated estimator.
        """
        from mixfa.models.mmfa.rating_updates import enlarged, update_for

        self._check_before_fit(trainer, validation)
        frozen, old = checked_freeze(freeze, ["scores", "loadings"]), self._encoding
        pairs, values, held_out = self._ratings_to_fit(self._reader.frame(X), validation, trainer)
        self._reader.check_bounds(self.bounds, old, values, pairs.index)
        known_labels, scores = self._known_rows(side)
        row_labels, rows = extended(known_labels, pairs[self.row], self.row)
        column_labels, columns = extended(old.column_labels, pairs[self.column], self.column)
        fitted = copy.deepcopy(self.module_).cpu()
        undescribed = fitted.side.score_mean.expand(len(row_labels) - len(known_labels), -1)
        new_scores = torch.cat([scores[len(old.row_labels) :].cpu(), undescribed])
        module = enlarged(fitted, new_scores, len(column_labels))
        module.limits = torch.stack(torch.cat([fitted.limits, torch.tensor(values)]).aminmax())

        n_frozen = (
            len(old.row_labels) if "scores" in frozen else 0,
            len(old.column_labels) if "loadings" in frozen else 0,
        )
        steps, ratings = update_for(module, (rows, columns, values), n_frozen, self.tol)
        encoding = replace(old, row_labels=row_labels, column_labels=column_labels)
        training = self._training_rows(encoding, ratings, held_out, trainer)
        size = rows_per_chunk(module.loadings.shape[1] ** 2)
        record = self._run_em(steps, training, "finetune", size)
        steps.store(ratings)
        structure = self._fit.structure | {"n_cells": len(module.seen_rows)}
        scored = _scored_rows(training, rows, columns, values)
        new_texts = (
            {} if side is None else descriptions_of(self._reader.side_frame(self._encoding, side))
        )
        fit = FitResult(encoding, module, structure, record)
        return self._adopt(fit, scored, self.descriptions_ | new_texts)

    def predict(self, X: Table, side: Table | None = None) -> np.ndarray:
        """Predict the value of each (row, column) pair.

        A cold-start row is predicted from its side columns. An unknown row without them is treated
        as the average row, and an unknown column as the average column.

        Parameters
        ----------
        X : DataFrame
            The pairs, in the columns named by ``row`` and ``column``.
        side : DataFrame, optional
            The row labels and side columns of rows that the fit did not see.

        Returns
        -------
        ndarray of shape (pairs,)
            The expected values, clipped to the range of the training values.
        """
        frame = self._reader.frame(X)
        require_columns([self.row, self.column], list(frame.columns), "predict needs")
        require_labels(frame[[self.row, self.column]])
        labels, scores = self._known_rows(side)
        # An unknown row has position −1, so it gets the mean scores.
        scores = torch.cat([scores, self.module_.side.score_mean[None]])
        rows = positions(labels, frame[self.row], self.row)
        columns = positions(self._encoding.column_labels, frame[self.column], self.column)
        with torch.no_grad():
            return self.module_(scores, *map(self._tensor, (rows, columns))).numpy(force=True)

    def score(self, X: Table, y: Any = None, side: Table | None = None) -> float:
        """Compute the negative mean squared error of `predict`.

        Parameters
        ----------
        X : DataFrame
            The long table, with the columns named by ``row``, ``column`` and ``value``.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        side : DataFrame, optional
            The row labels and side columns of rows that the fit did not see.

        Returns
        -------
        float
            The negative mean squared error, so that higher is better.
        """
        pairs, values = read_ratings(self._reader.frame(X), *self._reader)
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
        """Find the rows with the highest expected value for each of these columns.

        Parameters
        ----------
        columns : iterable
            The labels of the columns (users). An unknown one is treated as the average column.
        n : int, default=10
            The maximum number of rows to recommend to each.
        side : DataFrame, optional
            The row labels and side columns of new rows, which become candidates too.
        among : iterable, optional
            The labels of the candidate rows. By default, all rows of the fit and of ``side``.
        include_seen : bool, default=False
            Also recommend pairs that were rated in the training data.

        Returns
        -------
        DataFrame
            One line per recommendation: the column, "rank" from 1, the row and the expected value.
        """
        check_count("n", n)
        requested, (labels, scores) = _as_labels(columns), self._known_rows(side)
        candidates = np.arange(len(labels))
        if among is not None:
            named = _as_labels(among).unique()
            candidates = positions(labels, named, "among")
            unknown = named[candidates < 0]
            if len(unknown):
                raise DataError(
                    f"among has {unknown[0]}, which is not a known row. Describe it in side."
                )
        places = positions(self._encoding.column_labels, requested, self.column)
        indices = self._tensor(candidates), self._tensor(places)
        best = self.module_.top_rows(scores, *indices, n, not include_seen)
        rows, means = (part.numpy(force=True) for part in best)
        found = column_index, rank = np.nonzero(~np.isnan(means))
        fields = requested[column_index], rank + 1, labels[rows[found]], means[found]
        names = [self.column, "rank", self.row, self.value]
        return pd.DataFrame(dict(enumerate(fields))).set_axis(names, axis=1)

    @property
    def n_components_(self) -> int:
        """The number of factors."""
        return self.module_.side.n_components

    @property
    def objective_(self) -> float:
        """The final variational objective per value, in the values' units.

        After `fit` it includes the side columns. After `finetune` it is that of the new values,
        given the earlier ones. Earlier releases saved it in other units.
        """
        return self._fit.record.objective

    @property
    def row_scores_(self) -> pd.DataFrame:
        """The posterior mean of each row's scores."""
        index = self._encoding.row_labels.rename(self.row)
        return pd.DataFrame(self.module_.scores.numpy(force=True), index, self._factors)

    @property
    def column_loadings_(self) -> pd.DataFrame:
        """The posterior mean of each column's loadings, in the values' units."""
        slopes = (self.module_.scale * self.module_.loadings[:, :-1]).numpy(force=True)
        return pd.DataFrame(slopes, self._encoding.column_labels.rename(self.column), self._factors)

    @property
    def row_offsets_(self) -> pd.Series:
        """Each row's expected value minus the average row's, for the average column."""
        module = self.module_
        offsets = module.scale * (module.scores - module.side.score_mean) @ module.prior_mean[:-1]
        return pd.Series(offsets.numpy(force=True), self.row_scores_.index, name="offset")

    @property
    def column_offsets_(self) -> pd.Series:
        """Each column's expected value minus the average column's, for the average row."""
        module = self.module_
        centred = module.scale * (module.loadings - module.prior_mean)
        offsets = centred[:, -1] + centred[:, :-1] @ module.side.score_mean
        return pd.Series(offsets.numpy(force=True), self.column_loadings_.index, name="offset")

    @property
    def loadings_(self) -> pd.DataFrame:
        """The side columns' loadings, as in ``MMFA.loadings_``."""
        return by_entry(self.module_.side, self._encoding, self.module_.side.loadings[:, :-1])

    def _ratings_to_fit(
        self, frame: pd.DataFrame, validation: ValidationRows, trainer: TrainerArguments
    ) -> tuple[pd.DataFrame, np.ndarray, HeldOut | None]:
        """The pairs and values that are not held out, and the lines that are."""
        kept, held_out = hold_out(
            validation, frame, np.ones(len(frame)), self.random_state, trainer
        )
        pairs, values = read_ratings(frame.iloc[kept], *self._reader)
        # Lines without a value are dropped, so their weights would not match.
        return pairs, values, held_out and replace(held_out, weights=None)

    def _training_rows(
        self,
        encoding: RatingEncoding,
        table: Tensor,
        held_out: HeldOut | None,
        trainer: TrainerArguments,
    ) -> TrainingRows:
        """Wrap the table that the training plan iterates over, with a log of any held-out lines."""
        log, ones = None, table.new_ones(len(table))
        if held_out:
            log = held_out.log_with(self._reader.encode(encoding, held_out.table))
        return TrainingRows.agreed(encoding, table, ones, self.random_state, trainer, log)

    def _run_em(
        self, steps: EMSteps, rows: TrainingRows, stage: str, chunk_rows: int
    ) -> RatingRecord:
        label = f"{stage}/objective"
        objective, convergence = fit_em(
            steps, rows, label, chunk_rows=chunk_rows, max_iter=self.max_iter, tol=self.tol
        )
        return RatingRecord(objective=objective, **convergence)

    def _tensor(self, places: np.ndarray) -> Tensor:
        return torch.tensor(places, dtype=torch.long, device=self._device)

    def _known_rows(self, side: Table | None) -> tuple[pd.Index, Tensor]:
        """The labels and scores of the fitted rows, and then of the new ones in ``side``."""
        labels, scores = self._encoding.row_labels, self.module_.scores
        if side is None:
            return labels, scores
        if not self._encoding.modelled:
            raise DataError("The fit had no side columns. Leave side out, or fit again with it.")
        side_table = side_by_row(self._reader.side_frame(self._encoding, side), self.row)
        new = side_table[positions(labels, side_table.index, self.row) < 0]
        cells = encode_side(self._encoding, new)
        with torch.no_grad():
            cold_start = self.module_.side.scores(cells.to(self._device))
        return pd.Index([*labels, *new.index], tupleize_cols=False), torch.cat([scores, cold_start])

    def _check_arguments(self) -> None:
        check_count("n_components", self.n_components, most=MAX_COMPONENTS)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)

    def _build_module(self, encoding: TableEncoding, **structure: Any) -> RatingModel:
        assert isinstance(encoding, RatingEncoding)
        side = build_model(encoding, n_components=structure["n_components"])
        sizes = len(encoding.row_labels), len(encoding.column_labels), structure["n_cells"]
        return RatingModel(side, *sizes)

    @property
    def _reader(self) -> RatingReader:
        return RatingReader(self.row, self.column, self.value)

    @property
    def _encoding(self) -> RatingEncoding:
        assert isinstance(self._fit.encoding, RatingEncoding)
        return self._fit.encoding

    @property
    def _factors(self) -> list[str]:
        return list(self.loadings_.columns)

    @property
    def _factor_deviations(self) -> pd.Series:
        """The standard deviation of what each factor adds to the values."""
        return self.row_scores_.std() * (self.column_loadings_**2).mean() ** 0.5

    def _headline(self) -> dict[str, Any]:
        sizes = {"n_rows": len(self.module_.scores), "n_columns": len(self.module_.loadings)}
        return sizes | {"objective": self.objective_} | super()._headline()

    def _model_facts(self) -> dict[str, str]:
        shape = f"{len(self.module_.scores):,} rows × {len(self.module_.loadings):,} columns"
        unit = " per rating" if self._fit.size else ""  # an earlier release had other units
        return {
            "Matrix": f"{shape}, with {len(self.module_.seen_rows):,} rated pairs in all",
            "Factors": str(self.n_components_),
            "Objective": f"{self.objective_:.4f}{unit}",
        }

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        return {
            "factors": self._factor_deviations.to_frame("standard deviation in the values"),
            "side columns' loadings": self.loadings_,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "row_scores": pd.concat([self.row_offsets_, self.row_scores_], axis=1),
            "column_loadings": pd.concat([self.column_offsets_, self.column_loadings_], axis=1),
            "loadings": self.loadings_.rename_axis("column"),
        }
        return {name: table.round(_DECIMALS) for name, table in tables.items()}

    def _plots(self, X: Table | None) -> dict[str, Callable[[Any], Any]]:
        from mixfa.report.plots import convergence_plot, loadings_plot, strength_plot

        unit, title = "standard deviation in the values", "Side columns' loadings"
        plots = {"factors": partial(strength_plot, self._factor_deviations, unit=unit)}
        if self._encoding.modelled:
            plots["loadings"] = partial(loadings_plot, self.loadings_, title=title)
        return {**plots, "convergence": partial(convergence_plot, self._fit.record.curve)}

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return {"recommendations": self.recommend(self._encoding.column_labels)}


def _scored_rows(training: TrainingRows, *fields: np.ndarray) -> TrainingRows:
    """Replace the rows by the ratings' (row, column, value), which ``log_likelihood_`` scores."""
    ratings = torch.from_numpy(np.column_stack(fields))
    return replace(training, values=ratings, weights=ratings.new_ones(len(ratings)))


def _as_labels(labels: Hashable | Iterable[Hashable]) -> pd.Index:
    if isinstance(labels, Iterable) and not isinstance(labels, str):
        return pd.Index(list(labels), tupleize_cols=False)
    return pd.Index([labels], tupleize_cols=False)
