"""The curves of one call of ``fit``, which may run several Trainers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mixfa.models.protocols import ScoredModule
from mixfa.training.validation import VALIDATION_KEY, Validation
from mixfa.utils.process_group import ProcessGroup

if TYPE_CHECKING:
    from pytorch_lightning import Callback
    from pytorch_lightning.loggers import Logger


@dataclass
class FitLog:
    """Joins the stages of a fit into one curve over epochs. A trial has its own curve and keys.

    Attributes
    ----------
    is_second_fit : bool
        Whether this is the fit behind a run's held-out metrics. It logs no training curve, which
        would be mixed with the first fit's. The run scores the finished model, and calls ``end``.
    trial : str, optional
        Such as "rank_2", which the loggers then get in place of "train".
    prefix : str
        What the keys of the training curve begin with, in place of "train".
    stage_keys : set of str
        The keys that some stage logs, and that a callback may therefore monitor.
    n_epochs, validation_curve, monitor_states
        The totals and states from the stages that have ended.
    first_states : dict
        Each monitoring callback's state before any stage or trial, by its ``id``.
    """

    validation: Validation | None = None
    is_second_fit: bool = False
    trial: str | None = None
    stage_keys: set[str] = field(default_factory=set)
    loggers: list["Logger"] = field(default_factory=list)
    n_epochs: int = 0
    validation_curve: list[tuple[int, float]] = field(default_factory=list)
    monitor_states: list[tuple["Callback", dict[str, Any]]] = field(default_factory=list)
    first_states: dict[int, dict[str, Any]] = field(default_factory=dict)
    prefix: str = "train"

    def for_trial(self, name: str) -> "FitLog":
        trial = FitLog(self.validation, self.is_second_fit, name, first_states=self.first_states)
        trial.prefix = self.prefix
        return trial

    def label(self, key: str) -> str:
        return key.replace("train/", f"{self.prefix}/", 1)

    def keep(self, trial: "FitLog") -> None:
        """Adopt a trial as the fit: log its validation curve again, and restore its callbacks."""
        self.loggers, self.n_epochs = trial.loggers, trial.n_epochs
        for step, value in trial.validation_curve:
            self.write({VALIDATION_KEY: value}, step)
        for callback, state in trial.monitor_states:
            callback.load_state_dict(state)

    def write(self, figures: Mapping[str, float], step: int) -> None:
        """Send figures to the loggers. Lightning's logging would restart each stage at step 0."""
        named = {
            self._key(key): value
            for key, value in figures.items()
            if key == VALIDATION_KEY or not self.is_second_fit
        }
        for logger in self.loggers if named else ():
            logger.log_metrics(named | {"epoch": step}, step)
            logger.save()

    def _key(self, key: str) -> str:
        if self.trial is None:
            return key
        return f"{self.trial}/{key.removeprefix(f'{self.prefix}/').replace('/', '_')}"

    def close(
        self, module: ScoredModule, group: ProcessGroup, arguments: Mapping[str, Any] | None
    ) -> None:
        """Log the finished model's score on all the held-out rows, as the curve's last point."""
        if self.validation is None or not arguments:
            return
        from mixfa.training.arguments import loggers_of

        self.loggers = self.loggers or loggers_of(arguments)  # a fit may have run no Trainer
        if not self.is_second_fit and group.all_reduce_max(len(self.loggers))[0]:
            with self.validation.timed():
                value = self.validation.score(module, group)
            self.end(value)

    def end(self, log_likelihood: float) -> None:
        self.write({VALIDATION_KEY: log_likelihood}, self.n_epochs)
        for logger in self.loggers:
            logger.finalize("success")
