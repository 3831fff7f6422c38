"""One job of ``mixfa train``: read, fit, evaluate, and fill the run's folder."""

import hashlib
import json
import logging
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mixfa.cli.arguments import LONE_FOLLOWER, checkpoint_at, import_modules, is_follower
from mixfa.cli.covariates import set_covariates_aside
from mixfa.cli.hydra_versions import instantiate
from mixfa.cli.inputs import RunData, input_files, load_data
from mixfa.cli.search import Objective, check_search, is_search, objective
from mixfa.cli.settings import Settings, new_settings, resumed_settings, starting_model
from mixfa.cli.studies import Findings
from mixfa.cli.tasks import Task, choose_task
from mixfa.cli.tracking import Tracker
from mixfa.data.covariance import Covariance
from mixfa.data.io.writing import write_table
from mixfa.errors import DataError
from mixfa.estimators.core.fingerprints import fingerprint, frame_bytes
from mixfa.estimators.core.holdout import check_fraction, record_held_out
from mixfa.estimators.core.result import Results
from mixfa.report.figures import render_png
from mixfa.report.page import MAX_ROWS
from mixfa.training.arguments import callbacks_of, check_honoured
from mixfa.training.checkpoint import RunCheckpoints, read_checkpoint
from mixfa.training.monitors import (
    EarlyStops,
    check_nothing_monitors_validation,
    validation_monitors,
)
from mixfa.training.mps import without_mps
from mixfa.training.run import init_process_group, root_device, with_callback, world_size
from mixfa.utils.arguments import check_count, check_positive
from mixfa.utils.files import refuse_overwriting, write_atomically

log = logging.getLogger("mixfa")

_DETAILED_METRICS = ("by_pass/", "by_column/")  # kept for a sweep's figures, but not printed
_WORDS_OF_INDICES = ("chi2", "df", "p_value", "rmsea", "cfi", "tli", "srmr", "scaling")
# These tables describe individuals, so like the row results they are not sent to a tracker.
_CASE_TABLES = ("row_scores", "column_loadings", "anomalies")
_MAX_NAMED = 100  # columns of one type, in the log


