"""Where a fitted table's columns and levels are, once fine-tuning has added others."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class ColumnMapping:
    columns: list[int]  # each old column's new position
    levels: list[list[int]]  # for each old column, its levels' new positions
    n_columns: int
    widened: frozenset[int] = frozenset()  # old columns that were binary, and are now categorical

    @property
    def added_columns(self) -> list[int]:
        return sorted(set(range(self.n_columns)) - set(self.columns))

    def remap(self, values: Tensor) -> Tensor:
        """Convert rows from the old encoding to the new, with gaps in the added columns."""
        remapped = values.new_full((len(values), self.n_columns), torch.nan)
        for cells, column, positions in zip(values.T, self.columns, self.levels, strict=True):
            recoded = cells.new_tensor(positions)[cells.nan_to_num().long()] if positions else cells
            remapped[:, column] = torch.where(cells.isnan(), cells, recoded)
        return remapped

    def remap_back(self, values: Tensor) -> Tensor:
        """Convert rows from the new encoding to the old, in which an added level is a gap."""
        remapped = values[:, self.columns]
        for cells, positions in zip(remapped.unbind(1), self.levels, strict=True):
            if positions:
                is_old, position = (cells[:, None] == cells.new_tensor(positions)).max(1)
                cells.copy_(torch.where(is_old, position, torch.nan))
        return remapped
