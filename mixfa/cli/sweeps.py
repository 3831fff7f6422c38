"""The jobs of a sweep, as its folder records them."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError  # type: ignore[import-untyped]

from mixfa.cli.quoting import unescaped
from mixfa.errors import DataError
from mixfa.utils.files import write_atomically

FINISHED = "finished"
# The marker overrides metrics.json, which an earlier sweep may have left in the same folder.
_MARKER = "unfinished.txt"
_FAILED = "failed: "
_UNREADABLE = (OSError, ValueError, YAMLError, HydraException, OmegaConfBaseException)


@dataclass(frozen=True)
class Job:
    """``status`` is finished, failed, unfinished, not started, unreadable or left over."""

    name: str
    status: str
    overrides: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    reason: str | None = None


@contextmanager
def marked_unfinished(folder: Path) -> Iterator[None]:
    """Keep a marker file in the job's folder until it succeeds. A failure's error goes in it."""
    marker = folder / _MARKER
    write_atomically(marker, b"The job is running, or was stopped.\n")
    try:
        yield
    except Exception as error:
        cause = error.__cause__ if isinstance(error.__cause__, DataError) else error
        text = str(cause) if isinstance(cause, DataError) else f"{type(cause).__name__}: {cause}"
        with suppress(OSError):  # on a full disk, the job's error is still the one to report
            write_atomically(marker, f"{_FAILED}{text}\n".encode(errors="backslashreplace"))
        raise
    marker.unlink(missing_ok=True)


def is_marked(folder: Path) -> bool:
    return (folder / _MARKER).exists()


def read_jobs(folder: Path) -> list[Job]:
    """List the jobs that have a folder, in order, and then those that the sweep never started."""
    places = sorted((found.parent for found in folder.rglob(".hydra")), key=_natural_order)
    planned = _planned_overrides(folder / "multirun.yaml")
    if not places and not planned:
        raise DataError(
            f"There is no run or sweep in {folder}. Name the folder that mixfa train wrote, "
            "which holds multirun.yaml or .hydra."
        )
    jobs = [_read_job(place, place.relative_to(folder).as_posix()) for place in places]
    return jobs if planned is None else _checked_against(planned, jobs)


def named_figures(folder: Path, job: Job) -> list[str]:
    """Read the names in the job's ``figures`` key."""
    try:
        config = OmegaConf.load(folder / job.name / ".hydra/config.yaml")
        names = OmegaConf.select(config, "figures")
    except _UNREADABLE as error:
        raise DataError(f"Cannot read the config of job {job.name}: {error}") from None
    return [names] if isinstance(names, str) else [str(name) for name in names or []]


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """A sort key that compares runs of digits as numbers, so that job 2 precedes job 10."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [(int(part), "") if number % 2 else (0, part) for number, part in enumerate(parts)]


def _read_job(place: Path, name: str) -> Job:
    overrides: dict[str, Any] = {}
    try:
        lines = OmegaConf.to_container(OmegaConf.load(place / ".hydra/overrides.yaml"))
        overrides = _values([str(line) for line in lines or []])
        if is_marked(place):
            text = " ".join((place / _MARKER).read_text(encoding="utf-8").split())
            if text.startswith(_FAILED):
                return Job(name, "failed", overrides, reason=text.removeprefix(_FAILED))
        if is_marked(place) or not (place / "metrics.json").exists():
            return Job(name, "unfinished", overrides)
        metrics = json.loads((place / "metrics.json").read_bytes())
        if not isinstance(metrics, dict):
            raise ValueError("metrics.json does not hold named metrics")
    except _UNREADABLE as error:
        return Job(name, "unreadable", overrides, reason=" ".join(str(error).split()))
    return Job(name, FINISHED, overrides, metrics)


def _values(lines: list[str]) -> dict[str, Any]:
    parsed = OverridesParser.create().parse_overrides(lines)
    kept = (each for each in parsed if not each.is_hydra_override())
    return {unescaped(each.key_or_group): _value(each) for each in kept}


def _value(override: Override) -> Any:
    """Return an override's number, boolean or text. Other values keep their original spelling."""
    if override.is_delete():
        return "deleted"
    value = override.value()
    is_plain = isinstance(value, str | int | float)
    return value if is_plain else unescaped(override.get_value_element_as_str())


def _planned_overrides(path: Path) -> list[dict[str, Any]] | None:
    """List the overrides of each job in a grid sweep, from its ``multirun.yaml``.

    Return None if the file does not determine them, as with a sweeper that samples its values.
    """
    choices: dict[str, list[Any]] = {}
    try:
        hydra = OmegaConf.load(path).hydra
        if not hydra.sweeper._target_.endswith(".BasicSweeper"):
            return None
        lines = [f"{key}={values}" for key, values in (hydra.sweeper.params or {}).items()]
        lines += map(str, OmegaConf.to_container(hydra.overrides.task) or [])
        for override in OverridesParser.create().parse_overrides(lines):
            key = unescaped(override.key_or_group)
            if override.is_sweep_override():
                texts = override.sweep_string_iterator()
                choices[key] = [_values([f"{override.key_or_group}={text}"])[key] for text in texts]
            elif not override.is_hydra_override():
                choices[key] = [_value(override)]
    except _UNREADABLE:
        return None
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def _checked_against(planned: list[dict[str, Any]], jobs: list[Job]) -> list[Job]:
    """Add the jobs that are missing, and mark those that an earlier sweep left in the folder."""

    def identity(overrides: dict[str, Any]) -> str:
        return repr(sorted(overrides.items()))

    waiting, checked = Counter(map(identity, planned)), []
    for job in jobs:
        if waiting[identity(job.overrides)] > 0:
            waiting[identity(job.overrides)] -= 1
        elif job.status != "unreadable":
            job = replace(job, status="left over", reason="it is not of the folder's last sweep")
        checked.append(job)
    for number, overrides in enumerate(planned):
        if waiting[identity(overrides)] > 0:
            waiting[identity(overrides)] -= 1
            if not any(job.name == str(number) and not job.overrides for job in jobs):
                checked.append(Job(str(number), "not started", overrides))
    return checked
