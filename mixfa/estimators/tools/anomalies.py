"""Flagging rows that a model finds unlikely, and the cells that make them so."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, OutlierMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mixfa.data.frames import Table, as_frame
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.errors import DataError
from mixfa.estimators.core.activities import with_progress
from mixfa.estimators.core.fit_method import fit_method
from mixfa.estimators.core.rows import TrainerArguments, split_rows
from mixfa.estimators.core.table import TableEstimator
from mixfa.estimators.core.validation import ValidationRows
from mixfa.utils.arguments import check_choice, make_generator

_N_BASELINE_ROWS = 256
_MAX_EXPLAINED_CELLS = 5


@with_progress
class AnomalyDetector(OutlierMixin, BaseEstimator):
    """Flag rows that a model finds unlikely, with a controlled false positive rate.

    The threshold is calibrated on rows that the fit never saw (split conformal prediction). Of new
    rows that are exchangeable with those, the expected proportion flagged is at most ``level``.

    A row's score is log p(x_O) − Σ_{j∈O} b_j, where O is its observed cells and the baseline b_j is
    the model's expectation of log p(x_j | the other cells). Subtracting the baselines makes rows
    with different missing cells comparable, and removes the effect of the columns' units.

    Parameters
    ----------
    model : estimator
        Any mixfa estimator of a table that has ``score_samples``.
    level : float, default=0.05
        The bound on the false positive rate.
    holdout : float, default=0.2
        The proportion of the rows that calibrates the threshold. A clone of the model is fitted on
        the rest.
    prefit : bool, default=False
        Use ``model`` as it is, and calibrate on the whole table, which must be new to the model.
    random_state : int or NumPy generator, optional
        Seeds the split, and the draws that estimate the baselines.

    Attributes
    ----------
    model_ : estimator
        The fitted model.
    reference_scores_ : ndarray of shape (held-out rows,)
        The scores of the n held-out rows, in increasing order.
    threshold_ : float
        The ⌊level (n + 1)⌋-th smallest of those. A row is flagged if its score is lower.
    offset_ : float
        The same, under scikit-learn's name.
    n_features_in_ : int
        The number of columns in the fitted table.

    References
    ----------
    Vovk, Gammerman and Shafer (2005), "Algorithmic Learning in a Random World", Springer.

    Examples
    --------
    >>> import mixfa
    >>> penguins = mixfa.load_penguins().drop(columns="year")
    >>> detector = mixfa.AnomalyDetector(mixfa.MMFA(2, random_state=0), random_state=0)
    >>> odd = penguins[:1].assign(body_mass_g=9000)
    >>> detector.fit(penguins).explain(odd)["column"].tolist()
    ['body_mass_g']
    """

    def __init__(
        self,
        model: TableEstimator,
        level: float = 0.05,
        *,
        holdout: float = 0.2,
        prefit: bool = False,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.level = level
        self.holdout = holdout
        self.prefit = prefit
        self.random_state = random_state

    @fit_method
    def fit(
        self,
        X: Table,
        y: Any = None,
        trainer: TrainerArguments = None,
        *,
        validation: ValidationRows = None,
    ) -> Self:
        """Fit a clone of the model, unless ``prefit``, and calibrate the threshold.

        Parameters
        ----------
        X : DataFrame or array
            Rows that are mostly normal. At least 1 / ``level`` − 1 of them must be held out.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        trainer : dict, optional
            Arguments for the Lightning Trainer, passed on to the model's ``fit``.
        validation : DataFrame, array or float, optional
            Passed on too. A fraction is taken from the model's own rows, since a fit that stopped
            early on the calibration rows would make their scores too high.

        Returns
        -------
        AnomalyDetector
            The fitted detector.
        """
        self._check_arguments()
        generator = make_generator(self.random_state)
        frame = self.model._frame(X) if self.prefit else as_frame(X)
        refuse_matrix(frame)  # the model will see only some of its rows
        n_held_out = len(frame) if self.prefit else round(self.holdout * len(frame))
        held_out, training = split_rows(len(frame), n_held_out, generator)
        rank = int(self.level * (n_held_out + 1) + 1e-9)  # ⌊level (n + 1)⌋, safe from rounding
        if not rank:
            raise DataError(
                f"level={self.level} needs {int(np.ceil(1 / self.level)) - 1} held-out rows or "
                f"more, and there are {n_held_out} of n_samples={len(frame)}. Raise level or "
                "holdout, or pass more rows."
            )
        model = self.model
        if not self.prefit:
            rows = frame.iloc[training.numpy()]
            model = clone(model).fit(rows, trainer=trainer, validation=validation)
        self.model_ = model
        self._estimate_cell_baselines(generator.initial_seed())
        self.reference_scores_ = np.sort(self.score_samples(frame.iloc[held_out.numpy()]))
        self.threshold_ = float(self.reference_scores_[rank - 1])
        return self

    @property
    def offset_(self) -> float:
        """scikit-learn's name for ``threshold_``."""
        return self.threshold_

    @property
    def n_features_in_(self) -> int:
        """The number of columns in the fitted table, ignored ones included."""
        return self.model_.n_features_in_

    def score_samples(self, X: Table) -> np.ndarray:
        """Score each row: its log-probability minus the baselines of its observed cells.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        ndarray of shape (rows,)
            In nats. The lower the score, the more anomalous the row.
        """
        check_is_fitted(self)
        return self._scores(self.model_.encode(X)).numpy(force=True)

    def decision_function(self, X: Table) -> np.ndarray:
        """Compute each row's score minus ``threshold_``.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        ndarray of shape (rows,)
            Negative for a flagged row.
        """
        return self.score_samples(X) - self.threshold_

    def predict(self, X: Table) -> np.ndarray:
        """Label each row as an anomaly or not.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        ndarray of shape (rows,)
            −1 for a flagged row and 1 for the rest, as in scikit-learn.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    def p_values(self, X: Table) -> np.ndarray:
        """Compute conformal p-values, (1 + k) / (1 + n).

        Here k of the n held-out rows score no higher than the row does.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        ndarray of shape (rows,)
            A row is flagged when its p-value is at most ``level``.
        """
        scores = self.score_samples(X)
        below = np.searchsorted(self.reference_scores_, scores, "right")
        return (below + 1) / (len(self.reference_scores_) + 1)

    def explain(self, X: Table) -> pd.DataFrame:
        """List the cells that make each flagged row anomalous.

        A row's most surprising cell, given its others, is masked repeatedly, until the row is no
        longer flagged or five cells are masked.

        Parameters
        ----------
        X : DataFrame or array
            A table with the fitted columns.

        Returns
        -------
        DataFrame
            One line per masked cell, under its row's index label: the ``column``, its ``value``,
            the value ``expected`` from the remaining cells, and the ``surprise``, which is the rise
            in the row's score, in nats, when the cell is masked.
        """
        check_is_fitted(self)
        model, frame = self.model_, self.model_._frame(X)
        values, columns = model._encode_frame(frame), model.encoding_.modelled
        flagged = (self._scores(values) < self.threshold_).nonzero()[:, 0]
        cells, masked = self._mask_surprising_cells(values[flagged])
        expected = model._fit.encoding.decode(model._completion.impute(masked, keep_skips=False))
        records = []
        for row, column, surprise in cells:
            name = columns[column].name
            value = frame[name].iloc[int(flagged[row])]
            records.append((name, value, expected[name].iloc[row], surprise))
        index = frame.index[[int(flagged[row]) for row, _, _ in cells]]
        return pd.DataFrame(records, index, ["column", "value", "expected", "surprise"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.model, TableEstimator):
            tags.input_tags = get_tags(self.model).input_tags
            tags.input_tags.sparse = False  # its split of the rows is dense
        return tags

    def _check_arguments(self) -> None:
        if not isinstance(self.model, TableEstimator):
            raise DataError(
                f"model must be a mixfa estimator with score_samples, not {self.model!r}."
            )
        for name, value in (("level", self.level), ("holdout", self.holdout)):
            if not isinstance(value, Real) or not 0 < value < 1:
                raise DataError(f"{name} must be a proportion between 0 and 1, not {value!r}.")
        check_choice("prefit", self.prefit, (False, True))

    def _estimate_cell_baselines(self, seed: int) -> None:
        """Set b_j = E[log p(x_j | x_−j)] for each column, by Monte Carlo.

        The rows are drawn from the model, so that held-out rows stay exchangeable with new ones.
        """
        draws = self.model_.module_.sample(_N_BASELINE_ROWS, self.model_._generator(seed))
        # With baselines of zero, a cell's surprise is −log p(x_j | x_−j).
        self._cell_baselines = draws.new_zeros(draws.shape[1])
        self._cell_baselines = -self._surprises(draws).mean(0).nan_to_num(0.0, 0.0, 0.0)

    def _mask_surprising_cells(self, values: Tensor) -> tuple[list[tuple[int, int, float]], Tensor]:
        """Greedily mask each row's most surprising cell until the row is no longer flagged.

        Returns (row, column, surprise) for each masked cell, sorted by row, and the masked values.
        """
        values, active = values.clone(), torch.arange(len(values), device=values.device)
        cells: list[tuple[int, int, float]] = []
        for _ in range(_MAX_EXPLAINED_CELLS):
            surprises = self._surprises(values[active]).nan_to_num(-torch.inf, neginf=-torch.inf)
            surprise, worst = surprises.max(1)
            maskable = surprise > -torch.inf
            active, surprise, worst = active[maskable], surprise[maskable], worst[maskable]
            cells += zip(active.tolist(), worst.tolist(), surprise.tolist(), strict=True)
            values[active, worst] = torch.nan
            active = active[self._scores(values[active]) < self.threshold_]
            if not len(active):
                break
        return sorted(cells, key=lambda cell: cell[0]), values

    @torch.no_grad()
    def _scores(self, values: Tensor) -> Tensor:
        baselines = (~values.isnan()).to(values) @ self._cell_baselines
        return self.model_.module_.log_prob(values) - baselines

    def _surprises(self, values: Tensor) -> Tensor:
        """The rise in score from masking each cell, (rows, columns); NaN if it cannot be masked."""
        surprises, scores = torch.full_like(values, torch.nan), self._scores(values)
        for position, column in enumerate(self.model_._fit.encoding.modelled):
            rows = ~values[:, position].isnan()
            if column.kind != "segment" and rows.any():  # segments are conditioned on
                masked = values[rows]
                masked[:, position] = torch.nan
                surprises[rows, position] = self._scores(masked) - scores[rows]
        return surprises
