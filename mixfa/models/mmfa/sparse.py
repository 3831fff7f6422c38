"""The posterior of the loadings under a spike and slab."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from mixfa.models.mmfa.loadings import AxisCovariance, in_prior_units

_NEWTON_STEPS = 8


class SparsePosterior:
    """The loadings of a unit on a factor are all zero, or else Gaussian, independently by factor.

    In the prior they are N(0, σ² I) with probability θ. Everything below is in units of σ. In the
    posterior they are N(μ, P⁻¹) with probability π, where P = λ A + I and λ = σ² M_kk. Taking the
    factors as independent loses little, as the scores are uncorrelated in their prior.

    Only the mean x = π μ is stored, so that it can be extrapolated and rotated like a Gaussian's.
    The π that maximises the objective, given x, solves::

        logit π = logit θ − ½ log det P + ½ xᵀ P x / π²

    Parameters
    ----------
    moments, diagonal, rank_one, unit, deviations : Tensor
        As in ``LoadingPosterior``.
    log_odds : Tensor of shape (units, width)
        logit θ.
    mean : Tensor of shape (entries, width)
        E[Φ], in the loadings' own units.

    Attributes
    ----------
    inclusion : Tensor of shape (units, width)
        π.
    slab_mean : Tensor of shape (entries, width)
        μ.
    """

    def __init__(
        self,
        moments: Tensor,
        diagonal: Tensor,
        rank_one: Tensor,
        unit: Tensor,
        deviations: Tensor,
        log_odds: Tensor,
        mean: Tensor,
    ) -> None:
        self.deviations, self.prior_log_odds = deviations, log_odds
        strengths = deviations.square() * moments.diagonal(0, 1, 2)
        self.axes = axes = AxisCovariance(strengths, diagonal, rank_one, unit)
        scaled = in_prior_units(mean, axes.by_entry(deviations))
        self.squares = axes.sum_by_unit(scaled.square())
        self.curved_squares = axes.sum_by_unit(scaled * axes.curvature_times(scaled))
        self.log_odds = _best_log_odds(
            log_odds - 0.5 * axes.log_determinants(),
            0.5 * (self.squares + strengths * self.curved_squares),
        )
        self.inclusion = self.log_odds.sigmoid()
        self.slab_mean = scaled / axes.by_entry(self.inclusion)

    def summed_covariance(self) -> Tensor:
        """Σ Cov[φ] over each unit's rows φ of the loadings, of shape (units, width, width)."""
        return self._variances(self.axes.traces(), self.squares).diag_embed()

    def variance_curvature(self) -> Tensor:
        """The diagonal of E[δᵀ A δ] with δ = Φ − E[Φ], of shape (units, width). The rest is 0."""
        return self._variances(self.axes.curvature_traces(), self.curved_squares)

    def _variances(self, of_slab: Tensor, squares: Tensor) -> Tensor:
        """σ² (π · the slab's variance + π (1 − π) μ²)."""
        between = (-self.log_odds).exp() * squares
        return self.deviations.square() * (self.inclusion * of_slab + between)

    def kl_divergence(self, mean: Tensor) -> Tensor:
        """KL(q ‖ prior). The ``mean`` must be that of the constructor."""
        return self.factor_divergences(mean).sum()

    def factor_divergences(self, mean: Tensor) -> Tensor:
        """What each column of Φ adds to `kl_divergence`, of shape (width,)."""
        ours, prior, inclusion = self.log_odds, self.prior_log_odds, self.inclusion
        of_choice = inclusion * (logsigmoid(ours) - logsigmoid(prior))
        of_choice += (-ours).sigmoid() * (logsigmoid(-ours) - logsigmoid(-prior))
        of_slab = inclusion * self.axes.divergences() + 0.5 * self.squares / inclusion
        return (of_choice + of_slab).sum(0)

    def sample_deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw δ = Φ − E[Φ], as (count, entries, width)."""
        axes, inclusion = self.axes, self.inclusion
        is_in = torch.bernoulli(inclusion.expand(count, -1, -1), generator=generator)[:, axes.unit]
        drawn = is_in * (self.slab_mean + axes.sample(count, generator))
        return axes.by_entry(self.deviations) * (drawn - axes.by_entry(inclusion) * self.slab_mean)


def _best_log_odds(least: Tensor, size: Tensor) -> Tensor:
    """Solve t = least + size / sigmoid(t)², element by element.

    With u = t − least, log u − log size − 2 softplus(−t) rises and is concave, so Newton's method
    converges to its root from any point below it.
    """
    size = size.clamp_min(1e-300)
    above = torch.minimum(size * (1 + (-least).exp()).square(), 4 * size + (-least).clamp_min(0.0))
    excess = size * (1 + (-least - above).exp()).square()
    for _ in range(_NEWTON_STEPS):
        negated = -least - excess
        value = (excess / size).log() - 2 * softplus(negated)
        excess = excess - value * excess / (1 + 2 * excess * negated.sigmoid())
    return least + excess
