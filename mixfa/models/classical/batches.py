"""The rows of a table, as the objective evaluates them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.rules import Rule
from mixfa.models.classical.terms import PIECES

# The most tensor elements in a bundle of several chunks, and in the table of each. Past these the
# calls' overhead is slight.
_MAX_BUNDLE, _MAX_TABLE = 2**19, 2**14


class Chunk(NamedTuple):
    group: int
    cells: Cells
    weights: Tensor
    rows: Tensor | None  # their positions in the table, unless rows were merged
    has_penalty: bool  # one chunk of each group carries it


@dataclass(frozen=True)
class Bundle:
    """Chunks that are differentiated together, so that many small groups cost like a large one."""

    chunks: list[Chunk]
    n_levels: int

    @cached_property
    def slots(self) -> Tensor:
        """The cells' lines in the chunks' tables on a lattice, when those are laid end to end."""
        each = enumerate(chunk.cells.slots for chunk in self.chunks)
        return torch.cat([x + (x >= 0).to(x.dtype) * i * (self.n_levels + 1) for i, x in each])

    @cached_property
    def weights(self) -> Tensor:
        return torch.cat([chunk.weights for chunk in self.chunks])


@dataclass(frozen=True)
class NormalBatch:
    """Rows whose weights sum to one."""

    chunks: list[Chunk]
    rule: Rule
    n_levels: int  # of all discrete columns
    row_size: int  # in tensor elements

    @cached_property
    def bundles(self) -> list[Bundle]:
        of_table = self.n_levels * (len(self.rule) if self.rule.is_shared else PIECES)
        bundles, room = list[list[Chunk]](), -1
        for chunk in self.chunks:
            size = of_table + len(chunk.cells) * self.row_size
            if size > room or of_table > _MAX_TABLE:
                bundles.append([])
                room = _MAX_BUNDLE
            bundles[-1].append(chunk)
            room -= size
        return [Bundle(chunks, self.n_levels) for chunks in bundles]
