"""Running a Lightning Trainer as a library call: no files, no log noise, no state left behind."""

import atexit
import copy
import logging
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, cast

import torch
import torch.distributed as dist
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import (
    Checkpoint,
    LearningRateMonitor,
    ModelCheckpoint,
    ProgressBar,
)
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from sklearn.exceptions import ConvergenceWarning

from mixfa.errors import DataError
from mixfa.training.arguments import callbacks_of
from mixfa.training.checkpoint import AtomicIO, RunCheckpoints
from mixfa.training.distributed import LibraryDDPStrategy, ManualDDPStrategy
from mixfa.training.estimator_plan import EstimatorPlan, Stage
from mixfa.training.log import FitLog
from mixfa.training.mistakes import open_side_group
from mixfa.training.monitors import listeners, monitoring
from mixfa.training.mps import without_mps
from mixfa.training.plan import FitPlan
from mixfa.utils.followers import ignore_fit_warnings, marking_children
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup
from mixfa.utils.progress import Phase, phase, progress_hidden
from mixfa.utils.warning_filters import ignoring

_CHATTY_LOGGERS = (
    "pytorch_lightning.utilities.rank_zero",
    "lightning_fabric.utilities.rank_zero",
    "lightning_fabric.utilities.distributed",
    "pytorch_lightning.accelerators.cuda",
)


class FitProgress(ProgressBar):
    """Counts the epochs on the line of `mixfa.utils.progress`, with the figures that are logged."""

    epochs: Phase | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        trial = cast(Stage, module).fit_log.trial
        self.epochs = phase(f"{trial}, epoch" if trial else "epoch").__enter__()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert self.epochs is not None
        metrics = trainer.callback_metrics.items()
        self.epochs.remark = " ".join(f"{name}={float(value):.5f}" for name, value in metrics)
        self.epochs.advance()

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if self.epochs is not None:
            self.epochs.__exit__(None, None, None)
            self.epochs = None

    def on_exception(self, trainer: Trainer, module: LightningModule, _: BaseException) -> None:
        self.teardown(trainer, module, "fit")

    def enable(self) -> None:
        """The line hides itself in all processes but the first."""

    disable = enable


def init_process_group(arguments: Mapping[str, Any] | None) -> ProcessGroup:
    """Start or join the processes that these Trainer arguments ask for.

    This comes before any work on the table, since the processes must first agree on a seed.
    """
    arguments = without_mps(arguments or {})
    if not {"devices", "num_nodes"} & set(arguments):
        return SINGLE_PROCESS
    with _quiet_lightning():
        trainer = _build_trainer(arguments)
        if not isinstance(trainer.strategy, ManualDDPStrategy):
            return SINGLE_PROCESS
        if not dist.is_initialized():
            assert trainer.strategy.launcher is not None
            with marking_children():
                trainer.strategy.launcher.launch(trainer.strategy.setup_environment)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
            open_side_group()
    if dist.get_rank():
        ignore_fit_warnings(ConvergenceWarning)  # the first process gives the same ones
    if dist.get_world_size() != trainer.world_size:
        raise DataError(
            f"The trainer asks for {trainer.world_size} processes, and {dist.get_world_size()} are "
            "running. Make devices × num_nodes that many, in every fit of the program."
        )
    return ProcessGroup(dist.get_rank(), dist.get_world_size())


def root_device(arguments: Mapping[str, Any] | None) -> torch.device:
    """The device on which these Trainer arguments would fit, in this process."""
    if not arguments or not {"accelerator", "strategy"} & set(arguments):
        return torch.device("cpu")
    with _quiet_lightning():
        return _build_trainer(arguments).strategy.root_device


def world_size(arguments: Mapping[str, Any]) -> int:
    """The number of processes that these Trainer arguments ask for. None is started."""
    with _quiet_lightning():
        return _build_trainer(arguments).world_size


def with_callback(arguments: Mapping[str, Any], callback: Callback) -> dict[str, Any]:
    """The Trainer arguments, with one more callback."""
    return {**arguments, "callbacks": [*callbacks_of(arguments), callback]}


