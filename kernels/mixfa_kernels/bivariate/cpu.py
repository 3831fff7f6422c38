"""The optimised CPU backend: vectorised numba loops over blocks that stay in the L1 cache.

The cases of a block are grouped by the method that they need (see constants.py), so that no SIMD
lane computes a result that is discarded. Each method reads h, k and t from rows 0 to 2 of a scratch
array, and writes the probabilities to row 3.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numba import carray
from torch import Tensor

from mixfa_kernels.bivariate.constants import (
    MAX_LIMIT,
    MAX_STEPS,
    NODES,
    SERIES_ACCURATE_WITHIN,
    SERIES_BELOW,
    SERIES_TERMS,
    STEP_TOL,
    TAIL_BELOW,
    TAIL_DROP,
    TAIL_NODES,
    TAIL_SHOULDER,
    TAIL_WEIGHTS,
    WEIGHTS,
)
from mixfa_kernels.compiling import compiled, inlined
from mixfa_kernels.elementary import ROOT_2PI, address, exp, log, mills, ndtr, ndtri
from mixfa_kernels.threads import on_threads

_BLOCK = 256
_WORK_SHAPE = (12, _BLOCK + 8)
_MIN_CASES_PER_JOB = 2**14
Array = np.ndarray


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Return P(X ≤ h, Y ≤ k) for float64 tensors of shape (cases,)."""
    return _on_threads(_cdf, h, k, rho)


def tetrachoric(counts: Tensor) -> Tensor:
    """Return the correlations for float64 counts of shape (tables, 4), as n₀₀, n₀₁, n₁₀, n₁₁."""
    return _on_threads(_tetrachoric, counts)


