"""Two-step maximum-likelihood correlations of the Gaussians behind ordered columns.

Thresholds come from the margins of the rows where both columns are seen, and then each correlation
solves its own score equation.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtri

from mixfa.heads.gaussian import column_moments
from mixfa.heads.normal import LOG_2PI, log_interval_mass
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, row_slices
from mixfa_kernels import bivariate_normal_cdf, tetrachoric

_FAR = 30.0
_EDGE = 1 - 1e-9
_PRECISION = 1e-9


def latent_correlation_matrix(
    values: Tensor, weights: Tensor, levels: Sequence[int], empty_cell: float
) -> Tensor:
    """``levels`` is 0 for a continuous column. A pair that does not vary together gets NaN."""
    counts = torch.tensor(levels)
    continuous, ordered = (counts == 0).nonzero()[:, 0], counts.nonzero()[:, 0]
    mean, spread = column_moments(values[:, continuous], weights)
    standard = (values[:, continuous] - mean) / spread
    matrix = values.new_empty(len(levels), len(levels))
    matrix[continuous[:, None], continuous] = PairMoments.of(standard, weights).correlation()[0]
    if len(ordered):
        sizes = counts[ordered]
        matrix[ordered[:, None], ordered] = _polychoric(
            values[:, ordered], weights, sizes, empty_cell
        )
    for column in ordered.tolist() if len(continuous) else []:
        for part in torch.arange(len(continuous)).split(
            max(1, LARGE_CHUNK_ELEMENTS // len(values))
        ):
            rho = _polyserial(standard[:, part], values[:, column], weights, levels[column])
            matrix[column, continuous[part]] = matrix[continuous[part], column] = rho
    return matrix.fill_diagonal_(1.0)


def covariance_to_correlation(covariance: Tensor) -> Tensor:
    """A variable without variance gets correlations of zero."""
    deviations = covariance.diagonal().sqrt().clamp_min(1e-150)
    return covariance / deviations.outer(deviations)


def nearest_positive_definite(matrix: Tensor, least: float = 1e-6) -> Tensor:
    """The nearest correlation matrix with no eigenvalue much under ``least`` (Higham, 2002)."""
    current, correction = matrix.nan_to_num(), torch.zeros_like(matrix)
    if torch.linalg.eigvalsh(current)[0] >= least:
        return current
    for _ in range(1000):
        strengths, axes = torch.linalg.eigh(current - correction)
        definite = axes * strengths.clamp_min(least) @ axes.T
        correction = definite - (current - correction)
        current = definite.clone().fill_diagonal_(1.0)
        if (definite.diagonal() - 1).abs().max() < 1e-10:
            break
    scale = definite.diagonal().rsqrt()
    return ((definite + definite.T) / 2 * scale.outer(scale)).fill_diagonal_(1.0)


class PairMoments:
    """Sums for Pearson's correlation, each pair on the rows where both are seen."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.total, self.sums, self.squares, self.products = like.new_zeros(4, size, size)

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> "PairMoments":
        """The sums over (rows, columns) ``values``, with NaN in gaps."""
        moments = cls(values.shape[1], values)
        for rows in row_slices(len(values), values.shape[1], LARGE_CHUNK_ELEMENTS):
            moments.add(values[rows], weights[rows])
        return moments

    def add(self, values: Tensor, weights: Tensor) -> None:
        if not values.sum().isnan():  # without gaps all pairs share their rows
            weighted = values.T * weights
            self.total += weights.sum()
            self.sums += weighted.sum(1, keepdim=True)
            products = weighted @ values
            self.squares += products.diagonal()[:, None]
            self.products += products
            return
        seen, values = (~values.isnan()).to(values), values.nan_to_num()
        weighted = seen * weights[:, None]
        self.total += seen.T @ weighted
        self.sums += values.T @ weighted
        self.squares += values.square().T @ weighted
        self.products += (values.T * weights) @ values

    def means_and_deviations(self) -> tuple[Tensor, Tensor]:
        """Cell (a, b) is of column a, on the rows that have b. A constant's deviation is NaN."""
        mean = self.sums / self.total
        variance = self.squares / self.total - mean**2
        return mean, torch.where(variance > 1e-12, variance, torch.nan).sqrt()

    def correlation(self) -> tuple[Tensor, Tensor]:
        """With each column's standard deviation. Columns must be of about unit scale."""
        mean, spread = self.means_and_deviations()
        correlation = (self.products / self.total - mean * mean.T) / (spread * spread.T)
        return correlation.clamp(-1, 1), spread.diagonal()


def _thresholds(margin: Tensor) -> Tensor:
    """From -_FAR to _FAR along the last axis, which is one longer than the margin's."""
    reached = pad(margin.cumsum(-1), (1, 0))
    return ndtri(reached / reached[..., -1:]).nan_to_num(0.0, _FAR, -_FAR)


