"""Backend selection, and the argument checks that the kernels share."""

import importlib
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels import fallback

Backend = Literal["auto", "reference", "cpu", "triton"]
# Replaces a bias of -inf, which would give NaN when multiplied by zero.
MIN_BIAS = -1e30


def choose_backend(backend: Backend, tensor: Tensor) -> Backend:
    """Validate ``backend``, and resolve "auto" from the device of ``tensor``."""
    if backend not in get_args(Backend):
        raise ValueError(f"backend must be one of {get_args(Backend)}, not {backend!r}.")
    if backend == "auto":
        return "triton" if tensor.is_cuda and fallback.triton_may_work() else "cpu"
    if backend == "triton" and not tensor.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(
            "backend='triton' needs CUDA tensors. Use backend='cpu', or set TRITON_INTERPRET=1 "
            "before Python starts to run the kernel in Triton's interpreter."
        )
    return backend


def load_backend(operation: str, backend: Backend) -> ModuleType:
    """Import an operation's backend on first use, as Triton and numba are slow to import."""
    return importlib.import_module(f"{operation}.{backend}")


def call_backend(
    operation: str,
    backend: Backend,
    function: str,
    *arguments: Any,
    like: Tensor | None = None,
    for_cpu: bool = True,
    for_triton: bool = True,
) -> Any:
    """Call ``function`` of an operation's backend, or of its "cpu" one if Triton fails "auto".

    Triton compiles a kernel at its first launch, so only running it shows whether it works. The
    function may therefore be called twice, and must not change its inputs.

    "auto" is resolved from the device of ``like``, which is by default the first argument. If
    ``for_cpu`` or ``for_triton`` is false, that backend cannot take these arguments, and the
    reference runs in its place.
    """

    def run(chosen: Backend) -> Any:
        is_suitable = for_triton if chosen == "triton" else for_cpu
        module = load_backend(operation, chosen if is_suitable else "reference")
        return getattr(module, function)(*arguments)

    chosen = choose_backend(backend, arguments[0] if like is None else like)
    if backend != "auto" or chosen != "triton":
        return run(chosen)
    try:
        return run("triton")
    except Exception as error:
        if not fallback.is_triton_failure(error):
            raise
        fallback.give_up(fallback.describe(error))
    return run("cpu")


def common_float_dtype(*tensors: Tensor) -> torch.dtype:
    """Return float64 if any tensor has it, else float32. Other dtypes raise a TypeError."""
    dtypes = {tensor.dtype for tensor in tensors}
    if not dtypes <= {torch.float32, torch.float64}:
        names = ", ".join(sorted(map(str, dtypes)))
        raise TypeError(f"Kernels take float32 or float64 tensors, not {names}. Call .double().")
    return torch.float64 if torch.float64 in dtypes else torch.float32


def flatten_batch(
    bias: Tensor, matrix: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, torch.Size]:
    """Broadcast the leading dimensions of a bias, (..., q), and a matrix, (..., q, n), into one.

    Returns the bias (problems, q) and the matrix (problems, q, n) in ``dtype``, and the broadcast
    leading shape. The bias is raised to at least ``MIN_BIAS``.
    """
    # torch.broadcast_shapes would import SymPy, which takes up to a second.
    batch = torch.Size(np.broadcast_shapes(bias.shape[:-1], matrix.shape[:-2]))
    size, width = matrix.shape[-2:]
    bias = bias.to(dtype).expand(*batch, size).reshape(batch.numel(), size)
    matrix = matrix.to(dtype).expand(*batch, size, width).reshape(batch.numel(), size, width)
    return bias.clamp_min(MIN_BIAS), matrix, batch


def checked_levels(size: int, levels: Sequence[int] | None) -> tuple[int, ...]:
    """Return each variable's number of levels, checked against ``size`` dummy-coded entries."""
    levels = (2,) * size if levels is None else tuple(levels)
    if min(levels, default=2) < 2 or sum(levels) - len(levels) != size:
        raise ValueError(
            f"levels={levels} does not fit a bias of length {size}: each variable needs two "
            "levels or more, and takes one entry fewer than it has levels."
        )
    return levels
