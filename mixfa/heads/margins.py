"""Estimating one column's marginal distribution, with its heaps and its recorded precision.

The estimate is F = Σ_v a_v · [x ≥ v] + (1 − Σ_v a_v) · S(x). A value v that was seen c > 1 times is
a *heap* with the probability a_v = (c − d)₊ / n (absolute discounting), and the discount d
maximises the leave-one-out likelihood. What the discount removes is fitted by the smooth part S,
whose normal scores Φ⁻¹(S(x)) are piecewise linear in x, with as many pieces as AIC allows.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import gammainc, ndtr, ndtri, rel_entr

_MAX_HEAPS = 1000
_PIECES = (2, 4, 8, 16, 32, 64)
_DISCOUNTS = 2.0 ** np.arange(-3, 9)
# Twice AIC's penalty, since a knot that fits noise also distorts the relations to other columns.
_PENALTY_PER_PIECE = 2.0
# Rows count once each as evidence of ties, so that survey weights do not turn every value into a
# heap. Only a row of this many median weights is taken for several rows that were merged.
_MERGED_ROW_WEIGHT = 3.0
_MAX_GRID_POINTS, _GRID_TOLERANCE = 1e6, 2e-3
_HEAP_WIDTH = 1e-9  # relative to the range, for a heap off any grid
_NEIGHBOURS = 8  # on each side of a value, from which the density there is estimated
_FALSE_HEAPS = 0.01  # the expected number in a column of ties by rounding that pass for heaps
_CLIFF_ROUNDS = 8
_SCORE_SPACING = 0.02
_SCORE_GRID = np.arange(-450, 451) * _SCORE_SPACING
_RELAXATION_STEPS = (1.0, 0.9, 0.8, 0.65, 0.5, 0.25, 0.0)


class Margin(NamedTuple):
    """A distribution function F, as the piecewise linear map from x to Φ⁻¹(F(x)).

    Attributes
    ----------
    knots, scores : ndarray of shape (knots,)
        Increasing values of x, and their normal scores. The outer pieces continue for ever.
    atoms : ndarray of shape (knots,)
        For the piece that starts at each knot, the heap that it is drawn as, or NaN.
    step, origin : float
        The values lie on the grid origin + k · step. The step is 0 if there is no grid.
    """

    knots: np.ndarray
    scores: np.ndarray
    atoms: np.ndarray
    step: float
    origin: float


class _Curve(NamedTuple):
    """An increasing, piecewise linear function, whose outer pieces continue for ever."""

    x: np.ndarray
    y: np.ndarray

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its values and slopes at these points."""
        piece = np.searchsorted(self.x[1:-1], points)
        slope = (np.diff(self.y) / np.diff(self.x))[piece]
        return self.y[piece] + slope * (points - self.x[piece]), slope

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log-density, up to a constant, of the distribution that has these normal scores."""
        scores, slopes = self.evaluate(points)
        return np.log(slopes) - 0.5 * scores**2


def estimate_margin(
    values: np.ndarray, sample_weight: np.ndarray, kind: str, follows_cliffs: bool = False
) -> Margin:
    """Estimate the margin of a real, positive or count column from its (rows,) observed cells.

    With ``follows_cliffs``, the smooth part also gets knots where the density changes abruptly.
    """
    distinct, inverse = np.unique(values, return_inverse=True)
    relative_weight = sample_weight / np.median(sample_weight)
    counts = np.bincount(inverse, np.maximum(1, relative_weight / _MERGED_ROW_WEIGHT))
    masses = np.bincount(inverse, sample_weight) / sample_weight.sum()
    step = 1.0 if kind == "count" else grid_step(distinct)
    span = float(np.ptp(distinct)) or abs(float(distinct[0])) or 1.0

    kept, smooth = _split_off_heaps(distinct, counts, masses, step, span)
    if follows_cliffs:
        smooth = _split_at_cliffs(smooth, distinct, masses * (1 - kept), counts @ (1 - kept))
    heaps, heap_masses = distinct[kept > 0], (masses * kept)[kept > 0]
    is_atom = (heaps == 0) & (kind == "positive") if step else np.ones(len(heaps), bool)
    lower, upper = _heap_limits(heaps, is_atom, distinct, step, span)

    knots = smooth.x
    if follows_cliffs and step:  # between the grid's bins, so that each bin has one slope
        knots = distinct[0] + (np.floor((knots - distinct[0]) / step) + 0.5) * step
    is_inside_heap = np.searchsorted(lower, knots, "right") > np.searchsorted(upper, knots)
    knots = np.unique(np.r_[lower, upper, knots[~is_inside_heap]])
    is_above_zero = kind == "positive" and distinct[0] > 0
    knots = knots[knots > 0] if is_above_zero else knots
    cdf = (1 - heap_masses.sum()) * ndtr(smooth.evaluate(knots)[0])
    cdf += np.r_[0.0, heap_masses.cumsum()][np.searchsorted(upper, knots, "right")]
    # A steep outer piece can put a heap's outer edge arbitrarily far into the tail.
    tail = 0.01 / counts.sum()
    scores = ndtri(tail + (1 - 2 * tail) * cdf)
    scores = np.maximum.accumulate(scores) + 1e-9 * np.arange(len(scores))

    deviation = span * _standard_deviation(distinct / span, masses) or span
    knots, scores = _with_tails(knots, scores, deviation)
    if is_above_zero and knots[0] < 0:  # the tail ends at zero, with next to no mass left
        knots[:2] = 0.0, max(knots[1], knots[2] / 2)
        scores[0] = scores[1] - 4
    atoms = np.full(len(knots), np.nan)
    # Heaps on a grid are stored too. Otherwise 3.9000001, from float32 data, would be drawn as 3.9.
    atoms[np.searchsorted(knots, lower)] = heaps
    return Margin(knots, scores, atoms, step, float(distinct[0]))


def grid_step(distinct: np.ndarray) -> float:
    """The spacing of the coarsest regular grid that holds these sorted values, or 0 if none does.

    A grid much finer than the smallest gap is not found, unless it is that of the whole numbers.
    """
    if len(distinct) < 3:
        return 0.0
    gaps, span = np.diff(distinct), distinct[-1] - distinct[0]
    for divisor in range(1, 6):
        n_steps = np.round(gaps / gaps.min() * divisor).sum()
        if n_steps > _MAX_GRID_POINTS:
            break
        positions = (distinct - distinct[0]) / span * n_steps
        if np.abs(positions - positions.round()).max() < _GRID_TOLERANCE:
            return float(span / n_steps)
    return float(np.abs(distinct).max() < 1e12 and (distinct == distinct.round()).all())


def _split_off_heaps(
    distinct: np.ndarray, counts: np.ndarray, masses: np.ndarray, step: float, span: float
) -> tuple[np.ndarray, _Curve]:
    """Choose the discount by leave-one-out likelihood, and split the distribution by it.

    Returns the fraction of each distinct value's mass that stays in a heap, and the smooth curve
    that is fitted to the rest.
    """
    may_be_heap = counts >= 2
    if not step:
        may_be_heap &= ~_tied_by_rounding(distinct, counts)
    may_be_heap[np.argsort(-counts, kind="stable")[_MAX_HEAPS:]] = False
    log_width = np.log(step or _HEAP_WIDTH * span)

    def heap_counts(of: np.ndarray, discount: float) -> np.ndarray:
        return np.where(may_be_heap & (of >= 2), np.maximum(of - discount, 0.0), 0.0)

    best = None
    for discount in _DISCOUNTS:
        in_heaps = heap_counts(counts, discount)
        n_smooth, kept = (counts - in_heaps).sum(), in_heaps / counts
        smooth = _fit_smooth(distinct, masses * (1 - kept), n_smooth, span)
        log_bin = np.minimum(smooth.log_density(distinct) + log_width - np.log(2 * np.pi) / 2, 0.0)
        # Leaving one row out takes it from its heap, or else from the smooth part.
        without_row = heap_counts(counts - 1, discount)
        rest = np.maximum(n_smooth - 1 + in_heaps - without_row, discount)
        with np.errstate(divide="ignore"):
            log_likelihood = counts @ np.logaddexp(np.log(without_row), np.log(rest) + log_bin)
        # Small discounts may tie or dip, so every one is tried until no heap is left.
        if best is None or log_likelihood > best[0] + 1e-6:
            best = log_likelihood, kept, smooth
        if not kept.any() or (not step and discount >= 1):  # off a grid, no tie is by chance
            break
    assert best is not None
    return best[1:]


def _tied_by_rounding(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the values whose ties could come from rounding to float32, if the column was rounded.

    Among some thousands of continuous values such ties are certain. The number of other rows that
    round to a value is Poisson. Its mean is the spacing of float32 there times the density of the
    neighbouring values.
    """
    with np.errstate(over="ignore"):
        single = distinct.astype(np.float32)
    if len(distinct) < 2 or (single != distinct).any():
        return np.zeros(len(distinct), bool)
    places = np.arange(len(distinct))
    below, above = (np.clip(places + x, 0, places[-1]) for x in (-_NEIGHBOURS, _NEIGHBOURS))
    density = (above - below) / (distinct[above] - distinct[below])
    chance = gammainc(np.maximum(counts - 1, 1), np.spacing(np.abs(single)) * density)
    return len(distinct) * chance > _FALSE_HEAPS


