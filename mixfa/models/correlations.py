"""Two-step maximum-likelihood correlations of the latent Gaussians behind ordered columns.

For each pair, the thresholds come from the margins of the rows in which both columns are observed.
The correlation then solves the score equation ∂ log L / ∂ρ = 0, with the thresholds fixed.

References: Olsson (1979), Psychometrika 44, for the polychoric correlation; Olsson, Drasgow and
Dorans (1982), Psychometrika 47, for the polyserial.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr, ndtri

from mixfa.heads.normal import LOG_2PI, log_interval_mass
from mixfa.heads.summaries import column_moments
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices, rows_per_chunk
from mixfa.utils.progress import tracked
from mixfa_kernels import bivariate_normal_cdf, tetrachoric

_INFINITE_THRESHOLD = 30.0  # stands for ∞, which would give ∞ − ∞ in the scores
_MAX_CORRELATION = 1 - 1e-9
_CORRELATION_TOL = 1e-9
_SMALL_MASS = 1e-5  # a difference of CDFs that is smaller has under ten correct digits
_MAX_SECANT_STEPS = 100
_MAX_PROJECTIONS = 1000
_MIN_ODDS_RATIO = 2.0  # of a table whose empty cell has been filled


class LatentCorrelations(NamedTuple):
    """The correlations of the latent responses.

    Attributes
    ----------
    matrix : Tensor of shape (columns, columns)
        The correlations.
    is_on_boundary : Tensor of shape (columns, columns)
        Whether a pair has no two discordant rows, or no two concordant rows. Its likelihood is then
        highest at ±1. For a 2 × 2 table that means an empty cell.
    """

    matrix: Tensor
    is_on_boundary: Tensor


def latent_correlation_matrix(
    values: Tensor, sample_weight: Tensor, levels: Sequence[int], empty_cell: float
) -> LatentCorrelations:
    """The Pearson, polyserial and polychoric correlations of a table.

    ``values`` is (rows, columns) with NaN in missing cells, and ``sample_weight`` is (rows,).
    ``levels`` gives each column's number of levels, or 0 if it is continuous. ``empty_cell`` is as
    for `fill_empty_cells`. A pair that never varies in the same rows gets NaN.
    """
    counts = torch.tensor(levels)
    continuous, ordered = (counts == 0).nonzero()[:, 0], counts.nonzero()[:, 0]
    mean, deviation = column_moments(values[:, continuous], sample_weight)
    standardised = (values[:, continuous] - mean) / deviation
    matrix = values.new_empty(len(levels), len(levels))
    pearson = PairMoments.of(standardised, sample_weight).correlation()[0]
    matrix[continuous[:, None], continuous] = pearson
    is_on_boundary = torch.zeros_like(matrix, dtype=torch.bool)
    if len(ordered):
        block = ordered[:, None], ordered
        matrix[block], is_on_boundary[block] = polychoric_matrix(
            values[:, ordered], sample_weight, counts[ordered], empty_cell
        )
    if len(continuous):
        chunks = row_slices(len(continuous), len(values), LARGE_CHUNK_ELEMENTS)
        for column, part in tracked(list(product(ordered.tolist(), chunks))):
            numbers, codes = standardised[:, part], values[:, column]
            rho = _polyserial(numbers, codes, sample_weight, levels[column])
            matrix[column, continuous[part]] = matrix[continuous[part], column] = rho
    return LatentCorrelations(matrix.fill_diagonal_(1.0), is_on_boundary)


def covariance_to_correlation(covariance: Tensor) -> Tensor:
    """C_ij / √(C_ii C_jj). A variable of zero variance gets correlations of zero."""
    deviations = covariance.diagonal().sqrt().clamp_min(1e-150)
    return covariance / deviations.outer(deviations)


def nearest_positive_definite(matrix: Tensor, min_eigenvalue: float = 1e-6) -> Tensor:
    """The correlation matrix nearest to a (k, k) ``matrix`` in Frobenius norm. NaN counts as 0.

    It alternates projections onto the matrices with no eigenvalue below ``min_eigenvalue`` and
    onto those with a unit diagonal, with Dykstra's correction (Higham, 2002, IMA Journal of
    Numerical Analysis 22). The final rescaling may leave an eigenvalue slightly below the bound.
    """
    current, correction = matrix.nan_to_num(), torch.zeros_like(matrix)
    if torch.linalg.eigvalsh(current)[0] >= min_eigenvalue:
        return current
    for _ in tracked(iter(range(_MAX_PROJECTIONS)), "steps to a positive definite matrix"):
        eigenvalues, eigenvectors = torch.linalg.eigh(current - correction)
        definite = eigenvectors * eigenvalues.clamp_min(min_eigenvalue) @ eigenvectors.T
        correction = definite - (current - correction)
        current = definite.clone().fill_diagonal_(1.0)
        if (definite.diagonal() - 1).abs().max() < 1e-10:
            break
    scale = definite.diagonal().rsqrt()
    return ((definite + definite.T) / 2 * scale.outer(scale)).fill_diagonal_(1.0)


class PairMoments:
    """Running sums for Pearson correlations, each pair over the rows in which both are observed.

    Parameters
    ----------
    size : int
        The number of columns.
    like : Tensor
        Gives the dtype and device.

    Attributes
    ----------
    total, sums, squares, products : Tensor of shape (size, size)
        Entry (a, b) holds Σw, Σw x_a, Σw x_a² and Σw x_a x_b over the rows that have both a and b.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.total, self.sums, self.squares, self.products = like.new_zeros(4, size, size)

    @classmethod
    def of(cls, values: Tensor, sample_weight: Tensor) -> "PairMoments":
        """The sums over (rows, columns) ``values``, with NaN in missing cells."""
        moments = cls(values.shape[1], values)
        for rows in row_slices(len(values), values.shape[1], LARGE_CHUNK_ELEMENTS):
            moments.add(values[rows], sample_weight[rows])
        return moments

    def add(self, values: Tensor, sample_weight: Tensor) -> None:
        """Accumulate (rows, columns) ``values`` with (rows,) ``sample_weight``."""
        if not values.sum().isnan():  # without missing cells, all pairs use the same rows
            weighted = values.T * sample_weight
            self.total += sample_weight.sum()
            self.sums += weighted.sum(1, keepdim=True)
            products = weighted @ values
            self.squares += products.diagonal()[:, None]
            self.products += products
            return
        observed, values = (~values.isnan()).to(values), values.nan_to_num()
        weighted = observed * sample_weight[:, None]
        self.total += observed.T @ weighted
        self.sums += values.T @ weighted
        self.squares += values.square().T @ weighted
        self.products += (values.T * sample_weight) @ values

    def means_and_deviations(self) -> tuple[Tensor, Tensor]:
        """Give column a's mean and standard deviation over the rows that also have b, at (a, b).

        The deviation of a constant is NaN.
        """
        mean = self.sums / self.total
        variance = self.squares / self.total - mean**2
        return mean, torch.where(variance > 1e-12, variance, torch.nan).sqrt()

    def correlation(self) -> tuple[Tensor, Tensor]:
        """The (size, size) correlations, and the columns' (size,) standard deviations.

        The columns must be of about unit scale, as the variances come from uncentred sums.
        """
        mean, deviation = self.means_and_deviations()
        correlation = (self.products / self.total - mean * mean.T) / (deviation * deviation.T)
        return correlation.clamp(-1, 1), deviation.diagonal()


