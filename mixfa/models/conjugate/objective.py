"""The factor model's likelihood as an optimiser sees it, and where the optimiser should start."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mixfa.models.conjugate.coordinates import Coordinates
from mixfa.models.conjugate.fused.loss import MAX_ENTRIES, FusedLoss
from mixfa.models.conjugate.fused.schedule import is_listed
from mixfa.models.conjugate.model import FactorModel
from mixfa.models.conjugate.moments import CompleteRows
from mixfa.models.conjugate.plans import EXACT, FIT_BUDGET, ROW_BUDGET, Plan, choose_plan, sum_cost
from mixfa.models.conjugate.posterior import Posterior
from mixfa.models.conjugate.rows import Rows, chunk_rows
from mixfa.models.conjugate.states import log_sum_with_error
from mixfa.models.factor.entry_table import pairwise_correlation
from mixfa.models.factor.layout import FactorWeights
from mixfa.models.objective import MAX_STARTS_PER_CALL, Objective, Refits
from mixfa.utils.distinct import distinct_rows, merge_equal_rows

_MAX_REVERSALS = 32
_DISCRETE_PENALTY = 4.0


@dataclass(frozen=True)
class FactorBatch:
    """Rows whose weights sum to one. Those in ``fused`` are in no other part."""

    complete: CompleteRows | None
    incomplete: list[tuple[Rows, Tensor]]
    log_jacobian: Tensor
    normaliser: Plan
    fused: FusedLoss | None

    @property
    def is_all_fused(self) -> bool:
        """No row's sum is longer than the normaliser, so ``incomplete`` is then empty too."""
        return self.fused is not None and self.fused.has_normaliser and self.complete is None

    def of_starts(self, starts: Tensor) -> "FactorBatch":
        """For a batch that has a row of weights for each start."""
        return FactorBatch(
            self.complete and self.complete.of_starts(starts),
            [(rows, by_start[starts]) for rows, by_start in self.incomplete],
            self.log_jacobian[starts],
            self.normaliser,
            self.fused and self.fused.of_starts(starts),
        )


