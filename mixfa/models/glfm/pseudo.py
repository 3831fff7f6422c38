"""The Gaussian pseudo-observations Y behind the cells, given the features and their weights.

A categorical cell has one for each level, and only the largest is part of the chain's state. On a
large table the rest are regenerated from the row's seed whenever they are needed, so memory does
not grow with rows × levels.

Throughout, ``weights`` is (slots, pseudo-observations), padded by ``vectors.padded``. Here and in
the rest of the sampler, Python allocates the compiled functions' scratch space, because allocation
and reference counting would double the time that they take to compile.
"""

import math
from typing import NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.truncated import DRAW, LOWER, UPPER, draw_truncated, new_batch
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import ROOT_2PI, log, ndtr, use_widest_vectors
from mixfa_kernels._numba.streams import reseed_range
from mixfa_kernels._numba.vectors import add_up_rows, aligned_zeros

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_MAX_EVALUATED_ROWS = 256
_LEVELS_PER_BATCH = 512  # drawn together, in the processor's fastest cache
_MAX_STORED = 2**22  # pseudo-observations of a table with categorical columns


class Source(NamedTuple):
    """What determines one sweep's pseudo-observations, and scratch space to draw them."""

    codes: Array  # as in ``Cells``
    starts: Array
    scalars: Array  # (rows, scalars)
    maxima: Array  # (rows, categorical columns): the observed levels' pseudo-observations
    previous_maxima: Array  # the last sweep's maxima, which bound the other levels from above
    features: Array  # (rows, slots), at the start of the sweep
    weights: Array
    seed: int
    scratch: tuple[Array, Array, Array, Array, Array, Array]


class Pseudo(NamedTuple):
    """One sweep's pseudo-observations, each in noise standard deviations.

    Either ``y`` has all rows and ``source`` is None, or ``y`` has space for one row, which
    ``line_of`` regenerates from ``source``.
    """

    y: Array  # (rows or 1, pseudo-observations)
    source: Source | None
    scalars: Array  # (rows, scalars), a view that follows the redrawing of missing cells


def draw_pseudo_observations(
    cells: Cells, scalars: Array, maxima: Array, features: Array, weights: Array, seed: int
) -> Pseudo:
    """Add the categorical levels to the drawn ``scalars``, and update ``maxima`` in place."""
    if not cells.codes.size:
        return Pseudo(scalars, None, scalars)
    state = scalars, maxima, maxima.copy(), features.copy(), weights, seed
    source = Source(cells.codes, cells.starts, *state, _scratch(cells, weights))
    is_stored = len(features) * cells.starts[-1] <= _MAX_STORED
    y = np.empty((len(features) if is_stored else 1, cells.starts[-1]))
    _draw_rows(source, y, 0, len(features))
    return Pseudo(y, None, y[:, : cells.starts[0]]) if is_stored else Pseudo(y, source, scalars)


