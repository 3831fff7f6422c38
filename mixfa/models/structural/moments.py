"""The first and second moments of one group's rows, and those that the model implies for them.

A row is summarised by z = (1, covariates, real columns, entries), each standardised. An *entry* is
the transformed number of a column with a head, the position of an ordered level, or the indicator
of any categorical level but the first. Its moments are z zᵀ and the indicators of all levels.

The model's moments are conditional on each row's covariates, so those may have any distribution.
Given the parents of `PathPrior` they are simple, and the parents are integrated out by Sobol
points. Every set of covariates gets points of its own, in proportion to its weight, so the errors
average out over the rows, and the cost does not grow with the number of latent variables.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad
from torch.quasirandom import SobolEngine

from mixfa.heads.summaries import column_moments
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import DIFFERENCE, Differences
from mixfa.models.correlations import PairMoments
from mixfa.models.structural.prior import Observed, PathGroup, condition
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

BLOCK = 32  # the points that one set of covariates gets at a time, in antithetic pairs
_MIN_BLOCKS, _MAX_BLOCKS, _ROWS_PER_BLOCK = 512, 2**14, 4
# Derivatives only say which residuals the estimate could remove, so they need far fewer points.
DERIVATIVE_POINTS = 2048
N_DRAWS = 16  # at each point, of a number that has a head
_ROUNDING = 1e-7 * DIFFERENCE  # a step that moves the predictor by less does not move it


class Moments(NamedTuple):
    """Both tensors have the same leading dimensions."""

    products: Tensor  # (..., size, size)
    levels: Tensor  # (..., levels)


class _AtPoints(NamedTuple):
    """Expectations given the parents. The leading dimensions are (blocks, points)."""

    means: Tensor  # (..., size)
    levels: Tensor  # (..., levels)
    squares: Tensor  # (..., numbers with heads)
    remainder: Tensor  # (blocks, size, size): the covariance of the real columns and covariates


class _GaussianPart(NamedTuple):
    """What the path model gives at the points. The leading dimensions are as in `_AtPoints`."""

    predictor: Tensor  # (..., entries)
    plain: Tensor  # (..., covariates and real columns): their means
    remainder: Tensor  # (blocks, those, those): their covariance


def _level_probabilities(group: PathGroup, predictor: Tensor) -> Tensor:
    if not group.discrete:
        return predictor[..., :0]
    logs = group.level_log_probabilities(predictor.flatten(0, 1), group.discrete)
    return logs.exp().unflatten(0, predictor.shape[:2])


def distinct_sorted(cells: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct rows in order, their shares of the weight, and each row's number."""
    coded = pad(cells.nan_to_num(torch.inf), (0, 1))  # ``unique`` needs a column
    distinct, numbers = coded.unique(dim=0, return_inverse=True)
    distinct = distinct.masked_fill(distinct.isinf(), torch.nan)[:, :-1]
    return distinct, numbers.bincount(weights / weights.sum()), numbers


def systematic_sample(shares: Tensor, count: int) -> Tensor:
    """Choose ``count`` indices, each about as often as its share says."""
    steps = (torch.arange(count, dtype=shares.dtype) + 0.5) / count
    return torch.searchsorted(shares.cumsum(0), steps)


def n_blocks(n_rows: float) -> float:
    """Choose how many blocks of points the rows share, if few of their covariates differ."""
    return min(max(n_rows / _ROWS_PER_BLOCK, _MIN_BLOCKS), _MAX_BLOCKS)


