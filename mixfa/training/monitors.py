"""Callbacks that monitor a logged key, such as ``EarlyStopping`` and ``ModelCheckpoint``."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import (
    Checkpoint,
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    ProgressBar,
)

from mixfa.errors import DataError, listing
from mixfa.training.arguments import callbacks_of
from mixfa.training.estimator_plan import Stage
from mixfa.training.plan import FitPlan
from mixfa.training.validation import VALIDATION_KEY


def monitored_key(callback: Callback) -> str | None:
    key = getattr(callback, "monitor", None)
    return key if isinstance(key, str) else None


def validation_monitors(arguments: Mapping[str, Any]) -> list[Callback]:
    return [c for c in callbacks_of(arguments) if monitored_key(c) == VALIDATION_KEY]


def check_nothing_monitors_validation(arguments: Mapping[str, Any], fix: str) -> None:
    """Refuse a callback that waits for the validation key, in a fit that holds no rows out."""
    for callback in validation_monitors(arguments):
        if getattr(callback, "strict", True):
            raise DataError(
                f"{type(callback).__name__} monitors {VALIDATION_KEY!r}, which is logged only "
                f"when rows are held out. {fix}"
            )


def listeners(arguments: Mapping[str, Any]) -> list[Callback]:
    """The callbacks that may read the validation curve. Any class of the user's own may do so."""

    def listens(callback: Callback) -> bool:
        if isinstance(callback, EarlyStopping | ModelCheckpoint):
            return callback.monitor == VALIDATION_KEY
        origin = type(callback).__module__
        if origin.startswith(("pytorch_lightning.", "mixfa.training.")):
            return isinstance(callback, LambdaCallback)
        return not isinstance(callback, ProgressBar)

    return list(filter(listens, callbacks_of(arguments)))


@contextmanager
def monitoring(plan: Stage, callbacks: list[Callback]) -> Iterator[None]:
    """Reset each monitoring callback, and let it act only when its key has a new value.

    Lightning would call it after every epoch, although most epochs have no evaluation and EM
    rejects some passes. It would also call a user's own callback before the evaluation. So the plan
    calls ``on_train_epoch_end`` itself. The hook is shadowed on the instance and not in a subclass,
    since Lightning identifies callbacks by their classes.
    """
    monitors = [callback for callback in callbacks if monitored_key(callback)]
    for callback in sorted(monitors, key=lambda c: isinstance(c, Checkpoint)):
        callback.load_state_dict(_fresh_state(callback, plan.fit_log.first_states))
        plan.monitors.append(partial(_on_new_value, callback, callback.on_train_epoch_end))
        vars(callback)["on_train_epoch_end"] = lambda *_: None
    try:
        yield
    finally:
        for callback in monitors:
            vars(callback).pop("on_train_epoch_end", None)
    plan.fit_log.monitor_states = [(c, copy.deepcopy(c.state_dict())) for c in monitors]


def _fresh_state(callback: Callback, first_states: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """The state in which a callback starts each stage.

    For Lightning's own classes it is that of a new instance. For a user's class it is the state
    that the callback had when the fit began.
    """
    first = first_states.setdefault(id(callback), copy.deepcopy(callback.state_dict()))
    fresh: Callback = Callback()
    if isinstance(callback, EarlyStopping):
        fresh = EarlyStopping(callback.monitor, patience=callback.patience, mode=callback.mode)
    elif isinstance(callback, ModelCheckpoint):
        fresh = ModelCheckpoint(callback.dirpath, monitor=callback.monitor, mode=callback.mode)
        # It saves nothing at the step of its last file, and each stage counts steps from zero.
        # That step is not in its state_dict, and Lightning has no public way to reset it.
        callback._last_global_step_saved = 0
    return copy.deepcopy(first) | fresh.state_dict()


def _on_new_value(
    callback: Callback, hook: Callable[[Trainer, Any], None], trainer: Trainer, plan: Stage
) -> None:
    key, known = monitored_key(callback), plan.monitorable_keys
    if key in plan.figures or (key not in known and key in trainer.callback_metrics):
        hook(trainer, plan)
    elif key not in known and getattr(callback, "strict", True):
        raise DataError(
            f"{type(callback).__name__} monitors {key!r}, which this fit never logs. Monitor one "
            f"of {listing(sorted(known))}"
            + ("." if VALIDATION_KEY in known else f", or hold rows out for {VALIDATION_KEY!r}.")
        )


class EarlyStops(Callback):
    """Records where callbacks stop each stage of a fit, and stops a second fit at those epochs."""

    def __init__(self) -> None:
        self.epochs: dict[tuple[str | None, int], int] = {}  # by trial and stage
        self.n_stages: Counter[str | None] = Counter()
        self.is_repeating = False

    def repeat(self) -> None:
        """Switch from recording the first fit to stopping the second."""
        self.is_repeating, self.n_stages = True, Counter()

    def setup(self, trainer: Trainer, plan: LightningModule, stage: str) -> None:
        assert isinstance(plan, FitPlan)
        trial = plan.fit_log.trial
        self.n_stages[trial] += 1
        self.stage = trial, self.n_stages[trial]
        if self.is_repeating:
            plan.last_epoch = self.epochs.get(self.stage)

    def teardown(self, trainer: Trainer, plan: LightningModule, stage: str) -> None:
        """Record the stop. This hook runs even for a stage that is restored from a checkpoint."""
        assert isinstance(plan, FitPlan)
        if plan.stopped_early and not self.is_repeating:
            self.epochs[self.stage] = plan.n_epochs
