"""Exact Grassmann draws: one Bernoulli trial and one rank-one Schur update for each variable."""

import torch
from torch import Tensor

_CACHED_ELEMENTS = 2**19
_TREE_ELEMENTS = 2**21


def _conditioned(nodes: Tensor, value: Tensor | float) -> Tensor:
    """Σ of the other variables, given the first. Matrices run along the last axis."""
    pivot = nodes[0, 0] - (1 - value)
    pivot = torch.where(pivot == 0, 1.0, pivot)  # an impossible branch, which no draw takes
    return torch.addcmul(nodes[1:, 1:], nodes[1:, :1], nodes[:1, 1:] / pivot, value=-1)


def draw_states(sigma: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(count, batch, variables), from ``sigma`` of shape (batch, variables, variables).

    Many draws share their first few values, so those conditionals are worked out once, as a tree.
    """
    batch, size = sigma.shape[:2]
    nodes = sigma.double().permute(1, 2, 0).contiguous()
    chances: list[Tensor] = []
    while len(nodes) and 2 ** len(chances) * 4 <= count and nodes.numel() <= _TREE_ELEMENTS:
        chances.append(nodes[0, 0])
        nodes = torch.cat([_conditioned(nodes, 0.0), _conditioned(nodes, 1.0)], -1)

    draws = sigma.new_empty(count * batch, size)
    step = max(64, _CACHED_ELEMENTS // (len(nodes) ** 2 + size + 1))
    for start in range(0, len(draws), step):
        part = draws[start : start + step]
        node = torch.arange(start, start + len(part), device=sigma.device) % batch
        values = nodes.new_empty(size, len(part)).uniform_(generator=generator)
        for variable, chance in enumerate(chances):
            one = values[variable] < chance[node]
            values[variable], node = one, node + one * len(chance)
        own = nodes[..., node]
        for value in values[len(chances) :]:
            own = _conditioned(own, value.lt_(own[0, 0]))
        part.copy_(values.T)
    return draws.view(count, batch, size)
