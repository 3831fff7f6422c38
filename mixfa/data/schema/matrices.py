"""Recognising a correlation or covariance matrix that was given in place of the rows."""

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from mixfa.errors import DataError

_CORNER = 50  # only this many variables are examined, which is enough evidence
_MAX_LABEL_COLUMNS = 3  # before the numbers, as in SPSS's ROWTYPE_ and VARNAME_
_MAX_SUMMARIES = 4  # further rows or columns, such as means and standard deviations
_MAX_NAMED_ROWS = 5000
_ROUNDING = 0.011  # the tolerance for a matrix that was printed with two decimals


def refuse_matrix(frame: pd.DataFrame) -> None:
    """Raise if the table is a correlation or covariance matrix, whole or as one triangle."""
    for square, is_named in _squares(frame):
        if kind := _matrix_kind(_as_numbers(square), is_named):
            raise DataError(
                f"The table is a {kind} matrix, whose rows are variables and not cases. For a SEM "
                "or a MixedFactorAnalysis, pass mixfa.Covariance(matrix, n_rows), or on the "
                "command line data=covariance with data.n_rows. Otherwise pass the table from "
                "which the matrix was computed, with a row for each case."
            )


def _squares(frame: pd.DataFrame) -> list[tuple[pd.DataFrame, bool]]:
    """List the square blocks of the table that could be such a matrix.

    Each comes with whether its rows are labelled with the names of its columns.
    """
    (n_rows, n_columns), squares = frame.shape, []
    if n_rows <= max(_MAX_NAMED_ROWS, n_columns + _MAX_SUMMARIES):
        first = (frame.iloc[:, i] for i in range(min(_MAX_LABEL_COLUMNS, n_columns)))
        for labels in (frame.index, *first):
            if dtypes.is_numeric_dtype(labels.dtype):
                continue
            row_of = {str(label).strip(): row for row, label in enumerate(labels)}
            rows = {i: row_of[str(x)] for i, x in enumerate(frame.columns) if str(x) in row_of}
            if len(rows) >= max(2, n_columns - _MAX_LABEL_COLUMNS - _MAX_SUMMARIES):
                columns = list(rows)[:_CORNER]
                squares.append((frame.iloc[[rows[i] for i in columns], columns], True))
    if n_rows > 2 and 0 <= (n_labels := n_columns - n_rows) <= _MAX_LABEL_COLUMNS:
        squares.append((frame.iloc[:_CORNER, n_labels : n_labels + _CORNER], False))
    # Means and deviations may follow it, as further rows or as further columns.
    if 3 < (size := min(n_rows, n_columns)) < max(n_rows, n_columns) <= size + _MAX_SUMMARIES:
        squares.append((frame.iloc[: min(size, _CORNER), : min(size, _CORNER)], False))
    return squares


def _as_numbers(square: pd.DataFrame) -> np.ndarray:
    """Parse cells as a paper prints them. Significance stars are dropped, and other text is NaN."""
    texts = pd.Series(square.to_numpy(object).ravel()).map(str).str.replace("−", "-")
    numbers = pd.to_numeric(texts.str.strip(" *†()").astype(object), errors="coerce")
    return numbers.to_numpy(float).reshape(square.shape)


def _matrix_kind(cells: np.ndarray, is_named: bool) -> str | None:
    """Return "correlation" or "covariance" if the square array is such a matrix.

    It need not be symmetric or have a unit diagonal. A paper may print only one triangle, put a
    second group's correlations in the other, or put reliabilities or standard deviations on the
    diagonal.
    """
    rows, columns = np.tril_indices(len(cells), -1)
    lower, upper, diagonal = cells[rows, columns], cells[columns, rows], cells.diagonal()
    if np.count_nonzero(np.nan_to_num(upper)) > np.count_nonzero(np.nan_to_num(lower)):
        lower, upper = upper, lower
    is_known = np.isfinite(lower)
    if 2 * is_known.sum() <= len(lower) or np.isinf(cells).any():
        return None
    lower, upper, rows, columns = (x[is_known] for x in (lower, upper, rows, columns))
    is_symmetric = np.allclose(lower, upper, rtol=1e-3, atol=1e-6 * np.abs(lower).max())
    is_triangle = np.isnan(upper).all()
    if (lower == lower.round()).all():
        # A small table of answers can be symmetric by chance, and a Guttman scale is a triangle.
        if len(np.unique(lower)) <= (2 if is_named else 5):
            return None
    else:
        is_triangle |= not upper.any()
    has_ones = np.allclose(diagonal, 1)
    are_correlations = np.nanmax(np.abs([lower, upper])) <= 1 + 1e-6 and (diagonal != 0).all()
    if are_correlations and has_ones:
        return "correlation"
    if not (is_symmetric or is_triangle):
        return None
    limit = np.sqrt(diagonal[rows].clip(0) * diagonal[columns].clip(0))
    if (diagonal > 0).all() and (np.abs(lower) <= limit + _ROUNDING).all():
        return "covariance"
    return "correlation" if are_correlations and (is_named or len(cells) > 3) else None
