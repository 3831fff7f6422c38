"""The Triton backend: one table row per lane, in float64, without atomics.

In a ``rows`` kernel, a program owns a block of rows and loops over the entries. In a ``sums``
kernel, it owns one entry and loops over a share of the rows, and torch adds up the shares. So the
shapes fix the order of every sum, and equal inputs give equal bits.

The kernels take the scores as (factors, rows) and the cells by column, so that loads coalesce. They
do not use ``tl.dot``, which would pad a few factors or levels to 16. Triton 3.5 also fails to
compile some float64 products whose operand is masked.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.bivariate.triton import ROOT_2PI, SMALLEST, _constant_table, _mills
from mixfa_kernels.launching import launch, segment_starts

MAX_LIMIT, MIN_WIDTH, MAX_LOG_MEAN = map(tl.constexpr, (1e9, 1e-6, 600.0))
GAUSSIAN, POISSON, NEGATIVE_BINOMIAL = map(tl.constexpr, range(3))
_WARP, _MAX_BLOCK = 32, 128
_ELEMENTS_PER_LANE = 16  # of a tile, so that a program's few tiles stay in registers
_SUMMING_PROGRAMS = 1024  # enough to fill a GPU, and few enough that their partial sums are small
# Sizes change from call to call, and should not cause another compilation.
_kernel = triton.jit(do_not_specialize=["n_rows", "n_columns", "n_factors"])


@triton.jit
def _score_tile(row, n_rows, n_factors, FACTORS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Return the offsets of these rows in a (factors, rows) matrix, and which are inside it."""
    factor = tl.arange(0, FACTORS).to(tl.int64)[:, None]
    return factor * n_rows + row[None, :], (factor < n_factors) & (row < n_rows)[None, :]


