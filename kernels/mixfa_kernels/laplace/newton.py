"""Newton's method on the CPU, with one row in each lane of a vector.

When a lane's row has converged it takes the next row, so no lane waits for a slow neighbour. Each
row of a work array, called a *line*, is one SIMD vector. A symmetric matrix has a line for each
element of its lower triangle. The sums over a softmax's levels are in float32, and all else is in
float64.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba import singles
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import (
    LOG_2,
    ROOT_2PI,
    interval_moments,
    log,
    use_widest_vectors,
)
from mixfa_kernels._numba.lanes import load, splat, store
from mixfa_kernels._numba.singles import WIDTH
from mixfa_kernels.laplace import MAX_EVALUATIONS, ROUNDING, STEP_REDUCTION, TOLERANCE, LogJoint
from mixfa_kernels.laplace.layout import (
    BLOCK,
    EXP_OPERATIONS,
    Layout,
    in_blocks,
    lay_out,
    multiply,
    row_jobs,
    vectors,
)
from mixfa_kernels.threads import on_threads

_USUAL_EVALUATIONS = 10
_SOFTMAX_ROUNDING = 1e-5  # of one column's log-probability


class _Products(NamedTuple):
    """The fixed factors of the softmaxes' products, each ``in_blocks``."""

    logits: Array  # (entries, K + 1), in base 2
    slopes: Array  # (K, entries)
    squares: Array  # (lower triangle, entries): each entry's slopes times their transpose


class _Work(NamedTuple):
    """A job's work arrays. The last four are float32."""

    trial: Array  # the scores that are evaluated
    value: Array
    gradient: Array
    curvature: Array  # overwritten by its Cholesky factor
    newton: Array  # the step from ``trial``
    scratch: Array
    single_trial: Array  # with a last line of ones
    probabilities: Array  # holds the logits until they are normalised
    means: Array
    mean_squares: Array


def laplace_approximation(joint: LogJoint, start: Tensor) -> tuple[Tensor, Tensor]:
    """Run the package's ``laplace_approximation``."""
    layout, n_rows, rank = lay_out(joint), len(joint.cells), len(start)
    slopes, (i, j) = LOG_2 * layout.softmax_loadings[:, :-1].T, np.tril_indices(rank)
    products = _Products(*map(in_blocks, (layout.softmax_loadings, slopes, slopes[i] * slopes[j])))
    modes = np.tile(start.numpy(force=True), (n_rows, 1))
    cholesky = np.zeros((n_rows, rank, rank))

    def job(span: tuple[int, int]) -> None:
        work = _Work(
            *(vectors(count) for count in (rank, 1, rank, len(i), rank, 2)),
            *(vectors(n, np.float32) for n in (rank + 1, layout.starts[-1])),
            *(vectors(n + BLOCK, np.float32) for n in (rank, len(i))),
        )
        work.single_trial[-1] = 1.0
        rows, evaluations = np.full(WIDTH, span[0]), np.full(WIDTH, -1)
        lanes = rows, evaluations, np.zeros(WIDTH), np.zeros(WIDTH), np.zeros((WIDTH, rank))
        _maximise(layout, products, work, *lanes, *span, modes, cholesky)

    on_threads(job, row_jobs(layout, _USUAL_EVALUATIONS * (len(i) + 2 * rank + EXP_OPERATIONS)))
    return torch.from_numpy(modes), torch.from_numpy(cholesky)


@inlined
def _line(i: int, j: int) -> int:
    """The line of element (i, j) of a lower triangle."""
    return i * (i + 1) // 2 + j


