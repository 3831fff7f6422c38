"""Decorators that compile numba functions with the options that this package relies on.

The functions are serial, release the GIL and run on a thread pool (see threads.py), because numba's
own parallel layer resets torch's thread count and is not fork-safe.

``compiled``, ``summing``, ``borrowing`` and ``compact`` are for functions that Python calls.
``inlined``, ``inlined_summing`` and ``subroutine`` are for their helpers, and take far less time to
compile (see linking.py). A helper has no default arguments, and sees a constant as a variable. In
it, and in a ``compact`` function, ``min`` and ``max`` take two numbers.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import njit

from mixfa_kernels._numba.caching import NoCache, SourcesCache

try:
    from mixfa_kernels._numba.linking import CompactCompiler, linked

    _COMPACT: dict[str, Any] = {"pipeline_class": CompactCompiler}
except ImportError:  # numba has moved its internals, so helpers compile in its own, slower way
    _COMPACT = {}

    def linked(function: Callable[..., Any], options: dict[str, Any]) -> Any:
        # Else it would inherit its first caller's setting, and free an array that a later one owns.
        return njit(**{"_nrt": True} | options)(function)


# Allow fused multiply-adds only: reassociation would undo the rounding step in elementary.exp.
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
_REASSOCIATING = {"contract", "reassoc"}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler's many objects would set off collections, which walk all of torch's too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiled(function: Any, **options: Any) -> Any:
    """Compile on first use, and cache the result on disk if there is a writable folder."""
    dispatcher = njit(no_cfunc_wrapper=True, **OPTIONS | options)(function)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    try:
        # As ``cache=True`` does with numba's own class. Its settings would affect other libraries.
        dispatcher._cache = SourcesCache(function)
    except (RuntimeError, OSError):  # no folder to write to, or no source files to hash
        dispatcher._cache = NoCache()
    return dispatcher


def summing(function: Any) -> Any:
    """Like ``compiled``, but allow reassociation, without which a reduction does not vectorise."""
    return compiled(function, fastmath=_REASSOCIATING)


def borrowing(function: Any) -> Any:
    """Like ``compiled``, but without slow reference counting. The function must not allocate."""
    return compiled(function, _nrt=False)


def compact(function: Any) -> Any:
    """Like ``borrowing``, but quicker to compile, for loops that need no auto-vectorising."""
    return compiled(function, _nrt=False, **_COMPACT)


def inlined(function: Any, **options: Any) -> Any:
    """Make a small helper, which must be inlined for the calling loop to vectorise."""
    return linked(function, OPTIONS | {"forceinline": True} | options)


def inlined_summing(function: Any) -> Any:
    """Like ``inlined``, but allow reassociation, in this function's own arithmetic only."""
    return inlined(function, fastmath=_REASSOCIATING)


def subroutine(function: Any) -> Any:
    """Make a large helper, without reference counting. It must not allocate or return an array."""
    return linked(function, OPTIONS | {"forceinline": False, "_nrt": False})


def uncompiled(helper: Any) -> Any:
    """Return a helper's Python function, for NumPy to run without any compilation."""
    return helper.__wrapped__
