"""Fits that a callback stops, in a module that other processes can import."""

import os
import warnings
from pathlib import Path

from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

KEY = "val/log_likelihood"


def stop_at_once(key=KEY, **options):
    """No value after the first counts as better."""
    return EarlyStopping(key, min_delta=1e9, mode="max", **options)


def stopped_on_two_processes(model, table, folder=Path(), devices=2):
    """Only the first process has a logger, as in a command-line run."""
    best = ModelCheckpoint(folder / "best", monitor=KEY, mode="max")
    trainer = {"devices": devices, "callbacks": [stop_at_once(patience=1), best]}
    if os.environ.get("LOCAL_RANK", "0") == "0":
        trainer["logger"] = CSVLogger(folder)
    fit = model.fit_parquet if isinstance(table, Path) else model.fit
    with warnings.catch_warnings(action="ignore"):
        fit(table, validation=0.2, trainer=trainer)
    return model, float(best.best_model_score), best.best_model_path
