"""A new row's features, by annealed importance sampling (Neal, 2001).

Within the limits that the cells set on the pseudo-observations y, the tempered distributions are

    f_β(z, y) = p(z) · N(y; centre, std²)^(1 − β) · N(y; bias + z B, noise²)^β.

At β = 0 the features have their prior, and y does not depend on them. Each step raises β, adds
log f_new − log f_old to the log-weight, and makes a Gibbs sweep. The weight is unbiased for p(row).

Runs advance together, one in each lane of a SIMD vector. Each has its own stream of random numbers,
so none depends on its neighbours.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa.models.glfm.scalars import log_masses
from mixfa.models.glfm.truncated import DRAW, LOWER, UPPER, draw_truncated, new_batch
from mixfa.utils.chunks import row_slices
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import ROOT_2PI, exp2, log, use_widest_vectors
from mixfa_kernels._numba.lanes import absolute, load, maximum, splat, store, where_less
from mixfa_kernels._numba.streams import reseed, scramble, uniform, uniform_of
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.threads import stop_if_abandoned

_N_STEPS = 20
_LANES = 32
_LOG2_E = 1 / math.log(2)
_WORK_PER_CALL = 2**24  # in runs × pseudo-observations × (32 + features): a tenth of a second
_LOG_WEIGHT, _LOG_STD_RATIO, _UNIFORMS = range(3)  # the rows of ``_Block.lines``
_Tempered = tuple[Array, Array, Array]  # centre, predictor weight and std at one β


class Target(NamedTuple):
    """One posterior draw, and the Gaussian at which annealing starts."""

    weights: Array  # (features, pseudo-observations)
    bias: Array  # (pseudo-observations,)
    noise: Array  # standard deviations, which are one for a categorical level
    probabilities: Array  # (features,), the prior probability of each
    centre: Array  # (pseudo-observations,), the initial Gaussian's mean
    std: Array  # (pseudo-observations,), its standard deviation
    # (levels, nodes): quadrature nodes for a level's pseudo-observation, given that it is largest
    maximum_nodes: Array
    maximum_cdf: Array  # its cumulative weights, which end at the level's probability


class _Schedule(NamedTuple):
    """At each β, y is N(centre + predictor_weight · (predictor − centre), std²) within limits."""

    betas: Array  # (steps + 1,)
    stds: Array  # (steps, pseudo-observations)
    predictor_weights: Array


class _Block(NamedTuple):
    """The state of the runs that advance together. The last axis has their lanes."""

    lower: Array  # (scalars, lanes), as in ``Cells``
    upper: Array
    codes: Array  # (categorical columns, lanes)
    maxima: Array  # the observed level's y, or NaN in a gap
    observed: Array  # (pseudo-observations, lanes)
    precisions: Array  # 1 / noise², or zero in a gap
    y: Array
    errors: Array  # predictor − y
    features: Array  # (features, lanes)
    averages: Array  # of the features' conditional probabilities
    norms: Array  # Σ precision · weight²
    lines: Array
    batch: Array  # for ``draw_truncated``
    streams: Array


def content_seeds(cells: Cells) -> Array:
    """A hash of each row's cells, rounded so that a change of units does not change it."""
    rounded = 2 * np.floor(cells.upper.clip(-1e9, 1e9) * 1e5 + 0.3)
    words = np.hstack([np.nan_to_num(rounded, nan=-1).astype(np.int64), cells.codes + 2])
    state = np.ones(len(words), np.uint64)
    for column in words.T.astype(np.uint64):
        state = scramble(state + column)
    return (state >> np.uint64(1)).astype(np.int64)


