"""A block preconditioner: each column's Fisher information, were the factors known.

Most of the curvature is within columns, between a slope and its intercepts. Removing it leaves the
optimiser only the fraction of missing information, whatever the heads' units and however rare a
level is. It is measured by differences, so that it needs nothing of a head but its likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.classical.constraints import WeightIndex
from mixfa.models.classical.differences import DIFFERENCE, Differences, by_label
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import normal_points
from mixfa.utils.chunks import rows_per_chunk

_MIN_POINTS, _MAX_POINTS = 16, 128
_MAX_WEIGHTS, _MAX_BLOCK = 64, 128  # of a column, in one group and in all; the rest are not scaled
_DAMPING, _MIN_INFORMATION = 1e-3, 1e-9
_MIN_COVERAGE = 1e-3

# Applies a function to a group that has the given flat weights in place of its own.
Caller = Callable[[int, Tensor, Callable[[GroupModel], Tensor]], Tensor]


class Preconditioner(NamedTuple):
    """A block-diagonal M for which Mᵀ · information · M is near the identity."""

    members: Tensor  # (columns, block): free parameters, padded with the number of them
    blocks: Tensor  # (columns, block, block), upper triangular
    scale: Tensor  # (free parameters + 1,): for those in no block, and zero for the rest


def _column_information(
    group: GroupModel, evaluate: Callable[..., Tensor], flat: Tensor, differences: Differences
) -> Tensor:
    """Of shape (columns, width, width), for each column's own weights."""
    layout = group.layout
    affordable = rows_per_chunk(differences.width * (layout.n_continuous + sum(layout.levels)))
    count = min(max(affordable, _MIN_POINTS), _MAX_POINTS)
    points = flat.new_tensor(normal_points(group.n_components, count))
    generator, draws = torch.Generator().manual_seed(0), list[Tensor]()

    def log_probs(own: GroupModel) -> Tensor:
        slopes, offset = own.whitened()
        predictor, parts = torch.addmm(offset, points, slopes.T), []
        for number, head in enumerate(own.continuous):
            part = predictor[:, own.entries[number]]
            if len(draws) == number:
                draws.append(head.sample(part, generator))
            parts.append(head.log_prob(draws[number], part))
        if own.discrete:
            parts.append(own.level_log_probabilities(predictor, own.discrete))
        return torch.cat(parts, 1)

    base = evaluate(flat, log_probs)
    steps = differences.steps()[: differences.width]
    scores = torch.stack([evaluate(flat + step, log_probs) - base for step in steps]) / DIFFERENCE
    scores[:, :, layout.n_continuous :] *= (0.5 * base[:, layout.n_continuous :]).exp()
    scores = scores.nan_to_num(0.0, 0.0, 0.0).permute(2, 0, 1)
    places = torch.cat([torch.arange(layout.n_continuous), layout.level_place])
    total = flat.new_zeros(len(differences.owned), len(steps), len(steps))
    return total.index_add_(0, layout.columns[places], scores @ scores.mT / len(points))


@torch.no_grad()
def precondition(
    groups: list[GroupModel], call: Caller, index: WeightIndex, origin: Tensor, coverage: Tensor
) -> Preconditioner:
    """``coverage`` is (groups, columns): the share of all rows that are in each and have each."""
    n_free, n_columns = index.n_free, coverage.shape[1]
    differences = Differences.of(index, n_columns, _MAX_WEIGHTS)
    owned = differences.owned
    sources = torch.nn.functional.pad(index.source, (0, 1), value=n_free)[:, owned]

    columns = torch.arange(n_columns)[:, None]
    column_of = torch.full((n_free + 1,), -1).index_put_((sources,), columns.expand_as(sources))[
        :-1
    ]
    measured = (column_of >= 0).nonzero()[:, 0]
    members = by_label(column_of[measured], measured, n_columns, _MAX_BLOCK, n_free)
    size = members.shape[1]
    place = torch.full((n_free + 1,), size).index_put_((members,), torch.arange(size))
    place[n_free] = size

    information = origin.new_zeros(n_columns, size + 1, size + 1)
    for number, (group, at) in enumerate(zip(groups, place[sources], strict=True)):
        own = _column_information(
            group, lambda *x, n=number: call(n, *x), origin[number], differences
        )
        own *= coverage[number].clamp_min(_MIN_COVERAGE * coverage.max())[:, None, None]
        information.index_put_((columns[:, :, None], at[:, :, None], at[:, None]), own, True)
    information = information[:, :size, :size]
    diagonal = information.diagonal(0, 1, 2)
    diagonal += _DAMPING * diagonal + _MIN_INFORMATION + (members == n_free)
    root = torch.linalg.cholesky(information)
    blocks = torch.linalg.solve_triangular(root.mT, torch.eye(size).to(root), upper=True)

    shares = coverage.amax(1, keepdim=True).clamp_min(1e-6).expand_as(index.source)
    scale = origin.new_zeros(n_free + 1).index_add_(0, index.source.flatten(), shares.flatten())
    return Preconditioner(members, blocks, scale.rsqrt().index_fill_(0, members.flatten(), 0.0))
