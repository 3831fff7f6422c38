"""Spreading whole jobs over threads, which scales better than spreading each small operation."""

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


def _work_alone(openmp: Any) -> None:
    """OpenMP keeps its count for each thread, so this reaches no thread but the pool's own."""
    torch.get_num_threads()  # torch sets a new thread's count on first use
    openmp.limit(limits=1)


def on_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """``map`` on as many threads as torch may use. torch's grad mode does not carry over."""
    jobs = list(jobs)
    threads = min(torch.get_num_threads(), len(jobs))
    if threads <= 1:
        return [work(job) for job in jobs]
    with ThreadPoolExecutor(threads, initializer=_work_alone, initargs=(_openmp(),)) as pool:
        return list(pool.map(work, jobs))
