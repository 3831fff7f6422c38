"""The likelihood of one column of a tile, for the regressions with one predictor per column.

Each function reads the column's predictors from the line ``line`` and the row weights from
``WEIGHT``. It adds the log-probabilities to ``LOG``, and leaves the weighted gradients in ``line``
and the weighted curvatures in ``line + BLOCK``. The sums for the column's own parameter are added
to ``sums``. Lanes past the last row count as missing cells. A missing count is evaluated as a zero
with a mean of zero, whose terms all vanish.
"""

import math

import numpy as np

from mixfa_kernels._numba.compiling import Array, borrowing, inlined, summing
from mixfa_kernels._numba.elementary import (
    LOG_ROOT_2PI,
    MAX_LIMIT,
    exp,
    horner,
    interval_moments,
    log,
    use_widest_vectors,
)
from mixfa_kernels._numba.vectors import with_width
from mixfa_kernels.regression.tiles import STRIDE, lanes_for

_MAX_LOG_MEAN = 600.0
BLOCK = 4  # the columns whose predictors a tile holds at once
LOG, WEIGHT, _FIRST, _SECOND, _THIRD, _GRADIENT, _CURVATURE, SCORES = range(8)
# Stirling's series for log Γ, ψ and ψ′ have these Bernoulli numbers, B₁₀ down to B₂.
_BERNOULLI = {10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
_LOG_GAMMA_SERIES = tuple(b / (n * (n - 1)) for n, b in _BERNOULLI.items())
_DIGAMMA_SERIES = tuple(b / n for n, b in _BERNOULLI.items())
_TRIGAMMA_SERIES = tuple(_BERNOULLI.values())


@inlined
def _load(target: Array, source: Array) -> None:
    for lane in range(len(source)):
        target[lane] = source[lane]
    for lane in range(len(source), lanes_for(len(source))):
        target[lane] = np.nan


@summing
def _store(tile: Array, line: int, count: int, sums: Array) -> None:
    """Weigh the derivatives, and add the totals of ``_FIRST`` and ``_SECOND`` to ``sums``."""
    state, block = with_width(tile, STRIDE), with_width(tile[line:], STRIDE)
    first = second = 0.0
    for lane in range(lanes_for(count)):
        weight = state[WEIGHT, lane]
        block[0, lane] = weight * state[_GRADIENT, lane]
        block[BLOCK, lane] = weight * state[_CURVATURE, lane]
        first += weight * state[_FIRST, lane]
        second += weight * state[_SECOND, lane]
    sums[0] += first
    sums[1] += second


@inlined
def _gaussian_cell(
    state: Array, lane: int, log_prob: float, mean: float, variance: float, noise: float
) -> None:
    """Record a cell whose standardised residual has this mean and variance."""
    observed, inverse = not np.isnan(state[_FIRST, lane]), 1 / noise
    state[LOG, lane] += log_prob + state[_THIRD, lane] if observed else 0.0
    state[_GRADIENT, lane] = mean * inverse if observed else 0.0
    state[_CURVATURE, lane] = (1 - variance) * inverse * inverse if observed else 0.0
    state[_FIRST, lane] = (mean * mean + variance) * noise * noise if observed else 0.0
    state[_SECOND, lane] = 0.0


@borrowing
def gaussian_column(
    tile: Array,
    line: int,
    lower: Array,
    upper: Array,
    log_jacobian: Array,
    noise: float,
    sums: Array,
) -> None:
    """Evaluate Gaussian points and intervals. sums[0] gains the expected squared residuals."""
    use_widest_vectors()
    state, count, intervals = with_width(tile, STRIDE), len(lower), 0
    for lane in range(count):
        intervals += lower[lane] < upper[lane]
    _load(state[_FIRST], lower)
    _load(state[_THIRD], log_jacobian)
    _load(state[_GRADIENT], tile[line, :count])
    inverse, log_peak = 1 / noise, -math.log(noise) - LOG_ROOT_2PI
    if intervals:
        _load(state[_SECOND], upper)
        for lane in range(lanes_for(count)):
            is_interval = state[_FIRST, lane] < state[_SECOND, lane]
            bottom = (state[_FIRST, lane] - state[_GRADIENT, lane]) * inverse
            top = (state[_SECOND, lane] - state[_GRADIENT, lane]) * inverse
            log_mass, mean, variance = interval_moments(bottom, top)
            log_prob = log_mass if is_interval else log_peak - 0.5 * bottom * bottom
            mean, variance = mean if is_interval else bottom, variance if is_interval else 0.0
            _gaussian_cell(state, lane, log_prob, mean, variance, noise)
    else:
        for lane in range(lanes_for(count)):
            mean = (state[_FIRST, lane] - state[_GRADIENT, lane]) * inverse
            _gaussian_cell(state, lane, log_peak - 0.5 * mean * mean, mean, 0.0, noise)
    _store(tile, line, count, sums)


@inlined
def _gamma_terms(x: float) -> tuple[float, float, float, float]:
    """Return log Γ(x + 8) − log √(2π), the product P = Γ(x + 8) / Γ(x), ψ(x) and ψ′(x), for x > 0.

    From 8 on, Stirling's series is accurate to 1e-12. With y = x (x + 7), the eight factors of P
    pair up as y (y + 6)(y + 10)(y + 12). The compiler drops the work for any result that is unused.
    """
    y, slope = x * (x + 7), 2 * x + 7
    product = y * horner((1.0, 28.0, 252.0, 720.0), y)
    shifted = x + 8
    both = 1 / (product * shifted)
    inverse, log_shifted = both * product, log(shifted)
    square = inverse * inverse
    first = horner((4.0, 84.0, 504.0, 720.0), y) * both * shifted  # P′ / P, in y
    second = horner((12.0, 168.0, 504.0), y) * both * shifted
    log_gamma = (
        (shifted - 0.5) * log_shifted - shifted + inverse * horner(_LOG_GAMMA_SERIES, square)
    )
    digamma = log_shifted - 0.5 * inverse - square * horner(_DIGAMMA_SERIES, square) - slope * first
    trigamma = inverse + square * (0.5 + inverse * horner(_TRIGAMMA_SERIES, square))
    return log_gamma, product, digamma, trigamma + slope**2 * (first**2 - second) - 2 * first


@borrowing
def poisson_column(tile: Array, line: int, counts: Array, sums: Array) -> None:
    """Evaluate Poisson counts, which add nothing to ``sums``."""
    use_widest_vectors()
    state = with_width(tile, STRIDE)
    _load(state[_THIRD], counts)
    _load(state[_GRADIENT], tile[line, : len(counts)])
    for lane in range(lanes_for(len(counts))):
        observed = not np.isnan(state[_THIRD, lane])
        count = state[_THIRD, lane] if observed else 0.0
        log_mean = state[_GRADIENT, lane] if observed else -MAX_LIMIT
        capped, at_count = min(log_mean, _MAX_LOG_MEAN), _gamma_terms(count + 1)
        mean = exp(capped) * (1 + (log_mean - capped))
        log_factorial = at_count[0] - log(at_count[1]) + LOG_ROOT_2PI if count > 0 else 0.0
        state[LOG, lane] += count * log_mean - mean - log_factorial
        state[_GRADIENT, lane], state[_CURVATURE, lane] = count - mean, mean
    _store(tile, line, len(counts), sums)


@borrowing
def negative_binomial_column(
    tile: Array, line: int, counts: Array, log_shape: float, sums: Array
) -> None:
    """Evaluate overdispersed counts. ``sums`` gains the log dispersion's score and information."""
    use_widest_vectors()
    state, shape, lanes = with_width(tile, STRIDE), math.exp(log_shape), lanes_for(len(counts))
    _load(state[_THIRD], counts)
    _load(state[_GRADIENT], tile[line, : len(counts)])
    for lane in range(lanes):
        observed = not np.isnan(state[_THIRD, lane])
        count = state[_THIRD, lane] if observed else 0.0
        logit = state[_GRADIENT, lane] - log_shape if observed else -MAX_LIMIT
        odds = exp(-abs(logit))
        larger = 1 / (1 + odds)
        log_total = log(1 + odds) + (odds - ((1 + odds) - 1)) * larger  # log1p
        p, q = larger if logit > 0 else odds * larger, odds * larger if logit > 0 else larger
        shape_log_q = -shape * (max(logit, 0.0) + log_total)
        gradient, curvature = count * q - shape * p, (count + shape) * p * q
        state[LOG, lane] += count * (min(logit, 0.0) - log_total) + shape_log_q
        state[_GRADIENT, lane], state[_CURVATURE, lane] = gradient, curvature
        state[_FIRST, lane], state[_THIRD, lane] = gradient - shape_log_q, count
        state[_SECOND, lane] = curvature - shape_log_q - 2 * shape * p
    at_shape = _gamma_terms(shape)
    log_gamma_shape = at_shape[0] - math.log(at_shape[1]) + LOG_ROOT_2PI
    for lane in range(lanes):
        count = state[_THIRD, lane]
        at_total, at_count = _gamma_terms(count + shape), _gamma_terms(count + 1)
        log_ways = at_total[0] - at_count[0] - log(at_total[1] / at_count[1]) - log_gamma_shape
        first = shape * (at_total[2] - at_shape[2])
        state[LOG, lane] += log_ways if count > 0 else 0.0
        state[_FIRST, lane] -= first
        state[_SECOND, lane] -= first + shape * shape * (at_total[3] - at_shape[3])
    _store(tile, line, len(counts), sums)
