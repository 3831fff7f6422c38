"""Log-probabilities of counts, in forms that keep their digits in float32.

The textbook form x log μ − μ − log x! is a small difference of terms near x log x. Here the large
parts are cancelled by hand, as in Loader (2000), "Fast and accurate computation of binomial
probabilities".
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mixfa.heads.normal import LOG_2PI
from mixfa.heads.precision import max_exponent

# From here on, two terms of Stirling's series are more accurate than the direct difference.
_SERIES_FROM_SINGLE, _SERIES_FROM_DOUBLE = 12.0, 300.0


def log_poisson(counts: Tensor, log_mean: Tensor) -> Tensor:
    """log P(x) for a Poisson of mean μ. The arguments broadcast."""
    return -_stirling_remainder(counts) - _half_deviance(counts, log_mean)


def log_binomial(successes: Tensor, failures: Tensor, logit: Tensor) -> Tensor:
    """The binomial log-probability, for numbers of successes and failures that need not be whole.

    It is that of two Poisson counts, of means np and n(1 − p), given that they sum to n.
    """
    trials = successes + failures
    log_mean = trials.log() + logsigmoid(logit)
    log_other_mean = trials.log() + logsigmoid(-logit)
    both = log_poisson(successes, log_mean) + log_poisson(failures, log_other_mean)
    return both + _stirling_remainder(trials)


def log_negative_binomial(counts: Tensor, log_mean: Tensor, log_shape: Tensor) -> Tensor:
    """log P(x) for the mean μ and the variance μ + μ² / r, where r is the shape.

    That is r / (r + x) times the binomial probability of x successes and r failures at odds μ / r.
    """
    shape = log_shape.exp()
    return log_binomial(counts, shape, log_mean - log_shape) - (counts / shape).log1p()


def _stirling_remainder(counts: Tensor) -> Tensor:
    """log x! − (x log x − x), which is about log √(2πx)."""
    threshold = _SERIES_FROM_DOUBLE if counts.dtype == torch.float64 else _SERIES_FROM_SINGLE
    small, large = counts.clamp_max(threshold), counts.clamp_min(threshold)
    direct = (small + 1).lgamma() + small * (1 - torch.where(small > 0, small, 1.0).log())
    series = 0.5 * (large.log() + LOG_2PI) + (1 / 12 - large**-2 / 360) / large
    return torch.where(counts < threshold, direct, series)


def _half_deviance(counts: Tensor, log_mean: Tensor) -> Tensor:
    """x log(x / μ) + μ − x, which is x (e^d − 1 − d) for d = log(μ / x)."""
    nonzero = torch.where(counts > 0, counts, 1.0)
    log_count = nonzero.log()
    log_ratio = log_mean - log_count
    # Where μ would overflow it goes on linearly, so that the gradient still leads back.
    capped = log_ratio.clamp_max((max_exponent(log_ratio) - log_count.detach()).clamp_min(1.0))
    growth = capped.expm1() * (1 + (log_ratio - capped))
    return nonzero * growth + (nonzero - counts) - counts * log_ratio
