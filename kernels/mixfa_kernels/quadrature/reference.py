"""The sums over nodes in plain torch, a few rows and one column at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

_ELEMENTS = 2**18  # of rows × nodes


def _chunks(n_rows: int, n_nodes: int) -> Iterator[slice]:
    size = max(1, _ELEMENTS // n_nodes)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def _with_gap_line(slots: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """Append a row of zeros to the table, and point the missing cells' slots at it."""
    padded = torch.cat([table, table.new_zeros(1, *table.shape[1:])])
    return torch.where(slots < 0, len(table), slots).long(), padded


def marginal(
    slots: Tensor, table: Tensor, sample_weight: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return each row's log-marginal, (rows,), and the expected counts, (slots, nodes).

    A slot's count at node k is Σ_i w_i p(k | row i), over the rows that have the slot. Without
    ``sample_weight`` the counts are None.
    """
    slots, table = _with_gap_line(slots, table)
    found, counts = table.new_empty(len(slots)), torch.zeros_like(table)
    for rows in _chunks(len(slots), table.shape[1]):
        joint = table.new_zeros(len(slots[rows]), table.shape[1])
        for column in slots[rows].T:
            joint += table[column]
        found[rows] = joint.logsumexp(1)
        if sample_weight is not None:
            posterior = sample_weight[rows, None] * (joint - found[rows, None]).exp()
            for column in slots[rows].T:
                counts.index_add_(0, column, posterior)
    return found, None if sample_weight is None else counts[:-1]


def _locate(slots: Tensor, affine: Tensor, nodes: Tensor, n_pieces: int) -> tuple[Tensor, Tensor]:
    """Return one column's flat indices of pieces, and the distances t, each (rows, nodes)."""
    argument = affine @ nodes.T
    piece = argument.nan_to_num().floor().clamp(0, n_pieces - 1)
    return slots[:, None] * n_pieces + piece.long(), argument - piece


def spline_sums(slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor) -> Tensor:
    slots, table = _with_gap_line(slots, coefficients)
    sums, nodes = affine.new_zeros(len(slots), len(nodes)), pad(nodes, (0, 1), value=1.0)
    for rows in _chunks(*sums.shape):
        for column in range(slots.shape[1]):
            piece, t = _locate(slots[rows, column], affine[rows, column], nodes, table.shape[1])
            constant, linear, square, cube = table.flatten(0, 1)[piece].unbind(-1)
            sums[rows] += constant + t * (linear + t * (square + t * cube))
    return sums


def spline_gradients(
    slots: Tensor, coefficients: Tensor, affine: Tensor, nodes: Tensor, outer: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of Σ outer · sums, in the coefficients and in the affine maps."""
    slots, table = _with_gap_line(slots, coefficients)
    to_table, to_affine = torch.zeros_like(table), torch.zeros_like(affine)
    nodes = pad(nodes, (0, 1), value=1.0)
    for rows in _chunks(*outer.shape):
        for column in range(slots.shape[1]):
            piece, t = _locate(slots[rows, column], affine[rows, column], nodes, table.shape[1])
            _, linear, square, cube = table.flatten(0, 1)[piece].unbind(-1)
            slopes = linear + t * (2 * square + 3 * t * cube)
            to_affine[rows, column] = (outer[rows] * slopes) @ nodes
            powers = torch.stack([outer[rows] * t**power for power in range(4)], -1)
            to_table.view(-1, 4).index_add_(0, piece.flatten(), powers.view(-1, 4))
    return to_table[:-1], to_affine
