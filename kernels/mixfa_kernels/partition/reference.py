"""The sum as it is defined, a chunk of states at a time, in plain differentiable torch."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

_CHUNK_ELEMENTS = 2**21


def state_table(
    levels: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    start: int = 0,
    stop: int | None = None,
) -> Tensor:
    """Return states ``start`` to ``stop``, as (states, q).

    They are dummy coded, with level 0 as all zeros. The first variable changes fastest.
    """
    entries = [
        (math.prod(levels[:variable]), count, level)
        for variable, count in enumerate(levels)
        for level in range(1, count)
    ]
    stride, count, level = torch.tensor(entries, dtype=torch.int64, device=device).view(-1, 3).T
    index = torch.arange(start, math.prod(levels) if stop is None else stop, device=device)
    return (index[:, None] // stride % count == level).to(dtype)


def _energies(
    bias: Tensor, coupling: Tensor, levels: tuple[int, ...]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield chunks of states y, (states, q), and their b·y + ½ yᵀJy, (problems, states)."""
    total = math.prod(levels)
    step = max(1, _CHUNK_ELEMENTS // max(1, bias.numel()))
    for start in range(0, total, step):
        states = state_table(levels, bias.dtype, bias.device, start, min(start + step, total))
        yield states, bias @ states.T + 0.5 * (states @ coupling * states).sum(-1)


def log_partition(bias: Tensor, coupling: Tensor, levels: tuple[int, ...]) -> Tensor:
    """Return log Z, (problems,), for ``bias`` (problems, q) and ``coupling`` (problems, q, q)."""
    parts = [energy.logsumexp(-1) for _, energy in _energies(bias, coupling, levels)]
    return torch.stack(parts).logsumexp(0)


def second_moments(bias: Tensor, coupling: Tensor, levels: tuple[int, ...]) -> Tensor:
    """Return E[yyᵀ], (problems, q, q), whose diagonal is E[y]."""
    total = log_partition(bias, coupling, levels)
    moments = torch.zeros_like(coupling)
    for states, energy in _energies(bias, coupling, levels):
        probability = (energy - total[:, None]).exp()
        moments = moments + (states.T * probability[:, None, :]) @ states
    return moments
