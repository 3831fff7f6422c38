"""Training the tutorial's autoencoder, in a module that other processes can import."""

import os
import re
import warnings
from pathlib import Path

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import WandbLogger

from mixfa import nn
from tables import MIXED_TYPES, mixed_table

TUTORIAL = Path(__file__).parents[1] / "docs" / "network-tutorial.md"
VAL = "val/log_likelihood"


def tutorial_model(data):
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)[1], namespace)
    torch.manual_seed(0)
    return namespace["VAE"](data.encoding, data.values)


def table_data(table=None, types=MIXED_TYPES, **options):
    table = mixed_table(203) if table is None else table
    return nn.TableDataModule(table, types, **{"batch_size": 32, "validation": 0.2} | options)


def trainer_with(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = options.get("callbacks", [])
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(**quiet | {"accelerator": "cpu", "enable_checkpointing": saves} | options)


def fitted(data=None, ckpt_path=None, plan=(), **options):
    data = data or table_data()
    plan = nn.TrainingPlan(tutorial_model(data), **dict(plan))
    trainer_with(**options).fit(plan, data, ckpt_path=ckpt_path)
    return plan


class Mean(torch.nn.Module):
    """Its loss is least at the weighted mean of the first column."""

    def __init__(self, output=torch.clone):
        super().__init__()
        self.mean, self.output = torch.nn.Parameter(torch.zeros(())), output

    def forward(self, values):
        return self.output(-((values[:, 0] - self.mean) ** 2))


def three_runs(source):
    """In one of two processes: an unbroken run, and one that is cut short and resumed."""
    warnings.simplefilter("ignore")
    results, rows = [], []

    class Rows(Callback):
        def on_train_batch_start(self, trainer, plan, batch, _):
            rows.extend(batch.values[:, 0].tolist() if trainer.current_epoch == 0 else [])

    for name, max_epochs, start in [("whole", 99, None), ("cut", 4, None), ("cut", 99, "cut.ckpt")]:
        logger = WandbLogger(id=name, offline=True) if name == "cut" else False
        stopping = EarlyStopping(VAL, min_delta=0.05, patience=3, mode="max")
        last = ModelCheckpoint(".", name, enable_version_counter=False)
        plan = fitted(
            table_data(source, batch_size=16),
            start,
            {"learning_rate": 0.01},
            devices=2,
            strategy="ddp",
            max_epochs=max_epochs,
            logger=logger,
            callbacks=[stopping, last, *([Rows()] if name == "whole" else [])],
        )
        results.append((plan.history, plan.state_dict()))
        if logger:
            logger.experiment.finish()
    return results[0], results[2], rows


def with_own_table():
    warnings.simplefilter("ignore")
    table = mixed_table(seed=int(os.environ["LOCAL_RANK"]))
    fitted(table_data(table), devices=2, strategy="ddp", max_epochs=1)


def spawned():
    """Pickled for the processes, so its module must be one that they can import."""
    data = table_data(mixed_table(gaps=0))
    plan = nn.TrainingPlan(Mean())
    trainer_with(devices=2, strategy="ddp_spawn", max_epochs=3).fit(plan, data)
    plan.history.to_csv("history.csv")
