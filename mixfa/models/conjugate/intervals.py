"""The likelihood of rows in which some cells stand for intervals, as counts and exact zeros do."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mixfa.heads.normal import interval_quantile, log_interval_mass
from mixfa.models.conjugate.posterior import Posterior

POINTS = 256
# Where the second-order terms of a row's log-evidence are below this, the third-order ones are far
# below the error of the points.
_MAX_SECOND_ORDER = 0.01


def points_at_once(points: int, n_continuous: int, rank: int) -> int:
    """Return the copies of a row for which a chunk must have room.

    That is enough for the sigma points. It is also enough for a few vectors of factors at every
    point, which in a wide table take far less room than a copy of the row.
    """
    return min(points, max(2 * rank + 1, 4 * rank * points // (n_continuous + rank**2)))


def log_evidence_with_intervals(
    posterior: Posterior, final: Posterior, lower: Tensor, upper: Tensor, points: int, at_once: int
) -> Tensor:
    """Return each row's log-evidence, including the probability that cells lie in their intervals.

    This is Genz's separation of variables on a fixed set of quasi-random points. For each interval
    in turn, it multiplies by the interval's probability, draws a value inside it, and conditions
    the Gaussian on that value. A single point is exact for a row with one interval and no missing
    discrete cells.

    Parameters
    ----------
    posterior : Posterior
        Conditioned on the cells that are not intervals.
    final : Posterior
        Conditioned on all observed cells. It supplies the covariance after the last interval, which
        does not depend on the values drawn.
    lower, upper : Tensor of shape (rows, continuous columns)
        The standardised limits, with NaN where a cell is not an interval.
    points : int
        The number of integration points.
    at_once : int
        At how many points a row's missing cells may be summed at once (see `points_at_once`).
    """
    parameters = posterior.parameters
    # Tilt the Gaussian by exp(tilt·z) to centre the draws on the mixture. The last step undoes it.
    tilt = posterior.level_probabilities() @ parameters.vectors
    covariance = posterior.root @ posterior.root.mT
    shift = (covariance @ tilt[..., None])[..., 0]
    log_mass = posterior.log_mass + (tilt * (posterior.centre + 0.5 * shift)).sum(-1)
    log_mass = log_mass.expand(points, -1)
    centre = (posterior.centre + shift).expand(points, -1, -1)

    drawn = SobolEngine(lower.shape[1], scramble=True, seed=0).draw(points, dtype=lower.dtype)
    quantiles = ((drawn * points).floor().to(lower.device) + 0.5) / points  # each stratum's middle
    for column in (~upper.isnan()).any(0).nonzero().flatten().tolist():
        active = ~upper[:, column].isnan()
        loading, noise = parameters.continuous_loadings[column], parameters.noise_scale[column]
        gain = covariance @ loading * active[:, None]
        deviation = (1 + gain @ loading).sqrt()
        expected = parameters.location[column] + noise * (centre @ loading)
        low, high = (
            (limit[:, column].nan_to_num(filler, 1e5, -1e5) - expected) / (noise * deviation)
            for limit, filler in ((lower, -1.0), (upper, 1.0))
        )
        log_mass = log_mass + log_interval_mass(low, high) * active
        gain = gain / deviation[:, None]
        centre = centre + gain * interval_quantile(low, high, quantiles[:, column, None])[..., None]
        covariance = covariance - gain[:, :, None] * gain[:, None, :]

    shift = (covariance @ tilt[..., None])[..., 0]
    log_mass = log_mass - (tilt * (centre - 0.5 * shift)).sum(-1)
    updated = replace(final, log_mass=log_mass, centre=centre - shift)
    is_direct = points == 1 or not final.gaps
    total = (
        updated.log_evidence().logsumexp(0) if is_direct else _summed_over_points(updated, at_once)
    )
    return total - lower.new_tensor(points).log()


def _summed_over_points(posterior: Posterior, at_once: int) -> Tensor:
    """Return log Σ exp(log_evidence) over the points, with few sums over the missing cells' states.

    The log of such a sum is a convex function K of the point's centre. Its linear part is applied
    to every point. The remainder is averaged over 2 · rank sigma points, which have the centres'
    weighted mean and covariance. That is exact to second order, and the more columns there are,
    the less the centres differ. A row with few states, or whose remainder is not small, takes a sum
    at every point.
    """
    centres, zero = posterior.centre, torch.zeros_like(posterior.log_mass[0])
    middle = (posterior.log_mass.softmax(0)[..., None] * centres).sum(0)
    at_middle = replace(posterior, log_mass=zero, centre=middle)
    slope = at_middle.level_probabilities() @ posterior.parameters.vectors
    logs = posterior.log_mass + ((centres - middle) * slope).sum(-1)

    weights, rank = logs.softmax(0)[..., None], centres.shape[-1]
    mean = (weights * centres).sum(0)
    covariance = torch.einsum("pri,prj->rij", weights * (centres - mean), centres - mean)
    jitter = 1e-10 * torch.eye(rank, dtype=mean.dtype, device=mean.device)
    axes = torch.linalg.cholesky_ex(rank * covariance + jitter).L.permute(2, 0, 1)
    nodes = torch.cat([middle[None], mean + axes, mean - axes])
    linear = ((nodes - middle) * slope).sum(-1)
    values = replace(posterior, log_mass=-linear, centre=nodes).log_evidence()
    average = values[1:].logsumexp(0) - math.log(2 * rank)
    total = logs.logsumexp(0) + average
    is_rough = ~((average - values[0] < _MAX_SECOND_ORDER) & posterior.has_long_sum())
    groups = [group.among(is_rough) for group in posterior.gaps]
    groups = [group for group in groups if len(group.rows)]
    by_point = [
        replace(posterior, gaps=groups, log_mass=log_mass, centre=centre).log_evidence()
        for log_mass, centre in zip(
            posterior.log_mass.split(at_once), centres.split(at_once), strict=True
        )
    ]
    return torch.where(is_rough, torch.cat(by_point).logsumexp(0), total)
