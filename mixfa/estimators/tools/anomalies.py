"""Flagging rows that a model finds unlikely, and the cells that make them so."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, OutlierMixin, clone
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mixfa.data.frames import Table, as_frame
from mixfa.errors import DataError
from mixfa.estimators.core.arguments import check_choice, make_generator
from mixfa.estimators.core.base import TableEstimator
from mixfa.estimators.core.rows import TrainerArguments

_TYPICAL_ROWS = 256
_MOST_CELLS = 5


class AnomalyDetector(OutlierMixin, BaseEstimator):
    """A threshold on any estimator's ``score_samples``, set on rows that its fit never saw.

    Of new rows like those, a share ``level`` at most is flagged, on average (split conformal
    prediction). A row's score is its log-probability less what each of its observed cells
    typically adds, so that rows with different gaps compare, whatever the columns' units.

    Parameters
    ----------
    model : a mixfa estimator
    level : float
    holdout : float
        The share of the table that sets the threshold. A copy of the model is fitted on the rest.
    prefit : bool
        The model is fitted already, and the whole table is new to it.
    random_state : int, NumPy generator or None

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

    def fit(self, X: Table, y: Any = None, trainer: TrainerArguments = None) -> Self:
        if not isinstance(self.model, TableEstimator):
            raise DataError(
                f"model must be a mixfa estimator with score_samples, not {self.model!r}."
            )
        for name, share in (("level", self.level), ("holdout", self.holdout)):
            if not isinstance(share, Real) or not 0 < share < 1:
                raise DataError(f"{name} must be a share between 0 and 1, not {share!r}.")
        check_choice("prefit", self.prefit, (False, True))
        generator = make_generator(self.random_state)
        frame = self.model._frame(X) if self.prefit else as_frame(X)
        order = torch.randperm(len(frame), generator=generator).numpy()
        count = len(frame) if self.prefit else round(self.holdout * len(frame))
        rank = int(self.level * (count + 1) + 1e-9)
        if not rank:
            raise DataError(
                f"level={self.level} needs {int(np.ceil(1 / self.level)) - 1} held-out rows or "
                f"more, and there are {count}. Raise level or holdout, or pass more rows."
            )
        model = self.model
        if not self.prefit:
            model = clone(model).fit(frame.iloc[order[count:]], trainer=trainer)
        self.model_ = model
        # From the model's own draws, so that the held-out rows stay exchangeable with new ones.
        drawn = model.module_.sample(_TYPICAL_ROWS, model._generator(generator.initial_seed()))
        self._typical = drawn.new_zeros(drawn.shape[1])
        self._typical = -self._surprises(drawn).mean(0).nan_to_num(0.0, 0.0, 0.0)
        self.reference_scores_ = np.sort(self.score_samples(frame.iloc[order[:count]]))
        self.threshold_ = float(self.reference_scores_[rank - 1])
        return self

    def score_samples(self, X: Table) -> np.ndarray:
        """Near zero for a typical row, and far below for an odd one, in nats."""
        check_is_fitted(self)
        return self._scores(self.model_.encode(X)).numpy(force=True)

    def decision_function(self, X: Table) -> np.ndarray:
        """Negative for a flagged row."""
        return self.score_samples(X) - self.threshold_

    def predict(self, X: Table) -> np.ndarray:
        """−1 for a flagged row and 1 for the rest, as in scikit-learn."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def p_values(self, X: Table) -> np.ndarray:
        """The share of held-out rows that are as unlikely as each row, itself included."""
        scores = self.score_samples(X)
        below = np.searchsorted(self.reference_scores_, scores, "right")
        return (below + 1) / (len(self.reference_scores_) + 1)

    def explain(self, X: Table) -> pd.DataFrame:
        """The cells behind each flagged row, one a line, under the row's own index label.

        The most surprising cell, given the others, is blanked until the row is no longer flagged,
        or five are. ``surprise`` is in nats, and ``expected`` is what the remaining cells predict.
        """
        check_is_fitted(self)
        model, frame = self.model_, self.model_._frame(X)
        values, columns = model.encode(frame), model._fit.encoding.modelled
        flagged = (self._scores(values) < self.threshold_).nonzero()[:, 0]
        values, active = values[flagged], torch.arange(len(flagged), device=values.device)
        blamed: list[tuple[int, int, float]] = []
        for _ in range(_MOST_CELLS):
            surprises = self._surprises(values[active]).nan_to_num(-torch.inf, neginf=-torch.inf)
            surprise, worst = surprises.max(1)
            active, surprise, worst = (
                part[surprise > -torch.inf] for part in (active, surprise, worst)
            )
            blamed += zip(active.tolist(), worst.tolist(), surprise.tolist(), strict=True)
            values[active, worst] = torch.nan
            active = active[self._scores(values[active]) < self.threshold_]
            if not len(active):
                break
        blamed.sort(key=lambda cell: cell[0])
        expected = model._fit.encoding.decode(model.module_.impute(values))
        lines = []
        for row, column, surprise_of_cell in blamed:
            name = columns[column].name
            given, guess = frame[name].iloc[int(flagged[row])], expected[name].iloc[row]
            lines.append((name, given, guess, surprise_of_cell))
        index = frame.index[[int(flagged[row]) for row, _, _ in blamed]]
        return pd.DataFrame(lines, index, ["column", "value", "expected", "surprise"])

    @torch.no_grad()
    def _scores(self, values: Tensor) -> Tensor:
        return self.model_.module_.log_prob(values) - (~values.isnan()).to(values) @ self._typical

    def _surprises(self, values: Tensor) -> Tensor:
        """How much each row's score rises without each cell; NaN for one that cannot be blanked."""
        surprises, whole = torch.full_like(values, torch.nan), self._scores(values)
        for place, column in enumerate(self.model_._fit.encoding.modelled):
            rows = ~values[:, place].isnan()
            if column.kind != "segment" and rows.any():  # a segment is given, not modelled
                blanked = values[rows].index_fill(
                    1, rows.new_tensor([place], dtype=torch.long), torch.nan
                )
                surprises[rows, place] = self._scores(blanked) - whole[rows]
        return surprises