@borrowing
def _add_softmaxes(layout: Layout, products: _Products, rows: Array, work: _Work) -> None:
    """Add the softmax cells' terms. A cell's curvature is the covariance of its levels' slopes."""
    use_widest_vectors()
    rank, odds, scratch, value = len(work.trial), work.probabilities, work.scratch, work.value
    gradient, curvature, loadings = work.gradient, work.curvature, layout.softmax_loadings
    for axis in range(rank):
        singles.store(work.single_trial, axis, load(work.trial, axis, WIDTH))
    multiply(odds, products.logits, work.single_trial, np.int64(0), rank + 1)
    for column in range(len(layout.levels)):
        first = layout.starts[column]
        last = first + layout.levels[column]
        peak, total = splat(-np.inf, WIDTH), splat(0.0, WIDTH)
        for entry in range(first, last):
            peak = singles.maximum(singles.load(odds, entry), peak)
        for lane in range(WIDTH):
            code = layout.codes[rows[lane], column]
            if code >= 0:
                value[0, lane] += LOG_2 * odds[first + int(code), lane]
                for axis in range(rank):
                    gradient[axis, lane] += LOG_2 * loadings[first + int(code), axis]
        for entry in range(first, last):
            term = singles.exp2(singles.multiply_add(peak, -1.0, singles.load(odds, entry)))
            singles.store(odds, entry, term)
            total = singles.multiply_add(term, 1.0, total)
        store(scratch, 0, total)
        store(scratch, 1, peak)
        for lane in range(WIDTH):
            is_observed = layout.codes[rows[lane], column] >= 0
            if is_observed:
                value[0, lane] -= LOG_2 * scratch[1, lane] + log(scratch[0, lane])
            scratch[0, lane] = is_observed / scratch[0, lane]
        scale = load(scratch, 0, WIDTH)
        for entry in range(first, last):
            singles.store(odds, entry, singles.multiply_add(singles.load(odds, entry), scale, 0.0))
        multiply(work.means, products.slopes, odds, first, last)
        for i in range(rank):
            mean = singles.load(work.means, i)
            store(gradient, i, load(gradient, i, WIDTH) - mean)
            for j in range(i + 1):
                square = mean * singles.load(work.means, j)
                store(curvature, _line(i, j), load(curvature, _line(i, j), WIDTH) - square)
    multiply(work.mean_squares, products.squares, odds, np.int64(0), len(odds))
    for line in range(len(curvature)):
        store(curvature, line, load(curvature, line, WIDTH) + singles.load(work.mean_squares, line))


@borrowing
def _set_gaussians(layout: Layout, rows: Array, work: _Work) -> None:
    """Set the value, the gradient and the curvature to the Gaussian cells' terms."""
    use_widest_vectors()
    cells, loadings, rank = layout.cells, layout.gaussian_loadings, len(work.trial)
    value, gradient, curvature, scratch = work.value, work.gradient, work.curvature, work.scratch
    zero = splat(0.0, WIDTH)
    store(value, 0, zero)
    for axis in range(rank):
        store(gradient, axis, zero)
    for line in range(len(curvature)):
        store(curvature, line, zero)
    for column in range(len(loadings)):
        inverse_sd, predictor = 1 / layout.noise[column], splat(loadings[column, rank], WIDTH)
        log_height = log(inverse_sd / ROOT_2PI)
        for axis in range(rank):
            predictor += loadings[column, axis] * load(work.trial, axis, WIDTH)
        store(scratch, 0, predictor)
        for lane in range(WIDTH):
            row = np.uint64(rows[lane])
            lower, upper = cells[0, column, row], cells[1, column, row]
            mean, variance = (lower - scratch[0, lane]) * inverse_sd, 0.0
            if lower < upper:
                top = (upper - scratch[0, lane]) * inverse_sd
                log_mass, mean, variance = interval_moments(mean, top)
                value[0, lane] += log_mass
            elif np.isnan(lower):
                mean, variance = 0.0, 1.0
            else:
                value[0, lane] += log_height - 0.5 * mean * mean
            scratch[0, lane], scratch[1, lane] = mean, 1 - variance
        slope = load(scratch, 0, WIDTH) * inverse_sd
        information = load(scratch, 1, WIDTH) * (inverse_sd * inverse_sd)
        for i in range(rank):
            if loadings[column, i] == 0:  # most loadings of the prior's columns are zero
                continue
            store(gradient, i, load(gradient, i, WIDTH) + loadings[column, i] * slope)
            along = loadings[column, i] * information
            for j in range(i + 1):
                square = loadings[column, j] * along
                store(curvature, _line(i, j), load(curvature, _line(i, j), WIDTH) + square)


