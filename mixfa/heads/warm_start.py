"""Copying fitted heads' weights into heads that have more columns or levels."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import cast

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Head
from mixfa.utils.column_mapping import ColumnMapping

Key = tuple[int, int]  # a column, and an entry's position within it


def entry_keys(heads: Iterable[Head]) -> list[Key]:
    """One for each entry of the predictor. A group has one entry for each of its columns."""
    keys = []
    for head in heads:
        columns = head.columns.tolist()
        widths = head.widths if len(head.widths) == len(columns) else [1] * len(columns)
        keys += [(c, k) for c, width in zip(columns, widths, strict=True) for k in range(width)]
    return keys


def entry_places(old: Sequence[Key], new: Sequence[Key], mapping: ColumnMapping) -> Tensor:
    """Each old entry's position among the new. An entry that is a level's own follows that level.

    A binary column's one entry becomes that of its second level.
    """
    position = {key: index for index, key in enumerate(new)}
    counts, positions = Counter(column for column, _ in old), []
    for column, entry in old:
        new_column, offset = mapping.columns[column], int(column in mapping.widened)
        if counts[column] == len(levels := mapping.levels[column]):
            entry = levels[entry]
        positions.append(position.get((new_column, entry + offset), position[new_column, entry]))
    return torch.tensor(positions, dtype=torch.long)


def level_places(old: Iterable[Head], new: Iterable[Head], mapping: ColumnMapping) -> Tensor:
    """The same for the levels of these heads, laid end to end; −1 for a column that they lack."""
    columns = [column for head in new for column in head.columns.tolist()]
    offsets = accumulate((count for head in new for count in head.levels), initial=0)
    first = dict(zip(columns, offsets, strict=False))
    positions = [
        first[mapping.columns[column]] + level if mapping.columns[column] in first else -1
        for head in old
        for column in head.columns.tolist()
        for level in mapping.levels[column]
    ]
    return torch.tensor(positions, dtype=torch.long)


def others(places: Tensor, count: int) -> Tensor:
    """A mask of length ``count`` that is true except at these positions."""
    return torch.ones(count, dtype=torch.bool).index_fill_(0, places, False)


@torch.no_grad()
def warm_start_heads(
    heads: Mapping[str, Head] | nn.ModuleDict,
    fitted: Mapping[str, Head] | nn.ModuleDict,
    mapping: ColumnMapping,
) -> None:
    """Copy the ``fitted`` heads' weights into the calibrated ``heads`` of the same names.

    A column that has moved to another head keeps the calibration that it has there.
    """
    for name, old in fitted.items():
        if name in heads:
            warm_start_head(cast(Head, heads[name]), cast(Head, old), mapping)


def warm_start_head(new: Head, old: Head, mapping: ColumnMapping) -> None:
    """Copy the weights of the columns that both have. A head within a head copies its own."""
    inner = {name: own for name, own in old.named_children() if isinstance(own, Head)}
    for name, own in inner.items():
        warm_start_head(getattr(new, name), own, mapping)
    position = {column: index for index, column in enumerate(new.columns.tolist())}
    old_columns = old.columns.tolist()
    columns = [position.get(mapping.columns[column], -1) for column in old_columns]
    positions: dict[Axis, Tensor] = {"column": torch.tensor(columns)}
    if old.has_levels:
        positions["level"] = level_places([old], [new], mapping)
    calibrated = {key: weight.clone() for key, weight in new.state_dict().items()}

    targets = new.state_dict()
    same_columns = columns == list(range(len(position)))
    for key, weight in old.state_dict().items():
        axis = axis_of(old, key, weight)
        if axis == "custom" or key.partition(".")[0] in inner:
            continue
        if axis == "shared" or (same_columns and targets[key].shape == weight.shape):
            targets[key].copy_(weight)
        else:
            kept = positions[axis] >= 0
            targets[key][..., positions[axis][kept]] = weight[..., kept]
    new._finish_warm_start(old, calibrated, columns, [mapping.levels[c] for c in old_columns])


def declared_axes(head: Head) -> dict[str, Axis]:
    """A subclass declares only the weights that it adds or redefines."""
    declarations = (vars(base).get("parameter_axes", {}) for base in reversed(type(head).__mro__))
    return {key: axis for declared in declarations for key, axis in declared.items()}


def axis_of(head: Head, name: str, weight: Tensor) -> Axis:
    """Users' heads need not declare their weights, so for those the length has to decide."""
    if declared := declared_axes(head).get(name):
        return declared
    if weight.ndim and head.has_levels and weight.shape[-1] == sum(head.levels):
        return "level"
    return "column" if weight.ndim and weight.shape[-1] == len(head.columns) else "shared"
