"""Positive and count columns: Gaussian in log(x + shift), continued linearly above a knee.

Each column takes the shift and the knee under which its own margin is most likely. The knee is
never above the largest value seen: under a pure logarithm, one outlier in a related column can
make the imputed mean thousands of times too large.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.special import ndtr

from mixfa.heads.base import Axis
from mixfa.heads.cells import Cells
from mixfa.heads.censoring import fit_censored_margin
from mixfa.heads.continuous import ContinuousHead
from mixfa.heads.normal import FAR, LOG_2PI, log_interval_mass
from mixfa.heads.precision import calibration, may_inspect, tiny
from mixfa.heads.summaries import N_QUANTILES, column_moments, distinct_quantiles
from mixfa.utils.chunks import CACHED_ELEMENTS, rows_per_chunk

_SHIFT_MULTIPLES = [4.0**power for power in range(9)]
# In standard deviations. A larger shift is hardly more linear, and float32 would lose the cells.
_MAX_SHIFT = 100.0
_KNEE_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995]
_ZERO_DROPS = [0.0, 0.25, 0.5, 1.0, 2.0]  # in standard deviations
_SUMMED_COUNTS = 48


class _LogLinearHead(ContinuousHead):
    """The transform that positive numbers and counts share.

    It is log(x + shift) up to the knee, and its tangent beyond. A zero is censored: it stands for
    all that lies below an edge. A model that fits it as a point puts that point ``zero_drop`` below
    the curve, which a column with many zeros needs if its margin is to come out right.
    """

    parameter_axes: ClassVar[Mapping[str, Axis]] = dict.fromkeys(
        ("shift", "knee", "zero_drop"), "column"
    )

    shift: Tensor
    knee: Tensor
    zero_drop: Tensor

    def __init__(self, columns: Sequence[int], shift: float) -> None:
        super().__init__(columns)
        self.register_buffer("shift", torch.full_like(self.centre, shift))
        self.register_buffer("knee", torch.full_like(self.centre, 1e12))
        self.register_buffer("zero_drop", torch.zeros_like(self.centre))

    def _curve(self, values: Tensor) -> Tensor:
        return self._curve_and_run(values)[0]

    def _curve_and_run(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the transform and the reciprocal of its derivative."""
        logarithmic = torch.minimum(values, self.knee)
        shifted = logarithmic + self.shift
        return shifted.log() + (values - logarithmic) / shifted.clamp_min(tiny(shifted)), shifted

    def _for_zeros(self, values: Tensor) -> Tensor:
        return values

    def warp(self, values: Tensor) -> Tensor:
        return self._curve(self._for_zeros(values)) - self.zero_drop * (values == 0)

    def unwarp(self, warped: Tensor) -> Tensor:
        warped_knee = (self.knee + self.shift).log()
        beyond = (warped - warped_knee).clamp_min(0.0)
        shifted = torch.minimum(warped, warped_knee).exp() * (1 + beyond)
        return (shifted - self.shift).clamp_min(0.0)

    def log_slope(self, values: Tensor) -> Tensor:
        return -self._curve(torch.minimum(self._for_zeros(values), self.knee))

    def _choose_transform(self, min_shift: Tensor, values: Tensor, sample_weight: Tensor) -> None:
        """Choose each column's transform, and standardise it.

        A block of columns costs as much for each as for the one with the most distinct values. So
        columns of small counts go together.
        """
        size = rows_per_chunk(min(len(values), N_QUANTILES), CACHED_ELEMENTS)
        found = values.new_empty(3, len(min_shift))
        for block in values.nan_to_num().amax(0).argsort(stable=True).split(size):
            places = block.sort().values
            part = self._of_columns(places)
            part._search(min_shift[places], values[:, places], sample_weight)
            found[:, places] = torch.stack([part.shift, part.knee, part.zero_drop])
        self.shift, self.knee, self.zero_drop = (row.clone() for row in found)
        ContinuousHead.calibrate(self, values, sample_weight)

    def _of_columns(self, places: Tensor) -> Self:
        """Copy the head, with only the columns at these positions."""
        part = copy.deepcopy(self)
        for tensor in (*part.parameters(), *part.buffers()):
            if tensor.shape[-1:] == self.columns.shape:
                tensor.data = tensor.data[..., places]
        return part

    def _search(self, min_shift: Tensor, values: Tensor, sample_weight: Tensor) -> None:
        """Choose the shift, the knee and the drop of zero in turn, each by the likelihood."""
        summary, counts = distinct_quantiles(values, sample_weight)

        def choose(name: str, candidates: Tensor) -> None:
            fits = []
            for candidate in candidates:
                setattr(self, name, candidate)
                ContinuousHead.calibrate(self, summary, counts)
                fits.append((counts * self.log_prob(summary, torch.zeros_like(summary))).sum(0))
            setattr(self, name, candidates.gather(0, torch.stack(fits).argmax(0)[None])[0])

        self.knee, self.zero_drop = values.nan_to_num().amax(0), torch.zeros_like(min_shift)
        most = (_MAX_SHIFT * column_moments(values, sample_weight)[1]).fmax(min_shift)
        choose("shift", (values.new_tensor(_SHIFT_MULTIPLES)[:, None] * min_shift).minimum(most))
        n_up_to = counts.cumsum(0)
        places = [(n_up_to <= share * n_up_to[-1]).sum(0) for share in _KNEE_QUANTILES]
        quantiles = summary.gather(0, torch.stack(places).clamp_max(len(summary) - 1))
        choose("knee", torch.cat([self.knee[None], quantiles.where(quantiles > 0, self.knee)]))
        _, deviation = column_moments(self.warp(summary), counts)
        choose("zero_drop", values.new_tensor(_ZERO_DROPS)[:, None] * deviation)

    def fit_censored_margin(self, values: Tensor, weights: Tensor) -> None:
        if self.supports("gaussian"):
            fit_censored_margin(self, values, weights)

    def _mean_excess(self, location: Tensor, deviation: Tensor, threshold: float) -> Tensor:
        """Compute E[max(x − threshold, 0)] before rounding.

        It is the sum of a truncated log-normal mean below the knee and a truncated normal mean
        above it.
        """
        top = self.knee + self.shift
        edge = self._curve(torch.full_like(top, threshold))
        start, warped_knee = (edge - location) / deviation, (top.log() - location) / deviation
        before = torch.minimum(start, warped_knee)
        log_mass = log_interval_mass(before - deviation, warped_knee - deviation)
        log_piece = (location + deviation**2 / 2 + log_mass).exp()
        after = torch.maximum(start, warped_knee)
        density = (-0.5 * (after**2 + LOG_2PI)).exp()
        linear_piece = top * ((1 - deviation * warped_knee) * ndtr(-after) + deviation * density)
        return log_piece + linear_piece - (threshold + self.shift) * ndtr(-start)


