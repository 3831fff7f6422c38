"""Keeping the further processes of a fit from repeating the first one's warnings."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mixfa.errors import FIT_WARNINGS

_MARKER = "MIXFA_REPEATS_SCRIPT"


@contextmanager
def marking_children() -> Iterator[None]:
    """Tell the processes started within that they repeat this one's script."""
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
    """A marked process reads its table, and would warn of it, before it joins the others."""
    if _MARKER in os.environ:
        ignore_fit_warnings()
