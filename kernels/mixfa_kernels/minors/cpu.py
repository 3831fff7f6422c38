"""The optimised CPU backend: one fused update per step, with an analytic gradient."""

import torch
from torch import Tensor


def step(nodes: Tensor, pivot: Tensor) -> Tensor:
    """One step of the recursion: [[·, rᵀ], [c, A]] has the children A and A − c rᵀ / pivot."""
    rest, count = nodes[1:, 1:], len(pivot)
    children = nodes.new_empty(len(rest), len(rest), 2 * count)
    children[..., :count] = rest
    torch.addcmul(rest, nodes[1:, :1], nodes[:1, 1:] / pivot, value=-1, out=children[..., count:])
    return children


def step_gradient(nodes: Tensor, pivot: Tensor, upstream: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients in the nodes and in the pivots.

    With upstream gradients U for A and V for the Schur complement, they are U + V for A,
    −V r / pivot for c, −Vᵀc / pivot for r, and cᵀV r / pivot² for the pivot.
    """
    without, schur = upstream.chunk(2, -1)
    column, row = nodes[1:, 0] / pivot, nodes[0, 1:] / pivot
    schur_times_row = (schur * row).sum(1)
    gradient = torch.empty_like(nodes)
    gradient[0, 0] = 0
    gradient[1:, 1:] = without + schur
    gradient[1:, 0] = -schur_times_row
    gradient[0, 1:] = -(schur * column[:, None]).sum(0)
    return gradient, (schur_times_row * column).sum(0)
