"""Softmax regressions on the CPU: both products and the exponentials on one tile."""

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels.compiling import compiled
from mixfa_kernels.elementary import exp, log, use_widest_vectors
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

_PEAK, _TOTAL, _MASS, _LOG, _FIRST = range(5)  # lines of running values stand before the rest


def softmax_regression(
    codes: Tensor,
    levels: list[int],
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For logits = intercept + scores @ loadingsᵀ, in float64, and not differentiable.

    ``codes`` is (rows, columns), with NaN in gaps, and the columns' levels lie end to end. The
    results are each row's log-probability, its gradient in the scores, and zeros. Given weights,
    the gradient is that of the weighted sum in the loadings, and the last is Pᵀ (weights · scores)
    for the probabilities P.
    """
    width, by_level = loadings.shape[1], weights is not None
    starts = np.cumsum([0, *(count + -count % 4 for count in levels)])
    places = np.concatenate(
        [np.arange(count) + start for count, start in zip(levels, starts, strict=False)]
    )
    padded, base = np.zeros((starts[-1], width + -width % 4)), np.full(starts[-1], -np.inf)
    padded[places, :width], base[places] = loadings.numpy(force=True), intercept.numpy(force=True)
    mass = scores.new_ones(len(scores)) if weights is None else weights
    inputs = [part.contiguous().numpy(force=True) for part in (codes, scores, mass)]
    log_prob, by_row = np.zeros(len(scores)), np.empty((0 if by_level else len(scores), width))

    def work(start: int) -> Array:
        rows, sums = slice(start, start + ROWS_PER_JOB), np.zeros((2 * by_level, *padded.shape))
        _regress(
            *(part[rows] for part in inputs),
            starts,
            padded,
            base,
            log_prob[rows],
            by_row[rows],
            sums,
        )
        return sums

    sums = np.sum(on_threads(work, range(0, len(scores), ROWS_PER_JOB)), 0)[:, places, :width]
    if not by_level:
        return torch.from_numpy(log_prob), torch.from_numpy(by_row), torch.zeros_like(loadings)
    observed, expected = torch.from_numpy(sums)
    return torch.from_numpy(log_prob), observed - expected, expected


@compiled
def _normalise(tile: Array, first: int, last: int) -> None:
    """Turn logits into probabilities times the mass, and take the log-normaliser from the logs."""
    use_widest_vectors()
    own = lines(tile, 0)
    for lane in range(LANES):
        own[_PEAK, lane], own[_TOTAL, lane] = -np.inf, 0.0
    for level in range(first, last, 4):
        given = lines(tile, level)
        for lane in range(LANES):
            highest = max(max(given[0, lane], given[1, lane]), max(given[2, lane], given[3, lane]))
            own[_PEAK, lane] = max(own[_PEAK, lane], highest)
    for level in range(first, last, 2):
        given = lines(tile, level)
        for lane in range(LANES):
            a, b = exp(given[0, lane] - own[_PEAK, lane]), exp(given[1, lane] - own[_PEAK, lane])
            given[0, lane], given[1, lane] = a, b
            own[_TOTAL, lane] += a + b
    for lane in range(LANES):
        own[_LOG, lane] -= own[_PEAK, lane] + log(own[_TOTAL, lane])
        own[_TOTAL, lane] = own[_MASS, lane] / own[_TOTAL, lane]
    for level in range(first, last):
        line = tile[level]
        for lane in range(LANES):
            line[lane] *= own[_TOTAL, lane]


@compiled
def _regress(
    codes: Array,
    scores: Array,
    mass: Array,
    starts: Array,
    loadings: Array,
    intercept: Array,
    log_prob: Array,
    by_row: Array,
    by_level: Array,
) -> None:
    """Fill ``by_row``, or else, if it is empty, add the observed and expected sums ``by_level``."""
    width, zeros = scores.shape[1], np.zeros(loadings.shape[1])
    slopes, logits = _FIRST + len(zeros), _FIRST + 2 * len(zeros)
    tile = aligned_tile(logits + np.diff(starts).max())
    backwards = -loadings.T
    for start in range(0, len(scores), LANES):
        count = min(LANES, len(scores) - start)
        load_scores(tile, _FIRST, scores[start : start + count])
        fill(tile, slopes, zeros)
        for column in range(len(starts) - 1):
            first, last = starts[column : column + 2]
            fill(tile, logits, intercept[first:last])
            add_product(tile, logits, loadings[first:last], _FIRST)
            fill(tile, _MASS, zeros[:2])
            for lane in range(count):
                code = codes[start + lane, column]
                if not np.isnan(code):
                    tile[_MASS, lane] = mass[start + lane]
                    tile[_LOG, lane] = tile[logits + int(code), lane]
            _normalise(tile, logits, logits + last - first)
            for lane in range(count):
                code = codes[start + lane, column]
                if not np.isnan(code):
                    log_prob[start + lane] += tile[_LOG, lane]
                    if len(by_row):
                        tile[logits + int(code), lane] -= 1.0
                    else:
                        observed = by_level[0, first + int(code)]
                        for axis in range(width):
                            observed[axis] += mass[start + lane] * scores[start + lane, axis]
            if len(by_row):
                add_product(tile, slopes, backwards[:, first:last], logits)
            else:
                add_outer(by_level[1, first:last], tile, logits, _FIRST)
        store_slopes(tile, slopes, by_row[start : start + count])
