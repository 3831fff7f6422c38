"""Cells that stand for a point or an interval of a latent Gaussian."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, Regression, average
from mixfa.heads.normal import LOG_2PI, interval_moments, log_interval_mass


def column_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted mean and standard deviation, over the cells that are there."""
    total = weights @ (~values.isnan()).to(values.dtype)
    mean = weights @ values.nan_to_num() / total
    # Scaled first, so that huge and tiny units survive being squared.
    deviation = (values - mean).nan_to_num()
    reach = deviation.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    return mean, reach * (weights @ (deviation / reach).square() / total).sqrt()


class GaussianHead(Head):
    """standardise(x) ~ N(intercept + predictor, noise_variance).

    A subclass gives the transform: ``warp``, ``unwarp`` and ``log_slope``. If some values stand
    for a whole interval of the Gaussian, as counts do, it also gives ``warped_interval``.
    """

    has_noise = True
    parameter_axes: ClassVar[Mapping[str, Axis]] = dict.fromkeys(
        ("centre", "scale", "intercept", "log_noise_variance"), "column"
    )
    linear = False  # whether ``mean`` is linear in the predictor, which lets models skip work
    centre: Tensor
    scale: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        zeros = torch.zeros(len(columns), dtype=torch.float64)
        self.register_buffer("centre", zeros.clone())
        self.register_buffer("scale", zeros + 1)
        self.intercept = nn.Parameter(zeros.clone())
        self.log_noise_variance = nn.Parameter(zeros.clone())

    @abstractmethod
    def warp(self, values: Tensor) -> Tensor:
        """An increasing map from the data's units to the Gaussian's."""

    @abstractmethod
    def unwarp(self, warped: Tensor) -> Tensor:
        """The valid value that each real number stands for."""

    @abstractmethod
    def log_slope(self, values: Tensor) -> Tensor:
        """The logarithm of the derivative of ``warp``."""

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The limits that each cell stands for after ``warp``; NaN where it is one point."""
        point = torch.full_like(values, torch.nan)
        return point, point

    def warped_at_most(self, limits: Tensor) -> Tensor:
        """The point below which the Gaussian gives a value of at most each limit."""
        nearest = self.nearest_valid(limits)
        valid = torch.where(nearest > limits, nearest - 1, nearest)
        upper = self.warped_interval(valid)[1]
        least = self.unwarp(torch.full_like(self.centre, -torch.inf))
        return torch.where(upper.isnan(), self.warp(valid), upper).masked_fill(
            valid < least, -torch.inf
        )

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """E[x] when the predictor is Gaussian with this mean and variance.

        Gauss–Hermite quadrature serves where a subclass has no closed form.
        """
        location, spread = self.warped_normal(predictor, variance)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        total = torch.zeros_like(predictor)
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            total = total + weight * self.unwarp(location + spread * node)
        return total

    def warped_normal(
        self, predictor: Tensor, variance: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of ``warp(x)``."""
        location = self.centre + self.scale * (self.intercept + predictor)
        return location, self.scale * (self.log_noise_variance.exp() + variance).sqrt()

    def standardise(self, values: Tensor) -> Tensor:
        standard = (self.warp(self._without_gaps(values)) - self.centre) / self.scale
        return standard.masked_fill(values.isnan(), torch.nan)

    def log_jacobian(self, values: Tensor) -> Tensor:
        """The logarithm of the derivative of ``standardise``; zero for a missing cell."""
        log_slope = self.log_slope(self._without_gaps(values)) - self.scale.log()
        return log_slope.masked_fill(values.isnan(), 0.0)

    def interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``warped_interval`` in standardised units; NaN for a missing cell too."""
        lower, upper = (
            ((limit - self.centre) / self.scale).masked_fill(values.isnan(), torch.nan)
            for limit in self.warped_interval(self._without_gaps(values))
        )
        return lower, upper

    def _without_gaps(self, values: Tensor) -> Tensor:
        """A NaN that went through the transform would come back in the gradient."""
        return torch.where(values.isnan(), self.unwarp(self.centre), values)

    @property
    def noise_scale(self) -> Tensor:
        return (0.5 * self.log_noise_variance).exp()

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.centre, spread = column_moments(self.warp(values), weights)
        self.scale = torch.where(spread > 0, spread, 1.0)
        self.intercept.zero_()
        self.log_noise_variance.zero_()

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        location, noise = self.intercept + predictor, self.noise_scale
        residual = (self.standardise(values).nan_to_num() - location) / noise
        density = self.log_jacobian(values) - noise.log() - 0.5 * (residual**2 + LOG_2PI)
        lower, upper = self.interval(values)
        wide: Any = (..., *(~upper.isnan()).nonzero(as_tuple=True))
        if len(wide[-1]):
            location, noise = location.expand_as(density)[wide], noise[wide[-1]]
            density[wide] = log_interval_mass(
                *((limit[wide].clamp(-1e5, 1e5) - location) / noise for limit in (lower, upper))
            )
        return torch.where(values.isnan(), 0.0, density)

    def read(self, values: Tensor) -> Tensor:
        """Each cell's standardised limits, which are equal for a point, and its log-Jacobian."""
        point = self.standardise(values)
        limits = [torch.where(limit.isnan(), point, limit) for limit in self.interval(values)]
        # Stored by column, so that a head of few columns still has long loops to vectorise.
        return torch.stack([part.T for part in (*limits, self.log_jacobian(values))]).permute(
            2, 0, 1
        )

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        lower, upper, log_jacobian = cells.unbind(1)
        location, noise = self.intercept + predictor, self.noise_scale
        seen, wide = (~upper.isnan()).to(cells.dtype), lower < upper
        mean = (lower - location) / noise
        if wide.all():
            log_prob, mean, variance = interval_moments(mean, (upper - location) / noise)
        else:
            log_prob = log_jacobian - (noise.log() + 0.5 * LOG_2PI) - 0.5 * mean * mean
            variance, at = torch.zeros_like(mean), wide.nonzero(as_tuple=True)
            if len(at[0]):
                top = (upper[at] - location[at]) / noise[at[1]]
                log_prob[at], mean[at], variance[at] = interval_moments(mean[at], top)
            gaps = upper.isnan()
            log_prob, mean = log_prob.masked_fill_(gaps, 0.0), mean.masked_fill_(gaps, 0.0)
        squares = (mean * mean + variance) * noise**2
        return Expansion(log_prob, mean / noise, (seen - variance) / noise**2, None, squares)

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        if not scores.is_cpu or type(self).expand is not GaussianHead.expand:
            return super().regress(cells, scores, loadings, weights)
        from mixfa_kernels.regression.gaussian import gaussian_regression

        fixed = scores, loadings, self.intercept, self.noise_scale
        return Regression(*gaussian_regression(cells, *fixed, weights))

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.centre), torch.zeros_like(self.centre)

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        mean = average(predictors, weights)
        return self.nearest_valid(self.mean(mean, average((predictors - mean) ** 2, weights)))

    def predict(self, predictor: Tensor) -> Tensor:
        return self.nearest_valid(self.mean(predictor))

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        location, spread = self.warped_normal(predictor)
        return self.unwarp(
            location + spread * torch.empty_like(location).normal_(generator=generator)
        )
