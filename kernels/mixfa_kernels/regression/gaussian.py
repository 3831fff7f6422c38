"""Gaussian regressions on the CPU, for cells that are points or intervals."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels.compiling import compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, exp, log, mills, use_widest_vectors
from mixfa_kernels.regression.tiles import (
    LANES,
    ROWS_PER_JOB,
    Array,
    add_outer,
    add_product,
    aligned_tile,
    fill,
    lines,
    load_scores,
    store_slopes,
)
from mixfa_kernels.threads import on_threads

_LOG_ROOT_2PI = math.log(ROOT_2PI)
_FAR, _NARROW = 1e9, 1e-6
_LOWER, _UPPER, _VARIANCE, _LOG, _FIRST = range(5)


def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For cells ~ N(intercept + scores @ loadingsᵀ, noise²), in float64, and not differentiable.

    ``cells`` is (rows, 3, columns): the limits, which are equal for a point and NaN for a gap, and
    a point's log-Jacobian. The first two results are as in ``softmax_regression``. Given weights,
    the others are the weighted sums of curvature × scores, and of the expected squared residuals.
    """
    (count, width), by_column = loadings.shape, weights is not None
    padded = pad(loadings, (0, -width % 4, 0, -count % 4)).numpy(force=True)
    mass = scores.new_ones(len(scores)) if weights is None else weights
    fixed = [
        part.contiguous().numpy(force=True) for part in (cells.permute(1, 2, 0), intercept, noise)
    ]
    inputs = [part.contiguous().numpy(force=True) for part in (scores, mass)]
    log_prob, by_row = np.zeros(len(scores)), np.empty((0 if by_column else len(scores), width))

    def work(start: int) -> Array:
        rows, sums = slice(start, start + ROWS_PER_JOB), np.zeros((3, *padded.shape))
        own = [part[rows] for part in (*inputs, log_prob, by_row)]
        _regress(start, *fixed, padded, *own, sums)
        return sums

    sums = torch.from_numpy(np.sum(on_threads(work, range(0, len(scores), ROWS_PER_JOB)), 0))
    gradient, leverage, squares = sums[:, :count, :width]
    gradient = gradient if by_column else torch.from_numpy(by_row)
    return torch.from_numpy(log_prob), gradient, leverage, squares[:, 0]


@inlined
def interval_moments(lower: float, upper: float) -> tuple[float, float, float]:
    """An interval's log-mass, and the mean and variance of a standard normal within it."""
    lower, upper = max(lower, -_FAR), min(upper, _FAR)
    side = 1.0 if lower + upper > 0 else -1.0
    near, far = min(side * lower, side * upper), max(side * lower, side * upper)
    # Everything is divided by the density at the interval's highest point, so nothing underflows.
    top = max(near, 0.0)
    at_near, at_far = exp(0.5 * (top - near) * (top + near)), exp(0.5 * (top - far) * (top + far))
    tail = mills(abs(near)) * at_near
    mass = (tail if near >= 0 else 1 - tail) - mills(far) * at_far
    width = far - near
    mass = width * 0.5 * (at_near + at_far) / ROOT_2PI if width < _NARROW else mass
    mass = max(mass, 1e-300)
    at_near, at_far = at_near / (ROOT_2PI * mass), at_far / (ROOT_2PI * mass)
    mean = min(max(at_near - at_far, near), far)
    variance = 1 + (near - mean) * at_near - (far - mean) * at_far
    variance = min(max(variance, 0.0), min(width * width / 12, 1.0))
    return log(mass) - 0.5 * top * top, side * mean, variance


@compiled
def _condition(tile: Array, log_noise: float, has_intervals: bool) -> None:
    """From limits and log-Jacobians to each residual's mean and variance, and log-probabilities."""
    use_widest_vectors()
    own = lines(tile, 0)
    if has_intervals:
        for lane in range(LANES):
            lower, upper = own[_LOWER, lane], own[_UPPER, lane]
            log_mass, mean, variance = interval_moments(lower, upper)
            point = own[_LOG, lane] - log_noise - _LOG_ROOT_2PI - 0.5 * lower * lower
            wide = own[_VARIANCE, lane] > 0
            own[_LOG, lane] = log_mass if wide else point
            own[_LOWER, lane] = mean if wide else lower
            own[_VARIANCE, lane] = variance if wide else 0.0
    else:
        for lane in range(LANES):
            own[_LOG, lane] -= log_noise + _LOG_ROOT_2PI + 0.5 * own[_LOWER, lane] ** 2


@compiled
def _regress(
    offset: int,
    cells: Array,
    intercept: Array,
    noise: Array,
    loadings: Array,
    scores: Array,
    mass: Array,
    log_prob: Array,
    by_row: Array,
    sums: Array,
) -> None:
    zeros, backwards = np.zeros(loadings.shape[1]), loadings.T.copy()
    slopes, pulls = _FIRST + len(zeros), _FIRST + 2 * len(zeros)
    curvatures = pulls + len(loadings)
    tile = aligned_tile(curvatures + len(loadings))
    own = lines(tile, 0)
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        logs, weights = log_prob[start : start + count], mass[start : start + count]
        load_scores(tile, _FIRST, scores[start : start + count])
        fill(tile, pulls, intercept)
        add_product(tile, pulls, loadings, _FIRST)
        for column in range(len(noise)):
            rows = slice(offset + start, offset + start + count)
            lower, upper, log_jacobian = (
                cells[0, column, rows],
                cells[1, column, rows],
                cells[2, column, rows],
            )
            pull, curvature, inverse = (
                tile[pulls + column],
                tile[curvatures + column],
                1 / noise[column],
            )
            intervals = 0
            for lane in range(count):
                own[_LOWER, lane] = (lower[lane] - pull[lane]) * inverse
                own[_UPPER, lane] = (upper[lane] - pull[lane]) * inverse
            for lane in range(count):
                own[_LOG, lane], own[_VARIANCE, lane] = (
                    log_jacobian[lane],
                    lower[lane] < upper[lane],
                )
                intervals += lower[lane] < upper[lane]
            _condition(tile, math.log(noise[column]), intervals > 0)
            squares = 0.0
            pull[count:], curvature[count:] = 0.0, 0.0
            for lane in range(count):
                seen = not np.isnan(lower[lane])
                mean, variance = own[_LOWER, lane] if seen else 0.0, own[_VARIANCE, lane]
                logs[lane] += own[_LOG, lane] if seen else 0.0
                pull[lane] = weights[lane] * mean * inverse
                curvature[lane] = weights[lane] * (seen - variance) * inverse * inverse
                squares += weights[lane] * (mean * mean + variance)
            sums[2, column, 0] += squares * noise[column] ** 2
        if len(by_row):
            fill(tile, slopes, zeros)
            add_product(tile, slopes, backwards, pulls)
            store_slopes(tile, slopes, by_row[start : start + count])
        else:
            add_outer(sums[0], tile, pulls, _FIRST)
            add_outer(sums[1], tile, curvatures, _FIRST)
