"""Running a Lightning Trainer as a library call: no files, no chatter, no state left behind."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tqdm.auto import tqdm

from mixfa.errors import DataError

_CHATTY_LOGGERS = ("pytorch_lightning.utilities.rank_zero", "lightning_fabric.utilities.rank_zero")


class FitProgress(ProgressBar):
    """One line for the whole fit, shown only where someone is watching."""

    bar: tqdm = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar = tqdm(desc="fitting", unit=" epochs", leave=False, disable=None)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = trainer.callback_metrics.items()
        self.bar.set_postfix({name: f"{float(value):.5f}" for name, value in metrics}, False)
        self.bar.update()

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()

    def enable(self) -> None:
        """Lightning calls these on each rank, and there is only one."""

    disable = enable


def run_trainer(
    module: LightningModule, data: LightningDataModule, arguments: Mapping[str, Any] | None
) -> None:
    """Fit with quiet defaults, which ``arguments`` for the Trainer override."""
    with _quiet_lightning():
        trainer = _build_trainer(dict(arguments or {}))
        try:
            trainer.fit(module, datamodule=data)
        except SystemExit:
            if trainer.interrupted and not trainer.received_sigterm:
                # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
                raise KeyboardInterrupt from None
            raise


def _build_trainer(arguments: dict[str, Any]) -> Trainer:
    given = arguments.pop("callbacks", None) or []
    callbacks = [given] if isinstance(given, Callback) else list(given)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if arguments.get("enable_progress_bar", True) and not has_bar:
        callbacks.append(FitProgress())
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,
        "logger": False,
        "log_every_n_steps": 1,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_model_summary": False,
        # One process, even when it was started inside a SLURM or MPI job.
        "plugins": [LightningEnvironment()],
    }
    try:
        trainer = Trainer(**(defaults | arguments), callbacks=callbacks)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise DataError(f"Lightning refused the trainer arguments: {error}") from error
    if trainer.world_size > 1:
        raise DataError("A fit runs on one device. Set the trainer's devices and num_nodes to 1.")
    return trainer


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    def important(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in _CHATTY_LOGGERS]
    for logger in loggers:
        logger.addFilter(important)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            warnings.filterwarnings("ignore", message=".*will run with no optimizer.*")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(important)
