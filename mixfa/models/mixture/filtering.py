"""Compiled loops that condition a component's factors on a row, one cell at a time.

In a component, entry j is x_j = μ_j + w_jᵀ z + e_j, with z ~ N(0, I) and e_j ~ N(0, ψ_j).
Conditioning on a point is an exact Kalman update. After an interval, the posterior of z is replaced
by the Gaussian with the same moments (assumed-density filtering). Each cell's predictive
distribution is normalised, so their product is too.

A row's *candidates* are the components that are evaluated for it; −1 marks an unused one. Each
update waits for the one before, so the speed comes from filtering a *batch* of ``LANES`` rows in
step, with one row in each lane of a SIMD vector. Such a vector is a *line* of a work array. The
batch's cells are read once, and serve all its candidates. At step t each row takes its t-th
observed cell, so gaps cost little, whatever their pattern. No row's result depends on the others.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixfa.models.mixture.coding import Cells
from mixfa.models.mixture.member import Parameters
from mixfa.utils.chunks import rows_per_chunk
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import (
    LOG_2,
    LOG_ROOT_2PI,
    MAX_LIMIT,
    ROOT_2PI,
    exp2,
    log2,
    mills,
    use_widest_vectors,
)
from mixfa_kernels._numba.lanes import (
    absolute,
    largest,
    load,
    maximum,
    splat,
    square_root,
    store,
    where_less,
)
from mixfa_kernels._numba.vectors import BLOCK, aligned_zeros, transpose_block, with_width
from mixfa_kernels.threads import stop_if_abandoned

LANES = 16  # more would hide no more latency, and would prune less
# A candidate is pruned once its log p(component, row) must fall this far below the best so far.
MARGIN = 9.0  # when only the responsibilities matter
LIKELIHOOD_MARGIN = 20.0  # when log p(row) is the result
_MIN_WIDTH = 1e-6  # a narrower interval's mass comes from the trapezoid rule
_STEPS_PER_CHECK, _MIN_MASS = 4, 1e-70  # a product of so many masses does not underflow
_LARGEST = np.finfo(float).max  # stands for a cell that overflowed, as ∞ would pass for a gap
_OPERATIONS_PER_CALL = 2**29  # a twentieth of a second; a compiled call cannot be interrupted
_OPERATIONS_PER_CELL = 64  # besides the rank² for the covariance

# The columns of ``Parameters.entries``, which are also the first lines of the tile.
MEAN, NOISE, _MAX_LOG_DENSITY = range(3)
# Its next lines are the last cell's g and −h. See ``_observe``.
_GRADIENT, _CURVATURE = range(BLOCK, BLOCK + 2)
# Then p(component, cells so far) as product · exp(total), and the most that the other cells can add
# to the total. The rest are w, and the vector S w of this step and of the one before.
_PRODUCT, _TOTAL, _MAX_REMAINING, _LOADINGS = range(BLOCK + 2, BLOCK + 6)
_POINT, _HALF_LINE, _BOUNDED = range(3)  # the kinds of cell, from the cheapest
# The rows of ``Batch.posterior``: m, a scratch row, and the first row of S.
FACTOR_MEAN, SCRATCH, COVARIANCE = range(3)


class Batch(NamedTuple):
    """The arrays in which ``filter_batch`` works, and leaves its results.

    Each cell acted on f = wᵀz as a Gaussian *site* exp(ν f − ½ τ f²). A candidate that was pruned
    has no sites and no posterior.
    """

    n_cells: Array  # (LANES,): each row's number of observed cells
    entries: Array  # (steps, LANES): their entries
    n_points: Array  # (LANES,): how many of them are points
    points: Array  # (LANES, steps): the entries of those
    limits: Array  # (steps + 1, 2, LANES): all cells' lower and upper limits, and then NaN
    kinds: Array  # (steps,): the costliest kind of cell in each step
    components: Array  # (candidates, LANES)
    log_joint: Array  # (candidates, LANES): log p(component, row), or −∞ if it was pruned
    responsibilities: Array  # (candidates, LANES)
    log_prob: Array  # (LANES,)
    sites: Array  # (candidates, steps, 2, LANES): ψ τ and ψ ν
    states: Array  # (candidates, lines, LANES): the factors' mean m, and the lower triangle of S
    posterior: Array  # (2 + padded rank, padded rank), for ``unpack_posterior``
    tile: Array  # (lines, LANES)
    first_entries: Array  # (LANES,): the rows of ``Parameters`` at which the components start


def new_batch(cells: Cells, model: Parameters, candidates: Array) -> Batch:
    """Allocate a batch. ``candidates`` is (rows, candidates), or (1, candidates) for all rows."""
    n_candidates, n_slots = candidates.shape[1], cells.entries.shape[1]
    rank, width = model.rank + model.rank % 2, model.loadings.shape[1]

    def lines(*shape: int) -> Array:
        return aligned_zeros(math.prod(shape), LANES).reshape(*shape, LANES)

    return Batch(
        n_cells=np.zeros(LANES, np.int64),
        entries=np.zeros((n_slots, LANES), np.uint64),
        n_points=np.zeros(LANES, np.int64),
        points=np.zeros((LANES, n_slots), np.uint64),
        limits=lines(n_slots + 1, 2),
        kinds=np.zeros(n_slots, np.int64),
        components=np.zeros((n_candidates, LANES), np.int64),
        log_joint=lines(n_candidates),
        responsibilities=lines(n_candidates),
        log_prob=np.zeros(LANES),
        sites=lines(n_candidates, n_slots, 2),
        states=lines(n_candidates, rank + rank * (rank + 1) // 2),
        posterior=aligned_zeros(COVARIANCE + width, width),
        tile=lines(_LOADINGS + 3 * width),
        first_entries=np.zeros(LANES, np.uint64),
    )


def short_runs(rows: Array, model: Parameters, candidates: Array) -> Iterator[Array]:
    """Cut the rows' indices into runs of whole batches, between which Ctrl-C can end the work."""
    per_row = candidates.shape[1] * model.n_entries * (model.rank**2 + _OPERATIONS_PER_CELL)
    size = LANES * rows_per_chunk(LANES * per_row, _OPERATIONS_PER_CALL)
    for start in range(0, len(rows), size):
        stop_if_abandoned()
        yield rows[start : start + size]


