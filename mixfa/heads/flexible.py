"""Numbers whose whole shape follows the predictor, for networks."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from mixfa.heads.base import Head, average
from mixfa.heads.blocks import draw_level
from mixfa.heads.cells import gaussian_log_prob
from mixfa.heads.gaussian import MAX_LOG_NOISE_SHIFT, GaussianScale
from mixfa.heads.normal import FAR, interval_quantile
from mixfa.heads.precision import calibration, soft_clamp, tiny
from mixfa.heads.quantile import QuantileHead, find_pieces
from mixfa.heads.summaries import golden_sequence
from mixfa.utils.arguments import check_count

# These three limits keep the normaliser from underflowing, so that it need not be summed in logs.
_MAX_TILT = 10.0
_MAX_SCORE = 10.0  # the standard score past which Φ counts as 0 or 1
_MAX_OVERSHOOT = 4.0  # how many standard deviations the Gaussian's mean may lie beyond a bound
_MAX_QUANTILES = 4096
_MEAN_NODES = 8


class _ExactMargin(QuantileHead):
    """The transform of a `FlexibleHead`, from each column's values to its normal scores."""

    _min_interval = -math.inf  # a sharp density, taken at a grid's points, would not sum to one
    _follows_cliffs = True

    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        super().calibrate(values, weights)
        self.floor = self.floor.clamp_max(0.0)  # draws held above zero would not follow log_prob

    def _top_of_zero(self) -> Tensor:
        """On a grid, zero stands for everything below the first positive value's bin."""
        return (self._on_grid(0.501 * self.step) - self.step / 2).clamp_min(0.0)