def run_job(config: DictConfig) -> Objective:
    """Run one job. The main process returns the value of ``metric``, and the others None."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    model_path = folder / "model.safetensors"
    resumed = None if config.resume is None else checkpoint_at(config.resume)
    earlier = _earlier_run(resumed) if resumed else {}
    settings = resumed_settings(config, earlier["settings"]) if resumed else None
    trainer = instantiate(settings["trainer"] if settings else config.trainer)
    trainer = without_mps(trainer)
    if is_search():
        check_search(config.get("metric"), world_size(trainer))
    process_group = init_process_group(trainer)
    if is_follower() and process_group.size == 1:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return None  # this job of the sweep uses only the main process
        raise DataError(LONE_FOLLOWER)
    settings = settings or new_settings(config, process_group)
    task, testing = _prepare(settings, folder, trainer)
    # A network holds out validation rows in every fit, so its callbacks can always monitor them.
    monitors_holdout = bool(validation_monitors(trainer)) and not task.start.is_network
    if monitors_holdout and not (settings["holdout"] and task.can_hold_out):
        fix = "Set holdout above 0, with a table that is in memory, or monitor another key."
        check_nothing_monitors_validation(trainer, fix)
    study = instantiate(settings["study"], _partial_=True)
    metadata = {"settings": settings, "inputs": _fingerprint(task), "processes": process_group.size}
    metadata["is_monitored"] = monitors_holdout
    if resumed:
        _check_same_run(earlier, metadata)

    tracker = instantiate(settings["logger"]) if process_group.is_main else Tracker()
    tracking = tracker.run(folder, settings, earlier.get("tracked_as"), bool(resumed))
    with tracking as logger:
        metadata["tracked_as"] = tracker.run_id or earlier.get("tracked_as")
        settings["logger"] |= tracker.assigned
        every = settings["checkpoint_seconds"]
        checkpoints = RunCheckpoints(folder / "checkpoints", metadata, every, resumed)
        trainer = with_callback(trainer, checkpoints) | {"logger": logger or False}
        held_out, of_all_rows = None, trainer
        if monitors_holdout:
            held_out, of_all_rows = _monitored_fit(task, settings["holdout"], trainer)
        began = time.perf_counter()
        model = task.fit(of_all_rows)
        metrics = {"fit_seconds": round(time.perf_counter() - began, 3)}
        model.save(model_path)  # at once, so that a later failure cannot lose the fit
        _log_types(model)
        if held_out is None:
            held_out = _held_out(task, model, settings["holdout"], trainer)
        if held_out:
            metrics |= {f"heldout/{name}": value for name, value in held_out.items()}
            record_held_out(model, held_out)
            model.save(model_path)
        if not process_group.is_main:
            return None
        table, weighting = task.data.table, {"sample_weight": task.data.sample_weight}
        has_groups = getattr(model, "groups", None) is not None and not task.tuning
        if (
            has_groups
            and settings["compare_groups"]
            and hasattr(model, "compare_invariance")
            and getattr(table, "has_means", True) is not False
        ):
            model.compare_invariance(table, **weighting)
            model.differential_functioning(table, **weighting)
            model.save(model_path)
        if hasattr(model, "item_fit") and not task.tuning:
            model._keep_quick_diagnostics(table, **weighting)
            model.save(model_path)
        if testing:
            model.associations(task.result_rows, **testing)
            model.save(model_path)
        if settings["bootstrap"]:
            model.bootstrap(table, settings["bootstrap"], device=root_device(trainer), **weighting)
            model.save(model_path)
        results = model.results(task.result_rows if settings["row_results"] else None)
        metrics = results.figures | metrics
        metrics, tables, images = _write_results(
            task, model, results, study, metrics, folder, settings
        )
        tracker.publish(metrics, tables, images, model_path)
        checkpoints.tidy()
        log.info("%s", _summary(model, results, task.data, metrics, folder))
        return objective(settings.get("metric"), metrics)  # last, so a wrong name loses no results


def _prepare(
    settings: Settings, folder: Path, trainer: dict[str, Any]
) -> tuple[Task, dict[str, Any]]:
    """Check the settings, build or load the estimator, and load its data.

    Return the task, and the arguments of ``associations`` if there are covariates to test.
    """
    check_fraction(settings["holdout"])
    check_positive("checkpoint_seconds", settings["checkpoint_seconds"], or_zero=True)
    check_count("bootstrap", settings["bootstrap"], least=2 if settings["bootstrap"] else 0)
    import_modules(settings["imports"])
    model, tuning = starting_model(settings)
    if not model.is_network:
        check_honoured(trainer)
    if settings["bootstrap"] and (tuning or not hasattr(model, "bootstrap")):
        raise DataError(
            "bootstrap is for a new model=factor, irt or sem. Choose one, or set it to 0."
        )
    if tuning:
        start = Path(str(settings["init_from"])).expanduser()
        inputs = [start, start / "model.safetensors"]
        refuse_overwriting(folder / "model.safetensors", inputs, "Change hydra.run.dir.")
    groups, given, cluster = (getattr(model, x, None) for x in ("groups", "covariates", "cluster"))
    tested = settings.get("covariates")  # an old checkpoint lacks the key
    data = load_data(settings["data"], groups, given or tested, cluster)
    data, testing = set_covariates_aside(model, data, tested)
    return choose_task(model, data, tuning), testing


def _earlier_run(checkpoint: Path) -> dict[str, Any]:
    """Return the metadata that ``mixfa train`` stored in a checkpoint."""
    found = read_checkpoint(checkpoint)
    if not isinstance(found, dict) or "run" not in found:
        raise DataError(f"{checkpoint} was not written by mixfa train. Name a run's last.ckpt.")
    if "settings" not in found["run"]:
        raise DataError(f"{checkpoint} is of a fit from Python. Repeat that call to go on from it.")
    return found["run"]


def _fingerprint(task: Task) -> str:
    """Hash the run's inputs: the tables, the row weights, and any parameters being fine-tuned."""
    data, digest = task.data, hashlib.sha256(str(task.data.n_rows).encode())
    if isinstance(data.table, Covariance):
        return fingerprint(vars(data.table))
    frames = [data.table, data.side]
    if data.sample_weight is not None:
        frames.append(pd.DataFrame({"weight": data.sample_weight}, dtype=float))
    for frame in frames:
        for part in [] if frame is None else frame_bytes(frame):
            digest.update(part)
    for parameter in task.start.module_.state_dict().values() if task.tuning else ():
        digest.update(parameter.numpy().tobytes())
    return digest.hexdigest()


