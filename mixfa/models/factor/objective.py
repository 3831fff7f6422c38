"""The factor model's likelihood as an optimiser sees it, and where the optimiser should start."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.distinct import merge_equal_rows
from mixfa.models.factor.coordinates import Coordinates
from mixfa.models.factor.model import FactorModel
from mixfa.models.factor.moments import CompleteRows, pairwise_correlation
from mixfa.models.factor.posterior import Posterior
from mixfa.models.factor.rows import Rows, chunk_rows
from mixfa.models.factor.states import pairwise_cost, state_sum_cost
from mixfa.models.objective import STARTS_AT_ONCE, Objective


@dataclass(frozen=True)
class FactorBatch:
    """Rows whose weights sum to one."""

    complete: CompleteRows | None
    incomplete: list[tuple[Rows, Tensor]]
    log_jacobian: Tensor


class FactorObjective(Objective[FactorBatch]):
    """The mean negative log-likelihood. The arguments are those of ``Coordinates``."""

    def __init__(
        self,
        model: FactorModel,
        frozen_loadings: Collection[int] = (),
        frozen_heads: Collection[int] = (),
    ) -> None:
        super().__init__()
        self.model = model
        self.coordinates = Coordinates(model, frozen_loadings, frozen_heads)

    def prepare(self, values: Tensor, weights: Tensor) -> FactorBatch:
        model, layout = self.model, self.model.layout
        weights = weights / weights.sum()
        log_jacobian = weights @ model.log_jacobian(values)
        gappy = values.isnan().any(1)
        complete = None
        if not gappy.all():
            complete = CompleteRows.summarise(*model.split(values[~gappy]), weights[~gappy], layout)

        values, weights = merge_equal_rows(values[gappy], weights[gappy])
        standard, codes = model.split(values)
        incomplete = [
            (Rows.prepare(standard[rows], codes[rows], layout), weights[rows])
            for rows in chunk_rows(codes, layout, model.n_components, STARTS_AT_ONCE)
            if len(rows)
        ]
        return FactorBatch(complete, incomplete, log_jacobian)

    def forward(self, points: Tensor, batch: FactorBatch) -> Iterator[Tensor]:
        weights = self.coordinates(points)
        loss = self.model.log_normaliser(weights) - batch.log_jacobian
        if batch.complete is not None:
            loss = loss - batch.complete.log_evidence(weights)
        for number, (rows, row_weights) in enumerate(batch.incomplete):
            if number:
                yield loss
                weights, loss = self.coordinates(points), torch.zeros_like(loss)
            loss = loss - Posterior.given(weights, rows).log_evidence() @ row_weights
        yield loss

    def store(self, point: Tensor) -> None:
        self.coordinates.store(point)

    def neighbours(self, point: Tensor) -> Tensor:
        """The point with one column's loadings reversed, for each column.

        Under equal norms a loading cannot shrink through zero, and at rank 1 it cannot turn
        either, so local optima mostly differ by such reversals.
        """
        layout = self.model.layout
        if not self.model.equal_norms:
            return super().neighbours(point)
        places = torch.arange(len(layout.columns), device=point.device)
        signs = torch.where(layout.entry_place == places[:, None], -1.0, 1.0)
        loadings = self.coordinates(point).loadings * signs[..., None]
        return self.coordinates.point_at(loadings, self.coordinates.margins(point))

    def starts(
        self, values: Tensor, weights: Tensor, count: int, generator: torch.Generator
    ) -> Tensor:
        """The leading eigenvectors of the correlations, then random blends of all of them."""
        layout, rank = self.model.layout, self.model.n_components
        correlation, spread = pairwise_correlation(*self.model.split(values), weights, layout)
        strengths, axes = torch.linalg.eigh(correlation.nan_to_num())
        strengths, axes = strengths.flip(0).clamp_min(1e-3), layout.oriented(axes.flip(1))
        blends = axes.new_empty(count, len(axes), rank).normal_(generator=generator)
        blends[0] = torch.eye(len(axes), rank) / strengths[:, None] ** 1.5 + 1e-4 * blends[0]
        loadings = layout.centred((axes * strengths**2) @ blends)
        # Beyond this norm, the discrete columns would lock one another into a few states.
        variance = float(spread[layout.n_continuous :].square().nansum())
        norm = min(0.5, rank / max(variance, 1e-9))
        scale = (norm / layout.squared_norms(loadings)).sqrt()
        return self.coordinates.point_at(loadings * layout.per_entry(scale))

    def seconds_a_start(self, values: Tensor) -> float:
        """A rough cost of one evaluation. Computed and not timed, so that fits are repeatable."""
        layout = self.model.layout
        gappy = values[values.isnan().any(1)]
        missing = layout.codes(gappy).isnan() * values.new_tensor(layout.levels)
        gaps = float(pairwise_cost(missing.sum(1), missing.clamp_min(1).prod(1)).sum())
        return 1e-9 * (state_sum_cost(layout.levels) + gaps + 300 * len(gappy) + 15 * gappy.numel())