def _fit_smooth(distinct: np.ndarray, masses: np.ndarray, n_rows: float, span: float) -> _Curve:
    """Fit the normal scores of the smooth part by penalised likelihood.

    The candidates are a Gaussian, and piecewise linear curves through evenly spaced quantiles.
    """
    masses = masses / masses.sum()
    mean = masses @ distinct
    deviation = span * _standard_deviation(distinct / span, masses) or span
    reach = np.linspace(-1, 1, 8) * -ndtri(0.5 / max(n_rows, 4.0))
    best = _Curve(mean + deviation * reach, reach)
    best_fit = n_rows * masses @ best.log_density(distinct) - _PENALTY_PER_PIECE

    # Knots lie between the values, so that no value's density depends on rounding errors.
    midpoints, scores = distinct[:-1] + np.diff(distinct) / 2, ndtri(masses.cumsum()[:-1])
    for n_pieces in (count for count in _PIECES if 2 * count <= len(distinct)):
        targets = np.linspace(scores[0], scores[-1], n_pieces + 1)
        chosen = np.unique(np.interp(targets, scores, np.arange(len(scores))).round().astype(int))
        curve = _Curve(midpoints[chosen], scores[chosen])
        if not (np.isfinite(curve.y).all() and (np.diff(curve) > 0).all()):
            continue  # the weights or the values differ by more than floating point can hold
        fit = n_rows * masses @ curve.log_density(distinct) - _PENALTY_PER_PIECE * len(chosen)
        if fit > best_fit:
            best, best_fit = curve, fit
    return best


