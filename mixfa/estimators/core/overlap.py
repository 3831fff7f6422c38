"""Columns that are never observed in the same row, so the table cannot show how they relate."""

import torch
from torch import Tensor

from mixfa.errors import IdentifiabilityWarning, listing, warn
from mixfa.estimators.core.rows import TrainingRows
from mixfa.models.factor.overlap import disconnected_pairs
from mixfa.utils.chunks import row_slices

_MAX_COLUMNS = 5000  # the check holds a matrix over all pairs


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
    if len(positions) > _MAX_COLUMNS or rows.values.shape[1] != len(rows.encoding.modelled):
        return
    if (is_together := columns_together(rows.values, positions)) is None:
        return
    is_apart = ~is_together
    if not needs_every_pair:
        is_apart = torch.from_numpy(disconnected_pairs(is_together.numpy()))
    if is_apart.any():
        names = [rows.encoding.modelled[position].name for position in positions]
        warn(describe_columns_apart(is_apart, names), IdentifiabilityWarning)


def describe_columns_apart(is_apart: Tensor, names: list) -> str:
    """Word the warning for the largest block of pairs in the square mask ``is_apart``.

    ``names`` labels the mask's rows and columns.
    """
    others = is_apart[is_apart.sum(1).argmax()]
    first, second = (
        listing(list(dict.fromkeys(names[i] for i in mask.nonzero()[:, 0].tolist())), 5)
        for mask in (is_apart[others].all(0), others)
    )
    return (
        f"No row has any of {first} together with any of {second}, and the other columns do not "
        "determine how they relate. Any correlations, loadings, imputations or draws that join "
        "them are arbitrary. Add rows that have both, or fit them apart."
    )