def anneal_rows(
    cells: Cells,
    target: Target,
    seeds: Array,
    runs: Sequence[int],
    n_averaged: int,
    by_inversion: bool,
) -> tuple[Array, Array]:
    """Make these numbered runs. Return the features, (runs, rows, features), and the log-weights.

    Each run continues for ``n_averaged`` sweeps at β = 1, which do not change its importance
    weight. If there are any, a feature's conditional probability, averaged over those sweeps, is
    returned in place of its value. ``by_inversion`` is passed to ``draw_truncated``.
    """
    # β rises quadratically, as the distribution changes fastest near β = 0.
    betas = np.minimum(np.arange(_N_STEPS + n_averaged + 1) / _N_STEPS, 1.0) ** 2
    likelihood_precisions = betas[:-1, None] / target.noise**2
    precisions = likelihood_precisions + (1 - betas[:-1, None]) / target.std**2
    schedule = _Schedule(betas, precisions**-0.5, likelihood_precisions / precisions)
    intervals = np.flatnonzero((cells.lower < cells.upper).any(0))
    block = _new_block(cells, len(target.weights))

    shape = len(runs), len(seeds), len(target.weights)
    features = np.empty((shape[0] * shape[1], shape[2]), np.float64 if n_averaged else np.uint8)
    log_weights = np.tile(_initial_log_likelihood(cells, target), len(runs))
    rows, numbers = np.tile(np.arange(len(seeds)), len(runs)), np.repeat(runs, len(seeds))
    for part in row_slices(len(rows), len(target.bias) * (32 + shape[2]), _WORK_PER_CALL):
        stop_if_abandoned()
        jobs = rows[part], seeds[rows[part]], numbers[part]
        results = np.empty(features[part].shape), log_weights[part]
        _anneal(cells, target, schedule, intervals, by_inversion, *jobs, *results, block)
        features[part] = results[0]
    return features.reshape(shape), log_weights.reshape(shape[:2])


def _initial_log_likelihood(cells: Cells, target: Target) -> Array:
    """log p(row) at β = 0, of shape (rows,)."""
    centre, std = target.centre[: cells.starts[0]], target.std[: cells.starts[0]]
    limits = (np.stack([cells.lower, cells.upper], 2) - centre[:, None]) / std[:, None]
    densities = -0.5 * limits[..., 0] ** 2 - np.log(ROOT_2PI * std)
    scalars = np.where(cells.lower == cells.upper, densities, 0.0)
    scalars[cells.lower < cells.upper] = log_masses(limits[cells.lower < cells.upper])
    levels = cells.starts[:-1] - cells.starts[0] + cells.codes
    categorical = np.log(target.maximum_cdf[levels, -1] + 1e-300) * (cells.codes >= 0)
    return scalars.sum(1) + categorical.sum(1) + cells.log_jacobian


def _new_block(cells: Cells, n_features: int) -> _Block:
    n_scalars, n_entries, n_columns = cells.starts[0], cells.starts[-1], cells.codes.shape[1]
    counts = *[n_scalars] * 2, *[n_columns] * 2, *[n_entries] * 4, *[n_features] * 3, _UNIFORMS + 1
    batch, _ = new_batch(_LANES * max(n_scalars, *np.diff(cells.starts), 1))
    arrays = (aligned_zeros(count, _LANES) for count in counts)
    return _Block._make([*arrays, batch, np.empty(_LANES, np.uint64)])


@borrowing
def _anneal(
    cells: Cells,
    target: Target,
    schedule: _Schedule,
    intervals: Array,
    by_inversion: bool,
    rows: Array,
    seeds: Array,
    numbers: Array,
    features: Array,
    log_weights: Array,
    block: _Block,
) -> None:
    """Make one run for each of ``rows``. ``intervals`` lists the scalars that are ever drawn."""
    use_widest_vectors()
    n_steps = len(schedule.stds)
    for first in range(0, len(rows), _LANES):
        for lane in range(_LANES):
            run = min(first + lane, len(rows) - 1)  # spare lanes repeat the last run
            reseed(block.streams[lane:], seeds[run], numbers[run])
            _start_run(cells, rows[run], target, block, lane)
        _start_block(target, block)
        for step in range(n_steps):
            tempered = target.centre, schedule.predictor_weights[step], schedule.stds[step]
            _draw_scalars(intervals, tempered, block, by_inversion)
            for column in range(cells.codes.shape[1]):
                _draw_levels(cells.starts, column, tempered, block, by_inversion)
            beta = schedule.betas[step + 1]
            _reweigh(target, beta - schedule.betas[step], block)
            _draw_features(target, beta, 1 / (n_steps - _N_STEPS) if step >= _N_STEPS else 0, block)
        results = block.averages if n_steps > _N_STEPS else block.features
        for lane in range(min(_LANES, len(rows) - first)):
            log_weights[first + lane] += block.lines[_LOG_WEIGHT, lane]
            for slot in range(len(results)):
                features[first + lane, slot] = results[slot, lane]


