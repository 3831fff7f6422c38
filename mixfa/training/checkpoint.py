"""Keeping the latest state of a fit on disk."""

import time
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer


class LastCheckpoint(Callback):
    """Overwrites one file, now and then and at the end. Lightning writes it atomically."""

    def __init__(self, path: Path, every_seconds: float = 30.0) -> None:
        self.path, self.every_seconds = path, every_seconds
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if time.monotonic() - self.saved_at >= self.every_seconds:
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        self.saved_at = time.monotonic()
