"""Softmax regressions on the CPU, with the matrix products and the softmax fused on one tile."""

from functools import partial

import numpy as np
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, borrowing, compiled
from mixfa_kernels._numba.elementary import exp, log, use_widest_vectors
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
_PEAK, _TOTAL, _WEIGHT, _LOG, _SCORES = range(5)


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
    log_prob, score_gradient, sums = run_in_jobs(
        partial(_regress, *fixed), scores, sample_weight, shape
    )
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
def _regress(
    codes: Array,
    starts: Array,
    loadings: Array,
    intercept: Array,
    offset: int,
    scores: Array,
    sample_weight: Array,
    log_prob: Array,
    score_gradient: Array,
    level_sums: Array,
) -> None:
    """Run ``softmax_regression`` on the rows from ``offset``, one tile at a time.

    This fills ``log_prob`` and ``score_gradient``. If the latter is empty, it adds Yᵀ (w · scores)
    to level_sums[0], and Pᵀ (w · scores) to level_sums[1].
    """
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
                        observed = level_sums[0, first + int(code)]
                        for axis in range(width):
                            observed[axis] += (
                                sample_weight[start + lane] * scores[start + lane, axis]
                            )
            if len(score_gradient):
                add_product(tile, gradient_line, loadings_t[:, first:last], logit_line)
            else:
                add_outer(level_sums[1, first:last], tile, logit_line, _SCORES)
        store_gradient(tile, gradient_line, score_gradient[start : start + count])
