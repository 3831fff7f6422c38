"""Copying fitted heads' parameters into heads that have more columns or levels."""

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
    """Name each entry of the heads' predictor by its column and its position within that column.

    A group of columns that share one likelihood term has one entry for each column.
    """
    keys = []
    for head in heads:
        columns = head.columns.tolist()
        widths = head.widths if len(head.widths) == len(columns) else [1] * len(columns)
        keys += [(c, k) for c, width in zip(columns, widths, strict=True) for k in range(width)]
    return keys


def entry_places(old: Sequence[Key], new: Sequence[Key], mapping: ColumnMapping) -> Tensor:
    """Find each old entry's position among the new ones.

    In a column that has an entry for each level, an entry moves with its level. When a binary
    column gains levels, its one entry becomes that of its second level.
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
    """Find each old level's position among the new heads' levels, which lie end to end.

    The levels of a column that the new heads lack get −1.
    """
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
    """Copy the ``fitted`` heads' parameters into the calibrated ``heads`` of the same names.

    A column that has moved to another head keeps the calibration that it has there.
    """
    for name, old in fitted.items():
        if name in heads:
            warm_start_head(cast(Head, heads[name]), cast(Head, old), mapping)


def warm_start_head(new: Head, old: Head, mapping: ColumnMapping) -> None:
    """Copy the parameters of the columns that both heads have, also in any heads nested in them."""
    inner = {name: child for name, child in old.named_children() if isinstance(child, Head)}
    for name, child in inner.items():
        warm_start_head(getattr(new, name), child, mapping)
    position = {column: index for index, column in enumerate(new.columns.tolist())}
    old_columns = old.columns.tolist()
    columns = [position.get(mapping.columns[column], -1) for column in old_columns]
    positions: dict[Axis, Tensor] = {"column": torch.tensor(columns)}
    if old.has_levels:
        positions["level"] = level_places([old], [new], mapping)
    calibrated = {key: parameter.clone() for key, parameter in new.state_dict().items()}

    targets = new.state_dict()
    same_columns = columns == list(range(len(position)))
    for key, parameter in old.state_dict().items():
        axis = axis_of(old, key, parameter)
        if axis == "custom" or key.partition(".")[0] in inner:
            continue
        if axis == "shared" or (same_columns and targets[key].shape == parameter.shape):
            targets[key].copy_(parameter)
        else:
            kept = positions[axis] >= 0
            targets[key][..., positions[axis][kept]] = parameter[..., kept]
    new._finish_warm_start(old, calibrated, columns, [mapping.levels[c] for c in old_columns])


def declared_axes(head: Head) -> dict[str, Axis]:
    """Merge ``parameter_axes`` over the class's parents, as each lists only what it adds."""
    declarations = (vars(base).get("parameter_axes", {}) for base in reversed(type(head).__mro__))
    return {key: axis for declared in declarations for key, axis in declared.items()}


def axis_of(head: Head, name: str, parameter: Tensor) -> Axis:
    """Say what a parameter's last axis runs over. If the head does not say, its length decides."""
    if declared := declared_axes(head).get(name):
        return declared
    if parameter.ndim and head.has_levels and parameter.shape[-1] == sum(head.levels):
        return "level"
    return "column" if parameter.ndim and parameter.shape[-1] == len(head.columns) else "shared"
