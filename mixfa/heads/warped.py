"""Numeric columns under a transform that the user names, or that heavy tails call for."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.special import ndtr

from mixfa.heads.base import Axis
from mixfa.heads.continuous import ContinuousHead
from mixfa.heads.logarithmic import weighted_quantiles
from mixfa.heads.normal import LOG_2PI, log_interval_mass

Map = Callable[[Tensor], Tensor]
# The map, its inverse and its log-slope. Each is odd, so that every real number has an image.
TRANSFORMS: dict[str, tuple[Map, Map, Map]] = {
    "identity": (torch.clone, torch.clone, torch.zeros_like),
    "log1p": (
        lambda x: x.abs().log1p().copysign(x),
        lambda y: y.abs().clamp_max(600).expm1().copysign(y),
        lambda x: -x.abs().log1p(),
    ),
    "asinh": (
        torch.asinh,
        lambda y: y.clamp(-600, 600).sinh(),
        lambda x: -x.hypot(x.new_ones(())).log(),
    ),
}
# From the column's largest value downwards, for shares that crowd towards 100.
TRANSFORMS["log1p_from_top"] = TRANSFORMS["log1p"]
_UNITS = [
    1e4,
    2.0,
    1.0,
    0.5,
    0.25,
    0.1,
]  # in mean absolute deviations; the first is all but straight
_LEAST_GAIN = 0.05  # in log-likelihood a row, for a bend to be worth making


class WarpedHead(ContinuousHead):
    """Gaussian in transform((x − origin) / unit), for columns of one ``kind``.

    "auto" is asinh about the median, with the unit that suits each margin, so it tames both tails.
    It turns straight beyond the outer percentiles, or one odd row could be imputed a huge mean.
    """

    parameter_axes: ClassVar[Mapping[str, Axis]] = dict.fromkeys(
        ("origin", "unit", "knees"), "column"
    )

    origin: Tensor
    unit: Tensor
    knees: Tensor  # (2, columns), in units from the origin

    def __init__(self, columns: Sequence[int], kind: str = "real", transform: str = "auto") -> None:
        super().__init__(columns)
        self.kind, self.transform = kind, transform
        self.register_buffer("origin", torch.zeros_like(self.centre))
        self.register_buffer("unit", torch.ones_like(self.centre))
        self.register_buffer("knees", torch.stack([self.centre - 1e100, self.centre + 1e100]))

    def _map(self, which: int, values: Tensor) -> Tensor:
        return TRANSFORMS["asinh" if self.transform == "auto" else self.transform][which](values)

    def warp(self, values: Tensor) -> Tensor:
        plain = (values - self.origin) / self.unit
        inner = plain.clamp(*self.knees)
        return self._map(0, inner) + (plain - inner) * self._map(2, inner).exp()

    def unwarp(self, warped: Tensor) -> Tensor:
        inner = warped.clamp(*self._map(0, self.knees))
        plain = self._map(1, inner)
        values = self.origin + self.unit * (plain + (warped - inner) * (-self._map(2, plain)).exp())
        return values if self.kind == "real" else self.nearest_valid(values.clamp_min(0.0))

    def log_slope(self, values: Tensor) -> Tensor:
        return (
            self._map(2, ((values - self.origin) / self.unit).clamp(*self.knees)) - self.unit.log()
        )

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round() if self.kind == "count" else mean

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        if self.kind != "real" or self.transform != "auto":
            return super().mean(predictor, variance)
        location, spread = self.warped_normal(predictor, variance)
        ends, total = self.knees.asinh(), torch.zeros_like(location)
        low, high = ((end - location) / spread for end in ends)
        for side, end, limit in ((-1, ends[0], low), (1, ends[1], high)):
            inside = log_interval_mass(low - side * spread, high - side * spread)
            density = (-0.5 * (limit**2 + LOG_2PI)).exp()
            straight = (end.sinh() + end.cosh() * (location - end)) * ndtr(-side * limit)
            curved = 0.5 * (side * location + spread**2 / 2 + inside).exp()
            total = total + straight + side * (curved + end.cosh() * spread * density)
        return self.origin + self.unit * total

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "real":
            return super().warped_interval(values)
        half = 0.5 * (self.kind == "count")
        lower = self.warp(values - half).masked_fill(values == 0, -torch.inf)
        point = (values > 0) & (self.kind != "count")
        return lower.masked_fill(point, torch.nan), self.warp(values + half).masked_fill(
            point, torch.nan
        )

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        if self.transform == "log1p_from_top":
            self.origin = values.nan_to_num(-torch.inf).amax(0)
        if self.transform == "auto":
            summary = weighted_quantiles(values, weights)
            self.origin = summary[len(summary) // 2].clone()
            reach = (summary - self.origin).abs().mean(0)
            units = values.new_tensor(_UNITS)[:, None] * torch.where(reach > 0, reach, 1.0)
            outer = summary[[len(summary) // 100, -len(summary) // 100]] - self.origin
            outer = torch.stack([outer[0].minimum(-units[-1]), outer[1].maximum(units[-1])])
            fits = []
            for self.unit in units:
                self.knees = outer / self.unit
                super().calibrate(summary, torch.ones_like(summary[:, 0]))
                fits.append(self.log_prob(summary, torch.zeros_like(summary)).mean(0))
            fits[0] += _LEAST_GAIN
            self.unit = units.gather(0, torch.stack(fits).argmax(0)[None])[0]
            self.knees = outer / self.unit
        super().calibrate(values, weights)
