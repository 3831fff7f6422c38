"""A stand-in for a GPU: CPU memory that calls itself "cpu:1", and keeps CUDA's rules.

A tensor there cannot meet one from the CPU, unless that is a scalar or an index, and cannot become
a NumPy array unless forced. Custom backward passes and compiled kernels are not watched.

It also counts what costs time on a GPU: launches, synchronisations and transfers. With ``as_cuda``
the kernels take the path that they take on CUDA, in Triton's interpreter, and the counts include
Triton's launches and the backward passes.
"""

from collections import Counter
from contextlib import ExitStack, nullcontext
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

DEVICE = torch.device("cpu", 1)
_MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as"}
# On CUDA these wait for the device: to return a Python value, to size a result, or to check it.
_SYNCHRONISING = {
    *("item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__", "__contains__"),
    *("equal", "allclose", "nonzero", "argwhere", "masked_select", "bincount", "multinomial"),
    *("unique", "unique_consecutive", "repeat_interleave"),
    *(f"linalg_{name}" for name in ("cholesky", "inv", "solve", "eigh", "eigvalsh", "svd")),
}


def is_there(tensor):
    if tensor.layout != torch.strided:
        return hasattr(tensor, "is_there")
    return hasattr(tensor.untyped_storage(), "is_there")


def _put_there(result):
    for tensor in _tensors(result):
        (tensor.untyped_storage() if tensor.layout == torch.strided else tensor).is_there = True
    return result


def _tensors(nest):
    if isinstance(nest, Tensor):
        return [nest]
    if isinstance(nest, list | tuple):
        return [tensor for part in nest for tensor in _tensors(part)]
    return []


class _BackwardCounter(TorchDispatchMode):
    """A function mode sees a backward pass as one call, and this sees its operations."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name in _SYNCHRONISING or name == "_local_scalar_dense":
            self.device.synchronisations[f"{name} in backward"] += 1
        if not function.is_view:
            self.device.launches[f"{name} in backward"] += 1
        return function(*args, **kwargs or {})


class OtherDevice(TorchFunctionMode):
    """Counts by the function's name. ``uploads`` has the shape of each tensor that was sent."""

    def __init__(self, as_cuda=False):
        super().__init__()
        self.launches, self.synchronisations, self.uploads = Counter(), Counter(), []
        self.as_cuda, self._patches = as_cuda, ExitStack()

    def __enter__(self):
        if self.as_cuda:
            from triton.runtime.interpreter import InterpretedFunction

            interpret = InterpretedFunction.run

            def launch(kernel, *args, **kwargs):
                self.launches[kernel.fn.__name__] += 1
                # The interpreter's own copies are no part of a launch.
                with torch._C.DisableTorchFunction(), _disable_current_modes():
                    return interpret(kernel, *args, **kwargs)

            self._patches.enter_context(patch.object(InterpretedFunction, "run", launch))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def reset_counts(self):
        self.launches.clear(), self.synchronisations.clear(), self.uploads.clear()

    def _count(self, name, args, kwargs, result):
        is_masked = name in ("__getitem__", "__setitem__") and any(
            index.dtype == torch.bool for index in _tensors([args[1]])
        )
        if is_masked or (name in _SYNCHRONISING and "output_size" not in kwargs):
            self.synchronisations[name] += 1
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if is_in_place or any(not tensor._is_view() for tensor in _tensors(result)):
            self.launches[name] += 1
        if name == "copy_" and is_there(args[0]) != is_there(args[1]):
            self._count_transfer(args[1], is_there(args[0]))

    def _count_transfer(self, tensor, goes_there):
        if goes_there:
            self.uploads.append(tuple(tensor.shape))
        else:
            self.synchronisations["download"] += 1

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu"):
            return self._move(function, args, kwargs)
        tensors = _tensors([*args, *kwargs.values()])
        there = [is_there(tensor) for tensor in tensors]
        if any(there):
            if name in ("numpy", "__array__") and not kwargs.get("force"):
                raise TypeError("A tensor on the other device cannot become a NumPy array.")
            if name in ("__getitem__", "__setitem__", "index_put") and there[0]:
                tensors = [args[0], *(_tensors(args[2:]) if name == "index_put" else [])]
            if name not in _MAY_MIX and any(t.ndim and not is_there(t) for t in tensors):
                raise RuntimeError(f"{name} got tensors on two devices.")
        is_backward = self.as_cuda and any(there) and name in ("backward", "grad")
        with _BackwardCounter(self) if is_backward else nullcontext():
            result = function(*args, **kwargs)
        if any(there):
            self._count(name, args, kwargs, result)
        if name in _MAY_MIX:
            return result
        device = kwargs.get("device")
        goes_there = any(there) if device is None else torch.device(device) == DEVICE
        return _put_there(result) if goes_there else result

    def _attribute(self, function, tensor):
        value, name = function(tensor), getattr(function.__self__, "__name__", "")
        if name in ("device", "is_cpu", "grad") and is_there(tensor):
            return DEVICE if name == "device" else False if name == "is_cpu" else _put_there(value)
        if name == "is_cuda" and self.as_cuda:
            return is_there(tensor)
        return value

    def _move(self, function, args, kwargs):
        tensor, goes_there = args[0], function.__name__ == "to" and is_there(args[0])
        for target in (*args[1:], kwargs.get("device")):
            if isinstance(target, Tensor):
                goes_there = is_there(target)
            elif isinstance(target, torch.device | str):
                goes_there = torch.device(target) == DEVICE
        options = [
            own.dtype if isinstance(own, Tensor) else own for own in (*args[1:], *kwargs.values())
        ]
        dtype = next((own for own in options if isinstance(own, torch.dtype)), tensor.dtype)
        if goes_there != is_there(tensor):
            self._count_transfer(tensor, goes_there)
        moved = tensor.to(dtype, copy=goes_there != is_there(tensor) or kwargs.get("copy", False))
        return _put_there(moved) if goes_there else moved
