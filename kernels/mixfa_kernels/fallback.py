"""Recognising that Triton cannot work on this machine, and falling back with one warning."""

import importlib.util
import traceback
import warnings

# These device errors also surface inside Triton, but a fallback would only hide them.
_DEVICE_FAULTS = (
    "out of memory",
    "illegal memory access",
    "illegal instruction",
    "misaligned address",
    "device-side assert",
    "launch failure",
    "cannot be accessed from triton",
)
_given_up = False


def triton_may_work() -> bool:
    """Return whether Triton is installed, and has not yet failed in this process."""
    if not _given_up and not importlib.util.find_spec("triton"):
        give_up("Triton is not installed.")
    return not _given_up


def give_up(cause: str) -> None:
    """Make "auto" avoid Triton from now on, and say why the first time."""
    global _given_up
    if not _given_up:
        _given_up = True
        warnings.warn(
            "Triton cannot run its kernels here, so they fall back to torch, or to compiled CPU "
            "code where that is their other backend. This is slower, and no less accurate. Triton "
            "needs Linux, a C compiler, Python's headers, a GPU that it supports, and version 3.5 "
            f"or later. The cause: {cause}",
            stacklevel=2,
        )


def is_triton_failure(error: Exception) -> bool:
    """Return whether ``error`` says that Triton could not be imported, or could not build a kernel.

    The exception's type does not show this: a missing compiler is a RuntimeError, a missing libcuda
    an AssertionError, and a read-only cache an OSError. The test is therefore where the error
    arose, which must be inside Triton or in the import of a Triton backend.
    """
    if isinstance(error, MemoryError) or type(error).__name__ == "InterpreterError":
        return False
    if any(fault in str(error).lower() for fault in _DEVICE_FAULTS):
        return False
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "").split(".")
        if module[0] == "triton" or (module[-1] == "triton" and frame.f_code.co_name == "<module>"):
            return True
    return False


def describe(error: BaseException) -> str:
    """Name the innermost cause, as Triton wraps it once for each function that it was compiling."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {error}"
