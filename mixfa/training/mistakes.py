"""Reporting a user's mistake only once, when it ends every process of a fit."""

import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial
from types import TracebackType
from typing import Any

import torch.distributed as dist

from mixfa.errors import DataError

# How long a process waits for the others to fail too. One that fails later repeats the message.
_PATIENCE = timedelta(seconds=20)

_side_group: Any = None


def open_side_group() -> None:
    """Open a second process group for reporting errors. All processes call it when they join.

    The fit's own group cannot be used, since a process that has no error may be inside a collective
    operation on it.
    """
    global _side_group
    _side_group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    earlier_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show = partial(earlier_hook, kind, error, trace)
        if isinstance(error, DataError):
            report_once(str(error), show)
        else:
            show()

    sys.excepthook = hook


def report_once(message: str, show: Callable[[], object]) -> None:
    """Call ``show`` in the first process, and in another only if its message is different."""
    if _side_group is None or not dist.is_initialized():
        show()
        return
    is_main = dist.get_rank() == 0
    if is_main:
        show()
    first = [message if is_main else None]
    with suppress(RuntimeError):  # the others have ended, or are still at work
        dist.broadcast_object_list(first, src=0, group=_side_group)
    if first[0] != message:
        show()
    elif not is_main:
        # Launchers kill the first process once another fails, which would change its exit status.
        # It never enters this barrier, so the others wait here until it has exited.
        with suppress(RuntimeError):
            dist.barrier(_side_group)
