"""Finite differences that move one weight of every column at once.

What belongs to a column depends on no other column's weights. So its derivatives in all of them
take as many evaluations as the largest column has weights, and one more for each common weight.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical.constraints import WeightIndex

DIFFERENCE = 1e-6


def _positions(labels: Tensor) -> Tensor:
    """Each element's number among those with its label."""
    order = labels.argsort(stable=True)
    ordered = labels[order]
    return (torch.arange(len(labels)) - torch.searchsorted(ordered, ordered))[order.argsort()]


def by_label(labels: Tensor, items: Tensor, n_labels: int, limit: int, padding: int) -> Tensor:
    """A line for each label, with its first ``limit`` items."""
    position = _positions(labels)
    width = min(limit, int(position.max()) + 1 if len(position) else 1)
    kept = position < width
    table = torch.full((n_labels, width), padding)
    return table.index_put_((labels[kept], position[kept]), items[kept])


class Differences(NamedTuple):
    """For the weights that are free in any group."""

    owned: Tensor  # (table's columns, width): each one's weights, padded with ``n_weights``
    common: Tensor  # the weights of no column, such as the factors' means
    n_weights: int

    @classmethod
    def of(cls, index: WeightIndex, n_columns: int, max_width: int | None = None) -> "Differences":
        is_free, count = (index.source < index.n_free).any(0), len(index.column)
        (own,) = (is_free & (index.column >= 0)).nonzero(as_tuple=True)
        owned = by_label(index.column[own], own, n_columns, max_width or count, count)
        return cls(owned, (is_free & (index.column < 0)).nonzero()[:, 0], count)

    @property
    def width(self) -> int:
        return self.owned.shape[1]

    def steps(self) -> Tensor:
        """Of shape (width + common weights, weights)."""
        steps = torch.zeros(self.width + len(self.common), self.n_weights + 1, dtype=torch.float64)
        steps[: self.width].scatter_(1, self.owned.T, DIFFERENCE)
        steps[self.width :].scatter_(1, self.common[:, None], DIFFERENCE)
        return steps[:, :-1]

    def extrapolate(self, values: Tensor, column: Tensor, moves: Tensor) -> Tensor:
        """To first order, a quantity at each of the (points, weights) ``moves``.

        ``values`` has it at no step and then at each, as (1 + steps, items, ...), and ``column``
        has each item's column.
        """
        slopes = (values[1:] - values[0]) / DIFFERENCE
        own = pad(moves, (0, 1))[:, self.owned[column]]
        changes = torch.einsum("pis,si...->pi...", own, slopes[: self.width])
        return values[0] + changes + torch.tensordot(moves[:, self.common], slopes[self.width :], 1)
