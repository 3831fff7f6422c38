"""A new row's features, by annealed importance sampling (Neal, 2001).

Within the limits that the cells set on the pseudo-observations y, the tempered distributions are

    f_β(z, y) = p(z) · N(y; centre, std²)^(1 − β) · N(y; bias + z B, noise²)^β.

At β = 0 the features have their prior, and y does not depend on them. Each step raises β, adds
log f_new − log f_old to the log-weight, and makes a Gibbs sweep. The weight is unbiased for p(row).
"""

from typing import NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, exp, log
from mixfa_kernels.regression.gaussian import interval_moments
from mixfa_kernels.streams import Array, is_drawn, reseed, scramble, truncated_normal, uniform
from mixfa_kernels.vectors import add_scaled, squares_change

_N_STEPS = 20


class Target(NamedTuple):
    """One posterior draw, and the Gaussian at which annealing starts."""

    weights: Array  # (features, padded pseudo-observations)
    bias: Array  # (pseudo-observations,)
    noise: Array  # standard deviations, which are one for a categorical level
    probabilities: Array  # (features,), the prior probability of each
    centre: Array  # (pseudo-observations,), the initial Gaussian's mean
    std: Array  # and its standard deviation
    # (levels, nodes): a quadrature for a level's pseudo-observation where it is the largest
    maximum_nodes: Array
    maximum_cdf: Array  # its cumulative weights, which end at the level's probability


@compiled
def content_seeds(cells: Cells) -> Array:
    """A hash of each row's cells, rounded so that a change of units does not change it."""
    seeds = np.empty(len(cells.lower), np.int64)
    for row in range(len(seeds)):
        state = np.uint64(1)
        for entry in range(cells.lower.shape[1]):
            limit = min(max(cells.upper[row, entry], -1e9), 1e9)
            rounded = (
                -1
                if np.isnan(cells.upper[row, entry])
                else 2 * np.int64(np.floor(limit * 1e5 + 0.3))
            )
            state = scramble(state + np.uint64(rounded))
        for column in range(cells.codes.shape[1]):
            state = scramble(state + np.uint64(cells.codes[row, column] + 2))
        seeds[row] = np.int64(state >> np.uint64(1))
    return seeds


@inlined
def _redraw(
    stream: Array,
    work: Array,
    entry: int,
    centre: Array,
    predictor_weight: Array,
    stds: Array,
    lower: float,
    upper: float,
) -> None:
    """Draw one y from its tempered Gaussian, truncated to (lower, upper), and update its error."""
    predictor, std = work[0, entry] + work[2, entry], stds[entry]
    mean, inverse = centre[entry] + predictor_weight[entry] * (predictor - centre[entry]), 1 / std
    y = mean + std * truncated_normal(stream, (lower - mean) * inverse, (upper - mean) * inverse)
    work[0, entry], work[2, entry] = predictor - y, y


@borrowing
def _initialise_row(
    cells: Cells, row: int, target: Target, y: Array, observed: Array, stream: Array
) -> float:
    """Mark the observed cells, draw the categorical maxima, and return log p(row) at β = 0."""
    total = 0.0
    for entry in range(cells.starts[0]):
        lower, upper = cells.lower[row, entry], cells.upper[row, entry]
        centre, std = target.centre[entry], target.std[entry]
        observed[entry], y[entry] = not np.isnan(lower), 0.0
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


@compiled
def anneal_rows(
    cells: Cells,
    target: Target,
    seeds: Array,
    number: int,
    n_averaged: int,
    features: Array,
    means: Array,
    log_weights: Array,
) -> None:
    """Fill ``features``, (rows, features), and ``log_weights``, (rows,), with run ``number``.

    The run goes on for ``n_averaged`` sweeps at β = 1, which leave its weight valid. ``means``,
    shaped like ``features``, gains the mean over them of each feature's conditional probability.
    """
    size = len(target.bias)
    work, stream = np.zeros((4, target.weights.shape[1])), np.empty(1, np.uint64)
    # At each β, y is N(centre + predictor_weight · (predictor − centre), std²) within its limits.
    # tables[0] has std, and tables[1] has predictor_weight.
    tables = np.empty((2, _N_STEPS + n_averaged, size))
    for step in range(_N_STEPS + n_averaged):
        for entry in range(size):
            likelihood_precision = _inverse_temperature(step) / target.noise[entry] ** 2
            total_precision = (
                likelihood_precision + (1 - _inverse_temperature(step)) / target.std[entry] ** 2
            )
            tables[0, step, entry], tables[1, step, entry] = (
                total_precision**-0.5,
                likelihood_precision / total_precision,
            )
    for row in range(len(seeds)):
        reseed(stream, seeds[row], number)
        log_weights[row] = _anneal(cells, row, target, tables, features, means, work, stream)


