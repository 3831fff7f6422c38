"""Decorators that compile numba functions with the options that this package relies on.

The functions are serial, release the GIL and run on a thread pool (see threads.py), because numba's
own parallel layer resets torch's thread count and is not fork-safe.

``compiled`` and ``borrowing`` are for functions that Python calls, and for large helpers.
``inlined`` and ``summing`` are for small helpers. Only a ``compiled`` function counts references to
arrays, so only it may allocate an array, or return one to a caller that counts references.
"""

from typing import Any, NoReturn

import numpy as np
from numba import config, njit
from numba.extending import register_jitable

from mixfa_kernels._numba import CompilerDisabledError
from mixfa_kernels._numba.caching import use_cache

Array = np.ndarray
# An option that is left out would be inherited from whichever caller is compiled first.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},  # reassociation would undo the rounding step in elementary.exp
    "error_model": "numpy",
    "nogil": True,
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": True,  # reference counting
}


def compiled(function: Any, **options: Any) -> Any:
    """Compile on first use, and cache the machine code on disk if there is a writable folder."""
    if config.DISABLE_JIT:
        return _refuse
    dispatcher = njit(**OPTIONS | options)(function)
    use_cache(dispatcher)
    return dispatcher


def borrowing(function: Any) -> Any:
    """Like ``compiled``, but without reference counting, which is slow to compile and to run."""
    return compiled(function, _nrt=False)


def inlined(function: Any, **options: Any) -> Any:
    """Make a helper that is inlined into compiled callers, so that their loops can vectorise.

    A call from Python runs the function uncompiled, which works only if it uses no intrinsic.
    """
    return register_jitable(**OPTIONS | {"forceinline": True, "_nrt": False} | options)(function)


def summing(function: Any) -> Any:
    """Like ``inlined``, but let the compiler reorder this function's sums, so they vectorise."""
    return inlined(function, fastmath={"contract", "reassoc"})


def _refuse(*arguments: Any) -> NoReturn:
    raise CompilerDisabledError(
        "NUMBA_DISABLE_JIT is set, but mixfa's loops use SIMD instructions and cannot run without "
        "numba's compiler. Unset NUMBA_DISABLE_JIT, or set it to 0, before Python starts."
    )
