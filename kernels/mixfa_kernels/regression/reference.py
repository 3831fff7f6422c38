"""The regressions in plain torch. No step branches on a value, so none synchronises a GPU."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_ROOT_2PI = math.sqrt(2 * math.pi)
_MAX_LIMIT, _MIN_WIDTH, _MAX_LOG_MEAN = 1e9, 1e-6, 600.0
_LOGITS_PER_BLOCK = 2**22


def _truncated_normal(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-mass, mean and variance that ``elementary.interval_moments`` defines."""
    lower, upper = lower.clamp_min(-_MAX_LIMIT), upper.clamp_max(_MAX_LIMIT)
    mirrored = lower + upper <= 0
    limits = torch.where(mirrored, -torch.stack([upper, lower]), torch.stack([lower, upper]))
    near, far = limits
    mode, width = near.clamp_min(0.0), far - near
    # The densities and tail areas are divided by exp(−mode²/2), so that they do not underflow.
    heights = (0.5 * (mode - limits) * (mode + limits)).exp()
    tails = 0.5 * torch.special.erfcx(limits.abs() * math.sqrt(0.5)) * heights
    mass = torch.where(near >= 0, tails[0], 1 - tails[0]) - tails[1]
    mass = torch.where(width < _MIN_WIDTH, width * heights.mean(0) / _ROOT_2PI, mass)
    mass = mass.clamp_min(1e-300)
    at_near, at_far = heights / (_ROOT_2PI * mass)
    mean = (at_near - at_far).clamp(near, far)
    variance = 1 + (near - mean) * at_near - (far - mean) * at_far
    variance = torch.minimum(variance.clamp(0.0, 1.0), width**2 / 12)
    return mass.log() - 0.5 * mode**2, torch.where(mirrored, -mean, mean), variance


def gaussian_terms(
    cells: Tensor, predictor: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's log-probability, and each standardised residual's mean and variance.

    Every cell is evaluated both as a point and as an interval. A missing one has zeros.
    """
    lower, upper, log_jacobian = cells.unbind(1)
    observed, is_interval = ~lower.isnan(), lower < upper
    residual = torch.where(observed, (lower - predictor) / noise, 0.0)
    log_mass, mean, variance = _truncated_normal(residual, (upper - predictor) / noise)
    log_density = -0.5 * residual**2 - (noise * _ROOT_2PI).log()
    log_prob = log_jacobian + torch.where(is_interval, log_mass, log_density)
    log_prob = torch.where(observed, log_prob, 0.0).sum(1)
    return log_prob, mean.where(is_interval, residual), variance.where(is_interval, 0.0)


@torch.no_grad()
def gaussian_regression(
    cells: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    noise: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Sum the cells' gradients over the columns, or with ``sample_weight`` over the rows."""
    log_prob, mean, variance = gaussian_terms(cells, intercept + scores @ loadings.T, noise)
    if sample_weight is None:
        return log_prob, (mean / noise) @ loadings
    weighted = sample_weight[:, None] * scores
    curvature = ~cells[:, 0].isnan() * (1 - variance) / noise**2
    squares = sample_weight @ (mean**2 + variance) * noise**2
    return log_prob, (mean / noise).T @ weighted, curvature.T @ weighted, squares


def _poisson_terms(counts: Tensor, log_mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    log_mean, counts = log_mean.masked_fill(counts.isnan(), -_MAX_LIMIT), counts.nan_to_num()
    capped = log_mean.clamp_max(_MAX_LOG_MEAN)
    mean = capped.exp() * (1 + (log_mean - capped))
    return counts * log_mean - mean - (counts + 1).lgamma(), counts - mean, mean


def negative_binomial_terms(
    counts: Tensor, log_mean: Tensor, log_shape: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each cell's log-probability, and its gradient and curvature in log μ, for float64.

    A missing cell is evaluated as a count of zero with a mean of zero, whose terms all vanish.
    """
    logit = (log_mean - log_shape).masked_fill(counts.isnan(), -_MAX_LIMIT)
    counts, shape = counts.nan_to_num(), log_shape.exp()
    total, log_p, log_q = counts + shape, logsigmoid(logit), logsigmoid(-logit)
    p, q = log_p.exp(), log_q.exp()
    log_ways = total.lgamma() - shape.lgamma() - (counts + 1).lgamma()
    return log_ways + counts * log_p + shape * log_q, counts * q - shape * p, total * p * q


@torch.no_grad()
def count_regression(
    counts: Tensor,
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    log_shape: Tensor | None,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Sum the cells' gradients over the columns, or with ``sample_weight`` over the rows."""
    log_mean = intercept + scores @ loadings.T
    if log_shape is None:
        log_probs, gradient, curvature = _poisson_terms(counts, log_mean)
    else:
        log_probs, gradient, curvature = negative_binomial_terms(counts, log_mean, log_shape)
    if sample_weight is None:
        return log_probs.sum(1), gradient @ loadings
    weighted = sample_weight[:, None] * scores
    sums = log_probs.sum(1), gradient.T @ weighted, curvature.T @ weighted
    if log_shape is None:
        return sums
    log_q = logsigmoid(log_shape - log_mean).masked_fill(counts.isnan(), 0.0)
    shape = log_shape.exp()
    total = counts.nan_to_num() + shape
    first = shape * (total.digamma() - shape.digamma() + log_q)
    second = shape**2 * (torch.special.zeta(2, total) - torch.special.zeta(2, shape))
    score = sample_weight @ (gradient - first)
    information = sample_weight @ (curvature - first + 2 * shape * log_q.expm1() - second)
    return *sums, score, information


@torch.no_grad()
def softmax_regression(
    codes: Tensor,
    levels: list[int],
    scores: Tensor,
    loadings: Tensor,
    intercept: Tensor,
    sample_weight: Tensor | None,
) -> tuple[Tensor, ...]:
    """Take one column at a time, in blocks of rows, as a column may have very many levels."""
    log_prob, score_gradient = scores.new_zeros(len(scores)), torch.zeros_like(scores)
    gradient, expected = torch.zeros_like(loadings), torch.zeros_like(loadings)
    last = 0
    for column, count in zip(codes.split(1, 1), levels, strict=True):
        entries, last = slice(last, last + count), last + count
        step = max(1, _LOGITS_PER_BLOCK // count)
        for rows in (slice(start, start + step) for start in range(0, len(scores), step)):
            observed, level = (~column[rows].isnan()).to(scores.dtype), column[rows].nan_to_num()
            logs = (intercept[entries] + scores[rows] @ loadings[entries].T).log_softmax(1)
            log_prob[rows] += (observed * logs.gather(1, level.long()))[:, 0]
            probabilities = observed * logs.exp()
            residual = (-probabilities).scatter_add_(1, level.long(), observed)
            if sample_weight is None:
                score_gradient[rows] += residual @ loadings[entries]
            else:
                weighted = sample_weight[rows, None] * scores[rows]
                gradient[entries] += residual.T @ weighted
                expected[entries] += probabilities.T @ weighted
    return (log_prob, score_gradient) if sample_weight is None else (log_prob, gradient, expected)
