"""The lattice's step and extent.

The integrand is a positive mixture of unit Gaussians, so by Poisson's summation formula the
trapezoid rule of step h has a relative error of at most about 2 · rank · exp(−2π²/h²).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MAX_RANK = 8
MAX_POINTS = 2**26


class TooManyPoints(ValueError):
    """Raised when a lattice needs more than ``MAX_POINTS`` points."""

    def __init__(self) -> None:
        super().__init__(
            f"The lattice is past its limit of {MAX_POINTS:,} points. Raise tolerance, or use "
            "sampled_log_partition."
        )


class Grid(NamedTuple):
    """The resolution of a lattice.

    Attributes
    ----------
    step : float
        The distance h between neighbouring points.
    drop : float
        Points where f is more than this below its peak are left out.
    """

    step: float
    drop: float

    @classmethod
    def within(cls, tolerance: float, rank: int) -> "Grid":
        """Return the grid for a tolerance ε, of which discretisation and truncation each get half.

        The step solves 2 · rank · exp(−2π²/h²) = ε/2, and the drop is log(2/ε) + rank.
        """
        if not 1e-15 <= tolerance <= 0.1:
            raise ValueError(f"tolerance must be from 1e-15 to 0.1, not {tolerance!r}.")
        step = math.pi * math.sqrt(2 / math.log(4 * max(rank, 1) / tolerance))
        return cls(step, math.log(2 / tolerance) + rank)

    def log_volume(self, rank: int) -> float:
        """Return log (h / √(2π))^rank: a point's quadrature weight times the normal constant."""
        return rank * (math.log(self.step) - 0.5 * math.log(2 * math.pi))

    def body_centred(self, rank: int) -> "Grid":
        """Return the grid that is as accurate if the centre of each of its cubes is a point too.

        The error of a lattice comes from the shortest vectors of its dual. Here there are
        2 · rank · (rank − 1), of length √2/h, which give exp(−4π²/h²) each. So the same error
        takes about 1.3 times fewer points at rank 3, and 2 times fewer at rank 5.
        """
        if rank == 1:
            return self._replace(step=2 * self.step)
        exponent = 2 * (math.pi / self.step) ** 2 + math.log(rank - 1)
        return self._replace(step=2 * math.pi / math.sqrt(exponent))

    def box(self, loadings: Tensor, levels: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Return the lowest corner and the extent of a box that holds the integrand's mass.

        ``loadings`` is (..., q, rank). Both results are (..., rank), in steps, and each extent is a
        power of two. The mixture's centres are the vectors Gᵀy, so the box covers their range on
        each axis, plus a margin of √(2 · drop).
        """
        counts = torch.tensor(levels, device=loadings.device) - 1
        variables = torch.repeat_interleave(counts, output_size=loadings.shape[-2])
        variable_of_entry = variables[:, None].expand_as(loadings)
        zeros = loadings.new_zeros(*loadings.shape[:-2], len(levels), loadings.shape[-1])
        low, high = (
            zeros.scatter_reduce(-2, variable_of_entry, loadings, end).sum(-2)
            for end in ("amin", "amax")
        )
        margin = math.sqrt(2 * self.drop)
        first = ((low - margin) / self.step).floor()
        return first, ((high + margin) / self.step - first).log2().ceil().exp2()

    def headroom(self, spacing: Tensor) -> float:
        """Bound the rise of f while ``spacing``, (rank,) in steps, is refined to one step.

        On an axis with spacing s, the halvings add up to h² (s² + s²/4 + … + 4)/8 = h² (s² − 1)/6.
        """
        return float((spacing.double() ** 2 - 1).sum()) * self.step**2 / 6