def run_trainer(
    module: FitPlan,
    data: LightningDataModule,
    arguments: Mapping[str, Any] | None,
    log: FitLog | None = None,
) -> None:
    """Run a plan under a Trainer with quiet defaults, which ``arguments`` override.

    ``log`` belongs to the whole fit, of which this plan is the next stage.
    """
    arguments, log = dict(arguments or {}), log or FitLog()
    # The plan is in float64 already, and Lightning's plugin would change torch's default dtype.
    if str(arguments.get("precision")).startswith("64"):
        del arguments["precision"]
    module.watch(log, listeners(arguments), arguments.pop("check_val_every_n_epoch", None))
    # In a later stage, the checkpoint folder rightly holds the files of an earlier one.
    earlier_files = ignoring(message="Checkpoint dir.*empty") if log.first_states else nullcontext()
    with _quiet_lightning(), earlier_files, monitoring(module, callbacks_of(arguments)):
        _fit(_build_trainer(arguments) if arguments else _default_trainer(), module, data)
    log.validation_curve += [(log.n_epochs + n - 1, value) for n, value in module.validation_curve]
    log.n_epochs += module.n_epochs


def run_network(
    plan: EstimatorPlan, data: LightningDataModule, arguments: Mapping[str, Any], log: FitLog
) -> None:
    """Like `run_trainer`, for a network, which Lightning's standard loops train and validate."""
    plan.fit_log, callbacks = log, callbacks_of(arguments)
    if log.is_second_fit:
        # The first fit logs its own validation curve, which this one must not be mixed with.
        log.validation = None
        is_of_curves = ModelCheckpoint | LearningRateMonitor
        callbacks = [callback for callback in callbacks if not isinstance(callback, is_of_curves)]
        arguments = {**arguments, "callbacks": callbacks, "logger": False}
    with _quiet_lightning(), monitoring(plan, callbacks):
        _fit(_build_trainer(arguments, LibraryDDPStrategy), plan, data)
    log.n_epochs += plan.n_epochs


def _fit(trainer: Trainer, plan: Stage, data: LightningDataModule) -> None:
    plan.fit_log.loggers, start = trainer.loggers, None
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, RunCheckpoints):
            start = callback.begin(plan)
    has_other_bar = not isinstance(trainer.progress_bar_callback, FitProgress | None)
    handler = signal.getsignal(signal.SIGINT)
    try:
        with progress_hidden() if has_other_bar else nullcontext():
            trainer.fit(plan, datamodule=data, ckpt_path=start)
    except SystemExit:
        if trainer.interrupted and not trainer.received_sigterm:
            # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
            raise KeyboardInterrupt from None
        raise
    finally:
        # Lightning ignores SIGINT while it shuts down, and if it was interrupted before it had
        # noted the handler, it would leave Ctrl-C ignored for good.
        is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN != handler
        if is_ignored and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def _default_trainer() -> Trainer:
    """Copy a cached Trainer.

    Building a new one reads the metadata of every installed package, which takes a sixth of the
    time of a small fit.
    """
    template = _unused_trainer()
    # Other packages may add callbacks through that metadata, which may not be safe to copy.
    is_plain = len(template.callbacks) == 1  # type: ignore[attr-defined]
    return copy.deepcopy(template) if is_plain else _build_trainer({})


@cache
def _unused_trainer() -> Trainer:
    return _build_trainer({})


def _build_trainer(
    arguments: Mapping[str, Any], strategy: type[LibraryDDPStrategy] = ManualDDPStrategy
) -> Trainer:
    arguments = without_mps(arguments, warn=False)  # ``init_process_group`` warns, once for a fit
    callbacks = callbacks_of(arguments)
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
        # It starts no more processes than were asked for, even inside a SLURM or MPI job.
        "plugins": [LightningEnvironment(), AtomicIO()],
        "use_distributed_sampler": False,
    }
    arguments = defaults | arguments | {"callbacks": list(callbacks)}
    if "strategy" in arguments:  # a strategy is tied to one Trainer, and a fit may need several
        arguments["strategy"] = copy.copy(arguments["strategy"])
    try:
        if (trainer := Trainer(**arguments)).world_size == 1:
            return trainer
        if arguments.get("strategy", "auto") not in ("auto", "ddp"):
            raise ValueError("several devices need strategy='ddp', or no strategy")
        arguments |= {"strategy": strategy(trainer.strategy.root_device), "callbacks": callbacks}
        return Trainer(**arguments)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise DataError(f"Lightning refused the trainer arguments: {error}") from error


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's informational messages, and the warnings that do not apply to these fits."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in _CHATTY_LOGGERS]
    for logger in loggers:
        logger.addFilter(important)
    try:
        with (
            ignoring(PossibleUserWarning),
            ignoring(module="pytorch_lightning.utilities._pytree"),
            ignoring(message=".*(LeafSpec|will run with no optimizer)"),
        ):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(important)
