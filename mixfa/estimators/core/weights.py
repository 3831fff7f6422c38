"""Survey weights, whose scale has no meaning, and weights that are probably mistakes."""

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.errors import DataWarning, warn

_DOMINANT_SHARE = 0.999


def has_dominant_weight(weights: np.ndarray | Tensor) -> bool:
    """Say whether one row outweighs the rest so far that a fit would describe that row alone."""
    return len(weights) > 1 and bool(weights.max() > _DOMINANT_SHARE * weights.sum())


def warn_of_dominant_weight(weights: np.ndarray, index: pd.Index) -> None:
    if has_dominant_weight(weights):
        row = weights.argmax()
        warn(
            f"Row {index[row]} has a sample_weight of {weights[row]:g}, which is over "
            f"{_DOMINANT_SHARE:.1%} of the total. The model will describe little but that row, and "
            "may not converge. Unless the row really is that common, correct its weight.",
            DataWarning,
        )


def kish_weights(weights: Tensor) -> Tensor:
    """Scale the weights to add up to Kish's effective sample size (Σw)² / Σw²."""
    weights = weights / weights.max()  # so that huge and tiny ones survive being squared
    return weights * weights.sum() / weights.square().sum()
