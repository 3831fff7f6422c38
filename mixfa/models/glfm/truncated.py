"""Many truncated normal draws at once, by inverting the CDF in loops that vectorise."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from mixfa_kernels._numba.compiling import Array, borrowing, inlined
from mixfa_kernels._numba.elementary import horner, log, ndtr, use_widest_vectors
from mixfa_kernels._numba.streams import truncated_normal, uniform_of
from mixfa_kernels._numba.vectors import WIDTH, aligned_zeros

LOWER, UPPER, DRAW = range(3)  # the rows of a batch
_FAR = 10.0  # an interval that lies more standard deviations out is left to rejection sampling
_MAX_LIMIT = 30.0  # stands in for an infinite limit
# Φ⁻¹(p) as a polynomial in log(−log p). Its range has every uniform draw times Φ(−_FAR).
_QUANTILE = np.polynomial.Chebyshev.interpolate(
    lambda v: ndtri_exp(-np.exp(v)), 19, np.log([math.log(2), 100.0])
)
_SERIES = tuple(np.polynomial.chebyshev.cheb2poly(_QUANTILE.coef)[::-1].tolist())
_SHIFT, _SCALE = map(float, _QUANTILE.mapparms())


def new_batch(size: int) -> tuple[Array, Array]:
    """A batch for ``size`` draws, with infinite limits, and space for as many streams."""
    batch = aligned_zeros(3, size + -size % WIDTH)
    batch[LOWER], batch[UPPER] = -np.inf, np.inf
    return batch, np.empty(size, np.uint64)


@inlined
def _reflected(lower: float, upper: float) -> tuple[float, float]:
    """The interval or its mirror image, whichever lies lower, as Φ is accurate in that tail."""
    low, high = (-upper, -lower) if lower + upper > 0 else (lower, upper)
    return max(low, -_MAX_LIMIT), min(high, _MAX_LIMIT)


@borrowing
def draw_truncated(batch: Array, count: int, streams: Array, by_inversion: bool) -> None:
    """Draw standard normals within the first ``count`` limits of ``batch``, of shape (3, draws).

    The draw is Φ⁻¹((1 − u) Φ(lower) + u Φ(upper)) for a uniform u, to about 1e-13. Draw i uses
    stream i modulo the number of streams. If its limits are equal or NaN, it leaves that stream as
    it is. Without ``by_inversion``, every draw is by rejection, which is several times slower.
    """
    use_widest_vectors()
    lowers, uppers, draws = batch[LOWER], batch[UPPER], batch[DRAW]
    n_far = n_two_sided = 0
    if by_inversion:
        for first in range(0, count, len(streams)):
            for index in range(np.uint64(min(len(streams), count - first))):
                at: Any = np.uint64(first) + index  # unsigned, or numba would test for negatives
                draws[at] = uniform_of(streams, index, lowers[at] < uppers[at])
                low, high = _reflected(lowers[at], uppers[at])
                n_far, n_two_sided = n_far + (high < -_FAR), n_two_sided + (low > -_MAX_LIMIT)
        # Short loops keep several vectors in flight, where one long loop would wait on each.
        for at in range(count if n_two_sided else 0):
            low, high = _reflected(lowers[at], uppers[at])
            draws[at] = draws[at] * ndtr(high) + (1 - draws[at]) * ndtr(low)
        for at in range(0 if n_two_sided else count):
            draws[at] *= ndtr(_reflected(lowers[at], uppers[at])[1])
        for at in range(count):
            tail = -log(max(min(draws[at], 1 - draws[at]), 1e-43))
            is_negative = (draws[at] < 0.5) != (lowers[at] + uppers[at] > 0)
            draws[at] = -tail if is_negative else tail
        for at in range(count):
            quantile = horner(_SERIES, _SHIFT + _SCALE * log(abs(draws[at])))
            draws[at] = min(max(quantile if draws[at] < 0 else -quantile, lowers[at]), uppers[at])
    for at in range(count if n_far or not by_inversion else 0):
        if not by_inversion or _reflected(lowers[at], uppers[at])[1] < -_FAR:
            draws[at] = truncated_normal(streams[at % len(streams) :], lowers[at], uppers[at])
