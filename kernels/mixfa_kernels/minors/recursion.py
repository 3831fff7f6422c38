"""The recursion that the CPU and Triton backends share (Griffin and Tsatsomeros, 2006).

The minors of a matrix that exclude its first row are the minors of the trailing submatrix. Those
that include it are the pivot times the minors of the Schur complement. Each step doubles the
number of matrices (the nodes) and shrinks them by one, so all steps hold about 6 · 2^q numbers.

A pivot that is too small is shifted by some s. A determinant is linear in each diagonal entry, so
the shift adds s times the same minor without that row, which is subtracted at the end.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_GROWTH = 100.0

# Maps matrices (size, size, nodes), and the indices and amounts by which to shift some of their
# pivots, to the children and the shifted pivots, (nodes,). The children are
# (size - 1, size - 1, 2 · nodes): first the trailing submatrices, then the Schur complements.
Step = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def by_recursion(matrix: Tensor, step: Step) -> Tensor:
    """Return the minors, (batch, 2^q), of float64 matrices of shape (batch, q, q).

    Nodes run along the last axis, so that every operation vectorises over them.
    """
    batch, size = matrix.shape[:2]
    scale = matrix.detach().abs().amax((1, 2))
    scale = torch.where(scale > 0, scale, 1.0)
    nodes, minors, shifted = matrix.permute(1, 2, 0).contiguous(), matrix.new_ones(batch), []
    for _ in range(size - 1):
        indices, shifts = _pivot_shifts(nodes.detach(), scale)
        nodes, pivot = step(nodes, indices, shifts)
        shifted.append((len(pivot), indices, shifts))
        minors = torch.cat([minors, minors * pivot])
    minors = torch.cat([minors, minors * nodes.flatten()])

    for count, indices, shifts in reversed(shifted):
        if len(indices):
            without = (
                torch.arange(0, len(minors), 2 * count, device=matrix.device)[:, None] + indices
            ).flatten()
            excess = (minors[without].view(-1, len(indices)) * shifts).flatten()
            minors.index_add_(0, without + count, excess, alpha=-1)
    return minors.view(-1, batch).T


def _pivot_shifts(nodes: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices of the nodes whose pivots must be shifted, and their shifts.

    A pivot is shifted if the update c rᵀ / pivot would reach ``_MAX_GROWTH`` times ``scale``, the
    largest absolute entry of each original matrix, of shape (batch,).
    """
    max_product = nodes[1:, 0].abs().amax(0).mul_(nodes[0, 1:].abs().amax(0))
    safe_pivot = max_product.view(-1, len(scale)).div_(scale).flatten()
    indices = (nodes[0, 0].abs().mul_(_MAX_GROWTH) <= safe_pivot).nonzero()[:, 0]
    new_pivots = torch.where(
        safe_pivot[indices] > 0, safe_pivot[indices], scale[indices % len(scale)]
    )
    return indices, new_pivots - nodes[0, 0, indices]
