"""A matrix that is mostly zeros and gaps, of which only some rows are dense at a time."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


class PackedRows:
    """Stands in for a (rows, columns) tensor that is written once, and then read in chunks.

    It keeps the cells that are neither zero nor NaN, and a bit for each cell to mark the NaN, which
    fill whole blocks where a view is absent. A slice of it shares that storage.
    """

    def __init__(self, rows: range, n_columns: int, parts: list | None = None) -> None:
        self.rows, self.n_columns = rows, n_columns
        self.parts: list[tuple[int, sparse.csr_array, np.ndarray | None]] = parts or []

    def __len__(self) -> int:
        return len(self.rows)

    def __setitem__(self, rows: slice, values: Tensor) -> None:
        is_gap = values.isnan().numpy()
        cells = sparse.csr_array(np.where(is_gap, 0.0, values.numpy()))
        gaps = np.packbits(is_gap, axis=1) if is_gap.any() else None
        self.parts.append((self.rows[rows].start, cells, gaps))

    def __getitem__(self, rows: slice) -> "PackedRows":
        return PackedRows(self.rows[rows], self.n_columns, self.parts)

    def to_dense(self) -> Tensor:
        values, start = np.zeros((len(self), self.n_columns)), self.rows.start
        for first, cells, gaps in self.parts:
            low, high = max(first, start), min(first + cells.shape[0], self.rows.stop)
            if low < high:
                rows, target = slice(low - first, high - first), values[low - start : high - start]
                cells[rows].toarray(out=target)
                if gaps is not None:
                    target[np.unpackbits(gaps[rows], 1, self.n_columns).view(bool)] = np.nan
        return torch.from_numpy(values)

    def to(self, device: torch.device, non_blocking: bool = False) -> Tensor:
        """Upload the rows, as Lightning does with anything in a batch that has this method."""
        return self.to_dense().to(device, non_blocking=non_blocking)
