"""Checkpointing a run, stopping it cleanly, and resuming it."""

import os
import pickle
import signal
import threading
import time
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from mixfa.errors import DataError
from mixfa.training.estimator_plan import Stage
from mixfa.utils.files import atomic_path, copy_atomically, remove_partial_files
from mixfa.utils.progress import announce

LAST = "last.ckpt"


class Stopped(BaseException):
    """A signal asked the run to stop, and its checkpoint has been written."""

    def __init__(self, signal_number: int, checkpoint: Path) -> None:
        self.signal_number, self.checkpoint = signal_number, checkpoint


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint. It is memory-mapped, because the rows' scores may not fit in memory."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True, mmap=os.name == "posix")
    except (RuntimeError, EOFError, OSError, ValueError, pickle.UnpicklingError):
        raise DataError(
            f"{path} is damaged, or is not a checkpoint. Start the run again."
        ) from None


class AtomicIO(TorchCheckpointIO):
    """Writes checkpoints atomically. Lightning's default buffers them and does not fsync."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            try:
                torch.save(checkpoint, file)
            except RuntimeError as error:
                # After a failed write, torch hides the OSError behind an error about its archive.
                if isinstance(error.__context__, OSError):
                    raise error.__context__ from None
                raise

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class RunCheckpoints(Checkpoint):
    """Checkpoints all the fits of one run, and resumes them.

    A run is a sequence of fits: one for each rank tried, each stage of a method, and the held-out
    split. A resumed run repeats that sequence. A fit that had finished is loaded from its
    ``fit-<number>.ckpt``, or repeated if that file is gone. The fit that was in progress continues
    from ``last.ckpt``.

    Parameters
    ----------
    metadata : dict
        Kept in every checkpoint, under "run".
    resumed : path, optional
        The checkpoint to go on from.
    """

    def __init__(
        self,
        folder: Path,
        metadata: dict[str, Any],
        every_seconds: float,
        resumed: Path | None = None,
    ) -> None:
        self.last, self.metadata, self.every_seconds = folder / LAST, metadata, every_seconds
        self.resumed = resumed
        self.resumed_number = read_checkpoint(resumed)["fit_number"] if resumed else 0
        self.number, self.signal_number = 0, 0
        self.saved_at = -float("inf")
        self.plan: Stage | None = None
        self.is_closed = False

    def begin(self, plan: Stage) -> Path | None:
        """Register the run's next fit, and return the checkpoint that it starts from, if any."""
        # If a trainer limit cut the last fit short, keep its checkpoint for a later run to resume.
        self.is_closed |= self.plan is not None and not self.plan.is_over
        self.number, self.plan = self.number + 1, plan
        if self.resumed is None or self.number > self.resumed_number:
            return None
        if self.number == self.resumed_number:
            return self.resumed
        return ended if (ended := self._beside(self.resumed)).exists() else None

    def tidy(self) -> None:
        """Delete partial files and, if the run is complete, every checkpoint but ``last.ckpt``."""
        remove_partial_files(self.last.parent)
        if not self.is_closed and self.plan is not None and self.plan.is_over:
            for path in self.last.parent.glob("fit-*.ckpt"):
                path.unlink()

    def _beside(self, last: Path) -> Path:
        return last.with_name(f"fit-{self.number}.ckpt")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Record SIGINT and SIGTERM, to stop after the epoch. Lightning restores the handlers."""

        def note(number: int, _: Any) -> None:
            if self.signal_number == number == signal.SIGINT:  # a second Ctrl-C does not wait
                raise KeyboardInterrupt
            self.signal_number = number
            announce("to the end of this epoch, which is saved (Ctrl-C again stops now)")

        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, note)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        plan, is_due = cast(Stage, module), time.monotonic() - self.saved_at >= self.every_seconds
        self._save_or_stop(trainer, plan, is_due and not plan.is_over)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._save_or_stop(trainer, cast(Stage, module), True)

    def _save_or_stop(self, trainer: Trainer, plan: Stage, is_due: bool) -> None:
        # The processes must agree on whether to save and whether to stop, or they would deadlock.
        due, stop = plan.process_group.all_reduce_max(int(is_due), self.signal_number)
        if (due or stop) and not self.is_closed and self.number >= self.resumed_number:
            trainer.save_checkpoint(self.last, weights_only=False)
            self.saved_at = time.monotonic()
            if plan.is_over and plan.process_group.is_main:
                copy_atomically(self.last, self._beside(self.last))
        if stop:
            raise Stopped(stop, self.last)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["run"], checkpoint["fit_number"] = self.metadata, self.number
