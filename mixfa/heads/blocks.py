"""Working on many columns of levels at once, though their numbers of levels differ."""

from collections.abc import Callable, Sequence
from itertools import groupby

import torch
from torch import Tensor, nn

from mixfa.heads.precision import max_exponent, may_inspect

_MIN_BLOCK_ELEMENTS = 2**14  # in a smaller block, the calls cost more than the arithmetic
_VECTOR_LENGTH = 16
_FEW_BLOCKS = 8


class LevelBlocks(nn.Module):
    """Regroups the levels of several columns, laid end to end, into dense blocks.

    A block holds all the columns that have one number of levels. So the number of calls grows with
    the distinct numbers of levels and not with the columns, and nothing is padded. If the
    columns already lie in few such runs, those are the blocks, which spares a copy.
    """

    counts: Tensor  # each column's number of levels
    first: Tensor  # the position of each column's first level
    owner: Tensor  # each level's column
    padded_slots: Tensor  # each level's position in a (columns, most levels) table
    slots: Tensor  # the levels' positions, block by block
    slot_places: Tensor  # its inverse
    columns: Tensor  # the columns' positions, block by block
    column_places: Tensor  # its inverse

    def __init__(self, levels: Sequence[int]) -> None:
        super().__init__()
        self.keeps_order = len(_runs(levels)) <= max(_FEW_BLOCKS, len(set(levels)))
        self.shapes = _runs(levels if self.keeps_order else sorted(levels))
        counts = torch.tensor(levels)
        is_level = torch.arange(max(levels)) < counts[:, None]
        self.register_buffer("counts", counts, persistent=False)
        self.register_buffer("first", counts.cumsum(0) - counts, persistent=False)
        self.register_buffer("owner", torch.repeat_interleave(counts), persistent=False)
        self.register_buffer("padded_slots", is_level.flatten().nonzero()[:, 0], persistent=False)
        for name, keys in (("column", counts), ("slot", counts[self.owner])):
            order = keys.argsort(stable=True)
            self.register_buffer(f"{name}s", order, persistent=False)
            self.register_buffer(f"{name}_places", order.argsort(), persistent=False)

    def _split(self, by_level: Tensor) -> list[Tensor]:
        """Split (..., levels) into blocks, each of shape (..., its columns, levels in each)."""
        sizes = [n_columns * count for n_columns, count in self.shapes]
        blocks = self._reorder(by_level, self.slots).split(sizes, -1)
        return [x.unflatten(-1, shape) for x, shape in zip(blocks, self.shapes, strict=True)]

    def _reorder(self, tensor: Tensor, order: Tensor) -> Tensor:
        return tensor if self.keeps_order else tensor.index_select(-1, order)

    def unpad(self, padded: Tensor) -> Tensor:
        """Drop the padding of a (..., columns, most levels) table, which gives (..., levels)."""
        return padded.flatten(-2).index_select(-1, self.padded_slots)

    def reduce(self, function: Callable[[Tensor], Tensor], by_level: Tensor) -> Tensor:
        """Apply a function that reduces the last axis to each column: (..., columns)."""
        results = [function(block) for block in self._split(by_level)]
        return self._reorder(torch.cat(results, -1), self.column_places)

    def map(self, function: Callable[[Tensor], Tensor], by_level: Tensor) -> Tensor:
        """Apply a function that keeps the last axis to each column: (..., levels)."""
        results = [function(block).flatten(-2) for block in self._split(by_level)]
        return self._reorder(torch.cat(results, -1), self.slot_places)

    def log_softmax(self, logits: Tensor) -> Tensor:
        """Normalise each column's logits: (..., levels)."""
        if len(self.shapes) == 1 or logits.numel() >= _MIN_BLOCK_ELEMENTS * len(self.shapes):
            return self.map(_log_softmax, logits)
        owner = self.owner.expand_as(logits)
        totals = logits.new_zeros(*logits.shape[:-1], len(self.counts))
        # Subtracting each column's largest logit is half the work, and is seldom needed.
        if not _is_known_to_be_moderate(logits):
            peaks = (totals - torch.inf).scatter_reduce(-1, owner, logits.detach(), "amax")
            logits = logits - peaks.gather(-1, owner)
        return logits - totals.scatter_add(-1, owner, logits.exp()).log().gather(-1, owner)

    def argmax(self, by_level: Tensor) -> Tensor:
        """Find each column's largest level. The positions have the dtype of ``by_level``."""
        return self.reduce(lambda block: block.argmax(-1), by_level).to(by_level.dtype)

    def draw(self, probabilities: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw each column's level by inverting its CDF, from (..., levels) to (..., columns)."""
        uniform = probabilities.new_empty(len(self.columns), *probabilities.shape[:-1])
        uniform = self._reorder(uniform.uniform_(generator=generator).movedim(0, -1), self.columns)
        uniforms = uniform.split([n_columns for n_columns, _ in self.shapes], -1)
        draws = [
            (block[..., :-1].cumsum(-1) <= chance[..., None]).sum(-1)
            for block, chance in zip(self._split(probabilities), uniforms, strict=True)
        ]
        return self._reorder(torch.cat(draws, -1), self.column_places).to(probabilities.dtype)


def draw_level(probabilities: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw once from each distribution along the last axis, by inverting its CDF."""
    uniform = torch.empty_like(probabilities[..., :1]).uniform_(generator=generator)
    return (probabilities[..., :-1].cumsum(-1) <= uniform).sum(-1)


def _is_known_to_be_moderate(logits: Tensor) -> bool:
    if not (may_inspect(logits) and logits.numel()):
        return False
    return bool(logits.detach().abs().max() < max_exponent(logits))


def _runs(levels: Sequence[int]) -> list[tuple[int, int]]:
    """List the runs of columns that have equally many levels, as (columns, levels) pairs."""
    return [(len(list(run)), count) for count, run in groupby(levels)]


def _log_softmax(block: Tensor) -> Tensor:
    """Compute the log-softmax over the last axis, in the layout that is faster on a CPU.

    torch's kernel is vectorised along the last axis only if that axis is long. A short one is
    therefore moved to the front, so that the kernel is vectorised across the other axes.
    """
    if block.shape[-1] >= _VECTOR_LENGTH:
        return block.log_softmax(-1)
    return block.movedim(-1, 0).log_softmax(0).movedim(0, -1)