def _split_at_cliffs(
    curve: _Curve, distinct: np.ndarray, masses: np.ndarray, n_rows: float
) -> _Curve:
    """Add knots where the density changes abruptly.

    In each of several rounds, each piece is split at the point where the share of its rows that lie
    below differs most from the share that the curve implies. The statistic is the log-likelihood
    ratio of a binomial, and it must exceed log ``n_rows``.
    """
    midpoints, n_below = distinct[:-1] + np.diff(distinct) / 2, np.r_[0, masses.cumsum()]
    n_below *= n_rows / n_below[-1]
    for _ in range(_CLIFF_ROUNDS):
        piece = np.searchsorted(curve.x[1:-1], midpoints)
        n_at_knots, cdf = n_below[np.searchsorted(distinct, curve.x)], ndtr(curve.y)
        left, right = n_below[1:-1] - n_at_knots[piece], n_at_knots[piece + 1] - n_below[1:-1]
        share = (ndtr(curve.evaluate(midpoints)[0]) - cdf[piece]) / np.diff(cdf)[piece]
        total = left + right
        gain = rel_entr(left, total * share) + rel_entr(right, total * (1 - share))
        # A split leaves some rows on either side, or a pair of close values would pass for a peak.
        is_split = (np.minimum(left, right) > 2) & (gain > np.log(n_rows)) & np.isfinite(gain)
        if not len(candidates := np.flatnonzero(is_split)):
            break
        by_gain = candidates[np.argsort(-gain[candidates], kind="stable")]
        split, first = np.unique(piece[by_gain], return_index=True)
        best = by_gain[first]
        scores = ndtri(cdf[split] + np.diff(cdf)[split] * left[best] / total[best])
        curve = _Curve(
            np.insert(curve.x, split + 1, midpoints[best]), np.insert(curve.y, split + 1, scores)
        )
    return curve