@borrowing
def _solve(matrix: Array, gradient: Array, step: Array) -> None:
    """Replace the curvature H in ``matrix`` by its Cholesky factor, and set step = H⁻¹ gradient.

    The factor's diagonal is left inverted, which saves most of the divisions.
    """
    use_widest_vectors()
    rank = len(gradient)
    for i in range(rank):
        start_i, forward = _line(i, i) - i, load(gradient, i, WIDTH)
        diagonal = load(matrix, start_i + i, WIDTH)
        for j in range(i):
            start_j, rest = _line(j, j) - j, load(matrix, start_i + j, WIDTH)
            for k in range(j):
                rest -= load(matrix, start_i + k, WIDTH) * load(matrix, start_j + k, WIDTH)
            rest *= load(matrix, start_j + j, WIDTH)
            store(matrix, start_i + j, rest)
            diagonal, forward = diagonal - rest * rest, forward - rest * load(step, j, WIDTH)
        store(matrix, start_i + i, diagonal)
        for lane in range(WIDTH):
            matrix[start_i + i, lane] = 1 / math.sqrt(matrix[start_i + i, lane])
        store(step, i, forward * load(matrix, start_i + i, WIDTH))
    for i in range(rank - 1, -1, -1):
        rest = load(step, i, WIDTH)
        for j in range(i + 1, rank):
            rest -= load(matrix, _line(j, i), WIDTH) * load(step, j, WIDTH)
        store(step, i, rest * load(matrix, _line(i, i), WIDTH))


@borrowing
def _maximise(
    layout: Layout,
    products: _Products,
    work: _Work,
    rows: Array,
    evaluations: Array,
    best: Array,
    decrement: Array,
    steps: Array,
    next_row: int,
    end_row: int,
    modes: Array,
    cholesky: Array,
) -> None:
    """Move these rows of ``modes`` from their starts to the modes, and fill ``cholesky``.

    Each lane works on one row. It evaluates f at the row's last accepted point, which is in
    ``modes``, plus its current step. ``best`` is f at that point, and ``decrement`` is gᵀH⁻¹g. An
    idle lane has a negative number of evaluations.
    """
    rank, n_active, slack = len(work.trial), 0, _SOFTMAX_ROUNDING * len(layout.levels)
    while next_row < end_row or n_active:
        for lane in range(WIDTH):
            if evaluations[lane] < 0 and next_row < end_row:
                rows[lane], evaluations[lane] = next_row, 0
                next_row, n_active = next_row + 1, n_active + 1
            for axis in range(rank):
                work.trial[axis, lane] = modes[rows[lane], axis] + steps[lane, axis]
        _set_gaussians(layout, rows, work)
        _add_softmaxes(layout, products, rows, work)
        _solve(work.curvature, work.gradient, work.newton)
        for lane in range(WIDTH):
            if evaluations[lane] < 0:
                continue
            row, lowest = rows[lane], best[lane] - slack - ROUNDING * (1 + abs(best[lane]))
            if work.value[0, lane] >= lowest or not evaluations[lane]:
                best[lane], decrement[lane] = work.value[0, lane], 0.0
                for i in range(rank):
                    modes[row, i], steps[lane, i] = work.trial[i, lane], work.newton[i, lane]
                    decrement[lane] += work.gradient[i, lane] * work.newton[i, lane]
            else:
                decrement[lane] *= STEP_REDUCTION**2
                for i in range(rank):
                    steps[lane, i] *= STEP_REDUCTION
            evaluations[lane] += 1
            can_gain = decrement[lane] > TOLERANCE + ROUNDING * abs(best[lane])
            if not can_gain or evaluations[lane] == MAX_EVALUATIONS:
                evaluations[lane], n_active = -1, n_active - 1
                for i in range(rank):
                    modes[row, i], steps[lane, i] = modes[row, i] + steps[lane, i], 0.0
                    for j in range(i):
                        cholesky[row, i, j] = work.curvature[_line(i, j), lane]
                    cholesky[row, i, i] = 1 / work.curvature[_line(i, i), lane]
