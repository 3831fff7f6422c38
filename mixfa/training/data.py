"""The encoded table as a Lightning data module, which serves each process its own rows.

The rows are uploaded once, and stay on the fit's device until it ends. If they are streamed, or if
the device has no room for them, they stay on the CPU and Lightning uploads each batch.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from mixfa.utils.device_memory import CPU, has_room
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_CHUNKS_PER_THREAD = 8


class _Loader:
    """An epoch of ``count`` batches. Lightning would read a plain list of lists as many loaders."""

    def __init__(self, count: int, batches: Callable[[], Iterator]) -> None:
        self.count, self.batches = count, batches

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator:
        return self.batches()


class _RowsDataModule(LightningDataModule):
    """Sends rows to the device on which the plan computes, which may not be the trainer's."""

    @property
    def device(self) -> torch.device:
        if self.trainer is None or self.trainer.lightning_module.stays_on_cpu:
            return CPU
        return self.trainer.strategy.root_device

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if self.device == CPU:
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)


class TensorDataModule(_RowsDataModule):
    """Serves (values, weights): the whole table, or shuffled batches of rows.

    The weights add up to one over all batches and processes. It slices the tensors itself, because
    a DataLoader would fetch row by row, would draw from the global random generator, and under DDP
    would repeat rows to even out the shards.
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
        self.n_rows, self.generator, self.shard = len(values), generator, process_group.round_robin
        self.n_batches = -(-self.n_rows // (batch_size or self.n_rows))
        process_group.require(self.n_rows // self.n_batches, "distinct rows or segments in a batch")
        weights = weights / weights.sum()
        if self.n_batches == 1:  # with several batches, any row may come to this process
            values, weights = values[self.shard], weights[self.shard]
        self.on_cpu = self.values, self.weights = values, weights

    def setup(self, stage: str) -> None:
        # A single batch must be on the device as a whole in any case.
        if self.n_batches == 1 or has_room(self.device, sum(t.nbytes for t in self.on_cpu)):
            self.values, self.weights = (t.to(self.device) for t in self.on_cpu)

    def teardown(self, stage: str) -> None:
        self.values, self.weights = self.on_cpu

    def train_dataloader(self) -> _Loader:
        return _Loader(self.n_batches, self._batches)

    def _batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.n_batches == 1:
            yield self.values, self.weights
            return
        # Drawn on the CPU, so that a seed gives the same batches on every device.
        order = torch.randperm(self.n_rows, generator=self.generator).to(self.values.device)
        for rows in order.tensor_split(self.n_batches):
            yield self.values[rows[self.shard]], self.weights[rows[self.shard]]

    def state_dict(self) -> dict[str, Any]:
        return {} if self.generator is None else {"generator": self.generator.get_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.generator is not None:
            self.generator.set_state(state_dict["generator"].clone())


class ChunkDataModule(_RowsDataModule):
    """Serves lists of chunks, each (values, weights, first row's number), the same every epoch.

    The weights are not normalised. A batch is a list of several chunks so that threads can work on
    it in parallel.
    """

    def __init__(
        self, values: Tensor, weights: Tensor, chunks: list[slice], is_streamed: bool = False
    ) -> None:
        super().__init__()
        self.n_rows, self.chunks, self.is_streamed = len(values), chunks, is_streamed
        self.items = [(values[rows], weights[rows], rows.start) for rows in chunks]
        self.lists: list[list] = []

    def setup(self, stage: str) -> None:
        items, device = self.items, self.device
        sizes = (values.nbytes + weights.nbytes for values, weights, _ in items)
        if not self.is_streamed and has_room(device, sum(sizes)):
            items = [(values.to(device), weights.to(device), row) for values, weights, row in items]
        # Lightning needs the same number of steps in every process, whatever their thread counts.
        # It also uploads a whole list at once, which with many threads would not fit a device.
        is_fixed = device != CPU or (self.trainer is not None and self.trainer.world_size > 1)
        size = _CHUNKS_PER_THREAD * (4 if is_fixed else torch.get_num_threads())
        self.lists = [items[start : start + size] for start in range(0, len(items), size)]

    def teardown(self, stage: str) -> None:
        self.lists.clear()  # the trainer outlives the fit, and must not hold device memory

    def train_dataloader(self) -> _Loader:
        return _Loader(len(self.lists), lambda: iter(self.lists))
