"""A thread pool for whole jobs, which scales better than parallelising each small operation."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Result = TypeVar("Result")

_this_thread = threading.local()  # in a pool's thread, it has the pool's event ``abandoned``


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def _start_thread(openmp: Any, abandoned: threading.Event) -> None:
    """Limit a pool thread to one OpenMP thread. The limit is thread-local."""
    torch.get_num_threads()  # torch sets a new thread's count on first use
    openmp.limit(limits=1)
    _this_thread.abandoned = abandoned


def stop_if_abandoned() -> None:
    """End this thread's job if its result is no longer wanted, as after Ctrl-C.

    Python interrupts only the main thread, and the jobs that are running would go on. So a long job
    calls this between its steps. `on_threads` does so too, when a job calls it.
    """
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def on_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """Return ``[work(job) for job in jobs]``, on up to ``torch.get_num_threads()`` threads.

    torch's grad mode is thread-local, so the pool's threads do not inherit the caller's.
    """
    jobs = list(jobs)
    threads = min(torch.get_num_threads(), len(jobs))
    if threads <= 1:
        results = []
        for job in jobs:
            stop_if_abandoned()
            results.append(work(job))
        return results
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=_start_thread, initargs=(_openmp(), abandoned))
    is_interrupted = False
    try:
        return list(pool.map(work, jobs))
    except KeyboardInterrupt:
        is_interrupted = True  # a job may take long to notice, as when numba is compiling it
        raise
    finally:
        abandoned.set()
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)