def _scratch(cells: Cells, weights: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Space for a block of rows: means, slots, and batches and streams for levels and maxima."""
    n_levels = cells.starts[-1] - cells.starts[0]
    n_rows = math.ceil(_LEVELS_PER_BATCH / n_levels)
    (levels, streams), (tops, top_streams) = (
        new_batch(n_rows * count) for count in (n_levels, cells.codes.shape[1])
    )
    means, active = aligned_zeros(n_rows, weights.shape[1]), np.empty(len(weights), int)
    return means, active, levels, tops, streams, top_streams


@inlined
def line_of(y: Array, source: Source | None, row: int) -> int:
    """Return the index in ``y`` of a table row's pseudo-observations, drawing them if needed.

    numba compiles only one of the branches, as the type of ``source`` decides between them.
    """
    if source is not None:
        _draw_rows(source, y, row, row + 1)
        return 0
    return row


@inlined
def keep_scalars(y: Array, source: Source | None, row: int) -> None:
    """Copy the row's redrawn scalars to ``source``, since ``line_of`` will overwrite ``y``."""
    if source is not None:
        for entry in range(source.scalars.shape[1]):
            source.scalars[row, entry] = y[0, entry]


@borrowing
def _draw_rows(source: Source, y: Array, first_row: int, end: int) -> None:
    """Write the pseudo-observations of a range of rows to ``y``, which has all rows or just one.

    A categorical cell takes one Gibbs step: the other levels are drawn below the previous maximum,
    and then the observed level is drawn above them all. Each level of each row has its own stream,
    so every call in a sweep gives the same draws.
    """
    codes, starts, scalars, maxima, previous_maxima, features, weights, seed, scratch = source
    means, active, levels, tops, streams, top_streams = scratch
    n_scalars, n_levels, n_columns = starts[0], starts[-1] - starts[0], codes.shape[1]
    for first in range(first_row, end, len(means)):
        n_rows = min(len(means), end - first)
        for index in range(n_rows):
            row = first + index
            add_up_rows(means, index, weights, active, list_active(features, row, active))
            for column in range(n_columns):
                bound = previous_maxima[row, column] if codes[row, column] >= 0 else np.inf
                at = np.uint64(index * n_levels + starts[column] - n_scalars)
                for level in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                    levels[UPPER, at], at = bound - means[index, level], at + np.uint64(1)
        reseed_range(streams, seed, first * n_levels, n_rows * n_levels)
        draw_truncated(levels, n_rows * n_levels, streams, True)

        for index in range(n_rows):
            row, line = first + index, first + index if len(y) > 1 else 0
            for entry in range(n_scalars):
                y[line, entry] = scalars[row, entry]
            for column in range(n_columns):
                chosen, highest = starts[column] + max(codes[row, column], 0), -np.inf
                at = np.uint64(index * n_levels + starts[column] - n_scalars)
                for level in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                    value, at = means[index, level] + levels[DRAW, at], at + np.uint64(1)
                    y[line, level] = value
                    highest = max(highest, -np.inf if np.int64(level) == chosen else value)
                tops[LOWER, index * n_columns + column] = highest - means[index, chosen]
        reseed_range(
            top_streams, seed, len(codes) * n_levels + first * n_columns, n_rows * n_columns
        )
        draw_truncated(tops, n_rows * n_columns, top_streams, True)

        for index in range(n_rows):
            row, line = first + index, first + index if len(y) > 1 else 0
            for column in range(n_columns):
                if codes[row, column] >= 0:
                    chosen = starts[column] + codes[row, column]
                    top = means[index, chosen] + tops[DRAW, index * n_columns + column]
                    maxima[row, column] = y[line, chosen] = top


@inlined
def list_active(features: Array, row: int, active: Array) -> int:
    """Write the row's slots to ``active`` and return their count, without branching."""
    count = np.uint64(0)
    for slot in range(features.shape[1]):
        active[count] = slot
        count += features[row, slot]
    return np.int64(count)  # type: ignore[return-value]


def predict_rows(features: Array, weights: Array) -> Array:
    """Return Z B, (rows, padded pseudo-observations), without BLAS, which would start threads."""
    means = np.empty((len(features), weights.shape[1]))
    _predict_rows(features, weights, means, np.empty(len(weights), int))
    return means


@borrowing
def _predict_rows(features: Array, weights: Array, means: Array, active: Array) -> None:
    for row in range(len(features)):
        add_up_rows(means, row, weights, active, list_active(features, row, active))


def categorical_log_likelihood(cells: Cells, features: Array, weights: Array) -> float:
    """The categorical cells' log-likelihood, estimated from evenly spaced rows to save time.

    For level means m, P(level r) = E[Π_{j ≠ r} Φ(u + m_r − m_j)] with u ~ N(0, 1), which is
    computed by Gauss–Hermite quadrature.
    """
    rows = np.arange(0, len(features), math.ceil(len(features) / _MAX_EVALUATED_ROWS))
    means = predict_rows(features[rows], weights)
    total = _sum_log_probabilities(cells.codes[rows], cells.starts, means, np.empty(len(_NODES)))
    return total * len(features) / len(rows)


@borrowing
def _sum_log_probabilities(codes: Array, starts: Array, means: Array, integrand: Array) -> float:
    use_widest_vectors()
    total = 0.0
    for row in range(len(codes)):
        for column in range(codes.shape[1]):
            if codes[row, column] >= 0:
                chosen, probability = starts[column] + codes[row, column], 1e-300
                for node in range(len(integrand)):
                    integrand[node] = _NODE_WEIGHTS[node] / ROOT_2PI
                for level in range(starts[column], starts[column + 1]):
                    difference = means[row, chosen] - means[row, level]
                    for node in range(len(integrand) if level != chosen else 0):
                        integrand[node] *= ndtr(_NODES[node] + difference)
                for node in range(len(integrand)):
                    probability += integrand[node]
                total += log(probability)
    return total
