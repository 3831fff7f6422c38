"""Quick trial fits to folds of the new rows, each scored on the rows that it held out."""

import copy
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.core.folds import Fold
from mixfa.estimators.core.result import FitResult
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.utils.warning_filters import ignoring

if TYPE_CHECKING:
    from mixfa.estimators.core.table import TableEstimator

# The score of a row that a trial finds impossible, or of a trial that fails. It is finite, so that
# the other rows still tell two such trials apart.
FAILED = -1e9
Model = TypeVar("Model")


class Traits(NamedTuple):
    """What the search for ``prior_rows`` needs to know about one kind of model.

    Attributes
    ----------
    quick : dict
        Cheaper arguments for the trials, which only have to be ranked. The model's own value is
        kept if it is cheaper still.
    moves_if_frozen : bool
        Whether its components' or features' proportions are refitted with every part frozen.
    replays_whole_rows : bool
        Whether each replay sample must have a weight of one. The samples are then few, and mostly
        add noise at either end of the ladder. So the unchanged model stands in for a very large
        count, and a fresh fit for a very small one.
    curve_prefix : str
        The prefix of the key under which fine-tuning logs its training curve.
    """

    quick: Mapping[str, float] = {}
    moves_if_frozen: bool = False
    replays_whole_rows: bool = False
    curve_prefix: str = "train"


_LOOSE = {"tol": 1e-3, "n_init": 1, "max_iter": 100}
_TRAITS = {
    **dict.fromkeys(
        ["MixedFactorAnalysis", "IRT"], Traits(_LOOSE | {"tol": 3e-3}, curve_prefix="finetune")
    ),
    "MMFA": Traits({"tol": 3e-4}, curve_prefix="finetune"),
    # The class model does not affect the likelihood, so a trial skips the search for it.
    "FactorMixture": Traits({"n_clusters": 1}, moves_if_frozen=True),
    "GLFM": Traits(
        {"n_chains": 8, "max_iter": 30, "burn_in": 15, "thin": 5},
        moves_if_frozen=True,
        replays_whole_rows=True,
    ),
    "GrassmannModel": Traits(_LOOSE | {"n_init": 2}),
    "BinaryICA": Traits(_LOOSE),
    "LinearIVAE": Traits(_LOOSE),
}


def traits_of(model: "TableEstimator") -> Traits:
    return _TRAITS.get(model.stored_as, Traits())


def with_arguments(model: Model, arguments: Mapping[str, Any]) -> Model:
    """A shallow copy of an estimator with some attributes replaced. It shares the fitted state."""
    changed = copy.copy(model)
    vars(changed).update(arguments)
    return changed


def _quick(model: "TableEstimator") -> "TableEstimator":
    """A copy of the model with the cheaper arguments that trials use."""
    arguments = dict(traits_of(model).quick)
    for name, limit in arguments.items():
        if (given := getattr(model, name)) not in (None, "auto"):
            arguments[name] = max(given, limit) if name == "tol" else min(given, limit)
    if "burn_in" in arguments:  # it must leave a draw, however few the sweeps
        arguments["burn_in"] = min(arguments["burn_in"], arguments["max_iter"] // 2)
    return with_arguments(model, arguments)


def _trial_replay_size(count: int, weight: float) -> tuple[int, float]:
    """Reduce the replay samples for a trial, keeping their total weight.

    A trial draws a quarter as many, or down to a sixteenth if their total weight is small. It draws
    more than that if a sample would otherwise outweigh a real row.
    """
    total = count * weight
    fewer = round(max(np.clip(20 * total, count / 16, count / 4), min(count, total)))
    return fewer, total / max(fewer, 1)


@dataclass(frozen=True)
class Trials:
    """Fits and scores the candidates of the search.

    Each public method returns the log-likelihoods of the held-out rows of all folds, of shape
    (rows,). The folds are divided among the processes, which all get the same result. ``advance``
    is called after each fit, to show progress.
    """

    model: "TableEstimator"
    start: FitResult
    tuning: FineTuning
    folds: list[Fold]
    advance: Callable[[], object]

    def unchanged(self) -> Tensor:
        """Score the fitted model as it is. The new rows must add no column or level."""
        return self._scores(lambda _: self.start)

    def tuned(self, prior_rows: float, max_rows: int | None = None) -> Tensor:
        """Score the model after fine-tuning on each fold's training rows, or on ``max_rows``."""
        model = _quick(self.model)
        size = _trial_replay_size(*model._replay_size(prior_rows))
        # Without this key a FactorMixture leaves its classes alone.
        structure = {key: value for key, value in self.start.structure.items() if key != "classes"}
        start = replace(self.start, structure=structure)

        def fit(rows: TrainingRows) -> FitResult:
            rows = rows.subset(slice(max_rows))
            tuning = replace(self.tuning, prior_rows=prior_rows, n_new_rows=len(rows.values))
            return model._finetune_with_replay(start, rows, tuning, size)

        return self._scores(fit)

    def fresh(self) -> Tensor:
        """Score a model that is fitted from scratch to each fold's training rows."""
        model = _quick(self.model)
        return self._scores(lambda rows: model._train_trial(rows, self.start))

    def _scores(self, fit: Callable[[TrainingRows], FitResult]) -> Tensor:
        group = self.folds[0].training.process_group
        numbers = range(len(self.folds))[group.round_robin]
        gathered = group.all_gather({number: self._score(fit, number) for number in numbers})
        by_fold = {number: scores for part in gathered for number, scores in part.items()}
        scores = torch.cat([by_fold[number] for number in sorted(by_fold)])
        return scores.nan_to_num(FAILED, FAILED, FAILED).clamp_min(FAILED)

    def _score(self, fit: Callable[[TrainingRows], FitResult], number: int) -> Tensor:
        rows, values, weights = self.folds[number]
        # The same seed for every candidate, so that their differences are less noisy.
        seed = np.random.default_rng([rows.generator.initial_seed(), 1, number]).integers(2**63)
        generator = torch.Generator().manual_seed(int(seed))
        # Built anew, so that a trial has none of the main fit's processes, callbacks or loggers.
        quiet = TrainingRows(rows.encoding, rows.values, rows.weights, generator, None)
        quiet = replace(quiet, constraints=rows.constraints)
        try:
            with _exiting_on_sigterm(), ignoring():  # the final fit will warn
                module = fit(quiet).module
                with torch.no_grad():
                    return module.log_prob(values)
        except (DataError, FloatingPointError, torch.linalg.LinAlgError):
            # A fold may be too small for the model, as when a new column is constant in it.
            return torch.full_like(weights, FAILED)
        finally:
            self.advance()


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Make SIGTERM end the program with the usual failure status during a trial.

    Left to itself, Lightning would exit as if it had succeeded, or would miss a signal that arrived
    as a trial ended.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