def _on_threads(kernel: Callable[..., None], *inputs: Tensor) -> Tensor:
    """Run ``kernel(*inputs, result)`` on slices of the first axis, in parallel."""
    result = np.empty(len(inputs[0]))
    arrays = [*(tensor.numpy(force=True) for tensor in inputs), result]
    jobs = max(1, min(4 * torch.get_num_threads(), len(result) // _MIN_CASES_PER_JOB))
    parts = zip(*(np.array_split(array, jobs) for array in arrays), strict=True)
    on_threads(lambda part: kernel(*part), parts)
    return torch.from_numpy(result).to(inputs[0].device)


@inlined
def _fixed_shape(scratch: Array) -> Array:
    """Return a view with a constant shape, from which LLVM can prove that rows do not overlap."""
    return carray(address(scratch), _WORK_SHAPE)


@inlined
def _reflect(h: float, k: float, t: float) -> tuple[float, float, float]:
    """Return |a|, |b| and t of the equivalent problem with ρ ≤ 0."""
    a, b = 0.5 * abs(h + k), 0.5 * abs(h - k)
    return (b if t > 1 else a), (a if t > 1 else b), min(t, 1 / t)


@inlined
def _at_minus_one(h: float, k: float) -> float:
    """Return the CDF at ρ = −1, which is max(0, Φ(h) − Φ(−k))."""
    return max(ndtr(min(h, k)) - ndtr(-max(h, k)), 0.0)


@compiled
def _by_series(count: int, scratch: Array) -> None:
    """Evaluate the CDF for strong correlations, by a series from ρ = ±1.

    The integral from 0 to t is t exp(−a²/2t²) Σ c_n m_n, with the coefficients
    c_n = (−b²/2)ⁿ/n! − c_(n−1) and the scaled moments m_n = (t²ⁿ − a² m_(n−1)) / (2n + 1).
    """
    work = _fixed_shape(scratch)
    h, k, t, result, a2, b2, t2 = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    t_powers, moments, powers, coefficients, scale = work[7], work[8], work[9], work[10], work[11]
    for i in range(count):
        a, b, end = _reflect(h[i], k[i], t[i])
        ratio = min(a / max(end, 1e-20), MAX_LIMIT)
        a2[i], b2[i], t2[i] = a * a, -0.5 * b * b, end * end
        scale[i] = exp(-0.5 * (a * a + b * b + ratio * ratio)) * end / math.pi
        moments[i] = result[i] = 1 - ratio * ROOT_2PI * mills(ratio)
        t_powers[i] = powers[i] = coefficients[i] = 1.0
    for first in range(1, SERIES_TERMS, 5):
        for i in range(count):
            t_power, moment, power, coefficient = (
                t_powers[i],
                moments[i],
                powers[i],
                coefficients[i],
            )
            total = result[i]
            for offset in range(5):  # unrolled, so that the five terms stay in registers
                t_power *= t2[i]
                moment = (t_power - a2[i] * moment) * (1 / (2 * (first + offset) + 1))
                power *= b2[i] * (1 / (first + offset))
                coefficient = power - coefficient
                total += coefficient * moment
            t_powers[i], moments[i], powers[i], coefficients[i] = (
                t_power,
                moment,
                power,
                coefficient,
            )
            result[i] = total
    for i in range(count):
        cdf_of_min, tail_of_max, integral = (
            ndtr(min(h[i], k[i])),
            ndtr(-max(h[i], k[i])),
            scale[i] * result[i],
        )
        result[i] = (
            cdf_of_min - integral if t[i] > 1 else max(cdf_of_min - tail_of_max, 0.0) + integral
        )


@compiled
def _from_independence(count: int, scratch: Array) -> None:
    """Evaluate the CDF for weak correlations, as Φ(h)Φ(k) plus a quadrature from ρ = 0."""
    work = _fixed_shape(scratch)
    h, k, t, result, a2, b2, start = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for i in range(count):
        a, b, start[i] = _reflect(h[i], k[i], t[i])
        a2[i], b2[i], result[i] = -0.5 * a * a, -0.5 * b * b, 0.0
    for index in range(len(NODES)):
        node, weight = NODES[index], WEIGHTS[index]
        for i in range(count):
            u2 = (start[i] + (1 - start[i]) * node) ** 2
            inverse = 1 / (u2 * (1 + u2))
            exponent = (1 + u2) * (a2[i] * (1 + u2) * inverse + b2[i])
            result[i] += weight * u2 * inverse * exp(exponent)
    for i in range(count):
        width = (1 - start[i] if t[i] > 1 else start[i] - 1) / math.pi
        result[i] = ndtr(h[i]) * ndtr(k[i]) + width * result[i]


@compiled
def _in_the_tail(count: int, scratch: Array) -> None:
    """Evaluate a small CDF by quadrature in log u from ρ = −1, which has no cancellation.

    Three Gauss–Legendre panels cover the range where exp(−(a²/u² + b²u²)/2) is within a factor
    exp(−TAIL_DROP) of its maximum: two below the integrand's peak, and one above it.
    """
    work = _fixed_shape(scratch)
    h, k, t, result, a2, b2, edges = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6:10],
    )
    for i in range(count):
        a2[i], b2[i] = 0.25 * (h[i] + k[i]) ** 2 + 1e-100, 0.25 * (h[i] - k[i]) ** 2 + 1e-100
        end = min(max(t[i], 1e-20), 1e20) ** 2
        mode = min(math.sqrt(a2[i] / b2[i]), end)
        level = a2[i] / mode + b2[i] * mode + 2 * TAIL_DROP
        root = level + math.sqrt(max(level * level - 4 * a2[i] * b2[i], 0.0))
        high = min(0.5 * log(min(root / (2 * b2[i]), end)), TAIL_DROP)
        low = min(max(0.5 * log(2 * a2[i] / root), min(high, 0.0) - TAIL_DROP), high)
        # The peak of the whole integrand, with u / (1 + u²) approximated by u or by 1 / u.
        peak_u2 = (1 + math.sqrt(1 + 4 * a2[i] * b2[i])) / (2 * b2[i])
        peak = min(max(0.5 * log(min(peak_u2, max(a2[i] / (b2[i] * peak_u2), 1.0))), low), high)
        edges[0, i], edges[1, i] = low, max(peak - TAIL_SHOULDER, 0.5 * (low + peak))
        edges[2, i], edges[3, i], result[i] = peak, high, 0.0
    for panel in range(3):
        lows, highs = edges[panel], edges[panel + 1]
        for index in range(len(TAIL_NODES)):
            node, weight = TAIL_NODES[index], TAIL_WEIGHTS[index] / math.pi
            for i in range(count):
                u = exp(lows[i] + (highs[i] - lows[i]) * node)
                u2 = u * u
                inverse = 1 / (u2 * (1 + u2))
                exponent = -0.5 * (1 + u2) * (a2[i] * (1 + u2) * inverse + b2[i])
                result[i] += weight * (highs[i] - lows[i]) * u * u2 * inverse * exp(exponent)
    for i in range(count):
        result[i] = _at_minus_one(h[i], k[i]) + (result[i] if t[i] > 0 else 0.0)


