"""The base class of the heads whose cells are a monotone function of a latent Gaussian."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, Regression, average
from mixfa.heads.capabilities import Capability
from mixfa.heads.cells import Cells, gaussian_log_prob, interval_width
from mixfa.heads.normal import LOG_2PI, finite_limits, interval_moments
from mixfa.heads.precision import calibration
from mixfa.heads.summaries import column_moments
from mixfa_kernels.regression import gaussian_regression

# How far a network may move a log-variance: a factor of 400 in the standard deviation, either way.
MAX_LOG_NOISE_SHIFT = 12.0
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_HERMITE_RULE = np.stack([_HERMITE_NODES, _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()], 1).tolist()


class GaussianScale(NamedTuple):
    """The scale on which one numeric column's density is smooth.

    Attributes
    ----------
    transform : GaussianHead
        Its ``standardise`` maps values to the scale, at the column's place in the head.
    step : float
        The step of the grid on which the values lie, or 0 if there is none.
    floor : float
        The least value that the head draws. ``transform`` itself goes on below it.
    jumps : ndarray of shape (jumps,)
        The points of the scale at which the density is discontinuous.
    """

    transform: "GaussianHead"
    step: float = 0.0
    floor: float = -np.inf
    jumps: np.ndarray = np.empty(0)


class GaussianHead(Head):
    """(warp(x) − centre) / scale ~ N(intercept + predictor, noise variance).

    A subclass gives the transform: `warp`, `unwarp` and `log_slope`. If some values stand for a
    whole interval of the Gaussian, as counts and ordered levels do, it also gives
    `warped_interval`.
    """

    declares: ClassVar[tuple[Capability, ...]] = "points", "latent_response", "kernels"
    parametrisation = "gaussian"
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
        """Map values to the Gaussian's scale, by an increasing function.

        Parameters
        ----------
        values : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            The transformed values.
        """

    @abstractmethod
    def unwarp(self, warped: Tensor) -> Tensor:
        """Invert `warp`.

        Parameters
        ----------
        warped : Tensor of shape (..., columns)
            Any real numbers.

        Returns
        -------
        Tensor of the same shape
            The valid value that each stands for.
        """

    @abstractmethod
    def log_slope(self, values: Tensor) -> Tensor:
        """Compute the logarithm of the derivative of `warp`.

        Parameters
        ----------
        values : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            Each cell's log-Jacobian, before standardising.
        """

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Give the interval that each value stands for after `warp`.

        Parameters
        ----------
        values : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        lower, upper : Tensor
            NaN where the value is one point, as by default all are.
        """
        point = torch.full_like(values, torch.nan)
        return point, point

    def log_bin_width(self, values: Tensor) -> Tensor:
        """Give the log of the width over which the probability of a value's interval is spread.

        Parameters
        ----------
        values : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            Zero for a point or a gap. By default it is zero throughout, so that the score of an
            interval is its probability and not a density.
        """
        return torch.zeros_like(values)

    def warped_at_most(self, limits: Tensor) -> Tensor:
        """Find the warped point below which the value is at most a limit.

        Parameters
        ----------
        limits : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            w such that P(x ≤ limit) = P(Gaussian ≤ w).
        """
        nearest = self.nearest_valid(limits)
        valid = torch.where(nearest > limits, nearest - 1, nearest)
        upper = self.warped_interval(valid)[1]
        least = self.unwarp(torch.full_like(self.centre, -torch.inf))
        warped = torch.where(upper.isnan(), self.warp(valid), upper)
        warped = warped.masked_fill(valid < least, -torch.inf)
        # A bounded transform, such as the logit, is NaN above its support.
        return warped.masked_fill(valid > self.unwarp(torch.full_like(least, torch.inf)), torch.inf)

    def nearest_valid(self, mean: Tensor) -> Tensor:
        """Round to a value that the column can hold.

        Parameters
        ----------
        mean : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            By default ``mean`` itself.
        """
        return mean

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """Compute E[x], by Gauss–Hermite quadrature unless a subclass has a closed form.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.
        variance : Tensor or float, default=0.0
            The predictor's variance, if it is itself Gaussian.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            In the data's units.
        """
        location, deviation = self.warped_normal(predictor, variance)
        total = torch.zeros_like(location)
        for node, weight in _HERMITE_RULE:
            total = total + weight * self.unwarp(location + deviation * node)
        return total

    def warped_normal(
        self, predictor: Tensor, variance: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Give the Gaussian of ``warp(x)``.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.
        variance : Tensor or float, default=0.0
            The predictor's variance, if it is itself Gaussian.

        Returns
        -------
        mean, standard_deviation : Tensor
            They broadcast to (..., rows, columns).
        """
        location = self.centre + self.scale * (self.intercept + predictor)
        return location, self.scale * (self.log_noise_variance.exp() + variance).sqrt()

    def standardise(self, values: Tensor) -> Tensor:
        """Compute (warp(x) − centre) / scale.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of the same shape
            NaN in gaps.
        """
        standard = (self.warp(self._without_gaps(values)) - self.centre) / self.scale
        return standard.masked_fill(values.isnan(), torch.nan)

    def log_jacobian(self, values: Tensor) -> Tensor:
        """Compute the logarithm of the derivative of `standardise`.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of the same shape
            Zero in gaps.
        """
        log_slope = self.log_slope(self._without_gaps(values)) - self.scale.log()
        return log_slope.masked_fill(values.isnan(), 0.0)

    def interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Give `warped_interval` in standardised units.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        lower, upper : Tensor
            NaN for points and gaps.
        """
        lower, upper = (
            ((limit - self.centre) / self.scale).masked_fill(values.isnan(), torch.nan)
            for limit in self.warped_interval(self._without_gaps(values))
        )
        return lower, upper

    def _without_gaps(self, values: Tensor) -> Tensor:
        """Put a valid value in each gap, since a NaN in the transform would spoil the gradient."""
        return torch.where(values.isnan(), self.unwarp(self.centre), values)

    @property
    def noise_scale(self) -> Tensor:
        """Each column's noise standard deviation, in standardised units."""
        return (0.5 * self.log_noise_variance).exp()

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.centre, deviation = column_moments(self.warp(values), weights)
        # A constant column's deviation is the rounding error of its mean, which is seldom zero.
        self.scale = torch.where(deviation > 1e-13 * self.centre.abs(), deviation, 1.0)
        self.intercept.zero_()
        self.log_noise_variance.zero_()

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        cells = self._cells(values)
        log_prob = gaussian_log_prob(cells, self.intercept + predictor, self.noise_scale)
        return torch.where(values.isnan(), 0.0, log_prob)

    @property
    def _holds_counts(self) -> bool:
        return self.domain == "count"

    def gaussian_scale(self, place: int) -> GaussianScale | None:
        return GaussianScale(self) if self.supports("gaussian") else None

    def _shortcut_cells(self, values: Tensor) -> Cells:
        """Compute `_cells` faster for one transform, if the class declares "shortcut"."""
        raise NotImplementedError

    def _cells(self, values: Tensor) -> Cells:
        """Map (..., columns) values to the points and intervals that they stand for."""
        if self.supports("shortcut"):
            return self._shortcut_cells(values)
        values = self._without_gaps(values)
        point, log_jacobian = self.standardise(values), self.log_jacobian(values)
        if self.supports("points"):
            return Cells(point, point, log_jacobian)
        limits = self.interval(values)
        is_interval = ~limits[1].isnan()
        lower, upper = (torch.where(is_interval, limit, point) for limit in finite_limits(*limits))
        width = upper - lower
        if self._holds_counts:  # the interval of a large count is as wide as the slope there
            size = upper.abs() + self.centre.abs() / self.scale
            width = interval_width(lower, upper, size, log_jacobian.exp())
        log_scale = torch.where(is_interval, -self.log_bin_width(values), log_jacobian)
        return Cells(lower, upper, log_scale, width, is_interval)

    def read(self, values: Tensor) -> Tensor:
        """Precompute each cell's standardised limits and its log-Jacobian.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.

        Returns
        -------
        Tensor of shape (rows, 3, columns)
            Lower limit, upper limit and log-Jacobian. A point has equal limits. An interval has
            minus its `log_bin_width` in place of the log-Jacobian.
        """
        point = self.standardise(values)
        limits = [torch.where(limit.isnan(), point, limit) for limit in self.interval(values)]
        log_jacobian = torch.where(
            limits[0] < limits[1], -self.log_bin_width(values), self.log_jacobian(values)
        )
        # Stored by column, so that a head of few columns still has long loops to vectorise.
        return torch.stack([part.T for part in (*limits, log_jacobian)]).permute(2, 0, 1)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        """Expand the log-likelihood in closed form.

        With m and v the mean and variance of the standardised residual given the cell (v = 0 for a
        point), and σ the noise scale, the gradient is m / σ and the curvature (1 − v) / σ².

        Parameters
        ----------
        cells : Tensor
            What `read` gave for these rows.
        predictor : Tensor of shape (rows, columns)
            The point of expansion.

        Returns
        -------
        Expansion
            With the expected squared residuals, σ² (m² + v).
        """
        lower, upper, log_jacobian = cells.unbind(1)
        location, noise = self.intercept + predictor, self.noise_scale
        observed, is_interval = (~upper.isnan()).to(cells.dtype), lower < upper
        mean = (lower - location) / noise
        if is_interval.all():
            log_prob, mean, variance = interval_moments(mean, (upper - location) / noise)
        else:
            log_prob = -(noise.log() + 0.5 * LOG_2PI) - 0.5 * mean * mean
            variance, at = torch.zeros_like(mean), is_interval.nonzero(as_tuple=True)
            if len(at[0]):
                top = (upper[at] - location[at]) / noise[at[1]]
                log_prob[at], mean[at], variance[at] = interval_moments(mean[at], top)
            gaps = upper.isnan()
            log_prob, mean = log_prob.masked_fill_(gaps, 0.0), mean.masked_fill_(gaps, 0.0)
        squares = (mean * mean + variance) * noise**2
        curvature = (observed - variance) / noise**2
        return Expansion(log_prob + log_jacobian, mean / noise, curvature, None, squares)

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        if not self.supports("kernels"):
            return super().regress(cells, scores, loadings, weights)
        fixed = scores, loadings, self.intercept, self.noise_scale
        return Regression(*gaussian_regression(cells, *fixed, weights))

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.centre), torch.zeros_like(self.centre)

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        mean = average(predictors, weights)
        return self.nearest_valid(self.mean(mean, average((predictors - mean) ** 2, weights)))

    def predict(self, predictor: Tensor) -> Tensor:
        return self.nearest_valid(self.mean(predictor))

    def mode(self, predictor: Tensor) -> Tensor:
        return self.unwarp(self.warped_normal(predictor)[0])

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        location, deviation = self.warped_normal(predictor)
        noise = torch.empty_like(location).normal_(generator=generator)
        return self.unwarp(location + deviation * noise)