def _check_same_run(earlier: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse to resume with other inputs, monitoring or processes than the checkpoint had."""
    if earlier["inputs"] != now["inputs"]:
        raise DataError(
            "The run's input has changed since the checkpoint. Put the old file back, or start a "
            "new run."
        )
    if earlier.get("is_monitored", False) != now["is_monitored"]:  # it sets the order of the fits
        raise DataError(
            "A resumed run cannot begin or cease to monitor the held-out rows. Leave "
            "trainer.callbacks as they were, or start a new run."
        )
    if earlier["processes"] != now["processes"]:
        raise DataError(
            f"The checkpoint is of {earlier['processes']} processes, and this run has "
            f"{now['processes']}. Make trainer.devices × trainer.num_nodes as it was."
        )


def _monitored_fit(
    task: Task, fraction: float, trainer: dict[str, Any]
) -> tuple[dict[str, float], dict[str, Any]]:
    """Run the held-out fit first, for callbacks that monitor the held-out rows.

    Return its metrics, and the trainer arguments for the fit on all rows. That second fit has no
    held-out rows to monitor, so it stops at the epochs at which the callbacks stopped the first.
    """
    stops, monitors = EarlyStops(), validation_monitors(trainer)
    metrics = task.held_out(task.start, fraction, with_callback(trainer, stops))
    stops.repeat()
    others = [callback for callback in callbacks_of(trainer) if callback not in monitors]
    return metrics, trainer | {"callbacks": [*others, stops]}


def _held_out(task: Task, model: Any, fraction: float, trainer: dict[str, Any]) -> dict[str, float]:
    try:
        return task.held_out(model, fraction, trainer)
    except DataError as error:
        log.warning("warning: no held-out metrics, as the other rows alone do not fit: %s", error)
        return {}


def _log_types(model: Any) -> None:
    names = defaultdict(list)
    for name, kind in model.types_.items():
        names[kind].append(str(name))
    for kind, columns in names.items():
        more = f" and {len(columns) - _MAX_NAMED:,} more" * (len(columns) > _MAX_NAMED)
        log.info("%-12s %s%s", kind, ", ".join(columns[:_MAX_NAMED]), more)


def _write_results(
    task: Task,
    model: Any,
    results: Results,
    study: Any,
    metrics: dict[str, Any],
    folder: Path,
    settings: Settings,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame], list[Path]]:
    """Run any study, and write the metrics, tables, summary, plots and report.

    Return all the metrics, the tables that may be sent to a tracker, and the paths of the plots.
    """
    data = task.data
    findings = study(model, data) if study else Findings()
    if data.truth is not None:
        from mixfa.cli.truth import truth_metrics  # only now, as it imports other models

        metrics = metrics | truth_metrics(model, data.truth)
    metrics = metrics | findings.metrics
    metrics |= _postponed_indices(task, model, metrics, settings)
    write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2).encode())

    tables = results.tables | _modification_indices(task, model) | findings.tables
    tables |= results.row_tables
    inputs = input_files(settings["data"])
    for name, table in tables.items():
        refuse_overwriting(folder / f"{name}.csv", inputs, "Change hydra.run.dir.")
        write_table(table, folder / f"{name}.csv")
    write_atomically(folder / "summary.txt", model.summary().encode())

    has_report = settings.get("report", True)  # an old checkpoint may lack the key
    plots = (model.plots(data.table) if has_report else {}) | findings.plots
    images = {name: render_png(plot) for name, plot in plots.items()}
    if has_report:
        model.report(folder / "report.html", data.table, images=images)
    for name, image in images.items():
        write_atomically(folder / f"{name}.png", image)
    local = {*results.row_tables, *_CASE_TABLES}
    if "top_columns" in tables and len(tables["loadings"]) > MAX_ROWS:  # as in the report
        local.add("loadings")
    shared = {name: table for name, table in tables.items() if name not in local}
    return metrics, shared, [folder / f"{name}.png" for name in images]


def _is_testable_sem(task: Task, model: Any) -> bool:
    return hasattr(model, "syntax") and not task.tuning and model.converged_


def _postponed_indices(
    task: Task, model: Any, metrics: dict[str, Any], settings: Settings
) -> dict[str, float]:
    """Run a test of fit that was left out for being slow, if the run asks for it or needs it."""
    if not hasattr(model, "fit_indices") or task.tuning or not model.converged_:
        return {}
    metric = settings.get("metric") or []
    lacking = {*map(str, metric if isinstance(metric, list) else [metric])} - {*metrics}
    is_needed = any(word in name for name in lacking for word in _WORDS_OF_INDICES)
    is_needed |= "chi2" not in metrics and _is_testable_sem(task, model)
    if not (is_needed or settings.get("test_fit")):
        return {}
    found = model.fit_indices(task.data.table, sample_weight=task.data.sample_weight).dropna()
    return {str(name): float(value) for name, value in found.items() if name not in metrics}


def _modification_indices(task: Task, model: Any) -> dict[str, pd.DataFrame]:
    if not _is_testable_sem(task, model):
        return {}
    data = task.data
    try:
        found = model.modification_indices(data.table, ties=True, sample_weight=data.sample_weight)
    except DataError as error:
        log.warning("warning: no modification indices: %s", error)
        return {}
    return {"modification_indices": found.set_index("lhs")} if len(found) else {}


def _summary(
    model: Any, results: Results, data: RunData, metrics: dict[str, Any], folder: Path
) -> str:
    """Format the text that ends a run: its metrics, its first table and its notes."""
    lines = [f"\n{type(model).__name__} on {data.n_rows:,} rows × {data.table.shape[1]} columns"]
    for name, value in metrics.items():
        if name.startswith(_DETAILED_METRICS):
            continue
        lines.append(f"  {name:31} {f'{value:.4f}' if isinstance(value, float) else value}")
    lines.append("")
    if hasattr(model, "syntax"):  # the ends of its first table would hide the regressions
        return "\n".join([*lines, model.summary(), "", f"Results are in {folder}"])
    if results.tables:
        first = next(iter(results.tables.values())).rename_axis(None)
        text = first.to_string(float_format="{:.2f}".format, max_rows=20, min_rows=20, max_cols=10)
        lines += [text, ""]
    if results.notes:
        lines += [*(f"note: {note}" for note in results.notes), ""]
    return "\n".join([*lines, f"Results are in {folder}"])
