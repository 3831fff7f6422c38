"""Gaussian regressions on the CPU, for cells that are points or intervals."""

import math
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels._numba.compiling import Array, borrowing, compiled
from mixfa_kernels._numba.elementary import (
    LOG_ROOT_2PI,
    interval_moments,
    use_widest_vectors,
)
from mixfa_kernels._numba.vectors import aligned_zeros, with_width
from mixfa_kernels.regression.tiles import (
    LANES,
    STRIDE,
    add_outer,
    add_product,
    fill,
    load_scores,
    run_in_jobs,
    store_gradient,
)

# A tile's first four lines hold the current column's state, and the scores follow.
_LOWER, _UPPER, _VARIANCE, _LOG, _SCORES = range(5)


def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``gaussian_regression``."""
    count, width = loadings.shape
    padded = pad(loadings, (0, -width % 4, 0, -count % 4))
    fixed = cells.permute(1, 2, 0), intercept, noise, padded
    regress = partial(_regress, *(part.contiguous().numpy(force=True) for part in fixed))
    log_prob, score_gradient, sums = run_in_jobs(regress, scores, sample_weight, (3, *padded.shape))
    if sample_weight is None:
        return log_prob, score_gradient
    gradient, curvature_sums, squares = sums[:, :count, :width]
    return log_prob, gradient, curvature_sums, squares[:, 0]


@borrowing
def _condition(tile: Array, log_noise: float, has_intervals: bool) -> None:
    """Condition the standardised residuals of one column on their cells, in place.

    On entry the lines hold the standardised limits, a flag for intervals (in ``_VARIANCE``) and the
    log-Jacobian (in ``_LOG``). On exit ``_LOWER`` holds the mean, ``_VARIANCE`` the variance and
    ``_LOG`` the log-probability.
    """
    use_widest_vectors()
    state = with_width(tile, STRIDE)
    if has_intervals:
        for lane in range(LANES):
            lower, upper = state[_LOWER, lane], state[_UPPER, lane]
            log_mass, mean, variance = interval_moments(lower, upper)
            point = -log_noise - LOG_ROOT_2PI - 0.5 * lower * lower
            is_interval = state[_VARIANCE, lane] > 0
            state[_LOG, lane] += log_mass if is_interval else point
            state[_LOWER, lane] = mean if is_interval else lower
            state[_VARIANCE, lane] = variance if is_interval else 0.0
    else:
        for lane in range(LANES):
            state[_LOG, lane] -= log_noise + LOG_ROOT_2PI + 0.5 * state[_LOWER, lane] ** 2


@compiled
def _regress(
    cells: Array,
    intercept: Array,
    noise: Array,
    loadings: Array,
    offset: int,
    scores: Array,
    sample_weight: Array,
    log_prob: Array,
    score_gradient: Array,
    sums: Array,
) -> None:
    """Run ``gaussian_regression`` on the rows from ``offset``, one tile at a time.

    ``cells`` is (3, columns, all rows). This fills ``log_prob`` and ``score_gradient``. If the
    latter is empty, it adds the gradient in the loadings to sums[0], and the curvature sums to
    sums[1]. The squares go to sums[2, :, 0].
    """
    zeros, loadings_t = np.zeros(loadings.shape[1]), loadings.T.copy()
    gradient_line, predictor_line = _SCORES + len(zeros), _SCORES + 2 * len(zeros)
    curvature_line = predictor_line + len(loadings)
    tile = aligned_zeros(curvature_line + len(loadings), STRIDE)
    state = with_width(tile, STRIDE)
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        logs, tile_weight = log_prob[start : start + count], sample_weight[start : start + count]
        load_scores(tile, _SCORES, scores[start : start + count])
        fill(tile, predictor_line, intercept)
        add_product(tile, predictor_line, loadings, _SCORES)
        for column in range(len(noise)):
            rows = slice(offset + start, offset + start + count)
            lower, upper = cells[0, column, rows], cells[1, column, rows]
            log_jacobian, inverse_sd = cells[2, column, rows], 1 / noise[column]
            predictor, curvature = tile[predictor_line + column], tile[curvature_line + column]
            intervals = 0
            for lane in range(count):
                state[_LOWER, lane] = (lower[lane] - predictor[lane]) * inverse_sd
                state[_UPPER, lane] = (upper[lane] - predictor[lane]) * inverse_sd
            for lane in range(count):
                state[_LOG, lane] = log_jacobian[lane]
                state[_VARIANCE, lane] = lower[lane] < upper[lane]
                intervals += lower[lane] < upper[lane]
            _condition(tile, math.log(noise[column]), intervals > 0)
            squares = 0.0
            # From here on, the predictor line holds the weighted gradient in the predictor.
            predictor[count:], curvature[count:] = 0.0, 0.0
            for lane in range(count):
                observed = not np.isnan(lower[lane])
                mean, variance = state[_LOWER, lane] if observed else 0.0, state[_VARIANCE, lane]
                logs[lane] += state[_LOG, lane] if observed else 0.0
                predictor[lane] = tile_weight[lane] * mean * inverse_sd
                curvature[lane] = (
                    tile_weight[lane] * (observed - variance) * inverse_sd * inverse_sd
                )
                squares += tile_weight[lane] * (mean * mean + variance)
            sums[2, column, 0] += squares * noise[column] ** 2
        if len(score_gradient):
            fill(tile, gradient_line, zeros)
            add_product(tile, gradient_line, loadings_t, predictor_line)
            store_gradient(tile, gradient_line, score_gradient[start : start + count])
        else:
            add_outer(sums[0], tile, predictor_line, _SCORES)
            add_outer(sums[1], tile, curvature_line, _SCORES)
