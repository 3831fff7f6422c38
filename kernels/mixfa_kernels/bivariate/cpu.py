"""The tuned CPU path: vectorised numba loops over blocks that stay in the L1 cache.

Each block is sorted by the method that its cases need (see constants.py), so that no lane does
work that it throws away.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numba import carray
from torch import Tensor

from mixfa_kernels.bivariate.constants import (
    FAR,
    LAST_STEP,
    MOST_STEPS,
    NODES,
    SERIES_BELOW,
    SERIES_SOUND_WITHIN,
    SERIES_TERMS,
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
_LEAST_FOR_A_THREAD = 2**14
Array = np.ndarray


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    return _on_threads(_cdf, h, k, rho)


def tetrachoric(counts: Tensor) -> Tensor:
    return _on_threads(_tetrachoric, counts)


def _on_threads(kernel: Callable[..., None], *inputs: Tensor) -> Tensor:
    result = np.empty(len(inputs[0]))
    arrays = [*(tensor.numpy(force=True) for tensor in inputs), result]
    jobs = max(1, min(4 * torch.get_num_threads(), len(result) // _LEAST_FOR_A_THREAD))
    parts = zip(*(np.array_split(array, jobs) for array in arrays), strict=True)
    on_threads(lambda part: kernel(*part), parts)
    return torch.from_numpy(result).to(inputs[0].device)


@inlined
def _rows(scratch: Array) -> Array:
    """The same memory with a constant shape, from which LLVM can see that rows do not overlap."""
    return carray(address(scratch), _WORK_SHAPE)


@inlined
def _mirrored(h: float, k: float, t: float) -> tuple[float, float, float]:
    """|a|, |b| and t of the same problem with a correlation of zero or less."""
    a, b = 0.5 * abs(h + k), 0.5 * abs(h - k)
    return (b if t > 1 else a), (a if t > 1 else b), min(t, 1 / t)


@inlined
def _at_minus_one(h: float, k: float) -> float:
    return max(ndtr(min(h, k)) - ndtr(-max(h, k)), 0.0)


@compiled
def _by_series(count: int, scratch: Array) -> None:
    work = _rows(scratch)
    h, k, t, result, a2, b2, t2 = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    edges, moments, powers, coefficients, scale = work[7], work[8], work[9], work[10], work[11]
    for i in range(count):
        a, b, end = _mirrored(h[i], k[i], t[i])
        ratio = min(a / max(end, 1e-20), FAR)
        a2[i], b2[i], t2[i] = a * a, -0.5 * b * b, end * end
        scale[i] = exp(-0.5 * (a * a + b * b + ratio * ratio)) * end / math.pi
        moments[i] = result[i] = 1 - ratio * ROOT_2PI * mills(ratio)
        edges[i] = powers[i] = coefficients[i] = 1.0
    for first in range(1, SERIES_TERMS, 5):
        for i in range(count):
            edge, moment, power, coefficient = edges[i], moments[i], powers[i], coefficients[i]
            total = result[i]
            for later in range(5):  # unrolled, so that the five terms stay in registers
                edge *= t2[i]
                moment = (edge - a2[i] * moment) * (1 / (2 * (first + later) + 1))
                power *= b2[i] * (1 / (first + later))
                coefficient = power - coefficient
                total += coefficient * moment
            edges[i], moments[i], powers[i], coefficients[i] = edge, moment, power, coefficient
            result[i] = total
    for i in range(count):
        lesser, beyond, part = ndtr(min(h[i], k[i])), ndtr(-max(h[i], k[i])), scale[i] * result[i]
        result[i] = lesser - part if t[i] > 1 else max(lesser - beyond, 0.0) + part


@compiled
def _from_independence(count: int, scratch: Array) -> None:
    work = _rows(scratch)
    h, k, t, result, a2, b2, start = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for i in range(count):
        a, b, start[i] = _mirrored(h[i], k[i], t[i])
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
    work = _rows(scratch)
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
        top = min(math.sqrt(a2[i] / b2[i]), end)
        level = a2[i] / top + b2[i] * top + 2 * TAIL_DROP
        root = level + math.sqrt(max(level * level - 4 * a2[i] * b2[i], 0.0))
        high = min(0.5 * log(min(root / (2 * b2[i]), end)), TAIL_DROP)
        low = min(max(0.5 * log(2 * a2[i] / root), min(high, 0.0) - TAIL_DROP), high)
        # The peak of the whole integrand, with 1 / cosh taken as u or as 1 / u.
        rising = (1 + math.sqrt(1 + 4 * a2[i] * b2[i])) / (2 * b2[i])
        peak = min(max(0.5 * log(min(rising, max(a2[i] / (b2[i] * rising), 1.0))), low), high)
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
    count: int, h: Array, k: Array, t: Array, result: Array, work: Array, places: Array
) -> None:
    for method in range(3):
        chosen = 0
        for i in range(count):
            places[chosen] = i
            strong = (t[i] <= SERIES_BELOW) | (t[i] * SERIES_BELOW >= 1)
            if method < 2:
                chosen += strong == (method == 0)
            elif result[i] < TAIL_BELOW:
                chosen += not (strong and max(abs(h[i]), abs(k[i])) < SERIES_SOUND_WITHIN)
        if not chosen:
            continue
        padded = (chosen + 7) // 8 * 8  # whole vectors, as a scalar remainder is slower than waste
        for j in range(padded):
            i = places[min(j, chosen - 1)]
            work[0, j], work[1, j], work[2, j] = h[i], k[i], t[i]
        if method == 0:
            _by_series(padded, work)
        elif method == 1:
            _from_independence(padded, work)
        else:
            _in_the_tail(padded, work)
        for j in range(chosen):
            result[places[j]] = work[3, j]


@compiled
def _cdf(hs: Array, ks: Array, rhos: Array, results: Array) -> None:
    h, k, t = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    work, places = np.empty(_WORK_SHAPE), np.empty(_BLOCK + 1, np.uint32)
    for start in range(0, len(results), _BLOCK):
        part = slice(start, start + _BLOCK)
        given_h, given_k, rho, result = hs[part], ks[part], rhos[part], results[part]
        for i in range(len(result)):
            h[i], k[i] = min(max(given_h[i], -FAR), FAR), min(max(given_k[i], -FAR), FAR)
            t[i] = math.sqrt((1 + rho[i]) / (1 - rho[i]))
        _cdf_block(len(result), h, k, t, result, work, places)
        for i in range(len(result)):
            broken = (given_h[i] != given_h[i]) | (given_k[i] != given_k[i]) | (rho[i] != rho[i])
            result[i] = math.nan if broken else min(result[i], 1.0)


@compiled
def _tetrachoric(tables: Array, results: Array) -> None:
    """Halley's method in s = atanh ρ, on the logarithm of the smallest cell's probability.

    That is concave and increasing in s, so the iteration converges from any start.
    """
    state = np.empty((10, _BLOCK))
    h, k, t, target, found, step = state[0], state[1], state[2], state[3], state[4], state[5]
    beside, below, opposite, sign = state[6], state[7], state[8], state[9]
    work, places = np.empty(_WORK_SHAPE), np.empty(_BLOCK + 1, np.uint32)
    rows = np.empty(_BLOCK, np.int64)
    for start in range(0, len(results), _BLOCK):
        count = 0
        for row in range(start, min(start + _BLOCK, len(results))):
            n00, n01, n10, n11 = tables[row, 0], tables[row, 1], tables[row, 2], tables[row, 3]
            agree, differ, total = min(n00, n11), min(n01, n10), n00 + n01 + n10 + n11
            results[row] = 0 * total + (agree > 0) - (differ > 0)
            mirrored = differ < agree
            scale = 1 / total
            target[count] = max(min(agree, differ) * scale, 1e-290)
            opposite[count] = (max(n01, n10) if mirrored else max(n00, n11)) * scale
            beside[count] = (n00 if mirrored else n01) * scale
            below[count] = (n11 if mirrored else n10) * scale
            sign[count], rows[count] = 1 - 2 * mirrored, row
            count += (agree > 0) & (differ > 0) & (total == total)
        for i in range(count):
            row_share, column_share = target[i] + beside[i], target[i] + below[i]
            h[i] = ndtri(row_share, below[i] + opposite[i])
            k[i] = ndtri(column_share, beside[i] + opposite[i])
        for i in range(count):
            # Near Bonett and Price's approximation, from the odds ratio.
            log_odds = log(target[i] / beside[i]) + log(opposite[i] / below[i])
            lopsided = 0.5 - target[i] - min(beside[i], below[i])
            t[i] = exp(
                0.39 * (1 - abs(beside[i] - below[i]) / 5 - lopsided**2) * max(log_odds, -90.0)
            )

        for _ in range(MOST_STEPS):
            if not count:
                break
            _cdf_block(count, h, k, t, found, work, places)
            for i in range(count):
                step[i] = _halley_step(h[i], k[i], t[i], found[i], target[i])
            for i in range(count):
                t[i] *= exp(step[i])
            running = 0
            for i in range(count):
                results[rows[i]] = sign[i] * (1 - 2 / (1 + t[i] * t[i]))
                goes_on = (abs(step[i]) > LAST_STEP) & (t[i] > 1e-18)
                h[running], k[running], t[running] = h[i], k[i], t[i]
                target[running], sign[running], rows[running] = target[i], sign[i], rows[i]
                running += goes_on
            count = running


@inlined
def _halley_step(h: float, k: float, t: float, found: float, target: float) -> float:
    t2, a2, b2 = t * t, 0.25 * (h + k) ** 2, 0.25 * (h - k) ** 2
    steep = a2 / t2
    rate = exp(-0.5 * (a2 + b2 + steep + b2 * t2)) * t / (math.pi * (1 + t2) * found)
    bend = steep - b2 * t2 + (1 - t2) / (1 + t2) - rate
    newton = -log(found / target) / rate
    step = newton / min(max(1 + 0.5 * newton * bend, 0.25), 4.0)
    return min(max(step, -1.0), 1.0) if found > 1e-300 else 0.5