class FactorObjective(Objective[FactorBatch]):
    """The mean negative log-likelihood, plus a penalty that keeps each column's noise.

    A standardised continuous column with noise variance ψ adds ``penalty_weight`` · (1/ψ − 1),
    which keeps ψ off zero (Martin and McDonald, 1975). A ridge on its loadings would do that too,
    but over many columns it would stretch the factors. A discrete column has no ψ, so each row λ of
    its loadings adds ``penalty_weight`` · m ‖λ‖². The multiplier m is 4 for a binary or ordinal
    column. It is 8 for each centred level of a categorical column, which for two levels is the
    binary column's penalty.

    Parameters
    ----------
    model, frozen_loadings, frozen_heads, added
        As for ``Coordinates``.
    penalty_weight : float
        The estimator's ``shrinkage`` divided by the number of rows.
    """

    first_axis: Tensor
    entry_penalty: Tensor

    def __init__(
        self,
        model: FactorModel,
        frozen_loadings: Collection[int] = (),
        frozen_heads: Collection[int] = (),
        added: tuple[Tensor, Tensor] | None = None,
        penalty_weight: float = 0.0,
    ) -> None:
        super().__init__()
        self.model, self.penalty_weight = model, penalty_weight
        self.coordinates = Coordinates(model, frozen_loadings, frozen_heads, added)
        if draws := model.plan(FIT_BUDGET).n_draws:
            self.gradient_noise = 10 / math.sqrt(draws)
        layout = model.layout
        multipliers = _DISCRETE_PENALTY * (1 + (layout.entry_centring > 0)).to(layout.entry_weight)
        multipliers[: layout.n_continuous] = 0.0
        self.register_buffer("entry_penalty", multipliers, persistent=False)
        self.register_buffer("first_axis", model.loadings().detach()[:, :1], persistent=False)

    def prepare(self, values: Tensor, weights: Tensor) -> FactorBatch:
        return self._batch(*_gaps_merged(values, weights), MAX_STARTS_PER_CALL, self._fuses(values))

    def _unfused_batch(self, values: Tensor, weights: Tensor) -> FactorBatch:
        return self._batch(*_gaps_merged(values, weights), MAX_STARTS_PER_CALL, fuses=False)

    def _fuses(self, values: Tensor) -> bool:
        """Whether the compiled loops apply."""
        return values.is_cpu and not self.coordinates.any_frozen

    def batch_of_moments(self, rows: CompleteRows, normaliser: Plan) -> FactorBatch:
        """For a pilot. Its loss lacks the Jacobian of the columns' transforms, a constant."""
        none = rows.weight.new_zeros(0, len(self.model.layout.columns))
        batch = self._assemble(rows, none, none[:, 0], MAX_STARTS_PER_CALL, self._fuses(none))
        return replace(batch, normaliser=normaliser)

    def _batch(self, values: Tensor, weights: Tensor, copies: int, fuses: bool) -> FactorBatch:
        model, complete = self.model, None
        weights, has_gaps = weights / weights.sum(-1, keepdim=True), values.isnan().any(1)
        if not has_gaps.all():
            complete = CompleteRows.summarise(
                *model.split(values[~has_gaps]), weights[..., ~has_gaps], model.layout
            )
        batch = self._assemble(complete, values[has_gaps], weights[..., has_gaps], copies, fuses)
        return replace(batch, log_jacobian=weights @ model.log_jacobian(values))

    def _assemble(
        self,
        complete: CompleteRows | None,
        with_gaps: Tensor,
        weights: Tensor,
        copies: int,
        fuses: bool,
    ) -> FactorBatch:
        """Give the compiled loops what they can take, and the tensor operations the rest."""
        model, layout, rank = self.model, self.model.layout, self.model.n_components
        (standard, codes), fused = model.split(with_gaps), None
        if fuses:
            listed, is_narrow = is_listed(codes, layout), len(model.raw_loadings) <= MAX_ENTRIES
            fused = FusedLoss.prepare(
                self.coordinates,
                self.penalty_weight * self.entry_penalty,
                self.penalty_weight,
                complete if is_narrow else None,
                standard[listed],
                codes[listed],
                weights[..., listed],
            )
            complete = None if is_narrow else complete
            standard, codes, weights = standard[~listed], codes[~listed], weights[..., ~listed]
        incomplete = [
            (Rows.prepare(standard[rows], codes[rows], layout, rank, copies), weights[..., rows])
            for rows in (chunk_rows(codes, layout, rank, copies) if len(codes) else [])
        ]
        zero = weights.new_zeros(())
        return FactorBatch(complete, incomplete, zero, model.plan(FIT_BUDGET), fused)

    def refits(self, values: Tensor, weights: Tensor) -> Refits:
        """The objective when start i weighs the rows by ``weights[i]``."""
        batch = self._batch(values, weights, len(weights), self._fuses(values))
        return lambda points, starts: self(points, batch.of_starts(starts))

    def elements_per_refit(self, values: Tensor) -> int:
        """What one of those holds: its weights, its moments, its sum and its L-BFGS history."""
        size, exact = len(self.model.raw_loadings), self.model.plan(FIT_BUDGET) == EXACT
        tables = 16 * round(math.prod(self.model.layout.levels) ** (2 / 3)) if exact else 0
        return len(values) + 2 * size**2 + tables + 200 * sum(self.coordinates.sizes)

    def forward(self, points: Tensor, batch: FactorBatch) -> Iterator[Tensor]:
        fused = batch.fused
        loss = -batch.log_jacobian if fused is None else fused(points) - batch.log_jacobian
        if batch.is_all_fused:
            yield loss
            return
        weights = self.coordinates(points)
        if fused is None or not fused.has_normaliser:
            problem = weights.logits, weights.vectors, self.model.layout.levels
            loss = loss + log_sum_with_error(*problem, batch.normaliser)[0]
        if fused is None and self.penalty_weight:
            loss = loss + self._penalty_at(weights)
        if batch.complete is not None:
            loss = loss - batch.complete.log_evidence(weights)
        for number, (rows, row_weights) in enumerate(batch.incomplete):
            if number:
                yield loss
                weights, loss = self.coordinates(points), torch.zeros_like(loss)
            loss = loss - (Posterior.given(weights, rows).log_evidence() * row_weights).sum(-1)
        yield loss

    def losses_and_gradient(
        self,
        points: Tensor,
        batch: FactorBatch,
        backward: Callable[[Tensor], None] = Tensor.backward,
    ) -> tuple[Tensor, Tensor]:
        if batch.fused is None or not batch.is_all_fused:
            return super().losses_and_gradient(points, batch, backward)
        losses, gradient = batch.fused.losses_and_gradient(points)
        return losses - batch.log_jacobian, gradient

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        return self._penalty_at(self.coordinates(points))

    def _penalty_at(self, weights: FactorWeights) -> Tensor:
        ridge = weights.loadings.square().sum(-1) @ self.entry_penalty
        return self.penalty_weight * (ridge + (-weights.log_noise_variance).expm1().sum(-1))

    def store(self, point: Tensor) -> None:
        self.coordinates.store(point)

    def neighbours(self, point: Tensor) -> Tensor:
        """The point with one column's loadings reversed, for each column.

        Under equal norms a loading cannot shrink through zero, and at rank 1 it cannot rotate
        either, so local optima mostly differ by such reversals.
        """
        layout, loadings = self.model.layout, self.coordinates(point).loadings
        wide = len(layout.columns) > _MAX_REVERSALS
        if not self.model.equal_norms or (wide and self.model.n_components > 1):
            return super().neighbours(point)
        places = torch.arange(len(layout.columns), device=point.device)
        if wide:  # only those that agree least with the correlations' first eigenvector
            agreement = layout.sum_by_place(loadings * self.first_axis, layout.entry_place)[:, 0]
            places = (agreement * agreement.sum().sign()).argsort()[:_MAX_REVERSALS]
        signs = torch.where(layout.entry_place == places[:, None], -1.0, 1.0)
        return self.coordinates.point_at(
            loadings * signs[..., None], self.coordinates.margins(point)
        )

    def starts(
        self, values: Tensor, weights: Tensor, count: int, generator: torch.Generator
    ) -> Tensor:
        """The leading eigenvectors of the correlations, then random combinations of all of them."""
        layout, rank = self.model.layout, self.model.n_components
        correlation, deviations = pairwise_correlation(*self.model.split(values), weights, layout)
        eigenvalues, axes = torch.linalg.eigh(correlation.nan_to_num())
        eigenvalues, axes = eigenvalues.flip(0).clamp_min(1e-3), layout.oriented(axes.flip(1))
        self.first_axis = axes[:, :1].clone()
        combinations = axes.new_empty(count, len(axes), rank).normal_(generator=generator)
        combinations[0] = (
            torch.eye(len(axes), rank) / eigenvalues[:, None] ** 1.5 + 1e-4 * combinations[0]
        )
        loadings = layout.centred((axes * eigenvalues**2) @ combinations)
        # Beyond this norm, the discrete columns would lock one another into a few states.
        variance = float(deviations[layout.n_continuous :].square().nansum())
        norm = min(0.5, rank / max(variance, 1e-9))
        scale = (norm / layout.squared_norms(loadings)).sqrt()
        return self.coordinates.point_at(loadings * layout.per_entry(scale))

    def gap_plans(self, values: Tensor) -> list[tuple[Plan, tuple[int, ...], int]]:
        """For each shape of missing discrete cells: its plan, levels and number of rows."""
        layout, rank = self.model.layout, self.model.n_components
        missing = layout.codes(values).isnan()
        sizes = missing[missing.any(1)] * torch.tensor(layout.levels, dtype=torch.int16)
        sizes = sizes.sort(descending=True).values
        examples, shape_of_row = distinct_rows(sizes)
        shapes = [tuple(filter(None, row)) for row in sizes[examples].tolist()]
        counts = zip(shapes, shape_of_row.bincount().tolist(), strict=True)
        return [(choose_plan(shape, rank, ROW_BUDGET), shape, count) for shape, count in counts]

    @torch.no_grad()
    def stored_log_likelihood(self, values: Tensor, weights: Tensor) -> float:
        """The mean per row, with the sums that predictions use, which may be more precise."""
        batch, stored = self._unfused_batch(values, weights), self.model.weights()
        total = batch.log_jacobian - self.model.log_normaliser(stored)
        if batch.complete is not None:
            total += batch.complete.log_evidence(stored)
        for rows, row_weights in batch.incomplete:
            total += Posterior.given(stored, rows).log_evidence() @ row_weights
        return float(total)

    @torch.no_grad()
    def audit(self, values: Tensor) -> list[list]:
        """Lines of (sum, method, count, error)."""
        model, layout, weights = self.model, self.model.layout, self.model.weights()
        plans = {"normaliser in the fit": model.plan(FIT_BUDGET), "normaliser": model.plan()}
        if len(set(plans.values())) == 1:
            del plans["normaliser in the fit"]
        found = [
            log_sum_with_error(weights.logits, weights.vectors, layout.levels, p)
            for p in plans.values()
        ]
        lines: list[list] = [
            [name, "sampling" if isinstance(error, Tensor) else plan.method, 1, float(error)]
            for (name, plan), (_, error) in zip(plans.items(), found, strict=True)
        ]
        gaps = self.gap_plans(values)
        for method in dict.fromkeys(plan.method for plan, _, _ in gaps):
            used = [(plan.tolerance, count) for plan, _, count in gaps if plan.method == method]
            error = self._largest_sampling_error(values) if method == "sampling" else max(used)[0]
            lines.append(["gaps", method, sum(count for _, count in used), error])
        return lines

    def _largest_sampling_error(self, values: Tensor) -> float:
        batch = self._unfused_batch(values, values.new_ones(len(values)))
        weights = self.model.weights()
        return max(Posterior.given(weights, rows).sampling_error() for rows, _ in batch.incomplete)

    def seconds_per_start(self, values: Tensor) -> float:
        """A rough cost of one evaluation."""
        model, incomplete = self.model, values[values.isnan().any(1)]
        sums = [(model.plan(FIT_BUDGET), model.layout.levels, 1), *self.gap_plans(incomplete)]
        cost = sum(
            count * sum_cost(plan, levels, model.n_components) for plan, levels, count in sums
        )
        return 1e-9 * (cost + 300 * len(incomplete) + 15 * incomplete.numel())


def _gaps_merged(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The same table, in which equal rows with gaps are one row of their total weight."""
    has_gaps = values.isnan().any(1)
    if not has_gaps.any():
        return values, weights
    merged, totals = merge_equal_rows(values[has_gaps], weights[has_gaps])
    return torch.cat([values[~has_gaps], merged]), torch.cat([weights[~has_gaps], totals])
