"""Grouping rows by their missing discrete cells, so that a few batched sums serve all rows.

A row's *shape* is the numbers of levels of its missing discrete columns, in decreasing order. Rows
of one shape need sums of the same size, which can be batched. Smaller shapes can join a batch if
they are padded.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import torch
from torch import Tensor

from mixfa.models.conjugate.plans import ROW_BUDGET, Plan, choose_plan, sum_cost, sum_elements
from mixfa.models.factor.layout import Layout
from mixfa.utils.distinct import distinct_rows

# The fixed overhead of a batched sum, in the units of sum_cost, divided among a typical 8 starts.
_CALL_COST = 1.5e5
_FEW_STATES = 256

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Gaps:
    """A group of rows whose missing discrete cells are summed out in one batch.

    A column with too few levels for the group's shape is padded with the impossible slot. A row
    with too few missing columns gets dummy columns whose only possible level is the neutral slot
    (see `FactorParameters.slots`).

    Attributes
    ----------
    levels : tuple of int
        The shape to which all the rows are padded.
    plan : Plan
        How their sums are computed.
    rows : Tensor of shape (rows,)
        The indices of the rows, in increasing order.
    kind : Tensor of shape (rows,)
        Each row's kind. Rows of one kind lack the same cells, so they share the vectors of their
        sums, and differ only in the logits.
    kind_slots : Tensor of shape (kinds, sum of levels)
        The slots of each kind's missing levels, with padding.
    kind_pattern : Tensor of shape (kinds,)
        The index of each kind's pattern of missing continuous cells.
    kind_is_long : Tensor of shape (kinds,)
        Whether, without its padding, the kind's sum has so many states that it is worth avoiding.
    """

    levels: Shape
    plan: Plan
    rows: Tensor
    kind: Tensor
    kind_slots: Tensor
    kind_pattern: Tensor
    kind_is_long: Tensor

    @property
    def slots(self) -> Tensor:
        return self.kind_slots[self.kind]

    def among(self, chosen: Tensor) -> "Gaps":
        """Keep the rows that a mask over all rows has ``chosen``."""
        kept = chosen[self.rows]
        return replace(self, rows=self.rows[kept], kind=self.kind[kept])


def group_gaps(
    missing: Tensor, continuous_pattern: Tensor, layout: Layout, rank: int, padding: int = 0
) -> list[Gaps]:
    """Group the rows by their (rows, discrete columns) mask of ``missing`` cells.

    Rows with no missing discrete cell are in no group. ``padding`` is as for `_merge_shapes`.
    """
    examples, kind = distinct_rows(torch.cat([missing, continuous_pattern[:, None]], 1))
    counts = torch.tensor(layout.levels, dtype=torch.int64, device=missing.device)
    sizes, columns = (missing[examples] * counts).sort(dim=1, descending=True, stable=True)
    shape_examples, shape_of_kind = distinct_rows(sizes)
    shapes = [tuple(filter(None, row)) for row in sizes[shape_examples].tolist()]
    rows_of_shape = torch.bincount(shape_of_kind[kind], minlength=len(shapes)).tolist()

    neutral, groups = sum(layout.levels), []
    for levels, plan, members in _merge_shapes(shapes, rows_of_shape, rank, padding):
        chosen = torch.isin(shape_of_kind, shape_of_kind.new_tensor(members))
        position = torch.repeat_interleave(counts.new_tensor(levels))
        level = torch.cat([torch.arange(count, device=missing.device) for count in levels])
        slots = torch.where(
            level < sizes[chosen][:, position],
            layout.first_level[columns[chosen][:, position]] + level,
            torch.where(level == 0, neutral, neutral + 1),
        )
        rows = chosen[kind].nonzero().flatten()
        renumbered = (chosen.cumsum(0) - 1)[kind[rows]]
        patterns = continuous_pattern[examples[chosen]]
        is_long = sizes[chosen].clamp_min(1).double().prod(1) > _FEW_STATES
        groups.append(Gaps(levels, plan, rows, renumbered, slots, patterns, is_long))
    return groups


@dataclass
class _Group:
    """Shapes that will be padded to ``levels`` and summed in one batch."""

    levels: Shape
    plan: Plan
    members: list[int]
    n_rows: int = 0
    unpadded_cost: float = 0.0


def _merge_shapes(
    shapes: list[Shape], n_rows: list[int], rank: int, padding: int
) -> list[tuple[Shape, Plan, list[int]]]:
    """Merge shapes greedily, largest first. Return each group's shape, plan and shape indices.

    If ``padding`` is zero, a shape joins the group in which it adds the least work, unless a new
    group would cost less. Otherwise it joins the first group that would then waste at most
    ``padding`` elements. That gives few groups, which suits a GPU, where each group costs kernel
    launches and the arithmetic on its padding costs little.

    Only shapes of the same plan are merged, so a row's result does not depend on the other rows.
    """
    cost = partial(sum_elements if padding else sum_cost, rank=rank)
    plans = [choose_plan(shape, rank, ROW_BUDGET) for shape in shapes]
    groups: list[_Group] = []
    for index in sorted(range(len(shapes)), key=lambda i: -cost(plans[i], shapes[i])):
        shape, plan, count = shapes[index], plans[index], n_rows[index]
        if not shape:
            continue
        unpadded_cost = count * cost(plan, shape)
        best, levels, lowest = None, shape, _CALL_COST + unpadded_cost
        for group in (group for group in groups if group.plan == plan):
            joint = tuple(map(max, zip_longest(group.levels, shape, fillvalue=0)))
            total = (group.n_rows + count) * cost(plan, joint)
            if padding and total - (group.unpadded_cost + unpadded_cost) <= padding:
                best, levels = group, joint
                break
            if not padding and (added := total - group.n_rows * cost(plan, group.levels)) < lowest:
                best, levels, lowest = group, joint, added
        if best is None:
            groups.append(best := _Group(shape, plan, []))
        best.levels = levels
        best.members.append(index)
        best.n_rows += count
        best.unpadded_cost += unpadded_cost
    return [(group.levels, group.plan, group.members) for group in groups]
