"""Standard normal arithmetic that stays accurate in the tails."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

LOG_2PI = math.log(2 * math.pi)
_FAR = 1e6  # stands in for an infinite limit, whose gradient would be NaN


def finite_limits(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each infinite limit by one so far beyond the other that it makes no difference."""
    reach = _FAR + 2 * torch.minimum(lower.abs(), upper.abs()).detach().nan_to_num(posinf=0.0)
    return torch.where(lower.isinf(), -reach, lower), torch.where(upper.isinf(), reach, upper)


def _left_tail(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mirror intervals to the left, where the CDF is small and keeps its digits."""
    lower, upper = finite_limits(lower, upper)
    mirrored = lower + upper > 0
    left, right = torch.where(mirrored, -upper, lower), torch.where(mirrored, -lower, upper)
    return log_ndtr(left), log_ndtr(right), mirrored


def log_interval_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Φ(upper) − Φ(lower))."""
    left, right, _ = _left_tail(lower, upper)
    between = right + (-(left - right).clamp_max(-1e-300).expm1()).log()
    # Where the difference would cancel, the midpoint rule is exact to rounding.
    narrow = upper - lower < 1e-6
    width = torch.where(narrow, upper - lower, 1.0)
    start = torch.where(narrow, lower, 0.0)
    return torch.where(narrow, width.log() - 0.5 * ((start + width / 2) ** 2 + LOG_2PI), between)


def interval_quantile(lower: Tensor, upper: Tensor, probability: Tensor) -> Tensor:
    """The quantile of a standard normal that is truncated to the interval."""
    left, right, mirrored = _left_tail(lower, upper)
    probability = torch.where(mirrored, 1 - probability, probability)
    target = torch.logaddexp(left + (-probability).log1p(), right + probability.log())
    # Where exp underflows, -x²/2 - log(-x √2π) is the log-CDF to six digits.
    squared = (-2 * target).clamp_min(1.0)
    far = -(squared - LOG_2PI - squared.log()).clamp_min(1.0).sqrt()
    far = far + (log_ndtr(far) - target) / far  # one Newton step
    point = torch.where(target < -700, far, ndtri(target.exp().clamp(1e-305, 1 - 1e-16)))
    return torch.where(mirrored, -point, point).clamp(lower, upper)


def interval_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-mass of an interval, and the mean and variance of a standard normal within it."""
    lower, upper = finite_limits(lower, upper)
    side = torch.ones_like(lower).copysign(lower + upper) * math.sqrt(0.5)
    mass = 0.5 * ((side * lower).erfc() - (side * upper).erfc()).abs()
    log_mass = mass.log()
    delicate = (mass < 1e-5).nonzero(as_tuple=True)  # far out, or narrow enough to cancel
    if len(delicate[0]):
        log_mass[delicate] = log_interval_mass(lower[delicate], upper[delicate])
    # The clamp keeps exp off its slow path for results that underflow.
    at_lower, at_upper = (
        (-0.5 * (limit * limit + LOG_2PI) - log_mass).clamp_min(-600.0).exp()
        for limit in (lower, upper)
    )
    mean = (at_lower - at_upper).clamp(lower, upper)
    variance = 1 + (lower - mean) * at_lower - (upper - mean) * at_upper
    widest = ((upper - lower) ** 2 / 12).clamp_max(1.0)
    return log_mass, mean, torch.minimum(variance.clamp_min(0.0), widest)
