"""What the objectives of binary ICA share: flat coordinates, frozen parts, and a weak prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.ica.model import BinaryICAModel, Sources
from mixfa.models.objective import Batch, Objective

_LOG_VARIANCE_PRIOR_STD = 2.0  # of a source's log-variances about their mean over the segments


@dataclass(frozen=True)
class Frozen:
    """The parameters that fine-tuning must not change."""

    mixing_rows: Sequence[int] = ()  # these columns keep their mixing weights and intercept
    segments: Sequence[int] = ()  # these keep their sources' means and variances
    keep_units: bool = False  # whether the sources keep their location, scale, sign and order


NOTHING_FROZEN = Frozen()


class SourceObjective(Objective[Batch]):
    """A loss per row for binary ICA, in preconditioned coordinates.

    A point holds the mixing matrix, the intercepts, the means and the log-variances, followed by
    any extra coordinates of the subclass.

    Parameters
    ----------
    model : BinaryICAModel
        Supplies the head and the frozen values, and receives the result.
    sizes : Tensor of shape (segments,)
        The total weight of each segment's rows. A segment with none keeps its sources.
    whitening : Tensor of shape (columns, columns)
        A preconditioner: the mixing matrix and the intercepts are this times their coordinates.
    shrinkage : float
        The weight of the prior. Zero gives the method as published.
    frozen : Frozen, default=NOTHING_FROZEN
        What must not change.
    """

    patience = 30.0
    proportions: Tensor  # (segments,)
    segment_scale: Tensor  # (segments, 1): a segment's parameters are this times their coordinates
    whitening: Tensor
    fixed_row: Tensor  # (columns,)
    fixed_segment: Tensor  # (segments, 1)

    scoring_cost = 8.0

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
        self.total_weight = float(sizes.sum())
        self.prior_weight = shrinkage / self.total_weight
        proportions = sizes / sizes.sum()
        columns = torch.arange(len(model.mixing))
        frozen_segment = torch.isin(
            torch.arange(len(sizes)), columns.new_tensor(list(frozen.segments))
        )
        buffers = {
            "proportions": proportions,
            # The curvature in a segment's parameters grows with its proportion, which this undoes.
            "segment_scale": torch.where(proportions > 0, proportions.rsqrt(), 1.0)[:, None],
            "whitening": whitening,
            "fixed_row": torch.isin(columns, columns.new_tensor(list(frozen.mixing_rows))),
            "fixed_segment": ((proportions == 0) | frozen_segment)[:, None],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        self.any_fixed = bool(self.fixed_row.any() or self.fixed_segment.any())
        self.lengths = [weight.numel() for weight in model.weights()]

    def unpack(self, points: Tensor) -> tuple[Sources, Tensor]:
        """Split ``points`` of shape (..., coordinates) into weights and extra coordinates."""
        *parts, extra = points.split([*self.lengths, points.shape[-1] - sum(self.lengths)], -1)
        mixing, intercept, means, log_variances = (
            part.unflatten(-1, weight.shape)
            for part, weight in zip(parts, self.model.weights(), strict=True)
        )
        weights = Sources(
            self.whitening @ mixing,
            intercept @ self.whitening.T,
            means * self.segment_scale,
            log_variances * self.segment_scale,
        )
        return self.keep_fixed(weights), extra

    def keep_fixed(self, weights: Sources) -> Sources:
        """Replace the frozen entries of ``weights`` by the model's current values."""
        if not self.any_fixed:
            return weights
        masks = self.fixed_row[:, None], self.fixed_row, self.fixed_segment, self.fixed_segment
        parts = zip(masks, self.model.weights(), weights, strict=True)
        return Sources(*(torch.where(mask, old.detach(), new) for mask, old, new in parts))

    def pack(self, weights: Sources, *extra: Tensor) -> Tensor:
        """The inverse of ``unpack`` for one point, from weights without leading dimensions."""
        parts = [
            torch.linalg.solve(self.whitening, weights.mixing),
            torch.linalg.solve(self.whitening, weights.intercept),
            weights.means / self.segment_scale,
            weights.log_variances / self.segment_scale,
            *extra,
        ]
        return torch.cat([part.detach().flatten() for part in parts])

    def point_at(self, weights: Sources) -> Tensor:
        """The point with these weights, and any extra coordinates at their initial values."""
        return self.pack(weights)

    def current_point(self) -> Tensor:
        """The point with the model's current weights."""
        return self.point_at(self.model.weights())

    @property
    def final_penalty(self) -> float:
        """The prior's part of the loss at the stored weights."""
        with torch.no_grad():
            return float(self.penalty(self.model.weights()))

    def penalty(self, weights: Sources) -> Tensor:
        """The prior's part of the loss per row, with one entry per start.

        With k sources, N rows, and column j's signal variance s_j = Σ_l A_jl² mean_u(σ²_ul), it is

            shrinkage / 2N · [k Σ_j log(mean(s) / s_j) + Σ_ul (log σ²_ul − mean_u log σ²_ul)² / 4].

        Only the noise fixes a binarised column's scale, so with many sources the data hardly tell
        a row of A from a multiple of it. The first term is the negative log-density of the rows'
        log-norms if all mixing weights come from one normal, with its variance profiled out. The
        second shrinks each source's log-variances towards their mean.
        """
        log_variances = weights.log_variances
        by_source = weights.mixing.square() * log_variances.exp().mean(-2, keepdim=True)
        signal = by_source.sum(-1) + 1e-30
        imbalance = (signal.mean(-1, keepdim=True) / signal).log().sum(-1)
        centred = log_variances - log_variances.mean(-2, keepdim=True)
        standardised = centred / _LOG_VARIANCE_PRIOR_STD
        terms = self.model.n_components * imbalance + standardised.square().sum((-2, -1))
        return 0.5 * self.prior_weight * terms

    def store(self, point: Tensor) -> None:
        self.model.assign(self.unpack(point)[0])
        self.canonicalise()

    def canonicalise(self) -> None:
        """Put the model in canonical form, unless that would change frozen parameters."""
        if not self.frozen.keep_units:
            self.model.canonicalise()


class SegmentObjective(SourceObjective[Batch]):
    """An objective that sees the data only through per-segment statistics.

    The "rows" that the training plan passes to ``prepare`` are the positions of segments.

    Parameters
    ----------
    statistics : Tensor of shape (segments, ...)
        As the subclass defines them.
    model, sizes, whitening, shrinkage, frozen
        As for ``SourceObjective``.
    """

    statistics: Tensor

    def __init__(
        self,
        statistics: Tensor,
        model: BinaryICAModel,
        sizes: Tensor,
        whitening: Tensor,
        shrinkage: float,
        frozen: Frozen = NOTHING_FROZEN,
    ) -> None:
        super().__init__(model, sizes, whitening, shrinkage, frozen)
        self.register_buffer("statistics", statistics, persistent=False)

    def rows_per_epoch(self, n_rows: int) -> float:
        """Here ``n_rows`` counts segments, and with few an epoch is mostly overhead."""
        return 100 + 2 * n_rows


def whitening_of(correlations: Tensor, proportions: Tensor) -> Tensor:
    """(Σ_u p_u C_u)^½, the symmetric root of the mean correlation matrix: (columns, columns)."""
    mean_correlation = (proportions[:, None, None] * correlations).sum(0)
    eigenvalues, eigenvectors = torch.linalg.eigh(mean_correlation)
    return eigenvectors * eigenvalues.clamp_min(1e-2).sqrt() @ eigenvectors.T
