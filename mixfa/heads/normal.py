"""Standard normal arithmetic that stays accurate in the tails."""

import math

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtri

from mixfa.heads.precision import may_inspect, tiny

LOG_2PI = math.log(2 * math.pi)
FAR = 1e6  # stands in for an infinite limit, whose gradient would be NaN
_SURE = 9.0  # Φ of this is 1 in float64


def finite_limits(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each infinite limit by one so far beyond the other that it makes no difference."""
    reach = FAR + 2 * torch.minimum(lower.abs(), upper.abs()).detach().nan_to_num(posinf=0.0)
    return torch.where(lower.isinf(), -reach, lower), torch.where(upper.isinf(), reach, upper)


def _left_tail(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mirror intervals to the left, where the CDF is small and keeps its digits."""
    mirrored = lower > -upper
    return torch.where(mirrored, -upper, lower), torch.where(mirrored, -lower, upper), mirrored


def log_interval_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """log(Φ(upper) − Φ(lower)). Either limit may be infinite."""
    lower, upper = finite_limits(lower, upper)
    return log_mass_of_width(lower, upper, upper - lower)


def log_mass_of_width(lower: Tensor, upper: Tensor, width: Tensor) -> Tensor:
    """Compute log(Φ(upper) − Φ(lower)) for finite limits, given their difference ``width``.

    The width may be known more precisely than the limits are. With the interval mirrored to the
    left, as (l, r), and with Φ(x) = erfcx(−x / √2) exp(−x² / 2) / 2, the result is

        log(erfcx(−r / √2) − erfcx(−l / √2) exp(width (l + r) / 2)) − r² / 2 − log 2.

    No two large terms cancel in that or in its gradient, as they do in the gradient of log_ndtr.
    """
    threshold = torch.finfo(width.dtype).eps ** 0.25
    if may_inspect(lower) and lower.numel():  # the plain difference is several times faster
        side = torch.ones_like(lower).copysign((lower + upper).detach()) * math.sqrt(0.5)
        start, end = (side * lower).erfc(), (side * upper).erfc()
        doubled = (start - end).abs()
        if (doubled.detach() - threshold * start.detach()).min() > tiny(width) ** 0.4:
            return doubled.log() - math.log(2)
    left, right, _ = _left_tail(lower, upper)
    right = right.clamp_max(_SURE)
    root = -math.sqrt(0.5)
    scaled = erfcx(root * right) - erfcx(root * left) * (0.5 * width * (left + right)).exp()
    # Where that difference would cancel, the density's Taylor series is exact to rounding.
    is_narrow = width * (1 - left) < threshold
    width = torch.where(is_narrow, width, 0.0)
    slope = right * width
    series = math.sqrt(2 / math.pi) * width * (1 + slope / 2 + (slope**2 - width**2) / 6)
    scaled = torch.where(is_narrow, series, scaled).clamp_min(tiny(width))
    return scaled.log() - (0.5 * right**2 + math.log(2))


def log_normal_cdf(score: Tensor) -> Tensor:
    """log Φ, with a gradient that holds far into the tail in float32."""
    score = score.clamp_max(_SURE)
    return (0.5 * erfcx(-math.sqrt(0.5) * score)).log() - 0.5 * score**2


def interval_quantile(lower: Tensor, upper: Tensor, probability: Tensor) -> Tensor:
    """The quantile of a standard normal that is truncated to the interval."""
    left, right, mirrored = _left_tail(*finite_limits(lower, upper))
    probability = torch.where(mirrored, 1 - probability, probability)
    target = torch.logaddexp(
        log_ndtr(left) + (-probability).log1p(), log_ndtr(right) + probability.log()
    )
    # Where exp underflows, -x²/2 - log(-x √2π) is the log-CDF to six digits.
    squared = (-2 * target).clamp_min(1.0)
    far = -(squared - LOG_2PI - squared.log()).clamp_min(1.0).sqrt()
    far = far + (log_ndtr(far) - target) / far  # one Newton step
    limits = torch.finfo(target.dtype)
    near = ndtri(target.exp().clamp(1e3 * limits.tiny, 1 - limits.eps / 2))
    point = torch.where(target < math.log(1e3 * limits.tiny), far, near)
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
