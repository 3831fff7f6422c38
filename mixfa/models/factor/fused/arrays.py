"""What the compiled loops read and write. All arrays are C-ordered."""

from typing import NamedTuple

import numpy as np

MISSING = -1


class Weights(NamedTuple):
    """``FactorWeights`` as arrays, or the gradient in them."""

    loadings: np.ndarray  # (starts, factors, entries), so that loops over the entries vectorise
    location: np.ndarray  # (starts, continuous columns)
    log_noise_variance: np.ndarray  # (starts, continuous columns)
    logits: np.ndarray  # (starts, levels)
    vectors: np.ndarray  # (starts, levels, factors)

    def zeros_like(self) -> "Weights":
        return Weights(*(np.zeros(part.shape) for part in self))


class RowBlock(NamedTuple):
    """Rows in runs that each lack the same continuous cells."""

    standard: np.ndarray  # (rows, continuous columns), zero where missing
    levels: np.ndarray  # (rows, discrete columns): the level's number among all, or MISSING
    observed: np.ndarray  # (runs, continuous columns): one where observed
    run_bounds: np.ndarray  # (runs + 1,)


class Moments(NamedTuple):
    """``CompleteRows`` as arrays, with a leading axis of one, or of one for each start."""

    weight: np.ndarray
    continuous_mean: np.ndarray
    level_proportions: np.ndarray
    covariance: np.ndarray


class Workspace(NamedTuple):
    precision: np.ndarray  # (continuous columns,), Ψ^(-1/2)
    residuals: np.ndarray  # (continuous columns,), r
    spare: np.ndarray  # (continuous columns,)
    whitening: np.ndarray  # (factors, factors), W
    second: np.ndarray  # (factors, factors), the weighted sum of E[uuᵀ] over a run
    product: np.ndarray  # (factors, factors)
    information: np.ndarray  # (factors,), h
    point: np.ndarray  # (factors,), u
    mean: np.ndarray  # (factors,), E[z]

    @classmethod
    def like(cls, weights: Weights) -> "Workspace":
        columns, rank = weights.location.shape[1], weights.loadings.shape[1]
        return cls(*np.empty((3, columns)), *np.empty((3, rank, rank)), *np.empty((3, rank)))