@compiled
def _cdf_block(
    count: int, h: Array, k: Array, t: Array, result: Array, work: Array, indices: Array
) -> None:
    """Fill ``result[:count]`` with the CDF at (h, k, t).

    Each method in turn gathers its cases into ``work``: the series, the quadrature from
    independence, and then the tail rule for results that are too small to be accurate.
    """
    for method in range(3):
        n_selected = 0
        for i in range(count):
            indices[n_selected] = i
            strong = (t[i] <= SERIES_BELOW) | (t[i] * SERIES_BELOW >= 1)
            if method < 2:
                n_selected += strong == (method == 0)
            elif result[i] < TAIL_BELOW:
                n_selected += not (strong and max(abs(h[i]), abs(k[i])) < SERIES_ACCURATE_WITHIN)
        if not n_selected:
            continue
        padded = (n_selected + 7) // 8 * 8  # a scalar remainder is slower than padding
        for j in range(padded):
            i = indices[min(j, n_selected - 1)]
            work[0, j], work[1, j], work[2, j] = h[i], k[i], t[i]
        if method == 0:
            _by_series(padded, work)
        elif method == 1:
            _from_independence(padded, work)
        else:
            _in_the_tail(padded, work)
        for j in range(n_selected):
            result[indices[j]] = work[3, j]


@compiled
def _cdf(hs: Array, ks: Array, rhos: Array, results: Array) -> None:
    """Fill ``results`` with the CDF, one block at a time. All arrays have shape (cases,)."""
    h, k, t = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    work, indices = np.empty(_WORK_SHAPE), np.empty(_BLOCK + 1, np.uint32)
    for start in range(0, len(results), _BLOCK):
        part = slice(start, start + _BLOCK)
        raw_h, raw_k, rho, result = hs[part], ks[part], rhos[part], results[part]
        for i in range(len(result)):
            h[i], k[i] = (
                min(max(raw_h[i], -MAX_LIMIT), MAX_LIMIT),
                min(max(raw_k[i], -MAX_LIMIT), MAX_LIMIT),
            )
            t[i] = math.sqrt((1 + rho[i]) / (1 - rho[i]))
        _cdf_block(len(result), h, k, t, result, work, indices)
        for i in range(len(result)):
            is_nan = (raw_h[i] != raw_h[i]) | (raw_k[i] != raw_k[i]) | (rho[i] != rho[i])
            result[i] = math.nan if is_nan else min(result[i], 1.0)


