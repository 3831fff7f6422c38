"""The encoded table as a Lightning data module."""

from collections.abc import Iterator

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

_CHUNKS_A_THREAD = 8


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


class ChunkDataModule(LightningDataModule):
    """Serves lists of (values, weights, chunk number), the same in every epoch.

    The weights are as they were given. A list has several chunks so that threads can share it.
    """

    def __init__(self, values: Tensor, weights: Tensor, chunk_rows: int) -> None:
        super().__init__()
        parts = zip(values.split(chunk_rows), weights.split(chunk_rows), strict=True)
        self.chunks = [(*part, number) for number, part in enumerate(parts)]

    def train_dataloader(self) -> "_Lists":
        return _Lists(self.chunks, _CHUNKS_A_THREAD * torch.get_num_threads())


class _Lists:
    """Not itself a list, which Lightning would take for several loaders."""

    def __init__(self, items: list, size: int) -> None:
        self.lists = [items[start : start + size] for start in range(0, len(items), size)]

    def __len__(self) -> int:
        return len(self.lists)

    def __iter__(self) -> Iterator[list]:
        return iter(self.lists)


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
