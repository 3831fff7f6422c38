"""Serving encoded rows as minibatches, from memory or from a file on disk."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.utils.device_memory import has_room

_CELLS_PER_BUFFER = 2**23
_CELLS_PER_BLOCK = 2**14


class Batch(NamedTuple):
    """Some rows of a table, as `TableDataModule` serves them.

    Parameters
    ----------
    values : Tensor of shape (rows, modelled columns)
        The encoded cells, with NaN in gaps.
    weights : Tensor of shape (rows,)
        The rows' weights, which average one over the training rows, or over the validation rows.
    covariates : Tensor of shape (rows, covariates)
        The numbers that are given and not modelled. There may be none.
    """

    values: Tensor
    weights: Tensor
    covariates: Tensor


def select(rows: Batch, index: Tensor | slice) -> Batch:
    return Batch(*(tensor[index] for tensor in rows))


class Minibatches:
    """An epoch of ``n_batches`` batches, whose sizes differ by one at most.

    Many batches are gathered at once into a buffer, and each is then a slice of it. Rows on disk
    are read in contiguous blocks, since single rows would each cost a seek. A buffer takes a few
    hundred blocks from all over the file, and shuffles their rows together.

    Rows in memory are uploaded to the ``device`` once, if it has room. ``next_seed`` gives each
    epoch's seed. Without it the rows are served in order.
    """

    def __init__(
        self,
        rows: Batch,
        n_batches: int,
        is_on_disk: bool,
        device: torch.device | None,
        next_seed: Callable[[], list[int]] | None,
    ) -> None:
        if device and not is_on_disk and has_room(device, sum(tensor.nbytes for tensor in rows)):
            rows = Batch(*(tensor.to(device) for tensor in rows))
        self.rows, self.n_batches, self.next_seed = rows, n_batches, next_seed
        self.width = rows.values.shape[1] + 1 + rows.covariates.shape[1]
        self.block = max(1, _CELLS_PER_BLOCK // self.width) if is_on_disk else 1

    def __len__(self) -> int:
        return self.n_batches

    def __iter__(self) -> Iterator[Batch]:
        n_rows = len(self.rows.values)
        edges = n_rows * np.arange(self.n_batches + 1) // max(1, self.n_batches)
        step = max(1, _CELLS_PER_BUFFER * self.n_batches // max(1, n_rows * self.width))
        gather = self._in_order if self.next_seed is None else self._shuffler(self.next_seed())
        for first in range(0, self.n_batches, step):
            cuts = edges[first : first + step + 1].tolist()
            buffer = gather(cuts[0], cuts[-1])
            for start, end in pairwise(cuts):
                yield select(buffer, slice(start - cuts[0], end - cuts[0]))

    def _in_order(self, start: int, end: int) -> Batch:
        """A copy, so that a network that hides cells in place does not change the table."""
        return Batch(*(tensor[start:end].clone() for tensor in self.rows))

    def _shuffler(self, seed: list[int]) -> Callable[[int, int], Batch]:
        rng, n_rows = np.random.default_rng(seed), len(self.rows.values)
        # The last block is short, so it stays last. A random shift varies which rows fall in it.
        n_full, shift = n_rows // self.block, rng.integers(max(1, n_rows))
        blocks = np.append(rng.permutation(n_full), n_full)

        def gather(start: int, end: int) -> Batch:
            block, within = np.divmod(start + rng.permutation(end - start), self.block)
            index = (blocks[block] * self.block + within + shift) % max(1, n_rows)
            return select(self.rows, torch.from_numpy(index).to(self.rows.values.device))

        return gather
