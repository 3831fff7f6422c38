"""``mixfa collect``: one table of a sweep's jobs, and the figures that its experiment names."""

import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.cli.messages import exit_on_mistakes, plain_warnings
from mixfa.cli.sweeps import FINISHED, Job, named_figures, read_jobs
from mixfa.data.io.writing import output_format, write_table
from mixfa.errors import DataError, listing
from mixfa.report.sweeps import FIGURES, render
from mixfa.utils.files import refuse_overwriting, write_atomically

_STATUS_COLUMNS = ("job", "status", "reason")
_SEED_KEYS = ("seed", "model.random_state", "data.source.random_state")
_INPUTS = ("data.path", "data.side_path", "data.source.path")
_MAX_NAMED_JOBS = 10

Show = Callable[[str], None]


def run_collect(folder: Path, output: Path | None) -> None:
    warn = partial(print, file=sys.stderr)
    with exit_on_mistakes(str), plain_warnings(warn):
        collect(folder, output, print, warn)


def collect(folder: Path, output: Path | None, say: Show, warn: Show) -> None:
    """Write the table, by default to ``jobs.csv`` in the folder, and the figures beside it."""
    folder = folder.expanduser()
    output = (output or folder / "jobs.csv").expanduser()
    output_format(output)
    jobs = read_jobs(folder)
    inputs = {Path(str(job.overrides[k])) for job in jobs for k in _INPUTS if k in job.overrides}
    refuse_overwriting(output, map(Path.expanduser, inputs), "Give mixfa collect another -o.")
    table = job_table(jobs)
    write_table(table, output)

    finished = [job for job in jobs if job.status == FINISHED]
    say(f"{len(finished)} of {len(jobs)} jobs finished. The table is {output}")
    others = [job for job in jobs if job.status != FINISHED]
    for job in others[:_MAX_NAMED_JOBS]:
        settings = " ".join(f"{key}={value}" for key, value in job.overrides.items())
        reason = f": {job.reason}" if job.reason else ""
        warn(f"warning: job {job.name} ({settings}): {job.status}{reason}")
    if len(others) > _MAX_NAMED_JOBS:
        warn(f"warning: the table's status column names {len(others) - _MAX_NAMED_JOBS} more.")

    if unconverged := sum(job.metrics.get("converged") is False for job in finished):
        warn(f"warning: {unconverged} of the finished jobs did not converge. See the table.")

    rows = table[table["status"] == FINISHED]
    for name, image in _figures(folder, finished, rows, warn):
        write_atomically(output.parent / f"{name}.png", image)
        say(f"Drew {output.parent / name}.png")


def job_table(jobs: list[Job]) -> pd.DataFrame:
    """Tabulate the jobs, one to a row: name and status, then overrides, then metrics."""
    columns: dict[str, list[Any]] = {
        "job": [job.name for job in jobs],
        "status": [job.status for job in jobs],
        "reason": [job.reason for job in jobs],
    }
    metrics = dict.fromkeys(key for job in jobs for key in job.metrics)
    for key in dict.fromkeys(key for job in jobs for key in job.overrides):
        name = f"override/{key}" if key in _STATUS_COLUMNS or key in metrics else key
        columns[name] = [job.overrides.get(key) for job in jobs]
    for key in metrics:
        name = f"metric/{key}" if key in _STATUS_COLUMNS else key
        columns[name] = [job.metrics.get(key) for job in jobs]
    return pd.DataFrame({name: _column(cells) for name, cells in columns.items()})


def _column(cells: list[Any]) -> pd.Series:
    """Choose a column's dtype. Integers stay integers beside gaps, and mixed types become text."""
    kinds = {type(cell) for cell in cells if cell is not None}
    if kinds == {bool}:
        return pd.Series(cells, dtype="boolean")
    if kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells):
        return pd.Series(cells, dtype="Int64")
    if float in kinds and kinds <= {int, float}:
        return pd.Series(cells, dtype=float)
    return pd.Series([None if cell is None else str(cell) for cell in cells], dtype="string")


def _figures(
    folder: Path, jobs: list[Job], rows: pd.DataFrame, warn: Show
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the PNG image of each figure that the jobs' configs ask for.

    Jobs are pooled only over seeds. If a figure has no axis for some other swept key, it is drawn
    once for each value of that key.
    """
    keys = [key for key in rows if any(key in job.overrides for job in jobs)]
    swept = [key for key in keys if key not in _SEED_KEYS and rows[key].nunique(dropna=False) > 1]
    # Only these two keys select figures, and reading every job's config would take minutes.
    choosers = {
        (job.overrides.get("experiment"), job.overrides.get("figures")): job for job in jobs
    }
    names = dict.fromkeys(name for job in choosers.values() for name in named_figures(folder, job))
    if unknown := [name for name in names if name not in FIGURES]:
        raise DataError(
            f"There is no figure {listing(unknown)}. The figures key takes "
            f"{listing(list(FIGURES), len(FIGURES))}."
        )
    for name in names:
        figure = FIGURES[name]
        apart = [key for key in swept if key not in figure.axes]
        parts = rows.groupby(apart, dropna=False, sort=False) if apart else [((), rows)]
        for number, (values, part) in enumerate(parts, 1):
            part = part.dropna(axis="columns", how="all")
            label = ", ".join(f"{key}={value}" for key, value in zip(apart, values, strict=True))
            if absent := [p for p in figure.needs if not any(re.match(p, key) for key in part)]:
                place = f" for {label}" if label else ""
                warn(f"warning: {name} is not drawn{place}, as no job has {listing(absent)}.")
                continue
            yield f"{name}_{number}" if apart else name, render(figure, part, label)
