"""The recursion that the CPU and Triton backends share.

A matrix's minors without its first row are those of the rest, and its minors with that row are the
pivot times those of the Schur complement. Each level doubles the matrices and shrinks them, so all
levels together hold about 6 · 2^q numbers.

A pivot that is too small is raised by some s. A determinant is linear in each diagonal entry, so
that adds s times the same minor without the row, which is taken off at the end (Griffin and
Tsatsomeros).
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_GROWTH = 100.0

# (size, size, nodes) and (nodes,) pivots -> (size - 1, size - 1, 2 · nodes): without, then with.
Step = Callable[[Tensor, Tensor], Tensor]


def by_recursion(matrix: Tensor, step: Step) -> Tensor:
    """Nodes run along the last axis, so that every operation vectorises over them."""
    batch, size = matrix.shape[:2]
    scale = matrix.detach().abs().amax((1, 2))
    scale = torch.where(scale > 0, scale, 1.0)
    nodes, minors, raised = matrix.permute(1, 2, 0).contiguous(), matrix.new_ones(batch), []
    for _ in range(size - 1):
        pivot, places, shifts = _safe_pivots(nodes, scale)
        raised.append((len(pivot), places, shifts))
        nodes, minors = step(nodes, pivot), torch.cat([minors, minors * pivot])
    minors = torch.cat([minors, minors * nodes[0, 0]])

    for count, places, shifts in reversed(raised):
        if len(places):
            without = (
                torch.arange(0, len(minors), 2 * count, device=matrix.device)[:, None] + places
            ).flatten()
            excess = (minors[without].view(-1, len(places)) * shifts).flatten()
            minors.index_add_(0, without + count, excess, alpha=-1)
    return minors.view(-1, batch).T


def _safe_pivots(nodes: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    with torch.no_grad():
        reach = nodes[1:, 0].abs().amax(0) * nodes[0, 1:].abs().amax(0)
        ample = (reach.view(-1, len(scale)) / scale).flatten()
        places = (_MOST_GROWTH * nodes[0, 0].abs() <= ample).nonzero()[:, 0]
        wanted = torch.where(ample[places] > 0, ample[places], scale[places % len(scale)])
        shifts = wanted - nodes[0, 0, places]
    return nodes[0, 0].index_add(0, places, shifts), places, shifts
