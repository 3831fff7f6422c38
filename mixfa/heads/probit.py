"""Ordered levels as the intervals of a Gaussian."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from mixfa.heads.base import Axis
from mixfa.heads.blocks import LevelBlocks
from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.levels import level_proportions, median_level
from mixfa.heads.normal import FAR
from mixfa.heads.precision import calibration


class ProbitHead(GaussianHead):
    """The ordered probit: a level is an interval of a latent Gaussian.

    The thresholds are the normal quantiles of each column's margin. `warp` gives a point inside a
    level's interval, and `mean` gives the median level, as positions have no meaningful mean.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    parameter_axes: ClassVar[Mapping[str, Axis]] = {"edges": "custom"}
    cell_support = "ordered levels"

    edges: Tensor  # (columns, most levels + 1), from −∞ and padded with +∞

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = tuple(levels)
        self._blocks = LevelBlocks(self.levels)
        edges = self.centre.new_full((len(levels), max(levels) + 1), torch.inf)
        self.register_buffer("edges", edges)
        self._place_edges(torch.cat([self.centre.new_full((n,), 1 / n) for n in levels]))

    def _place_edges(self, proportions: Tensor) -> None:
        self.edges[:, 0] = -torch.inf
        for edges, margin in zip(self.edges, proportions.split(list(self.levels)), strict=True):
            edges[1 : len(margin)] = ndtri(margin.cumsum(0)[:-1])

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self._place_edges(level_proportions(values, weights, self.levels))
        self.intercept.zero_()
        self.log_noise_variance.zero_()

    def warped_interval(self, values: Tensor) -> tuple[Tensor, Tensor]:
        columns = torch.arange(len(self.levels), device=values.device)
        slots = values.long() + columns * self.edges.shape[1]
        return self.edges.take(slots), self.edges.take(slots + 1)

    def warp(self, values: Tensor) -> Tensor:
        lower, upper = self.warped_interval(values)
        left = torch.where(lower.isinf(), upper - 1, lower)
        return 0.5 * (left + torch.where(upper.isinf(), lower + 1, upper))

    def unwarp(self, warped: Tensor) -> Tensor:
        by_column = warped.reshape(-1, len(self.levels)).T.contiguous()
        levels = torch.searchsorted(self.edges, by_column, right=True) - 1
        return levels.T.reshape(warped.shape).to(warped.dtype)

    def log_slope(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def mean(self, predictor: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        return self.unwarp(self.warped_normal(predictor)[0].detach())

    def probabilities(self, predictor: Tensor) -> Tensor:
        """Compute P(level).

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, levels)
            All columns' levels, end to end.
        """
        location, deviation = self.warped_normal(predictor)
        edges = self.edges.clamp(-FAR, FAR)
        return self._blocks.unpad(ndtr((edges - location[..., None]) / deviation[..., None]).diff())

    def mode(self, predictor: Tensor) -> Tensor:
        return self._blocks.argmax(self.probabilities(predictor))

    def decide(self, probabilities: Tensor) -> Tensor:
        """Pick each column's median.

        Parameters
        ----------
        probabilities : Tensor of shape (..., levels)
            Those of all columns' levels, end to end.

        Returns
        -------
        Tensor of shape (..., columns)
            The levels' positions.
        """
        return self._blocks.reduce(median_level, probabilities).to(probabilities.dtype)

    def _finish_warm_start(
        self,
        fitted: Self,
        calibrated: Mapping[str, Tensor],
        columns: Sequence[int],
        levels: Sequence[Sequence[int]],
    ) -> None:
        """Keep the fitted thresholds, and give each added level part of a fitted level's interval.

        It shares the interval of the fitted level below it, or of the one above if there is none
        below, in proportion to the new rows.
        """
        for column, positions, old_edges in zip(columns, levels, fitted.edges, strict=True):
            if column < 0:
                continue
            edges = self.edges[column]
            proportions, old_cdf = ndtr(edges).diff(), ndtr(old_edges)
            starts = [0, *positions[1:], self.levels[column]]
            for level, (start, end) in enumerate(pairwise(starts)):
                within = proportions[start:end].cumsum(0)[:-1] / proportions[start:end].sum()
                edges[start] = old_edges[level]
                edges[start + 1 : end] = ndtri(old_cdf[level].lerp(old_cdf[level + 1], within))
