"""Grouping rows by their missing discrete cells, so that a few batched sums serve them all."""

from dataclasses import dataclass
from itertools import zip_longest

import torch
from torch import Tensor

from mixfa.models.conjugate.plans import ROW_BUDGET, Plan, choose_plan, sum_cost, sum_elements
from mixfa.models.factor.layout import Layout
from mixfa.utils.distinct import distinct_rows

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
    plan: Plan
    rows: Tensor
    kind: Tensor  # row -> kind. Rows of a kind lack the same cells, so they share couplings.
    kind_slots: Tensor  # (kinds, sum of levels)
    kind_pattern: Tensor  # kind -> pattern of missing continuous cells

    @property
    def slots(self) -> Tensor:
        return self.kind_slots[self.kind]


def group_gaps(
    missing: Tensor, continuous_pattern: Tensor, layout: Layout, rank: int, padding: int = 0
) -> list[Gaps]:
    """Plan the sums for a (rows, discrete columns) mask. Rows without gaps are in no group.

    With ``padding``, groups are as few as can be if each may waste that many elements. This suits a
    GPU, where a group costs launches and the arithmetic on its padding costs little.
    """
    examples, kind = distinct_rows(torch.cat([missing, continuous_pattern[:, None]], 1))
    counts = torch.tensor(layout.levels, dtype=torch.int64, device=missing.device)
    sizes, columns = (missing[examples] * counts).sort(dim=1, descending=True, stable=True)
    shape_examples, shape_of_kind = distinct_rows(sizes)
    shapes = [tuple(filter(None, row)) for row in sizes[shape_examples].tolist()]
    rows_of_shape = torch.bincount(shape_of_kind[kind], minlength=len(shapes)).tolist()

    merged = (
        _pack_shapes(shapes, rows_of_shape, rank, padding)
        if padding
        else _merge_shapes(shapes, rows_of_shape, rank)
    )
    nothing = sum(layout.levels)
    groups = []
    for levels, plan, members in merged:
        chosen = torch.isin(shape_of_kind, shape_of_kind.new_tensor(members))
        position = torch.repeat_interleave(counts.new_tensor(levels))
        level = torch.cat([torch.arange(count, device=missing.device) for count in levels])
        slots = torch.where(
            level < sizes[chosen][:, position],
            layout.first_level[columns[chosen][:, position]] + level,
            torch.where(level == 0, nothing, nothing + 1),
        )
        rows = chosen[kind].nonzero().flatten()
        renumbered = (chosen.cumsum(0) - 1)[kind[rows]]
        groups.append(
            Gaps(levels, plan, rows, renumbered, slots, continuous_pattern[examples[chosen]])
        )
    return groups


def _joint_shape(first: Shape, second: Shape) -> Shape:
    return tuple(map(max, zip_longest(first, second, fillvalue=0)))


def _pack_shapes(
    shapes: list[Shape], rows: list[int], rank: int, padding: int
) -> list[tuple[Shape, Plan, list[int]]]:
    """Put each shape, largest first, into the first group of its plan that has room to pad it."""
    plans = [choose_plan(shape, rank, ROW_BUDGET) for shape in shapes]
    sizes = [sum_elements(plan, shape, rank) for plan, shape in zip(plans, shapes, strict=True)]
    groups: list[tuple[Shape, Plan, list[int], int, float]] = []
    for index in sorted(range(len(shapes)), key=lambda i: -sizes[i]):
        shape, plan, count = shapes[index], plans[index], rows[index]
        if not shape:
            continue
        for number, (levels, group_plan, members, n_held, unpadded) in enumerate(groups):
            joint = _joint_shape(levels, shape)
            n_held, unpadded = n_held + count, unpadded + count * sizes[index]
            wasted = n_held * sum_elements(plan, joint, rank) - unpadded
            if group_plan == plan and wasted <= padding:
                groups[number] = joint, plan, [*members, index], n_held, unpadded
                break
        else:
            groups.append((shape, plan, [index], count, count * sizes[index]))
    return [group[:3] for group in groups]


def _merge_shapes(
    shapes: list[Shape], rows: list[int], rank: int
) -> list[tuple[Shape, Plan, list[int]]]:
    """Pad shapes into one another wherever the wasted work costs less than another call.

    A shape keeps its own plan, so that a row's result does not depend on the rows beside it.
    """
    plans = [choose_plan(shape, rank, ROW_BUDGET) for shape in shapes]
    groups: list[tuple[Shape, Plan, list[int], int]] = []
    for index in sorted(range(len(shapes)), key=lambda i: -sum_cost(plans[i], shapes[i], rank)):
        shape, plan, count = shapes[index], plans[index], rows[index]
        if not shape:
            continue
        lowest_cost, best = _CALL_COST + count * sum_cost(plan, shape, rank), None
        for number, (levels, group_plan, members, n_held) in enumerate(groups):
            joint = _joint_shape(levels, shape)
            added = (n_held + count) * sum_cost(plan, joint, rank) - n_held * sum_cost(
                plan, levels, rank
            )
            if group_plan == plan and added < lowest_cost:
                lowest_cost, best = (
                    added,
                    (number, (joint, plan, [*members, index], n_held + count)),
                )
        if best is None:
            groups.append((shape, plan, [index], count))
        else:
            groups[best[0]] = best[1]
    return [group[:3] for group in groups]
