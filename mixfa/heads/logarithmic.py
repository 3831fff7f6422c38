"""Positive and count columns: Gaussian in log(x + shift).

A small shift gives the logarithm and a large one a straight line. Each column takes the shift
under which its own margin is most likely.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import ndtr

from mixfa.heads.continuous import ContinuousHead

_SHIFT_MULTIPLES = [4.0**power for power in range(9)]
_CALIBRATION_VALUES = 4096
_SUMMED_COUNTS = 48


class _ShiftedLogHead(ContinuousHead):
    shift: Tensor

    def __init__(self, columns: Sequence[int], shift: float) -> None:
        super().__init__(columns)
        self.register_buffer("shift", torch.full_like(self.centre, shift))

    def warp(self, values: Tensor) -> Tensor:
        return (values + self.shift).log()

    def unwarp(self, warped: Tensor) -> Tensor:
        return (warped.exp() - self.shift).clamp_min(0.0)

    def log_slope(self, values: Tensor) -> Tensor:
        return -self.warp(values)

    def _choose_shift(self, least: Tensor, values: Tensor, weights: Tensor) -> None:
        summary, shares = _weighted_quantiles(values, weights)
        fits = []
        for multiple in _SHIFT_MULTIPLES:
            self.shift = least * multiple
            ContinuousHead.calibrate(self, summary, shares)
            fits.append(shares @ self.log_prob(summary, torch.zeros_like(summary)))
        self.shift = least * least.new_tensor(_SHIFT_MULTIPLES)[torch.stack(fits).argmax(0)]
        ContinuousHead.calibrate(self, values, weights)

    def _mean_excess(self, location: Tensor, spread: Tensor, threshold: float) -> Tensor:
        """E[max(x − threshold, 0)] before rounding, which for a log-normal has a closed form."""
        edge = self.shift + threshold
        above = (location - edge.log()) / spread
        return (location + spread**2 / 2).exp() * ndtr(above + spread) - edge * ndtr(above)


class PositiveHead(_ShiftedLogHead):
    """A log-normal. A column with exact zeros is shifted, and all mass below zero sits at zero.

    A zero in a column that had none is read as some value below half the least one seen.
    """

    floor: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns, shift=0.0)
        self.register_buffer("floor", torch.full_like(self.centre, 1e-12))

    def warp(self, values: Tensor) -> Tensor:
        return super().warp(torch.where(values == 0, self.floor, values))

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        upper = torch.where(values == 0, self.warp(values), torch.nan)
        return upper - torch.inf, upper

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        return self._mean_excess(*self.warped_normal(predictor, variance), 0.0).clamp_min(0.0)

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        half_least = torch.where(values > 0, values, torch.inf).amin(0).nan_to_num(posinf=2.0) / 2
        has_zeros = (values == 0).any(0)
        self.floor = torch.where(has_zeros, 0.0, half_least)
        # One value next to zero must not drag every candidate shift down with it.
        typical = torch.where(values > 0, values, torch.nan).nanmedian(0).values.nan_to_num(1.0)
        least = torch.maximum(half_least, typical / 1024)
        self._choose_shift(torch.where(has_zeros, least, 0.0), values, weights)


class CountHead(_ShiftedLogHead):
    """A shifted log-normal, rounded to the nearest of 0, 1, 2, …"""

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns, shift=0.5)

    def unwarp(self, warped: Tensor) -> Tensor:
        return super().unwarp(warped).round()

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(values == 0, -torch.inf, self.warp(values - 0.5)), self.warp(
            values + 0.5
        )

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round()

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        # E[count] is the sum of P(count > k). Past the first terms, rounding averages out.
        location, spread = self.warped_normal(predictor, variance)
        total = self._mean_excess(location, spread, _SUMMED_COUNTS)
        for count in range(_SUMMED_COUNTS):
            total = total + ndtr((location - (self.shift + count + 0.5).log()) / spread)
        return total

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self._choose_shift(torch.full_like(self.shift, 0.5), values, weights)


def _weighted_quantiles(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly weighted stand-ins for each column, so that trying shifts does not grow with rows."""
    ordered, order = values.T.sort()
    reached = torch.where(ordered.isnan(), 0.0, weights[order]).cumsum(1)
    steps = torch.arange(_CALIBRATION_VALUES, dtype=values.dtype, device=values.device) + 0.5
    places = torch.searchsorted(reached.contiguous(), steps / len(steps) * reached[:, -1:])
    return ordered.gather(1, places).T, torch.ones_like(steps)
