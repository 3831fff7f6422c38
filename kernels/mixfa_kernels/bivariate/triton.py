"""The Triton backend: one case per lane, by the methods of constants.py, always in float64.

Every lane evaluates both the series and the quadrature. A block evaluates the tail integral only if
one of its lanes needs it. Constants that must be float64 are passed in a tensor, ``table``, because
Triton would round a Python float to float32. cpu.py states the formulas.
"""

import math
from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from mixfa_kernels.bivariate import constants as shared
from mixfa_kernels.launching import launch

BLOCK = 128
_SECTIONS = (
    (math.pi, math.sqrt(2 * math.pi), 1e-100, 1e-290),
    shared.MILLS,
    shared.NODES + shared.WEIGHTS,
    shared.TAIL_NODES + shared.TAIL_WEIGHTS,
)
# Offsets into the table of constants.
PI, ROOT_2PI, TINY, SMALLEST = map(tl.constexpr, range(4))
MILLS, RULE, TAIL_RULE = (tl.constexpr(sum(map(len, _SECTIONS[:end]))) for end in (1, 2, 3))
N_NODES, N_TAIL_NODES = tl.constexpr(len(shared.NODES)), tl.constexpr(len(shared.TAIL_NODES))
MAX_LIMIT = tl.constexpr(shared.MAX_LIMIT)
MILLS_CENTRE = tl.constexpr(shared.MILLS_CENTRE)
SERIES_BELOW = tl.constexpr(shared.SERIES_BELOW)
SERIES_TERMS = tl.constexpr(shared.SERIES_TERMS)
TAIL_BELOW = tl.constexpr(shared.TAIL_BELOW)
TAIL_DROP = tl.constexpr(shared.TAIL_DROP)
TAIL_SHOULDER = tl.constexpr(shared.TAIL_SHOULDER)
MAX_STEPS = tl.constexpr(shared.MAX_STEPS)
STEP_TOL = tl.constexpr(shared.STEP_TOL)


@triton.jit
def _mills(x, table):  # type: ignore[no-untyped-def]
    """Return Φ(−x) exp(x²/2) for x ≥ 0."""
    inverse = 1 / (x + MILLS_CENTRE)
    total = tl.zeros_like(x)
    for index in range(MILLS, RULE):
        total = total * ((x - MILLS_CENTRE) * inverse) + tl.load(table + index)
    return total * inverse


@triton.jit
def _ndtr(x, table):  # type: ignore[no-untyped-def]
    """Return Φ(x)."""
    tail = _mills(tl.abs(x), table) * tl.exp(-0.5 * x * x)
    return tl.where(x < 0, tail, 1 - tail)


@triton.jit
def _ndtri(below, above, table):  # type: ignore[no-untyped-def]
    """Return x with Φ(x) = below and Φ(−x) = above, as ``elementary.ndtri`` does."""
    log_tail = tl.log(tl.minimum(below, above))
    root = tl.sqrt(-2 * log_tail)
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    for _ in range(2):
        ratio = _mills(x, table)
        residual = tl.log(ratio) - 0.5 * x * x - log_tail
        inverse_hazard = tl.load(table + ROOT_2PI) * ratio
        x += residual * inverse_hazard / (1 + 0.5 * residual * (1 - x * inverse_hazard))
    return tl.where(below < above, -x, x)


@triton.jit
def _integrand(a2, b2, u):  # type: ignore[no-untyped-def]
    """Return exp(−(1 + u²)(a²/u² + b²)/2) / (1 + u²)."""
    u2 = u * u
    return tl.exp(-0.5 * (1 + u2) * (a2 / u2 + b2)) / (1 + u2)


@triton.jit
def _series(a, b, end, table):  # type: ignore[no-untyped-def]
    """Return the integral of ``_integrand`` from 0 to ``end``, by the series."""
    ratio = tl.minimum(a / end, MAX_LIMIT)
    moment = 1 - ratio * tl.load(table + ROOT_2PI) * _mills(ratio, table)
    total, t_power = moment, tl.zeros_like(a) + 1
    power, coefficient = t_power, t_power
    for term in range(1, SERIES_TERMS):
        t_power *= end * end
        moment = (t_power - a * a * moment) / (2 * term + 1)
        power *= -0.5 * b * b / term
        coefficient = power - coefficient
        total += coefficient * moment
    return total * end * tl.exp(-0.5 * (a * a + b * b + ratio * ratio))


