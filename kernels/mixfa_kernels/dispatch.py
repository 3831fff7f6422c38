"""Backend selection, and the argument checks that the kernels share."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Literal, TypeVar, get_args

import torch
from torch import Tensor

from mixfa_kernels import fallback

Backend = Literal["auto", "reference", "cpu", "triton"]
Result = TypeVar("Result")
# Replaces a bias of -inf, which would give NaN when multiplied by zero.
MIN_BIAS = -1e30


def choose_backend(backend: Backend, tensor: Tensor) -> Backend:
    """Validate ``backend``, and resolve "auto" from the device of ``tensor``."""
    if backend not in get_args(Backend):
        raise ValueError(f"backend must be one of {get_args(Backend)}, not {backend!r}.")
    if backend == "auto":
        return "triton" if tensor.is_cuda and _triton_may_work() else "cpu"
    if backend == "triton" and not tensor.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(
            "backend='triton' needs CUDA tensors. Use backend='cpu', or set TRITON_INTERPRET=1 "
            "before Python starts to run the kernel in Triton's interpreter."
        )
    return backend


def _triton_may_work() -> bool:
    if not fallback.has_given_up() and not importlib.util.find_spec("triton"):
        fallback.give_up("Triton is not installed.")
    return not fallback.has_given_up()


def load_backend(operation: str, backend: Backend) -> ModuleType:
    """Import an operation's backend on first use, as Triton and numba are slow to import."""
    return importlib.import_module(f"{operation}.{backend}")


def with_fallback(backend: Backend, tensor: Tensor, run: Callable[[Backend], Result]) -> Result:
    """Return ``run(choose_backend(backend, tensor))``, or ``run("cpu")`` if Triton fails "auto".

    Triton compiles a kernel at its first launch, so only running it shows whether it works. ``run``
    may be called twice, and must not change its inputs. A "cpu" backend takes CUDA tensors too.
    """
    chosen = choose_backend(backend, tensor)
    if backend != "auto" or chosen != "triton":
        return run(chosen)
    try:
        return run("triton")
    except Exception as error:
        if not fallback.is_triton_failure(error):
            raise
        fallback.give_up(fallback.describe(error))
    return run("cpu")


def call_backend(operation: str, backend: Backend, function: str, *arguments: Any) -> Any:
    """Call ``function`` of an operation's backend, by ``with_fallback`` on the first argument."""
    return with_fallback(
        backend,
        arguments[0],
        lambda chosen: getattr(load_backend(operation, chosen), function)(*arguments),
    )


def common_float_dtype(*tensors: Tensor) -> torch.dtype:
    """Return float64 if any tensor has it, else float32. Other dtypes raise a TypeError."""
    dtypes = {tensor.dtype for tensor in tensors}
    if not dtypes <= {torch.float32, torch.float64}:
        names = ", ".join(sorted(map(str, dtypes)))
        raise TypeError(f"Kernels take float32 or float64 tensors, not {names}. Call .double().")
    return torch.float64 if torch.float64 in dtypes else torch.float32


def checked_levels(size: int, levels: Sequence[int] | None) -> tuple[int, ...]:
    """Return each variable's number of levels, checked against ``size`` dummy-coded entries."""
    levels = (2,) * size if levels is None else tuple(levels)
    if min(levels, default=2) < 2 or sum(levels) - len(levels) != size:
        raise ValueError(
            f"levels={levels} does not fit a bias of length {size}: each variable needs two "
            "levels or more, and takes one entry fewer than it has levels."
        )
    return levels
