"""Whether data may stay in a device's memory for a whole fit."""

import math

import torch

CPU = torch.device("cpu")
_MAX_SHARE = 0.5  # the rest is for the parameters, and for the intermediate results of a chunk


def free_bytes(device: torch.device) -> float:
    """The memory that torch could still allocate there. Only a CUDA device reports a limit."""
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def has_room(device: torch.device, n_bytes: int) -> bool:
    """Whether this much can be kept on the device, and still leave room to compute."""
    return n_bytes <= _MAX_SHARE * free_bytes(device)
