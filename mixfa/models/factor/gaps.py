"""Grouping rows by their missing discrete cells, so that a few batched sums serve them all."""

from dataclasses import dataclass
from itertools import zip_longest

import torch
from torch import Tensor

from mixfa.distinct import distinct_rows
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.states import state_sum_cost

# What one more batched sum costs before it does any work, for each of a typical eight starts.
_CALL_COST = 1.5e5

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Gaps:
    """Rows whose missing columns, most levels first, fit the shape ``levels``.

    A column with too few levels is padded with the barred slot, and one that a row lacks with the
    slot that does nothing (see ``FactorWeights.slots``).
    """

    levels: Shape
    rows: Tensor
    kind: Tensor  # row -> kind. Rows of a kind lack the same cells, so they share couplings.
    kind_slots: Tensor  # (kinds, sum of levels)
    kind_pattern: Tensor  # kind -> pattern of missing continuous cells

    @property
    def slots(self) -> Tensor:
        return self.kind_slots[self.kind]


def group_gaps(missing: Tensor, continuous_pattern: Tensor, layout: Layout) -> list[Gaps]:
    """Plan the sums for a (rows, discrete columns) mask. Rows without gaps are in no group."""
    examples, kind = distinct_rows(torch.cat([missing, continuous_pattern[:, None]], 1))
    counts = torch.tensor(layout.levels, dtype=torch.int64, device=missing.device)
    sizes, columns = (missing[examples] * counts).sort(dim=1, descending=True, stable=True)
    shape_examples, shape_of_kind = distinct_rows(sizes)
    shapes = [tuple(filter(None, row)) for row in sizes[shape_examples].tolist()]
    rows_of_shape = torch.bincount(shape_of_kind[kind], minlength=len(shapes)).tolist()

    nothing = sum(layout.levels)
    groups = []
    for levels, members in _merge_shapes(shapes, rows_of_shape):
        chosen = torch.isin(shape_of_kind, shape_of_kind.new_tensor(members))
        position = torch.repeat_interleave(counts.new_tensor(levels))
        rank = torch.cat([torch.arange(count, device=missing.device) for count in levels])
        slots = torch.where(
            rank < sizes[chosen][:, position],
            layout.first_level[columns[chosen][:, position]] + rank,
            torch.where(rank == 0, nothing, nothing + 1),
        )
        rows = chosen[kind].nonzero().flatten()
        renumbered = (chosen.cumsum(0) - 1)[kind[rows]]
        groups.append(Gaps(levels, rows, renumbered, slots, continuous_pattern[examples[chosen]]))
    return groups


def _merge_shapes(shapes: list[Shape], rows: list[int]) -> list[tuple[Shape, list[int]]]:
    """Pad shapes into one another wherever the wasted work costs less than another call."""
    groups: list[tuple[Shape, list[int], int]] = []
    for index in sorted(range(len(shapes)), key=lambda i: -state_sum_cost(shapes[i])):
        shape, count = shapes[index], rows[index]
        if not shape:
            continue
        least, best = _CALL_COST + count * state_sum_cost(shape), None
        for number, (levels, members, held) in enumerate(groups):
            joint = tuple(map(max, zip_longest(levels, shape, fillvalue=0)))
            added = (held + count) * state_sum_cost(joint) - held * state_sum_cost(levels)
            if added < least:
                least, best = added, (number, (joint, [*members, index], held + count))
        if best is None:
            groups.append((shape, [index], count))
        else:
            groups[best[0]] = best[1]
    return [(levels, members) for levels, members, _ in groups]
