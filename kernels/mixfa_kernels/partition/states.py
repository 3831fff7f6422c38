"""Tables of states: one row per state, dummy coded, with level 0 as all zeros."""

import math

import torch
from torch import Tensor


def state_table(
    levels: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    start: int = 0,
    stop: int | None = None,
) -> Tensor:
    """Return states ``start`` to ``stop`` as (states, q). The first variable changes fastest."""
    entries = [
        (math.prod(levels[:variable]), count, level)
        for variable, count in enumerate(levels)
        for level in range(1, count)
    ]
    stride, count, level = torch.tensor(entries, dtype=torch.int64, device=device).view(-1, 3).T
    index = torch.arange(start, math.prod(levels) if stop is None else stop, device=device)
    return (index[:, None] // stride % count == level).to(dtype)
