"""The optimised CPU backend, with the matrix products and the likelihood fused on one tile."""

import math
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels._numba.compiling import Array, borrowing, compiled
from mixfa_kernels._numba.elementary import (
    LOG_ROOT_2PI,
    exp,
    interval_moments,
    log,
    use_widest_vectors,
)
from mixfa_kernels._numba.loops import add_scaled
from mixfa_kernels._numba.vectors import aligned_zeros, with_width
from mixfa_kernels.regression.tiles import (
    LANES,
    STRIDE,
    Job,
    add_outer,
    add_product,
    fill,
    load_scores,
    run_in_jobs,
    store_gradient,
)

# A tile's first four lines hold the current column's state, and the scores follow.
_LOWER, _UPPER, _VARIANCE, _LOG, _SCORES = range(5)
_PEAK, _TOTAL, _WEIGHT = range(3)  # what the first three lines hold for a softmax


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
    regress = partial(_regress_gaussian, *(part.contiguous().numpy(force=True) for part in fixed))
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
def _regress_gaussian(
    cells: Array, intercept: Array, noise: Array, loadings: Array, job: Job
) -> None:
    """Run ``gaussian_regression`` on a job's rows, one tile at a time.

    ``cells`` is (3, columns, all rows). This fills ``log_prob`` and ``score_gradient``. If the
    latter is empty, it adds the gradient in the loadings to sums[0], and the curvature sums to
    sums[1]. The squares go to sums[2, :, 0].
    """
    offset, scores, sample_weight, log_prob, score_gradient, sums = job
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
                observed, weight = not np.isnan(lower[lane]), tile_weight[lane]
                mean, variance = state[_LOWER, lane] if observed else 0.0, state[_VARIANCE, lane]
                logs[lane] += state[_LOG, lane] if observed else 0.0
                predictor[lane] = weight * mean * inverse_sd
                curvature[lane] = weight * (observed - variance) * inverse_sd * inverse_sd
                squares += weight * (mean * mean + variance)
            sums[2, column, 0] += squares * noise[column] ** 2
        if len(score_gradient):
            fill(tile, gradient_line, zeros)
            add_product(tile, gradient_line, loadings_t, predictor_line)
            store_gradient(tile, gradient_line, score_gradient[start : start + count])
        else:
            add_outer(sums[0], tile, predictor_line, _SCORES)
            add_outer(sums[1], tile, curvature_line, _SCORES)


def softmax_regression(
    codes: Tensor,
    levels: list[int],
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``softmax_regression``, on levels padded to multiples of four."""
    width, starts = loadings.shape[1], np.cumsum([0, *(count + -count % 4 for count in levels)])
    entries = np.concatenate([starts[i] + np.arange(count) for i, count in enumerate(levels)])
    padded = np.zeros((starts[-1], width + -width % 4))
    padded[entries, :width] = loadings.numpy(force=True)
    padded_intercept = np.full(starts[-1], -np.inf)
    padded_intercept[entries] = intercept.numpy(force=True)
    fixed = codes.contiguous().numpy(force=True), starts, padded, padded_intercept
    shape = (0 if sample_weight is None else 2, *padded.shape)
    regress = partial(_regress_softmax, *fixed)
    log_prob, score_gradient, sums = run_in_jobs(regress, scores, sample_weight, shape)
    if sample_weight is None:
        return log_prob, score_gradient
    observed, expected = sums[:, entries, :width]
    return log_prob, observed - expected, expected


@borrowing
def _normalise(tile: Array, first: int, last: int) -> None:
    """Replace the logits in lines ``first`` to ``last`` by probabilities times the row weights.

    The log-normaliser is subtracted from the line ``_LOG``, which holds the observed level's logit.
    """
    use_widest_vectors()
    state = with_width(tile, STRIDE)
    for lane in range(LANES):
        state[_PEAK, lane], state[_TOTAL, lane] = -np.inf, 0.0
    for level in range(first, last, 4):
        logits = with_width(tile[level:], STRIDE)
        for lane in range(LANES):
            a, b = max(logits[0, lane], logits[1, lane]), max(logits[2, lane], logits[3, lane])
            state[_PEAK, lane] = max(state[_PEAK, lane], max(a, b))
    for level in range(first, last, 2):
        logits = with_width(tile[level:], STRIDE)
        for lane in range(LANES):
            a = exp(logits[0, lane] - state[_PEAK, lane])
            b = exp(logits[1, lane] - state[_PEAK, lane])
            logits[0, lane], logits[1, lane] = a, b
            state[_TOTAL, lane] += a + b
    for lane in range(LANES):
        state[_LOG, lane] -= state[_PEAK, lane] + log(state[_TOTAL, lane])
        state[_TOTAL, lane] = state[_WEIGHT, lane] / state[_TOTAL, lane]
    for level in range(first, last):
        line = tile[level]
        for lane in range(LANES):
            line[lane] *= state[_TOTAL, lane]


@compiled
def _regress_softmax(
    codes: Array, starts: Array, loadings: Array, intercept: Array, job: Job
) -> None:
    """Run ``softmax_regression`` on a job's rows, one tile at a time.

    This fills ``log_prob`` and ``score_gradient``. If the latter is empty, it adds Yᵀ (w · scores)
    to level_sums[0], and Pᵀ (w · scores) to level_sums[1].
    """
    offset, scores, sample_weight, log_prob, score_gradient, level_sums = job
    width, zeros = scores.shape[1], np.zeros(loadings.shape[1])
    gradient_line, logit_line = _SCORES + len(zeros), _SCORES + 2 * len(zeros)
    tile = aligned_zeros(logit_line + np.diff(starts).max(), STRIDE)
    loadings_t = -loadings.T
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        load_scores(tile, _SCORES, scores[start : start + count])
        fill(tile, gradient_line, zeros)
        for column in range(len(starts) - 1):
            first, last = starts[column : column + 2]
            fill(tile, logit_line, intercept[first:last])
            add_product(tile, logit_line, loadings[first:last], _SCORES)
            fill(tile, _WEIGHT, zeros[:2])
            for lane in range(count):
                code = codes[offset + start + lane, column]
                if not np.isnan(code):
                    tile[_WEIGHT, lane] = sample_weight[start + lane]
                    tile[_LOG, lane] = tile[logit_line + int(code), lane]
            _normalise(tile, logit_line, logit_line + last - first)
            for lane in range(count):
                code = codes[offset + start + lane, column]
                if not np.isnan(code):
                    log_prob[start + lane] += tile[_LOG, lane]
                    if len(score_gradient):
                        tile[logit_line + int(code), lane] -= 1.0
                    else:
                        observed = level_sums[0, first + int(code), :width]
                        add_scaled(observed, sample_weight[start + lane], scores[start + lane])
            if len(score_gradient):
                add_product(tile, gradient_line, loadings_t[:, first:last], logit_line)
            else:
                add_outer(level_sums[1, first:last], tile, logit_line, _SCORES)
        store_gradient(tile, gradient_line, score_gradient[start : start + count])
