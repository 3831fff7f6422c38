"""The rows as a GLFM's chains take them: repeated by their weights, and perhaps pinned."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.core.rows import TrainingRows

MAX_REPEATED_CELLS = 2**28


def pinned_mask(pinned: Any, frame: pd.DataFrame, bias: bool) -> np.ndarray:
    """Check ``pinned``, and return it as a boolean array in the order of the table's rows."""
    if pinned is None:
        return np.zeros(len(frame), bool)
    if isinstance(pinned, pd.Series) and frame.index.is_unique and pinned.index.is_unique:
        pinned = pinned.reindex(frame.index) if frame.index.isin(pinned.index).all() else pinned
    mask = np.asarray(pinned)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"pinned must hold True or False for each of the {len(frame)} rows.")
    if not bias or mask.all():
        raise DataError("Pinned rows have the bias alone. Set bias=True, and leave some rows free.")
    return mask


def repeat_rows(rows: TrainingRows, pinned: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Repeat each row by its weight. Return the values, and a mask of the rows not pinned."""
    counts = rows.weights
    if (counts != counts.round()).any():
        raise DataError(
            "GLFM gives each row its own features, so sample_weight must be whole. Round it."
        )
    if float(counts.sum()) * rows.values.shape[1] > MAX_REPEATED_CELLS:
        raise DataError(
            f"The weighted rows hold more than the limit of {MAX_REPEATED_CELLS:,} cells. Pass "
            "fewer rows, or smaller weights."
        )
    indices = torch.repeat_interleave(counts.long())
    free = torch.ones(len(indices), dtype=torch.bool) if pinned is None else ~pinned[indices]
    return rows.values[indices], free
