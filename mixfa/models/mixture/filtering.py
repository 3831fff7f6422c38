"""Compiled loops that condition a component's factors on a row, one cell at a time.

In a component, entry j is x_j = μ_j + w_jᵀ z + e_j, with z ~ N(0, I) and e_j ~ N(0, ψ_j).
Conditioning on a point is an exact Kalman update. After an interval, the posterior of z is replaced
by the Gaussian with the same moments (assumed-density filtering). Each cell's predictive
distribution is normalised, so their product is too.

A row's *candidates* are the components that are evaluated for it; −1 marks an unused one. A row and
one of its candidates are a *pair*. Each update waits for the one before, so the speed comes from
filtering a *group* of ``LANES`` consecutive pairs in step. Their state is a *tile*, with a line for
each variable and a lane for each pair. No pair's result depends on the others in its group.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.member import Parameters
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import (
    LOG_ROOT_2PI,
    exp,
    interval_moments,
    log,
    use_widest_vectors,
)
from mixfa_kernels._numba.lanes import load, splat, store
from mixfa_kernels._numba.vectors import BLOCK, aligned_zeros, transpose_block, with_width

LANES = 16  # enough independent vectors to hide the latency of each operation
# A candidate is pruned once its log p(component, row) must fall this far below the best so far.
_MARGIN = 9.0  # when only the responsibilities matter
LIKELIHOOD_MARGIN = 20.0  # when log p(row) is the result
_BATCH_ELEMENTS = 2**18  # keeps a batch's posteriors and sites in the cache
_ROWS_PER_CANDIDATE = 48  # caps a batch's rows, so that a small member needs little memory

# The columns of ``Parameters.entries``, which are also the first lines of the tile.
MEAN, NOISE, _MAX_LOG_DENSITY = range(3)
# Its next lines are the current cell's. See ``_record_cell``.
_LOWER, _UPPER, _SIGNAL_MEAN, _SIGNAL_VARIANCE = range(BLOCK, BLOCK + 4)
_GRADIENT, _CURVATURE, _SITE_PRECISION, _SITE_SHIFT = range(BLOCK + 4, BLOCK + 8)
# Then the pair's log p(component, cells so far), the most that its other cells can add, and their
# sum when it was last checked. The rest are w, m, S w and the lower triangle of S.
_TOTAL, _MAX_REMAINING, _BOUND, _LOADINGS = range(BLOCK + 8, BLOCK + 12)
# The lines of ``indices``: each lane's row in the batch and in the table, and the rows of
# ``Parameters`` that have its component's first entry and the current one.
_INDEX, _ROW, _FIRST_ENTRY, _ENTRY = range(4)


class Batch(NamedTuple):
    """Some rows, and the posterior under each of their candidates.

    Pair number index × candidates + candidate has a *block* of rank + 2 rows of ``posteriors``: the
    factors' covariance S, their mean m, and a scratch row. Each of its cells acted on f = wᵀz as a
    Gaussian *site* exp(ν f − ½ τ f²). A pair that was pruned has neither.
    """

    rows: Array  # (rows,): their indices in the table
    candidates: Array  # (rows, candidates)
    log_joint: Array  # (rows, candidates): log p(component, row), or −∞ if it was pruned
    responsibilities: Array  # (rows, candidates)
    log_prob: Array  # (rows,)
    posteriors: Array  # (pairs × (rank + 2), padded rank)
    sites: Array  # (groups, slots, 2, LANES): τ and ν


def filtered_batches(
    cells: Cells, model: Parameters, candidates: Array, rows: Array, margin: float = _MARGIN
) -> Iterator[Batch]:
    """Filter these rows of ``cells``, and yield them in batches.

    The batches share memory, so each overwrites the posteriors of the one before. ``candidates`` is
    (all rows, candidates), or (1, candidates) if all rows have the same.
    """
    rank, width, n_slots = model.rank, model.loadings.shape[1], cells.entries.shape[1]
    n_candidates = candidates.shape[1]
    row_elements = n_candidates * ((rank + 2) * width + 2 * n_slots)
    max_rows = min(_BATCH_ELEMENTS // row_elements, _ROWS_PER_CANDIDATE * n_candidates)
    size = max(max_rows, LANES // n_candidates, 1)
    n_pairs = min(size, len(rows)) * n_candidates
    posteriors = aligned_zeros(n_pairs * (rank + 2), width)
    sites = np.empty((-(-n_pairs // LANES), n_slots, 2, LANES))
    tile = aligned_zeros(_LOADINGS + width + 2 * rank + rank * (rank + 1) // 2, LANES)
    indices, points = np.zeros((_ENTRY + 1, LANES), np.uint64), np.empty(n_slots, np.uint32)
    for start in range(0, len(rows), size):
        chosen = rows[start : start + size]
        evaluated = candidates.take(chosen, 0, mode="clip")
        log_joint, log_prob = np.full(evaluated.shape, -np.inf), np.full(len(chosen), -np.inf)
        responsibilities = np.zeros(evaluated.shape)
        batch = Batch(chosen, evaluated, log_joint, responsibilities, log_prob, posteriors, sites)
        _filter(cells, model, batch, margin, tile, indices, points)
        yield batch


@borrowing
def _filter(
    cells: Cells,
    model: Parameters,
    batch: Batch,
    margin: float,
    tile: Array,
    indices: Array,
    points: Array,
) -> None:
    """Fill the batch's results. Until the end, ``log_prob`` holds each row's best log joint."""
    use_widest_vectors()
    tile, best, n_candidates = with_width(tile, LANES), batch.log_prob, batch.candidates.shape[1]
    rank, n_slots = model.rank, cells.entries.shape[1]
    mean = _LOADINGS + model.loadings.shape[1]  # the first line of m
    for group in range(-(-batch.candidates.size // LANES)):
        n_lanes = min(LANES, batch.candidates.size - group * LANES)
        _start_group(cells, model, batch, group * LANES, tile, indices, points)
        _set_prior(tile, mean, rank)
        for slot in range(n_slots):
            n_points, n_observed = _read_cells(cells, slot, tile, indices)
            if not n_observed:
                continue
            _gather(tile, 0, model.entries, indices, BLOCK)
            _gather(tile, _LOADINGS, model.loadings, indices, rank)
            _predict_signal(tile, mean, rank)
            if n_points == n_observed:
                _observe_points(tile)
            else:
                _observe_any(tile)
            if slot % 4 == 3 and _is_pruned(tile, indices, best, margin):
                break
            site = 2 * (group * n_slots + slot)
            store(batch.sites, site, load(tile, _SITE_PRECISION, LANES))
            store(batch.sites, site + 1, load(tile, _SITE_SHIFT, LANES))
            _update_factors(tile, mean, rank)
        for lane in range(n_lanes):
            index, pair = np.int64(indices[_INDEX, lane]), group * LANES + lane
            candidate = pair - index * n_candidates
            if batch.candidates[index, candidate] < 0 or tile[_BOUND, lane] < best[index] - margin:
                continue
            batch.log_joint[index, candidate] = tile[_TOTAL, lane]
            best[index] = max(best[index], tile[_TOTAL, lane])
            _store_posterior(tile, lane, mean, rank, batch.posteriors, pair * (rank + 2))
    _normalise(batch.log_joint, batch.responsibilities, best)


@inlined
def _start_group(
    cells: Cells,
    model: Parameters,
    batch: Batch,
    first_pair: int,
    tile: Array,
    indices: Array,
    points: Array,
) -> None:
    """Assign a pair of row and candidate to each lane.

    A spare lane or an unused candidate gets a dummy pair, whose result is ignored. ``points`` is
    scratch space for the entries at which a row has a point.
    """
    n_rows, n_candidates = batch.candidates.shape
    index, candidate, n_points = first_pair // n_candidates, first_pair % n_candidates, 0
    for lane in range(LANES):
        row, component = np.uint64(batch.rows[index]), batch.candidates[index, candidate]
        if lane == 0 or candidate == 0:
            n_points = 0
            for slot in range(cells.entries.shape[1]):
                points[n_points] = cells.entries[row, slot]
                n_points += cells.lower[row, slot] == cells.upper[row, slot]
        first_entry, max_remaining = max(component, 0) * model.n_entries, 0.0
        for point in range(n_points):
            max_remaining += model.entries[np.uint64(first_entry + points[point]), _MAX_LOG_DENSITY]
        indices[_INDEX, lane], indices[_ROW, lane] = index, row
        indices[_FIRST_ENTRY, lane], tile[_MAX_REMAINING, lane] = first_entry, max_remaining
        tile[_TOTAL, lane] = model.log_proportions[component] if component >= 0 else -np.inf
        if candidate + 1 < n_candidates:
            candidate += 1
        elif index + 1 < n_rows:
            index, candidate = index + 1, 0
    store(tile, _BOUND, splat(np.inf, LANES))


@inlined
def _set_prior(tile: Array, mean: int, rank: int) -> None:
    """In every lane, m = 0 and S = I."""
    for line in range(mean, len(tile)):
        store(tile, line, splat(0.0, LANES))
    for axis in range(rank):
        store(tile, mean + 2 * rank + axis * (axis + 3) // 2, splat(1.0, LANES))


@inlined
def _read_cells(cells: Cells, slot: int, tile: Array, indices: Array) -> tuple[int, int]:
    """Give each lane its cell, and count the points and all the cells that are observed."""
    n_points = n_observed = 0
    for lane in range(LANES):
        row = indices[_ROW, lane]
        lower, upper = cells.lower[row, slot], cells.upper[row, slot]
        tile[_LOWER, lane], tile[_UPPER, lane] = lower, upper
        indices[_ENTRY, lane] = indices[_FIRST_ENTRY, lane] + np.uint64(cells.entries[row, slot])
        n_points += lower == upper
        n_observed += lower == lower
    return n_points, n_observed


@inlined
def _gather(tile: Array, first_line: int, matrix: Array, indices: Array, count: int) -> None:
    """Copy ``count`` columns of each lane's row of ``matrix`` to lines, in whole blocks."""
    entries = indices[_ENTRY]
    for lane in range(0, LANES, BLOCK):
        rows = entries[lane], entries[lane + 1], entries[lane + 2], entries[lane + 3]
        for column in range(0, count, BLOCK):
            transpose_block(tile, first_line + column, lane, matrix, rows, column)


