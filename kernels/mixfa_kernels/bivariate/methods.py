"""The CPU backend's three ways to evaluate the CDF, which constants.py describes.

The cases of a block are sorted into bands of equal width in min(t, 1/t). Each band has its own
method and number of terms, so that no SIMD lane computes more than its case needs, and no result
depends on the other cases. The functions share these arguments:

- ``h``, ``k``, ``t`` and ``result``, (BLOCK,): the block, which is read in whole vectors.
- ``work``, of WORK_SHAPE: a row for each intermediate quantity. A method fills the integral, with
  the factor exp(−(a² + b²)/2) but not 1/π.
- ``queue``: the positions of the cases to evaluate, padded with repeats to a multiple of WIDTH.
"""

import math
from typing import Any

import numpy as np

from mixfa_kernels._numba.compiling import Array, borrowing, compiled, inlined
from mixfa_kernels._numba.elementary import ROOT_2PI, exp2, log, mills, use_widest_vectors
from mixfa_kernels._numba.lanes import absolute, gather, load, scatter, splat, store, where_less
from mixfa_kernels.bivariate.constants import (
    MAX_LIMIT,
    NODES,
    SERIES_ACCURATE_WITHIN,
    SERIES_BELOW,
    SERIES_TERMS,
    TAIL_BELOW,
    TAIL_DROP,
    TAIL_NODES,
    TAIL_SHOULDER,
    TAIL_WEIGHTS,
    unit_rule,
)

BLOCK = 2048
WIDTH = 16  # several registers, whose independent operations hide one another's latency
# These counts give every band the worst-case accuracy that the full methods have at SERIES_BELOW.
_TERMS_BY_BAND = (8, 11, 15, 20, SERIES_TERMS)
_NODES_BY_BAND = (len(NODES), 9, 7, 6, 4)
_N_STRONG_BANDS, _N_BANDS = len(_TERMS_BY_BAND), len(_TERMS_BY_BAND + _NODES_BY_BAND)
_A, _B, _END, _INTEGRAL, _TAIL_H, _TAIL_K, _AT_MINUS_ONE, _NODES = range(8)
# The padding keeps the rows from mapping to the same cache sets.
WORK_SHAPE, QUEUES_SHAPE = (8, BLOCK + WIDTH), (_N_BANDS, BLOCK + 2 * WIDTH)
_RULES = np.array(  # (bands, 2, nodes): the nodes and weights, padded with zeros
    [np.pad(unit_rule(count), ((0, 0), (0, len(NODES) - count))) for count in _NODES_BY_BAND]
)
_INVERSES = 1 / np.arange(2 * SERIES_TERMS).clip(1)
_GAUSSIAN = -0.5 / math.log(2)  # exp(−x²/2) is 2 to the power of this times x²
Vector = Any  # of WIDTH lanes


@borrowing
def _lower_tails(count: int, limits: Array, tails: Array) -> None:
    """Fill ``tails`` with Φ(−|limits|). Two short loops pipeline better than one long one."""
    use_widest_vectors()
    for row in range(_n_vectors(count)):
        store(tails, row, mills(absolute(load(limits, row, WIDTH))))
    for row in range(_n_vectors(count)):
        x = load(limits, row, WIDTH)
        store(tails, row, load(tails, row, WIDTH) * exp2(_GAUSSIAN * x * x))


