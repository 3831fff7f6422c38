"""Reading a column whose cells hold vectors, such as the embeddings of texts."""

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mixfa.errors import DataError


def holds_vectors(cells: pd.Series) -> bool:
    """Whether the column's first observed cell is a list, an array or the like."""
    present = cells.dropna()
    return len(present) > 0 and is_list_like(present.iloc[0])


def read_vectors(cells: pd.Series, length: int | None = None) -> np.ndarray:
    """Read the cells as a (rows, length) array, with a row of NaN for each gap.

    By default the length is that of the first vector.
    """
    is_present = cells.notna().to_numpy()
    present = cells[is_present].tolist()
    if length is None:
        length = np.size(present[0]) if present else 1
    vectors = np.full((len(cells), length), np.nan)
    for row, cell in zip(np.flatnonzero(is_present), present, strict=True):
        try:
            vector = np.asarray(cell, dtype=float).ravel()
        except (TypeError, ValueError, RuntimeError):
            raise _refusal(cells, row, "something other than numbers") from None
        if len(vector) != length or not length:
            expected = f", and not {length}," if length else ""
            raise _refusal(cells, row, f"{len(vector)} numbers{expected}")
        vectors[row] = vector
    if (is_wrong := ~(np.isfinite(vectors).all(1) | np.isnan(vectors).all(1))).any():
        raise _refusal(cells, is_wrong.argmax(), "a number that is not finite")
    return vectors


def _refusal(cells: pd.Series, row: np.integer, fault: str) -> DataError:
    return DataError(
        f"Column {cells.name!r} has {fault} in row {cells.index[row]}. Give every row a vector of "
        "finite numbers with one length, or make the whole cell missing."
    )
