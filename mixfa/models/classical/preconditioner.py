"""A block preconditioner: each column's Fisher information, were the factors known.

Most of the curvature is within columns, between a slope and its intercepts. Once that is removed,
the conditioning depends only on the fraction of missing information, whatever the heads' units and
however rare a level is. The information is measured by finite differences, so a head needs to give
only its likelihood. That takes an evaluation for each of a column's parameters, so a categorical
column of many levels has a block for each level instead, in closed form.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical.differences import DIFFERENCE, Differences, by_label
from mixfa.models.classical.free import FreeParameters
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import normal_points
from mixfa.models.classical.table import Kind
from mixfa.utils.chunks import row_slices, rows_per_chunk

_MIN_POINTS, _MAX_POINTS = 16, 128
# The most parameters in a column's block. Any more of one group are not rescaled.
_MAX_BLOCK = 128
_MAX_OF_CATEGORICAL = 64  # with more parameters, each of its levels has a block
_DAMPING, _MIN_INFORMATION = 1e-3, 1e-9
_MIN_COVERAGE = 1e-3

# Applies a function to a group that has the given flat parameters in place of its moved.
Caller = Callable[[int, Tensor, Callable[[GroupModel], Tensor]], Tensor]


class Preconditioner(NamedTuple):
    """A block-diagonal M for which Mᵀ · information · M is near the identity."""

    members: Tensor  # (blocks, size): the free parameters' numbers, padded with their count
    blocks: Tensor  # (blocks, size, size), upper triangular
    scale: Tensor  # (free parameters + 1,): for those in no block, and zero for the rest


def _column_information(
    group: GroupModel, evaluate: Callable[..., Tensor], flat: Tensor, differences: Differences
) -> Tensor:
    """Compute each column's information about its parameters, as (columns, width, width)."""
    layout = group.layout
    affordable = rows_per_chunk(differences.width * (layout.n_continuous + sum(layout.levels)))
    count = min(max(affordable, _MIN_POINTS), _MAX_POINTS)
    points = flat.new_tensor(normal_points(group.n_components, count))
    generator, draws = torch.Generator().manual_seed(0), list[Tensor]()

    def log_probs(moved: GroupModel) -> Tensor:
        slopes, offset = moved.whitened()
        predictor, parts = torch.addmm(offset, points, slopes.T), []
        for number, head in enumerate(moved.continuous):
            part = predictor[:, moved.entries[number]]
            if len(draws) == number:
                draws.append(head.sample(part, generator))
            parts.append(head.log_prob(draws[number], part))
        if moved.discrete:
            parts.append(moved.level_log_probabilities(predictor, moved.discrete))
        return torch.cat(parts, 1)

    base = evaluate(flat, log_probs)
    steps = differences.steps()[: differences.width]
    scores = torch.stack([evaluate(flat + step, log_probs) - base for step in steps]) / DIFFERENCE
    scores[:, :, layout.n_continuous :] *= (0.5 * base[:, layout.n_continuous :]).exp()
    scores = scores.nan_to_num(0.0, 0.0, 0.0).permute(2, 0, 1)
    columns = layout.columns[torch.cat([torch.arange(layout.n_continuous), layout.level_place])]
    total = flat.new_zeros(len(differences.owned), len(steps), len(steps))
    for at in row_slices(len(scores), len(steps) ** 2):
        total.index_add_(0, columns[at], scores[at] @ scores[at].mT / len(points))
    return total


def _levels_apart(group: GroupModel, free: FreeParameters) -> tuple[Tensor, Tensor]:
    """Find the levels of the categorical columns that have too many parameters for one block.

    Returns the positions of each one's slopes and intercept in the table, and its number.
    """
    table, layout, rank = free.table, group.layout, group.n_components
    heads = [x for x in group.softmax if x.supports("softmax") and x.widths == list(x.levels)]
    each = (zip(head.columns.tolist(), head.levels, strict=True) for head in heads)
    wide = [column for column, count in chain(*each) if count * (rank + 1) > _MAX_OF_CATEGORICAL]
    is_intercept = (table.kind != Kind.SLOPE) & (table.item >= 0)
    (intercepts,) = (is_intercept & torch.isin(table.column, torch.tensor(wide))).nonzero().T
    levels = table.item[intercepts]
    slopes = layout.level_entry[levels, None] * rank + torch.arange(rank)
    return torch.cat([slopes, intercepts[:, None]], 1), levels


def _level_information(group: GroupModel, levels: Tensor) -> Tensor:
    """Compute E[p (1 − p) x xᵀ] for each level's probability p, where x is the factors and a 1."""
    points = group.raw_loadings.new_tensor(normal_points(group.n_components, _MAX_POINTS))
    factors = group.prior.unwhiten(points)
    shares = group.level_log_probabilities(factors @ group.slopes().T, group.discrete).exp()
    variances, regressors = (shares * (1 - shares))[:, levels], pad(factors, (0, 1), value=1.0)
    return torch.einsum("nl,na,nb->lab", variances / len(points), regressors, regressors)


