"""Choosing a device that has float64, in which every model computes."""

import re

import torch

from mixfa.errors import DataError, warn


def warn_of_mps() -> None:
    warn(
        "Apple's GPU (MPS) has no float64, which mixfa computes in, so this runs on the CPU. "
        "Ask for the CPU to silence this warning.",
        UserWarning,
    )


def named_device(name: str) -> torch.device:
    """Resolve a device's name. As in Lightning, "gpu" requires a GPU and "auto" prefers one."""
    if not (found := re.fullmatch(r"auto|gpu|(cpu|cuda|mps)(?::(0|[1-9][0-9]?))?", name)):
        raise DataError(f"There is no device {name!r}. Name cpu, cuda, cuda:N, gpu or auto.")
    if found[1] == "cpu":
        return torch.device(name)
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if found[1] == "mps" or (not found[1] and not count and torch.backends.mps.is_available()):
        warn_of_mps()
        return torch.device("cpu")
    if (index := int(found[2] or 0)) < count:
        return torch.device("cuda", index)
    if name == "auto":
        return torch.device("cpu")
    if count:
        raise DataError(f"There is no device {name!r}. The last GPU here is cuda:{count - 1}.")
    cause = "finds no CUDA GPU" if torch.backends.cuda.is_built() else "was built without CUDA"
    raise DataError(f"There is no device {name!r}, as this PyTorch {cause}. Use cpu, or auto.")
