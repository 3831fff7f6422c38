"""One job of ``mixfa train``: read, fit, judge, and fill the run's folder."""

import inspect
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

from mixfa.data import read_table
from mixfa.data.encoding import require_columns
from mixfa.data.writing import write_csv
from mixfa.errors import DataError, listing
from mixfa.estimators.base import LatentEstimator, TableEstimator
from mixfa.estimators.holdout import check_share, held_out_metrics
from mixfa.files import write_atomically
from mixfa.report.figures import render_png
from mixfa.training.checkpoint import LastCheckpoint

log = logging.getLogger("mixfa")
_DATA_KEYS = ["path", "source", "columns", "types", "read"]


def run_job(config: DictConfig) -> None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_share(settings["holdout"])
    table, types = _load_table(settings["data"])
    model = instantiate(settings["model"], _convert_="all").set_params(types=types)
    trainer = instantiate(settings["trainer"], _convert_="all")
    tracker = instantiate(settings["logger"], _convert_="all")

    with tracker.run(folder, settings) as logger:
        checkpoint = LastCheckpoint(folder / "checkpoints" / "last.ckpt")
        callbacks = [*(trainer.get("callbacks") or []), checkpoint]
        began = time.perf_counter()
        model.fit(table, trainer=trainer | {"logger": logger or False, "callbacks": callbacks})
        metrics = model._headline() | {"fit_seconds": round(time.perf_counter() - began, 3)}
        model.save(folder / "model.safetensors")  # first, so that nothing later can lose it
        _log_types(model)

        try:
            held_out = held_out_metrics(model, table, settings["holdout"], trainer)
        except DataError as error:
            log.warning(
                "warning: no held-out metrics, as the other rows alone do not fit: %s", error
            )
            held_out = {}
        metrics |= {f"heldout/{name}": value for name, value in held_out.items()}
        write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2).encode())
        images = _write_results(model, table, folder, settings["data"]["path"])
        tracker.publish(metrics, images, folder / "model.safetensors")
    log.info("%s", _summary(model, table, metrics, folder))


def _load_table(data: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
    options = list(inspect.signature(read_table).parameters)[1:]
    for group, given, known in (("data", data, _DATA_KEYS), ("data.read", data["read"], options)):
        if unknown := [key for key in given if key not in known]:
            raise DataError(f"{group} has no key {listing(unknown)}. It takes {listing(known)}.")
    if data["path"] is None:
        table = instantiate(data["source"], _convert_="all")
    else:
        try:
            table = read_table(str(data["path"]), **data["read"])
        except DataError as error:
            raise DataError(str(error).replace("the option ", "data.read.")) from None

    # A file's headings are text, and Hydra reads 2019 as a number.
    types = data["types"]
    if isinstance(types, dict):
        types = {str(name): kind for name, kind in types.items()}
    if data["columns"] is not None:
        listed = data["columns"] if isinstance(data["columns"], list) else [data["columns"]]
        columns = [str(name) for name in listed]
        require_columns(columns, list(table.columns), "data.columns names")
        if isinstance(types, dict):
            types = {n: kind for n, kind in types.items() if n in columns or n not in table}
        table = table[columns]
    return table, types


def _log_types(model: TableEstimator) -> None:
    names = defaultdict(list)
    for name, kind in model.types_.items():
        names[kind].append(str(name))
    for kind, columns in names.items():
        log.info("%-12s %s", kind, ", ".join(columns))


def _write_results(
    model: TableEstimator, table: pd.DataFrame, folder: Path, input_path: Any
) -> list[Path]:
    results = {"imputed": model.impute(table), **model._tables()}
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
    lines += ["", first.to_string(float_format="{:.2f}".format, max_rows=20, min_rows=20), ""]
    return "\n".join([*lines, f"Results are in {folder}"])