@inlined
def _is_pruned(tile: Array, indices: Array, best: Array, margin: float) -> bool:
    """Update the bounds of the lanes that have a cell, and say whether all are too low."""
    n_pruned = 0
    for lane in range(LANES):
        bound = tile[_TOTAL, lane] + tile[_MAX_REMAINING, lane]
        bound = tile[_BOUND, lane] if np.isnan(tile[_LOWER, lane]) else bound
        tile[_BOUND, lane] = bound
        n_pruned += bound < best[indices[_INDEX, lane]] - margin
    return n_pruned == LANES


@inlined
def _store_posterior(
    tile: Array, lane: int, mean: int, rank: int, posteriors: Array, block: int
) -> None:
    """Copy a lane's S and m to their block of ``posteriors``."""
    line = mean + 2 * rank
    for i in range(rank):
        posteriors[np.uint64(block + rank), i] = tile[np.uint64(mean + i), lane]
        for j in range(i + 1):
            value, line = tile[np.uint64(line), lane], line + 1
            posteriors[np.uint64(block + i), j] = posteriors[np.uint64(block + j), i] = value


@inlined
def _predict_signal(tile: Array, mean: int, rank: int) -> None:
    """In every lane, compute S w, and the mean wᵀm and the variance wᵀSw of the signal wᵀz."""
    cov_w, line = mean + rank, mean + 2 * rank
    for i in range(rank):
        loading = load(tile, _LOADINGS + i, LANES)
        total = load(tile, line + i, LANES) * loading
        for j in range(i):  # each element of the triangle serves its row and its column
            element = load(tile, line + j, LANES)
            total += element * load(tile, _LOADINGS + j, LANES)
            store(tile, cov_w + j, load(tile, cov_w + j, LANES) + element * loading)
        store(tile, cov_w + i, total)
        line += i + 1
    signal_mean = signal_variance = splat(0.0, LANES)
    for i in range(rank):
        loading = load(tile, _LOADINGS + i, LANES)
        signal_mean += loading * load(tile, mean + i, LANES)
        signal_variance += loading * load(tile, cov_w + i, LANES)
    store(tile, _SIGNAL_MEAN, signal_mean)
    store(tile, _SIGNAL_VARIANCE, signal_variance)


