"""Where a run's config, curves, metrics and files go: CSV, Weights & Biases, or nowhere."""

import logging
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

import pandas as pd
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from mixfa.errors import DataError

log = logging.getLogger("mixfa")


class Tracker:
    """A tracker that records nothing. The ``logger`` config group names it or a subclass."""

    run_id: str | None = None
    # The logger settings that a sweep's agent chose. They are stored, as resuming has no agent.
    assigned: Mapping[str, str] = MappingProxyType({})

    @contextmanager
    def run(
        self, folder: Path, config: dict[str, Any], run_id: str | None, resumed: bool
    ) -> Iterator[Logger | None]:
        """Track one job, and yield the Lightning logger for its curves.

        ``run_id`` is the id that a resumed job had before it stopped.
        """
        yield None

    def publish(
        self,
        metrics: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        images: list[Path],
        model: Path,
    ) -> None:
        """Record the results, beyond the copies in the run's folder."""


class CSVTracker(Tracker):
    @contextmanager
    def run(
        self, folder: Path, config: dict[str, Any], run_id: str | None, resumed: bool
    ) -> Iterator[Logger]:
        # A resumed job logs to a new folder, or Lightning would overwrite the earlier curve.
        count = len(list(folder.glob("logs/resumed-*")))
        yield CSVLogger(folder, name="logs", version=f"resumed-{count + 1}" * resumed)


class WandbTracker(Tracker):
    """One W&B run for each job. Keyword arguments go to ``wandb.init``."""

    def __init__(self, mode: str | None = None, **arguments: Any) -> None:
        self.mode, self.arguments = mode, arguments

    @contextmanager
    def run(
        self, folder: Path, config: dict[str, Any], run_id: str | None, resumed: bool
    ) -> Iterator[Logger]:
        from mixfa.cli.wandb_files import writable_stores

        with writable_stores(folder):
            self._start(folder, config, run_id)
            exit_code = 1
            try:
                yield WandbLogger(experiment=self.wandb_run, save_dir=folder)
                exit_code = 0
            finally:
                # Lightning leaves the run open, and the sweep's next job would write into it.
                self.wandb_run.finish(exit_code)

    def _start(self, folder: Path, config: dict[str, Any], run_id: str | None) -> None:
        import wandb

        try:
            mode: Any = self._usable_mode(folder)
            same_run: Any = {"id": run_id, "resume": "allow", "allow_val_change": True}
            arguments = self.arguments | (same_run if run_id else {})
            if is_swept := bool(wandb.setup().settings.sweep_id):  # the agent has chosen these
                arguments |= dict.fromkeys(("project", "entity", "id"))
            self.wandb_run = wandb.init(dir=folder, config=config, mode=mode, **arguments)
            self.run_id = self.wandb_run.id
        except (wandb.Error, TypeError, ValueError) as error:
            raise DataError(
                f"W&B could not start a run ({error}). Check the logger's settings, or set "
                "logger.mode=offline."
            ) from error
        # Plot by epoch. W&B's default step counts calls, and would put the fits' curves end to end.
        for curves in ("train/*", "finetune/*", "val/*", "rank_*"):
            self.wandb_run.define_metric(curves, step_metric="epoch")
        if is_swept:
            self._keep_sweep_settings(config)

    def _keep_sweep_settings(self, config: dict[str, Any]) -> None:
        """Store the agent's project and entity, and log the settings that its sweep hides."""
        place = {"project": self.wandb_run.project, "entity": self.wandb_run.entity}
        self.assigned = {name: value for name, value in place.items() if value}
        # A sweep parameter such as model: mmfa replaces that whole group in W&B's config.
        for key, value in config.items():
            if isinstance(value, dict) and self.wandb_run.config.get(key) != value:
                self.wandb_run.config.update({f"{key}_settings": value}, allow_val_change=True)

    def _usable_mode(self, folder: Path) -> str:
        """Return the W&B mode, which falls back from online to offline if nobody is logged in."""
        import wandb

        mode = self.mode or wandb.setup().settings.mode
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            log.warning(
                "W&B is not logged in, so this run is kept offline. To upload it: wandb login, "
                "then cd %s && wandb sync wandb/offline-run-*",
                shlex.quote(str(folder)),
            )
            return "offline"
        return mode

    def publish(
        self,
        metrics: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        images: list[Path],
        model: Path,
    ) -> None:
        import wandb

        from mixfa.cli.wandb_files import log_model, table_entries

        if self.wandb_run.disabled:
            return
        plots = {path.stem: wandb.Image(str(path)) for path in images}
        self.wandb_run.log({**metrics, **plots, **table_entries(self.wandb_run, tables)})
        log_model(self.wandb_run, model)
