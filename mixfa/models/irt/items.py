"""The items' scores and their curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mixfa.models.classical import NormalFactorModel
from mixfa.models.classical.group import GroupModel

_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Items:
    """Index tables between the items and their levels, which lie end to end."""

    columns: Tensor  # (items,): each one's column of the table
    first_level: Tensor  # (items,)
    n_levels: Tensor  # (items,)
    is_ordered: Tensor  # (items,): false for a nominal item, whose scores are only labels
    item: Tensor  # (levels,)
    score: Tensor  # (levels,)

    @classmethod
    def of(cls, model: NormalFactorModel | GroupModel) -> Self:
        layout = model.layout
        skipped, first = layout.n_continuous, layout.first_level
        item = layout.level_place - skipped
        score = (torch.arange(len(item)) - first[item]).double()
        is_ordered = torch.tensor(layout.widths[skipped:]) == 1
        return cls(layout.columns[skipped:], first, item.bincount(), is_ordered, item, score)

    def __len__(self) -> int:
        return len(self.columns)

    def totals(self, by_level: Tensor) -> Tensor:
        """Add up each item's levels, from (..., levels) to (..., items)."""
        totals = by_level.new_zeros(*by_level.shape[:-1], len(self))
        return totals.index_add_(-1, self.item, by_level)

    def means_and_variances(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the scores' moments, each of shape (..., items), from (..., levels)."""
        means = self.totals(probabilities * self.score)
        return means, self.totals(probabilities * (self.score - means[..., self.item]).square())

    def indicators(self, values: Tensor) -> Tensor:
        """Mark each row's chosen levels with ones, in shape (rows, levels)."""
        return (values[:, self.columns[self.item]] == self.score).to(values.dtype)


def log_probabilities(group: GroupModel, factors: Tensor) -> Tensor:
    """Compute log P(level | z) at (points, factors), with shape (points, levels)."""
    return group.level_log_probabilities(factors @ group.slopes().T, group.discrete)


def log_probability_gradients(group: GroupModel, factors: Tensor) -> Tensor:
    """Compute ∂ log P(level | z) / ∂z, with shape (points, levels, factors)."""
    changes = (
        log_probabilities(group, factors + step) - log_probabilities(group, factors - step)
        for step in _DIFFERENCE * torch.eye(group.n_components, dtype=factors.dtype)
    )
    return torch.stack(list(changes), 2) / (2 * _DIFFERENCE)


def rows_by_group(model: NormalFactorModel, values: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Yield the number of each group that has rows, and the indices of those rows."""
    labels = model.group_of(values)
    for number in range(len(model.groups)):
        if len(rows := (labels == number).nonzero()[:, 0]):
            yield number, rows