@inlined
def _start_run(cells: Cells, row: int, target: Target, block: _Block, lane: int) -> None:
    """Put a row in a lane, and draw its categorical maxima and its features at β = 0."""
    stream, starts = block.streams[lane:], cells.starts
    for entry in range(starts[0]):
        lower, upper = cells.lower[row, entry], cells.upper[row, entry]
        block.lower[entry, lane], block.upper[entry, lane] = lower, upper
        block.observed[entry, lane] = not math.isnan(lower)
        block.y[entry, lane] = lower if lower == upper else 0.0
    for column in range(cells.codes.shape[1]):
        code = cells.codes[row, column]
        block.codes[column, lane], block.maxima[column, lane] = code, np.nan
        for entry in range(starts[column], starts[column + 1]):
            block.observed[entry, lane], block.y[entry, lane] = code >= 0, 0.0
        if code >= 0:
            level, node = starts[column] + code - starts[0], 0
            uniform_draw = uniform(stream) * target.maximum_cdf[level, -1]
            while target.maximum_cdf[level, node] < uniform_draw:
                node += 1
            block.maxima[column, lane] = target.maximum_nodes[level, node]
    for slot in range(len(target.probabilities)):
        block.features[slot, lane] = uniform(stream) < target.probabilities[slot]


@inlined
def _at(array: Array, index: int) -> Any:
    """The vector of all the lanes at one index of an array of the block."""
    return load(array, index, _LANES)


@inlined
def _start_block(target: Target, block: _Block) -> None:
    """Compute what follows from the lanes' gaps and initial features."""
    log_std_ratio = zeros = splat(0.0, _LANES)
    for entry in range(len(target.bias)):
        observed, noise = _at(block.observed, entry), target.noise[entry]
        log_std_ratio += log(target.std[entry] / noise) * observed
        store(block.precisions, entry, observed * (1 / (noise * noise)))
        error = target.bias[entry] - _at(block.y, entry)
        for slot in range(len(target.weights)):
            error += target.weights[slot, entry] * _at(block.features, slot)
        store(block.errors, entry, error)
    for slot in range(len(target.weights)):
        norm = zeros
        for entry in range(len(target.bias)):
            norm += target.weights[slot, entry] ** 2 * _at(block.precisions, entry)
        store(block.norms, slot, norm)
        store(block.averages, slot, zeros)
    store(block.lines, _LOG_STD_RATIO, log_std_ratio)
    store(block.lines, _LOG_WEIGHT, zeros)


@inlined
def _tempered_mean(tempered: _Tempered, block: _Block, entry: int) -> Any:
    centre, predictor_weights, _ = tempered
    predictor = _at(block.errors, entry) + _at(block.y, entry)
    return centre[entry] + predictor_weights[entry] * (predictor - centre[entry])


@inlined
def _set_y(block: _Block, entry: int, y: Any) -> None:
    store(block.errors, entry, _at(block.errors, entry) + (_at(block.y, entry) - y))
    store(block.y, entry, y)


@inlined
def _draw_scalars(intervals: Array, tempered: _Tempered, block: _Block, by_inversion: bool) -> None:
    """Draw the scalars' y given z, in the lanes where the cell is an interval."""
    batch, stds = block.batch, tempered[2]
    for index, entry in enumerate(intervals):
        mean, inverse = _tempered_mean(tempered, block, entry), 1 / stds[entry]
        store(batch[LOWER], index, (_at(block.lower, entry) - mean) * inverse)
        store(batch[UPPER], index, (_at(block.upper, entry) - mean) * inverse)
    draw_truncated(batch, len(intervals) * _LANES, block.streams, by_inversion)
    for index, entry in enumerate(intervals):
        y = _tempered_mean(tempered, block, entry) + stds[entry] * _at(batch[DRAW], index)
        lower, upper = _at(block.lower, entry), _at(block.upper, entry)
        _set_y(block, entry, where_less(lower, upper, y, _at(block.y, entry)))


