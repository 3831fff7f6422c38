"""A group of columns that hold a unit vector: the von Mises–Fisher distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from mixfa.heads.base import Axis, Expansion, Head, average
from mixfa.heads.bessel import SphereMean
from mixfa.heads.precision import calibration, tiny

_MAX_MEAN_LENGTH = 1 - 1e-6


class DirectionHead(Head):
    """A group of columns that hold a unit vector: the von Mises–Fisher distribution.

    p(x) ∝ exp((intercept + predictor) · x) on the sphere. A direction that lacks a coordinate
    counts as missing.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    domain = "cosine"
    parameter_axes: ClassVar[Mapping[str, Axis]] = {"intercept": "column"}

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.intercept = nn.Parameter(torch.zeros(len(columns), dtype=torch.float64))
        self._sphere_mean = SphereMean(len(columns))

    @property
    def widths(self) -> list[int]:
        return [len(self.columns)]

    def exposure(self, values: Tensor) -> Tensor:
        return (~values.isnan().any(-1, keepdim=True)).to(values.dtype)

    def _unit_vectors(self, values: Tensor) -> Tensor:
        return self.exposure(values) * normalize(values.nan_to_num(), dim=-1)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        mean = weights @ self._unit_vectors(values) / (weights @ self.exposure(values) + 1e-300)
        squared = mean.norm().clamp_max(_MAX_MEAN_LENGTH) ** 2
        # Banerjee and others (2005) approximate the concentration; the fit refines it.
        self.intercept.copy_(mean * (len(mean) - squared) / (1 - squared))

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return self._log_prob_and_shrinkage(values, self.intercept + predictor)[0]

    def _log_prob_and_shrinkage(self, values: Tensor, natural: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the log-likelihood, and the s for which E[x] = s · natural parameter."""
        log_mean, shrinkage = self._sphere_mean(natural.square().sum(-1, keepdim=True))
        half = natural.shape[-1] / 2
        log_area = math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        aligned = (self._unit_vectors(values) * natural).sum(-1, keepdim=True)
        return aligned - self.exposure(values) * (log_area + log_mean), shrinkage

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        natural, observed = self.intercept + predictor, self.exposure(cells)
        concentration, dimension = natural.norm(dim=1, keepdim=True), natural.shape[1]
        # The variances of x across the mean direction, and along it.
        log_prob, transverse = self._log_prob_and_shrinkage(cells, natural)
        radial = 1 - (transverse * concentration) ** 2 - (dimension - 1) * transverse
        excess = (transverse - radial.clamp_min(0.0)).clamp_min(0.0)
        return Expansion(
            log_prob,
            self._unit_vectors(cells) - observed * transverse * natural,
            (observed * transverse).expand_as(natural),
            observed * excess.sqrt() * normalize(natural, dim=1),
        )

    def global_bound(self) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(self.intercept)
        return zeros + 1 / len(zeros), zeros

    def predict(self, predictor: Tensor) -> Tensor:
        return _direction_of(self.intercept + predictor)

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        natural = self.intercept + predictors
        means = natural * self._log_prob_and_shrinkage(values, natural)[1]
        return _completed(values, average(means, weights))

    def complete(
        self, values: Tensor, predictor: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        return _completed(values, self.sample(predictor, generator))

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        natural = self.intercept + predictor
        pole, concentration = _direction_of(natural), natural.norm(dim=-1)
        cosine = _draw_cosines(concentration.flatten(), natural.shape[-1], generator)
        cosine = cosine.view_as(concentration)[..., None]
        noise = torch.empty_like(natural).normal_(generator=generator)
        tangent = normalize(noise - pole * (noise * pole).sum(-1, keepdim=True), dim=-1)
        return cosine * pole + (1 - cosine**2).clamp_min(0.0).sqrt() * tangent


def _direction_of(vectors: Tensor) -> Tensor:
    return normalize(_nonzero(vectors), dim=-1, eps=0.0)


def _nonzero(vectors: Tensor) -> Tensor:
    """Add a tiny number whose square does not underflow, so that zero has a direction too."""
    return vectors + tiny(vectors) ** (1 / 3)


def _completed(values: Tensor, guess: Tensor) -> Tensor:
    """Fill the gaps in the direction of the guess, scaled so that each row is a unit vector."""
    left = (1 - values.square().nansum(-1, keepdim=True)).clamp_min(0.0).sqrt()
    filling = left * normalize(_nonzero(guess) * values.isnan(), dim=-1, eps=tiny(guess))
    return torch.where(values.isnan(), filling, values)


def _draw_cosines(kappa: Tensor, dimension: int, generator: torch.Generator | None) -> Tensor:
    """Draw the component along the mean direction, by Wood's (1994) rejection sampler."""
    free = dimension - 1
    cosines, pending = torch.zeros_like(kappa), torch.arange(len(kappa), device=kappa.device)
    while len(pending):
        concentration = kappa[pending]
        tilt = free / (2 * concentration + (4 * concentration**2 + free**2).sqrt())
        mode = (1 - tilt) / (1 + tilt)
        gammas = torch._standard_gamma(tilt.new_full((2, len(tilt)), free / 2), generator)
        beta = gammas[0] / gammas.sum(0)
        cosines[pending] = proposal = (1 - (1 + tilt) * beta) / (1 - (1 - tilt) * beta)
        envelope = free * ((1 - mode * proposal) / (1 - mode**2)).log()
        log_uniform = -torch.empty_like(concentration).exponential_(generator=generator)
        pending = pending[concentration * (proposal - mode) + envelope < log_uniform]
    return cosines
