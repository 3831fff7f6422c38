"""How many observations weighted rows amount to, and which weights a fit gave its rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor, nn

from mixfa.errors import DataError

WEIGHTINGS = ("frequency", "survey")
_MAX_COUNT = 2.0**53  # beyond it every float is a whole number, and none counts anything


def check_frequencies(weights: Tensor, weighting: str) -> None:
    if weighting == "frequency" and not weights.sum() <= _MAX_COUNT:
        raise DataError(
            f"The weights add up to {float(weights.sum()):.3g}, which is too many to be a number "
            "of rows. Set weighting='survey', under which their scale does not matter."
        )


def are_frequencies(weights: Tensor, weighting: str) -> bool:
    """Weights that are not whole numbers cannot count rows, whatever ``weighting`` says."""
    return weighting == "frequency" and bool((weights == weights.round()).all())


def kish_weights(weights: Tensor) -> Tensor:
    """The weights, scaled to add up to Kish's effective sample size (Σw)² / Σw²."""
    weights = weights / weights.max()  # so that huge and tiny ones survive being squared
    return weights * weights.sum() / weights.square().sum()


def effective_weights(weights: Tensor, weighting: str) -> Tensor:
    """The weights, scaled to add up to the sample size."""
    check_frequencies(weights, weighting)
    return weights if are_frequencies(weights, weighting) else kish_weights(weights)


def within_groups(weights: Tensor, labels: Tensor) -> Tensor:
    """The weights, scaled to add up to each group's number of rows, as lavaan scales them.

    The likelihood is given the groups, so one that outweighed the others would waste their rows.
    """
    weights, labels = weights / weights.max(), labels.long()
    return weights * (labels.bincount() / labels.bincount(weights))[labels]


@dataclass(frozen=True)
class FittedWeights:
    """A fit's weights, by a hash of each row's label and cells. A model file has no rows."""

    module: nn.Module  # that fit's, so that a later fit does not inherit them
    columns: Sequence[Hashable]
    by_row: pd.Series

    @classmethod
    def of(
        cls,
        module: nn.Module,
        columns: Sequence[Hashable],
        frame: pd.DataFrame,
        weights: np.ndarray,
    ) -> "FittedWeights":
        return cls(module, columns, pd.Series(weights, _row_keys(frame, columns)))

    def recall(self, frame: pd.DataFrame) -> np.ndarray | None:
        """The weights of these rows, if all of them were fitted, in any order."""
        keys, known = _row_keys(frame, self.columns), self.by_row.index
        if keys.equals(known):
            return self.by_row.to_numpy()
        if known.is_unique and keys.isin(known).all():
            return self.by_row.loc[keys].to_numpy()
        return None


def _row_keys(frame: pd.DataFrame, columns: Sequence[Hashable]) -> pd.Index:
    cells = frame.loc[:, frame.columns.isin(columns)]
    cells = cells.astype({name: str for name, dtype in cells.dtypes.items() if dtype == "object"})
    return pd.Index(pd.util.hash_pandas_object(cells).to_numpy())
