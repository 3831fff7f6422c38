"""The encoded table as a Lightning data module, which serves each process its own rows."""

from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_CHUNKS_PER_THREAD = 8


class TableDataModule(LightningDataModule):
    """Serves (values, weights): the whole table, or shuffled batches of rows.

    The weights add up to one over all batches and processes. It slices the tensors itself: a
    DataLoader would fetch row by row, draw from the global random generator, and under DDP repeat
    rows to even out the shards.
    """

    def __init__(
        self,
        values: Tensor,
        weights: Tensor,
        batch_size: int | None = None,
        generator: torch.Generator | None = None,
        process_group: ProcessGroup = SINGLE_PROCESS,
    ) -> None:
        super().__init__()
        self.batches = _Batches(
            values, weights / weights.sum(), batch_size, generator, process_group
        )

    def train_dataloader(self) -> "_Batches":
        return self.batches

    def state_dict(self) -> dict[str, Any]:
        generator = self.batches.generator
        return {} if generator is None else {"generator": generator.get_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.batches.generator is not None:
            self.batches.generator.set_state(state_dict["generator"].clone())


class ChunkDataModule(LightningDataModule):
    """Serves lists of (values, weights, the first row's number), the same in every epoch.

    The weights are as they were given. A list has several chunks so that threads can share it.
    """

    def __init__(self, values: Tensor, weights: Tensor, chunks: list[slice]) -> None:
        super().__init__()
        self.chunks = chunks
        self.items = [(values[rows], weights[rows], rows.start) for rows in chunks]

    def train_dataloader(self) -> "_Lists":
        # Lightning needs as many steps in every process, whatever threads each has.
        threads = 4 if self.trainer and self.trainer.world_size > 1 else torch.get_num_threads()
        return _Lists(self.items, _CHUNKS_PER_THREAD * threads)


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
        self,
        values: Tensor,
        weights: Tensor,
        size: int | None,
        generator: torch.Generator | None,
        process_group: ProcessGroup,
    ) -> None:
        self.values, self.weights, self.generator = values, weights, generator
        self.count = -(-len(values) // (size or len(values)))
        self.shard = process_group.round_robin
        process_group.require(len(values) // self.count, "distinct rows or segments in a batch")

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.count == 1:
            yield self.values[self.shard], self.weights[self.shard]
            return
        order = torch.randperm(len(self.values), generator=self.generator)
        for rows in order.tensor_split(self.count):
            yield self.values[rows[self.shard]], self.weights[rows[self.shard]]