class FlexibleHead(Head):
    """Numbers that may be multimodal, heaped, rounded or bounded, given a network's output.

    A column is first mapped to its normal scores z = Φ⁻¹(F(x)), as in `QuantileHead`. Their range
    is cut into bins of about equal mass, in which a common value has a bin of its own. Then

        p(z) ∝ N(z; μ, σ²) · exp(h_k)   for z in bin k.

    A column takes ``n_bins`` + 2 entries of the predictor: μ, log σ² and the tilts h. The Gaussian
    can be far sharper than a bin, the tilts give any shape, and the normaliser is exact. A
    predictor of zero gives the column's margin.

    `log_prob` is a density in the data's units. On a grid, a value's probability is that density
    times the grid's step. A value that recurs in a column with no grid, and zero in a positive
    column, get their probability itself.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    kind : {"real", "positive", "count"}, default="real"
        The columns' type, which sets their support.
    n_bins : int, default=32
        The most bins in a column. Two of them lie beyond the least and the greatest value seen.
    bounds : sequence of (low, high), optional
        For each column, the limits outside which it has no probability. Either may be None.

    Examples
    --------
    >>> hours = torch.tensor([0.0] * 30 + [40.0] * 50 + list(range(21, 61, 2))).double()[:, None]
    >>> head = FlexibleHead([0], bounds=[(0, 60)])
    >>> head.calibrate(hours, torch.ones(100))
    >>> predictor = torch.randn(1000, sum(head.widths))
    >>> draws = head.sample(predictor)
    >>> bool(draws.min() >= 0 and draws.max() <= 60)
    True
    """

    takes_bounds = True
    parameter_axes = dict.fromkeys(("edges", "bounds"), "column")

    edges: Tensor  # (bins + 1, columns), in normal scores; unused bins are empty, at the top
    bounds: Tensor  # (2, columns), in the data's units

    def __init__(
        self,
        columns: Sequence[int],
        kind: str = "real",
        n_bins: int = 32,
        bounds: Sequence[Sequence[float | None]] | None = None,
    ) -> None:
        super().__init__(columns)
        check_count("n_bins", n_bins, least=4)
        self.n_bins, self.margin = n_bins, _ExactMargin(columns, kind)
        ends = [
            [-math.inf if low is None else low, math.inf if high is None else high]
            for low, high in bounds or [(None, None)] * len(columns)
        ]
        self.register_buffer("bounds", self.margin.centre.new_tensor(ends).T.contiguous())
        edges = self.margin.centre.new_full((n_bins + 1, len(columns)), FAR)
        edges[0] = -FAR
        self.register_buffer("edges", edges)

    @property
    def widths(self) -> list[int]:
        return [self.n_bins + 2] * len(self.columns)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.margin.calibrate(values, weights)
        cells, bounds = self.margin._cells(values), self.margin._cells(self.bounds.clone())
        low = torch.where(self.bounds[0].isinf(), -FAR, bounds.lower[0]).clamp_min(-FAR)
        high = torch.where(self.bounds[1].isinf(), FAR, bounds.upper[1]).clamp_max(FAR)
        self.edges = high.repeat(self.n_bins + 1, 1)
        self.edges[0] = low
        for column, is_observed in enumerate(~values.isnan().T):
            if is_observed.any():
                parts = cells.lower[:, column], cells.upper[:, column], weights
                seen = (part[is_observed].numpy(force=True) for part in parts)
                inner = low.new_tensor(_inner_edges(*seen, n_edges=self.n_bins - 1))
                inner = inner[(inner > low[column]) & (inner < high[column])]
                self.edges[1 : len(inner) + 1, column] = inner

    def gaussian_scale(self, place: int) -> GaussianScale | None:
        scale = self.margin.gaussian_scale(place)
        return scale and scale._replace(jumps=self.edges[:, place].numpy(force=True))

    def _shape(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split the predictor into μ and σ, (..., columns), and the tilts, (..., columns, bins)."""
        entries = predictor.to(self.edges.dtype).unflatten(-1, (-1, self.n_bins + 2))
        location, log_variance, tilts = entries.split([1, 1, self.n_bins], -1)
        log_variance = soft_clamp(log_variance.squeeze(-1), MAX_LOG_NOISE_SHIFT)
        noise = self.margin.noise_scale * (0.5 * log_variance).exp()
        reach = _MAX_OVERSHOOT * noise
        location = self.margin.intercept + location.squeeze(-1)
        location = location.clamp(self.edges[0] - reach, self.edges[-1] + reach)
        return location, noise, soft_clamp(tilts, _MAX_TILT)

    def _standard_edges(self, location: Tensor, noise: Tensor) -> Tensor:
        return (self.edges.T.contiguous() - location[..., None]) * (1 / noise)[..., None]

    def _bin_masses(self, edges: Tensor, tilts: Tensor) -> Tensor:
        """exp(h_k) (Φ(edge k + 1) − Φ(edge k)), of shape (..., columns, bins)."""
        # Φ(e) = [e > 0] − side · Φ(−|e|), so each tail is differenced where it is small.
        half = edges.new_full((), 0.5).copysign(edges.detach())  # side / 2
        tails = half * (hardtanh(edges, -_MAX_SCORE, _MAX_SCORE) * (math.sqrt(2) * half)).erfc()
        return (half.diff() - tails.diff()) * tilts.exp()

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        location, noise, tilts = self._shape(predictor)
        cells = self.margin._cells(values)
        bins = find_pieces((cells.lower + cells.upper) / 2, self.edges)
        log_prob = gaussian_log_prob(cells, location, noise)
        tilt = tilts.expand(*log_prob.shape, -1).gather(-1, bins.expand_as(log_prob)[..., None])
        total = self._bin_masses(self._standard_edges(location, noise), tilts).sum(-1)
        log_prob = log_prob + tilt.squeeze(-1) - total.clamp_min(tiny(total)).log()
        is_outside = (values < self.bounds[0]) | (values > self.bounds[1])
        return log_prob.masked_fill(values.isnan(), 0.0).masked_fill(is_outside, -torch.inf)

    def _bins(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Compute μ, σ, the bins' edges as standard scores of N(μ, σ²), and their probabilities."""
        location, noise, tilts = self._shape(predictor)
        edges = self._standard_edges(location, noise)
        masses = self._bin_masses(edges, tilts).clamp_min(0.0)
        return location, noise, edges, masses / masses.sum(-1, keepdim=True)

    def _within(
        self, location: Tensor, noise: Tensor, edges: Tensor, bins: Tensor, quantile: Tensor
    ) -> Tensor:
        """Find the value at a quantile within each cell's bin. All but ``edges`` broadcast."""
        edges = edges.expand(*bins.shape, -1)
        lower, upper = (edges.gather(-1, bins[..., None] + end).squeeze(-1) for end in (0, 1))
        scores = location + noise * interval_quantile(lower, upper, quantile)
        return self.margin.unwarp(scores).clamp(*self.bounds)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        location, noise, edges, probabilities = self._bins(predictor)
        # Rounding may leave the last bins, which can be empty, a sliver of probability.
        bins = draw_level(probabilities, generator).minimum(_last_positive(probabilities))
        quantile = torch.empty_like(location).uniform_(1e-7, 1.0, generator=generator)
        return self._within(location, noise, edges, bins, quantile)

    def mode(self, predictor: Tensor) -> Tensor:
        """Find the median of each cell's most probable bin.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The predictor.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            A value in the largest mode, where the mean may lie between two.
        """
        location, noise, edges, probabilities = self._bins(predictor)
        half = torch.full_like(location, 0.5)
        return self._within(location, noise, edges, probabilities.argmax(-1), half)

    def _means(self, predictor: Tensor, rule: Sequence[tuple[Tensor | float, float]]) -> Tensor:
        """Compute E[x] = Σ_k P(bin k) E[x | bin k].

        Each bin's mean is approximated by the quadrature ``rule``, a list of (quantile, weight).
        """
        location, noise, edges, probabilities = self._bins(predictor)
        probabilities = probabilities.movedim(-1, 0)
        bins = torch.arange(self.n_bins, device=edges.device)
        bins = bins.view(-1, *[1] * location.ndim).expand_as(probabilities)
        mean = torch.zeros_like(location)
        for quantile, weight in rule:
            values = self._within(location, noise, edges, bins, torch.zeros_like(mean) + quantile)
            mean = mean + weight * torch.where(probabilities > 0, probabilities * values, 0).sum(0)
        return mean

    def predict(self, predictor: Tensor) -> Tensor:
        return self.margin.nearest_valid(self._means(predictor, _MEAN_RULE)).clamp(*self.bounds)

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        """Average the conditional means over the draws.

        To save time, each draw evaluates every bin at one quantile, in place of a quadrature rule.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        predictors : Tensor of shape (draws, rows, entries)
            The draws.
        weights : Tensor of shape (draws, rows)
            They sum to one over the draws, and should be about equal.

        Returns
        -------
        Tensor of shape (rows, columns)
            The posterior means.
        """
        count = len(predictors)
        # Neighbouring draws may be copies of one, so they get quantiles that lie far apart.
        ranks = golden_sequence(torch.arange(count).to(weights)).argsort().argsort()
        quantiles = (ranks.to(weights)[:, None, None] + 0.5) / count
        mean = average(self._means(predictors, [(quantiles, 1.0)]), weights)
        return self.margin.nearest_valid(mean).clamp(*self.bounds)


_MEAN_RULE = [
    ((float(node) + 1) / 2, float(weight) / 2)
    for node, weight in zip(*np.polynomial.legendre.leggauss(_MEAN_NODES), strict=True)
]


def _last_positive(probabilities: Tensor) -> Tensor:
    return probabilities.shape[-1] - 1 - (probabilities > 0).flip(-1).byte().argmax(-1)


def _inner_edges(
    lower: np.ndarray, upper: np.ndarray, sample_weight: np.ndarray, *, n_edges: int
) -> np.ndarray:
    """Choose at most ``n_edges`` bin edges for one column, on the scale of its normal scores.

    ``lower`` and ``upper`` are the limits of the cells' intervals, and no edge falls inside one.
    The edges follow the finest set of evenly spaced quantiles that needs no more than ``n_edges``.
    A heap absorbs many quantiles, so the bins that it does not need go to the other values.
    """
    upper, first, inverse = np.unique(upper, return_index=True, return_inverse=True)
    lower, masses = lower[first], np.bincount(inverse, sample_weight) / sample_weight.sum()
    # An interval is cut at its own limits, and a point halfway to its neighbour.
    gaps = np.r_[lower[1:] - upper[:-1], 1e-2]
    below = lower - (lower == upper) * np.roll(gaps, 1) / 2
    above = upper + (lower == upper) * gaps / 2
    best, cumulative = np.array([below[0], above[-1]]), masses.cumsum()
    for n_quantiles in np.unique(np.geomspace(2, _MAX_QUANTILES, 100).astype(int)):
        cut = np.searchsorted(cumulative, np.arange(1, n_quantiles) / n_quantiles)
        is_heap = masses * n_quantiles >= 1
        edges = np.unique(np.r_[below[0], below[is_heap], above[cut], above[-1]].round(12))
        edges = edges[np.abs(edges) < FAR]
        if len(edges) > n_edges:
            break
        best = edges
    return best
