"""The processes that share one fit, and their collective operations."""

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
    """Every process must make the same calls in the same order. A group of one sends nothing."""

    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    @property
    def round_robin(self) -> slice:
        """The slice of a list that is this process's: every ``size``-th item, from ``rank``."""
        return slice(self.rank, None, self.size)

    def all_reduce(self, *tensors: Tensor) -> list[Tensor]:
        """Each tensor's sum over the processes, in one message."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(like.shape).clone() for part, like in zip(parts, tensors, strict=True)]

    def all_reduce_max(self, *numbers: int) -> list[int]:
        """Each number's maximum over the processes."""
        values = torch.tensor(numbers)
        if self.size > 1:
            dist.all_reduce(values, dist.ReduceOp.MAX)
        return values.tolist()

    def broadcast(self, value: Value) -> Value:
        """The main process's value. A tensor, of any shape, arrives on this process's device."""
        if self.size == 1:
            return value
        box: list[Any] = [value.cpu() if isinstance(value, Tensor) else value]
        dist.broadcast_object_list(box)
        return box[0].to(value.device) if isinstance(value, Tensor) else box[0]

    @torch.no_grad()
    def broadcast_(self, *tensors: Tensor) -> None:
        """Overwrite tensors with the main process's, which must have the same shapes.

        They share one device, and go in one message.
        """
        if self.size == 1 or not tensors:
            return
        flat = torch.cat([tensor.flatten().double() for tensor in tensors])
        dist.broadcast(flat, 0)
        if not self.is_main:
            for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def all_gather(self, value: Value) -> list[Value]:
        """Every process's value, by rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def gather(self, value: Any) -> list[Any] | None:
        """Every process's value, by rank, in the main process; None in the others."""
        values = [value] * self.size if self.is_main else None
        if self.size > 1:
            dist.gather_object(value, values)
        return values

    def require(self, count: int, things: str, fix: str = "Use fewer devices.") -> None:
        """Refuse a fit that has fewer ``things`` than processes."""
        if count < self.size:
            raise DataError(f"{count} {things} cannot be shared by {self.size} processes. {fix}")

    def shard(self, n_rows: int) -> slice:
        """This process's contiguous range of rows."""
        return slice(n_rows * self.rank // self.size, n_rows * (self.rank + 1) // self.size)

    def chunks(self, n_rows: int, max_rows: int) -> list[slice]:
        """Cut this process's ``shard`` into even chunks. Every process gets the same number."""
        self.require(n_rows, "rows")
        count = -(-n_rows // (max_rows * self.size))
        numbers = range(self.rank * count, (self.rank + 1) * count + 1)
        ends = [n_rows * number // (count * self.size) for number in numbers]
        return [slice(*limits) for limits in pairwise(ends)]


SINGLE_PROCESS = ProcessGroup()