def _thresholds(margin: Tensor) -> Tensor:
    """τ_k = Φ⁻¹(P(level < k)), (..., levels + 1), from the counts ``margin``, (..., levels)."""
    cumulative = pad(margin.cumsum(-1), (1, 0))
    thresholds = ndtri(cumulative / cumulative[..., -1:])
    return thresholds.nan_to_num(0.0, _INFINITE_THRESHOLD, -_INFINITE_THRESHOLD)


def normal_scores(margin: Tensor) -> Tensor:
    """E[latent response | level] = (φ(τ_k) − φ(τ_k+1)) / P(level), from the levels' counts."""
    densities = (-0.5 * (_thresholds(margin).square() + LOG_2PI)).exp()
    return torch.where(margin > 0, -densities.diff() * margin.sum() / margin, 0.0)


def _cross_tabulate(codes: Tensor, sample_weight: Tensor, starts: Tensor, n_levels: int) -> Tensor:
    """All pairs' weighted contingency tables at once: ZᵀWZ, for the one-hot coding Z of ``codes``.

    Column j's levels begin at ``starts[j]``. The result is (n_levels + 1, n_levels + 1), and its
    last row and column collect the missing cells.
    """
    counts = codes.new_zeros(n_levels + 1, n_levels + 1)
    for rows in row_slices(len(codes), n_levels, LARGE_CHUNK_ELEMENTS):
        slots = (codes[rows] + starts).nan_to_num(n_levels).long()
        one_hot = codes.new_zeros(len(slots), n_levels + 1).scatter_(1, slots, 1.0)
        counts += (one_hot.T * sample_weight[rows]) @ one_hot
    return counts