@inlined
def _draw_levels(
    starts: Array, column: int, tempered: _Tempered, block: _Block, by_inversion: bool
) -> None:
    """Draw a column's other levels below its maximum, and then the observed level above them.

    A limit of NaN spares a lane's random numbers, where the cell is missing or is at that level.
    """
    batch, first, n_levels = block.batch, starts[column], starts[column + 1] - starts[column]
    codes, maxima, std = _at(block.codes, column), _at(block.maxima, column), tempered[2][first]
    highest = chosen_mean = splat(-np.inf, _LANES)
    for level in range(n_levels):
        upper = (maxima - _tempered_mean(tempered, block, first + level)) * (1 / std)
        store(batch[LOWER], level, highest)
        store(batch[UPPER], level, where_less(absolute(codes - level), 0.5, np.nan, upper))
    draw_truncated(batch, n_levels * _LANES, block.streams, by_inversion)
    for level in range(n_levels):
        mean, distance = _tempered_mean(tempered, block, first + level), absolute(codes - level)
        y = mean + std * _at(batch[DRAW], level)
        highest = where_less(distance, 0.5, highest, maximum(y, highest))
        chosen_mean = where_less(distance, 0.5, mean, chosen_mean)
        _set_y(block, first + level, where_less(codes, 0.0, 0.0, where_less(distance, 0.5, 0.0, y)))

    store(batch[LOWER], 0, where_less(codes, 0.0, np.nan, (highest - chosen_mean) * (1 / std)))
    store(batch[UPPER], 0, splat(np.inf, _LANES))
    draw_truncated(batch, _LANES, block.streams, by_inversion)
    maxima = where_less(codes, 0.0, np.nan, chosen_mean + std * _at(batch[DRAW], 0))
    store(block.maxima, column, maxima)
    for level in range(n_levels):
        y = where_less(absolute(codes - level), 0.5, maxima, _at(block.y, first + level))
        _set_y(block, first + level, y)


@inlined
def _reweigh(target: Target, rise: float, block: _Block) -> None:
    """Add log f_new − log f_old to the log-weights, as β rises."""
    squares = splat(0.0, _LANES)
    for entry in range(len(target.bias)):
        deviation = (_at(block.y, entry) - target.centre[entry]) * (1 / target.std[entry])
        error = _at(block.errors, entry)
        squares += _at(block.observed, entry) * deviation * deviation
        squares -= _at(block.precisions, entry) * error * error
    gain = rise * (_at(block.lines, _LOG_STD_RATIO) + 0.5 * squares)
    store(block.lines, _LOG_WEIGHT, _at(block.lines, _LOG_WEIGHT) + gain)


@inlined
def _draw_features(target: Target, beta: float, share: float, block: _Block) -> None:
    """Draw each feature given y, and add ``share`` of its probability to its average."""
    weights, lines = target.weights, block.lines
    for slot in range(len(weights)):
        product, sign = splat(0.0, _LANES), 1 - 2 * _at(block.features, slot)
        for entry in range(weights.shape[1]):
            weighted = _at(block.precisions, entry) * _at(block.errors, entry)
            product += weights[slot, entry] * weighted
        change = -beta * _LOG2_E * (0.5 * _at(block.norms, slot) + sign * product)
        flip_prior = 0.5 + sign * (target.probabilities[slot] - 0.5)
        flip = flip_prior * exp2(where_less(change, 900.0, change, 900.0))
        flip /= flip + (1 - flip_prior)
        for lane in range(_LANES):
            lines[_UNIFORMS, lane] = uniform_of(block.streams, lane, True)
        steps = where_less(_at(lines, _UNIFORMS), flip, sign, 0.0)
        probability = _at(block.features, slot) + sign * flip
        store(block.averages, slot, _at(block.averages, slot) + share * probability)
        store(block.features, slot, _at(block.features, slot) + steps)
        for entry in range(weights.shape[1]):
            store(block.errors, entry, _at(block.errors, entry) + weights[slot, entry] * steps)