def _normal_points(engine: SobolEngine, count: int, size: int) -> Tensor:
    """Draw the next ``count`` blocks of ``size`` standard normal points."""
    uniform = engine.draw(count * size // 2, dtype=torch.float64).view(count, size // 2, -1)
    half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
    return torch.cat([half, -half], 1)


class GroupMoments:
    """Compares one group's rows with its parameters.

    Attributes
    ----------
    cells : Tensor of shape (rows, size)
        z, with NaN in gaps.
    columns, codes : Tensor of shape (size,)
        The table's column for each element of z, and its level if that column is categorical. Both
        are otherwise −1.
    n_given : int
        The number of elements on which the model is conditional: the constant and the covariates.
    scoring : Tensor of shape (levels, size)
        The entries that each level gives to its own column.
    """

    def __init__(self, group: PathGroup, values: Tensor, weights: Tensor) -> None:
        self.group, self.values, self.weights = group, values, weights
        layout, variables = group.layout, group.prior.variables
        self.n_given = 1 + len(variables.covariates)
        codes = torch.arange(len(layout.entry_place)) - layout.first_entry()
        codes = codes.masked_fill(layout.entry_centring == 0, -1)
        plain, is_kept = [*variables.covariates, *variables.real], codes != 0
        of_entries = layout.columns[layout.entry_place][is_kept]
        self.columns = torch.cat([torch.tensor([-1, *plain]), of_entries])
        self.codes = pad(codes[is_kept], (1 + len(plain), 0), value=-1)
        self._numbers = slice(1 + len(plain), 1 + len(plain) + layout.n_continuous)
        self._plain = variables.n_hidden + torch.tensor(
            [group.prior.covariates.index(x) for x in plain], dtype=torch.int64
        )

        raw = values[:, self.columns]
        raw[:, self._numbers] = group.split(values)[0]
        is_level = (raw == self.codes).to(raw).masked_fill(raw.isnan(), torch.nan)
        raw = torch.where(self.codes > 0, is_level, raw)
        raw[:, 0] = 1.0
        centre, scale = (x.nan_to_num() for x in column_moments(raw, weights))
        self._centre, self._scale = pad(centre[1:], (1, 0)), torch.where(scale > 1e-12, scale, 1.0)
        self.cells = (raw - self._centre) / self._scale

        self.level_columns = layout.columns[layout.level_place]
        scores = one_hot(layout.level_entry, len(codes)) * layout.level_slope[:, None]
        scores = (pad(scores[:, is_kept], (1 + len(plain), 0)) - self._centre) / self._scale
        self.scoring = scores * (self.level_columns[:, None] == self.columns)
        self.same_column = self.columns[:, None] == self.columns

        distinct, self._shares, self._pattern = distinct_sorted(
            values[:, list(variables.covariates)], weights
        )
        self._covariates = pad(distinct, (len(variables.real), 0), value=torch.nan)
        self._pivots = group.prior.pivots(tuple((~self._covariates.isnan()).all(0).tolist()))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def observed(self) -> PairMoments:
        return PairMoments.of(self.cells, self.weights)

    def _engine(self) -> SobolEngine:
        return SobolEngine(max(len(self._pivots), 1), scramble=True, seed=0)

    def _gaussian_part(self, group: Any, rows: Observed, points: Tensor) -> _GaussianPart:
        prior, everything = group.prior, torch.arange(len(group.prior.variables))
        _, mean, covariance = condition(prior.moments(), rows, everything)
        spread = prior.spread(covariance, rows.pivots, everything)
        variables = mean[:, None] + points @ rows.by_row(spread).mT
        remainder = (covariance - spread @ spread.mT)[:, self._plain[:, None], self._plain]
        predictor = variables[..., prior.parents] @ group.slopes().T
        return _GaussianPart(predictor, variables[..., self._plain], remainder)

    def _draw(self, predictor: Tensor, generator: torch.Generator) -> list[Tensor]:
        """Draw the numbers that have heads, since a head need not know its own moments."""
        group = self.group
        if not group.continuous:
            return []
        predictor = predictor.flatten(0, 1).repeat(N_DRAWS, 1)
        return [h.sample(predictor[:, group.entries_of(h)], generator) for h in group.continuous]

    def _powers(self, draws: list[Tensor], points: Tensor) -> Tensor:
        """Standardise and square the ``draws``, as (2, draws, blocks, points, numbers)."""
        shape, at = points.shape[:2], self._numbers
        parts = [h.standardise(x) for h, x in zip(self.group.continuous, draws, strict=True)]
        numbers = torch.cat([points.new_zeros(N_DRAWS * shape.numel(), 0), *parts], 1)
        numbers = ((numbers - self._centre[at]) / self._scale[at]).unflatten(0, (N_DRAWS, *shape))
        return torch.stack([numbers, numbers.square()])

    def _at_points(self, given: _GaussianPart, levels: Tensor, powers: Tensor) -> _AtPoints:
        """Compute the expectations, from the levels' probabilities and the `_powers`' means."""
        at, own = self._numbers, slice(1, self._numbers.start)
        means = levels @ self.scoring
        means[..., 0], means[..., at] = 1.0, powers[0]
        means[..., own] = (given.plain - self._centre[own]) / self._scale[own]
        remainder = pad(given.remainder, (1, len(self) - at.start) * 2)
        return _AtPoints(means, levels, powers[1], remainder / self._scale.outer(self._scale))

    def _average(self, found: _AtPoints) -> Moments:
        """Average over each block's points. Given a point, different columns are independent."""
        levels, start = found.levels.mean(1), self._numbers.start
        products = found.means.mT @ found.means / found.means.shape[1]
        within = (self.scoring.T * levels[:, None]) @ self.scoring
        within.diagonal(0, 1, 2)[:, self._numbers] = found.squares.mean(1)
        has_head = self.same_column & (torch.arange(len(self)) >= start)
        products = torch.where(has_head, within, products + found.remainder)
        return Moments(products, levels)

    def by_rows(self) -> Iterator[tuple[Tensor, Moments]]:
        """Yield the positions of some rows, and each one's moments given its covariates."""
        engine, generator, size = self._engine(), torch.Generator().manual_seed(0), len(self)
        counts = (self._shares * n_blocks(float(self.weights.sum())) - 1e-6).ceil().clamp_min(1)
        n_levels, n_numbers = len(self.scoring), self.group.layout.n_continuous
        per_block = max(BLOCK * (size + n_levels + N_DRAWS * n_numbers), size * (size + n_levels))
        for part in row_slices(len(counts), size**2):
            covariates, repeats = self._covariates[part], counts[part]
            owner = torch.repeat_interleave(repeats.long())
            totals = [repeats.new_zeros(len(repeats), *x) for x in ((size, size), (n_levels,))]
            for blocks in tracked(row_slices(len(owner), per_block, 2**19)):
                rows = Observed.of(covariates[owner[blocks]], self._pivots)
                points = _normal_points(engine, len(rows.cells), BLOCK)
                given = self._gaussian_part(self.group, rows, points)
                powers = self._powers(self._draw(given.predictor, generator), points).mean(1)
                found = self._at_points(
                    given, _level_probabilities(self.group, given.predictor), powers
                )
                means = self._average(found._replace(remainder=rows.by_row(found.remainder)))
                for total, mean in zip(totals, means, strict=True):
                    total.index_add_(0, owner[blocks], mean)
            products, levels = totals[0] / repeats[:, None, None], totals[1] / repeats[:, None]
            (members,) = ((self._pattern >= part.start) & (self._pattern < part.stop)).nonzero().T
            for chunk in row_slices(len(members), size**2, 2**19):
                pattern = self._pattern[members[chunk]] - part.start
                yield members[chunk], Moments(products[pattern], levels[pattern])

    def residuals(self, rows: Tensor, expected: Moments) -> Moments:
        """Subtract the expected moments from these rows' own, with zeros for their gaps."""
        cells, layout = self.cells[rows], self.group.layout
        products = (cells[:, :, None] * cells[:, None] - expected.products).nan_to_num_()
        slots = layout.level_slots(layout.codes(self.values[rows]))
        levels = pad(torch.zeros_like(expected.levels), (0, 1)).scatter_(1, slots, 1.0)[:, :-1]
        is_gap = self.values[rows][:, self.level_columns].isnan()
        return Moments(products, (levels - expected.levels).masked_fill_(is_gap, 0.0))

    def add_expected(self, sums: PairMoments, rows: Tensor, expected: Moments) -> None:
        """Add to ``sums`` what these rows are expected to add to `observed`, given their gaps."""
        is_seen = (~self.cells[rows].isnan()).to(self.cells)
        weighted, products = is_seen * self.weights[rows, None], expected.products
        sums.total += is_seen.T @ weighted
        sums.sums += (products[:, 0] * is_seen).T @ weighted
        sums.squares += (products.diagonal(0, 1, 2) * is_seen).T @ weighted
        sums.products += (products * is_seen[:, None] * weighted[:, :, None]).sum(0)

    def residual_correlation(self, sums: PairMoments | None = None) -> Tensor:
        """Subtract the implied correlations from the observed ones, leaving out the constant.

        Both are over each pair's own rows. ``sums`` has `add_expected` of all rows, if known.
        """
        if sums is None:
            sums = PairMoments(len(self), self.cells)
            for rows, expected in self.by_rows():
                self.add_expected(sums, rows, expected)
        return (self.observed.correlation()[0] - sums.correlation()[0])[1:, 1:]

    def linearised(self, coordinates: Coordinates, number: int) -> tuple[Moments, Moments]:
        """Approximate the moments' mean over the rows, and its derivative in each coordinate.

        A step of `Differences` moves a parameter of every column, and so of both members of a pair.
        For a number with a head, the derivative of E g is Cov(g, derivative of log p), over draws
        that stay where they are.
        """
        count, at = DERIVATIVE_POINTS // 2, self._numbers
        rows = Observed.of(self._covariates[systematic_sample(self._shares, count)], self._pivots)
        points = _normal_points(self._engine(), count, 2)
        differences = Differences.of(coordinates.free, coordinates.model.n_columns)
        origin, call = coordinates.origin[number], partial(coordinates.call, number)
        given = call(origin, partial(self._gaussian_part, rows=rows, points=points))
        draws = self._draw(given.predictor, torch.Generator().manual_seed(0))
        powers = self._powers(draws, points)
        mean_powers = powers.mean(1)
        powers = (powers - mean_powers[:, None]) / (N_DRAWS - 1)

        def of_heads(group: Any, predictor: Tensor) -> tuple[Tensor, Tensor]:
            """Compute the levels' probabilities, and the draws' log-densities."""
            flat, logs = predictor.flatten(0, 1), [powers[0].flatten(0, 2)[:, :0]]
            for head, x in zip(group.continuous, draws, strict=True):
                logs.append(head.log_prob(x, flat[:, group.entries_of(head)].repeat(N_DRAWS, 1)))
            return _level_probabilities(group, predictor), torch.cat(logs, 1).view_as(powers[0])

        def evaluate(is_common: bool, group: Any) -> tuple[_AtPoints, Tensor]:
            """Compute the expectations after a step, and the changes in the numbers' powers."""
            moved = self._gaussian_part(group, rows, points)
            # The parameters of the real columns are common ones, and most leave the heads alone.
            if is_common and (moved.predictor - given.predictor).abs().max() < _ROUNDING:
                return self._at_points(moved, base.levels, mean_powers), 0 * mean_powers
            levels, logs = of_heads(group, moved.predictor)
            changes = (powers * (logs - base_logs).nan_to_num()).sum(1)
            return self._at_points(moved, levels, mean_powers), changes

        base_levels, base_logs = call(origin, lambda group: of_heads(group, given.predictor))
        base = self._at_points(given, base_levels, mean_powers)
        means, gaps = base.means.flatten(0, 1), rows.pattern.bincount().to(points) / count
        halves, levels = [], []
        for index, step in enumerate(tracked(differences.steps())):
            moved, of_numbers = call(origin + step, partial(evaluate, index >= differences.width))
            change = moved.means - base.means
            change[..., at], squares = of_numbers
            half = change.flatten(0, 1).T @ means / len(means)
            half.diagonal()[at] = squares.mean((0, 1)) / 2
            halves.append(half + torch.tensordot(gaps, moved.remainder - base.remainder, 1) / 2)
            levels.append((moved.levels - base.levels).mean((0, 1)))

        moves = pad(coordinates.jacobian()[number], (0, 0, 0, 1)) / DIFFERENCE

        def in_coordinates(changes: Tensor, columns: Tensor) -> Tensor:
            own, common = changes.split([differences.width, len(differences.common)])
            found = torch.einsum("sj...,jsc->cj...", own, moves[differences.owned[columns]])
            return found + torch.tensordot(moves[differences.common].T, common, 1)

        half = in_coordinates(torch.stack(halves), self.columns)
        derivatives = half + half.mT, in_coordinates(torch.stack(levels), self.level_columns)
        pooled = [x.flatten(0, 1)[None] for x in (base.means, base.levels, base.squares)]
        pooled.append(torch.tensordot(gaps, base.remainder, 1))
        mean = self._average(_AtPoints(*pooled))
        return Moments(mean.products[0], mean.levels[0]), Moments(*derivatives)
