"""Ordered levels as the intervals of a Gaussian."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from mixfa.heads.continuous import ContinuousHead
from mixfa.heads.discrete import level_proportions


class ProbitHead(ContinuousHead):
    """The ordered probit, with its thresholds at the normal quantiles of each column's margin."""

    edges: Tensor  # (columns, most levels + 1), from −∞ and padded with +∞

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = tuple(levels)
        self.register_buffer(
            "edges", self.centre.new_full((len(levels), max(levels) + 1), torch.inf)
        )
        self._place_edges(torch.cat([self.centre.new_full((n,), 1 / n) for n in levels]))

    def _place_edges(self, shares: Tensor) -> None:
        self.edges[:, 0] = -torch.inf
        for edges, own in zip(self.edges, shares.split(list(self.levels)), strict=True):
            edges[1 : len(own)] = ndtri(own.cumsum(0)[:-1])

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self._place_edges(level_proportions(values, weights, self.levels))
        self.intercept.zero_()
        self.log_noise_variance.zero_()

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        columns = torch.arange(len(self.levels), device=values.device)
        slots = values.long() + columns * self.edges.shape[1]
        return self.edges.take(slots), self.edges.take(slots + 1)

    def warp(self, values: Tensor) -> Tensor:
        """A point inside each level's interval."""
        lower, upper = self.warped_interval(values)
        return 0.5 * (
            torch.where(lower.isinf(), upper - 1, lower)
            + torch.where(upper.isinf(), lower + 1, upper)
        )

    def unwarp(self, warped: Tensor) -> Tensor:
        by_column = warped.reshape(-1, len(self.levels)).T.contiguous()
        levels = torch.searchsorted(self.edges, by_column, right=True) - 1
        return levels.T.reshape(warped.shape).to(warped.dtype)

    def log_slope(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """The median, as a mean of levels means nothing."""
        return self.unwarp(self.warped_normal(predictor)[0].detach())

    def probabilities(self, predictor: Tensor) -> Tensor:
        """P(level), of shape (..., rows, sum of ``levels``)."""
        location, spread = self.warped_normal(predictor)
        shares = ndtr((self.edges - location[..., None]) / spread[:, None]).diff()
        return shares[..., self.edges[:, :-1] < torch.inf]

    def decide(self, probabilities: Tensor) -> Tensor:
        """Each column's median."""
        columns = probabilities.split(list(self.levels), -1)
        medians = [(column[..., :-1].cumsum(-1) < 0.5).sum(-1) for column in columns]
        return torch.stack(medians, -1).to(probabilities.dtype)
