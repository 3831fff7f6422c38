"""Choosing how many rows a fitted model counts for, by cross-validation on the new rows.

Suppose the model has p parameters, and its Kullback–Leibler divergence from the new rows'
population is D per row. The best count is then about p / 2D, whatever the number of new rows. It
can therefore be found on a subset of them. The search runs along a *ladder*, a geometric grid of
counts, on which the held-out likelihood has a single peak.

Even a count of zero is not a fresh fit, because fine-tuning keeps the columns' transforms, the rank
and a mixture's members. If the best count is small, a fresh fit is therefore tried too.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.comparison import same_columns
from mixfa.estimators.core.folds import independent_rows, make_folds
from mixfa.estimators.core.result import FitResult, TuningRecord
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.core.trials import FAILED, Trials, traits_of
from mixfa.utils.progress import phase

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator

DEFAULT_PRIOR_ROWS = 200.0  # used if the new rows cannot support a search
_LADDER = (1.0, 3.0, 12.0, 50.0, 200.0, 800.0, 3200.0, 12_800.0, 51_200.0)
# The ladder ends at this count, or at four times the new rows if that is more. It is shorter if the
# rows add columns or levels, as the unchanged model cannot then stand in for its top.
_TOP, _TOP_IF_WIDER = 3200, 800
_MIN_IF_ABSENT = 12  # the least count if a fitted column is absent: no trial sees it forgotten
_MANY_EXPECTED = 5.0  # rows of a level, which are then rarely all missed by chance
_MAX_RATIO = 16  # of a count to a trial's rows; above it, the model hardly changes
_MAX_LADDER_ROWS = 2000
_NEGLIGIBLE_SHARE = 1 / 8  # of the new rows
_MIN_GAIN = 1e-3  # in log-likelihood per row
# With few rows, some candidate wins by chance. A gain is therefore reduced by _CAUTION standard
# errors, and by _EVIDENCE nats in total, times the new rows' share of the fit.
_CAUTION, _EVIDENCE = 0.5, 12.0
_MAX_DRIFT, _CHECKED_ROWS = 0.02, 2000

Start = Literal["unchanged", "fitted", "fresh"]


class Trial(NamedTuple):
    """One candidate's mean held-out log-likelihood.

    The standard error is that of its difference from the top of the ladder, which is tried first.
    """

    start: Start
    prior_rows: float | None
    fitted_rows: int
    held_out: float
    standard_error: float


class Choice(NamedTuple):
    """The best count, the kind of start that did best, and the trials that were compared."""

    prior_rows: float
    start: Start = "fitted"
    trials: tuple[Trial, ...] = ()


def choose_prior_rows(
    model: "TableEstimator",
    start: FitResult,
    rows: TrainingRows,
    tuning: FineTuning,
    are_counts: bool,
) -> Choice:
    """Compare trial fits on held-out rows. Every process gets the same choice.

    ``are_counts`` says whether a whole-number weight stands for that many observations. The rows'
    generator is not advanced, so the final fit is the same as if the user had passed the chosen
    count.
    """
    frozen = set(tuning.freeze)
    is_frozen = frozen >= set(model.freezable) or frozen >= set(tuning.names)
    if is_frozen and not traits_of(model).moves_if_frozen:
        return Choice(DEFAULT_PRIOR_ROWS)
    sample = independent_rows(rows, are_counts)
    if len(sample.values) < 2:
        return Choice(DEFAULT_PRIOR_ROWS)
    with phase("choosing prior_rows, fit") as fits:
        trials = Trials(model, start, tuning, make_folds(sample, tuning.mapping), fits.advance)
        return _Search(trials, rows).run()


class _Search:
    """A hill climb along the ladder of counts, and then perhaps a comparison with a fresh fit."""

    def __init__(self, trials: Trials, rows: TrainingRows) -> None:
        self.trials, self.rows = trials, rows
        training = trials.folds[0].training
        self.weights = torch.cat([fold.weights for fold in trials.folds])
        self.n_available = len(training.values)
        self.n_fitted = min(self.n_available, _MAX_LADDER_ROWS)
        # Counts are in the units of the weights, which need not be near 1.
        self.unit = 4.0 ** round(math.log(float(training.weights.mean()), 4))
        # In binary ICA the count applies to each segment.
        self.n_segments = max(1, round(math.prod(trials.model._replay_size(1.0))))
        self.is_absent = _lacks_fitted_part(rows, trials.tuning)
        least: float = _MIN_IF_ABSENT if self.is_absent else 0
        if traits_of(trials.model).replays_whole_rows and _lacks_common_level(rows, trials):
            least = DEFAULT_PRIOR_ROWS  # a few dozen samples cannot recall what goes with it
        self.is_wider = not same_columns(trials.start.encoding, rows.encoding)
        n_new = float(rows.weights.sum()) / self.unit
        most = max(_TOP_IF_WIDER if self.is_wider else _TOP, 4 * n_new)
        *counts, top = (count for count in _LADDER if least <= count <= most)
        useful = max(least, _MAX_RATIO * self.n_fitted)
        self.ladder = [self.unit * count for count in counts if count <= useful]
        self.top = self.unit * top
        self.scores: dict[float, Tensor] = {}
        self.table: list[Trial] = []

    def run(self) -> Choice:
        if not self.is_wider:
            # The fitted model stands in for the top of the ladder, whose fits are the slowest.
            self.scores[self.top] = self.trials.unchanged()
            self._note("unchanged", None, 0, self.scores[self.top])
        default = self.unit * DEFAULT_PRIOR_ROWS
        first = _nearest(self.ladder, min(self.unit * self.n_fitted, default) / self.n_segments)
        self._tuned(self.top)
        if (self._tuned(first) == FAILED).all():  # the final fit will report the cause
            return Choice(DEFAULT_PRIOR_ROWS)
        climb(self.ladder, self.ladder.index(first), self._merit)
        merits = {count: self._merit(count) for count in self.scores}
        ties = [count for count in merits if merits[count] >= max(merits.values()) - _MIN_GAIN]
        best = _nearest(ties, default)
        start: Start = "fitted"
        if best == self.top and not self.is_wider and not self.trials.tuning.freeze:
            start = "unchanged"
        elif self._may_start_afresh(best) and self._fresh_beats(best):
            start = "fresh"
        return Choice(best, start, tuple(self.table))

    def _tuned(self, count: float) -> Tensor:
        """The held-out rows' log-likelihoods after fine-tuning with this count. They are cached."""
        if count not in self.scores:
            self.scores[count] = self.trials.tuned(count, self.n_fitted)
            self._note("fitted", count, self.n_fitted, self.scores[count])
        return self.scores[count]

    def _note(self, start: Start, count: float | None, n_rows: int, scores: Tensor) -> None:
        error = _standard_error(scores - self.scores[self.top], self.weights)
        self.table.append(Trial(start, count, n_rows, _mean(scores, self.weights), error))

    def _merit(self, count: float) -> float:
        """The gain per row over the top of the ladder, less the allowances for chance."""
        if count == self.top:
            return 0.0
        gains = self._tuned(count) - self.scores[self.top]
        error = _standard_error(gains, self.weights)
        return _mean(gains, self.weights) - _CAUTION * error - self._doubt(count)

    def _doubt(self, count: float) -> float:
        """The gain per row that a count must show. It grows with the new rows' share."""
        share = self.n_fitted / (self.n_fitted + count * self.n_segments / self.unit)
        return _EVIDENCE * share / len(self.weights)

    def _may_start_afresh(self, best: float) -> bool:
        counts_little = 2 * best <= self.rows.weights.sum()
        is_free = not self.trials.tuning.freeze and not self.is_absent
        return bool(counts_little) and is_free and _numbers_vary(self.rows)

    def _fresh_beats(self, best: float) -> bool:
        is_negligible = best <= _NEGLIGIBLE_SHARE * float(self.rows.weights.sum())
        if is_negligible and traits_of(self.trials.model).replays_whole_rows:
            return True  # a trial's chains are too short to judge a fresh fit
        tuned = self.scores[best]
        if self.n_available > self.n_fitted:  # this comparison depends on the number of rows
            tuned = self.trials.tuned(best)
            self._note("fitted", best, self.n_available, tuned)
        fresh = self.trials.fresh()
        self._note("fresh", 0.0, self.n_available, fresh)
        return _mean(fresh - tuned, self.weights) > _MIN_GAIN + self._doubt(0) - self._doubt(best)


