"""Numeric columns under a transform that the user names, or that heavy tails call for."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.special import ndtr

from mixfa.errors import DataError, listing
from mixfa.heads.continuous import ContinuousHead
from mixfa.heads.normal import LOG_2PI, log_interval_mass
from mixfa.heads.precision import calibration, max_exponent
from mixfa.heads.summaries import weighted_quantiles

Map = Callable[[Tensor], Tensor]
# The map, its inverse and its log-derivative. Each of these is odd, so it takes any real number.
TRANSFORMS: dict[str, tuple[Map, Map, Map]] = {
    "identity": (torch.clone, torch.clone, torch.zeros_like),
    "log1p": (
        lambda x: x.abs().log1p().copysign(x),
        lambda y: y.abs().clamp_max(max_exponent(y)).expm1().copysign(y),
        lambda x: -x.abs().log1p(),
    ),
    "asinh": (
        torch.asinh,
        lambda y: y.clamp(-max_exponent(y), max_exponent(y)).sinh(),
        lambda x: -x.hypot(x.new_ones(())).log(),
    ),
}
# From the column's largest value downwards, for percentages that crowd towards 100.
TRANSFORMS["log1p_from_top"] = TRANSFORMS["log1p"]
BUILT_IN_TRANSFORMS = ("auto", *TRANSFORMS)
# In mean absolute deviations. The first makes the transform all but linear.
_UNITS = [1e4, 2.0, 1.0, 0.5, 0.25, 0.1]
_MIN_GAIN = 0.05  # in log-likelihood per row, for a nonlinear transform to be chosen


def register_transform(name: str, transform: Transform) -> None:
    """Add a transform, which GLFM's ``transforms`` can then name.

    A model file holds only the name, so register it again before loading such a model.

    Parameters
    ----------
    name : str
        The name, of letters, digits and underscores. It may not be that of a built-in transform.
    transform : torch.distributions.Transform
        An increasing map from a column's values onto all the real numbers, with its inverse and
        its ``log_abs_det_jacobian``. The result is standardised, so its scale does not matter.

    Examples
    --------
    >>> from torch.distributions import SoftplusTransform
    >>> from mixfa.heads import register_transform
    >>> register_transform("inverse_softplus", SoftplusTransform().inv)
    """
    if not isinstance(name, str) or not name.isidentifier() or name in BUILT_IN_TRANSFORMS:
        raise DataError(
            f"A transform cannot be called {name!r}. Use letters, digits and underscores, and "
            f"none of {listing(list(BUILT_IN_TRANSFORMS))}."
        )
    if not isinstance(transform, Transform) or not transform.bijective:
        raise DataError(f"Give a bijective torch.distributions.Transform, not {transform!r}.")
    TRANSFORMS[name] = (
        transform,
        transform.inv,
        lambda x: transform.log_abs_det_jacobian(x, transform(x)),
    )


class WarpedHead(ContinuousHead):
    """Numbers that are Gaussian in transform((x − origin) / unit).

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    kind : {"real", "positive", "count"}, default="real"
        The columns' type, which sets their support.
    transform : {"auto", "identity", "log1p", "asinh", "log1p_from_top"}, default="auto"
        "auto" is asinh about the median, with the unit that suits each margin, so it shortens both
        tails. It is linear beyond the outer percentiles, or one odd row could be imputed a huge
        mean. A name that was given to `register_transform` works too.
    """

    parameter_axes = dict.fromkeys(("origin", "unit", "knees"), "column")

    origin: Tensor
    unit: Tensor
    knees: Tensor  # (2, columns), in units from the origin

    def __init__(self, columns: Sequence[int], kind: str = "real", transform: str = "auto") -> None:
        super().__init__(columns)
        self.kind, self.transform = kind, transform
        self.register_buffer("origin", torch.zeros_like(self.centre))
        self.register_buffer("unit", torch.ones_like(self.centre))
        self.register_buffer("knees", torch.stack([self.centre - 1e100, self.centre + 1e100]))

    @property
    def _holds_counts(self) -> bool:
        return self.kind == "count"

    def _map(self, which: int, values: Tensor) -> Tensor:
        """Apply the transform (0), its inverse (1) or the logarithm of its derivative (2)."""
        return TRANSFORMS["asinh" if self.transform == "auto" else self.transform][which](values)

    def warp(self, values: Tensor) -> Tensor:
        scaled = (values - self.origin) / self.unit
        inner = scaled.clamp(*self.knees)
        return self._map(0, inner) + (scaled - inner) * self._map(2, inner).exp()

    def unwarp(self, warped: Tensor) -> Tensor:
        inner = warped.clamp(*self._map(0, self.knees))
        scaled = self._map(1, inner)
        beyond = (warped - inner) * (-self._map(2, scaled)).exp()
        values = self.origin + self.unit * (scaled + beyond)
        return values if self.kind == "real" else self.nearest_valid(values.clamp_min(0.0))

    def log_slope(self, values: Tensor) -> Tensor:
        inner = ((values - self.origin) / self.unit).clamp(*self.knees)
        return self._map(2, inner) - self.unit.log()

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round() if self.kind == "count" else mean

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        if self.kind != "real" or self.transform != "auto":
            return super().mean(predictor, variance)
        location, deviation = self.warped_normal(predictor, variance)
        ends, total = self.knees.asinh(), torch.zeros_like(location)
        low, high = ((end - location) / deviation for end in ends)
        for side, end, limit in ((-1, ends[0], low), (1, ends[1], high)):
            inside = log_interval_mass(low - side * deviation, high - side * deviation)
            density = (-0.5 * (limit**2 + LOG_2PI)).exp()
            linear_part = (end.sinh() + end.cosh() * (location - end)) * ndtr(-side * limit)
            sinh_part = 0.5 * (side * location + deviation**2 / 2 + inside).exp()
            total = total + linear_part + side * (sinh_part + end.cosh() * deviation * density)
        return self.origin + self.unit * total

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "real":
            return super().warped_interval(values)
        half = 0.5 * (self.kind == "count")
        lower = self.warp(values - half).masked_fill(values == 0, -torch.inf)
        upper, is_point = self.warp(values + half), (values > 0) & (self.kind != "count")
        return lower.masked_fill(is_point, torch.nan), upper.masked_fill(is_point, torch.nan)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        if self.transform == "log1p_from_top":
            self.origin = values.nan_to_num(-torch.inf).amax(0)
        if self.transform == "auto":
            quantiles = weighted_quantiles(values, weights)
            self.origin = quantiles[len(quantiles) // 2].clone()
            mean_deviation = (quantiles - self.origin).abs().mean(0)
            spread = torch.where(mean_deviation > 0, mean_deviation, 1.0)
            units = values.new_tensor(_UNITS)[:, None] * spread
            outer = quantiles[[len(quantiles) // 100, -len(quantiles) // 100]] - self.origin
            outer = torch.stack([outer[0].minimum(-units[-1]), outer[1].maximum(units[-1])])
            fits = []
            for self.unit in units:
                self.knees = outer / self.unit
                super().calibrate(quantiles, torch.ones_like(quantiles[:, 0]))
                fits.append(self.log_prob(quantiles, torch.zeros_like(quantiles)).mean(0))
            fits[0] += _MIN_GAIN
            self.unit = units.gather(0, torch.stack(fits).argmax(0)[None])[0]
            self.knees = outer / self.unit
        super().calibrate(values, weights)
