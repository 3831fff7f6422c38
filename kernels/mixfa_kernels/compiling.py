"""How numba loops are compiled.

They are serial and run on plain threads, because numba's own parallel layer resets torch's thread
count and is not fork-safe.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

# Fused multiply-adds only: reassociation would undo the rounding trick in exp.
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
inlined: Callable[[Any], Any] = njit(forceinline=True, **OPTIONS)


def compiled(function: Any, **options: Any) -> Any:
    """Compile on first use, and keep the result on disk if there is a folder for it."""
    try:
        return njit(cache=True, **OPTIONS | options)(function)
    except RuntimeError:
        return njit(**OPTIONS | options)(function)


def summing(function: Any) -> Any:
    """``compiled``, with leave to add in any order, without which a sum does not vectorise."""
    return compiled(function, fastmath={"contract", "reassoc"})


def borrowing(function: Any) -> Any:
    """``compiled`` without reference counts, which are slow. The function must make no array."""
    return compiled(function, _nrt=False)
