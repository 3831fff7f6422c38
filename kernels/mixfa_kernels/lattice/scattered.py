"""The CPU backend's integrand at scattered points, with the expectations that go with it.

The functions take one problem, and their arguments are those of integrand.py. ``points`` is
(points, rank).
"""

import numpy as np

from mixfa_kernels._numba.compiling import Array, borrowing, compiled
from mixfa_kernels._numba.elementary import exp, use_widest_vectors
from mixfa_kernels._numba.lanes import load, reciprocal, splat, store
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.lattice.integrand import (
    MAX_EXPONENT,
    MAX_LOG_WEIGHT,
    TILE,
    fill_factors,
    fill_tile,
    move_to_logs,
)

_WIDTH = 8  # the moments of an entry are padded to a multiple of this


@borrowing
def _evaluate_tile(
    bias: Array, loadings: Array, starts: Array, tile: Array, factors: Array, lines: Array
) -> None:
    """Set ``lines[0]`` to f at the tile's points, and ``factors`` to the levels' probabilities.

    ``lines`` is (2, TILE), and its second row is scratch space.
    """
    use_widest_vectors()
    logs, products, variables = lines[:1], lines[1:], len(starts) - 1
    fill_factors(bias, loadings, starts, tile, factors, logs)
    # The sum over L levels is from 1/√2 to L√2, so the log of a product is at most about the
    # number of its entries in size.
    product, since = splat(1.0, TILE), 0
    for variable in range(variables):
        entries = range(np.uint64(starts[variable]), np.uint64(starts[variable + 1]))
        level_sum = first_level = load(factors, len(bias) + variable, TILE)
        for entry in entries:
            level_sum += load(factors, entry, TILE)
        inverse = reciprocal(level_sum)
        for entry in entries:
            store(factors, entry, load(factors, entry, TILE) * inverse)
        store(factors, len(bias) + variable, first_level * inverse)
        product *= level_sum
        if starts[variable + 1] - since > MAX_EXPONENT or variable == variables - 1:
            store(products, 0, product)
            move_to_logs(products, logs)
            product, since = splat(1.0, TILE), starts[variable + 1]
    for axis in range(len(tile)):
        coordinate = load(tile, axis, TILE)
        store(logs, 0, load(logs, 0, TILE) - 0.5 * coordinate * coordinate)


@compiled
def _room(bias: Array, starts: Array, points: Array) -> tuple[Array, Array, Array]:
    """Allocate the ``tile``, ``factors`` and ``lines`` of `_evaluate_tile`."""
    factors = aligned_zeros(len(bias) + len(starts) - 1, TILE)
    return aligned_zeros(points.shape[1], TILE), factors, aligned_zeros(2, TILE)


@compiled
def log_integrand(bias: Array, loadings: Array, starts: Array, points: Array) -> Array:
    """Return f(z) = −½|z|² + Σ log S_j(z), (points,)."""
    result = np.empty(len(points))
    tile, factors, lines = _room(bias, starts, points)
    for first in range(0, len(points), TILE):
        count = fill_tile(points, first, tile)
        _evaluate_tile(bias, loadings, starts, tile, factors, lines)
        for index in range(count):
            result[first + index] = lines[0, index]
    return result


@compiled
def level_probabilities(bias: Array, loadings: Array, starts: Array, points: Array) -> Array:
    """Return the probability of each variable's levels given z, (q + variables, points)."""
    tile, factors, lines = _room(bias, starts, points)
    result = np.empty((len(factors), len(points)))
    for first in range(0, len(points), TILE):
        count = fill_tile(points, first, tile)
        _evaluate_tile(bias, loadings, starts, tile, factors, lines)
        for variable in range(len(starts) - 1):
            for entry in range(starts[variable] - 1, starts[variable + 1]):
                source = factors[entry if entry >= starts[variable] else len(bias) + variable]
                target = result[entry + variable + 1, first:]
                for index in range(count):
                    target[index] = source[index]
    return result


@compiled
def mean_shift(bias: Array, loadings: Array, starts: Array, points: Array) -> Array:
    """Return Gᵀ E[y | z] = z + ∇f(z), (points, rank)."""
    result = np.empty(points.shape)
    tile, factors, lines = _room(bias, starts, points)
    for first in range(0, len(points), TILE):
        count = fill_tile(points, first, tile)
        _evaluate_tile(bias, loadings, starts, tile, factors, lines)
        for axis in range(len(tile)):
            shifted = splat(0.0, TILE)
            for entry in range(len(bias)):
                shifted += loadings[entry, axis] * load(factors, entry, TILE)
            store(lines, 1, shifted)
            for index in range(count):
                result[first + index, axis] = lines[1, index]
    return result


@compiled
def weighted_moments(
    bias: Array, loadings: Array, starts: Array, points: Array, logs: Array
) -> Array:
    """Add f to the points' log-weights ``logs``, and return E[y (z, 1)ᵀ] under those weights."""
    size, rank = loadings.shape
    vectors = rank // _WIDTH + 1
    tile, factors, lines = _room(bias, starts, points)
    sums, weighted = aligned_zeros(size, vectors * _WIDTH), aligned_zeros(TILE, vectors * _WIDTH)
    origin, mass = -np.inf, 0.0  # sums are in units of exp(origin)
    for first in range(0, len(points), TILE):
        count, peak = fill_tile(points, first, tile), -np.inf
        _evaluate_tile(bias, loadings, starts, tile, factors, lines)
        for index in range(count):
            logs[first + index] += lines[0, index]
            peak = max(peak, logs[first + index])
        if peak > origin + MAX_LOG_WEIGHT:
            shrinkage, origin = exp(origin - peak), peak
            mass *= shrinkage
            for row in range(size * vectors):
                store(sums, row, shrinkage * load(sums, row, _WIDTH))
        for index in range(TILE):
            weight = exp(logs[first + index] - origin) if index < count else 0.0
            mass, weighted[index, rank] = mass + weight, weight
            for axis in range(rank):
                weighted[index, axis] = weight * tile[axis, index]
        for vector in range(vectors):
            for entry in range(size):
                row = entry * vectors + vector
                even, odd = load(sums, row, _WIDTH), splat(0.0, _WIDTH)
                for index in range(0, TILE, 2):
                    at = index * vectors + vector
                    even += factors[entry, index] * load(weighted, at, _WIDTH)
                    odd += factors[entry, index + 1] * load(weighted, at + vectors, _WIDTH)
                store(sums, row, even + odd)
    moments = np.empty((size, rank + 1))
    for entry in range(size):
        for axis in range(rank + 1):
            moments[entry, axis] = sums[entry, axis] / mass
    return moments