def _polychoric(codes: Tensor, weights: Tensor, sizes: Tensor, empty_cell: float) -> Tensor:
    starts, total = sizes.cumsum(0) - sizes, int(sizes.sum())
    crossed = codes.new_zeros(total + 1, total + 1)
    for rows in torch.arange(len(codes)).split(max(1, LARGE_CHUNK_ELEMENTS // total)):
        slots = (codes[rows] + starts).nan_to_num(total).long()
        taken = codes.new_zeros(len(rows), total + 1).scatter_(1, slots, 1.0)
        crossed += (taken.T * weights[rows]) @ taken

    matrix = codes.new_zeros(len(sizes), len(sizes))
    first, second = torch.triu_indices(len(sizes), len(sizes), 1)
    shapes = torch.stack([sizes[first], sizes[second]], 1)
    for height, width in shapes.unique(dim=0).tolist():
        alike = (shapes == shapes.new_tensor([height, width])).all(1).nonzero()[:, 0]
        for pairs in alike.split(max(1, LARGE_CHUNK_ELEMENTS // (8 * height * width))):
            down = starts[first[pairs], None, None] + torch.arange(height)[:, None]
            tables = crossed[down, starts[second[pairs], None, None] + torch.arange(width)]
            varies = ((tables.sum(1) > 0).sum(1) > 1) & ((tables.sum(2) > 0).sum(1) > 1)
            if height == width == 2:
                rho = tetrachoric(tables.masked_fill(tables == 0, empty_cell))
            else:
                rho = _table_correlations(tables)
            matrix[first[pairs], second[pairs]] = rho.masked_fill(~varies, torch.nan)
    return matrix + matrix.T


def _table_correlations(tables: Tensor) -> Tensor:
    down, across = _thresholds(tables.sum(2))[:, :, None], _thresholds(tables.sum(1))[:, None, :]
    # Each cell is mirrored to the side where the CDF is small, so that its mass keeps its digits.
    corners, signs = [], []
    for low, high in ((down[:, :-1], down[:, 1:]), (across[..., :-1], across[..., 1:])):
        mirrored = low + high > 0
        corners.append(torch.where(mirrored, -torch.stack([high, low]), torch.stack([low, high])))
        signs.append(torch.where(mirrored, -1.0, 1.0))
    h, k, sign = corners[0][:, None], corners[1][None], signs[0] * signs[1]

    def score(rho: Tensor, active: Tensor) -> Tensor:
        x, y, r = h[:, :, active], k[:, :, active], rho[:, None, None] * sign[active]
        variance = (1 - r) * (1 + r)
        density = (-0.5 * (x * x + (y - r * x) ** 2 / variance)).exp() / variance.sqrt()
        mass, slope = (
            f.diff(dim=0).diff(dim=1)[0, 0] for f in (bivariate_normal_cdf(x, y, r), density)
        )
        # A cell that is filled but whose mass has underflowed pulls the correlation back to zero.
        ratio = torch.where(mass > 1e-280, sign[active] * slope / mass, -1e6 * rho[:, None, None])
        return (tables[active] * ratio).sum((1, 2))

    return _solve(score, len(tables), tables)


def _polyserial(standard: Tensor, codes: Tensor, weights: Tensor, count: int) -> Tensor:
    both = ~standard.isnan() & ~codes.isnan()[:, None]
    shares, level = both * weights[:, None], codes.nan_to_num().long()
    mean, spread = column_moments(standard.masked_fill(~both, torch.nan), weights)
    x = ((standard - mean) / spread).nan_to_num(0.0, 0.0, 0.0).T
    margin = shares.new_zeros(count, len(x)).index_add_(0, level, shares).T
    edges, shares = _thresholds(margin), shares.T
    lows, highs = edges[:, level], edges[:, level + 1]

    def score(rho: Tensor, active: Tensor) -> Tensor:
        rho, own = rho[:, None], x[active]
        root = ((1 - rho) * (1 + rho)).sqrt()
        low, high = ((edge[active] - rho * own) / root for edge in (lows, highs))
        log_mass = log_interval_mass(low, high) + 0.5 * LOG_2PI
        pulls = (-0.5 * high**2 - log_mass).exp() * (rho * highs[active] - own)
        pulls -= (-0.5 * low**2 - log_mass).exp() * (rho * lows[active] - own)
        return torch.where(shares[active] > 0, shares[active] * pulls, 0.0).sum(1)

    varies = (spread > 1e-9) & ((margin > 0).sum(1) > 1)
    return _solve(score, len(x), x).masked_fill(~varies, torch.nan)


def _solve(score: Callable[[Tensor, Tensor], Tensor], count: int, like: Tensor) -> Tensor:
    """Where each score falls through zero: secant steps in atanh ρ, inside a shrinking bracket."""
    reach = float(like.new_tensor(_EDGE).atanh())
    low, high = like.new_full((count,), -reach), like.new_full((count,), reach)
    point, active = like.new_zeros(count), torch.arange(count)
    before, value_before = like.new_full((2, count), torch.nan)
    for _ in range(100):
        here = point[active]
        value = score(here.tanh(), active).nan_to_num()
        # A score of exactly zero away from the start is a likelihood that has levelled off at ±1.
        rising = torch.where(value == 0, here > 0, value > 0)
        low[active], high[active] = (
            here.where(rising, low[active]),
            here.where(~rising, high[active]),
        )
        secant = here - value * (here - before[active]) / (value - value_before[active])
        inside = (secant > low[active]) & (secant < high[active]) & (value != 0)
        step = torch.where(inside, secant, (low[active] + high[active]) / 2) - here
        step = step.clamp(-0.5, 0.5).masked_fill((value == 0) & (here == 0), 0.0)
        before[active], value_before[active], point[active] = here, value, here + step
        active = active[((here + step).tanh() - here.tanh()).abs() > _PRECISION]
        if not len(active):
            break
    return point.tanh()
