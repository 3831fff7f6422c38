"""One job of ``mixfa train``: read, fit, judge, and fill the run's folder."""

import json
import logging
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mixfa.cli.inputs import RunData, load_data
from mixfa.cli.truth import truth_metrics
from mixfa.data.simulated import BinaryICASimulation
from mixfa.data.writing import write_csv
from mixfa.errors import DataError
from mixfa.estimators import BinaryICA
from mixfa.estimators.base import LatentEstimator, TableEstimator
from mixfa.estimators.holdout import check_share, held_out_metrics
from mixfa.estimators.sources import SourceEstimator
from mixfa.files import write_atomically
from mixfa.report.figures import render_png
from mixfa.training.checkpoint import LastCheckpoint

log = logging.getLogger("mixfa")


def run_job(config: DictConfig) -> None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_share(settings["holdout"])
    data = load_data(settings["data"])
    model = instantiate(settings["model"], _convert_="all")
    if data.segment is not None and not isinstance(model, SourceEstimator):
        raise DataError("data.segment is for model=blica, ica_mle or ivae. Choose one, or drop it.")
    model.set_params(types=data.types)
    if data.segment is not None:
        model.set_params(segment=data.segment)
    table = data.table
    trainer = instantiate(settings["trainer"], _convert_="all")
    tracker = instantiate(settings["logger"], _convert_="all")

    with tracker.run(folder, settings) as logger:
        checkpoint = LastCheckpoint(folder / "checkpoints" / "last.ckpt")
        callbacks = [*(trainer.get("callbacks") or []), checkpoint]
        began = time.perf_counter()
        _fit(model, data, trainer | {"logger": logger or False, "callbacks": callbacks})
        metrics = model._headline() | {"fit_seconds": round(time.perf_counter() - began, 3)}
        model.save(folder / "model.safetensors")  # first, so that nothing later can lose it
        _log_types(model)
        metrics |= truth_metrics(model, data.truth)

        try:
            held_out = held_out_metrics(model, table, settings["holdout"], trainer)
        except DataError as error:
            log.warning(
                "warning: no held-out metrics, as the other rows alone do not fit: %s", error
            )
            held_out = {}
        metrics |= {f"heldout/{name}": value for name, value in held_out.items()}
        write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2).encode())
        images = _write_results(model, table, folder, settings)
        tracker.publish(metrics, images, folder / "model.safetensors")
    log.info("%s", _summary(model, table, metrics, folder))


def _fit(model: TableEstimator, data: RunData, trainer: dict[str, Any]) -> None:
    if not isinstance(data.truth, BinaryICASimulation) or len(data.table):
        model.fit(data.table, trainer=trainer)
    elif isinstance(model, BinaryICA):  # a simulation of no rows stands for infinitely many
        model.fit_probabilities(data.truth.pair_probabilities(), trainer=trainer)
    else:
        raise DataError("Only model=blica fits exact probabilities. Set rows_per_segment above 0.")


def _log_types(model: TableEstimator) -> None:
    names = defaultdict(list)
    for name, kind in model.types_.items():
        names[kind].append(str(name))
    for kind, columns in names.items():
        log.info("%-12s %s", kind, ", ".join(columns))


def _write_results(
    model: TableEstimator, table: pd.DataFrame, folder: Path, settings: dict[str, Any]
) -> list[Path]:
    results, input_path = model._tables(), settings["data"]["path"]
    if settings["row_results"]:
        results["imputed"] = model.impute(table)
        if isinstance(model, LatentEstimator):
            results["scores"] = model.transform(table)
    for name, result in results.items():
        path = folder / f"{name}.csv"
        if input_path and path.exists() and path.samefile(Path(str(input_path)).expanduser()):
            raise DataError(f"The run would write over its input, {path}. Change hydra.run.dir.")
        write_csv(result, path, result.index.name)
    images = {folder / f"{name}.png": plot for name, plot in model._plots(table).items()}
    for path, plot in images.items():
        write_atomically(path, render_png(plot))
    model.report(folder / "report.html", table)
    return list(images)


def _summary(
    model: TableEstimator, table: pd.DataFrame, metrics: dict[str, Any], folder: Path
) -> str:
    lines = [f"\n{type(model).__name__} on {len(table):,} rows × {table.shape[1]} columns"]
    for name, value in metrics.items():
        lines.append(f"  {name:32}{f'{value:.4f}' if isinstance(value, float) else value}")
    first = next(iter(model._tables().values())).rename_axis(None)
    lines += [
        "",
        first.to_string(float_format="{:.2f}".format, max_rows=20, min_rows=20, max_cols=10),
        "",
    ]
    return "\n".join([*lines, f"Results are in {folder}"])
