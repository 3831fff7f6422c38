"""Real columns in which each cell has a variance of its own."""

import math

import torch
from torch import Tensor

from mixfa.heads.base import Expansion
from mixfa.heads.continuous import RealHead

_DEGREES = 4.0
_LOG_PEAK = (
    math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
)


class StudentHead(RealHead):
    """The variances have an inverse-gamma prior and are integrated out, leaving Student's t₄."""

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return self.expand(self.read(values), predictor).log_prob

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        """The curvature is each cell's expected precision, as the true one can be negative."""
        seen, noise = ~cells[:, 0].isnan(), self.noise_scale
        residual = (cells[:, 0].nan_to_num() - self.intercept - predictor) / noise
        excess = residual * residual / _DEGREES
        log_prob = cells[:, 2] + _LOG_PEAK - noise.log() - (_DEGREES + 1) / 2 * excess.log1p()
        precision = seen * (1 + 1 / _DEGREES) / (1 + excess)
        pull = precision * residual
        squares = pull * residual * noise**2
        return Expansion(seen * log_prob, pull / noise, precision / noise**2, None, squares)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.centre, 1 + 1 / _DEGREES), torch.zeros_like(self.centre)

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        information = (_DEGREES + 1) / (_DEGREES + 3)
        return torch.full_like(self.centre, information), torch.zeros_like(self.centre)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        location, spread = self.warped_normal(predictor)
        gamma = torch._standard_gamma(torch.full_like(location, _DEGREES / 2), generator)
        normal = torch.empty_like(location).normal_(generator=generator)
        return location + spread * normal * (2 * gamma / _DEGREES).rsqrt()
