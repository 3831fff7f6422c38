"""The parts of a row's log joint density, as functions of its whitened factors u.

Each can be expanded to second order at one point for each row, which finds the row's mode, and
evaluated at that row's nodes, centre + scale · node. Both are differentiable in the
parameters.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.heads import DiscreteHead, Head
from mixfa.heads.normal import LOG_2PI, log_interval_mass
from mixfa.models.classical.cells import Cells, Intervals
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.prior import RowPrior
from mixfa_kernels.quadrature import spline_sums

PIECES, _REACH = 192, 8.0  # a spline covers this many deviations of its predictor to either side
_MAX_EXPONENT = 600.0
_DIFFERENCE = 1e-2  # derivatives only place the nodes, so a wide step costs nothing and is smooth


class Expansion(NamedTuple):
    value: Tensor  # (rows,)
    gradient: Tensor  # (rows, factors)
    curvature: Tensor  # (rows, factors, factors): minus the Hessian, made positive semidefinite


class Term(Protocol):
    def expand(self, point: Tensor) -> Expansion:
        """Expand the term at ``point``, of shape (rows, factors)."""

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        """Evaluate it at centre + scale · node, giving shape (rows, nodes)."""


def _weighted_outer(curvatures: Tensor, slopes: Tensor) -> Tensor:
    """Compute Σ_e curvatures[i, e] · slopes[e] slopes[e]ᵀ for each row i."""
    rank = slopes.shape[1]
    return (curvatures @ (slopes[:, :, None] * slopes[:, None]).flatten(1)).view(-1, rank, rank)


def _derivatives(
    log_prob: Callable[[Tensor], Tensor], predictor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute each cell's value, slope and curvature in its predictor, by central differences."""
    below, value, above = log_prob(
        torch.stack([predictor - _DIFFERENCE, predictor, predictor + _DIFFERENCE])
    )
    curvature = (2 * value - below - above) / _DIFFERENCE**2
    return value, (above - below) / (2 * _DIFFERENCE), curvature.clamp_min(0.0)


def _predictors(
    slopes: Tensor, offset: Tensor, centre: Tensor, scale: Tensor, nodes: Tensor
) -> Tensor:
    """Compute the predictor at each row's nodes, with shape (nodes, rows, entries)."""
    return (centre + torch.einsum("rab,nb->nra", scale, nodes)) @ slopes.T + offset


class Quadratic(NamedTuple):
    """The log-density of the Gaussian cells and of the prior, without the prior's factor of 2π.

    It is constant + linear · u − ½ uᵀ precision u.
    """

    constant: Tensor  # (rows,)
    linear: Tensor  # (rows, factors)
    precision: Tensor  # (rows, factors, factors)

    @classmethod
    def of_cells(
        cls, group: GroupModel, cells: Cells, slopes: Tensor, offset: Tensor
    ) -> "Quadratic":
        """Make that of the Gaussian cells alone."""
        rank, count = slopes.shape[1], cells.points.shape[1]
        if not count:
            zero = slopes.new_zeros(())
            return cls(
                cells.log_jacobian, zero.expand(len(cells), rank), zero.expand(1, rank, rank)
            )
        location, log_variance = gaussian_parameters(group, offset)
        precisions, residual = cells.is_point * (-log_variance).exp(), cells.points - location
        weighted = precisions * residual
        squares = (weighted * residual).sum(1) + cells.is_point @ (log_variance + LOG_2PI)
        curvature = _weighted_outer(precisions, slopes[:count])
        return cls(cells.log_jacobian - 0.5 * squares, weighted @ slopes[:count], curvature)

    def with_prior(self, means: Tensor) -> "Quadratic":
        """Add the prior N(means, I), for ``means`` of shape (rows, factors)."""
        identity = torch.eye(means.shape[1], dtype=means.dtype, device=means.device)
        precision = (identity + self.precision).expand(len(means), -1, -1)
        return Quadratic(
            self.constant - 0.5 * means.square().sum(1), self.linear + means, precision
        )

    def expand(self, point: Tensor) -> Expansion:
        gradient = self.linear - (self.precision * point[:, None]).sum(2)
        value = self.constant + 0.5 * ((self.linear + gradient) * point).sum(1)
        return Expansion(value, gradient, self.precision)

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        value, gradient, _ = self.expand(centre)
        first, second = (scale * gradient[:, :, None]).sum(1), scale.mT @ self.precision @ scale
        squares = -0.5 * (nodes[:, :, None] * nodes[:, None]).flatten(1)
        features = pad(torch.cat([nodes, squares], 1), (0, 1), value=1.0)
        return torch.cat([first, second.flatten(1), value[:, None]], 1) @ features.T


