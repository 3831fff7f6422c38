"""The three-block form of the sum, which the CPU and Triton backends share.

With the variables split into blocks a, b and c, a pairwise energy is a sum of three tables,
E[a, b] + E[b, c] + E[c, a]. The sum of its exponential is the trace of a product of three
matrices, each of about states^(2/3) entries. Here "energy" is the unnormalised log-probability
b·y + ½ yᵀJy, without the minus sign of physics.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels.partition.reference import state_table

Evaluation = tuple[Tensor, Tensor | None]
CYCLE = ((0, 1), (1, 2), (2, 0))
_MIN_HUGE_PAGE_ENTRIES = 2**19
_MAX_PERIOD, _MIN_FACTORED_ENTRIES = 64, 2**17


@dataclass(frozen=True)
class Blocks:
    """A split of the variables into three blocks with about equally many states."""

    order: Tensor | None  # entries of y, block by block; None if they already are
    spans: tuple[slice, ...]  # each block's entries, in that order
    states: tuple[Tensor, ...]  # each block's table of states
    affine: tuple[Tensor, ...]  # the same tables transposed, with a row of ones appended
    periods: tuple[int, ...]  # the number of states of each block's first few variables
    stacked: Tensor  # the three tables of states as a block-diagonal matrix
    field_index: Tensor  # per stacked state, the columns to gather from [field, energy, zero]

    @property
    def sizes(self) -> list[int]:
        """The number of states of each block."""
        return [len(table) for table in self.states]

    @property
    def table_entries(self) -> int:
        """The total size of the three energy tables."""
        return sum(len(self.states[i]) * len(self.states[j]) for i, j in CYCLE)

    def fields(self, bias: Tensor, coupling: Tensor) -> Tensor:
        """Return each block state's field on the next block, followed by its within-block energy.

        With A = (J + Jᵀ)/2 + 2 diag(b), the energy is ½ yᵀAy. State y_a of block a has the field
        y_aᵀ A_ab on block b, and the within-block energy ½ y_aᵀ A_aa y_a. The result has shape
        (problems, sum(sizes), entries of the widest block + 1), padded with zeros.
        """
        if self.order is not None:
            bias, coupling = bias[:, self.order], coupling[:, self.order[:, None], self.order]
        symmetric = (coupling + coupling.mT).mul_(0.5)
        symmetric.diagonal(dim1=1, dim2=2).add_(bias, alpha=2)  # y² = y
        field = self.stacked @ symmetric
        block_energy = (field * self.stacked).sum(-1, keepdim=True).mul_(0.5)
        index = self.field_index.expand(len(bias), -1, -1)
        columns = torch.cat([field, block_energy, torch.zeros_like(block_energy)], -1)
        return columns.gather(-1, index)

    def energies(self, fields: Tensor) -> list[Tensor]:
        """Return E[a, b], E[b, c] and E[c, a], each with the leading dimensions of ``fields``.

        E[a, b] = y_aᵀ A_ab y_b + ½ y_aᵀ A_aa y_a has shape (..., states of a, states of b).
        """
        return [
            product(field[..., : len(self.affine[next_block])], self.affine[next_block])
            for field, (_, next_block) in zip(fields.split(self.sizes, -2), CYCLE, strict=True)
        ]

    def exponentials(self, fields: Tensor, block: int, states: slice) -> Tensor:
        """Return exp E[a, b], exp E[b, c]ᵀ or exp E[c, a] for the rows ``states``.

        ``fields`` are those of the states of ``block``, which is 0, 1 or 2 for a, b or c. A state's
        exponentials are a Kronecker product, of those for the next block's first variables and
        those for its others. That takes a multiplication per entry in place of an exponential. For
        block b, ``states`` must hold whole periods of block c.
        """
        affine, period = self.affine[(block + 1) % 3], self.periods[(block + 1) % 3]
        field, is_transposed = fields[..., : len(affine)], block == 1
        field, affine = (field, affine[:, states]) if is_transposed else (field[:, states], affine)
        if field.shape[1] * affine.shape[1] < _MIN_FACTORED_ENTRIES:
            return (affine.T @ field.mT if is_transposed else field @ affine).exp_()
        slow = (field @ affine[:, ::period].contiguous()).exp_()
        fast = (field[..., :-1] @ self.affine[(block + 1) % 3][:-1, :period]).exp_()
        if is_transposed:
            slow, fast = slow.mT.contiguous()[:, :, None], fast.mT.contiguous()[:, None]
        else:
            slow, fast = slow[..., None], fast[:, :, None]
        table = torch.mul(
            slow, fast, out=_empty(torch.broadcast_shapes(slow.shape, fast.shape), slow)
        )
        return table.flatten(1, 2) if is_transposed else table.flatten(2)

    def second_moments(self, marginals: Sequence[Tensor]) -> Tensor:
        """Return E[yyᵀ], (problems, q, q), from the marginals P[a, b], P[b, c] and P[c, a]."""
        size = self.spans[-1].stop
        moments = marginals[0].new_empty(len(marginals[0]), size, size)
        for (block, next_block), marginal in zip(CYCLE, marginals, strict=True):
            states, span, next_span = self.states[block], self.spans[block], self.spans[next_block]
            summed = marginal @ self.affine[next_block].T
            cross = states.T @ summed[..., :-1]
            moments[:, span, next_span] = cross
            moments[:, next_span, span] = cross.mT
            moments[:, span, span] = states.T @ (summed[..., -1:] * states)
        if self.order is None:
            return moments
        inverse_order = self.order.argsort()
        return moments[:, inverse_order[:, None], inverse_order]


@lru_cache(maxsize=128)
def split_into_blocks(levels: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Blocks:
    """Assign each variable, largest first, to the block that has the fewest states so far."""
    groups: list[list[int]] = [[], [], []]
    for variable in sorted(range(len(levels)), key=lambda v: -levels[v]):
        min(groups, key=lambda group: math.prod(levels[v] for v in group)).append(variable)
    if len(set(levels)) == 1:
        # Variables with equally many levels can keep their order, which saves permuting the inputs.
        variables = iter(range(len(levels)))
        groups = [list(itertools.islice(variables, len(group))) for group in groups]

    first = [0, *itertools.accumulate(count - 1 for count in levels)]
    order = [entry for group in groups for v in group for entry in range(first[v], first[v + 1])]
    states = [state_table(tuple(levels[v] for v in group), dtype, device) for group in groups]
    edges = [0, *itertools.accumulate(table.shape[1] for table in states)]
    spans = tuple(itertools.starmap(slice, itertools.pairwise(edges)))
    width = max(table.shape[1] for table in states) + 1
    field_index = torch.full((3, width), len(order) + 1, device=device)
    for block, next_block in CYCLE:
        columns = [*range(edges[next_block], edges[next_block + 1]), len(order)]
        field_index[block, : len(columns)] = torch.tensor(columns, device=device)
    return Blocks(
        order=None if order == sorted(order) else torch.tensor(order, device=device),
        spans=spans,
        states=tuple(states),
        affine=tuple(torch.cat([table.T, table.new_ones(1, len(table))]) for table in states),
        periods=tuple(_period([levels[v] for v in group]) for group in groups),
        stacked=torch.block_diag(*states),
        field_index=torch.cat([field_index[i].expand(len(states[i]), -1) for i in range(3)]),
    )


def _period(levels: list[int]) -> int:
    counts = (math.prod(levels[:count]) for count in range(len(levels) + 1))
    return max(count for count in counts if count <= _MAX_PERIOD)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``, in memory from ``_empty``."""
    return torch.matmul(left, right, out=_empty((*left.shape[:-1], right.shape[-1]), left))


def _empty(shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    """Memory from NumPy for a large result on the CPU, and otherwise None, for torch to allocate.

    NumPy asks Linux for huge pages and torch does not. With small pages, page faults take a fifth
    of the total time at 2^33 states.
    """
    if math.prod(shape) < _MIN_HUGE_PAGE_ENTRIES or not like.is_cpu or like.dtype != torch.float64:
        return None
    return torch.from_numpy(np.empty(shape))


def in_batches(
    evaluate: Callable[[Tensor, Tensor], Evaluation],
    bias: Tensor,
    coupling: Tensor,
    batch_size: int,
) -> Evaluation:
    """Evaluate ``batch_size`` problems at a time, to bound the memory that their tables take."""
    batch_size = max(1, batch_size)
    if len(bias) <= batch_size:
        return evaluate(bias, coupling)
    parts = [
        evaluate(*part)
        for part in zip(bias.split(batch_size), coupling.split(batch_size), strict=True)
    ]
    moments = [moment for _, moment in parts if moment is not None]
    return torch.cat([value for value, _ in parts]), torch.cat(moments) if moments else None
