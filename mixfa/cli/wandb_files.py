"""Handing a run's tables and model to W&B, so that an offline run can be moved and synced.

W&B looks for a run's files beside the run's log. It looks for an artifact's files at the path
recorded in that log, which by default is an absolute path under the home folder.
"""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import wandb
from pandas.api.types import is_numeric_dtype

from mixfa.utils.files import copy_atomically

log = logging.getLogger("mixfa")

MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 10_000, 200, 100_000


@contextmanager
def writable_stores(folder: Path) -> Iterator[None]:
    """If W&B cannot write to its staging area or its cache, redirect it to the run's folder."""
    places: dict[str, str | Path] = {
        wandb.env.DATA_DIR: wandb.env.get_data_dir(),
        wandb.env.CACHE_DIR: wandb.env.get_cache_dir(),
    }
    earlier = {name: os.environ.get(name) for name in places if not _is_writable(places[name])}
    os.environ.update(dict.fromkeys(earlier, str(folder / "wandb" / "store")))
    try:
        yield
    finally:
        for name, value in earlier.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _is_writable(folder: str | Path) -> bool:
    with suppress(OSError):
        Path(folder).mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


def log_model(run: Any, model: Path) -> None:
    """Log the model as an artifact. Offline, also save it as a run file, which syncs anywhere."""
    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    if not run.offline:
        artifact.add_file(str(model), skip_cache=True)
        run.log_artifact(artifact)
        return
    files, folder = Path(run.dir).resolve(), model.parent.resolve()
    copy_atomically(model, files / model.name)
    run.save(files / model.name, base_path=files, policy="now", glob=False)
    staged = files.parent / "artifacts" / model.name  # a copy, as resuming replaces the model
    copy_atomically(model, staged)
    with chdir(folder):
        artifact.add_file(os.path.relpath(staged, folder), policy="immutable", skip_cache=True)
        run.log_artifact(artifact)


def table_entries(run: Any, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return the entries to log: ``tables/<name>``, and ``truncated/<name>`` if it was cut."""
    entries: dict[str, Any] = {}
    for name, whole in tables.items():
        n_columns = min(whole.shape[1], MAX_COLUMNS)
        part = whole.iloc[: min(MAX_ROWS, MAX_CELLS // max(n_columns, 1)), :n_columns]
        if part.shape != whole.shape:
            note = (
                f"the first {len(part):,} of {len(whole):,} rows and {n_columns:,} of "
                f"{whole.shape[1]:,} columns; {name}.csv has them all"
            )
            entries[f"truncated/{name}"] = note
            log.warning("warning: W&B gets %s.", note)
        entries[f"tables/{name}"] = table = _as_table(part)
        if run.offline:  # W&B makes no artifact of a table that is already a file of the run
            table.bind_to_run(run, f"tables/{name}", run.step)
    return entries


def _as_table(frame: pd.DataFrame) -> wandb.Table:
    """Convert to a W&B table, which needs unique text headings, no index and one type a column."""
    if any(frame.index.names) or not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    headings: list[Any] = []
    for label in frame.columns:
        heading = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        while heading in headings:
            heading += "_"
        headings.append(heading)
    columns = [_cells(column) for _, column in frame.items()]
    return wandb.Table(columns=headings, data=[list(row) for row in zip(*columns, strict=True)])


def _cells(column: pd.Series) -> list[Any]:
    """Convert a column to numbers or text. JSON lacks NaN and infinity, so they become None."""
    column = column.infer_objects()
    cells = zip(column.tolist(), column.isna(), strict=True)
    if is_numeric_dtype(column):
        return [None if is_gap or math.isinf(cell) else cell for cell, is_gap in cells]
    return [None if is_gap else str(cell) for cell, is_gap in cells]
