"""The probability of rows in which some cells stand for intervals: counts, and exact zeros."""

from dataclasses import replace

from torch import Tensor
from torch.quasirandom import SobolEngine

from mixfa.heads.normal import interval_quantile, log_interval_mass
from mixfa.models.conjugate.posterior import Posterior

POINTS = 256


def log_evidence_with_intervals(
    posterior: Posterior, final: Posterior, lower: Tensor, upper: Tensor, points: int
) -> Tensor:
    """``log_evidence`` times the probability that further cells lie between the limits.

    The limits are (rows, continuous columns), NaN where there is no interval, and ``posterior``
    is given the other cells; ``final``, given all of them, lends its covariance. This is Genz's
    separation of variables on fixed points: a cell's interval gets its mass, a value in it is
    drawn, and the Gaussian is conditioned on that value. One point is exact for one interval in a
    row without missing discrete cells.
    """
    weights = posterior.weights
    # Draws are tilted towards the mixture's mean, and the last step removes the tilt.
    tilt = posterior.level_probabilities() @ weights.vectors
    covariance = posterior.root @ posterior.root.mT
    shift = (covariance @ tilt[..., None])[..., 0]
    log_mass = posterior.log_mass + (tilt * (posterior.centre + 0.5 * shift)).sum(-1)
    log_mass = log_mass.expand(points, -1)
    centre = (posterior.centre + shift).expand(points, -1, -1)

    drawn = SobolEngine(lower.shape[1], scramble=True, seed=0).draw(points, dtype=lower.dtype)
    quantiles = ((drawn * points).floor().to(lower.device) + 0.5) / points  # each stratum's middle
    for column in (~upper.isnan()).any(0).nonzero().flatten().tolist():
        active = ~upper[:, column].isnan()
        loading, noise = weights.continuous_loadings[column], weights.noise_scale[column]
        gain = covariance @ loading * active[:, None]
        deviation = (1 + gain @ loading).sqrt()
        expected = weights.location[column] + noise * (centre @ loading)
        low, high = (
            (limit[:, column].nan_to_num(filler, 1e5, -1e5) - expected) / (noise * deviation)
            for limit, filler in ((lower, -1.0), (upper, 1.0))
        )
        log_mass = log_mass + log_interval_mass(low, high) * active
        gain = gain / deviation[:, None]
        centre = centre + gain * interval_quantile(low, high, quantiles[:, column, None])[..., None]
        covariance = covariance - gain[:, :, None] * gain[:, None, :]

    shift = (covariance @ tilt[..., None])[..., 0]
    updated = replace(
        final,
        log_mass=log_mass - (tilt * (centre - 0.5 * shift)).sum(-1),
        centre=centre - shift,
    )
    return updated.log_evidence().logsumexp(0) - lower.new_tensor(points).log()
