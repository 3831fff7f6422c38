"""Real columns in which each cell has a variance of its own."""

import math

import torch
from torch import Tensor

from mixfa.heads.base import Expansion
from mixfa.heads.continuous import RealHead

_DEGREES = 4.0
_LOG_NORMALISER = (
    math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
)


class StudentHead(RealHead):
    """Real numbers with Student's t noise, of four degrees of freedom.

    That is a Gaussian whose variance differs by cell, under an inverse-gamma prior. `expand` gives
    each cell's expected precision as its curvature, since the true one can be negative.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    # These stay valid: the cells are read as a Gaussian's are, and the mean is the same.
    read = RealHead.read
    mean = RealHead.mean
    predict = RealHead.predict
    mode = RealHead.mode
    summarise = RealHead.summarise

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        cells = self._cells(values)
        residual = (cells.lower - self.intercept - predictor) / self.noise_scale
        return torch.where(values.isnan(), 0.0, cells.log_scale + self._log_density(residual))

    def _log_density(self, residual: Tensor) -> Tensor:
        excess = residual * residual / _DEGREES
        return _LOG_NORMALISER - self.noise_scale.log() - (_DEGREES + 1) / 2 * excess.log1p()

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        observed, noise = ~cells[:, 0].isnan(), self.noise_scale
        residual = (cells[:, 0].nan_to_num() - self.intercept - predictor) / noise
        log_prob = cells[:, 2] + self._log_density(residual)
        precision = observed * (_DEGREES + 1) / (_DEGREES + residual * residual)
        score = precision * residual
        squares = score * residual * noise**2
        return Expansion(observed * log_prob, score / noise, precision / noise**2, None, squares)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.centre, 1 + 1 / _DEGREES), torch.zeros_like(self.centre)

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        information = (_DEGREES + 1) / (_DEGREES + 3)
        return torch.full_like(self.centre, information), torch.zeros_like(self.centre)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        location, scale = self.warped_normal(predictor)
        gamma = torch._standard_gamma(torch.full_like(location, _DEGREES / 2), generator)
        normal = torch.empty_like(location).normal_(generator=generator)
        return location + scale * normal * (2 * gamma / _DEGREES).rsqrt()