@triton.jit
def _tail(h, k, t, table):  # type: ignore[no-untyped-def]
    """Return the integral of ``_integrand`` from 0 to t, by three quadrature panels in log u."""
    a2 = 0.25 * (h + k) * (h + k) + tl.load(table + TINY)
    b2 = 0.25 * (h - k) * (h - k) + tl.load(table + TINY)
    mode = tl.minimum(tl.sqrt(a2 / b2), t * t)
    cutoff = a2 / mode + b2 * mode + 2 * TAIL_DROP
    root = cutoff + tl.sqrt(tl.maximum(cutoff * cutoff - 4 * a2 * b2, 0))
    high = tl.minimum(0.5 * tl.log(tl.minimum(root / (2 * b2), t * t)), TAIL_DROP)
    low = tl.minimum(tl.maximum(0.5 * tl.log(2 * a2 / root), tl.minimum(high, 0) - TAIL_DROP), high)
    peak_u2 = (1 + tl.sqrt(1 + 4 * a2 * b2)) / (2 * b2)
    peak = 0.5 * tl.log(tl.minimum(peak_u2, tl.maximum(a2 / (b2 * peak_u2), 1)))
    peak = tl.minimum(tl.maximum(peak, low), high)
    shoulder = tl.maximum(peak - TAIL_SHOULDER, 0.5 * (low + peak))
    total = tl.zeros_like(h)
    for _ in range(3):
        for index in range(TAIL_RULE, TAIL_RULE + N_TAIL_NODES):
            u = tl.exp(low + (shoulder - low) * tl.load(table + index))
            weight = tl.load(table + index + N_TAIL_NODES) * (shoulder - low)
            total += weight * u * _integrand(a2, b2, u)
        low, shoulder, peak = shoulder, peak, high
    return total


@triton.jit
def _cdf(h, k, t, table):  # type: ignore[no-untyped-def]
    """Return the CDF, for finite h and k, and t between 1e-30 and 1e30."""
    pi, reflected = tl.load(table + PI), t > 1
    a = 0.5 * tl.abs(tl.where(reflected, h - k, h + k))
    b = 0.5 * tl.abs(tl.where(reflected, h + k, h - k))
    end = tl.minimum(t, 1 / t)
    cdf_of_min, greater = _ndtr(tl.minimum(h, k), table), tl.maximum(h, k)
    at_minus_one = tl.maximum(cdf_of_min - _ndtr(-greater, table), 0)

    part = _series(a, b, end, table) / pi
    strong = tl.where(reflected, cdf_of_min - part, at_minus_one + part)
    part = tl.zeros_like(h)
    for index in range(RULE, RULE + N_NODES):
        u = end + (1 - end) * tl.load(table + index)
        part += tl.load(table + index + N_NODES) * _integrand(a * a, b * b, u)
    weak = cdf_of_min * _ndtr(greater, table) + tl.where(reflected, 1 - end, end - 1) * part / pi

    result = tl.where(end <= SERIES_BELOW, strong, weak)
    if tl.min(result) < TAIL_BELOW:
        result = tl.where(result < TAIL_BELOW, at_minus_one + _tail(h, k, t, table) / pi, result)
    return tl.minimum(result, 1)


