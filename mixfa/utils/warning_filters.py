"""Ignoring warnings within a block, in code that may run on several threads.

Python keeps one list of warning filters for the whole process. ``warnings.catch_warnings`` saves
that list and puts it back, so two threads whose blocks overlap restore each other's temporary
filters. pandas, scikit-learn and Lightning all open such blocks within a fit. Here the first block
to open saves the list and the last to close restores it, which undoes their changes as well.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import cast

# For each of this thread's open ``ignoring`` blocks, its proxy and the categories that it ignores.
_ignored: ContextVar[tuple[tuple[type, tuple[type, ...]], ...]] = ContextVar("ignored", default=())
_open_blocks: list[tuple[list, list]] = []  # each has the first block's filter list, and a copy
_lock = threading.Lock()


@contextmanager
def keeping_filters() -> Iterator[None]:
    """Undo the filters that are added within, once no thread is in such a block any more."""
    with _lock:
        current: list = warnings.filters  # type: ignore[assignment]
        _open_blocks.append(_open_blocks[0] if _open_blocks else (current, current.copy()))
    try:
        yield
    finally:
        with _lock:
            filters, saved = _open_blocks.pop()
            if not _open_blocks:
                filters[:] = saved
                warnings.filters = filters


@contextmanager
def ignoring(*categories: type[Warning], message: str = "", module: str = "") -> Iterator[None]:
    """Ignore the matching warnings until the block ends, in this thread only.

    Parameters
    ----------
    *categories : type
        The classes of warning to ignore. By default, all of them.
    message, module : str, default=""
        Regular expressions that must match the start of the text and of the module's name.
    """
    proxy = _proxy_category(message, module)
    with keeping_filters():
        warnings.filterwarnings("ignore", message, proxy, module)
        token = _ignored.set((*_ignored.get(), (proxy, categories or (Warning,))))
        try:
            yield
        finally:
            _ignored.reset(token)


class _Proxy(type):
    """Makes a filter's category match whatever the thread that warns is ignoring through it."""

    def __subclasscheck__(cls, category: type) -> bool:
        return any(proxy is cls and issubclass(category, kinds) for proxy, kinds in _ignored.get())


@cache
def _proxy_category(message: str, module: str) -> type[Warning]:
    """There is one for each pair of patterns, so that repeated blocks share one filter."""
    return cast(type[Warning], _Proxy("IgnoredInThisThread", (Warning,), {}))
