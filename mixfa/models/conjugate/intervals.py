"""The likelihood of rows in which some cells stand for intervals, as counts and exact zeros do."""

from dataclasses import replace

from torch import Tensor
from torch.quasirandom import SobolEngine

from mixfa.heads.normal import interval_quantile, log_interval_mass
from mixfa.models.conjugate.posterior import Posterior

POINTS = 256


def log_evidence_with_intervals(
    posterior: Posterior, final: Posterior, lower: Tensor, upper: Tensor, points: int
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
    return updated.log_evidence().logsumexp(0) - lower.new_tensor(points).log()
