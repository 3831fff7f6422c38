"""The updates of the numeric and ordinal columns: their thresholds and pseudo-observations."""

import math

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.truncated import DRAW, LOWER, UPPER, draw_truncated, new_batch
from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import ROOT_2PI, interval_moments, log, use_widest_vectors
from mixfa_kernels._numba.streams import new_stream, normal, reseed, reseed_range, uniform

_CELLS_PER_BATCH = 1024


def log_masses(limits: Array) -> Array:
    """log(Φ(upper) − Φ(lower)), for ``limits`` of shape (intervals, 2)."""
    masses = np.empty(len(limits))
    _fill_log_masses(limits.ravel(), masses)
    return masses


@borrowing
def _fill_log_masses(limits: Array, masses: Array) -> None:
    use_widest_vectors()
    for index in range(len(masses)):
        masses[index] = interval_moments(limits[2 * index], limits[2 * index + 1])[0]


def move_thresholds(
    cells: Cells, means: Array, noise: Array, edges: Array, steps: Array, variance: float, seed: int
) -> None:
    """Update the thresholds ``edges`` by random-walk Metropolis, and reset the cells' limits.

    With the pseudo-observations integrated out, the target is the N(0, variance) prior times
    Πₙ [Φ((θ[r + 1] − m) / σ) − Φ((θ[r] − m) / σ)], for each row's level r and mean m. Either the
    odd or the even thresholds move. No cell depends on two of them, so each is accepted separately.

    ``means`` is (rows, scalars). ``edges`` and ``steps`` are (ordinal columns, most levels + 1).
    """
    if cells.ranks.size:
        limits, masses = np.empty(4 * _CELLS_PER_BATCH), np.empty(2 * _CELLS_PER_BATCH)
        scratch = np.empty((2, edges.shape[1])), limits, masses, np.empty(_CELLS_PER_BATCH, int)
        _move_thresholds(cells, means, noise, edges, steps, variance, seed, new_stream(), *scratch)


@borrowing
def _move_thresholds(
    cells: Cells,
    means: Array,
    noise: Array,
    all_edges: Array,
    steps: Array,
    variance: float,
    seed: int,
    stream: Array,
    work: Array,
    limits: Array,
    masses: Array,
    edge_of_cell: Array,
) -> None:
    ranks, proposed, gains = cells.ranks, work[0], work[1]
    for column in range(len(all_edges)):
        edges, entry = all_edges[column], len(noise) - len(all_edges) + column
        reseed(stream, seed, column)
        parity, inverse = np.int64(2 * uniform(stream)), 1 / noise[entry]
        for edge in range(len(edges)):
            proposed[edge], gains[edge] = edges[edge], 0.0
            if edge % 2 == parity and math.isfinite(edges[edge]):
                proposal = edges[edge] + steps[column, edge] * normal(stream)
                if edges[edge - 1] < proposal < edges[edge + 1]:
                    proposed[edge] = proposal

        # List the old and the new interval of each cell whose threshold moves, a batch at a time.
        for first in range(0, len(ranks), len(edge_of_cell)):
            count = 0
            for row in range(first, min(first + len(edge_of_cell), len(ranks))):
                rank, mean = max(ranks[row, column], 0), means[row, entry]
                edge_of_cell[count] = moved = rank + (rank + parity) % 2
                for side in range(2):
                    limits[4 * count + side] = (edges[rank + side] - mean) * inverse
                    limits[4 * count + 2 + side] = (proposed[rank + side] - mean) * inverse
                count += (ranks[row, column] >= 0) & (proposed[moved] != edges[moved])
            _fill_log_masses(limits, masses[: 2 * count])
            for cell in range(count):
                gains[edge_of_cell[cell]] += masses[2 * cell + 1] - masses[2 * cell]

        for edge in range(len(edges)):
            log_prior = 0.5 * (edges[edge] ** 2 - proposed[edge] ** 2) / variance
            if proposed[edge] != edges[edge] and log(uniform(stream)) < gains[edge] + log_prior:
                edges[edge] = proposed[edge]
        for row in range(len(ranks)):
            rank = ranks[row, column]
            cells.lower[row, entry] = edges[rank] if rank >= 0 else np.nan
            cells.upper[row, entry] = edges[rank + 1] if rank >= 0 else np.nan


def draw_scalars(cells: Cells, means: Array, noise: Array, seed: int) -> float:
    """Overwrite ``means``, (rows, scalars), with y / σ, for y ~ N(mean, σ²) within the limits.

    Returns the log-likelihood of the cells given the means, without the Jacobian.
    """
    inverses, constants = 1 / noise, -np.log(ROOT_2PI * noise)
    size = max(_CELLS_PER_BATCH, len(noise))
    scratch = *new_batch(size), np.empty(size, int)
    return _draw_scalars(cells.lower, cells.upper, means, inverses, constants, seed, *scratch)


@borrowing
def _draw_scalars(
    lowers: Array,
    uppers: Array,
    means: Array,
    inverses: Array,
    constants: Array,
    seed: int,
    batch: Array,
    streams: Array,
    places: Array,
) -> float:
    """Collect the intervals and gaps of a block of rows in ``batch``, and draw them together."""
    use_widest_vectors()
    total, width = 0.0, means.shape[1]
    n_rows = len(streams) // max(width, 1)
    for first in range(0, len(means), n_rows):
        count = 0
        for row in range(first, min(first + n_rows, len(means))):
            for entry in range(width):
                mean, inverse = means[row, entry] * inverses[entry], inverses[entry]
                lower, upper = lowers[row, entry], uppers[row, entry]
                is_point, is_missing = lower == upper, math.isnan(lower)
                error = lower * inverse - mean
                batch[LOWER, count] = -np.inf if is_missing else error
                batch[UPPER, count] = np.inf if is_missing else upper * inverse - mean
                total += constants[entry] - 0.5 * error * error if is_point else 0.0
                means[row, entry] = lower * inverse if is_point else mean
                places[count], count = row * width + entry, count + (not is_point)
        reseed_range(streams, seed, first * width, count)
        draw_truncated(batch, count, streams, True)
        for index in range(count):
            means.flat[places[index]] += batch[DRAW, index]
        for index in range(count):
            batch[DRAW, index] = interval_moments(batch[LOWER, index], batch[UPPER, index])[0]
        for index in range(count):
            total += batch[DRAW, index]
    return total
