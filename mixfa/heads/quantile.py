"""Numeric columns of any shape, through their own estimated quantiles."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from mixfa.heads.base import Axis
from mixfa.heads.cells import Cells, interval_width
from mixfa.heads.continuous import ContinuousHead
from mixfa.heads.gaussian import GaussianScale
from mixfa.heads.margins import estimate_margin, relaxed_scores
from mixfa.heads.normal import LOG_2PI, finite_limits, interval_moments
from mixfa.heads.precision import calibration, tiny

_MAX_NEGENTROPY = 0.25
_TABLES = ("knots", "images", "atoms")  # as long as the longest column needs


class QuantileHead(ContinuousHead):
    """Numbers that are Gaussian in Φ⁻¹(F(x)), with F a smoothed empirical distribution function.

    It suits heaped, rounded, bounded, zero-inflated and heavy-tailed columns. A value that recurs
    stands for its whole interval of the Gaussian, so draws land on it as often as the data do.
    Draws keep the grid that the values lie on. Both tails continue linearly, so a value beyond the
    fitted range has a finite score.

    `log_prob` is a density in the data's units. On a grid, a value's probability is that density
    times the grid's step. A value that recurs in a column with no grid, and zero in a positive
    column, get their probability itself.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    kind : {"real", "positive", "count"}, default="real"
        The columns' type, which sets their support.
    linearity : float, default=0.0
        From 0 to just under 1. At 0 the transform gives normal scores. Near 1 it keeps a column's
        overall shape, unless its tails are very heavy, and so keeps linear relations linear.

    Examples
    --------
    >>> hours = torch.tensor([0.0] * 30 + [40.0] * 50 + list(range(21, 61, 2))).double()[:, None]
    >>> head = QuantileHead([0])
    >>> head.calibrate(hours, torch.ones(100).double())
    >>> round(head(torch.tensor([[40.0]]).double(), torch.zeros(1, 1)).exp().item(), 1)
    0.5
    """

    declares = ("shortcut",)
    parameter_axes: ClassVar[Mapping[str, Axis]] = {
        **dict.fromkeys(("step", "origin", "floor"), "column"),
        **dict.fromkeys(_TABLES, "custom"),
    }

    # A bin that is narrower than this, in standard deviations of the Gaussian, is read as a point.
    _min_interval = 0.1
    _follows_cliffs = False  # knots at jumps in the density would distort the correlations

    knots: Tensor  # (knots, columns): the transform is linear between these values
    images: Tensor  # (knots, columns): the transform at the knots
    # (knots, columns): the heap that the piece above a knot is drawn as, or else that knot
    atoms: Tensor
    step: Tensor  # of the grid, or 0 if there is none
    origin: Tensor
    floor: Tensor  # the least value that is drawn

    def __init__(self, columns: Sequence[int], kind: str = "real", linearity: float = 0.0) -> None:
        super().__init__(columns)
        self.kind, self.linearity = kind, linearity
        identity = torch.arange(2).to(self.centre)[:, None].repeat(1, len(columns))
        self.register_buffer("knots", identity)
        self.register_buffer("images", identity.clone())
        self.register_buffer("atoms", identity.clone())
        self.register_buffer("step", torch.full_like(self.centre, kind == "count"))
        self.register_buffer("origin", torch.zeros_like(self.centre))
        floor = -torch.inf if kind == "real" else 0.0
        self.register_buffer("floor", torch.full_like(self.centre, floor))

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        row_weights, tables = weights.numpy(force=True), self._column_tables()
        for column, cells in enumerate(values.numpy(force=True).T):
            if not (is_observed := ~np.isnan(cells)).any():
                continue
            seen = cells[is_observed], row_weights[is_observed]
            margin = estimate_margin(*seen, self.kind, self._follows_cliffs)
            images = relaxed_scores(margin, self.linearity, _MAX_NEGENTROPY)
            tables[column] = np.stack([margin.knots, images, np.fmax(margin.atoms, margin.knots)])
            self.step[column], self.origin[column] = margin.step, margin.origin
        self._set_tables(tables)
        if self.kind == "positive":
            # The origin is the least value, so a column that had no zero draws none.
            self.floor = self._on_grid(self.origin / 2).maximum(self.step.minimum(self.origin))
        self.intercept.zero_()
        self.log_noise_variance.zero_()

    def _column_tables(self) -> list[np.ndarray]:
        """Each column's knots, images and atoms, as (3, knots)."""
        stacked = torch.stack([getattr(self, name) for name in _TABLES])
        return list(stacked.permute(2, 0, 1).numpy(force=True))

    def _set_tables(self, tables: list[np.ndarray]) -> None:
        """Store tables like those of `_column_tables`.

        A column with fewer knots than the longest is padded by continuing its last linear piece.
        """
        length, padded = max(table.shape[1] for table in tables), []
        for table in tables:
            beyond = np.arange(1, length - table.shape[1] + 1)
            padded.append(np.hstack([table, table[:, -1:] + np.diff(table[:, -2:]) * beyond]))
        for name, table in zip(_TABLES, np.stack(padded, 2), strict=True):
            setattr(self, name, self.centre.new_tensor(table))

    def _finish_warm_start(
        self,
        fitted: Self,
        calibrated: Mapping[str, Tensor],
        columns: Sequence[int],
        levels: Sequence[Sequence[int]],
    ) -> None:
        tables = self._column_tables()
        for column, table in zip(columns, fitted._column_tables(), strict=True):
            if column >= 0:
                tables[column] = table
        self._set_tables(tables)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in (name for name in _TABLES if prefix + name in state_dict):
            shape = len(state_dict[prefix + name]), len(self.columns)
            setattr(self, name, self.centre.new_empty(shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the head, and keep each heap's tiny range from closing in a coarser dtype."""
        is_atom, dtype = self.atoms > self.knots, self.knots.dtype
        super()._apply(fn, recurse)
        if self.knots.dtype.itemsize < dtype.itemsize:
            is_atom = is_atom.to(self.knots.device)
            just_below = self.atoms.nextafter(torch.full_like(self.atoms, -torch.inf))
            knots = torch.where(is_atom, self.knots.minimum(just_below), self.knots)
            self.knots = knots.flip(0).cummin(0).values.flip(0)
            self.atoms = torch.where(is_atom, self.atoms, self.knots)
        return self

    def _on_grid(self, values: Tensor, offset: float = 0.0) -> Tensor:
        """Round to the column's grid and add ``offset`` steps. Without a grid, keep the values."""
        step = torch.where(self.step > 0, self.step, 1.0)
        points = self.origin + (((values - self.origin) / step).round() + offset) * step
        return torch.where(self.step > 0, points, values)

    def _transform(self, values: Tensor) -> Tensor:
        return _interpolate(values, self.knots, self.images, find_pieces(values, self.knots))

    def _intervals(
        self, values: Tensor, piece: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Give the lower and upper limit of each value's interval, and its bin's width in the data.

        Both limits are NaN for a value that is read as a point.
        """
        piece = find_pieces(values, self.knots) if piece is None else piece
        is_atom = _at(self.atoms > self.knots, piece) & (self.step == 0)
        least = -torch.inf if self.kind != "positive" else 0.0
        left, right = self._on_grid(values, -0.5).clamp_min(least), self._on_grid(values, 0.5)
        lower = torch.where(is_atom, _at(self.images, piece), self._transform(left))
        upper = torch.where(is_atom, _at(self.images, piece + 1), self._transform(right))
        is_bin = (self.step > 0) & (upper - lower > self._min_interval) | (self.kind == "count")
        if self.kind == "positive":
            upper = torch.where(values == 0, self._transform(self._top_of_zero()), upper)
            is_atom = is_atom | (values == 0)
        if self.kind != "real":  # zero also stands for all that lies below it
            lower = lower.masked_fill(values == 0, -torch.inf)
        is_point = ~(is_atom | is_bin) | values.isnan()
        width = self.step - (left - self._on_grid(values, -0.5))
        width = torch.where(is_atom | is_point, 1.0, width)
        return lower.masked_fill(is_point, torch.nan), upper.masked_fill(is_point, torch.nan), width

    def _top_of_zero(self) -> Tensor:
        """Give the value below which everything counts as zero, in a positive column."""
        return torch.zeros_like(self.step)

    def _log_slopes(self, piece: Tensor) -> Tensor:
        rise, run = (x.diff(dim=0).clamp_min(tiny(x)) for x in (self.images, self.knots))
        return _at(rise.log() - run.log(), piece)

    def _shortcut_cells(self, values: Tensor) -> Cells:
        """Compute the cells with a single search among the knots.

        Nothing needs standardising, because this head's centre and scale are always 0 and 1.
        """
        values = torch.where(values.isfinite(), values, self.origin)
        piece = find_pieces(values, self.knots)
        point = _interpolate(values, self.knots, self.images, piece)
        log_slope = self._log_slopes(piece)
        *limits, bin_width = self._intervals(values, piece)
        is_interval = ~limits[1].isnan()
        lower, upper = (torch.where(is_interval, limit, point) for limit in finite_limits(*limits))
        # On a fine grid, both the bin's ends and their images may be lost to rounding.
        slope = torch.where((self.step > 0) & limits[0].isfinite(), log_slope.exp(), 0.0)
        size = (slope > 0) * upper.abs() + slope * values.abs()
        width = interval_width(lower, upper, size, slope * bin_width)
        log_scale = torch.where(is_interval, -bin_width.log(), log_slope)
        return Cells(lower, upper, log_scale, width, is_interval)

    def gaussian_scale(self, place: int) -> GaussianScale | None:
        if not self.supports("gaussian"):
            return None
        transform = copy.deepcopy(self)  # the density goes on below the floor, as far as zero
        transform.floor = self.floor.clamp_max(0.0)
        return GaussianScale(transform, float(self.step[place]), float(self.floor[place]))

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self._intervals(values)[:2]

    def log_bin_width(self, values: Tensor) -> Tensor:
        return self._intervals(values)[2].log()

    def warp(self, values: Tensor) -> Tensor:
        return self._as_points(values)[0]

    def log_slope(self, values: Tensor) -> Tensor:
        return self._as_points(values)[1]

    def _as_points(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Compute each value's image and log-slope, for the models that fit an interval as a point.

        That point is the interval's mean under N(0, 1). The slope is chosen so that the point's
        density equals the interval's probability per unit of its bin.
        """
        piece = find_pieces(values, self.knots)
        images = _interpolate(values, self.knots, self.images, piece)
        log_slopes = self._log_slopes(piece)
        lower, upper, width = self._intervals(values, piece)
        is_interval = ~upper.isnan()
        log_mass, mean, _ = interval_moments(lower[is_interval], upper[is_interval])
        log_slope = log_mass - width[is_interval].log() + 0.5 * (mean**2 + LOG_2PI)
        images = images.masked_scatter(is_interval, mean)
        return images, log_slopes.masked_scatter(is_interval, log_slope)

    def unwarp(self, warped: Tensor) -> Tensor:
        piece = find_pieces(warped, self.images)
        values = self._on_grid(_interpolate(warped, self.images, self.knots, piece))
        is_atom = _at(self.atoms > self.knots, piece)
        return torch.where(is_atom, _at(self.atoms, piece), values).maximum(self.floor)

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round() if self.kind == "count" else mean


def find_pieces(points: Tensor, knots: Tensor) -> Tensor:
    """Find the index i with knots[i] < point ≤ knots[i + 1], for points of shape (..., columns).

    A point beyond the knots gets the first or the last piece.
    """
    if torch.compiler.is_compiling():  # the compiler fuses a comparison, but not a search
        return (points[..., None, :] > knots[1:-1]).sum(-2)
    by_column = points.detach().movedim(-1, 0).reshape(knots.shape[1], points.shape[:-1].numel())
    pieces = torch.searchsorted(knots[1:-1].T.contiguous(), by_column.contiguous())
    return pieces.T.reshape(points.shape)


def _at(table: Tensor, rows: Tensor) -> Tensor:
    """The entries of a (knots, columns) table at (..., columns) row indices."""
    return table.gather(0, rows.reshape(-1, table.shape[1])).view(rows.shape)


def _interpolate(points: Tensor, x: Tensor, y: Tensor, piece: Tensor) -> Tensor:
    left, bottom = _at(x, piece), _at(y, piece)
    return bottom + (points - left) / (_at(x, piece + 1) - left) * (_at(y, piece + 1) - bottom)
