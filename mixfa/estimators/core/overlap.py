"""Columns that are never observed in the same row, so the table cannot show how they relate."""

import torch
from torch import Tensor

from mixfa.errors import IdentifiabilityWarning, listing, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.utils.chunks import row_slices


def columns_together(values: Tensor, positions: Tensor | list[int]) -> Tensor | None:
    """A square mask of the pairs of these columns that share a row, or None if all pairs do."""
    is_observed = ~values.isnan()[:, positions]  # so that the mask is copied, not the table
    if is_observed.all(1).any():
        return None
    is_together = torch.eye(len(positions), dtype=torch.bool)
    for rows in row_slices(*is_observed.shape):
        chunk = is_observed[rows].float()
        is_together |= chunk.T @ chunk > 0
        if is_together.all():
            return None
    return is_together


def warn_of_columns_apart(rows: TrainingRows, needs_every_pair: bool) -> None:
    """Warn of the columns whose association the table cannot determine.

    A latent variable model can relate two columns through a chain of others, so it only needs the
    columns to be connected. A model that ``needs_every_pair`` needs each pair to share a row.
    """
    positions = [i for i, column in enumerate(rows.encoding.modelled) if column.kind != "segment"]
    if not positions or rows.values.shape[1] != len(rows.encoding.modelled):
        return
    names = [column.name for column in rows.encoding.modelled if column.kind != "segment"]
    if not needs_every_pair:
        block = _connected_to_first(~rows.values.isnan()[:, positions])
        if not block.all():
            smaller, larger = sorted([block, ~block], key=torch.sum)
            warn(_describe_blocks(smaller, larger, names), IdentifiabilityWarning)
    elif (is_together := columns_together(rows.values, positions)) is not None:
        warn(describe_columns_apart(~is_together, names), IdentifiabilityWarning)


def _connected_to_first(is_observed: Tensor) -> Tensor:
    """Mark the columns that a chain of shared rows joins to the first, by breadth-first search."""
    columns = added = torch.arange(is_observed.shape[1]) == 0
    visited = torch.zeros(len(is_observed), dtype=torch.bool)
    while added.any() and not columns.all():
        reached = is_observed[:, added].any(1) & ~visited
        added = is_observed[reached].any(0) & ~columns
        columns, visited = columns | added, visited | reached
    return columns


def describe_columns_apart(is_apart: Tensor, names: list) -> str:
    """Word the warning for the largest block of pairs in the square mask ``is_apart``.

    ``names`` labels the mask's rows and columns.
    """
    others = is_apart[is_apart.sum(1).argmax()]
    return _describe_blocks(is_apart[others].all(0), others, names)


def _describe_blocks(one: Tensor, other: Tensor, names: list) -> str:
    first, second = (
        listing(list(dict.fromkeys(names[i] for i in mask.nonzero()[:, 0].tolist())), 5)
        for mask in (one, other)
    )
    return (
        f"No row has any of {first} together with any of {second}, and the other columns do not "
        "determine how they relate. Any correlations, loadings, imputations or draws that join "
        "them are arbitrary. Add rows that have both, or fit them apart."
    )
