"""Choosing how many rows a fitted model counts for, by cross-validation on the new rows.

With p parameters, and a divergence D per row between the fitted model and the new rows' population,
the best count is about p / 2D, whatever the number of new rows. So it can be found on a part of
them, and the held-out likelihood has one peak along a ladder of counts.

No count reaches a fresh fit, as fine-tuning keeps the columns' transforms, the rank and a mixture's
members. So where the fitted model counts for little, a fresh fit is a candidate too.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from mixfa.data.schema.comparison import same_columns
from mixfa.estimators.core.folds import independent_rows, make_folds
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.core.trials import FAILED, Trials, shows_progress, traits_of

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator

DEFAULT_PRIOR_ROWS = 200.0  # where the new rows cannot tell
_LADDER = (1.0, 3.0, 12.0, 50.0, 200.0, 800.0, 3200.0, 12_800.0, 51_200.0)
# The ladder ends here, or at four times the new rows. It is shorter if they add columns or levels,
# as its top must then be fitted too.
_TOP, _TOP_IF_WIDER = 3200, 800
_MIN_IF_ABSENT = 12  # held-out rows cannot show that a column which they lack is being forgotten
_MAX_RATIO = 16  # to the rows that a trial fits; beyond it, the trial is the fitted model again
_MAX_LADDER_ROWS = 2000
_NEGLIGIBLE_SHARE = 1 / 8  # of the new rows
_MIN_GAIN = 1e-3  # in log-likelihood per row
# Few rows favour some candidate by chance. So a gain loses this many of its standard errors, and
# this much of the held-out rows' total log-likelihood times the new rows' share of the fit.
_CAUTION, _EVIDENCE = 0.5, 12.0
_MAX_DRIFT, _CHECKED_ROWS = 0.02, 2000

Start = Literal["unchanged", "fitted", "fresh"]


class Trial(NamedTuple):
    """A mean held-out log-likelihood, and the standard error of its gain on the first trial."""

    start: Start
    prior_rows: float | None
    fitted_rows: int
    held_out: float
    standard_error: float


class Choice(NamedTuple):
    """The best count, whether a fresh fit or the unchanged model did better, and the trials."""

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

    ``are_counts`` says whether whole weights stand for so many observations. The rows' generator is
    not advanced, so the final fit is the one that the chosen number would give.
    """
    from tqdm.auto import tqdm

    frozen = set(tuning.freeze)
    is_frozen = frozen >= set(model.freezable) or frozen >= set(tuning.names)
    if is_frozen and not traits_of(model).moves_if_frozen:
        return Choice(DEFAULT_PRIOR_ROWS)
    sample = independent_rows(rows, are_counts)
    if len(sample.values) < 2:
        return Choice(DEFAULT_PRIOR_ROWS)
    hidden = None if shows_progress(rows) else True
    with tqdm(desc="choosing prior_rows", unit=" fits", leave=False, disable=hidden) as bar:
        trials = Trials(model, start, tuning, make_folds(sample, tuning.mapping), bar.update)
        return _Search(trials, rows).run()


