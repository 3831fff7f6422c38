"""A test of fit for a structural model of any column types, from its residual moments.

Let D be the residuals of a group's mean products z zᵀ (see `moments`), and L Lᵀ their expected
value. The constant and the covariates come first in z, so L⁻¹ D L⁻ᵀ has the whitened residuals of
the means, of the regressions on the covariates, and of the covariances given them. To those are
added the contrasts among an ordinal column's levels that its mean leaves open. So there is one
residual for each threshold, slope and correlation of Muthén's (1984) saturated model. With r all
groups' residuals, each times the root of its sample size, and Π the projection that removes the
directions in which the free parameters move them,

    T = ‖Π r‖²

is Browne's (1984) residual statistic with normal-theory weights. Any consistent estimate will do.
T is scaled and shifted as in `mixfa.models.factor.residual_test`. Each row's residuals have the
mean zero given its covariates, so they are its influence as they stand.

Each moment uses the rows that have its columns, which assumes that gaps are completely at random.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.differences import Differences
from mixfa.models.correlations import PairMoments, covariance_to_correlation
from mixfa.models.factor.fit_indices import ExactFitTest, UntestableError
from mixfa.models.factor.projections import MAX_ELEMENTS, Cells, Derivatives, cheapest_projection
from mixfa.models.factor.residual_test import (
    MIN_PAIR_ROWS,
    InfluenceTraces,
    independence_baseline,
    likelihood_discrepancy,
    scale_and_shift,
)
from mixfa.models.factor.span import orthonormal_basis
from mixfa.models.structural.model import StructuralModel
from mixfa.models.structural.moments import (
    BLOCK,
    DERIVATIVE_POINTS,
    N_DRAWS,
    GroupMoments,
    Moments,
    n_blocks,
)
from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import phase, tracked

_MIN_LEVEL_ROWS = 5.0  # a level that is expected less often gets no more weight than this gives it
_RANK_TOLERANCE = 1e-5  # of the singular values of unit directions; differences err by about 1e-6


class MomentTest(NamedTuple):
    test: ExactFitTest  # a model with no degrees of freedom has a statistic of zero
    srmr: float


class _Whitening:
    """Maps one group's sums of residual `Moments` to its part of r, less the ignored moments."""

    def __init__(self, moments: GroupMoments, coordinates: Coordinates, number: int) -> None:
        self.moments, self.n_rows = moments, float(moments.weights.sum())
        expected, derivatives = moments.linearised(coordinates, number)
        root, failure = torch.linalg.cholesky_ex(expected.products)
        if failure or not derivatives.products.isfinite().all():
            raise UntestableError("the model's moments are not positive definite")
        self.inverse, self.counts = root.inverse(), moments.observed.total
        self.implied = covariance_to_correlation(root[1:, 1:] @ root[1:, 1:].T)
        is_given = torch.arange(len(moments)) < moments.n_given
        self.is_given = is_given[:, None] & is_given
        # The square of an entry with levels adds nothing to the levels' proportions.
        within_levels = moments.same_column & moments.scoring.any(0)
        is_ignored = within_levels | (self.counts < MIN_PAIR_ROWS)
        self.is_tested = ~is_ignored & ~self.is_given
        is_answered = ~moments.values[:, moments.level_columns].isnan()
        self.level_counts = moments.weights @ is_answered.to(root)
        self.contrasts = self._contrasts(expected.levels)

        cells, none = Cells(is_ignored & ~self.is_given, within_levels), root[:0]
        method = cheapest_projection(cells, len(moments.weights) + coordinates.size)[0]
        self.project = method.build(cells, expected.products, Derivatives(none.T, none, none))
        chunks = tracked(row_slices(coordinates.size, root.numel()))
        self.tangents = torch.cat(
            [self._of_means(Moments(*(x[rows] for x in derivatives))) for rows in chunks]
        )
        self.n_moments = int(self.is_tested.triu().sum()) + self.contrasts.shape[1]

    def _contrasts(self, proportions: Tensor) -> Tensor:
        """Find scores for each ordinal column's levels that are uncorrelated with its entry."""
        moments, blocks = self.moments, [proportions.new_zeros(0, 0)]
        for levels in torch.arange(len(proportions)).split(list(moments.group.layout.levels)):
            if not len(levels):  # no column has levels
                break
            count, column = self.level_counts[levels[0]], moments.level_columns[levels[0]]
            roots = proportions[levels, None].clamp_min(_MIN_LEVEL_ROWS / count.clamp_min(1)).sqrt()
            known = pad(moments.scoring[levels][:, moments.columns == column], (1, 0), value=1.0)
            start = known.shape[1] if count >= MIN_PAIR_ROWS else len(levels)
            blocks.append(torch.linalg.qr(roots * known, mode="complete").Q[:, start:] / roots)
        return torch.block_diag(*blocks)

    def _of_means(self, means: Moments) -> Tensor:
        cells = (means.products * self.is_tested)[:, self.project.first, self.project.second]
        parts = self.project(cells) / math.sqrt(2), means.levels @ self.contrasts
        return math.sqrt(self.n_rows) * torch.cat(parts, -1)

    def __call__(self, sums: Moments) -> Tensor:
        counts = self.counts.clamp_min(1.0), self.level_counts.clamp_min(1.0)
        return self._of_means(Moments(sums.products / counts[0], sums.levels / counts[1]))

    def excess_discrepancy(self, residual: Tensor) -> float:
        """Compute how much larger the covariances' residual is as the likelihood measures it."""
        axes = (self.inverse @ self.project.frame)[self.moments.n_given :]
        matrix = axes @ self.project.matrix(residual[: len(self.project.nuisance)]) @ axes.T
        discrepancy = self.n_rows * likelihood_discrepancy(matrix * math.sqrt(2 / self.n_rows))
        return discrepancy - float(matrix.square().sum())

    def against_correlations(self, sums: PairMoments) -> tuple[float, int, float]:
        """Compute the baseline's noncentrality and df, and the root mean square residual."""
        observed = self.moments.observed.correlation()[0][1:, 1:]
        is_within = (self.moments.same_column | self.is_given)[1:, 1:]
        is_pair = self.is_tested[1:, 1:] & ~is_within & ~observed.isnan()
        filled = torch.where(is_pair | is_within & ~observed.isnan(), observed, self.implied)
        counts = self.counts[1:, 1:][is_pair.triu()]
        baseline = independence_baseline(filled, is_within, counts, self.n_rows)
        return *baseline, float(
            self.moments.residual_correlation(sums)[is_pair].square().mean().sqrt()
        )


