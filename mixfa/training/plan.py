"""What the training plans share: a process group, logging, stopping, and checkpoint state."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from lightning_fabric.utilities import move_data_to_device
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, Timer

from mixfa.errors import warn
from mixfa.models.protocols import ScoredModule
from mixfa.training.log import FitLog
from mixfa.training.validation import VALIDATION_KEY, Validation
from mixfa.utils.device_memory import CPU
from mixfa.utils.process_group import ProcessGroup

_VALIDATION_HOOKS = (
    "on_validation_start",
    "on_validation_epoch_start",
    "on_validation_epoch_end",
    "on_validation_end",
)


class FitPlan(LightningModule):
    """The base of the plans for gradients, EM and Gibbs sampling.

    Between epochs, a plan's parameters and ``checkpoint_state`` are all that it needs to resume.
    That state holds only tensors and plain containers, so a checkpoint loads without running code.

    A GPU adds numbers in no fixed order, so processes get slightly different results even from the
    same inputs. The main process therefore decides each step and each stop, and broadcasts them.

    Held-out rows are scored on a ``snapshot`` of the model, so validation does not change the fit.
    Lightning's own validation loop is not used, because it runs before an epoch's last update and
    at a frequency that is fixed in advance.
    """

    checkpointed: ClassVar[tuple[str, ...]] = (
        *("n_iter", "converged", "curve", "is_over"),
        *("n_epochs", "stopped_early", "validation_curve"),
    )
    stays_on_cpu = False  # if its inner loops are compiled for the CPU, whatever the accelerator
    label: str | None = None  # the key of its curve, if some epochs may not report that key

    def __init__(self, process_group: ProcessGroup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.process_group = process_group
        self.n_iter, self.converged, self.is_over = 0, False, False
        self.curve: list[tuple[int, float]] = []
        self.n_epochs, self.stopped_early = 0, False
        self.last_epoch: int | None = None  # at which to stop early, as another fit did
        self.validation_curve: list[tuple[int, float]] = []  # by ``n_epochs``
        self.figures: dict[str, float] = {}  # what the present epoch has logged
        self.scored: ScoredModule | None = None  # the present epoch's snapshot
        self.monitors: list[Callable[[Trainer, FitPlan], None]] = []  # called after each epoch
        self.watch(FitLog())

    def watch(
        self, log: FitLog, listeners: Sequence[Callback] = (), every: int | None = None
    ) -> None:
        """Set where the curves go, and the epochs between evaluations if the user chose them."""
        self.fit_log, self.listeners, self.validates_every = log, listeners, every

    @property
    def monitorable_keys(self) -> set[str]:
        """Every key that the fit may log."""
        validation = set() if self.fit_log.validation is None else {VALIDATION_KEY}
        training = set(self.figures) if self.label is None else {self.label}
        return training | self.fit_log.stage_keys | validation

    def snapshot(self) -> ScoredModule:
        """The model that would result if the fit stopped now. Making it must not change the fit."""
        raise NotImplementedError

    def rows_per_epoch(self) -> float:
        """About how many held-out rows can be scored in the time of one epoch."""
        raise NotImplementedError

    def end_epoch(self) -> None:
        """The work that follows an epoch's last batch."""

    def report(self, key: str, value: float) -> None:
        """Give callbacks a figure at once, and the loggers when the epoch ends."""
        self.figures[key] = value
        self.log(key, torch.tensor(value, dtype=torch.float64), logger=False, batch_size=1)

    def count_step(self) -> None:
        """Count one trainer step in each epoch, for a ``training_step`` that has no optimiser.

        Lightning counts only optimiser steps. If there are none, ``ModelCheckpoint`` saves nothing
        and ``max_steps`` is never reached.
        """
        if self.trainer.is_last_batch:
            placeholder: Any = self.optimizers()
            placeholder.step()

    def on_train_start(self) -> None:
        # Only the first process may have a logger or callback, but all must join in evaluations.
        self.has_logger, self.has_listener, self.wants_last = self.process_group.all_reduce_max(
            len(self.trainer.loggers),
            len(self.listeners),
            sum(not isinstance(listener, EarlyStopping) for listener in self.listeners),
        )

    def on_train_epoch_start(self) -> None:
        self.figures = {}
        vars(self)["scored"] = None

    def on_train_epoch_end(self) -> None:
        self.end_epoch()
        self.n_epochs += 1
        validation, was_stopping = self.fit_log.validation, self.trainer.should_stop
        if validation is not None and self._is_due(validation):
            self._validate(validation)
        for monitor in self.monitors:
            monitor(self.trainer, self)
        is_last = self.last_epoch is not None and self.n_epochs >= self.last_epoch
        if (self.trainer.should_stop or is_last) and not was_stopping:
            self.stopped_early = True
            self.end()  # so that a resumed run does not continue this stage
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        is_notable = self.trainer.should_stop or VALIDATION_KEY in self.figures
        if is_notable or (every and self.n_epochs % every == 0):
            self.fit_log.write(self.figures, self.fit_log.n_epochs + self.n_epochs - 1)

    def _is_due(self, validation: Validation) -> bool:
        """Whether to score the held-out rows after this epoch.

        If a callback may act on the score, the schedule counts epochs, so that the fit is
        reproducible. If only a logger reads it, the schedule follows the clock.
        """
        if not (self.has_logger or self.has_listener):
            return False
        if not all(map(math.isfinite, self.figures.values())):  # there is no model to score
            return False
        last = self.validation_curve[-1][0] if self.validation_curve else 0
        if self.is_over and self.wants_last:  # the last epoch may be the best one to save
            return bool(self.figures or last)
        if not self.figures:  # EM rejected the pass, so the model is as it was
            return False
        saves = (c.every_n_epochs for c in self.listeners if isinstance(c, ModelCheckpoint))
        if any(every and every > 1 and self.n_epochs % every == 0 for every in saves):
            return True
        if self.validates_every is not None:
            return self.n_epochs - last >= self.validates_every
        if not (last or self.fit_log.validation_curve):
            return True
        if self.is_over:  # the finished model's own point comes next
            return False
        if self.has_listener:
            # A whole fit may be shorter than the affordable gap, so the gaps double up to it.
            affordable = validation.epochs_between(self.rows_per_epoch())
            return self.n_epochs - last >= min(last, affordable)
        return self.process_group.broadcast(validation.has_time())

    def _validate(self, validation: Validation) -> None:
        with validation.timed(), torch.no_grad():
            module, n_rows = self.snapshot(), validation.curve_rows(self.rows_per_epoch())
            value = validation.score(module, self.process_group, n_rows)
        if not math.isfinite(value) and any(isinstance(c, EarlyStopping) for c in self.listeners):
            warn(
                f"{VALIDATION_KEY} is {value}, on which EarlyStopping ends a fit. Look for extreme "
                "values in the held-out rows.",
                RuntimeWarning,
            )
        vars(self)["scored"] = module  # as an attribute it would join the plan's own state_dict
        self.validation_curve.append((self.n_epochs, value))
        self.report(VALIDATION_KEY, value)
        for hook in _VALIDATION_HOOKS:
            for callback in self.listeners:
                getattr(callback, hook)(self.trainer, self)

    def on_train_end(self) -> None:
        """Record a stop that a callback asked for as deliberate, unless ``max_time`` caused it."""
        if self.trainer.should_stop and not self.is_over:
            self.stopped_early = self.process_group.broadcast(has_time(self.trainer))

    def to(self, *arguments: Any, **options: Any) -> Self:
        return self if self.stays_on_cpu else super().to(*arguments, **options)

    def on_fit_start(self) -> None:
        if self.stays_on_cpu and (device := self.trainer.strategy.root_device) != CPU:
            self.cpu()  # Lightning has already set ``device``, on which it keeps the logged values
            warn(
                f"This model's fit is compiled for the CPU, so it leaves {device} idle. Ask for no "
                "accelerator, and for more cores or nodes instead.",
                RuntimeWarning,
            )

    def configure_optimizers(self) -> Any:
        return None

    def broadcast_parameters(self) -> None:
        """Give every process the main one's parameters and buffers."""
        if self.process_group.size > 1:
            self.process_group.broadcast_(*self.state_dict().values())

    def end(self) -> None:
        """Stop because the fit is over, as opposed to being cut short by the trainer."""
        self.is_over = self.trainer.should_stop = True

    def checkpoint_state(self) -> dict[str, Any]:
        """The state that is the same in every process. Its tensors are on the fit's device."""
        return {name: getattr(self, name) for name in self.checkpointed}

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        for name in self.checkpointed:
            setattr(self, name, state[name])

    def local_checkpoint_state(self) -> dict[str, Any]:
        """The state of this process's rows or chains. Its tensors are on the CPU."""
        return {}

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        """Called after ``load_checkpoint_state``."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.checkpoint_state()
        checkpoint["progress_by_rank"] = self.process_group.gather(self.local_checkpoint_state())
        if self.scored is not None and self.listeners:  # for a ``ModelCheckpoint``'s files
            checkpoint["module"] = dict(self.scored.state_dict())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        device = CPU if self.stays_on_cpu else self.trainer.strategy.root_device
        self.load_checkpoint_state(move_data_to_device(checkpoint["progress"], device))
        self.load_local_checkpoint_state(checkpoint["progress_by_rank"][self.process_group.rank])
        self.trainer.should_stop = self.is_over

    def teardown(self, stage: str) -> None:
        """Move the other state to the CPU, to which Lightning has already moved the parameters."""
        vars(self)["scored"] = None
        if self.trainer.strategy.root_device != self.device:
            self.load_checkpoint_state(move_data_to_device(self.checkpoint_state(), self.device))


def has_time(trainer: Trainer) -> bool:
    """Whether the trainer's ``max_time``, if it has one, has not yet run out."""
    timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
    return all((left := timer.time_remaining()) is None or left > 0 for timer in timers)
