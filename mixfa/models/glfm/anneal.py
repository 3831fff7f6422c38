"""A new row's features, by annealed importance sampling (Neal, 2001).

Within the limits that the cells set on the pseudo-observations y, the tempered distributions are

    f_β(z, y) = p(z) · N(y; centre, std²)^(1 − β) · N(y; bias + z B, noise²)^β.

At β = 0 the features have their prior, and y does not depend on them. Each step raises β, adds
log f_new − log f_old to the log-weight, and makes a Gibbs sweep. The weight is unbiased for p(row).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import ROOT_2PI, exp, interval_moments, log
from mixfa_kernels._numba.streams import (
    is_drawn,
    new_stream,
    reseed,
    scramble,
    truncated_normal,
    uniform,
)
from mixfa_kernels._numba.vectors import add_scaled, squares_change

_N_STEPS = 20
# The rows of ``work``: predictor − y, 1 / noise², y, and 1 / std². A missing cell has no precision.
_ERROR, _PRECISION, _Y, _INITIAL_PRECISION = range(4)
_Tempered = tuple[Array, Array, Array]  # centre, predictor weight and std at one β


class Target(NamedTuple):
    """One posterior draw, and the Gaussian at which annealing starts."""

    weights: Array  # (features, padded pseudo-observations)
    bias: Array  # (pseudo-observations,)
    noise: Array  # standard deviations, which are one for a categorical level
    probabilities: Array  # (features,), the prior probability of each
    centre: Array  # (pseudo-observations,), the initial Gaussian's mean
    std: Array  # (pseudo-observations,), its standard deviation
    # (levels, nodes): quadrature nodes for a level's pseudo-observation, given that it is largest
    maximum_nodes: Array
    maximum_cdf: Array  # its cumulative weights, which end at the level's probability


def content_seeds(cells: Cells) -> Array:
    """A hash of each row's cells, rounded so that a change of units does not change it."""
    rounded = 2 * np.floor(cells.upper.clip(-1e9, 1e9) * 1e5 + 0.3)
    words = np.hstack([np.nan_to_num(rounded, nan=-1).astype(np.int64), cells.codes + 2])
    state = np.ones(len(words), np.uint64)
    for column in words.T.astype(np.uint64):
        state = scramble(state + column)
    return (state >> np.uint64(1)).astype(np.int64)


@inlined
def _redraw(
    stream: Array, work: Array, entry: int, tempered: _Tempered, lower: float, upper: float
) -> None:
    """Draw one y from its tempered Gaussian, truncated to (lower, upper), and update its error."""
    centre, predictor_weight, stds = tempered
    predictor, std = work[_ERROR, entry] + work[_Y, entry], stds[entry]
    mean, inverse = centre[entry] + predictor_weight[entry] * (predictor - centre[entry]), 1 / std
    y = mean + std * truncated_normal(stream, (lower - mean) * inverse, (upper - mean) * inverse)
    work[_ERROR, entry], work[_Y, entry] = predictor - y, y


@inlined
def _initialise_row(cells: Cells, row: int, target: Target, work: Array, stream: Array) -> float:
    """Mark the observed cells, draw the categorical maxima, and return log p(row) at β = 0."""
    total, observed, y = 0.0, work[_PRECISION], work[_Y]
    for entry in range(cells.starts[0]):
        lower, upper = cells.lower[row, entry], cells.upper[row, entry]
        centre, std = target.centre[entry], target.std[entry]
        observed[entry], y[entry] = not math.isnan(lower), 0.0
        if lower == upper:
            y[entry] = lower
            total -= 0.5 * ((lower - centre) / std) ** 2 + log(ROOT_2PI * std)
        elif lower < upper:
            total += interval_moments((lower - centre) / std, (upper - centre) / std)[0]
    for column in range(cells.codes.shape[1]):
        code = cells.codes[row, column]
        for entry in range(cells.starts[column], cells.starts[column + 1]):
            observed[entry], y[entry] = code >= 0, 0.0
        if code >= 0:
            level, node = cells.starts[column] + code - cells.starts[0], 0
            uniform_draw = uniform(stream) * target.maximum_cdf[level, -1]
            while target.maximum_cdf[level, node] < uniform_draw:
                node += 1
            y[cells.starts[0] + level] = target.maximum_nodes[level, node]
            total += log(target.maximum_cdf[level, -1] + 1e-300)
    return total


