"""The encoded table as a Lightning data module."""

from collections.abc import Iterator

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor


class TableDataModule(LightningDataModule):
    """Serves (values, weights): the whole table, or shuffled batches of rows.

    It slices the tensors itself. A DataLoader would fetch row by row, and draw from the global
    random generator.
    """

    def __init__(
        self,
        values: Tensor,
        weights: Tensor,
        batch_size: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.batches = _Batches(values, weights / weights.sum(), batch_size, generator)

    def train_dataloader(self) -> "_Batches":
        return self.batches


class _Batches:
    def __init__(
        self, values: Tensor, weights: Tensor, size: int | None, generator: torch.Generator | None
    ) -> None:
        self.values, self.weights, self.generator = values, weights, generator
        self.count = -(-len(values) // (size or len(values)))

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.count == 1:
            yield self.values, self.weights
            return
        for rows in torch.randperm(len(self.values), generator=self.generator).tensor_split(
            self.count
        ):
            yield self.values[rows], self.weights[rows]
