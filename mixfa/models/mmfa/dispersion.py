"""Learning the negative binomial columns' dispersions, given the factors.

A column of few rows or few counts says little about its dispersion α, so the columns of a head
share the prior log α ~ N(m, 1). Its centre m is learnt, and at the optimum it is their mean.
"""

from typing import TypeGuard

from torch import Tensor

from mixfa.heads import Head, NegativeBinomialHead
from mixfa.heads.rates import RateHead
from mixfa.heads.summaries import column_moments

_LEAST_START = 0.01
_LIMIT = 12.0  # on |log α|; at the lower end, the counts are as good as Poisson


def has_dispersion(head: Head) -> TypeGuard[NegativeBinomialHead]:
    """Whether ``regress`` gives a dispersion's sums. A subclass of another likelihood loses it."""
    return type(head).regress is NegativeBinomialHead.regress


def start_dispersion(head: NegativeBinomialHead, values: Tensor, weights: Tensor) -> Tensor:
    """Calibrate the head by moments, which standardises its residuals. Returns the means μ."""
    RateHead.calibrate(head, values, weights)
    mean, deviation = head.intercept.exp(), column_moments(values, weights)[1].nan_to_num()
    head.log_dispersion.copy_(((deviation.square() - mean) / mean**2).clamp_min(_LEAST_START).log())
    return mean


def variance_ratio(head: NegativeBinomialHead, mean: Tensor) -> Tensor:
    """v = 1 + α μ, the variance over a Poisson's, so that a column's curvature is μ / v."""
    return 1 + head.log_dispersion.exp() * mean


def dispersion_log_prior(head: NegativeBinomialHead) -> Tensor:
    """−½ Σ (log α − m)², without its constant."""
    return -0.5 * (head.log_dispersion - head.log_dispersion.mean()).square().sum()


def update_dispersion(
    head: NegativeBinomialHead,
    score: Tensor,
    information: Tensor,
    effective_parameters: Tensor,
    ratio: Tensor,
    is_frozen: Tensor,
    damping: float,
) -> None:
    """Take one Newton step in all of log α and m together, in place.

    ``score`` and ``information`` are the log-likelihood's first derivative in log α, and minus its
    second. The variance of the predictor costs the objective γ / 2, where γ, the number of
    ``effective_parameters``, is inversely proportional to the variance ``ratio`` v. That adds
    γ (1 − 1 / v) / 2 to the score, as Cox and Reid's adjustment does. Each tensor is (columns,).
    """
    logs = head.log_dispersion
    score = score + 0.5 * effective_parameters * (1 - 1 / ratio)
    # Near the Poisson limit the log-likelihood is concave in α, but not in log α. Adding a positive
    # score to the information makes the step that of α itself.
    information = (information + score.clamp_min(0.0)).clamp_min(0.0)
    gradient = score - logs + logs.mean()
    is_at_limit = (logs.abs() > _LIMIT) & (gradient * logs > 0)
    variance = ~(is_frozen | is_at_limit) / (information + 1)
    step = variance * gradient
    centre_step = step.sum() / (1 - variance).sum().clamp_min(1e-9)
    # Each part raises the objective by itself, so it still does once it is shortened.
    logs.add_(step.clamp(-1.0, 1.0) + variance * centre_step.clamp(-1.0, 1.0), alpha=damping)
