"""One run of a job under a limit, with its time, its memory and how long Ctrl-C might wait."""

import ctypes
import gc
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numba.core.event

_TICK = 0.05


class Reading(NamedTuple):
    seconds: float  # of the processor
    megabytes: float  # by which the resident memory rose, on Linux
    wait: float  # the longest time in which Python could not have handled a signal
    outcome: str = ""  # if it did not finish


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    return int(status.read_text().split(f"{field}:")[1].split()[0]) / 1024 if status.exists() else 0


def _reset_peak() -> None:
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse freed memory unseen
        Path("/proc/self/clear_refs").write_text("5")


def _once(job: Callable[[], object], limit: float) -> Reading:
    _reset_peak()
    before, outcome, wait = _megabytes("VmRSS"), "", 0.0
    began = last = time.process_time()

    def tick(*_: object) -> None:
        nonlocal last, wait
        now = time.process_time()
        wait, last = max(wait, now - last), now
        if now - began > limit:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise KeyboardInterrupt("limit")

    signal.signal(signal.SIGPROF, tick)
    signal.setitimer(signal.ITIMER_PROF, _TICK, _TICK)
    try:
        job()
    except KeyboardInterrupt:
        if last - began <= limit:  # the user's own
            raise
        outcome = "unfinished"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return Reading(time.process_time() - began, _megabytes("VmHWM") - before, wait, outcome)


def watched(job: Callable[[], object], limit: float) -> Reading:
    """Interrupt the job after ``limit`` seconds. If it had to compile loops, run it again."""
    while True:
        with numba.core.event.install_recorder("numba:compile") as compilations:
            reading = _once(job, limit)
        if not compilations.buffer:
            return reading