@borrowing
def filter_batch(
    cells: Cells, model: Parameters, candidates: Array, rows: Array, margin: float, batch: Batch
) -> None:
    """Filter these rows of ``cells``, which are at most ``LANES``, and fill the batch's results."""
    use_widest_vectors()
    tile, best = with_width(batch.tile, LANES), splat(-np.inf, LANES)
    rank, width = model.rank + model.rank % 2, model.loadings.shape[1]
    n_steps = _read_rows(cells, candidates, rows, batch)
    for candidate in range(candidates.shape[1]):
        state, sites = batch.states[candidate], batch.sites[candidate]
        _start_candidate(model, batch, candidate, tile, rank)
        old, new = _LOADINGS + width, _LOADINGS + 2 * width
        for step in range(n_steps):
            _gather(model, batch, step, tile)
            signal_mean, signal_variance = _update_and_predict(tile, state, old, new, rank)
            _observe(batch, step, signal_mean, signal_variance, tile, sites)
            old, new = new, old
            is_checked = (step + 1) % _STEPS_PER_CHECK == 0 or step + 1 == n_steps
            if is_checked and not _prune(batch, step, tile, best - margin):
                break
        total = load(tile, _TOTAL, LANES)
        if largest(where_less(splat(-np.inf, LANES), total, 1.0, 0.0)):
            _update_and_predict(tile, state, old, new, rank)  # for the last cell's update
        store(batch.log_joint, candidate, total)
        best = maximum(total, best)
    _normalise(batch, best)


@inlined
def unpack_posterior(batch: Batch, candidate: int, lane: int, rank: int) -> None:
    """Copy a row's m and S under one candidate to ``batch.posterior``."""
    state, posterior = with_width(batch.states[candidate], LANES), batch.posterior
    line, column = np.uint64(rank + rank % 2), np.uint64(lane)
    for i in range(np.uint64(rank)):
        posterior[FACTOR_MEAN, i] = state[i, column]
        for j in range(i + np.uint64(1)):
            value, line = state[line, column], line + np.uint64(1)
            posterior[np.uint64(COVARIANCE) + i, j] = value
            posterior[np.uint64(COVARIANCE) + j, i] = value