class _Search:
    """A walk along the ladder, and then perhaps a comparison with a fresh fit."""

    def __init__(self, trials: Trials, rows: TrainingRows) -> None:
        self.trials, self.rows = trials, rows
        training = trials.folds[0].training
        self.weights = torch.cat([fold.weights for fold in trials.folds])
        self.n_available = len(training.values)
        self.n_fitted = min(self.n_available, _MAX_LADDER_ROWS)
        # Counts are in the units of the weights, which need not be near 1.
        self.unit = 4.0 ** round(math.log(float(training.weights.mean()), 4))
        # Binary ICA draws that many rows for each segment.
        self.n_segments = max(1, round(math.prod(trials.model._replay_size(1.0))))
        self.is_absent = _lacks_fitted_part(rows, trials.tuning)
        least = _MIN_IF_ABSENT if self.is_absent else 0
        self.is_wider = not same_columns(trials.start.encoding, rows.encoding)
        n_new = float(rows.weights.sum()) / self.unit
        most = max(_TOP_IF_WIDER if self.is_wider else _TOP, 4 * n_new)
        *counts, top = (count for count in _LADDER if least <= count <= most)
        self.ladder = [self.unit * count for count in counts if count <= _MAX_RATIO * self.n_fitted]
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
        if (self._tuned(first) == FAILED).all():  # the final fit will name any fault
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
        if count not in self.scores:
            self.scores[count] = self.trials.tuned(count, self.n_fitted)
            self._note("fitted", count, self.n_fitted, self.scores[count])
        return self.scores[count]

    def _note(self, start: Start, count: float | None, n_rows: int, scores: Tensor) -> None:
        error = _standard_error(scores - self.scores[self.top], self.weights)
        self.table.append(Trial(start, count, n_rows, _mean(scores, self.weights), error))

    def _merit(self, count: float) -> float:
        """The cautious gain per row on the top of the ladder."""
        if count == self.top:
            return 0.0
        gains = self._tuned(count) - self.scores[self.top]
        error = _standard_error(gains, self.weights)
        return _mean(gains, self.weights) - _CAUTION * error - self._doubt(count)

    def _doubt(self, count: float) -> float:
        share = self.n_fitted / (self.n_fitted + count * self.n_segments / self.unit)
        return _EVIDENCE * share / len(self.weights)

    def _may_start_afresh(self, best: float) -> bool:
        counts_little = 2 * best <= self.rows.weights.sum()
        is_free = not self.trials.tuning.freeze and not self.is_absent
        return bool(counts_little) and is_free and _numbers_vary(self.rows)

    def _fresh_beats(self, best: float) -> bool:
        is_negligible = best <= _NEGLIGIBLE_SHARE * float(self.rows.weights.sum())
        if is_negligible and traits_of(self.trials.model).replays_whole_rows:
            return True  # a trial's short chains would not do a fresh fit justice
        tuned = self.scores[best]
        if self.n_available > self.n_fitted:  # unlike the count, this depends on the number of rows
            tuned = self.trials.tuned(best)
            self._note("fitted", best, self.n_available, tuned)
        fresh = self.trials.fresh()
        self._note("fresh", 0.0, self.n_available, fresh)
        return _mean(fresh - tuned, self.weights) > _MIN_GAIN + self._doubt(0) - self._doubt(best)


def climb(ladder: list[float], first: int, merit: Callable[[float], float]) -> None:
    """Evaluate counts from position ``first`` until the peak is passed.

    Above the ladder the merit is 0, so the peak is above any count whose merit is negative.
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
    """Whether fine-tuning has harmed the model, as refitting a biased one to its own samples does.

    It has if it is clearly worse even on the new ``rows``, or if it has moved far although no trial
    did better than ``start``. That distance is the Kullback–Leibler divergence, from samples.
    """
    is_same_design = start.structure.get("pattern") == tuned.structure.get("pattern")
    is_same_design &= same_columns(start.encoding, rows.encoding)
    if not is_same_design or len(rows.values) < 2:
        return False

    def losses(values: Tensor) -> Tensor:
        return start.module.log_prob(values) - tuned.module.log_prob(values)

    step = math.ceil(len(rows.values) / _CHECKED_ROWS)
    own, weights = losses(rows.values[::step]), rows.weights[::step]
    is_harmed = _mean(own, weights) > max(_MAX_DRIFT, _standard_error(own, weights))
    if choice.start == "unchanged" and not is_harmed:
        generator = torch.Generator().manual_seed(rows.generator.initial_seed() // 2)
        is_harmed = float(losses(start.module.sample(_CHECKED_ROWS, generator)).mean()) > _MAX_DRIFT
    return rows.process_group.broadcast(is_harmed)


def _nearest(counts: list[float], target: float) -> float:
    return min(counts, key=lambda count: abs(math.log(count / target)))


def _mean(scores: Tensor, weights: Tensor) -> float:
    return float(weights @ scores / weights.sum())


def _standard_error(scores: Tensor, weights: Tensor) -> float:
    """Of the weighted mean of two or more independent rows."""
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


def _numbers_vary(rows: TrainingRows) -> bool:
    """A fresh fit would give a constant column an unbounded density."""
    return all(
        len(cells[~cells.isnan()].unique()) > 1
        for column, cells in zip(rows.encoding.modelled, rows.values.T, strict=True)
        if column.kind in ("real", "positive")
    )