@inlined
def _standardised(tile: Array, lane: int) -> tuple[float, float, float]:
    """The cell's limits under its entry's predictive N(μ + wᵀm, v = wᵀSw + ψ), and 1 / √v."""
    centre = tile[MEAN, lane] + tile[_SIGNAL_MEAN, lane]
    inverse_std = 1 / np.sqrt(tile[_SIGNAL_VARIANCE, lane] + tile[NOISE, lane])
    lower, upper = tile[_LOWER, lane] - centre, tile[_UPPER, lane] - centre
    return lower * inverse_std, upper * inverse_std, inverse_std


@inlined
def _point_moments(point: float, inverse_std: float) -> tuple[float, float, float]:
    """A standardised point's log-density in its entry's units, its mean and its variance."""
    return log(inverse_std) - 0.5 * point * point - LOG_ROOT_2PI, point, 0.0


@inlined
def _observe_points(tile: Array) -> None:
    for lane in range(LANES):
        point, _, inverse_std = _standardised(tile, lane)
        _record_cell(tile, lane, inverse_std, _point_moments(point, inverse_std))


@inlined
def _observe_any(tile: Array) -> None:
    for lane in range(LANES):
        lower, upper, inverse_std = _standardised(tile, lane)
        of_point, of_interval = _point_moments(lower, inverse_std), interval_moments(lower, upper)
        is_point = tile[_LOWER, lane] == tile[_UPPER, lane]
        _record_cell(tile, lane, inverse_std, of_point if is_point else of_interval)


