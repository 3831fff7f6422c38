"""Timing and memory, measured the same way in every benchmark."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

Size = TypeVar("Size")
# The tests set this, to run every script to its end. The figures then mean nothing.
IS_SMOKE_TEST = bool(os.environ.get("MIXFA_BENCH_SMOKE"))


def sized(full: Size, smoke: Size) -> Size:
    """The benchmark's own size, or a tiny one for the smoke test."""
    return smoke if IS_SMOKE_TEST else full


def use_one_thread() -> None:
    """Prepare to measure processor time, in which a thread that only waits would count."""
    torch.set_num_threads(1)
    threadpool_limits(1)  # NumPy's own pool, which torch's setting does not reach


def median_times(
    *jobs: Callable[[], object],
    rounds: int = 5,
    repeats: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The median time of each job. They take turns, so that a noisy spell hits them all."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(sized(rounds, 1)):
        for index, job in enumerate(jobs):
            for _ in range(sized(repeats, 1)):
                start = clock()
                job()
                if torch.cuda.is_available():
                    torch.cuda.synchronize()
                times[index].append(clock() - start)
    return [statistics.median(seconds) for seconds in times]


def _with_peak(job: Callable[[], Any]) -> tuple[Any, float]:
    result = job()
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would start from the parent's peak on Linux
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_fresh_process(job: Callable[[], Any]) -> tuple[Any, float]:
    """The job's result, and the process's peak resident megabytes, imports included."""
    if IS_SMOKE_TEST:  # a new process would spend most of the test's time on imports
        return _with_peak(job)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job).result()


def peak_megabytes(job: Callable[[], object]) -> float:
    return in_fresh_process(job)[1]


def print_header(title: str) -> None:
    capability = torch.backends.cpu.get_cpu_capability()
    print(
        f"\n{title} ({platform.machine()} {capability}, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__})"
    )
