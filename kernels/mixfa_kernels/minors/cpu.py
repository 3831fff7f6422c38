"""The tuned CPU path: each level is written once, and its gradient is three sums."""

from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.minors.recursion import by_recursion


def principal_minors(matrix: Tensor) -> Tensor:
    return by_recursion(matrix, _Step.apply)


class _Step(torch.autograd.Function):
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
        nodes, pivot = ctx.saved_tensors
        without, schur = upstream.chunk(2, -1)
        column, row = nodes[1:, 0] / pivot, nodes[0, 1:] / pivot
        along_column = (schur * row).sum(1)
        gradient = torch.empty_like(nodes)
        gradient[0, 0] = 0
        gradient[1:, 1:] = without + schur
        gradient[1:, 0] = -along_column
        gradient[0, 1:] = -(schur * column[:, None]).sum(0)
        return gradient, (along_column * column).sum(0)
