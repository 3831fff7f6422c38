"""Finite differences that move one parameter of every column at once.

A column's likelihood does not depend on any other column's parameters. So all the derivatives take
as many evaluations as the largest column has parameters, and one more for each common parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mixfa.models.classical.free import FreeParameters
from mixfa.utils.progress import tracked

DIFFERENCE = 1e-6


def _positions(labels: Tensor) -> Tensor:
    """Number each element among those that have its label."""
    order = labels.argsort(stable=True)
    ordered = labels[order]
    return (torch.arange(len(labels)) - torch.searchsorted(ordered, ordered))[order.argsort()]


def by_label(labels: Tensor, items: Tensor, n_labels: int, limit: int, padding: int) -> Tensor:
    """Make a table with a line for each label, which has its first ``limit`` items."""
    position = _positions(labels)
    width = min(limit, int(position.max()) + 1 if len(position) else 1)
    kept = position < width
    table = torch.full((n_labels, width), padding)
    return table.index_put_((labels[kept], position[kept]), items[kept])


class Differences(NamedTuple):
    """The steps for the parameters that are free in any group, by their positions in the table."""

    owned: Tensor  # (table's columns, width): each column's parameters, padded with ``size``
    common: Tensor  # the parameters of no column, such as the factors' means
    size: int  # the number of a group's parameters, free or not

    @classmethod
    def of(
        cls, free: FreeParameters, n_columns: int, max_width: int | None = None
    ) -> "Differences":
        return cls.among((free.source < free.count).any(0), free.table.column, n_columns, max_width)

    @classmethod
    def among(
        cls, is_moved: Tensor, column: Tensor, n_columns: int, max_width: int | None = None
    ) -> "Differences":
        """Make the steps for the marked parameters, given each one's ``column``."""
        (positions,) = (is_moved & (column >= 0)).nonzero(as_tuple=True)
        owned = by_label(
            column[positions], positions, n_columns, max_width or len(column), len(column)
        )
        return cls(owned, (is_moved & (column < 0)).nonzero()[:, 0], len(column))

    def of_columns(self, columns: Tensor) -> "Differences":
        """Keep these columns' parameters, in this order, and the common ones."""
        return self._replace(owned=self.owned[columns])

    @property
    def width(self) -> int:
        return self.owned.shape[1]

    @property
    def order(self) -> Tensor:
        """The positions of each column's parameters, padded, and then of the common ones."""
        return torch.cat([self.owned.flatten(), self.common])

    def steps(self) -> Tensor:
        """Make the steps, of shape (width + common parameters, size)."""
        steps = torch.zeros(self.width + len(self.common), self.size + 1, dtype=torch.float64)
        steps[: self.width].scatter_(1, self.owned.T, DIFFERENCE)
        steps[self.width :].scatter_(1, self.common[:, None], DIFFERENCE)
        return steps[:, :-1]

    def moves(self) -> Tensor:
        """Put a line of zeros, for the estimate, before the `steps`."""
        return pad(self.steps(), (0, 0, 1, 0))

    def hessian(self, gradients: Tensor) -> Tensor:
        """Assemble the Hessian, in `order`, of a sum over columns from its gradients at `moves`.

        It has a block for each column, bordered by the common parameters.
        """
        slopes = pad(gradients[1:] - gradients[0], (0, 1))[:, self.order] / DIFFERENCE
        width, size = self.width, self.owned.numel()
        hessian = slopes.new_zeros(slopes.shape[1], slopes.shape[1])
        at = torch.arange(size).view_as(self.owned)
        hessian[at[:, :, None], at[:, None]] = slopes[:width, at].transpose(0, 1)
        hessian[size:], hessian[:, size:] = slopes[width:], slopes[width:].T
        return hessian

    @torch.enable_grad()
    def hessian_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply `hessian` to a function of the move."""
        gradients = []
        for move in tracked([x.clone().requires_grad_() for x in self.moves()]):
            gradients += torch.autograd.grad(function(move), move, materialize_grads=True)
        return self.hessian(torch.stack(gradients))

    def extrapolate(self, values: Tensor, column: Tensor, moves: Tensor) -> Tensor:
        """Extrapolate a quantity linearly to each of ``moves``, of shape (points, size).

        ``values`` has the quantity at the estimate and then at each step, with shape (1 + steps,
        items, ...). ``column`` has the column that each item belongs to.
        """
        slopes = (values[1:] - values[0]) / DIFFERENCE
        own = slopes[: self.width].movedim(0, -1)
        positions = self.owned[column].view(len(column), *[1] * (own.ndim - 2), self.width)
        changes = embedding_bag(  # a sparse matrix product
            positions.expand_as(own).reshape(-1, self.width),
            pad(moves, (0, 1)).T.contiguous(),
            mode="sum",
            per_sample_weights=own.reshape(-1, self.width),
        ).T.reshape(len(moves), *values.shape[1:])
        return values[0] + changes + torch.tensordot(moves[:, self.common], slopes[self.width :], 1)
