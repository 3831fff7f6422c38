"""The interface that checkpoints, monitors and the progress bar need from a plan."""

from collections.abc import Callable
from typing import Any, Protocol

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Timer

from mixfa.training.log import FitLog
from mixfa.utils.process_group import ProcessGroup


class Stage(Protocol):
    """One Trainer's part of an estimator's fit: a ``FitPlan``, or a network's ``EstimatorPlan``."""

    process_group: ProcessGroup
    fit_log: FitLog
    monitors: list[Callable[[Trainer, Any], None]]  # which it calls after each epoch

    @property
    def is_over(self) -> bool:
        """Whether it has ended, as opposed to being cut short by the trainer."""

    @property
    def figures(self) -> dict[str, float]:
        """What the present epoch has logged."""

    @property
    def monitorable_keys(self) -> set[str]:
        """Every key that the fit may log."""


def has_time(trainer: Trainer) -> bool:
    """Whether the trainer's ``max_time``, if it has one, has not yet run out."""
    timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
    return all((left := timer.time_remaining()) is None or left > 0 for timer in timers)
