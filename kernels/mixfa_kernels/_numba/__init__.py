"""Private helpers for the code that numba compiles, in this package and in ``mixfa``.

- compiling.py has the decorators, and caching.py their disk cache.
- elementary.py has exp, log and the normal distribution, in forms that vectorise.
- lanes.py makes a SIMD vector a numba type, and singles.py rounds such vectors to float32.
- vectors.py works on the padded rows of matrices, and loops.py on vectors of any length.
- streams.py draws random numbers.

Only caching.py relies on numba's private classes. The intrinsics use its documented low-level
extension API, whose helpers are imported from ``numba.core``. This file does not import numba.
"""


class CompilerDisabledError(ValueError):
    """Raised by a compiled function if ``NUMBA_DISABLE_JIT`` has turned numba's compiler off."""
