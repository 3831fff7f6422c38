"""The values of one numeric column, laid out on a scale where its density is smooth.

In the data's units, a module's ``log_prob`` is a probability at some values and an irregular
density at others. On the Gaussian scale z of the column's head, each count, heap or grid point is
an interval, and the probability per unit of z is smooth across all of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from mixfa.heads import Head, build_heads
from mixfa.heads.gaussian import GaussianHead, GaussianScale
from mixfa.models.protocols import TableModule
from mixfa.utils.chunks import map_rows

# The z values to probe, in marginal deviations: 0.002 apart at the centre, and out to 10,000.
_SCORES = 2 * np.sinh(np.linspace(-9.2, 9.2, 2**14))
_MAX_VALUE = 1e150
_CALIBRATION_ROWS = 1024


@dataclass(frozen=True)
class ValueGrid:
    """A partition of the z axis into cells, each of which stands for one value of the column.

    Attributes
    ----------
    values : ndarray of shape (cells,)
        In the data's units, increasing.
    edges : ndarray of shape (cells + 1,)
        The cells' limits in z.
    log_scales : ndarray of shape (cells,)
        What to add to ``log_prob`` at each value to get the log-density in z.
    is_discrete : ndarray of shape (cells,)
        Whether a cell holds its value alone, and not a short range around it.
    censored : ndarray of shape (0 to 2,)
        The values that stand for a whole tail of z, as a count of zero does. They have no cell,
        and ``log_prob`` is their probability.
    jumps : ndarray of shape (jumps,)
        The cells at whose lower edge the density in z is discontinuous, increasing.
    floor : float
        The least value that the head draws. It moves any smaller one there.
    """

    values: np.ndarray
    edges: np.ndarray
    log_scales: np.ndarray
    is_discrete: np.ndarray
    censored: np.ndarray
    jumps: np.ndarray
    floor: float

    @cached_property
    def centres(self) -> np.ndarray:
        """Each cell's midpoint in z."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    def cell_at(self, scores: np.ndarray) -> np.ndarray:
        """The cell that holds each z, or else the nearest."""
        return np.searchsorted(self.edges[1:-1], scores, "right")

    def value_at(self, scores: np.ndarray) -> np.ndarray:
        """The column's value at each z."""
        cells = self.cell_at(scores)
        between = np.interp(scores, self.centres, self.values)
        return np.where(self.is_discrete[cells], self.values[cells], between)


@torch.no_grad()
def value_grid(module: TableModule, kind: str, position: int) -> ValueGrid:
    """Build the grid for the numeric column of this ``kind`` at ``position`` in the encoding."""
    scale, place = _model_scale(module, position) or (_default_scale(module, kind, position), 0)
    head, step, floor, bin_edges = scale

    def describe(scores: Tensor) -> Tensor:
        values = head.unwarp(head.centre + head.scale * scores[:, None])
        parts = values, head.standardise(values), *head.interval(values)
        logs = head.log_jacobian(values), head.log_bin_width(values)
        return torch.stack([part[:, place] for part in (*parts, *logs)], 1)

    table = map_rows(describe, head.centre.new_tensor(_SCORES), 8 * len(head.columns))
    described = table.double().numpy(force=True)
    values, point, _, upper, log_slope, _ = described.T
    is_valid = (np.abs(values) < _MAX_VALUE) & (np.isfinite(point + log_slope) | ~np.isnan(upper))
    kept = np.flatnonzero(is_valid)[np.unique(values[is_valid], return_index=True)[1]]
    return _partition(described[kept], step, floor, bin_edges)


def _partition(
    described: np.ndarray, step: float, floor: float, bin_edges: np.ndarray
) -> ValueGrid:
    """Give each distinct value its cell on the z axis.

    ``described`` has a row for each value: the value, its z as a point, the two ends of its
    interval in z (NaN if it has none), the transform's log-slope, and the log-width of its bin.
    ``step`` is the spacing of the values if they are rounded to a grid, and otherwise 0.
    """
    values, point, lower, upper, log_slope, log_bin_width = described.T
    is_point = np.isnan(upper)
    # A zero that arises only by underflow has an interval that overlaps the values above it.
    is_overlapping = np.r_[upper[:-1] > np.where(is_point, point, upper)[1:], False]
    is_censored = np.isinf(lower) | np.isinf(upper)
    censored = values[is_censored & ~is_overlapping]
    with np.errstate(all="ignore"):
        half_bin = step / 2 * np.exp(log_slope) if step else 0.0
        lower = np.where(is_point, point - half_bin, lower)
        upper = np.where(is_point, point + half_bin, upper)
        log_scales = np.where(
            is_point | (upper <= lower), -log_slope, log_bin_width - np.log(upper - lower)
        )
    values, lower, upper, log_scales = (x[~is_censored] for x in (values, lower, upper, log_scales))

    # A value whose interval is wider than the spacing of ``_SCORES`` keeps that width. The others
    # share the space between them, which may hold values that were not probed.
    is_wide = upper - lower > 2 * np.interp(lower, _SCORES[1:], np.diff(_SCORES))
    inner = np.where(is_wide[1:], lower[1:], (upper[:-1] + lower[1:]) / 2)
    edges = np.r_[lower[0], np.where(is_wide[:-1], upper[:-1], inner), upper[-1]]
    widths = np.where(is_wide, upper - lower, np.diff(edges))
    has_width = widths > 1e-9
    anchor = np.abs(edges[:-1]).argmin()
    start = edges[anchor] - widths[:anchor][has_width[:anchor]].sum()
    edges = start + np.r_[0.0, widths[has_width].cumsum()]
    is_discrete = (upper > lower)[has_width]
    bins = np.searchsorted(bin_edges, (lower + upper)[has_width] / 2)
    jumps = np.flatnonzero(np.diff(bins)) + 1
    return ValueGrid(
        values[has_width], edges, log_scales[has_width], is_discrete, censored, jumps, floor
    )


def _model_scale(module: TableModule, position: int) -> tuple[GaussianScale, int] | None:
    """The Gaussian scale of the module's first head for the column, and its place in that head."""
    for head in module.modules() if isinstance(module, nn.Module) else []:
        if isinstance(head, Head) and position in (columns := head.columns.tolist()):
            place = columns.index(position)
            if (scale := head.gaussian_scale(place)) is not None:
                return scale, place
    return None


def _default_scale(module: TableModule, kind: str, position: int) -> GaussianScale:
    """The scale of the basic type's default head, calibrated on a fixed sample from the module."""
    generator = torch.Generator(next(module.parameters()).device).manual_seed(0)
    draws = module.sample(_CALIBRATION_ROWS, generator)[:, [position]].cpu().double()
    (head,) = build_heads([kind], [0]).values()
    head.calibrate(draws, torch.ones_like(draws[:, 0]))
    return GaussianScale(cast(GaussianHead, head))
