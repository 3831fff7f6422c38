"""What the objectives of binary ICA share: flat coordinates, frozen parts, and a weak prior."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixfa.models.ica.model import BinaryICAModel
from mixfa.models.ica.sources import Sources
from mixfa.models.objective import Batch, Objective

_LOG_VARIANCE_PRIOR_STD = 2.0  # of a source's log-variances about their mean over the segments


@dataclass(frozen=True)
class Frozen:
    """The parameters that fine-tuning must not change.

    Attributes
    ----------
    mixing_rows : sequence of int
        The columns that keep their mixing weights and their intercept.
    segments : sequence of int
        The segments that keep their sources' means and variances.
    keep_units : bool
        Whether the sources keep their location, scale, sign and order.
    """

    mixing_rows: Sequence[int] = ()
    segments: Sequence[int] = ()
    keep_units: bool = False


NOTHING_FROZEN = Frozen()


class Cost(NamedTuple):
    """The time of an evaluation on one core, what it does, and how a user can shorten it."""

    seconds: float
    work: str
    fix: str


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

    patience, scoring_cost = 30.0, 8.0
    proportions: Tensor  # (segments,)
    segment_scale: Tensor  # (segments, 1): a segment's parameters are this times their coordinates
    whitening: Tensor
    fixed_row: Tensor  # (columns,)
    fixed_segment: Tensor  # (segments, 1)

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
        fixed_row, fixed_segment = torch.zeros(len(model.mixing), dtype=torch.bool), sizes == 0
        fixed_row[list(frozen.mixing_rows)] = fixed_segment[list(frozen.segments)] = True
        buffers = {
            "proportions": proportions,
            # This evens out the curvature, which is proportional to a segment's share of the rows.
            "segment_scale": torch.where(proportions > 0, proportions.rsqrt(), 1.0)[:, None],
            "whitening": whitening,
            "fixed_row": fixed_row,
            "fixed_segment": fixed_segment[:, None],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        self.any_fixed = bool(self.fixed_row.any() or self.fixed_segment.any())
        self.lengths = [tensor.numel() for tensor in model.weights()]

    @abstractmethod
    def cost(self, n_rows: int) -> Cost:
        """Estimate the cost of a gradient at one start, for so many rows (or segments)."""

    def unpack(self, points: Tensor) -> tuple[Sources, Tensor]:
        """Split (..., coordinates) ``points`` into the parameters and the extra coordinates."""
        *parts, extra = points.split([*self.lengths, points.shape[-1] - sum(self.lengths)], -1)
        mixing, intercept, means, log_variances = (
            part.unflatten(-1, tensor.shape)
            for part, tensor in zip(parts, self.model.weights(), strict=True)
        )
        parameters = Sources(
            self.whitening @ mixing,
            intercept @ self.whitening.T,
            means * self.segment_scale,
            log_variances * self.segment_scale,
        )
        return self.keep_fixed(parameters), extra

    def keep_fixed(self, parameters: Sources) -> Sources:
        """Replace the frozen entries of ``parameters`` by the model's current values."""
        if not self.any_fixed:
            return parameters
        masks = self.fixed_row[:, None], self.fixed_row, self.fixed_segment, self.fixed_segment
        parts = zip(masks, self.model.weights(), parameters, strict=True)
        return Sources(*(torch.where(mask, old.detach(), new) for mask, old, new in parts))

    def pack(self, parameters: Sources, *extra: Tensor) -> Tensor:
        """Invert `unpack` for one point. The parameters must have no batch dimensions."""
        parts = [
            torch.linalg.solve(self.whitening, parameters.mixing),
            torch.linalg.solve(self.whitening, parameters.intercept),
            parameters.means / self.segment_scale,
            parameters.log_variances / self.segment_scale,
            *extra,
        ]
        return torch.cat([part.detach().flatten() for part in parts])

    def point_at(self, parameters: Sources) -> Tensor:
        """Return the point with these parameters, and any extra coordinates at initial values."""
        return self.pack(parameters)

    def current_point(self) -> Tensor:
        """Return the point of the model's current parameters."""
        return self.point_at(self.model.weights())

    @property
    def final_penalty(self) -> float:
        """The prior's part of the loss at the model's current parameters."""
        return self.penalty(self.model.weights()).item()

    def penalty(self, parameters: Sources) -> Tensor:
        """The prior's part of the loss per row, with one entry per start.

        With k sources, N rows, and column j's signal variance s_j = Σ_l A_jl² mean_u(σ²_ul), it is

            shrinkage / 2N · [k Σ_j log(mean(s) / s_j) + Σ_ul (log σ²_ul − mean_u log σ²_ul)² / 4].

        The scale of a column's latent response is identified only through its unit noise. With
        many sources the noise is a small part of it, so the data can hardly distinguish a row of A
        from a multiple of that row. The first term therefore favours rows of similar norms. It is
        the negative log-density of the rows' log-norms if all mixing weights come from one normal
        distribution, whose variance is profiled out. The second term shrinks each source's
        log-variances towards their mean.
        """
        log_variances = parameters.log_variances
        by_source = parameters.mixing.square() * log_variances.exp().mean(-2, keepdim=True)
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
    *arguments
        Those of ``SourceObjective``.
    """

    statistics: Tensor

    def __init__(self, statistics: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_buffer("statistics", statistics, persistent=False)

    def rows_per_epoch(self, n_rows: int) -> float:
        """Estimate how many held-out rows can be scored in the time of one epoch.

        Here ``n_rows`` counts segments. With few segments, most of an epoch is fixed overhead.
        """
        return 100 + 2 * n_rows


def whitening_of(correlations: Tensor, proportions: Tensor) -> Tensor:
    """(Σ_u p_u C_u)^½, the symmetric root of the mean correlation matrix: (columns, columns)."""
    mean_correlation = (proportions[:, None, None] * correlations).sum(0)
    eigenvalues, eigenvectors = torch.linalg.eigh(mean_correlation)
    return eigenvectors * eigenvalues.clamp_min(1e-2).sqrt() @ eigenvectors.T
