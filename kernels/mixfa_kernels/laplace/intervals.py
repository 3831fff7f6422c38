"""An interval cell's log-probability at many shifts of its predictor, on the CPU.

It is a smooth function of the shift, so a Chebyshev interpolant through one SIMD vector of exact
values is usually accurate at all the points, at a fifth of the cost of evaluating them exactly.
"""

import numpy as np
from numpy.polynomial import chebyshev

from mixfa_kernels._numba.compiling import Array, borrowing
from mixfa_kernels._numba.elementary import interval_moments, use_widest_vectors
from mixfa_kernels._numba.lanes import largest, load, maximum, splat, store
from mixfa_kernels._numba.singles import WIDTH

_NODES = chebyshev.chebpts1(WIDTH)
# The values at the nodes, times this, are the coefficients of their Chebyshev series.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, WIDTH - 1)).T.copy()
_TOLERANCE = 1e-7  # on the last two coefficients, whose size exceeds the interpolant's error


@borrowing
def _add_exactly(lower: float, upper: float, shifts: Array, sums: Array) -> None:
    use_widest_vectors()
    for point in range(len(sums)):
        sums[point] += interval_moments(lower - shifts[point], upper - shifts[point])[0]


@borrowing
def add_log_masses(lower: float, upper: float, shifts: Array, work: Array, sums: Array) -> None:
    """Add log(Φ(upper − shift) − Φ(lower − shift)) to each of ``sums``.

    The second half of ``shifts`` is minus the first. Each half is a whole number of vectors, and
    ``work`` has room for two.
    """
    use_widest_vectors()
    count, extent = len(shifts) // (2 * WIDTH), splat(1e-100, WIDTH)
    for vector in range(2 * count):
        extent = maximum(extent, load(shifts, vector, WIDTH))
    radius, nodes, series = largest(extent), work[:WIDTH], work[WIDTH:]
    store(nodes, 0, radius * load(_NODES, 0, WIDTH))
    store(series, 0, splat(0.0, WIDTH))
    _add_exactly(lower, upper, nodes, series)
    coefficients = splat(0.0, WIDTH)
    for node in range(WIDTH):
        coefficients += series[node] * load(_TO_SERIES, node, WIDTH)
    store(series, 0, coefficients)
    if not abs(series[WIDTH - 2]) + abs(series[WIDTH - 1]) < _TOLERANCE:
        _add_exactly(lower, upper, shifts, sums)
        return
    for vector in range(count):
        # T(n + 2) = 2 T₂ T(n) − T(n − 2) gives the even and the odd terms, which a pair shares.
        x = load(shifts, vector, WIDTH) * (1 / radius)
        twice = 4.0 * x * x - 2.0
        even_before, even_term, odd_before, odd_term = 0.5 * twice, splat(1.0, WIDTH), x, x
        even = odd = splat(0.0, WIDTH)
        for degree in range(0, WIDTH, 2):
            even, odd = even + series[degree] * even_term, odd + series[degree + 1] * odd_term
            even_before, even_term = even_term, twice * even_term - even_before
            odd_before, odd_term = odd_term, twice * odd_term - odd_before
        store(sums, vector, load(sums, vector, WIDTH) + even + odd)
        store(sums, count + vector, load(sums, count + vector, WIDTH) + even - odd)
