"""The likelihood of the cells themselves: of every pair of columns, or of whole rows (eq. 7)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mixfa.models.ica.objective import SegmentObjective, SourceObjective
from mixfa.models.ica.orthant import PatternTree, fixed_shares, log_pattern_probabilities, sides
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS
from mixfa.utils.distinct import merge_equal_rows
from mixfa_kernels import bivariate_normal_cdf

FIT_POINTS = 128
MOST_COLUMNS = 20


class PairwiseObjective(SegmentObjective[tuple[Tensor, Tensor]]):
    """A segment's statistics are its ``pair_counts``.

    The sum over pairs is divided by columns − 1, so that each cell counts once.
    """

    def _pairs(self) -> Tensor:
        columns = len(self.model.mixing)
        return torch.triu_indices(columns, columns, 1, device=self.shares.device)

    def prepare(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        (first, second), counts = self._pairs(), self.statistics[values]
        cells = self.total * self.shares[values].sum() * (counts.shape[1] - 1)
        return values, counts[:, first, second].flatten(-2) / cells

    def forward(self, points: Tensor, batch: tuple[Tensor, Tensor]) -> Iterator[Tensor]:
        (segments, shares), (weights, _) = batch, self.unpack(points)
        own = weights.of_segments(segments)
        covariance = own.latent_covariance()
        spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        limits = own.latent_mean() / spread
        first, second = self._pairs()
        rho = covariance[..., first, second] / (spread[..., first] * spread[..., second])
        # All four cells come from the kernel, as one found by subtraction would lose its digits.
        signs = points.new_tensor([[-1, -1, 1, 1], [-1, 1, -1, 1]])
        cells = bivariate_normal_cdf(
            limits[..., first, None] * signs[0],
            limits[..., second, None] * signs[1],
            rho.clamp(-1, 1)[..., None] * (signs[0] * signs[1]),
        )
        yield self.penalty(weights) - (shares * (cells + 1e-290).log()).sum((-3, -2, -1))


class FullLikelihoodObjective(SourceObjective[list[tuple[PatternTree, Tensor]]]):
    def prepare(self, values: Tensor, weights: Tensor) -> list[tuple[PatternTree, Tensor]]:
        rows, totals = merge_equal_rows(values.roll(1, 1), weights / weights.sum())
        step = LARGE_CHUNK_ELEMENTS // (8 * FIT_POINTS)
        return [
            (PatternTree.grow(part[:, 1:], part[:, 0].long()), part_totals)
            for part, part_totals in zip(rows.split(step), totals.split(step), strict=True)
        ]

    def forward(self, points: Tensor, batch: list[tuple[PatternTree, Tensor]]) -> Iterator[Tensor]:
        shares = fixed_shares(FIT_POINTS, len(self.model.mixing), points)
        side = sides(self.model.mixing.detach())  # of the start, so fixed throughout the fit
        yield self.penalty(self.unpack(points)[0])
        for tree, totals in batch:
            weights, _ = self.unpack(points)
            roots, _ = torch.linalg.cholesky_ex(weights.latent_covariance())
            starts = zip(weights.latent_mean(), roots, strict=True)
            yield -torch.stack(
                [log_pattern_probabilities(tree, *x, shares, side) @ totals for x in starts]
            )
