"""The sum as it is defined, a chunk of states at a time, in plain differentiable torch."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mixfa_kernels.partition.states import state_table

_CHUNK_ELEMENTS = 2**21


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
