"""The optimised CPU backend, with the matrix products and the likelihood fused on one tile."""

from functools import partial

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mixfa_kernels._numba.compiling import Array, borrowing, compiled
from mixfa_kernels._numba.elementary import exp, log, use_widest_vectors
from mixfa_kernels._numba.loops import add_scaled
from mixfa_kernels._numba.vectors import aligned_zeros, with_width
from mixfa_kernels.regression.columns import (
    BLOCK,
    LOG,
    SCORES,
    WEIGHT,
    gaussian_column,
    negative_binomial_column,
    poisson_column,
)
from mixfa_kernels.regression.tiles import (
    LANES,
    STRIDE,
    Job,
    add_outer,
    add_product,
    fill,
    lanes_for,
    load_scores,
    run_in_jobs,
    store_gradient,
)

_PEAK, _TOTAL = WEIGHT + 1, WEIGHT + 2  # the lines of a softmax's own state


def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``gaussian_regression``."""
    return _by_column(cells.permute(1, 2, 0), scores, loadings, intercept, noise, sample_weight)[:4]


def count_regression(
    counts: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    log_shape: Tensor | None,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``count_regression``."""
    noise = intercept.new_full(intercept.shape, np.inf) if log_shape is None else log_shape
    found = _by_column(counts.T, scores, loadings, intercept, noise, sample_weight)
    return found[:3] if log_shape is None else found


def _by_column(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    count, width = loadings.shape
    padded = pad(loadings, (0, -width % 4, 0, -count % BLOCK))
    fixed = cells, pad(intercept, (0, -count % BLOCK)), noise, padded
    regress = partial(_regress_columns, *(part.contiguous().numpy(force=True) for part in fixed))
    shape = (3, len(padded), padded.shape[1])
    log_prob, score_gradient, sums = run_in_jobs(regress, scores, sample_weight, shape)
    if sample_weight is None:
        return log_prob, score_gradient
    return log_prob, *sums[:2, :count, :width], *sums[2, :count, :2].T


@compiled
def _regress_columns(
    cells: Array, intercept: Array, noise: Array, loadings: Array, job: Job
) -> None:
    """Run a regression on a job's rows, one tile of rows and one block of columns at a time.

    ``cells`` is (3, columns, all rows) for Gaussians, and (columns, all rows) for counts, whose
    ``noise`` is the log shape, or infinite for a Poisson. Each is compiled on its own. This fills
    ``log_prob`` and ``score_gradient``. If the latter is empty, it adds the gradient in the
    loadings to sums[0], the curvature sums to sums[1], and the sums for the noise to sums[2].
    """
    offset, scores, sample_weight, log_prob, score_gradient, sums = job
    zeros = np.zeros(loadings.shape[1])
    gradient_line, predictor_line = SCORES + len(zeros), SCORES + 2 * len(zeros)
    tile = aligned_zeros(predictor_line + 2 * BLOCK, STRIDE)
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        here, rows = slice(start, start + count), slice(offset + start, offset + start + count)
        load_scores(tile, SCORES, scores[here])
        fill(tile, gradient_line, zeros, count)
        fill(tile, LOG, zeros[:2], count)
        add_scaled(tile[WEIGHT, :count], 1.0, sample_weight[here])
        for first in range(0, len(noise), BLOCK):
            block = slice(first, first + BLOCK)
            fill(tile, predictor_line, intercept[block], count)
            add_product(tile, predictor_line, loadings[block], SCORES, count)
            for column in range(first, min(first + BLOCK, len(noise))):
                line, state = predictor_line + column - first, (noise[column], sums[2, column])
                if cells.ndim == 3:
                    limits = cells[0, column, rows], cells[1, column, rows]
                    gaussian_column(tile, line, *limits, cells[2, column, rows], *state)
                elif noise[column] == np.inf:
                    poisson_column(tile, line, cells[column, rows], sums[2, column])
                else:
                    negative_binomial_column(tile, line, cells[column, rows], *state)
            if len(score_gradient):
                add_product(tile, gradient_line, loadings[block].T, predictor_line, count)
            else:
                add_outer(sums[0, block], tile, predictor_line, SCORES, count)
                add_outer(sums[1, block], tile, predictor_line + BLOCK, SCORES, count)
        add_scaled(log_prob[here], 1.0, tile[LOG])
        store_gradient(tile, gradient_line, score_gradient[here])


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
def _normalise(tile: Array, first: int, last: int, count: int) -> None:
    """Replace the logits in lines ``first`` to ``last`` by probabilities times the row weights.

    The log-normaliser is subtracted from the line ``LOG``, which holds the observed level's logit.
    """
    use_widest_vectors()
    state = with_width(tile, STRIDE)
    for lane in range(lanes_for(count)):
        state[_PEAK, lane], state[_TOTAL, lane] = -np.inf, 0.0
    for level in range(first, last, 4):
        logits = with_width(tile[level:], STRIDE)
        for lane in range(lanes_for(count)):
            a, b = max(logits[0, lane], logits[1, lane]), max(logits[2, lane], logits[3, lane])
            state[_PEAK, lane] = max(state[_PEAK, lane], max(a, b))
    for level in range(first, last, 2):
        logits = with_width(tile[level:], STRIDE)
        for lane in range(lanes_for(count)):
            a = exp(logits[0, lane] - state[_PEAK, lane])
            b = exp(logits[1, lane] - state[_PEAK, lane])
            logits[0, lane], logits[1, lane] = a, b
            state[_TOTAL, lane] += a + b
    for lane in range(lanes_for(count)):
        state[LOG, lane] -= state[_PEAK, lane] + log(state[_TOTAL, lane])
        state[_TOTAL, lane] = state[WEIGHT, lane] / state[_TOTAL, lane]
    for level in range(first, last):
        line = tile[level]
        for lane in range(lanes_for(count)):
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
    gradient_line, logit_line = SCORES + len(zeros), SCORES + 2 * len(zeros)
    tile = aligned_zeros(logit_line + np.diff(starts).max(), STRIDE)
    loadings_t = -loadings.T
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        load_scores(tile, SCORES, scores[start : start + count])
        fill(tile, gradient_line, zeros, count)
        for column in range(len(starts) - 1):
            first, last = starts[column : column + 2]
            fill(tile, logit_line, intercept[first:last], count)
            add_product(tile, logit_line, loadings[first:last], SCORES, count)
            fill(tile, LOG, zeros[:2], count)
            for lane in range(count):
                code = codes[offset + start + lane, column]
                if not np.isnan(code):
                    tile[WEIGHT, lane] = sample_weight[start + lane]
                    tile[LOG, lane] = tile[logit_line + int(code), lane]
            _normalise(tile, logit_line, logit_line + last - first, count)
            for lane in range(count):
                code = codes[offset + start + lane, column]
                if not np.isnan(code):
                    log_prob[start + lane] += tile[LOG, lane]
                    if len(score_gradient):
                        tile[logit_line + int(code), lane] -= 1.0
                    else:
                        observed = level_sums[0, first + int(code), :width]
                        add_scaled(observed, sample_weight[start + lane], scores[start + lane])
            if len(score_gradient):
                add_product(tile, gradient_line, loadings_t[:, first:last], logit_line, count)
            else:
                add_outer(level_sums[1, first:last], tile, logit_line, SCORES, count)
        store_gradient(tile, gradient_line, score_gradient[start : start + count])
