"""Quadrature rules and series that the CPU and Triton kernels share.

The package's docstring defines a, b and t. For ρ ≤ 0, t is at most 1, and a positive ρ is reflected
to a negative one. The optimised kernels then evaluate the integral in one of three ways:

- t ≤ SERIES_BELOW: expand exp(−b²u²/2)/(1 + u²) in powers of u², whose integrals against
  exp(−a²/2u²) satisfy a recurrence. Rounding errors grow by at most exp(|ab|), which the
  factor exp(−(a² + b²)/2) cancels.
- Larger t: Gauss–Legendre quadrature from t to 1. At t = 1, ρ is zero and P is Φ(h)Φ(k).
- A result under TAIL_BELOW has lost relative accuracy to cancellation. It is recomputed as the
  integral from 0, in log u, where the integrand is positive and log-concave.
"""

import math

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre

MAX_LIMIT = 40.0  # Φ(-MAX_LIMIT) underflows, so infinite limits are clamped to this
SERIES_BELOW = 0.53
SERIES_TERMS = 26
SERIES_ACCURATE_WITHIN = 4.0  # with |h| and |k| below this, even a tiny sum keeps nine digits
TAIL_BELOW = 1e-7
TAIL_DROP = 27.0  # the tail's integrand is truncated where it has fallen by exp(-TAIL_DROP)
TAIL_SHOULDER = 2.5  # the width, in log u, of the panel below the integrand's peak
MAX_STEPS = 60
STEP_TOL = 1e-5  # Halley's method converges cubically, so a step this small leaves about 1e-15
MILLS_CENTRE = 4.0


def unit_rule(count: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the nodes and weights of the ``count``-point Gauss–Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return tuple(((nodes + 1) / 2).tolist()), tuple((weights / 2).tolist())


def _mills_polynomial(degree: int) -> tuple[float, ...]:
    """Fit Φ(−x) exp(x²/2) (x + c) by a polynomial in (x − c)/(x + c), where c = MILLS_CENTRE.

    The fit is a truncated Chebyshev series. The coefficients are returned highest power first.
    """
    count = 256  # many more samples than terms, so that their rounding errors average out
    odd, order = 2 * np.arange(count) + 1, np.arange(degree + 1)[:, None]
    cosines = np.cos(np.pi * (odd * order % (4 * count)) / (2 * count))
    x = MILLS_CENTRE * (1 + cosines[1]) / (1 - cosines[1])
    scaled = torch.special.erfcx(torch.from_numpy(x * math.sqrt(0.5))).numpy()
    values = 0.5 * scaled * (x + MILLS_CENTRE)
    series = np.array([math.fsum(row * values) for row in cosines]) * 2 / count
    series[0] /= 2
    return tuple(chebyshev.cheb2poly(series)[::-1].tolist())


NODES, WEIGHTS = unit_rule(10)
TAIL_NODES, TAIL_WEIGHTS = unit_rule(20)
MILLS = _mills_polynomial(23)