@compiled
def _tetrachoric(tables: Array, results: Array) -> None:
    """Fill ``results`` (tables,) with the correlations of ``tables`` (tables, 4).

    Each table is reflected so that its smallest cell, ``target``, is p₀₀. Halley's method then
    solves log Φ₂(h, k, ρ) = log p₀₀ for s = atanh ρ = log t. The left side is concave and
    increasing in s, so the iteration converges from any start. Converged tables leave the block.
    """
    state = np.empty((10, _BLOCK))
    h, k, t, target, probability, step = state[0], state[1], state[2], state[3], state[4], state[5]
    same_row, same_column, opposite, sign = state[6], state[7], state[8], state[9]
    work, indices = np.empty(_WORK_SHAPE), np.empty(_BLOCK + 1, np.uint32)
    rows = np.empty(_BLOCK, np.int64)
    for start in range(0, len(results), _BLOCK):
        count = 0
        for row in range(start, min(start + _BLOCK, len(results))):
            n00, n01, n10, n11 = tables[row, 0], tables[row, 1], tables[row, 2], tables[row, 3]
            min_concordant, min_discordant, total = (
                min(n00, n11),
                min(n01, n10),
                n00 + n01 + n10 + n11,
            )
            results[row] = 0 * total + (min_concordant > 0) - (min_discordant > 0)
            reflected = min_discordant < min_concordant
            scale = 1 / total
            target[count] = max(min(min_concordant, min_discordant) * scale, 1e-290)
            opposite[count] = (max(n01, n10) if reflected else max(n00, n11)) * scale
            same_row[count] = (n00 if reflected else n01) * scale
            same_column[count] = (n11 if reflected else n10) * scale
            sign[count], rows[count] = 1 - 2 * reflected, row
            count += (min_concordant > 0) & (min_discordant > 0) & (total == total)
        for i in range(count):
            row_margin, column_margin = target[i] + same_row[i], target[i] + same_column[i]
            h[i] = ndtri(row_margin, same_column[i] + opposite[i])
            k[i] = ndtri(column_margin, same_row[i] + opposite[i])
        for i in range(count):
            # Start from the odds ratio, by a variant of Bonett and Price's (2005) approximation.
            log_odds = log(target[i] / same_row[i]) + log(opposite[i] / same_column[i])
            imbalance = 0.5 - target[i] - min(same_row[i], same_column[i])
            t[i] = exp(
                0.39
                * (1 - abs(same_row[i] - same_column[i]) / 5 - imbalance**2)
                * max(log_odds, -90.0)
            )

        for _ in range(MAX_STEPS):
            if not count:
                break
            _cdf_block(count, h, k, t, probability, work, indices)
            for i in range(count):
                step[i] = _halley_step(h[i], k[i], t[i], probability[i], target[i])
            for i in range(count):
                t[i] *= exp(step[i])
            n_active = 0
            for i in range(count):
                results[rows[i]] = sign[i] * (1 - 2 / (1 + t[i] * t[i]))
                unconverged = (abs(step[i]) > STEP_TOL) & (t[i] > 1e-18)
                h[n_active], k[n_active], t[n_active] = h[i], k[i], t[i]
                target[n_active], sign[n_active], rows[n_active] = target[i], sign[i], rows[i]
                n_active += unconverged
            count = n_active


@inlined
def _halley_step(h: float, k: float, t: float, probability: float, target: float) -> float:
    """Return Halley's step in s = log t for g(s) = log(probability / target), clipped to ±1.

    With Newton's step δ = −g/g′, it is δ / (1 + δ g″/2g′). ``curvature_ratio`` is g″/g′.
    """
    t2, a2, b2 = t * t, 0.25 * (h + k) ** 2, 0.25 * (h - k) ** 2
    a2_over_t2 = a2 / t2
    derivative = (
        exp(-0.5 * (a2 + b2 + a2_over_t2 + b2 * t2)) * t / (math.pi * (1 + t2) * probability)
    )
    curvature_ratio = a2_over_t2 - b2 * t2 + (1 - t2) / (1 + t2) - derivative
    newton = -log(probability / target) / derivative
    step = newton / min(max(1 + 0.5 * newton * curvature_ratio, 0.25), 4.0)
    return min(max(step, -1.0), 1.0) if probability > 1e-300 else 0.5
