"""What the compiled loops read and write. All arrays are C-ordered."""

from typing import NamedTuple

import numpy as np

MISSING = -1  # a missing cell's level; it is −2 or −3 in the later groups of a split sum
LANES = 8  # float64 values in a SIMD vector


class Parameters(NamedTuple):
    """``FactorParameters`` as arrays, or the gradient with respect to them."""

    loadings: np.ndarray  # (starts, factors, entries), so that loops over the entries vectorise
    location: np.ndarray  # (starts, continuous columns)
    log_noise_variance: np.ndarray  # (starts, continuous columns)
    logits: np.ndarray  # (starts, levels)
    vectors: np.ndarray  # (starts, levels, factors)

    def zeros_like(self) -> "Parameters":
        return Parameters(*(np.zeros(part.shape) for part in self))


class RowBlock(NamedTuple):
    """Rows sorted into *runs*, whose rows all lack the same continuous cells."""

    standard: np.ndarray  # (rows, continuous columns), zero where missing
    levels: np.ndarray  # (rows, discrete columns): an index into all levels, or MISSING − group
    observed: np.ndarray  # (runs, continuous columns): one where observed
    run_bounds: np.ndarray  # (runs + 1,)


class Moments(NamedTuple):
    """``CompleteRows`` as arrays, with a leading axis of length one or of the number of starts."""

    weight: np.ndarray
    continuous_mean: np.ndarray
    level_proportions: np.ndarray
    covariance: np.ndarray


class Workspace(NamedTuple):
    """Scratch space for one row, in the notation of evidence.py."""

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
    def like(cls, parameters: Parameters) -> "Workspace":
        columns, rank = parameters.location.shape[1], parameters.loadings.shape[1]
        return cls(*np.empty((3, columns)), *np.empty((3, rank, rank)), *np.empty((3, rank)))


class StateRoom(NamedTuple):
    """Scratch space for one row's sum over the states of its missing discrete cells."""

    level_bounds: np.ndarray  # (discrete columns + 1,), as in ``Chart``
    steps: np.ndarray  # (levels, factors + 1)
    counts: np.ndarray  # (groups,), each group's number of states
    tables: np.ndarray  # (groups, factors + 1, the most states of a group)
    moments: np.ndarray  # like ``tables``, if there are three groups
    matrices: np.ndarray  # (4, the most pairs of states of two groups)

    @classmethod
    def of(cls, bounds: np.ndarray, rank: int, most_states: int, most_pairs: int) -> "StateRoom":
        """Allocate the arrays. ``most_pairs`` includes padding, and is zero if no sum is split."""
        # An odd number of vectors keeps a table's lines from sharing cache sets.
        line = rank + 1, LANES * (-(-most_states // LANES) | 1)
        tables, moments = (np.empty((n, *line)) for n in ((3, 3) if most_pairs else (1, 0)))
        steps, counts = np.empty((bounds[-1], rank + 1)), np.empty(3, np.int64)
        return cls(bounds, steps, counts, tables, moments, np.zeros((4, most_pairs)))
