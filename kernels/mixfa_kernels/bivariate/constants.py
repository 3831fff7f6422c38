"""Quadrature rules and series that the CPU and Triton kernels share.

For ρ ≤ 0, t is at most 1, and a positive ρ is mirrored to a negative one. The tuned kernels then
take the integral in one of three ways:

- t ≤ SERIES_BELOW: expand exp(−b²u²/2)/(1 + u²) in powers of u², whose integrals against
  exp(−a²/2u²) follow from one another. Rounding errors grow by at most exp(|ab|), which the
  factor exp(−(a² + b²)/2) cancels.
- Above that: Gauss–Legendre from t to 1, where P is Φ(h)Φ(k).
- A result under TAIL_BELOW has lost relative accuracy to cancellation. It is taken again as the
  integral from 0, in log u, where the integrand is positive and log-concave.
"""

import math

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre

FAR = 40.0  # Φ(-FAR) underflows, so this serves for an infinite limit
SERIES_BELOW = 0.53
SERIES_TERMS = 26
SERIES_SOUND_WITHIN = 4.0  # with |h| and |k| below this, even a tiny sum keeps nine digits
TAIL_BELOW = 1e-7
TAIL_DROP = 27.0  # the tail's integrand is cut where it has fallen by exp(-TAIL_DROP)
TAIL_SHOULDER = 2.5  # the width, in log u, of the panel below the integrand's peak
MOST_STEPS = 60
LAST_STEP = 1e-5  # Halley's method cubes this error in the step that it then takes
MILLS_CENTRE = 4.0


def unit_rule(count: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return tuple(((nodes + 1) / 2).tolist()), tuple((weights / 2).tolist())


def _mills_polynomial(degree: int) -> tuple[float, ...]:
    """Φ(−x) exp(x²/2) (x + c) as a polynomial in (x − c)/(x + c), highest power first."""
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