def _standard_deviation(values: np.ndarray, masses: np.ndarray) -> float:
    return float(np.sqrt(masses @ (values - masses @ values) ** 2))


def _heap_limits(
    heaps: np.ndarray, is_atom: np.ndarray, distinct: np.ndarray, step: float, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the range of x that each heap covers: its bin of the grid, or a sliver for an atom."""
    sliver = min(_HEAP_WIDTH * span, np.diff(distinct).min(initial=np.inf) / 4)
    sliver = np.maximum(sliver, np.spacing(np.abs(heaps)))
    # Zero's sliver lies below it, so that every positive number is outside.
    lower, upper = heaps - sliver, np.where(heaps == 0, 0.0, heaps + sliver)
    if step:
        # From the bins' numbers, so that neighbours share an edge exactly.
        number = ((heaps - distinct[0]) / step).round()
        lower = np.where(is_atom, lower, distinct[0] + (number - 0.5) * step)
        upper = np.where(is_atom, upper, distinct[0] + (number + 0.5) * step)
    return lower, upper


def _with_tails(
    knots: np.ndarray, scores: np.ndarray, deviation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add two pieces at each end, of one unit of the normal scores each.

    The first continues the outermost unit, so that draws stay near the values seen. The second is
    at least one standard deviation long, so that a new value far outside gets a moderate score.
    """
    inner = np.interp([scores[0] + 1, scores[-1] - 1], scores, knots)
    near = np.maximum(np.abs(inner - knots[[0, -1]]), 1e-3 * deviation)
    far = near + np.maximum(near, deviation)
    knots = np.r_[knots[0] - np.r_[far[0], near[0]], knots, knots[-1] + np.r_[near[1], far[1]]]
    return knots, np.r_[scores[0] - 2, scores[0] - 1, scores, scores[-1] + 1, scores[-1] + 2]


def relaxed_scores(margin: Margin, linearity: float, max_negentropy: float) -> np.ndarray:
    """Images of the knots between their normal scores and their values, of shape (knots,).

    With q(z) the value that has the normal score z, and ρ the ``linearity``, the image of z is

        t(z) = E[q(ρ z + √(1 − ρ²) ε)],    ε ~ N(0, 1),

    standardised. That multiplies the k-th Hermite coefficient of q by ρᵏ. So t keeps the column's
    overall shape, and with it the relations that are linear in its units, while the heaps still
    become intervals. ρ is lowered until the negentropy of t, log sd(t) − E[log t′(z)], is at most
    ``max_negentropy`` nats, since a few Gaussians cannot fit heavier tails.
    """
    if not linearity:
        return margin.scores
    unit_range = (margin.knots - margin.knots[0]) / np.ptp(margin.knots)
    quantiles = _Curve(margin.scores, unit_range).evaluate(_SCORE_GRID)[0]
    density = np.exp(-0.5 * _SCORE_GRID**2)
    density /= density.sum()
    for rho in linearity * np.array(_RELAXATION_STEPS[:-1]):
        bandwidth = np.sqrt(1 - rho**2) / _SCORE_SPACING
        smoothed = gaussian_filter1d(quantiles, bandwidth, mode="nearest")
        images = np.interp(rho * _SCORE_GRID, _SCORE_GRID, smoothed)
        images = (images - density @ images) / _standard_deviation(images, density)
        images += 1e-2 * _SCORE_GRID  # strictly increasing, even across a large heap
        if -density @ np.log(np.gradient(images, _SCORE_SPACING)) <= max_negentropy:
            images = np.interp(margin.scores, _SCORE_GRID, images)
            # A short tail would be squeezed, and a Gaussian would spill over it, past any bound.
            widths = np.maximum(np.diff(images), np.diff(margin.scores))
            images[1::-1] = images[2] - widths[1::-1].cumsum()
            images[-2:] = images[-3] + widths[-2:].cumsum()
            return images
    return margin.scores
