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
from mixfa.models.correlations import latent_correlation_matrix, nearest_positive_definite
from mixfa.utils.arguments import check_positive
from mixfa.utils.progress import phase


def ordered_columns(
    table: Table, types: Mapping[Hashable, Any] | None, sample_weight: Any
) -> tuple[tuple[Column, ...], Tensor, Tensor]:
    """The columns that can be correlated, their (rows, columns) values, and the (rows,) weights."""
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


@phase("latent_correlations")
def latent_correlations(
    table: Table,
    types: Mapping[Hashable, Any] | None = None,
    *,
    sample_weight: Any = None,
    positive_definite: bool = False,
    empty_cell: float = 0.5,
) -> pd.DataFrame:
    """Estimate the correlations of the latent Gaussians behind a table's columns.

    Two binary columns get the tetrachoric correlation, other ordered pairs the polychoric, an
    ordered and a numeric column the polyserial, and two numeric columns Pearson's. Each pair uses
    the rows that have both cells. Categorical columns have no order, and are left out with a
    warning.

    Parameters
    ----------
    table : DataFrame or array
        The data, which may have missing cells.
    types : dict, optional
        Maps a column to its type, as for the estimators. Other columns are inferred.
    sample_weight : array of shape (rows,), optional
        Frequency weights: a weight of 2 counts as the row twice.
    positive_definite : bool, default=False
        Return the nearest positive definite correlation matrix. A matrix of pairwise estimates need
        not be positive definite.
    empty_cell : float, default=0.5
        The count that replaces an empty cell of a 2 × 2 table. Less is used where that many would
        bring the odds ratio below 2, so that it never reverses the association. With 0, such a
        table gives ±1.

    Returns
    -------
    DataFrame of shape (columns, columns)
        The correlations. A pair that never varies in the same rows is NaN, with a warning. Another
        warning names the pairs whose empty cells put the likelihood's maximum at ±1.

    References
    ----------
    Olsson (1979), "Maximum likelihood estimation of the polychoric correlation coefficient",
    Psychometrika 44.

    Olsson, Drasgow and Dorans (1982), "The polyserial correlation coefficient", Psychometrika 47.

    Higham (2002), "Computing the nearest correlation matrix: a problem from finance", IMA Journal
    of Numerical Analysis 22.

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
    matrix, is_on_boundary = latent_correlation_matrix(values, weights, levels, empty_cell)

    names = pd.Index([column.name for column in kept], tupleize_cols=False)
    if pairs := [(names[i], names[j]) for i, j in matrix.isnan().triu().nonzero().tolist()]:
        outcome = "are repaired from 0" if positive_definite else "are NaN"
        warn(
            f"These pairs never vary in the same rows, and {outcome}: {listing(pairs)}.",
            DataWarning,
        )
    if pairs := [(names[i], names[j]) for i, j in is_on_boundary.triu().nonzero().tolist()]:
        warn(
            f"The tables of these pairs have empty cells that leave the size of their correlation "
            f"barely determined: {listing(pairs)}. Rely on its sign at most, or merge rare levels "
            "and leave out very rare items.",
            DataWarning,
        )
    matrix = nearest_positive_definite(matrix) if positive_definite else matrix
    return pd.DataFrame(matrix.numpy(), names, names)
