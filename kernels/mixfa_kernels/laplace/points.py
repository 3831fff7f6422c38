"""The importance weights on the CPU, with one antithetic pair of points in each lane.

With a each level's logit at the mode, less that of the observed level y, and w the levels' slopes,
a softmax cell's log-probability at mode ± δ is ± w_yᵀ δ − log Σ exp(a ± wᵀ δ). Those sums are most
of the work, and the two points of a pair share the product wᵀδ. The terms are positive, so float32
is accurate enough, and each point's largest term is factored out, so nothing overflows.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mixfa_kernels._numba import singles
from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import LOG_2, ROOT_2PI, exp, log, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, maximum, splat, store, total
from mixfa_kernels._numba.singles import WIDTH
from mixfa_kernels.laplace import LogJoint, reference
from mixfa_kernels.laplace.intervals import add_log_masses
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

_FACTORS_PER_LOG = 32  # each is at most a column's number of levels, so the product is finite


class _Fixed(NamedTuple):
    """What all rows share. The pairs are padded to whole vectors, and the slopes are in base 2."""

    normal: Array  # (vectors, K, lanes)
    offsets: Array  # (vectors, lanes): −log(2 · pairs · N(z; 0, I)), and −∞ in the padding
    slopes: Array  # (entries, K), ``in_blocks``
    by_vector: Array  # the same, as (vectors of entries, K, lanes)
    intercepts: Array  # (entries,), padded likewise
    standardised: Array  # the Gaussian columns' loadings over their noise
    log_heights: Array  # of their densities


class _Work(NamedTuple):
    """A job's work arrays."""

    deviations: Array  # δ, (vectors, K, lanes)
    single_deviations: Array
    sums: Array  # the log-weights, (2 · vectors · lanes,): those with a plus come first
    scratch: Array  # the same shape
    squares: Array  # (vectors, lanes): Σ (wᵀ δ / σ)² over the cells that are points
    series: Array  # (2 · lanes,), for ``add_log_masses``
    linear: Array  # (K,): the sum of the terms' slopes that are odd in δ
    logits: Array  # (entries,), padded to whole vectors
    log_odds: Array  # a, in float32
    shifts: Array  # wᵀ δ for one vector of pairs, (entries, lanes), in float32