@triton.jit
def _predict(score, loadings, intercepts, entry, n_factors, FACTORS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Return one entry's predictor for a tile of scores, and its loadings as (FACTORS, 1)."""
    factor = tl.arange(0, FACTORS)[:, None]
    loading = tl.load(loadings + entry * n_factors + factor, factor < n_factors, 0)
    return tl.load(intercepts + entry) + tl.sum(loading * score, 0), loading


@triton.jit
def _store_sum(sums, tile, n_factors, FACTORS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Write a tile's sum over its rows to sums[share, entry], for program (entry, share)."""
    line = tl.program_id(1) * tl.num_programs(0) + tl.program_id(0)
    factor = tl.arange(0, FACTORS)
    tl.store(sums + line * n_factors + factor, tl.sum(tile, 1), factor < n_factors)


@triton.jit
def _interval_moments(lower, upper, table):  # type: ignore[no-untyped-def]
    """Return the log-mass, mean and variance, as ``elementary.interval_moments`` does."""
    root_2pi = tl.load(table + ROOT_2PI)
    # Unlike ``tl.maximum``, ``tl.where`` passes a NaN on.
    lower = tl.where(lower < -MAX_LIMIT, -MAX_LIMIT, lower)
    upper = tl.where(upper > MAX_LIMIT, MAX_LIMIT, upper)
    mirrored = lower + upper <= 0
    near, far = tl.where(mirrored, -upper, lower), tl.where(mirrored, -lower, upper)
    mode, width = tl.where(near < 0, 0, near), far - near
    at_near = tl.exp(0.5 * (mode - near) * (mode + near))
    at_far = tl.exp(0.5 * (mode - far) * (mode + far))
    tail = _mills(tl.abs(near), table) * at_near
    mass = tl.where(near >= 0, tail, 1 - tail) - _mills(far, table) * at_far
    mass = tl.where(width < MIN_WIDTH, width * 0.5 * (at_near + at_far) / root_2pi, mass)
    mass = tl.maximum(mass, tl.load(table + SMALLEST))
    at_near, at_far = at_near / (root_2pi * mass), at_far / (root_2pi * mass)
    mean = tl.minimum(tl.maximum(at_near - at_far, near), far)
    variance = 1 + (near - mean) * at_near - (far - mean) * at_far
    variance = tl.minimum(tl.maximum(variance, 0), tl.minimum(width * width / 12, 1))
    return tl.log(mass) - 0.5 * mode * mode, tl.where(mirrored, -mean, mean), variance


@triton.jit
def _condition(cells, row, column, predictor, noise, table, n_rows, n_columns):  # type: ignore[no-untyped-def]
    """Return the log-probabilities of one column's cells, and m, v and 1 − v, all zero in gaps.

    m and v are the mean and variance of the standardised residual. ``cells`` is (3, columns, rows).
    """
    inside, line = row < n_rows, tl.zeros_like(row) + column  # in int64, as ``row`` is
    lower = tl.load(cells + line * n_rows + row, inside, 0)
    upper = tl.load(cells + (line + n_columns) * n_rows + row, inside, 0)
    log_jacobian = tl.load(cells + (line + 2 * n_columns) * n_rows + row, inside, 0)
    observed, is_interval = inside & (lower == lower), lower < upper
    mean = tl.where(observed, (lower - predictor) / noise, 0)
    variance = tl.zeros_like(mean)
    log_prob = -0.5 * mean * mean - tl.log(noise * tl.load(table + ROOT_2PI))
    if tl.max(is_interval.to(tl.int32)) > 0:
        top = tl.where(is_interval, (upper - predictor) / noise, mean + 1)
        log_mass, interval_mean, interval_variance = _interval_moments(mean, top, table)
        log_prob = tl.where(is_interval, log_mass, log_prob)
        mean = tl.where(is_interval, interval_mean, mean)
        variance = tl.where(is_interval, interval_variance, variance)
    log_prob = tl.where(observed, log_prob + log_jacobian, 0)
    return log_prob, mean, variance, tl.where(observed, 1 - variance, 0)


@triton.jit
def _gamma_terms(x):  # type: ignore[no-untyped-def]
    """Return log Γ(x) − log √(2π), ψ(x) and ψ′(x), by Stirling's series at x + 8.

    The coefficients are written with integers, which unlike floats are not rounded to float32.
    """
    product, first, second = x, 1 / x, 1 / (x * x)
    for step in tl.static_range(1, 8):
        inverse = 1 / (x + step)
        product, first, second = product * (x + step), first + inverse, second + inverse * inverse
    logarithm, inverse = tl.log(x + 8), 1 / (x + 8)
    s = inverse * inverse
    series = inverse * (13860 - s * (462 - s * (132 - s * (99 - s * 140)))) / 166320
    log_gamma = (x + 7.5) * logarithm - (x + 8) + series - tl.log(product)
    series = s * (4620 - s * (462 - s * (220 - s * (231 - s * 420)))) / 55440
    digamma = logarithm - 0.5 * inverse - series - first
    series = s * inverse * (385 - s * (77 - s * (55 - s * (77 - s * 175)))) / 2310
    return log_gamma, digamma, inverse + 0.5 * s + series + second


@triton.jit
def _load_counts(counts, row, column, predictor, n_rows):  # type: ignore[no-untyped-def]
    """Return one column of ``counts``, (columns, rows), and the log-means.

    A missing cell becomes a count of zero with a mean of zero, whose terms all vanish.
    """
    count = tl.load(counts + (tl.zeros_like(row) + column) * n_rows + row, row < n_rows, 0)
    observed = (row < n_rows) & (count == count)
    return tl.where(observed, count, 0), tl.where(observed, predictor, -MAX_LIMIT)


@triton.jit
def _log_factorial(count, table):  # type: ignore[no-untyped-def]
    log_gamma, _digamma, _trigamma = _gamma_terms(count + 1)
    return tl.where(count > 0, log_gamma + tl.log(tl.load(table + ROOT_2PI)), 0)


@triton.jit
def _negative_binomial_terms(count, log_mean, log_shape, table):  # type: ignore[no-untyped-def]
    shape, logit = tl.exp(log_shape), log_mean - log_shape
    odds = tl.exp(-tl.abs(logit))
    larger = 1 / (1 + odds)
    log_total = tl.log(1 + odds) + (odds - ((1 + odds) - 1)) * larger  # log1p
    p, q = tl.where(logit > 0, larger, odds * larger), tl.where(logit > 0, odds * larger, larger)
    log_p, log_q = tl.minimum(logit, 0) - log_total, -tl.maximum(logit, 0) - log_total
    gradient, curvature = count * q - shape * p, (count + shape) * p * q
    log_gamma, digamma, trigamma = _gamma_terms(count + shape)
    base_log_gamma, base_digamma, base_trigamma = _gamma_terms(shape)
    log_ways = log_gamma - base_log_gamma - _log_factorial(count, table)
    log_prob = log_ways + count * log_p + shape * log_q
    first = shape * (digamma - base_digamma + log_q)
    information = curvature - first - 2 * shape * p - shape * shape * (trigamma - base_trigamma)
    return log_prob, gradient, curvature, gradient - first, information


@triton.jit
def _column_terms(  # type: ignore[no-untyped-def]
    cells, row, column, predictor, noise, table, n_rows, n_columns, FAMILY: tl.constexpr
):
    """Return each cell's log-probability, gradient, curvature, and two terms for the noise's sums.

    For the negative binomial, ``noise`` is the log shape.
    """
    first, second = tl.zeros_like(predictor), tl.zeros_like(predictor)
    if FAMILY == GAUSSIAN:
        log_prob, mean, variance, information = _condition(
            cells, row, column, predictor, noise, table, n_rows, n_columns
        )
        gradient, curvature = mean / noise, information / (noise * noise)
        first = (mean * mean + variance) * noise * noise
    elif FAMILY == POISSON:
        count, log_mean = _load_counts(cells, row, column, predictor, n_rows)
        capped = tl.minimum(log_mean, MAX_LOG_MEAN)
        curvature = tl.exp(capped) * (1 + (log_mean - capped))
        log_prob = count * log_mean - curvature - _log_factorial(count, table)
        gradient = count - curvature
    else:
        count, log_mean = _load_counts(cells, row, column, predictor, n_rows)
        log_prob, gradient, curvature, first, second = _negative_binomial_terms(
            count, log_mean, noise, table
        )
    return log_prob, gradient, curvature, first, second


@_kernel
def column_rows_kernel(  # type: ignore[no-untyped-def]
    log_probs, gradients, cells, scores, loadings, intercepts, noises, table,
    n_rows, n_columns, n_factors, BLOCK: tl.constexpr, FACTORS: tl.constexpr, FAMILY: tl.constexpr,
):  # fmt: skip
    """Write the log-probabilities of a block of rows, and their gradients in the scores."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    offsets, inside = _score_tile(row, n_rows, n_factors, FACTORS)
    score = tl.load(scores + offsets, inside, 0)
    total, gradient = tl.zeros((BLOCK,), tl.float64), tl.zeros_like(score)
    for column in range(n_columns):
        predictor, loading = _predict(score, loadings, intercepts, column, n_factors, FACTORS)
        log_prob, slope, _curvature, _first, _second = _column_terms(
            cells,
            row,
            column,
            predictor,
            tl.load(noises + column),
            table,
            n_rows,
            n_columns,
            FAMILY,
        )
        total += log_prob
        gradient += loading * slope[None, :]
    tl.store(log_probs + row, total, row < n_rows)
    tl.store(gradients + offsets, gradient, inside)


@_kernel
def column_sums_kernel(  # type: ignore[no-untyped-def]
    gradients, curvatures, firsts, seconds, sample_weight, cells, scores, loadings, intercepts,
    noises, table, n_rows, n_columns, n_factors,
    BLOCK: tl.constexpr, FACTORS: tl.constexpr, FAMILY: tl.constexpr,
):  # fmt: skip
    """Program (column, share) writes that column's weighted sums over its share of the rows."""
    column, share = tl.program_id(0), tl.program_id(1)
    noise = tl.load(noises + column)
    gradient, first_sum = tl.zeros((FACTORS, BLOCK), tl.float64), tl.zeros((BLOCK,), tl.float64)
    curvature_sum, second_sum = tl.zeros_like(gradient), tl.zeros_like(first_sum)
    for start in range(share * BLOCK, n_rows, tl.num_programs(1) * BLOCK):
        row = start + tl.arange(0, BLOCK).to(tl.int64)
        offsets, inside = _score_tile(row, n_rows, n_factors, FACTORS)
        score = tl.load(scores + offsets, inside, 0)
        predictor, _loading = _predict(score, loadings, intercepts, column, n_factors, FACTORS)
        _log_prob, slope, curvature, first, second = _column_terms(
            cells, row, column, predictor, noise, table, n_rows, n_columns, FAMILY
        )
        weight = tl.load(sample_weight + row, row < n_rows, 0)
        gradient += score * (weight * slope)[None, :]
        curvature_sum += score * (weight * curvature)[None, :]
        first_sum += weight * first
        second_sum += weight * second
    _store_sum(gradients, gradient, n_factors, FACTORS)
    _store_sum(curvatures, curvature_sum, n_factors, FACTORS)
    tl.store(firsts + share * n_columns + column, tl.sum(first_sum))
    tl.store(seconds + share * n_columns + column, tl.sum(second_sum))


@_kernel
def softmax_rows_kernel(  # type: ignore[no-untyped-def]
    log_probs, gradients, normalisers, codes, scores, loadings, intercepts, starts,
    n_rows, n_columns, n_factors, BLOCK: tl.constexpr, FACTORS: tl.constexpr,
):  # fmt: skip
    """Write a block of rows' log-probabilities, gradients in the scores, and log-normalisers.

    The softmax is online: its sums are rescaled whenever a level raises the largest logit.
    """
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    offsets, inside = _score_tile(row, n_rows, n_factors, FACTORS)
    score = tl.load(scores + offsets, inside, 0)
    log_prob, gradient, cell = tl.zeros((BLOCK,), tl.float64), tl.zeros_like(score), row
    for column in range(n_columns):
        first, last = tl.load(starts + column), tl.load(starts + column + 1)
        code = tl.load(codes + cell, row < n_rows, 0)
        observed = code == code
        outcome = tl.where(observed, code + first, -1).to(tl.int32)
        peak = tl.full((BLOCK,), -float("inf"), tl.float64)
        total, summed_loadings = tl.zeros_like(peak), tl.zeros_like(score)
        for entry in range(first, last):
            logit, loading = _predict(score, loadings, intercepts, entry, n_factors, FACTORS)
            log_prob += tl.where(outcome == entry, logit, 0)
            gradient += tl.where((outcome == entry)[None, :], loading, 0)
            ratio, is_peak = tl.exp(-tl.abs(logit - peak)), logit > peak
            rescale, odds = tl.where(is_peak, ratio, 1), tl.where(is_peak, 1, ratio)
            total = total * rescale + odds
            summed_loadings = summed_loadings * rescale[None, :] + loading * odds[None, :]
            peak = tl.maximum(peak, logit)
        normaliser = peak + tl.log(total)
        log_prob -= tl.where(observed, normaliser, 0)
        gradient -= summed_loadings * tl.where(observed, 1 / total, 0)[None, :]
        tl.store(normalisers + cell, normaliser, row < n_rows)
        cell += n_rows
    tl.store(log_probs + row, log_prob, row < n_rows)
    tl.store(gradients + offsets, gradient, inside)


@_kernel
def softmax_sums_kernel(  # type: ignore[no-untyped-def]
    gradients, expectations, sample_weight, column_of_entry, normalisers, codes, scores, loadings,
    intercepts, starts, n_rows, n_factors, BLOCK: tl.constexpr, FACTORS: tl.constexpr,
):  # fmt: skip
    """Program (entry, share) writes that level's weighted sums over its share of the rows."""
    entry, share = tl.program_id(0), tl.program_id(1)
    column = tl.load(column_of_entry + entry).to(tl.int64)
    level = (entry - tl.load(starts + column)).to(tl.float64)
    gradient = tl.zeros((FACTORS, BLOCK), tl.float64)
    expected = tl.zeros_like(gradient)
    for start in range(share * BLOCK, n_rows, tl.num_programs(1) * BLOCK):
        row = start + tl.arange(0, BLOCK).to(tl.int64)
        offsets, inside = _score_tile(row, n_rows, n_factors, FACTORS)
        score = tl.load(scores + offsets, inside, 0)
        logit, _loading = _predict(score, loadings, intercepts, entry, n_factors, FACTORS)
        code = tl.load(codes + column * n_rows + row, row < n_rows, 0)
        normaliser = tl.load(normalisers + column * n_rows + row, row < n_rows, float("inf"))
        probability = tl.where(code == code, tl.exp(logit - normaliser), 0)
        weight = tl.load(sample_weight + row, row < n_rows, 0)
        gradient += score * (weight * (tl.where(code == level, 1, 0) - probability))[None, :]
        expected += score * (weight * probability)[None, :]
    _store_sum(gradients, gradient, n_factors, FACTORS)
    _store_sum(expectations, expected, n_factors, FACTORS)


def _constants(n_factors: int) -> dict[str, int]:
    """The kernels' compile-time arguments. With many factors, several warps share each row."""
    factors = max(8, triton.next_power_of_2(n_factors))
    warps_per_row = triton.cdiv(factors, _ELEMENTS_PER_LANE)
    block = max(_WARP, _MAX_BLOCK // warps_per_row)
    return {"BLOCK": block, "FACTORS": factors, "num_warps": warps_per_row * block // _WARP}


def _grids(n_rows: int, n_entries: int, block: int) -> tuple[tuple[int], tuple[int, int]]:
    """The grid of a ``rows`` kernel, (blocks,), and that of a ``sums`` one, (entries, shares)."""
    blocks = triton.cdiv(n_rows, block)
    return (blocks,), (n_entries, min(blocks, triton.cdiv(_SUMMING_PROGRAMS, n_entries)))


def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``gaussian_regression``."""
    arguments = cells.permute(1, 2, 0), scores, loadings, intercept, noise, sample_weight
    return _by_column(GAUSSIAN, *arguments)[:4]


def count_regression(
    counts: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    log_shape: Tensor | None,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Run the package's ``count_regression``."""
    arguments = counts.T, scores, loadings, intercept
    if log_shape is None:
        return _by_column(POISSON, *arguments, torch.zeros_like(intercept), sample_weight)[:3]
    return _by_column(NEGATIVE_BINOMIAL, *arguments, log_shape, sample_weight)


def _by_column(
    family: tl.constexpr,
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Launch the rows' kernel, and with weights the sums' kernel too."""
    n_rows, (n_columns, n_factors) = len(scores), loadings.shape
    inputs = cells, scores.T, loadings, intercept, noise
    tensors = *(part.contiguous() for part in inputs), _constant_table(scores.device)
    arguments = *tensors, n_rows, n_columns, n_factors
    constants = _constants(n_factors) | {"FAMILY": family.value}
    rows_grid, sums_grid = _grids(n_rows, n_columns, constants["BLOCK"])
    log_prob, gradient = scores.new_empty(n_rows), scores.new_empty(n_factors, n_rows)
    launch(column_rows_kernel, rows_grid, log_prob, gradient, *arguments, **constants)
    if sample_weight is None:
        return log_prob, gradient.T
    shapes = loadings.shape, loadings.shape, noise.shape, noise.shape
    sums = [scores.new_empty(sums_grid[1], *shape) for shape in shapes]
    launch(
        column_sums_kernel, sums_grid, *sums, sample_weight.contiguous(), *arguments, **constants
    )
    return log_prob, *(part.sum(0) for part in sums)


def softmax_regression(
    codes: Tensor,
    levels: list[int],
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Launch the rows' kernel, and with weights the sums' kernel, which reads its normalisers."""
    (n_rows, n_columns), (n_entries, n_factors) = codes.shape, loadings.shape
    starts = segment_starts(tuple(levels), scores.device)
    inputs = [part.contiguous() for part in (codes.T, scores.T, loadings, intercept)]
    normalisers, constants = scores.new_empty(n_columns, n_rows), _constants(n_factors)
    arguments = normalisers, *inputs, starts, n_rows
    rows_grid, sums_grid = _grids(n_rows, n_entries, constants["BLOCK"])
    log_prob, gradient = scores.new_empty(n_rows), scores.new_empty(n_factors, n_rows)
    sizes = n_columns, n_factors
    launch(softmax_rows_kernel, rows_grid, log_prob, gradient, *arguments, *sizes, **constants)
    if sample_weight is None:
        return log_prob, gradient.T
    column_of_entry = torch.repeat_interleave(starts.diff(), output_size=n_entries)
    sums = [scores.new_empty(sums_grid[1], n_entries, n_factors) for _ in range(2)]
    sums_arguments = *sums, sample_weight.contiguous(), column_of_entry, *arguments, n_factors
    launch(softmax_sums_kernel, sums_grid, *sums_arguments, **constants)
    return log_prob, *(part.sum(0) for part in sums)
