"""The Triton path: one lane a case, by the methods of constants.py, always in float64.

Every lane takes both the series and the quadrature. A block takes the tail's integral only if one
of its lanes needs it. Numbers that must be float64 come in a tensor, as a Python float would be
rounded to float32.
"""

import math
from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.bivariate import constants as shared

BLOCK = 128
_SECTIONS = (
    (math.pi, math.sqrt(2 * math.pi), 1e-100, 1e-290),
    shared.MILLS,
    shared.NODES + shared.WEIGHTS,
    shared.TAIL_NODES + shared.TAIL_WEIGHTS,
)
PI, ROOT_2PI, TINY, SMALLEST = map(tl.constexpr, range(4))
MILLS, RULE, TAIL_RULE = (tl.constexpr(sum(map(len, _SECTIONS[:end]))) for end in (1, 2, 3))
N_NODES, N_TAIL_NODES = tl.constexpr(len(shared.NODES)), tl.constexpr(len(shared.TAIL_NODES))
FAR = tl.constexpr(shared.FAR)
MILLS_CENTRE = tl.constexpr(shared.MILLS_CENTRE)
SERIES_BELOW = tl.constexpr(shared.SERIES_BELOW)
SERIES_TERMS = tl.constexpr(shared.SERIES_TERMS)
TAIL_BELOW = tl.constexpr(shared.TAIL_BELOW)
TAIL_DROP = tl.constexpr(shared.TAIL_DROP)
TAIL_SHOULDER = tl.constexpr(shared.TAIL_SHOULDER)
MOST_STEPS = tl.constexpr(shared.MOST_STEPS)
LAST_STEP = tl.constexpr(shared.LAST_STEP)


@triton.jit
def _mills(x, numbers):  # type: ignore[no-untyped-def]
    inverse = 1 / (x + MILLS_CENTRE)
    total = tl.zeros_like(x)
    for index in range(MILLS, RULE):
        total = total * ((x - MILLS_CENTRE) * inverse) + tl.load(numbers + index)
    return total * inverse


@triton.jit
def _ndtr(x, numbers):  # type: ignore[no-untyped-def]
    tail = _mills(tl.abs(x), numbers) * tl.exp(-0.5 * x * x)
    return tl.where(x < 0, tail, 1 - tail)


@triton.jit
def _ndtri(below, above, numbers):  # type: ignore[no-untyped-def]
    log_tail = tl.log(tl.minimum(below, above))
    root = tl.sqrt(-2 * log_tail)
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    for _ in range(2):
        ratio = _mills(x, numbers)
        miss = tl.log(ratio) - 0.5 * x * x - log_tail
        inverse_hazard = tl.load(numbers + ROOT_2PI) * ratio
        x += miss * inverse_hazard / (1 + 0.5 * miss * (1 - x * inverse_hazard))
    return tl.where(below < above, -x, x)


@triton.jit
def _integrand(a2, b2, u):  # type: ignore[no-untyped-def]
    u2 = u * u
    return tl.exp(-0.5 * (1 + u2) * (a2 / u2 + b2)) / (1 + u2)


@triton.jit
def _series(a, b, end, numbers):  # type: ignore[no-untyped-def]
    ratio = tl.minimum(a / end, FAR)
    moment = 1 - ratio * tl.load(numbers + ROOT_2PI) * _mills(ratio, numbers)
    total, edge = moment, tl.zeros_like(a) + 1
    power, coefficient = edge, edge
    for term in range(1, SERIES_TERMS):
        edge *= end * end
        moment = (edge - a * a * moment) / (2 * term + 1)
        power *= -0.5 * b * b / term
        coefficient = power - coefficient
        total += coefficient * moment
    return total * end * tl.exp(-0.5 * (a * a + b * b + ratio * ratio))


@triton.jit
def _tail(h, k, t, numbers):  # type: ignore[no-untyped-def]
    a2 = 0.25 * (h + k) * (h + k) + tl.load(numbers + TINY)
    b2 = 0.25 * (h - k) * (h - k) + tl.load(numbers + TINY)
    top = tl.minimum(tl.sqrt(a2 / b2), t * t)
    level = a2 / top + b2 * top + 2 * TAIL_DROP
    root = level + tl.sqrt(tl.maximum(level * level - 4 * a2 * b2, 0))
    high = tl.minimum(0.5 * tl.log(tl.minimum(root / (2 * b2), t * t)), TAIL_DROP)
    low = tl.minimum(tl.maximum(0.5 * tl.log(2 * a2 / root), tl.minimum(high, 0) - TAIL_DROP), high)
    rising = (1 + tl.sqrt(1 + 4 * a2 * b2)) / (2 * b2)
    peak = 0.5 * tl.log(tl.minimum(rising, tl.maximum(a2 / (b2 * rising), 1)))
    peak = tl.minimum(tl.maximum(peak, low), high)
    shoulder = tl.maximum(peak - TAIL_SHOULDER, 0.5 * (low + peak))
    total = tl.zeros_like(h)
    for _ in range(3):
        for index in range(TAIL_RULE, TAIL_RULE + N_TAIL_NODES):
            u = tl.exp(low + (shoulder - low) * tl.load(numbers + index))
            weight = tl.load(numbers + index + N_TAIL_NODES) * (shoulder - low)
            total += weight * u * _integrand(a2, b2, u)
        low, shoulder, peak = shoulder, peak, high
    return total


