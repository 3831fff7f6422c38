"""A block preconditioner: each column's Fisher information, were the factors known.

Most of the curvature is within columns, between a slope and its intercepts. Once that is removed,
the conditioning depends only on the fraction of missing information, whatever the heads' units and
however rare a level is. The information is measured by finite differences, so a head needs to give
only its likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical.differences import DIFFERENCE, Differences, by_label
from mixfa.models.classical.free import FreeParameters
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import normal_points
from mixfa.models.classical.table import Kind
from mixfa.utils.chunks import rows_per_chunk

_MIN_POINTS, _MAX_POINTS = 16, 128
# The most parameters in a column's block, from one group and from all. The rest are not rescaled.
_MAX_PARAMETERS, _MAX_BLOCK = 64, 128
_DAMPING, _MIN_INFORMATION = 1e-3, 1e-9
_MIN_COVERAGE = 1e-3

# Applies a function to a group that has the given flat parameters in place of its moved.
Caller = Callable[[int, Tensor, Callable[[GroupModel], Tensor]], Tensor]


class Preconditioner(NamedTuple):
    """A block-diagonal M for which Mᵀ · information · M is near the identity."""

    members: Tensor  # (columns, block): the free parameters' numbers, padded with their count
    blocks: Tensor  # (columns, block, block), upper triangular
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
    places = torch.cat([torch.arange(layout.n_continuous), layout.level_place])
    total = flat.new_zeros(len(differences.owned), len(steps), len(steps))
    return total.index_add_(0, layout.columns[places], scores @ scores.mT / len(points))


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
    coverage: Tensor,
    n_rows: float,
) -> Preconditioner:
    """Measure and factorise the blocks at ``origin``.

    ``coverage`` has shape (groups, columns). It is the proportion of all rows that are in each
    group and have each column.
    """
    n_free, n_columns = free.count, coverage.shape[1]
    differences = Differences.of(free, n_columns, _MAX_PARAMETERS)
    sources = torch.nn.functional.pad(free.source, (0, 1), value=n_free)[:, differences.owned]

    # A parameter that is tied between columns belongs to no block, and is only rescaled.
    columns = torch.arange(n_columns)[:, None]
    pairs = (sources.flatten(), columns.expand_as(sources).flatten())
    none = torch.full((n_free + 1,), -1)
    first, last = (none.scatter_reduce(0, *pairs, x, include_self=False) for x in ("amin", "amax"))
    (measured,) = ((first >= 0) & (first == last))[:-1].nonzero(as_tuple=True)
    members = by_label(first[measured], measured, n_columns, _MAX_BLOCK, n_free)
    size = members.shape[1]
    place = torch.full((n_free + 1,), size).index_put_((members,), torch.arange(size))
    place[n_free] = size

    information = origin.new_zeros(n_columns, size + 1, size + 1)
    totals = origin.new_zeros(n_free + 1)
    for number, (group, at) in enumerate(zip(groups, place[sources], strict=True)):
        blocks = _column_information(group, partial(call, number), origin[number], differences)
        blocks *= coverage[number].clamp_min(_MIN_COVERAGE * coverage.max())[:, None, None]
        information.index_put_((columns[:, :, None], at[:, :, None], at[:, None]), blocks, True)
        totals.index_add_(0, sources[number].flatten(), blocks.diagonal(0, 1, 2).flatten())
    information = information[:, :size, :size]
    diagonal = information.diagonal(0, 1, 2)
    diagonal += _prior_curvatures(groups, free)[members] / n_rows
    diagonal += _DAMPING * diagonal + _MIN_INFORMATION + (members == n_free)
    root = torch.linalg.cholesky(information)
    blocks = torch.linalg.solve_triangular(root.mT, torch.eye(size).to(root), upper=True)

    shares = coverage.amax(1, keepdim=True).clamp_min(1e-6).expand_as(free.source)
    scale = origin.new_zeros(n_free + 1).index_add_(0, free.source.flatten(), shares.flatten())
    scale = torch.where(first == last, scale, totals + _MIN_INFORMATION).rsqrt()
    scale[n_free] = 0.0
    return Preconditioner(members, blocks, scale.index_fill_(0, members.flatten(), 0.0))