@inlined
def _read_rows(cells: Cells, candidates: Array, rows: Array, batch: Batch) -> int:
    """Give each lane its row's observed cells and candidates, and return the number of steps.

    The spare lanes repeat the last row.
    """
    limits, n_steps = batch.limits, 0
    for slot in range(len(limits)):
        store(limits, 2 * slot, splat(np.nan, LANES))
    for lane in range(LANES):
        row, step, point = np.uint64(rows[min(lane, len(rows) - 1)]), np.uint64(0), np.uint64(0)
        for slot in range(cells.entries.shape[1]):  # a gap is overwritten, which saves a branch
            lower, upper = cells.lower[row, slot], cells.upper[row, slot]
            limits[step, 0, lane] = _LARGEST if lower > _LARGEST else lower
            limits[step, 1, lane] = upper
            batch.entries[step, lane] = batch.points[lane, point] = cells.entries[row, slot]
            step, point = step + np.uint64(lower == lower), point + np.uint64(lower == upper)
        batch.n_cells[lane], batch.n_points[lane] = step, point
        n_steps = max(n_steps, batch.n_cells[lane])
        row = min(row, np.uint64(len(candidates) - 1))
        for candidate in range(candidates.shape[1]):
            batch.components[candidate, lane] = candidates[row, candidate]
    for index in range(n_steps):
        width = load(limits, 2 * index + 1, LANES) - load(limits, 2 * index, LANES)
        interval = where_less(width, np.inf, _BOUNDED, _HALF_LINE)
        batch.kinds[index] = largest(where_less(0.0 - width, 0.0, interval, _POINT))
    return n_steps


