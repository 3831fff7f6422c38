"""The optimised CPU backend: vectorised numba loops over blocks that stay in the cache."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mixfa_kernels._numba.compiling import Array, compiled, inlined
from mixfa_kernels._numba.elementary import exp, log, ndtri
from mixfa_kernels._numba.vectors import aligned_zeros
from mixfa_kernels.bivariate.constants import MAX_LIMIT, MAX_STEPS, STEP_TOL
from mixfa_kernels.bivariate.methods import BLOCK, QUEUES_SHAPE, WORK_SHAPE, cdf_block
from mixfa_kernels.threads import on_threads

_MIN_CASES_PER_JOB = 2**14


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


@compiled
def _cdf(hs: Array, ks: Array, rhos: Array, results: Array) -> None:
    """Fill ``results`` with the CDF, one block at a time. All arrays have shape (cases,)."""
    state = aligned_zeros(4, WORK_SHAPE[1])
    h, k, t, probability = state[0], state[1], state[2], state[3]
    work, queues = aligned_zeros(*WORK_SHAPE), np.empty(QUEUES_SHAPE, np.uint16)
    for start in range(0, len(results), BLOCK):
        part = slice(start, start + BLOCK)
        raw_h, raw_k, rho, result = hs[part], ks[part], rhos[part], results[part]
        for i in range(len(result)):
            h[i] = min(max(raw_h[i], -MAX_LIMIT), MAX_LIMIT)
            k[i] = min(max(raw_k[i], -MAX_LIMIT), MAX_LIMIT)
            t[i] = math.sqrt((1 + rho[i]) / (1 - rho[i]))
        cdf_block(len(result), h, k, t, probability, work, queues)
        for i in range(len(result)):
            is_nan = (raw_h[i] != raw_h[i]) | (raw_k[i] != raw_k[i]) | (rho[i] != rho[i])
            result[i] = math.nan if is_nan else min(probability[i], 1.0)


@compiled
def _tetrachoric(tables: Array, results: Array) -> None:
    """Fill ``results`` (tables,) with the correlations of ``tables`` (tables, 4).

    Each table is reflected so that its smallest cell, ``target``, is p₀₀. Halley's method then
    solves log Φ₂(h, k, ρ) = log p₀₀ for s = atanh ρ = log t. The left side is concave and
    increasing in s, so the iteration converges from any start. Converged tables leave the block.
    """
    state = aligned_zeros(10, WORK_SHAPE[1])
    h, k, t, target, probability, step = state[0], state[1], state[2], state[3], state[4], state[5]
    same_row, same_column, opposite, sign = state[6], state[7], state[8], state[9]
    work, queues = aligned_zeros(*WORK_SHAPE), np.empty(QUEUES_SHAPE, np.uint16)
    rows = np.empty(BLOCK, np.int64)
    for start in range(0, len(results), BLOCK):
        count = 0
        for row in range(start, min(start + BLOCK, len(results))):
            n00, n01, n10, n11 = tables[row, 0], tables[row, 1], tables[row, 2], tables[row, 3]
            min_concordant, min_discordant = min(n00, n11), min(n01, n10)
            total = n00 + n01 + n10 + n11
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
            power = 0.39 * (1 - abs(same_row[i] - same_column[i]) / 5 - imbalance**2)
            t[i] = exp(power * max(log_odds, -90.0))

        for _ in range(MAX_STEPS):
            if not count:
                break
            cdf_block(count, h, k, t, probability, work, queues)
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
    height = exp(-0.5 * (a2 + b2 + a2_over_t2 + b2 * t2))
    derivative = height * t / (math.pi * (1 + t2) * probability)
    curvature_ratio = a2_over_t2 - b2 * t2 + (1 - t2) / (1 + t2) - derivative
    newton = -log(probability / target) / derivative
    step = newton / min(max(1 + 0.5 * newton * curvature_ratio, 0.25), 4.0)
    return min(max(step, -1.0), 1.0) if probability > 1e-300 else 0.5