@inlined
def _record_cell(
    tile: Array, lane: int, inverse_std: float, moments: tuple[float, float, float]
) -> None:
    """Add log p(cell) to the total, and store its derivatives and its site.

    ``moments`` are log p(cell), and the mean a and variance b of the standardised entry given the
    cell. In the entry's predictive mean, log p(cell) has the gradient g = a / √v and the curvature
    −h = −(1 − b) / v. The site has

        τ = h / (1 − h wᵀSw),    ν = (h wᵀm + g) / (1 − h wᵀSw).
    """
    is_observed = tile[_LOWER, lane] <= tile[_UPPER, lane]
    is_point = tile[_LOWER, lane] == tile[_UPPER, lane]
    log_prob, mean, variance = moments if is_observed else (0.0, 0.0, 1.0)
    max_log_density = tile[_MAX_LOG_DENSITY, lane]
    tile[_TOTAL, lane] += log_prob
    tile[_MAX_REMAINING, lane] -= max_log_density if is_point else 0.0
    gradient, curvature = mean * inverse_std, (1 - variance) * inverse_std * inverse_std
    scale = 1 / (1 - curvature * tile[_SIGNAL_VARIANCE, lane])
    tile[_GRADIENT, lane], tile[_CURVATURE, lane] = gradient, -curvature
    tile[_SITE_PRECISION, lane] = scale * curvature
    tile[_SITE_SHIFT, lane] = scale * (curvature * tile[_SIGNAL_MEAN, lane] + gradient)


@inlined
def _update_factors(tile: Array, mean: int, rank: int) -> None:
    """In every lane, m ← m + g S w and S ← S − h (S w)(S w)ᵀ."""
    cov_w, line = mean + rank, mean + 2 * rank
    for i in range(rank):
        direction = load(tile, cov_w + i, LANES)
        step = load(tile, _GRADIENT, LANES) * direction
        store(tile, mean + i, load(tile, mean + i, LANES) + step)
        scaled = load(tile, _CURVATURE, LANES) * direction
        for j in range(i + 1):
            step = scaled * load(tile, cov_w + j, LANES)
            store(tile, line + j, load(tile, line + j, LANES) + step)
        line += i + 1


@inlined
def _normalise(log_joint: Array, responsibilities: Array, best: Array) -> None:
    """Fill ``responsibilities``, and turn each row's ``best`` log joint into log p(row)."""
    for index in range(len(best)):
        total = 0.0
        for candidate in range(log_joint.shape[1]):
            if log_joint[index, candidate] != -np.inf:
                responsibilities[index, candidate] = exp(log_joint[index, candidate] - best[index])
                total += responsibilities[index, candidate]
        for candidate in range(log_joint.shape[1]):
            responsibilities[index, candidate] /= total
        best[index] += log(total)
