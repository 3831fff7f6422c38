"""A thread pool for whole jobs, which scales better than parallelising each small operation."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Result = TypeVar("Result")


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def _limit_to_one_thread(openmp: Any) -> None:
    """Limit a pool thread to one OpenMP thread. The limit is thread-local."""
    torch.get_num_threads()  # torch sets a new thread's count on first use
    openmp.limit(limits=1)


def on_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """Return ``[work(job) for job in jobs]``, on up to ``torch.get_num_threads()`` threads.

    torch's grad mode is thread-local, so the pool's threads do not inherit the caller's.
    """
    jobs = list(jobs)
    threads = min(torch.get_num_threads(), len(jobs))
    if threads <= 1:
        return [work(job) for job in jobs]
    with ThreadPoolExecutor(
        threads, initializer=_limit_to_one_thread, initargs=(_openmp(),)
    ) as pool:
        return list(pool.map(work, jobs))