@triton.jit
def _cdf(h, k, t, numbers):  # type: ignore[no-untyped-def]
    """For finite h and k, and t between 1e-30 and 1e30."""
    pi, mirrored = tl.load(numbers + PI), t > 1
    a = 0.5 * tl.abs(tl.where(mirrored, h - k, h + k))
    b = 0.5 * tl.abs(tl.where(mirrored, h + k, h - k))
    end = tl.minimum(t, 1 / t)
    lesser, greater = _ndtr(tl.minimum(h, k), numbers), tl.maximum(h, k)
    at_minus_one = tl.maximum(lesser - _ndtr(-greater, numbers), 0)

    part = _series(a, b, end, numbers) / pi
    strong = tl.where(mirrored, lesser - part, at_minus_one + part)
    part = tl.zeros_like(h)
    for index in range(RULE, RULE + N_NODES):
        u = end + (1 - end) * tl.load(numbers + index)
        part += tl.load(numbers + index + N_NODES) * _integrand(a * a, b * b, u)
    weak = lesser * _ndtr(greater, numbers) + tl.where(mirrored, 1 - end, end - 1) * part / pi

    result = tl.where(end <= SERIES_BELOW, strong, weak)
    if tl.min(result) < TAIL_BELOW:
        result = tl.where(result < TAIL_BELOW, at_minus_one + _tail(h, k, t, numbers) / pi, result)
    return tl.minimum(result, 1)


@triton.jit
def cdf_kernel(results, hs, ks, rhos, numbers, n_cases, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    case = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = case < n_cases
    h, k = tl.load(hs + case, inside, 0), tl.load(ks + case, inside, 0)
    rho = tl.load(rhos + case, inside, 0)
    sound = (h == h) & (k == k) & (rho == rho)
    h = tl.where(sound, tl.minimum(tl.maximum(h, -FAR), FAR), 0)
    k = tl.where(sound, tl.minimum(tl.maximum(k, -FAR), FAR), 0)
    rho = tl.where(sound, rho, 0)
    t = tl.sqrt(tl.maximum(1 + rho, 1e-36) / tl.maximum(1 - rho, 1e-36))
    result = _cdf(h, k, t, numbers)
    result = tl.where((rho == -1) & (h + k <= 0), 0, result)
    tl.store(results + case, tl.where(sound, result, float("nan")), inside)


@triton.jit
def tetrachoric_kernel(results, tables, numbers, n_cases, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """Halley's method in atanh ρ on the log of the smallest cell, until the whole block is done."""
    case = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, cells = case < n_cases, tables + 4 * case
    n00, n01 = tl.load(cells, inside, 1), tl.load(cells + 1, inside, 1)
    n10, n11 = tl.load(cells + 2, inside, 1), tl.load(cells + 3, inside, 1)
    agree, differ, total = tl.minimum(n00, n11), tl.minimum(n01, n10), n00 + n01 + n10 + n11
    solvable, mirrored = (agree > 0) & (differ > 0) & (total == total), differ < agree
    scale, smallest = 1 / tl.where(solvable, total, 1), tl.load(numbers + SMALLEST)
    target = tl.where(solvable, tl.maximum(tl.minimum(agree, differ) * scale, smallest), 0.25)
    opposite = tl.where(mirrored, tl.maximum(n01, n10), tl.maximum(n00, n11))
    opposite = tl.where(solvable, opposite * scale, 0.25)
    beside = tl.where(solvable, tl.where(mirrored, n00, n01) * scale, 0.25)
    below = tl.where(solvable, tl.where(mirrored, n11, n10) * scale, 0.25)
    h = _ndtri(target + beside, below + opposite, numbers)
    k = _ndtri(target + below, beside + opposite, numbers)
    a2, b2 = 0.25 * (h + k) * (h + k), 0.25 * (h - k) * (h - k)

    log_odds = tl.log(target / beside) + tl.log(opposite / below)
    lopsided = 0.5 - target - tl.minimum(beside, below)
    power = 0.39 * (1 - tl.abs(beside - below) / 5 - lopsided * lopsided)
    t = tl.exp(power * tl.maximum(log_odds, -90))
    running, steps = solvable, 0
    while (tl.max(running.to(tl.int32)) > 0) & (steps < MOST_STEPS):
        found = _cdf(h, k, t, numbers)
        lost = found < smallest * 1e-10
        found = tl.where(lost, 1, found)
        rate = tl.where(lost, 1, _integrand(a2, b2, t) * t / (tl.load(numbers + PI) * found))
        bend = a2 / (t * t) - b2 * t * t + (1 - t * t) / (1 + t * t) - rate
        newton = -tl.log(found / target) / tl.maximum(rate, tl.load(numbers + TINY))
        step = newton / tl.minimum(tl.maximum(1 + 0.5 * newton * bend, 0.25), 4)
        step = tl.where(lost, 0.5, tl.minimum(tl.maximum(step, -1), 1))
        t = tl.where(running, t * tl.exp(step), t)
        running &= (tl.abs(step) > LAST_STEP) & (t > 1e-18)
        steps += 1

    rho = tl.where(mirrored, -1, 1) * (1 - 2 / (1 + t * t))
    boundary = 0 * total + (agree > 0).to(tl.int32) - (differ > 0).to(tl.int32)
    tl.store(results + case, tl.where(solvable, rho, boundary), inside)


@lru_cache
def _numbers(device: torch.device) -> Tensor:
    return torch.tensor(sum(_SECTIONS, ()), dtype=torch.float64, device=device)


def _launch(kernel: triton.JITFunction, *inputs: Tensor) -> Tensor:
    count = len(inputs[0])
    results = inputs[0].new_empty(count)
    if count:
        with torch.cuda.device_of(results):
            grid = (triton.cdiv(count, BLOCK),)
            kernel[grid](results, *inputs, _numbers(results.device), count, BLOCK=BLOCK)
    return results


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    return _launch(cdf_kernel, h, k, rho)


def tetrachoric(counts: Tensor) -> Tensor:
    return _launch(tetrachoric_kernel, counts)