def anneal_rows(
    cells: Cells, target: Target, seeds: Array, runs: Sequence[int], n_averaged: int
) -> tuple[Array, Array]:
    """Make these numbered runs. Return the features, (runs, rows, features), and the log-weights.

    Each run continues for ``n_averaged`` sweeps at β = 1, which do not change its importance
    weight. If there are any, a feature's conditional probability, averaged over those sweeps, is
    returned in place of its value.
    """
    # β rises quadratically, as the distribution changes fastest near β = 0.
    betas = np.minimum(np.arange(_N_STEPS + n_averaged + 1) / _N_STEPS, 1.0) ** 2
    # At each β, y is N(centre + predictor_weight · (predictor − centre), std²) within its limits.
    likelihood_precisions = betas[:-1, None] / target.noise**2
    precisions = likelihood_precisions + (1 - betas[:-1, None]) / target.std**2
    tempering = betas, precisions**-0.5, likelihood_precisions / precisions
    scratch = np.zeros((_INITIAL_PRECISION + 1, target.weights.shape[1])), new_stream()

    features = np.empty((len(runs), len(seeds), len(target.weights)), np.uint8)
    means = np.zeros(features.shape if n_averaged else (len(runs), 0, 0))
    log_weights = np.empty(features.shape[:2])
    for number, *results in zip(runs, features, means, log_weights, strict=True):
        _anneal(cells, target, *tempering, seeds, number, *results, *scratch)
    return means if n_averaged else features, log_weights


@borrowing
def _anneal(
    cells: Cells,
    target: Target,
    betas: Array,
    stds: Array,
    predictor_weights: Array,
    seeds: Array,
    number: int,
    features: Array,
    means: Array,
    log_weights: Array,
    work: Array,
    stream: Array,
) -> None:
    lowers, uppers, _, codes, starts, log_jacobian = cells
    weights, bias, noise, probabilities, centre, std, _, _ = target
    for row in range(len(seeds)):
        reseed(stream, seeds[row], number)
        total = _initialise_row(cells, row, target, work, stream) + log_jacobian[row]
        log_std_ratio = 0.0
        for entry in range(len(bias)):
            is_observed = work[_PRECISION, entry]
            if is_observed and std[entry] != noise[entry]:
                log_std_ratio += log(std[entry] / noise[entry])
            work[_ERROR, entry] = bias[entry] - work[_Y, entry]
            work[_INITIAL_PRECISION, entry] = is_observed / (std[entry] * std[entry])
            work[_PRECISION, entry] = is_observed / (noise[entry] * noise[entry])
        for slot in range(len(probabilities)):
            features[row, slot] = uniform(stream) < probabilities[slot]
            add_scaled(work, _ERROR, np.float64(features[row, slot]), weights, slot)

        for step in range(len(stds)):
            # Draw y given z.
            tempered = centre, predictor_weights[step], stds[step]
            for entry in range(starts[0]):
                lower, upper = lowers[row, entry], uppers[row, entry]
                if lower < upper:
                    _redraw(stream, work, entry, tempered, lower, upper)
            for column in range(codes.shape[1]):
                if codes[row, column] >= 0:
                    chosen, highest = starts[column] + codes[row, column], -np.inf
                    upper = work[_Y, chosen]
                    for entry in range(starts[column], starts[column + 1]):
                        if entry != chosen:
                            _redraw(stream, work, entry, tempered, -np.inf, upper)
                            highest = max(highest, work[_Y, entry])
                    _redraw(stream, work, chosen, tempered, highest, np.inf)

            # Raise β, and update the log-weight.
            beta, square_difference = betas[step + 1], 0.0
            for entry in range(len(bias)):
                deviation, error = work[_Y, entry] - centre[entry], work[_ERROR, entry]
                initial_square = work[_INITIAL_PRECISION, entry] * (deviation * deviation)
                square_difference += initial_square - work[_PRECISION, entry] * (error * error)
            total += (beta - betas[step]) * (log_std_ratio + 0.5 * square_difference)

            # Draw z given y.
            for slot in range(len(probabilities)):
                sign = 1.0 - 2 * features[row, slot]
                squares = squares_change(weights, slot, sign, work, _ERROR, _PRECISION, 0)
                change, flip_prior = -0.5 * beta * squares, 0.5 + sign * (probabilities[slot] - 0.5)
                if step >= _N_STEPS:
                    flip = flip_prior * exp(min(max(change, -600.0), 600.0))
                    probability = features[row, slot] + sign * flip / (flip + 1 - flip_prior)
                    means[row, slot] += probability / (len(stds) - _N_STEPS)
                if is_drawn(uniform(stream), flip_prior, change):
                    features[row, slot] ^= 1
                    add_scaled(work, _ERROR, sign, weights, slot)
        log_weights[row] = total
