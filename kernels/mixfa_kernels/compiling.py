"""Decorators that compile numba functions with the options that this package relies on.

The functions are serial, release the GIL and run on a thread pool (see threads.py), because numba's
own parallel layer resets torch's thread count and is not fork-safe.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit

from mixfa_kernels.caching import SourcesCache

# Allow fused multiply-adds only: reassociation would undo the rounding step in elementary.exp.
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
# For small helpers, which must be inlined for the calling loop to vectorise.
inlined: Callable[[Any], Any] = njit(forceinline=True, **OPTIONS)


def compiled(function: Any, **options: Any) -> Any:
    """Compile on first use, and cache the result on disk if there is a writable folder."""
    dispatcher = njit(**OPTIONS | options)(function)
    with suppress(RuntimeError, OSError):  # no folder to write to, or no source files to hash
        # As ``cache=True`` does with numba's own class. Its settings would affect other libraries.
        dispatcher._cache = SourcesCache(function)
    return dispatcher


def summing(function: Any) -> Any:
    """Like ``compiled``, but allow reassociation, without which a reduction does not vectorise."""
    return compiled(function, fastmath={"contract", "reassoc"})


def borrowing(function: Any) -> Any:
    """Like ``compiled``, but without slow reference counting. The function must not allocate."""
    return compiled(function, _nrt=False)