def _divide_into_blocks(sources: Tensor, n_free: int) -> tuple[Tensor, Tensor]:
    """Make `Preconditioner.members` from the parameters' numbers, (groups, columns, width).

    A column is one block if the groups share some of its parameters, which come last. Otherwise,
    or if that would be too large, each group has a block of its own. A parameter that is tied
    between columns belongs to no block, and is marked in the second result.
    """

    def ends(labels: Tensor) -> tuple[Tensor, ...]:
        pairs = sources.flatten(), labels.expand_as(sources).flatten()
        none = torch.full((n_free + 1,), -1)
        return tuple(
            none.scatter_reduce(0, *pairs, x, include_self=False) for x in ("amin", "amax")
        )

    n_groups, n_columns, _ = sources.shape
    first, last = ends(torch.arange(n_columns)[:, None])
    first_group, last_group = ends(torch.arange(n_groups)[:, None, None])
    owner = torch.where(first_group == last_group, first_group, n_groups)
    (measured,) = ((first >= 0) & (first == last))[:-1].nonzero(as_tuple=True)
    measured = measured[owner[measured].argsort(stable=True)]
    column, owner = first[measured], owner[measured]
    is_whole = torch.isin(column, column[owner == n_groups]) & (
        column.bincount()[column] <= _MAX_BLOCK
    )
    labels = column * (n_groups + 1) + owner.masked_fill(is_whole, n_groups)
    distinct, labels = labels.unique(return_inverse=True)
    return by_label(labels, measured, max(len(distinct), 1), _MAX_BLOCK, n_free), first != last


def _prior_curvatures(groups: list[GroupModel], free: FreeParameters) -> Tensor:
    """Compute the curvature of the priors on guessing, for each free parameter and the padding.

    The answers to an easy item say almost nothing of its guessing, so the prior dominates there.
    """
    found = torch.zeros(free.count + 1, dtype=torch.float64)
    for group, numbers in zip(
        groups, free.source[:, free.table.kind == Kind.GUESSING], strict=True
    ):
        if group.guessing:
            found[numbers] = torch.cat([head.prior_curvature() for head in group.guessing])
    return found


@torch.no_grad()
def precondition(
    groups: list[GroupModel],
    call: Caller,
    free: FreeParameters,
    origin: Tensor,
    ratio: Tensor,
    coverage: Tensor,
    n_rows: float,
) -> Preconditioner:
    """Measure and factorise the blocks at ``origin``.

    ``ratio`` is that of `WorkingUnits`. ``coverage`` has shape (groups, columns). It is the
    proportion of all rows that are in each group and have each column.
    """
    n_free, n_columns = free.count, coverage.shape[1]
    level_positions, levels = _levels_apart(groups[0], free)
    is_moved = (free.source < n_free).any(0).index_fill(0, level_positions.flatten(), False)
    differences = Differences.among(is_moved, free.table.column, n_columns, _MAX_BLOCK)
    width = max(differences.width, level_positions.shape[1])

    def widened(table: Tensor) -> Tensor:
        return pad(table, (0, width - table.shape[1]), value=differences.size)

    positions = torch.cat([widened(differences.owned), widened(level_positions)])
    sources = pad(free.source, (0, 1), value=n_free)[:, positions]
    members, is_tied = _divide_into_blocks(sources, n_free)
    n_blocks, size = members.shape
    # Each parameter's block and its place there. One that is in no block gets a spare place.
    flat = torch.arange(members.numel()).view_as(members)
    block, place = torch.zeros(n_free + 1, dtype=torch.int64), torch.full((n_free + 1,), size)
    block[members], place[members], place[n_free] = flat // size, flat % size, size

    layout, information = groups[0].layout, origin.new_zeros(n_blocks, size + 1, size + 1)
    columns = torch.cat([torch.arange(n_columns), layout.columns[layout.level_place[levels]]])
    totals = origin.new_zeros(n_free + 1)
    for number, (group, own) in enumerate(zip(groups, sources, strict=True)):
        parts = [_column_information(group, partial(call, number), origin[number], differences)]
        if len(levels):
            gains = ratio[number, level_positions]
            found = call(number, origin[number], partial(_level_information, levels=levels))
            parts.append(found * gains[:, :, None] * gains[:, None])
        blocks = torch.cat([pad(x, (0, width - x.shape[1]) * 2) for x in parts])
        blocks *= coverage[number, columns].clamp_min(_MIN_COVERAGE * coverage.max())[:, None, None]
        totals.index_add_(0, own.flatten(), blocks.diagonal(0, 1, 2).flatten())
        blocks *= block[own][:, :, None] == block[own][:, None]
        at = block[own][:, :, None], place[own][:, :, None], place[own][:, None]
        information.index_put_(at, blocks, accumulate=True)
    information = information[:, :size, :size]
    diagonal = information.diagonal(0, 1, 2)
    diagonal += _prior_curvatures(groups, free)[members] / n_rows
    diagonal += _DAMPING * diagonal + _MIN_INFORMATION + (members == n_free)
    root = torch.linalg.cholesky(information)
    blocks = torch.linalg.solve_triangular(root.mT, torch.eye(size).to(root), upper=True)

    shares = coverage.amax(1, keepdim=True).clamp_min(1e-6).expand_as(free.source)
    scale = origin.new_zeros(n_free + 1).index_add_(0, free.source.flatten(), shares.flatten())
    scale = torch.where(is_tied, totals + _MIN_INFORMATION, scale).rsqrt()
    scale[n_free] = 0.0
    return Preconditioner(members, blocks, scale.index_fill_(0, members.flatten(), 0.0))