class PositiveHead(_LogLinearHead):
    """Positive numbers: log-normal up to a knee, and normal above it.

    A column with zeros is shifted, and all mass below zero sits at zero. A zero in a column that
    had none is read as some value below half the smallest one seen.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    declares = ("shortcut",)
    domain = "non-negative"
    parameter_axes: ClassVar[Mapping[str, Axis]] = {"floor": "column"}

    floor: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns, shift=0.0)
        self.register_buffer("floor", torch.full_like(self.centre, 1e-12))

    def _for_zeros(self, values: Tensor) -> Tensor:
        return torch.where(values == 0, self.floor, values)

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        upper = torch.where(values == 0, self._curve(self.floor), torch.nan)
        return upper - torch.inf, upper

    def _shortcut_cells(self, values: Tensor) -> Cells:
        values = values.nan_to_num(1.0)
        is_zero = values == 0
        has_zeros = not may_inspect(values) or bool(is_zero.any())
        curve, run = self._curve_and_run(self._for_zeros(values) if has_zeros else values)
        upper, log_scale = (curve - self.centre) / self.scale, -(run * self.scale).log()
        if not has_zeros:
            return Cells(upper, upper, log_scale)
        width = FAR * is_zero.to(values.dtype)
        return Cells(upper - width, upper, log_scale.masked_fill(is_zero, 0.0), width, is_zero)

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        return self._mean_excess(*self.warped_normal(predictor, variance), 0.0).clamp_min(0.0)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        half_smallest = values.where(values > 0, torch.inf).amin(0).nan_to_num(posinf=2.0) / 2
        has_zeros = (values == 0).any(0)
        self.floor = torch.where(has_zeros, 0.0, half_smallest)
        # One value next to zero must not drag every candidate shift down with it.
        typical = torch.where(values > 0, values, torch.nan).nanmedian(0).values.nan_to_num(1.0)
        least = torch.maximum(half_smallest, typical / 1024)
        self._choose_transform(torch.where(has_zeros, least, 0.0), values, weights)


class LinearPositiveHead(PositiveHead):
    """Positive numbers with as little transform as their support allows.

    A column with zeros has none. A column without zeros is logarithmic near zero, so that it never
    draws one.
    """

    def _choose_transform(self, min_shift: Tensor, values: Tensor, sample_weight: Tensor) -> None:
        deviation = torch.maximum(column_moments(values, sample_weight)[1], self.floor)
        self.knee, self.shift = deviation * (self.floor > 0), min_shift
        self.zero_drop = torch.zeros_like(min_shift)
        ContinuousHead.calibrate(self, values, sample_weight)


class CountHead(_LogLinearHead):
    """Counts: a shifted `PositiveHead` variable, rounded to the nearest of 0, 1, 2, …

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    declares = ("shortcut",)
    domain = "count"

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns, shift=0.5)

    def unwarp(self, warped: Tensor) -> Tensor:
        return super().unwarp(warped).round()

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        lower = self._curve((values - 0.5).clamp_min(0.0)).masked_fill(values == 0, -torch.inf)
        return lower, self._curve(values + 0.5)

    def _shortcut_cells(self, values: Tensor) -> Cells:
        counts = values.nan_to_num(1.0)
        curve, run = self._curve_and_run(counts + 0.5)
        # The unit interval has a logarithmic part below the knee, and a linear part above it.
        below = (self.knee - counts + 0.5).clamp(0.0, 1.0)
        width = ((1 - below) / run - (-below / run).log1p()) / self.scale
        width = width.masked_fill(counts == 0, FAR)
        upper = (curve - self.centre) / self.scale
        return Cells(upper - width, upper, torch.zeros_like(self.scale), width)

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round()

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        # E[count] is the sum of P(count > k). Past the first terms, rounding averages out.
        location, deviation = self.warped_normal(predictor, variance)
        total = self._mean_excess(location, deviation, _SUMMED_COUNTS)
        for count in range(_SUMMED_COUNTS):
            edge = self._curve(torch.full_like(self.shift, count + 0.5))
            total = total + ndtr((location - edge) / deviation)
        return total

    def mode(self, predictor: Tensor) -> Tensor:
        # Before rounding, the density has a peak on either side of the knee at most.
        location, deviation = self.warped_normal(predictor)
        peaks = self.unwarp(torch.stack([location - deviation**2, location]))
        counts = torch.cat([peaks - 1, peaks, peaks + 1, torch.zeros_like(peaks[:1])]).clamp_min(0)
        return counts.gather(0, self.log_prob(counts, predictor).argmax(0, keepdim=True))[0]

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self._choose_transform(torch.full_like(self.shift, 0.5), values, weights)
