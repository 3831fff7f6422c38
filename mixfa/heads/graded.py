"""Samejima's graded response model: ordered levels by a cumulative link."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import ndtri

from mixfa.heads.base import LOGIT_VARIANCE
from mixfa.heads.levels import LevelHead, median_level
from mixfa.heads.normal import log_mass_of_width
from mixfa.heads.precision import tiny

_FAR = 1e4  # stands in for an infinite threshold, whose gradient would be NaN


def _positive(mass: Tensor) -> Tensor:
    """Clamp a probability so that its logarithm and its normal quantile have finite gradients."""
    return mass.clamp_min(tiny(mass) ** 0.65)


class GradedHead(LevelHead):
    """Cumulative logits: P(level ≥ r) = σ(predictor − τ_r). The best single guess is the median.

    The thresholds τ are those at which a predictor of zero gives the softmax of the intercepts, so
    that they stay in order.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    declares = ("latent_response",)
    parametrisation = "cumulative"
    cell_support = "ordered levels"
    latent_variance = LOGIT_VARIANCE  # of the latent response's noise

    position: Tensor
    is_last: Tensor

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns, levels)
        position = self.slope.long()
        self.register_buffer("position", position, persistent=False)
        self.register_buffer("is_last", position.roll(-1) == 0, persistent=False)

    def wiring(self, count: int) -> list[tuple[int, float]]:
        return [(0, float(level)) for level in range(count)]

    def choose(self, probabilities: Tensor) -> Tensor:
        return median_level(probabilities)

    def thresholds(self) -> Tensor:
        """Compute the threshold τ below each level.

        Returns
        -------
        Tensor of shape (levels,)
            All columns' levels, end to end. A column's first has a large negative number.
        """
        cells = self.owner, self.position
        logits = self.intercept.new_full((len(self.levels), max(self.levels)), -torch.inf)
        masses = logits.index_put(cells, self.intercept).softmax(1)
        # Each tail is summed from its own end, where it is small and keeps its digits.
        below, above = masses.cumsum(1)[cells].roll(1), masses.flip(1).cumsum(1).flip(1)[cells]
        is_first = self.position == 0
        tails = (_positive(tail.masked_fill(is_first, 0.5)) for tail in (below, above))
        return self._quantile(*tails).masked_fill(is_first, -_FAR)

    def intercepts_for(self, thresholds: Tensor) -> Tensor:
        """Invert `thresholds`, in a way that is differentiable.

        Parameters
        ----------
        thresholds : Tensor of shape (levels,)
            The threshold below each level, increasing within a column. A column's first is ignored.

        Returns
        -------
        Tensor of shape (levels,)
            The intercepts, which are the levels' log-probabilities at a predictor of zero.
        """
        lower = thresholds.masked_fill(self.position == 0, -_FAR)
        return self._level_log_masses(lower, torch.zeros_like(lower))

    def log_probabilities(self, predictor: Tensor) -> Tensor:
        return self._level_log_masses(self.thresholds(), predictor[..., self.entry])

    def _level_log_masses(self, lower: Tensor, predictor: Tensor) -> Tensor:
        """Compute log P(level) from each level's lower threshold and its predictor."""
        return self._log_mass(lower, lower.roll(-1).masked_fill(self.is_last, _FAR), predictor)

    def _quantile(self, below: Tensor, above: Tensor) -> Tensor:
        return below.log() - above.log()

    def _log_mass(self, lower: Tensor, upper: Tensor, predictor: Tensor) -> Tensor:
        """Compute log(σ(b) − σ(a)) as log(σ(b) σ(−a) (1 − e^(a − b))), in which nothing cancels."""
        width = _positive(-(lower - upper).expm1()).log()
        return logsigmoid(upper - predictor) + logsigmoid(predictor - lower) + width


class GradedProbitHead(GradedHead):
    """Cumulative probits: P(level ≥ r) = Φ(predictor − τ_r). With two levels, the normal ogive.

    Unlike those of `ProbitHead`, its thresholds are parameters.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    latent_variance = 1.0

    def _quantile(self, below: Tensor, above: Tensor) -> Tensor:
        is_low = below < above
        return torch.where(is_low, 1.0, -1.0) * ndtri(torch.where(is_low, below, above))

    def _log_mass(self, lower: Tensor, upper: Tensor, predictor: Tensor) -> Tensor:
        return log_mass_of_width(lower - predictor, upper - predictor, upper - lower)
