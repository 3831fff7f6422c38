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
from mixfa.cli.studies import Findings
from mixfa.cli.truth import truth_metrics
from mixfa.data.simulated import BinaryICASimulation
from mixfa.data.writing import write_table
from mixfa.errors import DataError
from mixfa.estimators import BinaryICA, SparseMMFA
from mixfa.estimators.arguments import check_count
from mixfa.estimators.holdout import check_share, held_out_metrics, held_out_ratings
from mixfa.estimators.sources import SourceEstimator
from mixfa.files import refuse_overwriting, write_atomically
from mixfa.report.figures import render_png
from mixfa.training.checkpoint import LastCheckpoint

log = logging.getLogger("mixfa")


def run_job(config: DictConfig) -> None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    check_share(settings["holdout"])
    data = load_data(settings["data"])
    model = _describe_data(instantiate(settings["model"], _convert_="all"), data)
    check_count("bootstrap", settings["bootstrap"], least=2 if settings["bootstrap"] else 0)
    if settings["bootstrap"] and not hasattr(model, "bootstrap"):
        raise DataError("bootstrap is for model=factor. Choose that, or set it to 0.")
    trainer = instantiate(settings["trainer"], _convert_="all")
    tracker = instantiate(settings["logger"], _convert_="all")
    study = instantiate(settings["study"], _convert_="all", _partial_=True)

    with tracker.run(folder, settings) as logger:
        checkpoint = LastCheckpoint(folder / "checkpoints" / "last.ckpt")
        callbacks = [*(trainer.get("callbacks") or []), checkpoint]
        began = time.perf_counter()
        _fit(model, data, trainer | {"logger": logger or False, "callbacks": callbacks})
        metrics = model._headline() | {"fit_seconds": round(time.perf_counter() - began, 3)}
        model.save(folder / "model.safetensors")  # first, so that nothing later can lose it
        _log_types(model)
        if settings["bootstrap"]:
            model.bootstrap(data.table, settings["bootstrap"], sample_weight=data.weights)
            model.save(folder / "model.safetensors")
        findings = study(model, data) if study else Findings()
        metrics |= truth_metrics(model, data.truth) | findings.metrics
        if held_out := _held_out(model, data, settings["holdout"], trainer):
            metrics |= {f"heldout/{name}": value for name, value in held_out.items()}
            model._fit.record["held_out"] = held_out  # for any later report
            model.save(folder / "model.safetensors")
        write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2).encode())
        _write_tables(model, data, findings, folder, settings)
        if hasattr(model, "summary"):
            write_atomically(folder / "summary.txt", model.summary().encode())
        plots = model.plots(data.table) | findings.plots
        images = {name: render_png(plot) for name, plot in plots.items()}
        for name, image in images.items():
            write_atomically(folder / f"{name}.png", image)
        model._write_report(folder / "report.html", images, data.table)
        paths = [folder / f"{name}.png" for name in images]
        tracker.publish(metrics, paths, folder / "model.safetensors")
    log.info("%s", _summary(model, data.table, metrics, folder))


def _describe_data(model: Any, data: RunData) -> Any:
    """Hand the model what the ``data`` group says about the table."""
    if data.segment is not None and not isinstance(model, SourceEstimator):
        raise DataError("data.segment is for model=blica, ica_mle or ivae. Choose one, or drop it.")
    if bool(data.long_form) != isinstance(model, SparseMMFA):
        raise DataError("data=ratings and model=sparse_mmfa go together. Set both, or neither.")
    if data.weights is not None and isinstance(model, SparseMMFA):
        raise DataError("model=sparse_mmfa takes no weights. Drop data.weights.")
    segment = {} if data.segment is None else {"segment": data.segment}
    return model.set_params(types=data.types, **segment, **data.long_form)


def _fit(model: Any, data: RunData, trainer: dict[str, Any]) -> None:
    if isinstance(model, SparseMMFA):
        model.fit(data.table, side=data.side, trainer=trainer)
    elif not isinstance(data.truth, BinaryICASimulation) or len(data.table):
        model.fit(data.table, sample_weight=data.weights, trainer=trainer)
    elif isinstance(model, BinaryICA):  # a simulation of no rows stands for infinitely many
        model.fit_probabilities(data.truth.pair_probabilities(), trainer=trainer)
    else:
        raise DataError("Only model=blica fits exact probabilities. Set rows_per_segment above 0.")


def _held_out(model: Any, data: RunData, share: float, trainer: dict[str, Any]) -> dict[str, float]:
    try:
        if isinstance(model, SparseMMFA):
            found = held_out_ratings(model, data.table, data.side, share, trainer)
        else:
            found = held_out_metrics(model, data.table, share, trainer, data.weights)
    except DataError as error:
        log.warning("warning: no held-out metrics, as the other rows alone do not fit: %s", error)
        return {}
    return found


def _log_types(model: Any) -> None:
    names = defaultdict(list)
    for name, kind in model.types_.items():
        names[kind].append(str(name))
    for kind, columns in names.items():
        log.info("%-12s %s", kind, ", ".join(columns))


def _write_tables(
    model: Any, data: RunData, findings: Findings, folder: Path, settings: dict[str, Any]
) -> None:
    results = model._tables() | findings.tables
    if settings["row_results"]:
        results |= model._row_results(data.table)
    named = (settings["data"].get(key) for key in ("path", "side_path"))
    inputs = [Path(str(name)).expanduser() for name in named if name]
    for name, result in results.items():
        path = folder / f"{name}.csv"
        refuse_overwriting(path, inputs, "Change hydra.run.dir.")
        write_table(result, path)


def _summary(model: Any, table: pd.DataFrame, metrics: dict[str, Any], folder: Path) -> str:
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