def _basis(groups: list[_Whitening]) -> tuple[Tensor, int]:
    """Find an orthonormal basis of the parameters' directions, and the remaining df."""
    tangents = torch.cat([x.tangents for x in groups], 1)
    # The coordinates are preconditioned, so a very short tangent is one that moves no moment.
    tangents /= tangents.norm(dim=1).median().clamp_min(1e-300)
    basis = orthonormal_basis(tangents.T.contiguous(), _RANK_TOLERANCE)
    return basis, sum(x.n_moments for x in groups) - basis.shape[1]


@phase("testing the fit")
def moment_test(
    groups: Sequence[GroupMoments],
    coordinates: Coordinates,
    are_frequencies: bool,
    clusters: Sequence[Tensor] | None = None,
) -> MomentTest:
    """Compute the scaled and shifted test, and the SRMR of the correlations between columns.

    Parameters
    ----------
    groups : sequence of GroupMoments
    coordinates : Coordinates
        Those of the model's free parameters.
    are_frequencies : bool
        Whether the rows' weights are frequencies, as opposed to survey weights.
    clusters : sequence of Tensor, optional
        For each group, the number of each row's cluster. A cluster may span groups.
    """
    if sum(len(x) ** 2 for x in groups) * coordinates.size > MAX_ELEMENTS:
        raise UntestableError("there are too many columns or levels")
    parts = [
        _Whitening(moments, coordinates, number) for number, moments in enumerate(tracked(groups))
    ]
    (basis, df), sizes = _basis(parts), [x.tangents.shape[1] for x in parts]
    n_units = sum(len(x.weights) for x in groups)
    if clusters is not None:  # if they are too many, some are merged, which keeps them independent
        n_units = min(
            int(torch.cat(list(clusters)).max()) + 1, InfluenceTraces.max_groups(sum(sizes))
        )
    traces, by_cluster = InfluenceTraces(n_units, sum(sizes)), basis.new_zeros(0, sum(sizes))
    if clusters is not None:
        by_cluster = basis.new_zeros(n_units, sum(sizes))

    residual, comparisons = basis.new_zeros(sum(sizes)), []
    for number, (moments, whiten) in enumerate(zip(groups, parts, strict=True)):
        own, sums = (
            slice(sum(sizes[:number]), sum(sizes[: number + 1])),
            PairMoments(len(moments), basis),
        )
        for rows, expected in tracked(moments.by_rows()):
            weights, whitened = moments.weights[rows], whiten(moments.residuals(rows, expected))
            influences = -(whitened @ basis[own]) @ basis.T
            influences[:, own] += whitened
            residual += weights @ influences
            moments.add_expected(sums, rows, expected)
            if clusters is not None:
                by_cluster.index_add_(
                    0, clusters[number][rows] % n_units, weights[:, None] * influences
                )
            else:
                copies = weights if are_frequencies else torch.ones_like(weights)
                traces.add(influences * (weights / copies.sqrt())[:, None], copies)
        comparisons.append(whiten.against_correlations(sums))
    traces.add(by_cluster, torch.ones_like(by_cluster[:, 0]))

    noncentralities, dfs, errors = zip(*comparisons, strict=True)
    baseline, n_rows = (sum(noncentralities), sum(dfs)), [x.n_rows for x in parts]
    srmr = sum(n * error for n, error in zip(n_rows, errors, strict=True)) / sum(n_rows)
    if not df:
        return MomentTest(ExactFitTest(0.0, 0, 1.0, *baseline), srmr)
    statistic = float(residual.square().sum())
    excess = sum(x.excess_discrepancy(r) for x, r in zip(parts, residual.split(sizes), strict=True))
    scaled = scale_and_shift(statistic, *traces.result(), df, statistic + excess)
    return MomentTest(ExactFitTest(*scaled, *baseline), srmr)


