"""The three-block form of the sum, which the CPU and Triton backends share.

With the variables split into blocks a, b and c, a pairwise energy is a sum of three tables,
E[a, b] + E[b, c] + E[c, a]. The sum of its exponential is the trace of a product of three
matrices, each of about states^(2/3) entries.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels.partition.states import state_table

Evaluation = tuple[Tensor, Tensor | None]
CYCLE = ((0, 1), (1, 2), (2, 0))
_HUGE_ENTRIES = 2**19


@dataclass(frozen=True)
class Blocks:
    """A split of the variables into three blocks with about equally many states."""

    order: Tensor | None  # entries of y, block by block; None if they already are
    spans: tuple[slice, ...]  # each block's entries, in that order
    states: tuple[Tensor, ...]  # each block's table of states
    affine: tuple[Tensor, ...]  # the same, transposed, above a row of ones
    stacked: Tensor  # the three tables of states along a diagonal
    field_index: Tensor  # where each stacked state's field is, in [pull, own energy, zero]

    @property
    def sizes(self) -> list[int]:
        return [len(table) for table in self.states]

    @property
    def table_entries(self) -> int:
        return sum(len(self.states[i]) * len(self.states[j]) for i, j in CYCLE)

    def fields(self, bias: Tensor, coupling: Tensor) -> Tensor:
        """For each state of each block, its pull on the next block's entries and its own energy."""
        if self.order is not None:
            bias, coupling = bias[:, self.order], coupling[:, self.order[:, None], self.order]
        symmetric = (coupling + coupling.mT).mul_(0.5)
        symmetric.diagonal(dim1=1, dim2=2).add_(bias, alpha=2)  # y² = y
        pull = self.stacked @ symmetric
        own = (pull * self.stacked).sum(-1, keepdim=True).mul_(0.5)
        index = self.field_index.expand(len(bias), -1, -1)
        return torch.cat([pull, own, torch.zeros_like(own)], -1).gather(-1, index)

    def energies(self, fields: Tensor) -> list[Tensor]:
        """E[a, b], E[b, c] and E[c, a], each with the leading dimensions of ``fields``."""
        return [
            product(field[..., : len(self.affine[following])], self.affine[following])
            for field, (_, following) in zip(fields.split(self.sizes, -2), CYCLE, strict=True)
        ]

    def second_moments(self, marginals: Sequence[Tensor]) -> Tensor:
        """E[yyᵀ] from P[a, b], P[b, c] and P[c, a]."""
        size = self.spans[-1].stop
        moments = marginals[0].new_empty(len(marginals[0]), size, size)
        for (here, following), marginal in zip(CYCLE, marginals, strict=True):
            states, span, next_span = self.states[here], self.spans[here], self.spans[following]
            summed = marginal @ self.affine[following].T
            cross = states.T @ summed[..., :-1]
            moments[:, span, next_span] = cross
            moments[:, next_span, span] = cross.mT
            moments[:, span, span] = states.T @ (summed[..., -1:] * states)
        if self.order is None:
            return moments
        back = self.order.argsort()
        return moments[:, back[:, None], back]


@lru_cache(maxsize=128)
def split_into_blocks(levels: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Blocks:
    groups: list[list[int]] = [[], [], []]
    for variable in sorted(range(len(levels)), key=lambda v: -levels[v]):
        min(groups, key=lambda group: math.prod(levels[v] for v in group)).append(variable)
    if len(set(levels)) == 1:
        # Alike variables can stay where they are, which saves permuting the inputs.
        variables = iter(range(len(levels)))
        groups = [list(itertools.islice(variables, len(group))) for group in groups]

    first = [0, *itertools.accumulate(count - 1 for count in levels)]
    order = [entry for group in groups for v in group for entry in range(first[v], first[v + 1])]
    states = [state_table(tuple(levels[v] for v in group), dtype, device) for group in groups]
    edges = [0, *itertools.accumulate(table.shape[1] for table in states)]
    spans = tuple(itertools.starmap(slice, itertools.pairwise(edges)))
    width = max(table.shape[1] for table in states) + 1
    field_index = torch.full((3, width), len(order) + 1, device=device)
    for here, following in CYCLE:
        places = [*range(edges[following], edges[following + 1]), len(order)]
        field_index[here, : len(places)] = torch.tensor(places, device=device)
    return Blocks(
        order=None if order == sorted(order) else torch.tensor(order, device=device),
        spans=spans,
        states=tuple(states),
        affine=tuple(torch.cat([table.T, table.new_ones(1, len(table))]) for table in states),
        stacked=torch.block_diag(*states),
        field_index=torch.cat([field_index[i].expand(len(states[i]), -1) for i in range(3)]),
    )


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, into NumPy's memory if it is large.

    NumPy asks Linux for huge pages and torch does not. Faulting small pages in took a fifth of
    the whole sum's time at 2^33 states.
    """
    shape = (*left.shape[:-1], right.shape[-1])
    if math.prod(shape) < _HUGE_ENTRIES or not left.is_cpu or left.dtype != torch.float64:
        return left @ right
    return torch.matmul(left, right, out=torch.from_numpy(np.empty(shape)))


def in_batches(
    evaluate: Callable[[Tensor, Tensor], Evaluation], bias: Tensor, coupling: Tensor, step: int
) -> Evaluation:
    """Evaluate ``step`` problems at a time, so that memory never holds batch × states."""
    step = max(1, step)
    if len(bias) <= step:
        return evaluate(bias, coupling)
    parts = [evaluate(*part) for part in zip(bias.split(step), coupling.split(step), strict=True)]
    moments = [moment for _, moment in parts if moment is not None]
    return torch.cat([value for value, _ in parts]), torch.cat(moments) if moments else None
