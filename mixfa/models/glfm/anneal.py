"""A new row's features, by annealed importance sampling (Neal, 2001).

It starts from the features' prior, with the pseudo-observations under a Gaussian that ignores the
features. Each step gives the true likelihood more say, and the weight is unbiased for p(row).
"""

from typing import NamedTuple

import numpy as np

from mixfa.models.glfm.cells import Cells
from mixfa_kernels.compiling import borrowing, compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, log
from mixfa_kernels.regression.gaussian import interval_moments
from mixfa_kernels.streams import Array, is_drawn, reseed, scramble, truncated_normal, uniform
from mixfa_kernels.vectors import add_scaled, growth

_STEPS = 20


class Target(NamedTuple):
    weights: Array  # (features, padded pseudo-observations)
    bias: Array
    noise: Array  # deviations, which are one for a category's
    shares: Array
    centre: Array  # of the starting Gaussian
    spread: Array
    top_nodes: (
        Array  # (levels, nodes): a quadrature for the level's value, given that it is largest
    )
    top_sums: Array  # its running weights, which end at the level's probability


@compiled
def content_seeds(cells: Cells) -> Array:
    """A hash of each row's cells, rounded so that a change of units does not change it."""
    seeds = np.empty(len(cells.lower), np.int64)
    for row in range(len(seeds)):
        word = np.uint64(1)
        for entry in range(cells.lower.shape[1]):
            limit = min(max(cells.upper[row, entry], -1e9), 1e9)
            rounded = (
                -1
                if np.isnan(cells.upper[row, entry])
                else 2 * np.int64(np.floor(limit * 1e5 + 0.3))
            )
            word = scramble(word + np.uint64(rounded))
        for column in range(cells.codes.shape[1]):
            word = scramble(word + np.uint64(cells.codes[row, column] + 2))
        seeds[row] = np.int64(word >> np.uint64(1))
    return seeds


@inlined
def _redraw(
    stream: Array,
    work: Array,
    entry: int,
    centre: Array,
    trust: Array,
    spreads: Array,
    lower: float,
    upper: float,
) -> None:
    predictor, spread = work[0, entry] + work[2, entry], spreads[entry]
    mean, inverse = centre[entry] + trust[entry] * (predictor - centre[entry]), 1 / spread
    y = mean + spread * truncated_normal(stream, (lower - mean) * inverse, (upper - mean) * inverse)
    work[0, entry], work[2, entry] = predictor - y, y


@borrowing
def _begin(cells: Cells, row: int, target: Target, y: Array, seen: Array, stream: Array) -> float:
    """Mark the row's cells, draw its tops, and return its log-probability at the start."""
    total = 0.0
    for entry in range(cells.starts[0]):
        lower, upper = cells.lower[row, entry], cells.upper[row, entry]
        centre, spread = target.centre[entry], target.spread[entry]
        seen[entry], y[entry] = not np.isnan(lower), 0.0
        if lower == upper:
            y[entry] = lower
            total -= 0.5 * ((lower - centre) / spread) ** 2 + log(ROOT_2PI * spread)
        elif lower < upper:
            total += interval_moments((lower - centre) / spread, (upper - centre) / spread)[0]
    for column in range(cells.codes.shape[1]):
        code = cells.codes[row, column]
        for entry in range(cells.starts[column], cells.starts[column + 1]):
            seen[entry], y[entry] = code >= 0, 0.0
        if code >= 0:
            level, node = cells.starts[column] + code - cells.starts[0], 0
            mark = uniform(stream) * target.top_sums[level, -1]
            while target.top_sums[level, node] < mark:
                node += 1
            y[cells.starts[0] + level] = target.top_nodes[level, node]
            total += log(target.top_sums[level, -1] + 1e-300)
    return total


@compiled
def anneal_rows(
    cells: Cells, target: Target, seeds: Array, number: int, features: Array, log_weights: Array
) -> None:
    size = len(target.bias)
    work, stream = np.zeros((4, target.weights.shape[1])), np.empty(1, np.uint64)
    # At each heat, y is N(centre + trust · (predictor − centre), spread²) within its limits.
    tables = np.empty((2, _STEPS, size))
    for step in range(_STEPS):
        for entry in range(size):
            sharp = _heat(step) / target.noise[entry] ** 2
            both = sharp + (1 - _heat(step)) / target.spread[entry] ** 2
            tables[0, step, entry], tables[1, step, entry] = both**-0.5, sharp / both
    for row in range(len(seeds)):
        reseed(stream, seeds[row], number)
        log_weights[row] = _anneal(cells, row, target, tables, features, work, stream)


@inlined
def _heat(step: int) -> float:
    return (step / _STEPS) ** 2


@borrowing
def _anneal(
    cells: Cells,
    row: int,
    target: Target,
    tables: Array,
    features: Array,
    work: Array,
    stream: Array,
) -> float:
    size, starts, spreads, trust = len(target.bias), cells.starts, tables[0], tables[1]
    errors, precision, y, broad = work[0], work[1], work[2], work[3]  # errors: predictor − y
    total = _begin(cells, row, target, y, precision, stream) + cells.log_jacobian[row]
    log_ratio = 0.0
    for entry in range(size):
        if precision[entry] and target.spread[entry] != target.noise[entry]:
            log_ratio += log(target.spread[entry] / target.noise[entry])
        errors[entry] = target.bias[entry] - y[entry]
        broad[entry] = precision[entry] / target.spread[entry] ** 2
        precision[entry] /= target.noise[entry] ** 2
    for slot in range(len(target.shares)):
        features[row, slot] = uniform(stream) < target.shares[slot]
        add_scaled(work, 0, features[row, slot], target.weights, slot)

    for step in range(_STEPS):
        for entry in range(starts[0]):
            lower, upper = cells.lower[row, entry], cells.upper[row, entry]
            if lower < upper:
                _redraw(
                    stream, work, entry, target.centre, trust[step], spreads[step], lower, upper
                )
        for column in range(len(starts) - 1):
            if cells.codes[row, column] >= 0:
                chosen, highest = starts[column] + cells.codes[row, column], -np.inf
                fixed = target.centre, trust[step], spreads[step]
                for entry in range(starts[column], starts[column + 1]):
                    if entry != chosen:
                        _redraw(stream, work, entry, *fixed, -np.inf, y[chosen])
                        highest = max(highest, y[entry])
                _redraw(stream, work, chosen, *fixed, highest, np.inf)

        heat, gain = _heat(step + 1), 0.0
        for entry in range(size):
            from_start = broad[entry] * (y[entry] - target.centre[entry]) ** 2
            gain += from_start - precision[entry] * errors[entry] ** 2
        total += (heat - _heat(step)) * (log_ratio + 0.5 * gain)
        for slot in range(len(target.shares)):
            sign = 1.0 - 2 * features[row, slot]
            change = -0.5 * heat * growth(target.weights, slot, sign, work, 0, 1)
            if is_drawn(uniform(stream), 0.5 + sign * (target.shares[slot] - 0.5), change):
                features[row, slot] ^= 1
                add_scaled(work, 0, sign, target.weights, slot)
    return total