@inlined
def _n_vectors(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@inlined
def _node(a2: Vector, b2: Vector, u: Vector) -> tuple[Vector, Vector]:
    """Return the integrand at u as a factor and a power of two, given ``_GAUSSIAN`` · a² and b²."""
    u2 = u * u
    inverse = 1 / (u2 * (1 + u2))
    return u2 * inverse, (1 + u2) * (a2 * (1 + u2) * inverse + b2)


@borrowing
def _by_series(work: Array, queue: Array, n_terms: int) -> None:
    """Integrate from 0 to ``end``, for strong correlations.

    With t = ``end``, that is t exp(−a²/2t²) Σ c_n m_n, with the coefficients
    c_n = (−b²t²/2)ⁿ/n! − t² c_(n−1) and the scaled moments m_n = (1 − m_(n−1) a²/t²) / (2n + 1).
    """
    use_widest_vectors()
    for first in range(0, len(queue), WIDTH):
        a, b = gather(work[_A], queue, first, WIDTH), gather(work[_B], queue, first, WIDTH)
        end = gather(work[_END], queue, first, WIDTH)
        ratio = a / where_less(end, 1e-20, 1e-20, end)
        ratio = where_less(ratio, MAX_LIMIT, ratio, MAX_LIMIT)
        ratio2, end2 = ratio * ratio, end * end
        growth = -0.5 * b * b * end2
        scale = end * exp2(_GAUSSIAN * (a * a + b * b + ratio2))
        total = moment = 1 - ratio * ROOT_2PI * mills(ratio)
        power = coefficient = splat(1.0, WIDTH)
        for n in range(1, n_terms):
            moment = (1 - ratio2 * moment) * _INVERSES[2 * n + 1]
            power *= growth * _INVERSES[n]
            coefficient = power - end2 * coefficient
            total += coefficient * moment
        scatter(work[_INTEGRAL], queue, first, scale * total)


@borrowing
def _by_quadrature(work: Array, queue: Array, rule: int) -> None:
    """Integrate from ``end`` to 1, for weak correlations."""
    use_widest_vectors()
    for first in range(0, len(queue), WIDTH):
        a, b = gather(work[_A], queue, first, WIDTH), gather(work[_B], queue, first, WIDTH)
        end = gather(work[_END], queue, first, WIDTH)
        a2, b2, width, total = _GAUSSIAN * a * a, _GAUSSIAN * b * b, 1 - end, splat(0.0, WIDTH)
        # Two loops are faster than one, in which each exponential would wait for a division.
        for node in range(_NODES_BY_BAND[rule]):
            factor, power = _node(a2, b2, end + width * _RULES[rule, 0, node])
            store(work[_NODES], 2 * node, factor * _RULES[rule, 1, node])
            store(work[_NODES], 2 * node + 1, power)
        for node in range(_NODES_BY_BAND[rule]):
            power = load(work[_NODES], 2 * node + 1, WIDTH)
            total += load(work[_NODES], 2 * node, WIDTH) * exp2(power)
        scatter(work[_INTEGRAL], queue, first, width * total)


@compiled
def _in_the_tail(h: Array, k: Array, t: Array, work: Array, queue: Array) -> None:
    """Integrate from 0 to t in log u, for small results, as this has no cancellation."""
    use_widest_vectors()
    edges = np.empty((4, len(queue)))
    for position, i in enumerate(queue):
        for panel, edge in enumerate(_tail_panels(h[i], k[i], t[i])):
            edges[panel, position] = edge / math.log(2)
    for row in range(len(queue) // WIDTH):
        x, y = gather(h, queue, row * WIDTH, WIDTH), gather(k, queue, row * WIDTH, WIDTH)
        a2, b2 = 0.25 * _GAUSSIAN * (x + y) * (x + y), 0.25 * _GAUSSIAN * (x - y) * (x - y)
        total = splat(0.0, WIDTH)
        for panel in range(3):
            low = load(edges[panel], row, WIDTH)
            width = load(edges[panel + 1], row, WIDTH) - low
            for node in range(len(TAIL_NODES)):
                u = exp2(low + width * TAIL_NODES[node])
                factor, power = _node(a2, b2, u)
                total += TAIL_WEIGHTS[node] * width * u * factor * exp2(power)
        scatter(work[_INTEGRAL], queue, row * WIDTH, total * math.log(2))


@inlined
def _tail_panels(h: float, k: float, t: float) -> tuple[float, float, float, float]:
    """Return the edges, in log u, of two panels below the integrand's peak and one above it.

    They cover the range where exp(−(a²/u² + b²u²)/2) is within exp(−TAIL_DROP) of its maximum.
    """
    a2, b2 = 0.25 * (h + k) ** 2 + 1e-100, 0.25 * (h - k) ** 2 + 1e-100
    end = min(max(t, 1e-20), 1e20) ** 2
    mode = min(math.sqrt(a2 / b2), end)
    cutoff = a2 / mode + b2 * mode + 2 * TAIL_DROP
    root = cutoff + math.sqrt(max(cutoff * cutoff - 4 * a2 * b2, 0.0))
    high = min(0.5 * log(min(root / (2 * b2), end)), TAIL_DROP)
    low = min(max(0.5 * log(2 * a2 / root), min(high, 0.0) - TAIL_DROP), high)
    # The peak of the whole integrand, with u / (1 + u²) approximated by u or by 1 / u.
    peak_u2 = (1 + math.sqrt(1 + 4 * a2 * b2)) / (2 * b2)
    peak = min(max(0.5 * log(min(peak_u2, max(a2 / (b2 * peak_u2), 1.0))), low), high)
    return low, max(peak - TAIL_SHOULDER, 0.5 * (low + peak)), peak, high


@compiled
def _padded(queue: Array, count: int) -> Array:
    """Return the first ``count`` positions, with the last repeated to a multiple of WIDTH."""
    size = _n_vectors(count) * WIDTH
    for position in range(count, size):
        queue[position] = queue[count - 1]
    return queue[:size]


@borrowing
def _reflect(count: int, hs: Array, ks: Array, ts: Array, work: Array) -> None:
    """Set |a|, b and the ``end``, t, of the equivalent problems with ρ ≤ 0."""
    use_widest_vectors()
    for row in range(_n_vectors(count)):
        h, k, t = load(hs, row, WIDTH), load(ks, row, WIDTH), load(ts, row, WIDTH)
        k, end = where_less(t, 1.0, k, 0 - k), where_less(t, 1.0, t, 1 / t)
        store(work[_A], row, 0.5 * absolute(h + k))
        store(work[_B], row, 0.5 * (h - k))
        store(work[_END], row, where_less(end, 1.0, end, 1.0))  # gives NaN a valid band


@borrowing
def _combine(count: int, hs: Array, ks: Array, ts: Array, work: Array, result: Array) -> None:
    """Add each integral to the CDF at the correlation where it starts, which is −1, 0 or 1."""
    use_widest_vectors()
    for row in range(_n_vectors(count)):
        h, k, t = load(hs, row, WIDTH), load(ks, row, WIDTH), load(ts, row, WIDTH)
        tail_h, tail_k = load(work[_TAIL_H], row, WIDTH), load(work[_TAIL_K], row, WIDTH)
        below_h = where_less(h, 0.0, tail_h, 1 - tail_h)
        below_k = where_less(k, 0.0, tail_k, 1 - tail_k)
        # max(0, Φ(h) − Φ(−k)), from the two tails so that a small one keeps its digits
        overlap = where_less(h * k, 0.0, absolute(tail_h - tail_k), 1 - tail_h - tail_k)
        at_minus_one = where_less(0 - h, k, overlap, 0.0)
        store(work[_AT_MINUS_ONE], row, at_minus_one)
        integral = load(work[_INTEGRAL], row, WIDTH) * where_less(t, 1.0, 1 / math.pi, -1 / math.pi)
        strong = where_less(t, 1.0, at_minus_one, where_less(h, k, below_h, below_k)) + integral
        weak = below_h * below_k - integral
        band = _band(load(work[_END], row, WIDTH))
        store(result, row, where_less(band, _N_STRONG_BANDS, strong, weak))


@inlined
def _band(end: Any) -> Any:
    """Return a number whose integer part is the index of the band that contains ``end``."""
    return end * (_N_STRONG_BANDS / SERIES_BELOW)


@compiled
def cdf_block(
    count: int, h: Array, k: Array, t: Array, result: Array, work: Array, queues: Array
) -> None:
    """Fill ``result[:count]`` with the CDF at (h, k, t). ``queues`` is uint16, of QUEUES_SHAPE."""
    _reflect(count, h, k, t, work)
    ends, sizes = work[_END], np.zeros(_N_BANDS, np.uint32)
    for i in range(count):
        band_of_case = np.uint32(_band(ends[i]))
        size = sizes[band_of_case]
        queues[band_of_case, size], sizes[band_of_case] = i, size + 1
    for band in range(_N_BANDS):
        queue = _padded(queues[band], sizes[band])
        if band < _N_STRONG_BANDS:
            _by_series(work, queue, _TERMS_BY_BAND[band])
        else:
            _by_quadrature(work, queue, band - _N_STRONG_BANDS)
    _lower_tails(count, h, work[_TAIL_H])
    _lower_tails(count, k, work[_TAIL_K])
    _combine(count, h, k, t, work, result)

    queue, n_small = queues[0], 0
    for i in range(count):
        if result[i] < TAIL_BELOW:
            is_near = max(abs(h[i]), abs(k[i])) < SERIES_ACCURATE_WITHIN
            queue[n_small] = i
            n_small += (t[i] > 0) and not (is_near and _band(ends[i]) < _N_STRONG_BANDS)
    if n_small:
        _in_the_tail(h, k, t, work, _padded(queue, n_small))
        for i in queue[:n_small]:
            result[i] = work[_AT_MINUS_ONE, i] + work[_INTEGRAL, i] / math.pi
