"""The number of features that one row alone has, given its residuals from the shared features."""

import numpy as np

from mixfa_kernels._numba.compiling import Array, inlined
from mixfa_kernels._numba.elementary import exp, log

_NEGLIGIBLE = 36.0  # a probability of exp(−36) is below the resolution of a uniform draw


@inlined
def _log_density(squares: float, n_observed: float, variance: float) -> float:
    """The Gaussian log-density of residuals with this sum of squares, up to a constant."""
    return -0.5 * (n_observed * log(variance) + squares / variance)


@inlined
def may_give_birth(u: float, prior_odds: float, misfit: float, n_observed: float) -> bool:
    """Whether ``draw_births`` could give any feature for the uniform draw u, which is rare.

    ``prior_odds`` are those of any birth, and ``misfit`` is x in what follows.
    For the standardised residuals' sum of squares x, no larger variance raises the log-likelihood
    by more than (x − n − n log(x / n)) / 2 ≤ (x − n)² / 4n, and none raises it if x ≤ n.
    """
    log_gain = max(misfit - n_observed, 0.0) ** 2 / (4 * max(n_observed, 1.0))
    return u * (1 + prior_odds * exp(min(log_gain, 600.0))) >= 1


@inlined
def draw_births(
    u: float,
    logs: Array,
    max_new: int,
    rate: float,
    squares: float,
    n_observed: float,
    base_variance: float,
    added_variance: float,
) -> int:
    """Turn a uniform draw u into the number k of features that only this row has.

    p(k) ∝ Poisson(k; rate) · N(residuals; 0, base_variance + k · added_variance). The terms stop
    at ``max_new``, or once even the largest possible likelihood leaves them negligible.
    """
    max_log_density = _log_density(
        squares, n_observed, max(base_variance, squares / max(n_observed, 1.0))
    )
    log_prior, best, count = 0.0, -np.inf, 0
    while count <= max_new and (
        log_prior + max_log_density > best - _NEGLIGIBLE or count < 2 * rate
    ):
        variance = base_variance + count * added_variance
        logs[count] = log_prior + _log_density(squares, n_observed, variance)
        best, count = max(best, logs[count]), count + 1
        log_prior += log(rate / count)
    total = 0.0
    for number in range(count):
        total += exp(logs[number] - best)
        logs[number] = total
    target, number = total * u, 0
    while number < count - 1 and logs[number] < target:
        number += 1
    return number
