"""The rows that a structural model is fitted to or tested on, and how they were sampled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.errors import DataError
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.weights import kish_weights
from mixfa.estimators.factor.labels import group_column, group_names
from mixfa.estimators.factor.weights import are_frequencies, effective_weights, within_groups


@dataclass(frozen=True)
class ClusteredRows(TrainingRows):
    """Rows with a number for each one's cluster."""

    clusters: Tensor | None = None


def cluster_numbers(cells: pd.Series) -> Tensor:
    numbers = pd.factorize(cells)[0]
    if (numbers < 0).any():
        raise DataError(
            f"The cluster {cells.name!r} is missing in {(numbers < 0).sum():,} rows, first in row "
            f"{cells.index[np.argmin(numbers)]}. Leave them out, or give each a cluster of its own."
        )
    return torch.from_numpy(numbers)


class Sample(NamedTuple):
    """What standard errors and tests need to know of the rows."""

    values: Tensor
    weights: Tensor  # they add up to the sample size
    groups: Tensor  # (rows,)
    are_frequencies: bool
    clusters: Tensor | None
    is_robust: bool  # whether errors and tests use the sandwich

    @classmethod
    def of(cls, rows: TrainingRows, weighting: str, robust: bool) -> "Sample":
        found, weights = group_column(rows.encoding), effective_weights(rows.weights, weighting)
        groups = rows.values[:, found[0]].long() if found else torch.zeros(len(weights)).long()
        frequencies = are_frequencies(rows.weights, weighting)
        if found and not frequencies:
            weights = kish_weights(within_groups(weights, groups))
        clusters = rows.clusters if isinstance(rows, ClusteredRows) else None
        for number, name in enumerate(group_names(rows.encoding) or [None]):
            if clusters is not None and len(clusters[groups == number].unique()) < 2:
                where = "" if name is None else f" of group {name!r}"
                raise DataError(
                    f"All rows{where} are in one cluster. Name another column, or none."
                )
        is_robust = robust or not frequencies or clusters is not None
        return cls(rows.values, weights, groups, frequencies, clusters, is_robust)

    def of_group(self, number: int) -> "Sample":
        """Select one group's rows, and number its clusters afresh."""
        rows = self.groups == number
        clusters = (
            None if self.clusters is None else self.clusters[rows].unique(return_inverse=True)[1]
        )
        parts = self.values[rows], self.weights[rows], self.groups[rows]
        return Sample(*parts, self.are_frequencies, clusters, self.is_robust)