def moment_test_seconds(model: StructuralModel, n_rows: int) -> float:
    """Estimate the time of `moment_test`, by counting operations."""
    layout, n_groups, free = model.layout, len(model.groups), model.free_parameters()
    size, n_levels = 1 + len(model.covariates) + len(model.raw_loadings), sum(layout.levels)
    n_moments = n_groups * (math.comb(size + 1, 2) + n_levels)
    n_steps = len(Differences.of(free, model.n_columns).steps()) + 1
    blocks = n_groups * n_blocks(n_rows / n_groups) + n_rows * bool(model.variables.covariates)
    n_points = BLOCK * blocks + n_groups * n_steps * DERIVATIVE_POINTS
    evaluating = 4e-8 * n_points * (n_levels + size / 4 + N_DRAWS * layout.n_continuous)
    # The pairs of levels within a column are projected out, unless it is the widest column.
    count = free.count + size + sum(math.comb(width, 2) for width in sorted(layout.widths)[:-1])
    projecting = n_moments * count * (4 * n_rows + 3 * count)
    squaring = n_moments * min(n_moments, n_rows, 2048) * min(n_rows, 2048)
    by_row = 2e-8 * n_rows * (size**2 + n_moments)
    return 2e-3 * n_groups * n_steps + evaluating + by_row + 5e-11 * (projecting + squaring)
