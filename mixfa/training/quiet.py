"""Hiding warnings during a fit, in a way that is safe when fits run in several threads.

Python keeps one list of warning filters for the whole process. ``warnings.catch_warnings`` saves
that list and puts it back, so two threads whose blocks overlap restore each other's temporary
filters. pandas, scikit-learn and Lightning all open such blocks within a fit. Here the first fit to
start saves the list, and the last to end restores it, which undoes their changes as well as ours.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_hidden: ContextVar[tuple[type[Warning], ...]] = ContextVar("hidden", default=())
_lock = threading.Lock()
_open_blocks: list[tuple[list, list]] = []  # each has the first block's filter list, and a copy


class _MatchesHidden(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _hidden.get())


class _HiddenInThisThread(Warning, metaclass=_MatchesHidden):
    """A filter on this category matches the categories that the current thread hides."""


@contextmanager
def hiding_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Ignore these categories in this thread only, and undo any filters that are added within."""
    with _lock:
        current: list = warnings.filters  # type: ignore[assignment]
        _open_blocks.append(_open_blocks[0] if _open_blocks else (current, current.copy()))
        warnings.simplefilter("ignore", _HiddenInThisThread)
    token = _hidden.set(_hidden.get() + categories)
    try:
        yield
    finally:
        _hidden.reset(token)
        with _lock:
            filters, saved = _open_blocks.pop()
            if not _open_blocks:
                filters[:] = saved
                warnings.filters = filters