def gaussian_parameters(group: GroupModel, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gaussian columns' means at u = 0, and their log noise variances."""
    intercept = torch.cat([head.intercept for head in group.gaussian])
    log_variance = torch.cat([head.log_noise_variance for head in group.gaussian])
    return intercept + offset[: len(intercept)], log_variance


class IntervalTerm:
    """log(Φ(upper − b·u) − Φ(lower − b·u)) for each interval cell, in units of its noise."""

    def __init__(self, group: GroupModel, cells: Intervals, slopes: Tensor, offset: Tensor) -> None:
        location, log_variance = (x[cells.entry] for x in gaussian_parameters(group, offset))
        inverse = (-0.5 * log_variance).exp()
        self.row, self.slopes = cells.row, slopes[cells.entry] * inverse[:, None]
        self.lower, self.upper = ((x - location) * inverse for x in (cells.lower, cells.upper))

    def _log_prob(self, predictor: Tensor) -> Tensor:
        return log_interval_mass(self.lower - predictor, self.upper - predictor)

    def _by_row(self, by_cell: Tensor, n_rows: int) -> Tensor:
        return by_cell.new_zeros(n_rows, *by_cell.shape[1:]).index_add(0, self.row, by_cell)

    def expand(self, point: Tensor) -> Expansion:
        slopes = self.slopes
        value, first, second = _derivatives(self._log_prob, (point[self.row] * slopes).sum(1))
        outer = second[:, None, None] * slopes[:, :, None] * slopes[:, None]
        parts = value, first[:, None] * slopes, outer
        return Expansion(*(self._by_row(part, len(point)) for part in parts))

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        spread = (scale[self.row] * self.slopes[:, :, None]).sum(1)
        predictor = (centre[self.row] * self.slopes).sum(1) + nodes @ spread.T
        return self._by_row(self._log_prob(predictor).T, len(centre))


class HeadTerm:
    """Any head whose columns read one entry each, through its own ``log_prob``."""

    def __init__(self, head: Head, values: Tensor, slopes: Tensor, offset: Tensor) -> None:
        self.head, self.values = head, values[:, head.columns]
        self.slopes, self.offset = slopes, offset

    def _log_prob(self, predictor: Tensor) -> Tensor:
        return self.head.log_prob(self.values, predictor)

    def expand(self, point: Tensor) -> Expansion:
        # The step is in deviations of the predictor, whatever units the head works in.
        unit = (self.slopes.square().sum(1) + 1e-12).sqrt()
        directions = self.slopes / unit[:, None]
        value, first, second = _derivatives(
            lambda along: self._log_prob(along * unit + self.offset), point @ directions.T
        )
        return Expansion(value.sum(1), first @ directions, _weighted_outer(second, directions))

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        return self.by_column(centre, scale, nodes).sum(0)

    def by_column(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        """Evaluate each column apart, giving shape (columns, rows, nodes)."""
        predictors = _predictors(self.slopes, self.offset, centre, scale, nodes)
        return self._log_prob(predictors).permute(2, 1, 0)


class SoftmaxTerm(HeadTerm):
    """Categorical columns. Each one's curvature is the covariance of its levels' slopes."""

    head: DiscreteHead

    def expand(self, point: Tensor) -> Expansion:
        head, observed = self.head, ~self.values.isnan()
        vectors = head.slope[:, None] * self.slopes[head.entry]
        logs = head.log_probabilities(point @ self.slopes.T + self.offset)
        slots = self.values.nan_to_num().long() + head.first
        probabilities = logs.exp() * observed[:, head.owner]
        blocks = zip(probabilities.split(head.levels, 1), vectors.split(head.levels), strict=True)
        means = torch.stack([masses @ levels for masses, levels in blocks], 1)
        return Expansion(
            (logs.gather(1, slots) * observed).sum(1),
            (vectors[slots] * observed[:, :, None] - means).sum(1),
            _weighted_outer(probabilities, vectors) - means.mT @ means,
        )

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        """The levels come first, as a softmax along a short last axis is several times slower."""
        head, observed = self.head, ~self.values.isnan()
        vectors = head.slope[:, None] * self.slopes[head.entry]
        logits = head.intercept + head.slope * self.offset[head.entry] + centre @ vectors.T
        affine = torch.cat([vectors @ scale, logits[:, :, None]], 2).transpose(0, 1)
        points, total = pad(nodes, (0, 1), value=1.0).T, torch.zeros_like(centre[:, :1])
        codes = self.values.nan_to_num().long().T[:, None, :, None].expand(-1, 1, -1, len(points))
        for lines, code, seen in zip(affine.split(head.levels), codes, observed.T, strict=True):
            relative = (lines - lines.gather(0, code)) @ points
            total = total - relative.clamp_max(_MAX_EXPONENT).exp().sum(0).log() * seen[:, None]
        return total


class LevelsTerm(HeadTerm):
    """Categorical columns whose head has replaced the softmax by another likelihood.

    The curvature is Fisher's information, which unlike the Hessian is never indefinite.
    """

    head: DiscreteHead

    def expand(self, point: Tensor) -> Expansion:
        head, observed, rank = self.head, ~self.values.isnan(), point.shape[1]
        steps = _DIFFERENCE * torch.eye(rank).to(point)
        moved = point + torch.cat([torch.zeros_like(steps[:1]), steps, -steps])[:, None]
        logs = head.level_log_probabilities(moved @ self.slopes.T + self.offset)
        scores = ((logs[1 : 1 + rank] - logs[1 + rank :]) / (2 * _DIFFERENCE)).transpose(0, 1)
        seen = observed[:, head.owner]
        chosen = torch.zeros_like(logs[0]).scatter_(
            1, self.values.nan_to_num().long() + head.first, observed.to(point.dtype)
        )
        return Expansion(
            (logs[0] * chosen).sum(1),
            (scores * chosen[:, None]).sum(2),
            (scores * (logs[0].exp() * seen)[:, None]) @ scores.mT,
        )


def _spline_matrix() -> np.ndarray:
    """Make the map from the eight values around a piece to its coefficients of 1, t, t² and t³.

    The B-spline's control points are (1 − δ²/6 + δ⁴/36) f, the first terms of the series that would
    interpolate f. The error is about h⁴ f⁗ / 384 for a step h, and two derivatives are continuous.
    """
    stencil = np.array([1, -10, 54, -10, 1]) / 36
    controls = np.stack([np.pad(stencil, (shift, 3 - shift)) for shift in range(4)], 1)
    return controls @ np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


_SPLINE_MATRIX = _spline_matrix()


def tabulate(group: GroupModel, slopes: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Make a spline of each ``tabulated`` level's log-probability in its predictor.

    Returns the coefficients, (levels, pieces, 4), and a direction d for each column.
    A spline's argument is d · u + PIECES / 2.
    """
    step = 2 * _REACH / PIECES * (slopes.square().sum(1) + 1e-6).sqrt()
    knots = torch.arange(-3, PIECES + 4).to(slopes) - PIECES / 2
    table = group.level_log_probabilities(offset + knots[:, None] * step, group.tabulated)
    windows = table.T.unfold(1, len(_SPLINE_MATRIX), 1)
    # The end pieces are extrapolated, so they are made quadratic, like a probit's tails.
    kept = torch.ones(PIECES, 4).to(slopes)
    kept[[0, -1], 3] = 0.0
    coefficients = windows @ slopes.new_tensor(_SPLINE_MATRIX) * kept
    return coefficients, (slopes / step[:, None])[group.entries_of(*group.tabulated)]


class SplineTerm:
    """Binary and ordinal columns, with each level's log-probability tabulated in its predictor.

    So one kernel serves every link and every head, at a cost that does not grow with the levels.
    """

    def __init__(self, group: GroupModel, cells: Cells, slopes: Tensor, offset: Tensor) -> None:
        self.coefficients, self.directions = tabulate(group, slopes, offset)
        self.slots = cells.slots[:, : len(self.directions)].contiguous()
        self._observed, self._first = self.slots >= 0, self.slots.clamp_min(0).long() * PIECES

    def _argument(self, point: Tensor) -> Tensor:
        return point @ self.directions.T + PIECES / 2

    def expand(self, point: Tensor) -> Expansion:
        argument = self._argument(point)
        piece = argument.detach().nan_to_num().floor().clamp(0, PIECES - 1)
        t, places = argument - piece, (self._first + piece.long()).flatten()
        by_power = self.coefficients.reshape(-1, 4).T
        constant, linear, square, cube = (
            power.index_select(0, places).view_as(t) * self._observed for power in by_power
        )
        cube = cube * t
        half_second = square + 3 * cube
        return Expansion(
            (constant + t * (linear + t * (square + cube))).sum(1),
            (linear + t * (square + half_second)) @ self.directions,
            _weighted_outer((-2 * half_second).clamp_min(0.0), self.directions),
        )

    def _affine(self, centre: Tensor, scale: Tensor) -> Tensor:
        return torch.cat([self.directions @ scale, self._argument(centre)[:, :, None]], 2)

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        return spline_sums(self.slots, self.coefficients, self._affine(centre, scale), nodes)

    def by_column(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        """Evaluate each column apart, as (columns, rows, nodes), with a cell as a kernel's row."""
        affine = self._affine(centre, scale).transpose(0, 1).flatten(0, 1)[:, None]
        found = spline_sums(self.slots.T.reshape(-1, 1), self.coefficients, affine, nodes)
        return found.unflatten(0, (-1, len(centre)))


class MappedTerm(NamedTuple):
    """A term as a function of e, for factors u = mean + root · e that follow a `RowPrior`."""

    term: Term
    prior: RowPrior

    def expand(self, point: Tensor) -> Expansion:
        root = self.prior.root
        value, gradient, curvature = self.term.expand(self.prior.factors(point))
        return Expansion(value, (root * gradient[:, :, None]).sum(1), root.mT @ curvature @ root)

    def at_nodes(self, centre: Tensor, scale: Tensor, nodes: Tensor) -> Tensor:
        return self.term.at_nodes(self.prior.factors(centre), self.prior.root @ scale, nodes)


class Density(NamedTuple):
    """The predictor, slopes · u + offset, and the part of the log joint that has a closed form."""

    slopes: Tensor
    offset: Tensor
    quadratic: Quadratic
    prior: RowPrior | None  # if there is one, the integral is over its e

    @classmethod
    def of(cls, group: GroupModel, cells: Cells) -> "Density":
        slopes, offset = group.whitened()
        gaussian = Quadratic.of_cells(group, cells, slopes, offset)
        if cells.for_prior is None:
            means = group.prior.whitened_means(cells.values)
            return cls(slopes, offset, gaussian.with_prior(means), None)
        prior = group.path_prior.given(cells.for_prior)
        origin = torch.zeros_like(prior.root[:, 0])
        value, gradient, curvature = MappedTerm(gaussian, prior).expand(origin)
        quadratic = Quadratic(value + prior.log_density, gradient, curvature).with_prior(origin)
        return cls(slopes, offset, quadratic, prior)


def terms_of(group: GroupModel, cells: Cells, density: Density) -> list[Term]:
    """Make the parts of the log joint density that have no closed form."""
    slopes, offset, _, prior = density
    terms: list[Term] = []
    if len(cells.intervals.row):
        terms.append(IntervalTerm(group, cells.intervals, slopes, offset))
    if group.tabulated:
        terms.append(SplineTerm(group, cells, slopes, offset))
    kinds = [HeadTerm] * len(group.numeric)
    kinds += [SoftmaxTerm if head.supports("softmax") else LevelsTerm for head in group.softmax]
    for head, kind in zip([*group.numeric, *group.softmax], kinds, strict=True):
        rows = group.entries_of(head)
        terms.append(kind(head, cells.values, slopes[rows], offset[rows]))
    return terms if prior is None else [MappedTerm(term, prior) for term in terms]


def cell_log_probabilities(
    group: GroupModel,
    cells: Cells,
    centre: Tensor,
    scale: Tensor,
    nodes: Tensor,
    shift: Tensor | float = 0.0,
) -> Tensor:
    """Compute log p(cell | u) at each row's nodes, of shape (places, rows, nodes), with 0 in a gap.

    If the prior has covariates it depends on the parameters too, and its log-density comes last.
    Under a `RowPrior` the nodes are those of e. ``shift`` is added to the predictor's entries.
    """
    slopes, offset = group.whitened()
    offset = offset + shift

    def through(head: Head) -> HeadTerm:
        rows = group.entries_of(head)
        return HeadTerm(head, cells.values, slopes[rows], offset[rows])

    splines = [SplineTerm(group, cells, slopes, offset)] if group.tabulated else []
    terms: list[HeadTerm | SplineTerm]
    terms = [*map(through, group.continuous), *splines, *map(through, group.softmax)]
    last = []
    if cells.for_prior is not None:
        prior = group.path_prior.given(cells.for_prior)
        centre, scale = prior.factors(centre), prior.root @ scale
        last = [prior.log_density[None, :, None].expand(1, -1, len(nodes))]
    elif group.prior.covariates:
        centred = centre - group.prior.whitened_means(cells.values)
        last = [-0.5 * (centred[:, :, None] + scale @ nodes.T).square().sum(1)[None]]
    parts = [term.by_column(centre, scale, nodes) for term in terms] + last
    return parts[0] if len(parts) == 1 else torch.cat(parts)
