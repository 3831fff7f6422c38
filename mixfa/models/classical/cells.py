"""Rows of one group, with everything precomputed that does not depend on the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa.heads.normal import finite_limits
from mixfa.models.classical.group import GroupModel


class Intervals(NamedTuple):
    """The Gaussian cells that stand for an interval, such as counts, in standardised units."""

    row: Tensor
    entry: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Cells:
    values: Tensor  # (rows, columns), the encoded table
    points: Tensor  # (rows, Gaussian columns), standardised, and zero unless ``is_point``
    is_point: Tensor  # of the same shape, with ones and zeros
    intervals: Intervals
    # (rows, discrete columns + 1): each cell's position among all the levels, or −1 for a gap. The
    # last column selects the line of a lattice's table that has the prior.
    slots: Tensor
    log_jacobian: Tensor  # (rows,)
    for_prior: Any = None  # what the prior precomputes, if it differs by row in more than its mean

    @classmethod
    def prepare(cls, group: GroupModel, values: Tensor) -> "Cells":
        layout, parts = group.layout, [[values[:, :0]] * 5]
        for head in group.gaussian:
            cells = values[:, head.columns]
            spread = head.log_jacobian(cells), head.log_bin_width(cells)
            parts.append([head.standardise(cells), *head.interval(cells), *spread])
        standard, lower, upper, log_slope, log_width = (
            torch.cat(part, 1) for part in zip(*parts, strict=True)
        )
        is_interval = ~upper.isnan()
        is_point, at = ~standard.isnan() & ~is_interval, is_interval.nonzero(as_tuple=True)
        slots = (layout.codes(values) + layout.first_level).nan_to_num(-1.0).int()
        return cls(
            values,
            torch.where(is_point, standard, 0.0),
            is_point.to(values.dtype),
            Intervals(at[0], at[1], *finite_limits(lower[at], upper[at])),
            torch.nn.functional.pad(slots, (0, 1), value=sum(layout.levels)),
            torch.where(is_interval, -log_width, log_slope).sum(1),
            group.prior.prepare(values),
        )

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The entries that have intervals, and their limits as (rows, those entries, 2) or NaN."""
        row, entry, lower, upper = self.intervals
        entries, place = entry.unique(return_inverse=True)
        limits = lower.new_full((len(self), len(entries), 2), torch.nan)
        return entries, limits.index_put_((row, place), torch.stack([lower, upper], 1))

    def fingerprints(self, group: GroupModel, modulus: int) -> Tensor:
        """Hash each row to a number that depends only on its cells, whatever their units."""
        cells = (16 * torch.cat(group.split(self.values), 1) + 0.3).nan_to_num(-1.0)
        generator = torch.Generator().manual_seed(0)
        multipliers = torch.randint(1, modulus, cells.shape[1:], generator=generator)
        return (cells.clamp(-1e9, 1e9).long() * multipliers.to(cells.device)).sum(1) % modulus

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def with_moments(cls, mean: Tensor, covariance: Tensor) -> "Cells":
        """Make two complete Gaussian rows for each column, which together have these moments."""
        variances, axes = torch.linalg.eigh(covariance)
        steps = (axes * (len(mean) * variances.clamp_min(0.0)).sqrt()).T
        points, none = mean + torch.cat([steps, -steps]), mean[:0]
        intervals = Intervals(none.long(), none.long(), none, none)
        slots = torch.zeros_like(points[:, :1], dtype=torch.int32)
        zeros = torch.zeros_like(points[:, 0])
        return cls(points[:, :0], points, torch.ones_like(points), intervals, slots, zeros)

    def with_same_moments(self, weights: Tensor) -> tuple["Cells", Tensor]:
        """Replace these complete Gaussian rows by a few weighted ones that have the same moments.

        Such a row's log-likelihood is quadratic in its cells, so the weighted sum is the same.
        """
        shares = weights / weights.sum()
        centred = self.points - (mean := shares @ self.points)
        cells = Cells.with_moments(mean, centred.T * shares @ centred)
        cells = replace(cells, log_jacobian=(shares @ self.log_jacobian).expand(len(cells)))
        return cells, (weights.sum() / len(cells)).expand(len(cells))
