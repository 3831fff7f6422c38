"""Carrying fitted heads over to heads that have more columns or levels."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from mixfa.heads.base import Head
from mixfa.heads.discrete import DiscreteHead
from mixfa.heads.probit import ProbitHead
from mixfa.utils.column_mapping import ColumnMapping

Key = tuple[int, int]  # a column, and a place within it


def entry_keys(heads: Iterable[Head]) -> list[Key]:
    """One for each entry of the predictor. A group has one entry for each of its columns."""
    keys = []
    for head in heads:
        columns = head.columns.tolist()
        widths = head.widths if len(head.widths) == len(columns) else [1] * len(columns)
        keys += [(c, k) for c, width in zip(columns, widths, strict=True) for k in range(width)]
    return keys


def entry_places(old: Sequence[Key], new: Sequence[Key], mapping: ColumnMapping) -> Tensor:
    """Each old entry's place among the new. A level with an entry of its own is added last.

    A binary column's one entry becomes that of its second level.
    """
    place = {key: index for index, key in enumerate(new)}
    places = [
        place.get((mapping.columns[c], k + (c in mapping.widened)), place[mapping.columns[c], k])
        for c, k in old
    ]
    return torch.tensor(places, dtype=torch.long)


def level_places(old: Iterable[Any], new: Iterable[Any], mapping: ColumnMapping) -> Tensor:
    """The same for the levels of these heads, laid end to end; −1 for a column that they lack."""
    columns = [c for head in new for c in head.columns.tolist()]
    ends = accumulate((count for head in new for count in head.levels), initial=0)
    first = dict(zip(columns, ends, strict=False))
    places = [
        first[mapping.columns[column]] + position if mapping.columns[column] in first else -1
        for head in old
        for column in head.columns.tolist()
        for position in mapping.levels[column]
    ]
    return torch.tensor(places, dtype=torch.long)


def others(places: Tensor, count: int) -> Tensor:
    """A mask of all but these places."""
    return torch.ones(count, dtype=torch.bool).index_fill_(0, places, False)


@torch.no_grad()
def warm_start_heads(heads: Any, fitted: Any, mapping: ColumnMapping) -> None:
    """Write the ``fitted`` heads' weights into the calibrated ``heads`` of the same names.

    A weight's last axis is taken to run over the head's levels or its columns, if it fits one. A
    column that has moved to another head keeps the calibration that it has there.
    """
    for name, old in ((name, old) for name, old in fitted.items() if name in heads):
        new = heads[name]
        own = {column: place for place, column in enumerate(new.columns.tolist())}
        columns = [own.get(mapping.columns[column], -1) for column in old.columns.tolist()]
        axes = {len(columns): torch.tensor(columns)}
        if hasattr(old, "levels"):
            axes[sum(old.levels)] = levels = level_places([old], [new], mapping)
        margin = new.shares.clone() if isinstance(new, DiscreteHead) else None
        targets, is_same = new.state_dict(), columns == list(range(len(own)))
        for key, weight in old.state_dict().items():
            places = axes.get(weight.shape[-1]) if weight.ndim else None
            if key == "edges" and isinstance(old, ProbitHead):
                _inherit_edges(new, old, columns, mapping)
            elif places is None or (is_same and targets[key].shape == weight.shape):
                targets[key].copy_(weight)
            else:
                targets[key][..., places[places >= 0]] = weight[..., places >= 0]
        if margin is not None:
            _make_room(new, others(levels[levels >= 0], len(margin)), margin)


def _make_room(head: DiscreteHead, added: Tensor, margin: Tensor) -> None:
    """An added level starts at its share of the margin."""
    for column in head.owner[added].unique().tolist():
        fresh, kept = ((head.owner == column) & mask for mask in (added, ~added))
        if kept.any():
            rest = margin[kept].sum()
            head.shares[kept] *= rest
            head.intercept[fresh] = head.intercept[kept].logsumexp(0) + (margin[fresh] / rest).log()


def _inherit_edges(
    new: ProbitHead, old: ProbitHead, columns: list[int], mapping: ColumnMapping
) -> None:
    """Added levels take their room from the old level below, or at the bottom from that above."""
    for place, column, edges in zip(columns, old.columns.tolist(), old.edges, strict=True):
        if place < 0:
            continue
        positions, own = mapping.levels[column], new.edges[place]
        shares, limits = torch.special.ndtr(own).diff(), torch.special.ndtr(edges)
        firsts = [0, *positions[1:], new.levels[place]]
        for level, (first, end) in enumerate(pairwise(firsts)):
            within = shares[first:end].cumsum(0)[:-1] / shares[first:end].sum()
            own[first] = edges[level]
            own[first + 1 : end] = torch.special.ndtri(
                limits[level].lerp(limits[level + 1], within)
            )
