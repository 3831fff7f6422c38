"""Stopping a distributed fit's other processes from repeating the main process's warnings."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mixfa.errors import FIT_WARNINGS

_MARKER = "MIXFA_REPEATS_SCRIPT"


@contextmanager
def marking_children() -> Iterator[None]:
    """Mark the processes that start within this block as reruns of this process's script."""
    os.environ[_MARKER] = "1"
    try:
        yield
    finally:
        del os.environ[_MARKER]


def ignore_fit_warnings(*more: type[Warning]) -> None:
    categories: tuple[type[Warning], ...] = (*FIT_WARNINGS, *more)
    for category in categories:
        warnings.filterwarnings("ignore", category=category)


def ignore_repeated_warnings() -> None:
    """In a marked process, ignore the warnings that reading the table gives before the fit."""
    if _MARKER in os.environ:
        ignore_fit_warnings()
