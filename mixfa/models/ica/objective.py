"""What the ways of fitting binary ICA share: flat coordinates, frozen parts, and a weak prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mixfa.models.ica.model import BinaryICAModel, Sources
from mixfa.models.objective import Batch, Objective

_PRIOR_SPREAD = 2.0  # of a source's log-variances about their mean


@dataclass(frozen=True)
class Frozen:
    mixing_rows: Sequence[int] = ()  # these columns keep their mixing weights and intercept
    segments: Sequence[int] = ()  # these keep their sources' means and variances
    holds_units: bool = False  # whether the sources must keep their scale, sign and order


NOTHING_FROZEN = Frozen()


class SourceObjective(Objective[Batch]):
    """A point is the mixing matrix, intercepts, means and log-variances, then a method's own.

    Parameters
    ----------
    model : BinaryICAModel
    sizes : Tensor of shape (segments,)
        The weight of the rows that are being fitted. A segment with none keeps its sources.
    whitening : Tensor of shape (columns, columns)
        The mixing matrix is this times its coordinates, which evens out their curvature.
    shrinkage : float
        The weight of the prior. Zero gives the method as published.
    """

    patience = 30.0
    shares: Tensor
    stretch: Tensor
    whitening: Tensor
    fixed_row: Tensor
    fixed_segment: Tensor

    def __init__(
        self,
        model: BinaryICAModel,
        sizes: Tensor,
        whitening: Tensor,
        shrinkage: float,
        frozen: Frozen = NOTHING_FROZEN,
    ) -> None:
        super().__init__()
        self.model, self.frozen = model, frozen
        self.total = float(sizes.sum())
        self.prior_weight = shrinkage / self.total
        shares = sizes / sizes.sum()
        columns = torch.arange(len(model.mixing))
        frozen_segment = torch.isin(
            torch.arange(len(sizes)), columns.new_tensor(list(frozen.segments))
        )
        tables = {
            "shares": shares,
            # A segment's loss counts by its share, so its coordinates are stretched to match.
            "stretch": torch.where(shares > 0, shares.rsqrt(), 1.0)[:, None],
            "whitening": whitening,
            "fixed_row": torch.isin(columns, columns.new_tensor(list(frozen.mixing_rows))),
            "fixed_segment": ((shares == 0) | frozen_segment)[:, None],
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self.any_fixed = bool(self.fixed_row.any() or self.fixed_segment.any())
        self.sizes = [weight.numel() for weight in model.weights()]

    def unpack(self, points: Tensor) -> tuple[Sources, Tensor]:
        """The weights, and the coordinates that follow them."""
        *parts, rest = points.split([*self.sizes, points.shape[-1] - sum(self.sizes)], -1)
        mixing, intercept, means, log_variances = (
            part.unflatten(-1, weight.shape)
            for part, weight in zip(parts, self.model.weights(), strict=True)
        )
        weights = Sources(
            self.whitening @ mixing,
            intercept @ self.whitening.T,
            means * self.stretch,
            log_variances * self.stretch,
        )
        return self.keep_fixed(weights), rest

    def keep_fixed(self, weights: Sources) -> Sources:
        if not self.any_fixed:
            return weights
        masks = self.fixed_row[:, None], self.fixed_row, self.fixed_segment, self.fixed_segment
        parts = zip(masks, self.model.weights(), weights, strict=True)
        return Sources(*(torch.where(mask, old.detach(), new) for mask, old, new in parts))

    def pack(self, weights: Sources, *rest: Tensor) -> Tensor:
        """One point, from weights without leading dimensions."""
        parts = [
            torch.linalg.solve(self.whitening, weights.mixing),
            torch.linalg.solve(self.whitening, weights.intercept),
            weights.means / self.stretch,
            weights.log_variances / self.stretch,
            *rest,
        ]
        return torch.cat([part.detach().flatten() for part in parts])

    def point_at(self, weights: Sources) -> Tensor:
        """``pack``, with the method's own coordinates at their start."""
        return self.pack(weights)

    def current_point(self) -> Tensor:
        return self.point_at(self.model.weights())

    @property
    def final_penalty(self) -> float:
        """The prior's part of the loss at the stored weights."""
        with torch.no_grad():
            return float(self.penalty(self.model.weights()))

    def penalty(self, weights: Sources) -> Tensor:
        """The prior's part of the loss: columns have like signal, and segments like variances.

        Binarising hides each column's scale but for the noise, so with many sources the data
        hardly tell a row of the mixing matrix from a multiple of it. The first term is the
        density of the rows' log-norms if all mixing weights were drawn from one normal.
        """
        log_variances = weights.log_variances
        signal = (weights.mixing.square() * log_variances.exp().mean(-2, keepdim=True)).sum(
            -1
        ) + 1e-30
        unevenness = (signal.mean(-1, keepdim=True) / signal).log().sum(-1)
        deviations = (log_variances - log_variances.mean(-2, keepdim=True)) / _PRIOR_SPREAD
        terms = self.model.n_components * unevenness + deviations.square().sum((-2, -1))
        return 0.5 * self.prior_weight * terms

    def store(self, point: Tensor) -> None:
        self.model.assign(self.unpack(point)[0])
        self.settle()

    def settle(self) -> None:
        if not self.frozen.holds_units:
            self.model.canonicalise()


class SegmentObjective(SourceObjective[Batch]):
    """Its rows are the numbers of segments, each of which has its own ``statistics``."""

    statistics: Tensor

    def __init__(self, statistics: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_buffer("statistics", statistics, persistent=False)


def whitening_of(correlations: Tensor, shares: Tensor) -> Tensor:
    """The symmetric square root of the mean correlation matrix."""
    strengths, axes = torch.linalg.eigh((shares[:, None, None] * correlations).sum(0))
    return axes * strengths.clamp_min(1e-2).sqrt() @ axes.T
