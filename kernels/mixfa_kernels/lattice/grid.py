"""The lattice's step and extent, and the search for the points that matter.

The integrand is a positive mixture of unit Gaussians, so by Poisson's summation formula the
trapezoid rule of step h errs by at most about 2 · rank · exp(−2π²/h²), relative to the result.

Its logarithm f is −½|z|² plus a convex function. So halfway between two points s apart, f is at
most s²/8 above the higher of them. The search starts from the corners of a box and halves the
spacing one axis at a time. It keeps a point if all the rises still to come could bring f within
``drop`` of the peak, and so misses no mode, however far off.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

MAX_RANK = 8
MAX_POINTS = 2**26


class TooManyPoints(ValueError):
    def __init__(self) -> None:
        super().__init__(
            f"The lattice is past its limit of {MAX_POINTS:,} points. Raise tolerance, or use "
            "sampled_log_partition."
        )


class Grid(NamedTuple):
    step: float
    drop: float  # points more than this below the peak of f are left out

    @classmethod
    def within(cls, tolerance: float, rank: int) -> "Grid":
        """Half the tolerance goes to the step, and half to the points that are left out."""
        if not 1e-15 <= tolerance <= 0.1:
            raise ValueError(f"tolerance must be from 1e-15 to 0.1, not {tolerance!r}.")
        step = math.pi * math.sqrt(2 / math.log(4 * max(rank, 1) / tolerance))
        return cls(step, math.log(2 / tolerance) + rank)

    def log_volume(self, rank: int) -> float:
        """A point's weight, with the Gaussian's constant."""
        return rank * (math.log(self.step) - 0.5 * math.log(2 * math.pi))

    def box(self, loadings: Tensor, levels: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The first point and a power of two for the extent, in steps, for (..., q, rank).

        The Gaussians' centres are sums of one vector for each variable, so they lie inside.
        """
        counts = torch.tensor(levels, device=loadings.device) - 1
        owner = torch.repeat_interleave(counts)[:, None].expand_as(loadings)
        zeros = loadings.new_zeros(*loadings.shape[:-2], len(levels), loadings.shape[-1])
        low, high = (
            zeros.scatter_reduce(-2, owner, loadings, end).sum(-2) for end in ("amin", "amax")
        )
        reach = math.sqrt(2 * self.drop)
        first = ((low - reach) / self.step).floor()
        return first, ((high + reach) / self.step - first).log2().ceil().exp2()

    def headroom(self, spacing: Tensor) -> float:
        """All that f can rise between this spacing and the last."""
        return float((spacing.double() ** 2 - 1).sum()) * self.step**2 / 6

    def search(
        self, log_integrand: Callable[[Tensor], Tensor], loadings: Tensor, levels: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        """Every point within ``drop`` of the peak, and its f."""
        first, extent = self.box(loadings, levels)
        rank, spacing = len(first), extent.long()
        corners = torch.arange(2**rank, device=first.device)[:, None]
        places = spacing * (corners >> torch.arange(rank, device=first.device) & 1)
        logs = log_integrand((first + places) * self.step)
        while spacing.max() > 1:
            axis = int(spacing.argmax())
            spacing[axis] //= 2
            move = torch.nn.functional.one_hot(spacing.new_tensor(axis), rank) * spacing
            new = _distinct(torch.cat([places - move, places + move]))
            new = new[(new[:, axis] > 0) & (new[:, axis] < extent[axis])]
            places = torch.cat([places, new])
            logs = torch.cat([logs, log_integrand((first + new) * self.step)])
            kept = logs >= logs.max() - self.drop - self.headroom(spacing)
            places, logs = places[kept], logs[kept]
            if len(places) > MAX_POINTS:
                raise TooManyPoints
        return (first + places) * self.step, logs


def _distinct(places: Tensor) -> Tensor:
    """``unique(dim=0)``, by stable sorts, which is many times quicker."""
    for axis in range(places.shape[1]):
        places = places[places[:, axis].argsort(stable=True)]
    return places[torch.nn.functional.pad(places.diff(dim=0).any(1), (1, 0), value=True)]
