"""Private helpers for code that numba compiles, in this package and in ``mixfa``."""
