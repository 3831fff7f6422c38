"""What lets a head compute in float32, on any device and under ``torch.compile``."""

from collections.abc import Callable
from functools import wraps
from itertools import chain
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

Method = TypeVar("Method", bound=Callable[..., None])


def tiny(like: Tensor) -> float:
    """The least normal number of this dtype. A literal such as 1e-300 would be zero in float32."""
    return torch.finfo(like.dtype).tiny


def max_exponent(like: Tensor) -> float:
    """Give the largest exponent that is safe in this dtype.

    Sums of such exponentials stay finite, and in float32 so do their squares in an optimiser.
    """
    return 600.0 if like.dtype == torch.float64 else 36.0


def capped_exp(exponent: Tensor) -> Tensor:
    """Compute exp, but continue it along its tangent above `max_exponent`.

    Unlike a clamp, that leaves a gradient, which leads an optimiser back.
    """
    capped = exponent.clamp_max(max_exponent(exponent))
    return capped.exp() * (1 + (exponent - max_exponent(exponent)).relu())


def soft_clamp(values: Tensor, limit: float) -> Tensor:
    """Compute limit · tanh(x / limit), which is the identity near zero and levels off at ±limit."""
    return limit * (values / limit).tanh()


def may_inspect(values: Tensor) -> bool:
    """Whether code may branch on these values, to skip work.

    On a GPU that would wait for the device, under ``torch.compile`` it would break the graph, and
    ``torch.func.vmap``, which wraps its tensors, forbids it.
    """
    is_plain = not torch.compiler.is_compiling() and torch.func.debug_unwrap(values) is values
    return is_plain and values.is_cpu


def calibration(method: Method) -> Method:
    """Run a head's ``calibrate`` in float64 and without gradients, whatever the head's dtype.

    Its searches then make the same choices in every precision.
    """

    @wraps(method)
    @torch.no_grad()
    def calibrate(head: nn.Module, *arguments: Any, **options: Any) -> None:
        tensors = chain(head.parameters(), head.buffers())
        dtype = next(tensor.dtype for tensor in tensors if tensor.is_floating_point())
        arguments = tuple(map(_as_double, arguments))
        options = {name: _as_double(option) for name, option in options.items()}
        if dtype == torch.float64:
            return method(head, *arguments, **options)
        try:
            return method(head.double(), *arguments, **options)
        finally:
            head.to(dtype)

    return cast(Method, calibrate)


def _as_double(argument: Any) -> Any:
    return argument.double() if isinstance(argument, Tensor) else argument