@triton.jit
def cdf_kernel(results, hs, ks, rhos, table, n_cases, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """Write the CDF of one block of cases, with NaN where an input is NaN."""
    case = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = case < n_cases
    h, k = tl.load(hs + case, inside, 0), tl.load(ks + case, inside, 0)
    rho = tl.load(rhos + case, inside, 0)
    valid = (h == h) & (k == k) & (rho == rho)
    h = tl.where(valid, tl.minimum(tl.maximum(h, -MAX_LIMIT), MAX_LIMIT), 0)
    k = tl.where(valid, tl.minimum(tl.maximum(k, -MAX_LIMIT), MAX_LIMIT), 0)
    rho = tl.where(valid, rho, 0)
    t = tl.sqrt(tl.maximum(1 + rho, 1e-36) / tl.maximum(1 - rho, 1e-36))
    result = _cdf(h, k, t, table)
    result = tl.where((rho == -1) & (h + k <= 0), 0, result)
    tl.store(results + case, tl.where(valid, result, float("nan")), inside)


@triton.jit
def tetrachoric_kernel(results, counts, table, n_cases, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """Solve for atanh ρ by Halley's method, as cpu.py does, until the whole block converges."""
    case = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, cells = case < n_cases, counts + 4 * case
    n00, n01 = tl.load(cells, inside, 1), tl.load(cells + 1, inside, 1)
    n10, n11 = tl.load(cells + 2, inside, 1), tl.load(cells + 3, inside, 1)
    min_concordant, min_discordant = tl.minimum(n00, n11), tl.minimum(n01, n10)
    total, reflected = n00 + n01 + n10 + n11, min_discordant < min_concordant
    solvable = (min_concordant > 0) & (min_discordant > 0) & (total == total)
    scale, smallest = 1 / tl.where(solvable, total, 1), tl.load(table + SMALLEST)
    target = tl.where(
        solvable, tl.maximum(tl.minimum(min_concordant, min_discordant) * scale, smallest), 0.25
    )
    opposite = tl.where(reflected, tl.maximum(n01, n10), tl.maximum(n00, n11))
    opposite = tl.where(solvable, opposite * scale, 0.25)
    same_row = tl.where(solvable, tl.where(reflected, n00, n01) * scale, 0.25)
    same_column = tl.where(solvable, tl.where(reflected, n11, n10) * scale, 0.25)
    h = _ndtri(target + same_row, same_column + opposite, table)
    k = _ndtri(target + same_column, same_row + opposite, table)
    a2, b2 = 0.25 * (h + k) * (h + k), 0.25 * (h - k) * (h - k)

    log_odds = tl.log(target / same_row) + tl.log(opposite / same_column)
    imbalance = 0.5 - target - tl.minimum(same_row, same_column)
    power = 0.39 * (1 - tl.abs(same_row - same_column) / 5 - imbalance * imbalance)
    t = tl.exp(power * tl.maximum(log_odds, -90))
    active, steps = solvable, 0
    while (tl.max(active.to(tl.int32)) > 0) & (steps < MAX_STEPS):
        probability = _cdf(h, k, t, table)
        underflowed = probability < smallest * 1e-10
        probability = tl.where(underflowed, 1, probability)
        derivative = tl.where(
            underflowed, 1, _integrand(a2, b2, t) * t / (tl.load(table + PI) * probability)
        )
        curvature_ratio = a2 / (t * t) - b2 * t * t + (1 - t * t) / (1 + t * t) - derivative
        newton = -tl.log(probability / target) / tl.maximum(derivative, tl.load(table + TINY))
        step = newton / tl.minimum(tl.maximum(1 + 0.5 * newton * curvature_ratio, 0.25), 4)
        step = tl.where(underflowed, 0.5, tl.minimum(tl.maximum(step, -1), 1))
        t = tl.where(active, t * tl.exp(step), t)
        active &= (tl.abs(step) > STEP_TOL) & (t > 1e-18)
        steps += 1

    rho = tl.where(reflected, -1, 1) * (1 - 2 / (1 + t * t))
    boundary = 0 * total + (min_concordant > 0).to(tl.int32) - (min_discordant > 0).to(tl.int32)
    tl.store(results + case, tl.where(solvable, rho, boundary), inside)


@lru_cache
def _constant_table(device: torch.device) -> Tensor:
    return torch.tensor(sum(_SECTIONS, ()), dtype=torch.float64, device=device)


def _launch(kernel: triton.JITFunction, *inputs: Tensor) -> Tensor:
    count = len(inputs[0])
    results = inputs[0].new_empty(count)
    if count:
        grid = (triton.cdiv(count, BLOCK),)
        launch(kernel, grid, results, *inputs, _constant_table(results.device), count, BLOCK=BLOCK)
    return results


def cdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Return P(X ≤ h, Y ≤ k) for float64 tensors of shape (cases,)."""
    return _launch(cdf_kernel, h, k, rho)


def tetrachoric(counts: Tensor) -> Tensor:
    """Return the correlations for float64 counts of shape (tables, 4), as n₀₀, n₀₁, n₁₀, n₁₁."""
    return _launch(tetrachoric_kernel, counts)
