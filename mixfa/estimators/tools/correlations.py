"""Tetrachoric, polychoric, polyserial and Pearson correlations of a table, in one matrix."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, as_frame, weighted_rows
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.core.arguments import check_positive
from mixfa.models.correlations import latent_correlation_matrix, nearest_positive_definite


def ordered_columns(
    table: Table, types: Mapping[Hashable, Any] | None, sample_weight: Any
) -> tuple[tuple[Column, ...], Tensor, Tensor]:
    """The columns that can be correlated, their encoded values, and the rows' weights."""
    frame, weights = weighted_rows(as_frame(table), sample_weight)
    columns = TableEncoding.learn(frame, types).modelled
    unordered = [column.name for column in columns if not column.is_ordered]
    advice = "If their levels have an order, list it in types."
    if len(unordered) == len(columns):
        raise DataError(f"All columns are categorical: {listing(unordered)}. {advice}")
    if unordered:
        warn(f"Set aside: {listing(unordered)} (categorical). {advice}", DataWarning)
    kept = tuple(column for column in columns if column.is_ordered)
    return kept, TableEncoding(kept).encode(frame), torch.from_numpy(weights)


def latent_correlations(
    table: Table,
    types: Mapping[Hashable, Any] | None = None,
    *,
    sample_weight: Any = None,
    positive_definite: bool = False,
    empty_cell: float = 0.5,
) -> pd.DataFrame:
    """The correlations of the Gaussians behind the columns, each pair on the rows that have both.

    Two binary columns get the tetrachoric correlation, other ordered pairs the polychoric, an
    ordered and a numeric column the polyserial, and two numeric columns Pearson's. Categorical
    columns have no order, and are set aside.

    Parameters
    ----------
    table : DataFrame or array
    types : dict, optional
        As for the estimators. Other columns are inferred.
    sample_weight : array of shape (rows,), optional
        Frequencies.
    positive_definite : bool
        Return the nearest positive definite correlation matrix, which pairwise estimates need
        not be.
    empty_cell : float
        What an empty cell of a 2 × 2 table counts as. With 0 such a table gives ±1.

    Examples
    --------
    >>> table = pd.DataFrame({"a": [0, 0, 0, 1, 1, 1], "b": [0, 0, 1, 0, 1, 1]})
    >>> latent_correlations(table).round(3)
         a    b
    a  1.0  0.5
    b  0.5  1.0
    """
    check_positive("empty_cell", empty_cell, or_zero=True)
    kept, values, weights = ordered_columns(table, types, sample_weight)
    levels = [len(column.levels) for column in kept]
    matrix = latent_correlation_matrix(values, weights, levels, empty_cell)

    names = pd.Index([column.name for column in kept], tupleize_cols=False)
    if pairs := [(names[i], names[j]) for i, j in matrix.isnan().triu().nonzero().tolist()]:
        outcome = "are repaired from 0" if positive_definite else "are NaN"
        warn(
            f"These pairs never vary in the same rows, and {outcome}: {listing(pairs)}.",
            DataWarning,
        )
    matrix = nearest_positive_definite(matrix) if positive_definite else matrix
    return pd.DataFrame(matrix.numpy(), names, names)
