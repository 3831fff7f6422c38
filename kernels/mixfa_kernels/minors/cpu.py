"""The optimised CPU backend: one fused update per level, with an analytic gradient."""

from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.minors.recursion import by_recursion


def principal_minors(matrix: Tensor) -> Tensor:
    """Return the minors, (batch, 2^q), of float64 matrices of shape (batch, q, q)."""
    return by_recursion(matrix, _Step.apply)


class _Step(torch.autograd.Function):
    """One level of the recursion: [[·, rᵀ], [c, A]] has the children A and A − c rᵀ / pivot."""

    @staticmethod
    def forward(ctx: Any, nodes: Tensor, pivot: Tensor) -> Tensor:
        ctx.save_for_backward(nodes, pivot)
        rest, count = nodes[1:, 1:], len(pivot)
        children = nodes.new_empty(len(rest), len(rest), 2 * count)
        children[..., :count] = rest
        torch.addcmul(
            rest, nodes[1:, :1], nodes[:1, 1:] / pivot, value=-1, out=children[..., count:]
        )
        return children

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradients in the nodes and in the pivots.

        With upstream gradients U for A and V for the Schur complement, they are U + V for A,
        −V r / pivot for c, −Vᵀc / pivot for r, and cᵀV r / pivot² for the pivot.
        """
        nodes, pivot = ctx.saved_tensors
        without, schur = upstream.chunk(2, -1)
        column, row = nodes[1:, 0] / pivot, nodes[0, 1:] / pivot
        schur_times_row = (schur * row).sum(1)
        gradient = torch.empty_like(nodes)
        gradient[0, 0] = 0
        gradient[1:, 1:] = without + schur
        gradient[1:, 0] = -schur_times_row
        gradient[0, 1:] = -(schur * column[:, None]).sum(0)
        return gradient, (schur_times_row * column).sum(0)
