"""The updates of the numeric and ordinal columns: their thresholds and pseudo-observations."""

import math

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.truncated import DRAW, LOWER, UPPER, draw_truncated, new_batch
from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import ROOT_2PI, interval_moments, use_widest_vectors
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
    ranks = cells.ranks
    if not ranks.size:
        return
    proposed, uniforms, parities = edges.copy(), np.empty_like(edges), np.empty(len(edges), int)
    _propose_thresholds(proposed, steps, seed, new_stream(), parities, uniforms)
    limits, edge_of_cell = np.empty((2 * ranks.size, 2)), np.empty(ranks.size, int)
    count = _moved_intervals(ranks, means, noise, edges, proposed, parities, limits, edge_of_cell)
    masses = log_masses(limits[: 2 * count])
    gains = np.bincount(edge_of_cell[:count], masses[1::2] - masses[::2], edges.size)
    moved = proposed != edges
    log_ratios = gains[moved.ravel()] + 0.5 * (edges[moved] ** 2 - proposed[moved] ** 2) / variance
    edges[moved] = np.where(np.log(uniforms[moved]) < log_ratios, proposed[moved], edges[moved])
    starts = ranks + edges.shape[1] * np.arange(len(edges))
    for side, table in enumerate((cells.lower, cells.upper)):
        table[:, -len(edges) :] = np.where(ranks < 0, np.nan, edges.take(starts + side))


@borrowing
def _propose_thresholds(
    edges: Array, steps: Array, seed: int, stream: Array, parities: Array, uniforms: Array
) -> None:
    """Move each column's edges of one parity, where they stay in order, and fill ``uniforms``."""
    for column in range(len(edges)):
        reseed(stream, seed, column)
        parities[column] = 2 * uniform(stream)
        for edge in range(parities[column], edges.shape[1], 2):
            proposal = edges[column, edge] + steps[column, edge] * normal(stream)
            if math.isfinite(proposal) and (
                edges[column, edge - 1] < proposal < edges[column, edge + 1]
            ):
                edges[column, edge] = proposal
        for edge in range(edges.shape[1]):
            uniforms[column, edge] = uniform(stream)


@borrowing
def _moved_intervals(
    ranks: Array,
    means: Array,
    noise: Array,
    edges: Array,
    proposed: Array,
    parities: Array,
    limits: Array,
    edge_of_cell: Array,
) -> int:
    """List the cells that have a moved threshold, and return their number.

    Cell i gets its standardised old and new intervals in rows 2 i and 2 i + 1 of ``limits``, and
    that threshold's flat index in ``edge_of_cell``.
    """
    count = 0
    for column in range(len(edges)):
        entry = len(noise) - len(edges) + column
        inverse = 1 / noise[entry]
        for row in range(len(ranks)):
            rank, mean = ranks[row, column], means[row, entry]
            edge = rank + (rank + parities[column]) % 2
            if rank >= 0 and proposed[column, edge] != edges[column, edge]:
                for side in range(2):
                    limits[2 * count, side] = (edges[column, rank + side] - mean) * inverse
                    limits[2 * count + 1, side] = (proposed[column, rank + side] - mean) * inverse
                edge_of_cell[count], count = column * edges.shape[1] + edge, count + 1
    return count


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
