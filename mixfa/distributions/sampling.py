"""Exact Grassmann sampling: one Bernoulli draw and one rank-one Schur update per variable."""

import torch
from torch import Tensor

_CACHED_ELEMENTS = 2**19
_TREE_ELEMENTS = 2**21


def _conditioned(nodes: Tensor, value: Tensor | float) -> Tensor:
    """Condition on the first variable: Σ_RR − Σ_R1 Σ_1R / (Σ_11 − (1 − x_1)), the paper's eq. 9.

    ``nodes`` is (k, k, matrices), and the result is (k − 1, k − 1, matrices).
    """
    pivot = nodes[0, 0] - (1 - value)
    pivot = torch.where(pivot == 0, 1.0, pivot)  # an impossible branch, which no draw takes
    return torch.addcmul(nodes[1:, 1:], nodes[1:, :1], nodes[:1, 1:] / pivot, value=-1)


def draw_states(sigma: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Draw (count, batch, q) states by the chain rule, from ``sigma`` of shape (batch, q, q).

    Many draws start with the same few values, so the conditionals given those prefixes are computed
    once, as a binary tree. Below the tree each draw updates a matrix of its own.
    """
    batch, size = sigma.shape[:2]
    nodes = sigma.double().permute(1, 2, 0).contiguous()
    # Layer k of the tree holds P(x_k = 1) for each batch member and each of the 2^k prefixes.
    tree_means: list[Tensor] = []
    while len(nodes) and 2 ** len(tree_means) * 4 <= count and nodes.numel() <= _TREE_ELEMENTS:
        tree_means.append(nodes[0, 0])
        nodes = torch.cat([_conditioned(nodes, 0.0), _conditioned(nodes, 1.0)], -1)

    draws = sigma.new_empty(count * batch, size)
    chunk_rows = max(64, _CACHED_ELEMENTS // (len(nodes) ** 2 + size + 1))
    for start in range(0, len(draws), chunk_rows):
        chunk = draws[start : start + chunk_rows]
        node = torch.arange(start, start + len(chunk), device=sigma.device) % batch
        # Each uniform variate is overwritten by the Bernoulli draw that it decides.
        values = nodes.new_empty(size, len(chunk)).uniform_(generator=generator)
        for variable, means in enumerate(tree_means):
            is_one = values[variable] < means[node]
            values[variable], node = is_one, node + is_one * len(means)
        conditionals = nodes[..., node]
        for value in values[len(tree_means) :]:
            conditionals = _conditioned(conditionals, value.lt_(conditionals[0, 0]))
        chunk.copy_(values.T)
    return draws.view(count, batch, size)