def fill_empty_cells(tables: Tensor, empty_cell: float) -> Tensor:
    """The continuity correction of (..., 2, 2) tables: an empty cell gets ``empty_cell``.

    It gets less if the odds ratio would otherwise fall below 2. Between a hard item and an easy
    one, even independence expects under half a row there, so 0.5 would reverse the association.
    """
    opposite = tables.flip(-2, -1)
    limit = tables.flip(-1) * tables.flip(-2) / _MIN_ODDS_RATIO
    limit = torch.where(opposite > 0, limit / opposite, limit.sqrt())
    return torch.where(tables > 0, tables, limit.clamp_max(empty_cell))


def _is_on_boundary(tables: Tensor) -> Tensor:
    """Whether Goodman and Kruskal's γ is ±1, for (pairs, height, width) tables."""
    occupied = (tables > 0).to(tables.dtype)

    def has_concordant(cells: Tensor) -> Tensor:
        return (cells[:, 1:, 1:] * cells.cumsum(1).cumsum(2)[:, :-1, :-1]).sum((1, 2)) > 0

    return has_concordant(occupied) != has_concordant(occupied.flip(2))


def polychoric_matrix(
    codes: Tensor, sample_weight: Tensor, sizes: Tensor, empty_cell: float
) -> LatentCorrelations:
    """The correlations of (rows, k) ordered columns with (k,) ``sizes``, with a zero diagonal.

    Pairs whose contingency tables have the same shape are solved together.
    """
    starts = sizes.cumsum(0) - sizes
    counts = _cross_tabulate(codes, sample_weight, starts, int(sizes.sum()))
    matrix = codes.new_zeros(len(sizes), len(sizes))
    is_on_boundary = torch.zeros_like(matrix, dtype=torch.bool)
    first, second = torch.triu_indices(len(sizes), len(sizes), 1)
    shapes = torch.stack([sizes[first], sizes[second]], 1)
    for height, width in shapes.unique(dim=0).tolist():
        same_shape = (shapes == shapes.new_tensor([height, width])).all(1).nonzero()[:, 0]
        size = rows_per_chunk(8 * height * width, LARGE_CHUNK_ELEMENTS)
        for pairs in tracked(same_shape.split(size)):
            row_slots = starts[first[pairs], None, None] + torch.arange(height)[:, None]
            tables = counts[row_slots, starts[second[pairs], None, None] + torch.arange(width)]
            varies = ((tables.sum(1) > 0).sum(1) > 1) & ((tables.sum(2) > 0).sum(1) > 1)
            if height == width == 2:
                rho = tetrachoric(fill_empty_cells(tables, empty_cell))
            else:
                rho = _table_correlations(tables)
            matrix[first[pairs], second[pairs]] = rho.masked_fill(~varies, torch.nan)
            is_on_boundary[first[pairs], second[pairs]] = _is_on_boundary(tables)
    return LatentCorrelations(matrix + matrix.T, is_on_boundary | is_on_boundary.T)


def _table_correlations(tables: Tensor) -> Tensor:
    """The polychoric correlations, (pairs,), of contingency tables n, (pairs, height, width).

    A cell's probability π_ab is the double difference of Φ₂(·, ·; ρ) over its four corners. Since
    ∂Φ₂/∂ρ is the density φ₂, the score is Σ_ab n_ab (the double difference of φ₂) / π_ab. The
    factor 1 / 2π is dropped, as it does not move the root.
    """
    row_thresholds, column_thresholds = _thresholds(tables.sum(2)), _thresholds(tables.sum(1))

    def score(rho: Tensor, active: Tensor) -> Tensor:
        x, y = row_thresholds[active, :, None], column_thresholds[active, None]
        counts, r = tables[active], rho[:, None, None]
        # Neighbouring cells share their corners, and at the edges Φ₂ is zero or a margin's Φ.
        cdf = ndtr(x) * ndtr(y)
        cdf[:, 1:-1, 1:-1] = bivariate_normal_cdf(x[:, 1:-1], y[..., 1:-1], r)
        variance = (1 - r) * (1 + r)
        density = (-0.5 * (x * x + (y - r * x) ** 2 / variance)).exp() / variance.sqrt()
        mass, derivative = (f.diff(dim=1).diff(dim=2) for f in (cdf, density))
        pair, a, b = ((mass < _SMALL_MASS) & (counts > 0)).nonzero().T
        if len(pair):
            first, second = x[pair, torch.stack([a, a + 1]), 0], y[pair, 0, torch.stack([b, b + 1])]
            mass[pair, a, b] = _small_masses(first, second, rho[pair])
        # Where an observed cell's mass underflows, |ρ| is too large: point the score at zero.
        return (counts * torch.where(mass > 1e-280, derivative / mass, -1e6 * r)).sum((1, 2))

    return _solve_score_equations(score, len(tables), tables)


