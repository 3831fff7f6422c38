"""Keeping the garbage collector off the libraries that a command imports."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@contextmanager
def importing() -> Iterator[None]:
    """Pause the collector for some imports, and hide what they made from it for good.

    torch and Lightning make millions of objects and no garbage. Walking them again and again, and
    once more at exit, takes seconds. This is for the command's own process, not for the library.
    """
    _silence_teardown()
    was_enabled, n_modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > n_modules:  # or a sweep would keep each earlier job's garbage
            gc.freeze()
        if was_enabled:
            gc.enable()


@cache
def _silence_teardown() -> None:
    """Close standard error after any traceback, and after the libraries' own exit handlers.

    Triton, which Lightning imports, would list its frozen objects there as leaks.
    """
    atexit.register(lambda: os.dup2(os.open(os.devnull, os.O_WRONLY), 2))
