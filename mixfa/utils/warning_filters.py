"""Ignoring warnings within a block, in code that may run on several threads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring(*categories: type[Warning], message: str = "", module: str = "") -> Iterator[None]:
    """Ignore the matching warnings, in every thread, until the block ends.

    `warnings.catch_warnings` saves and restores the whole list of filters, so two threads whose
    blocks overlap restore each other's filters and leave them behind. This adds its own entries to
    the list and later removes just those.

    Parameters
    ----------
    *categories : type
        The classes of warning to ignore. By default, all of them.
    message, module : str, default=""
        Regular expressions that must match the start of the text and of the module's name.
    """
    text, origin = (re.compile(pattern) if pattern else None for pattern in (message, module))
    entries = [("ignore", text, category, origin, 0) for category in categories or (Warning,)]
    filters: Any = warnings.filters
    filters[:0] = entries
    try:
        yield
    finally:
        for entry in entries:
            with suppress(ValueError):  # the block may have reset the filters
                filters.remove(entry)