def trial_table(tuning: TuningRecord | None) -> pd.DataFrame:
    """The trials, in increasing order of the earlier model's count."""
    table = pd.DataFrame(tuning.get("trials", []) if tuning else [], columns=list(Trial._fields))
    table["prior_rows"] = table["prior_rows"].astype(float).fillna(math.inf)
    return table.sort_values(["prior_rows", "fitted_rows"]).set_index("prior_rows")


def climb(ladder: list[float], first: int, merit: Callable[[float], float]) -> None:
    """Evaluate the counts outwards from position ``first``, until the peak is passed.

    The merit is relative to the top of the ladder, where it is 0. So if a count's merit is
    negative, the peak lies above that count.
    """
    place = first
    while place > 0 and merit(ladder[place]) > _MIN_GAIN:
        if merit(ladder[place - 1]) <= merit(ladder[place]) + _MIN_GAIN:
            break
        place -= 1
    if place == first:
        for lower, higher in pairwise(ladder[first:]):
            if merit(higher) <= merit(lower) + _MIN_GAIN and merit(lower) > -_MIN_GAIN:
                break


@torch.no_grad()
def has_drifted(start: FitResult, tuned: FitResult, rows: TrainingRows, choice: Choice) -> bool:
    """Whether fine-tuning has harmed the model, as refitting a biased one to its samples can.

    There are two signs of harm. The tuned model may be clearly worse than ``start`` even on the new
    ``rows``. Or it may have moved far although no trial did better than ``start``, as measured by a
    Monte Carlo estimate of the Kullback–Leibler divergence.
    """
    is_same_design = start.structure.get("pattern") == tuned.structure.get("pattern")
    is_same_design &= same_columns(start.encoding, rows.encoding)
    if not is_same_design or len(rows.values) < 2:
        return False

    def losses(values: Tensor) -> Tensor:
        return start.module.log_prob(values) - tuned.module.log_prob(values)

    step = math.ceil(len(rows.values) / _CHECKED_ROWS)
    row_losses, weights = losses(rows.values[::step]), rows.weights[::step]
    is_harmed = _mean(row_losses, weights) > max(_MAX_DRIFT, _standard_error(row_losses, weights))
    if choice.start == "unchanged" and not is_harmed:
        generator = torch.Generator().manual_seed(rows.generator.initial_seed() // 2)
        is_harmed = float(losses(start.module.sample(_CHECKED_ROWS, generator)).mean()) > _MAX_DRIFT
    return rows.process_group.broadcast(is_harmed)


def _nearest(counts: list[float], target: float) -> float:
    return min(counts, key=lambda count: abs(math.log(count / target)))


def _mean(scores: Tensor, weights: Tensor) -> float:
    return float(weights @ scores / weights.sum())


def _standard_error(scores: Tensor, weights: Tensor) -> float:
    """The standard error of the weighted mean of at least two independent rows."""
    terms = weights / weights.sum() * (scores - _mean(scores, weights))
    return float(terms.norm()) * math.sqrt(len(terms) / (len(terms) - 1))


def _lacks_fitted_part(rows: TrainingRows, tuning: FineTuning) -> bool:
    """Whether a fitted column, segment or group has no new row."""
    for position, levels in zip(tuning.mapping.columns, tuning.mapping.levels, strict=True):
        cells = rows.values[:, position]
        is_segment = rows.encoding.modelled[position].kind == "segment"
        if cells.isnan().all() or (is_segment and not set(levels) <= set(cells.unique().tolist())):
            return True
    return False


def _lacks_common_level(rows: TrainingRows, trials: Trials) -> bool:
    """Whether a level has no new row, though the fitted model expects it in many of them."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        drawn = trials.tuning.mapping.remap(trials.start.module.sample(_CHECKED_ROWS, generator))
    for column, new, old in zip(rows.encoding.modelled, rows.values.T, drawn.T, strict=False):
        if column.levels:
            levels, counts = old[~old.isnan()].unique(return_counts=True)
            expected = counts / _CHECKED_ROWS * (~new.isnan()).sum()
            if (expected[~torch.isin(levels, new)] >= _MANY_EXPECTED).any():
                return True
    return False


def _numbers_vary(rows: TrainingRows) -> bool:
    """Whether every continuous column varies. A fresh fit of a constant one is unbounded."""
    return all(
        len(cells[~cells.isnan()].unique()) > 1
        for column, cells in zip(rows.encoding.modelled, rows.values.T, strict=True)
        if column.kind in ("real", "positive")
    )
