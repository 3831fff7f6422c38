"""Where a fitted table's columns and levels stand, once others have been added."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class ColumnMapping:
    columns: list[int]  # each old column's new place
    levels: list[list[int]]  # for each old column, its levels' new positions
    n_columns: int
    widened: frozenset[int] = frozenset()  # old columns that were binary, and are now categorical

    @property
    def added_columns(self) -> list[int]:
        return sorted(set(range(self.n_columns)) - set(self.columns))

    def remap(self, values: Tensor) -> Tensor:
        """Rows in the old coding as rows in the new, with gaps in the added columns."""
        carried = values.new_full((len(values), self.n_columns), torch.nan)
        for cells, place, positions in zip(values.T, self.columns, self.levels, strict=True):
            recoded = cells.new_tensor(positions)[cells.nan_to_num().long()] if positions else cells
            carried[:, place] = torch.where(cells.isnan(), cells, recoded)
        return carried

    def remap_back(self, values: Tensor) -> Tensor:
        """The reverse, in which an added level is a gap."""
        carried = values[:, self.columns]
        for cells, positions in zip(carried.unbind(1), self.levels, strict=True):
            if positions:
                found, position = (cells[:, None] == cells.new_tensor(positions)).max(1)
                cells.copy_(torch.where(found, position, torch.nan))
        return carried
