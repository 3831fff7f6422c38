"""Each row's mean and quantiles of one number, by adaptive quadrature of its log-density.

The log-density g(z) is evaluated at a few cells of a `ValueGrid`, called the nodes. Over each
*span* between two nodes it is interpolated by a parabola, which is exact for a Gaussian. A span is
bisected if it has appreciable mass and the neighbouring parabolas disagree, so the likely values of
a count all end up as nodes. If such a span holds a known jump of the density, it gets a node on
each side of the jump. Every decision depends only on the row's own evaluations, so a row's result
does not depend on the other rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixfa.estimators.core.value_grid import ValueGrid
from mixfa.utils.chunks import row_slices

# From (n,) row numbers and (n,) values of the column to (n,) unnormalised log-probabilities.
LogProb = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FIRST_SCORES = np.array([-4.5, -3.0, -2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0, 3.0, 4.5])
_MAX_NODES, _NODES_PER_ROUND, _MAX_ROUNDS = 64, 6, 24
_TOLERANCE = 3e-3  # of one span's estimated error, as a share of the row's probability
_USUAL_TAIL = 0.05  # a more extreme quantile tightens the tolerances in proportion
_TAIL_TOLERANCE = 1e-5  # of the probability beyond the outermost nodes
_FEW_CELLS, _WIDE_CELL_ERROR = 4, 0.5
_JUMP_ERROR = 10.0  # above 1, since a span may hide a bin far more likely than both its nodes
_PIECES = 16  # of the midpoint rule in each span
_IMPOSSIBLE = 30.0  # nats below the lowest node, for a value of zero probability
ELEMENTS_PER_ROW = 4 * _MAX_NODES


@dataclass(frozen=True)
class _Curves:
    """The rows' interpolated log-densities. A span is the cells strictly between two nodes.

    Attributes
    ----------
    nodes, log_density : ndarray of shape (rows, nodes)
        Increasing cells of the grid, and g at each. A row is padded by repeating its last node.
    """

    grid: ValueGrid
    nodes: np.ndarray
    log_density: np.ndarray

    @cached_property
    def scores(self) -> np.ndarray:
        return self.grid.centres[self.nodes]

    @cached_property
    def heights(self) -> np.ndarray:
        """g at the nodes, with −∞ replaced by a value far below the row's other nodes."""
        is_finite = np.isfinite(self.log_density)
        least = np.where(is_finite, self.log_density, np.inf).min(1, keepdims=True)
        return np.where(is_finite, self.log_density, np.nan_to_num(least, posinf=0) - _IMPOSSIBLE)

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each span's start and width in z, as (rows, nodes − 1)."""
        start = self.grid.edges[self.nodes[:, :-1] + 1]
        return start, (self.grid.edges[self.nodes[:, 1:]] - start).clip(0.0)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """First divided differences, which are NaN in the padding."""
        run = np.diff(self.scores)
        return np.diff(self.heights) / np.where(run > 0, run, np.nan)

    @cached_property
    def curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """The second divided differences at each span's two ends, or NaN at an outermost node."""
        is_jump = (np.diff(self.nodes) == 1) & np.isin(self.nodes[:, 1:], self.grid.jumps)
        slopes = np.where(is_jump, np.nan, self._slopes)
        middles = (self.scores[:, :-1] + self.scores[:, 1:]) / 2

        def towards(offset: int) -> np.ndarray:
            def shifted(x: np.ndarray) -> np.ndarray:
                padded = np.pad(x, ((0, 0), (2, 2)), constant_values=np.nan)
                return padded[:, 2 + offset :][:, : x.shape[1]]

            return (shifted(slopes) - slopes) / (2 * (shifted(middles) - middles))

        # The slope is nearly the same on both sides of a jump, so use the next span beyond it.
        left, right = towards(-1), towards(1)
        if len(self.grid.jumps):
            left = np.where(np.isnan(left), towards(-2), left)
            right = np.where(np.isnan(right), towards(2), right)
        return left, right

    @cached_property
    def curvature(self) -> np.ndarray:
        """Each span's curvature, as (rows, spans): the harmonic mean of those at its two ends.

        It is 0 if their signs differ, so that a sudden drop in the density causes no overshoot.
        """
        left, right = self.curvatures
        left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
        agree = left * right > 0
        return np.where(agree, 2 * left * right, 0.0) / np.where(agree, left + right, 1.0)

    def interpolate(self, scores: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Evaluate g at (rows, spans, points) scores, on parabolas of (rows, spans) curvature."""
        slopes = np.nan_to_num(self._slopes)[..., None]
        slopes = slopes + curvature[..., None] * (scores - self.scores[:, 1:, None])
        return self.heights[:, :-1, None] + (scores - self.scores[:, :-1, None]) * slopes

    def peaks(self, curvature: np.ndarray) -> np.ndarray:
        """The largest g in each span, as (rows, spans)."""
        start, width = self.spans
        middle = (self.scores[:, :-1] + self.scores[:, 1:]) / 2
        vertex = middle - np.nan_to_num(self._slopes) / (2 * np.minimum(curvature, -1e-12))
        return self.interpolate(vertex.clip(start, start + width)[..., None], curvature)[..., 0]

    def node_log_masses(self) -> np.ndarray:
        """The log-probability of each node's own cell, with −∞ in the padding."""
        is_padding = np.diff(self.nodes, prepend=-1) == 0
        log_widths = np.log(self.grid.edges[self.nodes + 1] - self.grid.edges[self.nodes])
        return np.where(is_padding, -np.inf, self.log_density + log_widths)


def summarise(
    log_prob: LogProb,
    grid: ValueGrid,
    limits: np.ndarray,
    bounds: tuple[float, float],
    quantiles: np.ndarray,
) -> np.ndarray:
    """Each row's mean and then its quantiles, as (rows, 1 + quantiles).

    The distribution is truncated to each row's (2, rows) ``limits``, and then any mass beyond the
    ``bounds`` is moved onto them. A row in which no value has any probability gets NaN.
    """
    last_cell = len(grid.values) - 1
    first = np.searchsorted(grid.values, limits[0]).clip(0, last_cell)
    last = (np.searchsorted(grid.values, limits[1], "right") - 1).clip(first, last_cell)
    is_allowed = (limits[0, :, None] <= grid.censored) & (grid.censored <= limits[1, :, None])
    rows, which = np.nonzero(is_allowed)
    censored = np.full(is_allowed.shape, -np.inf)
    censored[rows, which] = log_prob(rows, grid.censored[which])
    least_tail = np.minimum(quantiles, 1 - quantiles).min(initial=_USUAL_TAIL)
    with np.errstate(divide="ignore", invalid="ignore"):
        curves = _refined(log_prob, grid, first, last, censored, least_tail)
        results = []
        for chunk in row_slices(len(censored), 8 * _PIECES * curves.nodes.shape[1]):
            part = _Curves(grid, curves.nodes[chunk], curves.log_density[chunk])
            results.append(_integrate(part, censored[chunk], bounds, quantiles))
    return np.vstack(results)


def _refined(
    log_prob: LogProb,
    grid: ValueGrid,
    first: np.ndarray,
    last: np.ndarray,
    censored: np.ndarray,
    least_tail: float,
) -> _Curves:
    """Add nodes between each row's ``first`` and ``last`` cells, until the error is small."""
    unused = len(grid.values)  # sorts after every cell
    new = grid.cell_at(_FIRST_SCORES).clip(first[:, None], last[:, None])
    new[np.diff(new, prepend=-1) == 0] = unused
    nodes, log_density = new[:, :0], np.empty((len(new), 0))
    for _ in range(_MAX_ROUNDS):
        rows, places = np.nonzero(new < unused)
        if not len(rows):
            break
        cells, found = new[rows, places], np.zeros(new.shape)
        found[rows, places] = log_prob(rows, grid.values[cells]) + grid.log_scales[cells]
        is_padding = np.diff(nodes, prepend=-1) == 0
        nodes = np.hstack([np.where(is_padding, unused, nodes), new])
        counts = (nodes < unused).sum(1, keepdims=True)
        padded = np.minimum(np.arange(max(3, counts.max())), counts - 1)
        order = np.take_along_axis(nodes.argsort(1, kind="stable"), padded, 1)
        nodes = np.take_along_axis(nodes, order, 1)
        log_density = np.take_along_axis(np.hstack([log_density, found]), order, 1)

        active = np.unique(rows)
        active = active[counts[active, 0] < _MAX_NODES + len(grid.jumps)]
        curves = _Curves(grid, nodes[active], log_density[active])
        wanted = _next_nodes(curves, first[active], last[active], censored[active], least_tail)
        new = np.full((len(nodes), wanted.shape[1]), unused)
        new[active] = wanted
    return _Curves(grid, nodes, log_density)


def _next_nodes(
    curves: _Curves, first: np.ndarray, last: np.ndarray, censored: np.ndarray, least_tail: float
) -> np.ndarray:
    """Choose the cells to evaluate next, as (rows, candidates).

    They bisect the spans with the largest estimated error, and extend any tail that still has mass.
    An index past the end of the grid marks a candidate that is not needed.
    """
    grid, nodes, scores = curves.grid, curves.nodes, curves.scores
    (start, width), (left, right) = curves.spans, curves.curvatures
    log_masses = curves.peaks(curves.curvature) + np.log(width)  # upper bounds
    log_total = np.logaddexp.reduce(np.hstack([log_masses, curves.node_log_masses(), censored]), 1)
    log_total = log_total[:, None]

    # A span may hide a mode between two low nodes, or stay high until a sudden drop.
    highest = curves.peaks(np.nan_to_num(np.fmin(left, right)))
    highest = np.maximum(highest, np.maximum(curves.heights[:, :-1], curves.heights[:, 1:]))
    sag = np.diff(scores) ** 2 / 4  # of a parabola of unit curvature, at the middle of the span
    interpolation_error = np.nan_to_num(np.abs(left - right) * sag, nan=1.0)
    rise = np.abs(np.diff(curves.heights)) + 4 * np.abs(curves.curvature) * sag
    # A node gives the density averaged over its cell, which is not smooth if cells are wide.
    cell_error = np.where(np.diff(nodes) <= 1 + _FEW_CELLS, _WIDE_CELL_ERROR, 0.0)
    error = np.minimum(interpolation_error + cell_error + (rise / _PIECES) ** 2 / 8, 1.0)
    passed = np.searchsorted(grid.jumps, nodes, "right")  # the jumps at or below each node
    has_jump = np.diff(passed) > 0
    error[has_jump] = _JUMP_ERROR
    error *= np.exp(np.minimum(highest + np.log(width) - log_total, 0.0))
    # An extreme quantile needs an error that is small relative to its tail's probability.
    shares = np.nan_to_num(np.exp(log_masses - log_total))
    beyond = np.minimum(shares.cumsum(1), shares[:, ::-1].cumsum(1)[:, ::-1])
    error /= np.minimum(np.maximum(beyond, least_tail) / _USUAL_TAIL, 1.0)
    worst = np.argsort(-error, 1, kind="stable")[:, :_NODES_PER_ROUND]

    def of_worst(of_spans: np.ndarray) -> np.ndarray:
        return np.take_along_axis(of_spans, worst, 1)

    # Between jumps no parabola has neighbours on both sides, so the spans' errors add up.
    tolerance = _TOLERANCE / 3 if len(grid.jumps) else _TOLERANCE
    middles, is_split = grid.cell_at(of_worst(start + width / 2)), of_worst(error) > tolerance
    if len(grid.jumps):
        middle_jump = of_worst(passed[:, :-1] + passed[:, 1:]) // 2
        at_jump = of_worst(has_jump)
        middles = np.where(at_jump, grid.jumps.take(middle_jump, mode="clip"), middles)
        is_above = is_split & (middles < of_worst(nodes[:, 1:]))
        is_below = is_split & at_jump & (middles - 1 > of_worst(nodes[:, :-1]))
        middles, is_split = np.hstack([middles, middles - 1]), np.hstack([is_above, is_below])

    ends, limits = nodes[:, [0, -1]], np.stack([first, last], 1)
    reach = np.maximum(np.abs(scores[:, [0, -1]]) / 2, 1.0)
    log_tails = curves.log_density[:, [0, -1]] + np.log(reach) - log_total
    is_open = log_tails > np.log(_TAIL_TOLERANCE * least_tail / _USUAL_TAIL)
    further = grid.cell_at(grid.edges[ends + np.array([0, 1])] + reach * [-1, 1])
    further = further.clip(first[:, None], last[:, None])
    is_wanted = np.hstack([is_split, is_open & (ends != limits)])
    return np.where(is_wanted, np.hstack([middles, further]), len(grid.values))


def _integrate(
    curves: _Curves, censored: np.ndarray, bounds: tuple[float, float], quantiles: np.ndarray
) -> np.ndarray:
    """Compute the mean and quantiles from a piecewise constant density.

    The pieces are each node's cell, and ``_PIECES`` equal parts of each span.
    """
    grid, (start, width), n_rows = curves.grid, curves.spans, len(censored)
    steps = np.arange(_PIECES + 1) / _PIECES
    cuts = start[..., None] + width[..., None] * steps
    in_spans = curves.interpolate((cuts[..., :-1] + cuts[..., 1:]) / 2, curves.curvature)
    in_spans += np.log(width / _PIECES)[..., None]

    def in_order(of_nodes: np.ndarray, of_spans: np.ndarray) -> np.ndarray:
        joined = np.concatenate([of_nodes[:, :-1, None], of_spans], 2).reshape(n_rows, -1)
        return np.hstack([joined, of_nodes[:, -1:]])

    log_masses = in_order(curves.node_log_masses(), in_spans)
    largest = np.maximum(log_masses.max(1), censored.max(1, initial=-np.inf))[:, None]
    masses, of_censored = np.exp(log_masses - largest), np.exp(censored - largest)
    cumulative = masses.cumsum(1)
    total = cumulative[:, -1:] + of_censored.sum(1, keepdims=True)

    values = grid.values.clip(*bounds)
    means = in_order(values[curves.nodes], _piece_means(grid.edges, values, cuts))
    mean = (masses * means).sum(1) + of_censored @ grid.censored.clip(*bounds)

    is_below = grid.censored < grid.values[0]
    lowest = grid.edges[curves.nodes]
    starts = in_order(lowest, cuts[..., :-1])
    widths = in_order(grid.edges[curves.nodes + 1] - lowest, np.diff(cuts))
    results, rows = [mean / total[:, 0]], np.arange(n_rows)
    for quantile in quantiles:
        target = quantile * total[:, 0] - of_censored[:, is_below].sum(1)
        piece = (cumulative < np.minimum(target, cumulative[:, -1])[:, None]).sum(1)
        excess = np.nan_to_num((cumulative[rows, piece] - target) / masses[rows, piece])
        fraction = (1 - excess).clip(1e-6, 1 - 1e-6)  # inside the piece, and so inside its cell
        value = grid.value_at(starts[rows, piece] + fraction * widths[rows, piece])
        for end, is_low in zip(grid.censored, is_below, strict=True):
            value[target <= 0 if is_low else target > cumulative[:, -1]] = end
        results.append(np.where(np.isnan(target), np.nan, value.clip(*bounds)))
    return np.stack(results, 1)


def _piece_means(edges: np.ndarray, values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The mean of the cells' ``values`` between consecutive ``cuts``.

    A piece of no width has no mass, and gets an arbitrary finite value.
    """
    # Summed outwards from the centre, since the far tails' values would swamp the others.
    centre = np.abs(edges[:-1]).argmin()
    areas = (values - values[centre]) * np.diff(edges)
    integral = np.r_[-areas[:centre][::-1].cumsum()[::-1], 0.0, areas[centre:].cumsum()]
    widths = np.diff(cuts)
    rises = np.diff(np.interp(cuts, edges, integral))
    return values[centre] + rises / np.where(widths > 0, widths, 1.0)