def importance_weights(
    joint: LogJoint, modes: Tensor, cholesky: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the package's ``importance_weights``."""
    layout, n_rows = lay_out(joint), len(modes)
    loadings, slopes = layout.softmax_loadings, layout.softmax_loadings[:, :-1]
    fixed = _Fixed(
        _by_vector(normal.numpy(force=True)),
        _by_vector(reference.log_volumes(normal).numpy(force=True)[:, None], -np.inf)[:, 0],
        in_blocks(slopes),
        _by_vector(slopes),
        _by_vector(loadings[:, -1:]).ravel(),
        layout.gaussian_loadings / layout.noise[:, None],
        -np.log(ROOT_2PI * layout.noise),
    )
    (count, rank, _), padded_entries = fixed.normal.shape, len(fixed.intercepts)
    proposals = [part.contiguous().numpy(force=True) for part in (modes, cholesky)]
    results = modes.new_empty(n_rows, 2 * len(normal)), modes.new_empty(n_rows)
    outputs = [part.numpy() for part in results]

    def job(span: tuple[int, int]) -> None:
        work = _Work(
            deviations=vectors(count * rank).reshape(count, rank, WIDTH),
            single_deviations=vectors(count * rank, np.float32).reshape(count, rank, WIDTH),
            sums=vectors(2 * count).ravel(),
            scratch=vectors(2 * count).ravel(),
            squares=vectors(count),
            series=vectors(2).ravel(),
            linear=np.zeros(rank),
            logits=np.zeros(padded_entries),
            log_odds=np.zeros(padded_entries, np.float32),
            shifts=vectors(len(loadings), np.float32),
        )
        _weigh(layout, fixed, work, *proposals, *span, *outputs)

    on_threads(job, row_jobs(layout, len(normal) * (rank + 2 * EXP_OPERATIONS)))
    return results


def _by_vector(matrix: Array, fill: float = 0.0) -> Array:
    """Arrange a matrix with a row in each lane, as (vectors, columns, lanes)."""
    padded = np.pad(matrix, ((0, -len(matrix) % WIDTH), (0, 0)), constant_values=fill)
    return padded.reshape(len(padded) // WIDTH, WIDTH, matrix.shape[1]).transpose(0, 2, 1).copy()


@inlined
def _deviate(cholesky: Array, normal: Array, work: _Work) -> None:
    """Solve Lᵀ δ = z for every point z."""
    count, rank, _ = normal.shape
    deviations = work.deviations
    for i in range(rank - 1, -1, -1):
        inverse = 1 / cholesky[i, i]
        for first in range(0, count * rank, rank):
            rest = load(normal, first + i, WIDTH)
            for j in range(i + 1, rank):
                rest -= cholesky[j, i] * load(deviations, first + j, WIDTH)
            store(deviations, first + i, rest * inverse)
    for line in range(count * rank):
        singles.store(work.single_deviations, line, load(deviations, line, WIDTH))


@inlined
def _combine(factors: Array, stack: Array, vector: int) -> Any:
    """Return factors @ stack[vector], for a stack of shape (vectors, K, lanes)."""
    rank, result = stack.shape[1], splat(0.0, WIDTH)
    for axis in range(rank):
        result += factors[np.uint64(axis)] * load(stack, vector * rank + axis, WIDTH)
    return result


@borrowing
def _add_gaussians(layout: Layout, fixed: _Fixed, row: int, mode: Array, work: _Work) -> float:
    """Add the Gaussian cells' terms to ``sums`` and ``linear``, and return the constant ones."""
    use_widest_vectors()
    cells, sums, shifts, constant = layout.cells, work.sums, work.scratch, 0.0
    count, rank, _ = work.deviations.shape
    for vector in range(count):
        store(work.squares, vector, splat(0.0, WIDTH))
    for column in range(len(layout.noise)):
        lower, upper = cells[0, column, row], cells[1, column, row]
        if np.isnan(lower):
            continue
        loadings, inverse_sd = fixed.standardised[column], 1 / layout.noise[column]
        centre = loadings[rank]
        for axis in range(rank):
            centre += loadings[axis] * mode[axis]
        residual = lower * inverse_sd - centre
        constant += cells[2, column, row]
        if lower < upper:
            for vector in range(count):
                shift = _combine(loadings, work.deviations, vector)
                store(shifts, vector, shift)
                store(shifts, count + vector, 0.0 - shift)
            add_log_masses(residual, upper * inverse_sd - centre, shifts, work.series, sums)
        else:
            constant += fixed.log_heights[column] - 0.5 * residual * residual
            for axis in range(rank):
                work.linear[axis] += residual * loadings[axis]
            for vector in range(count):
                shift = _combine(loadings, work.deviations, vector)
                store(work.squares, vector, load(work.squares, vector, WIDTH) + shift * shift)
    return constant


@borrowing
def _set_logits(layout: Layout, fixed: _Fixed, row: int, mode: Array, work: _Work) -> None:
    """Set the levels' logits at the mode, and add the observed levels' slopes to ``linear``."""
    use_widest_vectors()
    logits = work.logits
    for vector in range(len(fixed.by_vector)):
        intercepts = load(fixed.intercepts, vector, WIDTH)
        store(logits, vector, intercepts + _combine(mode, fixed.by_vector, vector))
    for column in range(len(layout.levels)):
        first, code = layout.starts[column], layout.codes[row, column]
        if np.isnan(code):
            continue
        outcome = first + int(code)
        for axis in range(len(mode)):
            work.linear[axis] += LOG_2 * layout.softmax_loadings[outcome, axis]
        observed = logits[outcome]
        for entry in range(np.uint64(first), np.uint64(first + layout.levels[column])):
            work.log_odds[entry] = logits[entry] - observed


@inlined
def _normaliser(work: _Work, sign: float, first: int, last: int) -> tuple[Any, Any]:
    """Return m = max(a + sign · wᵀδ) over these entries, and Σ 2^(a + sign · wᵀδ − m)."""
    peak, summed = splat(-np.inf, WIDTH), splat(0.0, WIDTH)
    for entry in range(np.uint64(first), np.uint64(last)):
        logit = singles.multiply_add(singles.load(work.shifts, entry), sign, work.log_odds[entry])
        peak = singles.maximum(logit, peak)
    for entry in range(np.uint64(first), np.uint64(last)):
        logit = singles.multiply_add(singles.load(work.shifts, entry), sign, work.log_odds[entry])
        term = singles.exp2(singles.multiply_add(peak, -1.0, logit))
        summed = singles.multiply_add(term, 1.0, summed)
    return peak, summed


@borrowing
def _subtract_normalisers(layout: Layout, slopes: Array, row: int, work: _Work) -> None:
    """Subtract each observed softmax's log Σ exp(a ± wᵀ δ) from ``sums``."""
    use_widest_vectors()
    n_columns, starts, (count, rank, _) = len(layout.levels), layout.starts, work.deviations.shape
    sums, products = work.sums, work.scratch
    for group in range(0, n_columns, _FACTORS_PER_LOG):
        end = min(n_columns, group + _FACTORS_PER_LOG)
        blocks = slopes[starts[group] // BLOCK : starts[end] // BLOCK]
        for vector in range(count):
            out, deviations = work.shifts[starts[group] :], work.single_deviations[vector]
            multiply(out, blocks, deviations, np.int64(0), rank)
            for line, sign in ((vector, 1.0), (count + vector, -1.0)):
                peaks, product = splat(0.0, WIDTH), splat(1.0, WIDTH)
                for column in range(group, end):
                    if not np.isnan(layout.codes[row, column]):
                        last = starts[column] + layout.levels[column]
                        peak, summed = _normaliser(work, sign, starts[column], last)
                        peaks, product = peaks + peak, product * summed
                store(sums, line, load(sums, line, WIDTH) - LOG_2 * peaks)
                store(products, line, product)
        for point in range(len(sums)):
            sums[point] -= log(products[point])


@borrowing
def _weigh(
    layout: Layout,
    fixed: _Fixed,
    work: _Work,
    modes: Array,
    cholesky: Array,
    first_row: int,
    end_row: int,
    log_weights: Array,
    log_totals: Array,
) -> None:
    """Fill these rows of the results."""
    use_widest_vectors()
    sums, (count, rank, _), pairs = work.sums, fixed.normal.shape, log_weights.shape[1] // 2
    weights = work.scratch
    for row in range(first_row, end_row):
        _deviate(cholesky[row], fixed.normal, work)
        for axis in range(rank):
            work.linear[axis] = 0.0
        _set_logits(layout, fixed, row, modes[row], work)
        for line in range(2 * count):
            store(sums, line, splat(0.0, WIDTH))
        constant = _add_gaussians(layout, fixed, row, modes[row], work)
        _subtract_normalisers(layout, fixed.slopes, row, work)
        for axis in range(rank):
            constant -= log(cholesky[row, axis, axis])
        peaks = splat(-np.inf, WIDTH)
        for vector in range(count):
            odd = _combine(work.linear, work.deviations, vector)
            even = load(fixed.offsets, vector, WIDTH) - 0.5 * load(work.squares, vector, WIDTH)
            plus = load(sums, vector, WIDTH) + even + odd + constant
            minus = load(sums, count + vector, WIDTH) + even - odd + constant
            store(sums, vector, plus)
            store(sums, count + vector, minus)
            peaks = maximum(peaks, maximum(plus, minus))
        peak, summed = largest(peaks), splat(0.0, WIDTH)
        for point in range(len(weights)):
            weights[point] = exp(sums[point] - peak)
        for line in range(2 * count):
            summed += load(weights, line, WIDTH)
        # The largest weight is one, so a smaller sum reveals a NaN, which ``log`` would hide.
        log_totals[row] = peak + log(total(summed)) if total(summed) >= 1 else np.nan
        for side in range(2):
            source, target = sums[side * count * WIDTH :], log_weights[row, side * pairs :]
            for pair in range(pairs):
                target[pair] = source[pair]