def _small_masses(first: Tensor, second: Tensor, rho: Tensor) -> Tensor:
    """The bivariate normal masses of rectangles, whose sides are both of shape (2, rectangles).

    Each is reflected to the side where the CDF is small, to avoid cancellation.
    """
    flips = [side.sum(0) > 0 for side in (first, second)]
    x, y = (
        torch.where(flip, -side.flip(0), side)
        for flip, side in zip(flips, (first, second), strict=True)
    )
    cdf = bivariate_normal_cdf(x[:, None], y[None], torch.where(flips[0] == flips[1], rho, -rho))
    return cdf.diff(dim=0).diff(dim=1)[0, 0]


def _polyserial(
    standardised: Tensor, codes: Tensor, sample_weight: Tensor, n_levels: int
) -> Tensor:
    """The correlations, (k,), of (rows, k) continuous columns x with one (rows,) ordered column.

    A row whose level lies between thresholds τ₀ and τ₁ has likelihood Φ(z₁) − Φ(z₀), where
    z = (τ − ρx) / √(1 − ρ²). Up to the positive factor (1 − ρ²)^(−3/2), its score is

        (φ(z₁) (ρτ₁ − x) − φ(z₀) (ρτ₀ − x)) / (Φ(z₁) − Φ(z₀)).
    """
    both = ~standardised.isnan() & ~codes.isnan()[:, None]
    pair_weights, level = both * sample_weight[:, None], codes.nan_to_num().long()
    mean, deviation = column_moments(standardised.masked_fill(~both, torch.nan), sample_weight)
    x = ((standardised - mean) / deviation).nan_to_num(0.0, 0.0, 0.0).T
    margin = pair_weights.new_zeros(n_levels, len(x)).index_add_(0, level, pair_weights).T
    thresholds, pair_weights = _thresholds(margin), pair_weights.T
    lows, highs = thresholds[:, level], thresholds[:, level + 1]

    def score(rho: Tensor, active: Tensor) -> Tensor:
        rho, active_x = rho[:, None], x[active]
        root = ((1 - rho) * (1 + rho)).sqrt()
        low, high = ((edge[active] - rho * active_x) / root for edge in (lows, highs))
        log_mass = log_interval_mass(low, high) + 0.5 * LOG_2PI
        row_scores = (-0.5 * high**2 - log_mass).exp() * (rho * highs[active] - active_x)
        row_scores -= (-0.5 * low**2 - log_mass).exp() * (rho * lows[active] - active_x)
        return torch.where(pair_weights[active] > 0, pair_weights[active] * row_scores, 0.0).sum(1)

    varies = (deviation > 1e-9) & ((margin > 0).sum(1) > 1)
    return _solve_score_equations(score, len(x), x).masked_fill(~varies, torch.nan)


def _solve_score_equations(
    score: Callable[[Tensor, Tensor], Tensor], count: int, like: Tensor
) -> Tensor:
    """The ρ at which each of ``count`` scores crosses zero from above, of shape (count,).

    ``score(rho, active)`` evaluates the problems that have not converged. The steps are secant
    steps in atanh ρ, with bisection whenever one would leave the bracket.
    """
    bound = float(like.new_tensor(_MAX_CORRELATION).atanh())
    low, high = like.new_full((count,), -bound), like.new_full((count,), bound)
    point, active = like.new_zeros(count), torch.arange(count)
    previous, previous_value = like.new_full((2, count), torch.nan)
    for _ in range(_MAX_SECANT_STEPS):
        current = point[active]
        value = score(current.tanh(), active).nan_to_num()
        # A score of exactly zero away from the start is a likelihood that has levelled off at ±1.
        rising = torch.where(value == 0, current > 0, value > 0)
        low[active] = current.where(rising, low[active])
        high[active] = current.where(~rising, high[active])
        secant = current - value * (current - previous[active]) / (value - previous_value[active])
        inside = (secant > low[active]) & (secant < high[active]) & (value != 0)
        step = torch.where(inside, secant, (low[active] + high[active]) / 2) - current
        step = step.clamp(-0.5, 0.5).masked_fill((value == 0) & (current == 0), 0.0)
        previous[active], previous_value[active], point[active] = current, value, current + step
        active = active[((current + step).tanh() - current.tanh()).abs() > _CORRELATION_TOL]
        if not len(active):
            break
    return point.tanh()