@inlined
def _inverse_temperature(step: int) -> float:
    """β rises quadratically, as the distribution changes fastest near β = 0."""
    return min(step / _N_STEPS, 1.0) ** 2


@borrowing
def _anneal(
    cells: Cells,
    row: int,
    target: Target,
    tables: Array,
    features: Array,
    means: Array,
    work: Array,
    stream: Array,
) -> float:
    """Anneal one row: set its features, and return its log-weight."""
    size, starts, stds, predictor_weight = len(target.bias), cells.starts, tables[0], tables[1]
    errors, y = work[0], work[2]  # errors: predictor − y
    precision, initial_precision = work[1], work[3]  # zero for a missing cell
    total = _initialise_row(cells, row, target, y, precision, stream) + cells.log_jacobian[row]
    log_std_ratio = 0.0
    for entry in range(size):
        if precision[entry] and target.std[entry] != target.noise[entry]:
            log_std_ratio += log(target.std[entry] / target.noise[entry])
        errors[entry] = target.bias[entry] - y[entry]
        initial_precision[entry] = precision[entry] / target.std[entry] ** 2
        precision[entry] /= target.noise[entry] ** 2
    for slot in range(len(target.probabilities)):
        features[row, slot] = uniform(stream) < target.probabilities[slot]
        add_scaled(work, 0, features[row, slot], target.weights, slot)

    for step in range(len(stds)):
        # Draw y given z.
        for entry in range(starts[0]):
            lower, upper = cells.lower[row, entry], cells.upper[row, entry]
            if lower < upper:
                _redraw(
                    stream,
                    work,
                    entry,
                    target.centre,
                    predictor_weight[step],
                    stds[step],
                    lower,
                    upper,
                )
        for column in range(len(starts) - 1):
            if cells.codes[row, column] >= 0:
                chosen, highest = starts[column] + cells.codes[row, column], -np.inf
                tempered = target.centre, predictor_weight[step], stds[step]
                for entry in range(starts[column], starts[column + 1]):
                    if entry != chosen:
                        _redraw(stream, work, entry, *tempered, -np.inf, y[chosen])
                        highest = max(highest, y[entry])
                _redraw(stream, work, chosen, *tempered, highest, np.inf)

        # Raise β, and update the log-weight.
        beta, square_difference = _inverse_temperature(step + 1), 0.0
        for entry in range(size):
            initial_square = initial_precision[entry] * (y[entry] - target.centre[entry]) ** 2
            square_difference += initial_square - precision[entry] * errors[entry] ** 2
        total += (beta - _inverse_temperature(step)) * (log_std_ratio + 0.5 * square_difference)

        # Draw z given y.
        for slot in range(len(target.probabilities)):
            sign = 1.0 - 2 * features[row, slot]
            change = -0.5 * beta * squares_change(target.weights, slot, sign, work, 0, 1)
            flip_prior = 0.5 + sign * (target.probabilities[slot] - 0.5)
            if step >= _N_STEPS:
                flip = flip_prior * exp(min(max(change, -600.0), 600.0))
                probability = features[row, slot] + sign * flip / (flip + 1 - flip_prior)
                means[row, slot] += probability / (len(stds) - _N_STEPS)
            if is_drawn(uniform(stream), flip_prior, change):
                features[row, slot] ^= 1
                add_scaled(work, 0, sign, target.weights, slot)
    return total
