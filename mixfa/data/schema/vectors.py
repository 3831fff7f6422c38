"""Reading a column whose cells hold vectors, such as the embeddings of texts."""

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mixfa.errors import DataError


def holds_vectors(cells: pd.Series) -> bool:
    """Whether its first cell that is not a gap is a list, an array or the like."""
    present = cells.dropna()
    return len(present) > 0 and is_list_like(present.iloc[0])


def read_vectors(cells: pd.Series, length: int | None = None) -> np.ndarray:
    """The cells as (rows, length), with a row of NaN for a gap. By default the first sets it."""
    is_present = cells.notna().to_numpy()
    present = cells[is_present].tolist()
    length = np.size(present[0]) if length is None else length
    vectors = np.full((len(cells), length), np.nan)
    for row, cell in zip(np.flatnonzero(is_present), present, strict=True):
        try:
            vector = np.asarray(cell, dtype=float).ravel()
        except (TypeError, ValueError, RuntimeError):
            fault = "something other than numbers"
        else:
            if len(vector) != length or not length:
                fault = f"{len(vector)} numbers" + f", and not {length}," * bool(length)
            elif not (np.isfinite(vector).all() or np.isnan(vector).all()):
                fault = "a number that is not finite"
            else:
                vectors[row] = vector
                continue
        raise DataError(
            f"Column {cells.name!r} has {fault} in row {cells.index[row]}. Give every row a vector "
            "of finite numbers with one length, or make the whole cell missing."
        )
    return vectors