@inlined
def _start_candidate(
    model: Parameters, batch: Batch, candidate: int, tile: Array, rank: int
) -> None:
    """In every lane, start from log π, m = 0 and S = I, with no update pending."""
    state, zero = batch.states[candidate], splat(0.0, LANES)
    for lane in range(LANES):
        component = batch.components[candidate, lane]
        batch.first_entries[lane] = max(component, 0) * model.n_entries
        tile[_TOTAL, lane] = model.log_proportions[component] if component >= 0 else -np.inf
    for line in range(len(state)):
        store(state, line, zero)
    for axis in range(rank):
        store(state, rank + axis * (axis + 3) // 2, splat(1.0, LANES))
        store(tile, _LOADINGS + model.loadings.shape[1] + axis, zero)
    for line in (_GRADIENT, _CURVATURE, _MAX_REMAINING):
        store(tile, line, zero)
    store(tile, _PRODUCT, splat(1.0, LANES))
    entries = with_width(model.entries, BLOCK)
    for lane in range(LANES if candidate else 0):  # the first candidate is never pruned
        max_remaining = 0.0
        for entry in batch.points[lane, : batch.n_points[lane]]:
            max_remaining += entries[batch.first_entries[lane] + entry, _MAX_LOG_DENSITY]
        tile[_MAX_REMAINING, lane] = max_remaining


@inlined
def _gather(model: Parameters, batch: Batch, step: int, tile: Array) -> None:
    """Copy the parameters of each lane's entry of this step to the tile."""
    first, entries = batch.first_entries, batch.entries[step]
    for lane in range(0, LANES, BLOCK):
        rows = (
            first[lane] + entries[lane],
            first[lane + 1] + entries[lane + 1],
            first[lane + 2] + entries[lane + 2],
            first[lane + 3] + entries[lane + 3],
        )
        transpose_block(tile, 0, lane, with_width(model.entries, BLOCK), rows, 0)
        for column in range(0, model.rank, BLOCK):
            transpose_block(tile, _LOADINGS + column, lane, model.loadings, rows, column)


@inlined
def _add_product(state: Array, line: int, left: Any, right: Any) -> Any:
    """Add left · right to a line, and return its new value."""
    value = load(state, line, LANES) + left * right
    store(state, line, value)
    return value


@inlined
def _update_and_predict(
    tile: Array, state: Array, old: int, new: int, rank: int
) -> tuple[Any, Any]:
    """Apply the last cell's update, and predict the signal wᵀz of the next, in one sweep over S.

    With u the lines from ``old``, the update is m ← m + g u and S ← S − h u uᵀ. The lines from
    ``new`` get S w, and the signal's mean wᵀm and variance wᵀSw are returned. Loads and stores
    limit the speed, so the sweep takes two rows of S at a time, and ``rank`` is rounded up to even.
    """
    signal_mean = signal_variance = splat(0.0, LANES)
    for i in range(0, rank, 2):
        top = rank + i * (i + 1) // 2
        bottom = top + i + 1
        u0, u1 = load(tile, old + i, LANES), load(tile, old + i + 1, LANES)
        w0, w1 = load(tile, _LOADINGS + i, LANES), load(tile, _LOADINGS + i + 1, LANES)
        gradient, curvature = load(tile, _GRADIENT, LANES), load(tile, _CURVATURE, LANES)
        signal_mean += w0 * _add_product(state, i, gradient, u0)
        signal_mean += w1 * _add_product(state, i + 1, gradient, u1)
        scaled0, scaled1 = curvature * u0, curvature * u1
        corner = _add_product(state, bottom + i, scaled1, u0)
        block0 = _add_product(state, top + i, scaled0, u0) * w0 + corner * w1
        block1 = _add_product(state, bottom + i + 1, scaled1, u1) * w1 + corner * w0
        signal_variance -= w0 * block0 + w1 * block1  # all else is counted twice below
        for j in range(i):  # each element of the triangle serves its row and its column
            u, w = load(tile, old + j, LANES), load(tile, _LOADINGS + j, LANES)
            upper = _add_product(state, top + j, scaled0, u)
            lower = _add_product(state, bottom + j, scaled1, u)
            block0, block1 = block0 + upper * w, block1 + lower * w
            store(tile, new + j, load(tile, new + j, LANES) + upper * w0 + lower * w1)
        store(tile, new + i, block0)
        store(tile, new + i + 1, block1)
        signal_variance += 2.0 * (w0 * block0 + w1 * block1)
    return signal_mean, signal_variance


@inlined
def _clip(x: Any, lowest: Any, highest: Any) -> Any:
    return where_less(x, lowest, lowest, where_less(x, highest, x, highest))


@inlined
def _tail(limit: Any, mode: Any) -> tuple[Any, Any]:
    """Return φ(limit) and Φ(−|limit|), each times exp(½ mode²), so that neither underflows."""
    density = exp2((mode - limit) * (mode + limit) * (0.5 / LOG_2))
    return density * (1 / ROOT_2PI), density * mills(absolute(limit))


@inlined
def _interval_moments(lower: Any, upper: Any, is_bounded: bool) -> tuple[Any, Any, Any, Any]:
    """Return c and d with Φ(upper) − Φ(lower) = c eᵈ, and the truncated mean and variance.

    These are the formulas of ``elementary.interval_moments``, on whole lines, whose operations
    interleave. Unless some lane ``is_bounded``, every far limit is infinite and is left out.
    """
    lower, upper = _clip(lower, -MAX_LIMIT, np.inf), _clip(upper, -np.inf, MAX_LIMIT)
    side = where_less(0.0 - lower, upper, 1.0, -1.0)
    near, far = where_less(side, 0.0, 0.0 - upper, lower), maximum(side * lower, side * upper)
    mode, width = where_less(near, 0.0, 0.0, near), far - near
    at_far, far_tail = _tail(far, mode) if is_bounded else (splat(0.0, LANES), splat(0.0, LANES))
    at_near, tail = _tail(near, mode)
    mass = where_less(near, 0.0, 1.0 - tail, tail) - far_tail
    if is_bounded:
        mass = where_less(width, _MIN_WIDTH, 0.5 * width * (at_near + at_far), mass)
        mass = where_less(mass, _MIN_MASS, _MIN_MASS, mass)
    inverse = 1.0 / mass
    mean = _clip((at_near - at_far) * inverse, near, far)
    variance = 1.0 + ((near - mean) * at_near - (far - mean) * at_far) * inverse
    variance = _clip(variance, 0.0, _clip(width * width * (1 / 12), 0.0, 1.0))
    return mass, -0.5 * mode * mode, side * mean, variance


@inlined
def _observe(
    batch: Batch, step: int, signal_mean: Any, signal_variance: Any, tile: Array, sites: Array
) -> None:
    """Add log p(cell) to the total, and store its derivatives and its site.

    The entry's predictive distribution is N(μ + wᵀm, v = wᵀSw + ψ). Standardised by it, the entry
    has a mean a and a variance b given the cell. In the predictive mean, log p(cell) then has the
    gradient g = a / √v and the curvature −h = −(1 − b) / v. The site has

        τ = h / (1 − h wᵀSw),    ν = (h wᵀm + g) / (1 − h wᵀSw).
    """
    inverse_std = 1.0 / square_root(signal_variance + load(tile, NOISE, LANES))
    lower, upper = load(batch.limits, 2 * step, LANES), load(batch.limits, 2 * step + 1, LANES)
    centre = load(tile, MEAN, LANES) + signal_mean
    mean, variance = (lower - centre) * inverse_std, splat(0.0, LANES)
    factor, exponent = inverse_std, -0.5 * mean * mean - LOG_ROOT_2PI
    if batch.kinds[step] != _POINT:
        top, is_bounded = (upper - centre) * inverse_std, batch.kinds[step] == _BOUNDED
        of_interval = _interval_moments(mean, top, is_bounded)
        factor = where_less(lower, upper, of_interval[0], factor)
        exponent = where_less(lower, upper, of_interval[1], exponent)
        mean = where_less(lower, upper, of_interval[2], mean)
        variance = where_less(lower, upper, of_interval[3], variance)
    # A lane whose cells have run out has a lower limit of NaN, which is not less than anything.
    factor *= load(tile, _PRODUCT, LANES)
    store(tile, _PRODUCT, where_less(lower, np.inf, factor, load(tile, _PRODUCT, LANES)))
    store(tile, _TOTAL, load(tile, _TOTAL, LANES) + where_less(lower, np.inf, exponent, 0.0))
    largest_term = where_less(lower, upper, 0.0, load(tile, _MAX_LOG_DENSITY, LANES))
    largest_term = where_less(lower, np.inf, largest_term, 0.0)
    store(tile, _MAX_REMAINING, load(tile, _MAX_REMAINING, LANES) - largest_term)
    gradient = where_less(lower, np.inf, mean * inverse_std, 0.0)
    curvature = where_less(lower, np.inf, (1.0 - variance) * (inverse_std * inverse_std), 0.0)
    store(tile, _GRADIENT, gradient)
    store(tile, _CURVATURE, 0.0 - curvature)
    scale = load(tile, NOISE, LANES) / (1.0 - curvature * signal_variance)
    store(sites, 2 * step, scale * curvature)
    store(sites, 2 * step + 1, scale * (curvature * signal_mean + gradient))


@inlined
def _prune(batch: Batch, step: int, tile: Array, least: Any) -> bool:
    """Give up the lanes that cannot reach ``least``, and return whether any has work left.

    A lane that has finished keeps its result, however low, since that still ranks its candidates.
    """
    next_lower = load(batch.limits, 2 * (step + 1), LANES)
    total = load(tile, _TOTAL, LANES) + LOG_2 * log2(load(tile, _PRODUCT, LANES))
    bound = where_less(next_lower, np.inf, total + load(tile, _MAX_REMAINING, LANES), np.nan)
    store(tile, _TOTAL, where_less(bound, least, -np.inf, total))
    store(tile, _PRODUCT, splat(1.0, LANES))
    return largest(where_less(next_lower, np.inf, where_less(bound, least, 0.0, 1.0), 0.0)) > 0


@inlined
def _normalise(batch: Batch, best: Any) -> None:
    """Fill ``responsibilities`` and ``log_prob``, given each row's ``best`` log joint."""
    shares, total = batch.responsibilities, splat(0.0, LANES)
    for candidate in range(len(shares)):
        odds = exp2((load(batch.log_joint, candidate, LANES) - best) * (1 / LOG_2))
        store(shares, candidate, odds)
        total += odds
    for candidate in range(len(shares)):
        store(shares, candidate, load(shares, candidate, LANES) * (1.0 / total))
    store(batch.log_prob, 0, best + LOG_2 * log2(total))
