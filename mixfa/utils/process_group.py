"""The processes that share one fit, and what they tell one another."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from mixfa.errors import DataError

Value = TypeVar("Value")


@dataclass(frozen=True)
class ProcessGroup:
    """Every process must make the same calls in the same order. A team of one sends nothing."""

    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    @property
    def round_robin(self) -> slice:
        """This process's share of a list that is dealt out in turn."""
        return slice(self.rank, None, self.size)

    def all_reduce(self, *tensors: Tensor) -> list[Tensor]:
        """Each tensor's sum over the processes, in one message."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(own.shape).clone() for part, own in zip(parts, tensors, strict=True)]

    def all_reduce_max(self, *numbers: int) -> list[int]:
        found = torch.tensor(numbers)
        if self.size > 1:
            dist.all_reduce(found, dist.ReduceOp.MAX)
        return found.tolist()

    def broadcast(self, value: Value) -> Value:
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box)
        return box[0]

    def all_gather(self, value: Value) -> list[Value]:
        """Every process's value, by rank."""
        found = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(found, value)
        return found

    def gather(self, value: Any) -> list[Any] | None:
        found = [value] * self.size if self.is_main else None
        if self.size > 1:
            dist.gather_object(value, found)
        return found

    def require(self, count: int, things: str, fix: str = "Use fewer devices.") -> None:
        if count < self.size:
            raise DataError(f"{count} {things} cannot be shared by {self.size} processes. {fix}")

    def shard(self, n_rows: int) -> slice:
        return slice(n_rows * self.rank // self.size, n_rows * (self.rank + 1) // self.size)

    def chunks(self, n_rows: int, most_rows: int) -> list[slice]:
        """This process's ``shard``, in even chunks. All processes get as many."""
        self.require(n_rows, "rows")
        count = -(-n_rows // (most_rows * self.size))
        numbers = range(self.rank * count, (self.rank + 1) * count + 1)
        ends = [n_rows * number // (count * self.size) for number in numbers]
        return [slice(*limits) for limits in pairwise(ends)]


SINGLE_PROCESS = ProcessGroup()
