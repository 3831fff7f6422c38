"""The factor model's loss for the optimiser, and its starting points."""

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
from mixfa.models.conjugate.parameters import FactorParameters
from mixfa.models.conjugate.plans import EXACT, FIT_BUDGET, ROW_BUDGET, Plan, choose_plan, sum_cost
from mixfa.models.conjugate.posterior import Posterior
from mixfa.models.conjugate.rows import Rows, chunk_rows
from mixfa.models.conjugate.starts import Spectrum, equal_loadings, gaussian_loadings
from mixfa.models.conjugate.states import log_sum_with_error
from mixfa.models.objective import MAX_STARTS_PER_CALL, Objective, Refits
from mixfa.utils.distinct import distinct_rows, merge_equal_rows

_MAX_REVERSALS = 32
_DISCRETE_PENALTY = 4.0
_MANY_LEVELS = 16
_WIDE_PRIOR = 10.0  # as a variance


@dataclass(frozen=True)
class FactorBatch:
    """A table prepared for the loss, with row weights that sum to one.

    Each row is in exactly one of ``complete``, ``incomplete`` and ``fused``.

    Attributes
    ----------
    complete : CompleteRows or None
        The sufficient statistics of the complete rows.
    incomplete : list of (Rows, Tensor)
        Chunks of rows with missing cells, each with its row weights.
    log_jacobian : Tensor
        The mean log-Jacobian of the columns' transforms, which does not depend on the parameters.
    normaliser : Plan
        How the normaliser is computed.
    fused : FusedLoss or None
        The part of the loss that compiled loops compute, including the penalty.
    """

    complete: CompleteRows | None
    incomplete: list[tuple[Rows, Tensor]]
    log_jacobian: Tensor
    normaliser: Plan
    fused: FusedLoss | None

    @property
    def is_all_fused(self) -> bool:
        """Whether the compiled loops compute the whole loss.

        No row's sum has more states than the normaliser. So if the loops take the normaliser, they
        take every incomplete row too.
        """
        return self.fused is not None and self.fused.has_normaliser and self.complete is None

    def of_starts(self, starts: Tensor) -> "FactorBatch":
        """Select some starts, from a batch that has different row weights for each start."""
        return FactorBatch(
            self.complete and self.complete.of_starts(starts),
            [(rows, by_start[starts]) for rows, by_start in self.incomplete],
            self.log_jacobian[starts],
            self.normaliser,
            self.fused and self.fused.of_starts(starts),
        )


class FactorObjective(Objective[FactorBatch]):
    """The mean negative log-likelihood, plus a penalty that keeps the uniquenesses off zero.

    A standardised continuous column with noise variance ψ adds ``penalty_weight`` · (1/ψ − 1)
    (Martin and McDonald, 1975). A ridge penalty on its loadings would also keep ψ positive, but
    with many columns it would inflate the scale of the factors.

    A discrete column has no ψ, so each row λ of its loadings adds ``penalty_weight`` · m ‖λ‖². The
    multiplier m is 4 for a binary or ordinal column. It is 8 for each centred level of a
    categorical column, so that one with two levels has the same penalty as a binary column.

    Parameters
    ----------
    model, frozen_loadings, frozen_heads, added
        As for `Coordinates`.
    penalty_weight : float, default=0.0
        The estimator's ``shrinkage`` divided by the number of rows.
    """

    # Nearly collinear columns need hundreds. Starts that are cut short count as distinct optima,
    # and each must then be finished on the exact loss.
    pilot_evaluations = 1000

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

    def prepare(self, values: Tensor, sample_weight: Tensor, fuses: bool = True) -> FactorBatch:
        """Prepare the rows. Without ``fuses``, the loss uses no compiled loop."""
        return self._batch(*_gaps_merged(values, sample_weight), MAX_STARTS_PER_CALL, fuses)

    def batch_of_moments(self, rows: CompleteRows, normaliser: Plan) -> FactorBatch:
        """Prepare a pilot fit to moments alone. Its loss omits the log-Jacobian, a constant."""
        none = rows.weight.new_zeros(0, len(self.model.layout.columns))
        batch = self._batch(none, none[:, 0], MAX_STARTS_PER_CALL, complete=rows)
        return replace(batch, normaliser=normaliser)

    def _batch(
        self,
        values: Tensor,
        sample_weight: Tensor,
        copies: int,
        fuses: bool = True,
        complete: CompleteRows | None = None,
    ) -> FactorBatch:
        """Divide the rows between compiled loops and tensor operations, for ``copies`` points.

        The loops run only if ``fuses``, on the CPU, and with nothing frozen. They take the
        incomplete rows whose missing cells have few enough states, and the complete rows' moments
        unless the table is wide.

        ``sample_weight`` is (rows,), or (starts, rows) to weight the rows differently for each
        start. ``complete`` gives the moments if ``values`` has no complete row.
        """
        model, layout, rank = self.model, self.model.layout, self.model.n_components
        shares = sample_weight / sample_weight.sum(-1, keepdim=True)
        log_jacobian, has_gaps = shares @ model.log_jacobian(values), values.isnan().any(1)
        if not has_gaps.all():
            standard, codes = model.split(values[~has_gaps])
            complete = CompleteRows.summarise(standard, codes, shares[..., ~has_gaps], layout)
        standard, codes = model.split(values[has_gaps])
        shares, fused = shares[..., has_gaps], None
        if fuses and values.is_cpu and not self.coordinates.any_frozen:
            listed, is_narrow = is_listed(codes, layout), len(model.raw_loadings) <= MAX_ENTRIES
            fused = FusedLoss.prepare(
                self.coordinates,
                self.penalty_weight * self.entry_penalty,
                self.penalty_weight,
                complete if is_narrow else None,
                standard[listed],
                codes[listed],
                shares[..., listed],
            )
            complete = None if is_narrow else complete
            standard, codes, shares = standard[~listed], codes[~listed], shares[..., ~listed]
        incomplete = [
            (Rows.prepare(standard[rows], codes[rows], layout, rank, copies), shares[..., rows])
            for rows in (chunk_rows(codes, layout, rank, copies) if len(codes) else [])
        ]
        return FactorBatch(complete, incomplete, log_jacobian, model.plan(FIT_BUDGET), fused)

    def refits(self, values: Tensor, sample_weight: Tensor) -> Refits:
        """Return the loss of a batch of refits, in which start i uses ``sample_weight[i]``."""
        batch = self._batch(values, sample_weight, len(sample_weight))
        return lambda points, starts: self(points, batch.of_starts(starts))

    def elements_per_refit(self, values: Tensor) -> int:
        """Estimate the numbers that one refit keeps in memory.

        They are its row weights, its moments, the normaliser's tables and its L-BFGS history.
        """
        size, exact = len(self.model.raw_loadings), self.model.plan(FIT_BUDGET) == EXACT
        tables = 16 * round(math.prod(self.model.layout.levels) ** (2 / 3)) if exact else 0
        return len(values) + 2 * size**2 + tables + 200 * sum(self.coordinates.sizes)

    def forward(self, points: Tensor, batch: FactorBatch) -> Iterator[Tensor]:
        fused = batch.fused
        loss = -batch.log_jacobian if fused is None else fused(points) - batch.log_jacobian
        if batch.is_all_fused:
            yield loss
            return
        parameters = self.coordinates(points)
        if fused is None or not fused.has_normaliser:
            problem = parameters.logits, parameters.vectors, self.model.layout.levels
            loss = loss + log_sum_with_error(*problem, batch.normaliser)[0]
        if fused is None and self.penalty_weight:
            loss = loss + self._penalty_at(parameters)
        if batch.complete is not None:
            loss = loss - batch.complete.log_evidence(parameters)
        for number, (rows, row_weights) in enumerate(batch.incomplete):
            if number:  # each further chunk gets a new graph, so that the last one can be freed
                yield loss
                parameters, loss = self.coordinates(points), torch.zeros_like(loss)
            loss = loss - (Posterior.given(parameters, rows).log_evidence() * row_weights).sum(-1)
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

    def loss_noise(self, batch: FactorBatch) -> float:
        return batch.normaliser.noise

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        return self._penalty_at(self.coordinates(points))

    def _penalty_at(self, parameters: FactorParameters) -> Tensor:
        ridge = parameters.loadings.square().sum(-1) @ self.entry_penalty
        return self.penalty_weight * (ridge + (-parameters.log_noise_variance).expm1().sum(-1))

    def store(self, point: Tensor) -> None:
        self.coordinates.store(point)

    def neighbours(self, point: Tensor) -> Tensor:
        """Return one new start for each column: this point with that column's loadings negated.

        Under equal norms a loading cannot shrink through zero, and with one factor it cannot rotate
        either. So local optima differ mostly by such reversals. A wide table gets them only with
        one factor, and only for the columns that agree least with the first eigenvector of the
        correlations.
        """
        layout, loadings = self.model.layout, self.coordinates(point).loadings
        wide = len(layout.columns) > _MAX_REVERSALS
        if not self.model.equal_norms or (wide and self.model.n_components > 1):
            return super().neighbours(point)
        places = torch.arange(len(layout.columns), device=point.device)
        if wide:
            agreement = layout.sum_by_place(loadings * self.first_axis, layout.entry_place)[:, 0]
            places = (agreement * agreement.sum().sign()).argsort()[:_MAX_REVERSALS]
        signs = torch.where(layout.entry_place == places[:, None], -1.0, 1.0)
        margins = self.coordinates.margins(point)
        return self.coordinates.point_at(loadings * signs[..., None], margins)

    def starts(
        self, values: Tensor, sample_weight: Tensor, count: int, generator: torch.Generator
    ) -> Tensor:
        """Return ``count`` starting points, of shape (count, size).

        The first has the leading eigenvectors of the entries' correlations as loadings. The others
        have random combinations of all the eigenvectors, which favour those with large eigenvalues.
        """
        return self.starts_from(self.spectrum(values, sample_weight), count, generator)

    def spectrum(self, values: Tensor, sample_weight: Tensor) -> Spectrum:
        model = self.model
        return Spectrum.of(*model.split(values), sample_weight, model.layout, model.n_components)

    def starts_from(self, spectrum: Spectrum, count: int, generator: torch.Generator) -> Tensor:
        layout, rank = self.model.layout, self.model.n_components
        self.first_axis = spectrum.axes[:, :1].clone()
        combinations = spectrum.combinations(count, rank, generator)
        scaled = gaussian_loadings if self.is_ill_conditioned(spectrum) else equal_loadings
        return self.coordinates.point_at(scaled(spectrum, combinations, layout))

    def is_ill_conditioned(self, spectrum: Spectrum) -> bool:
        """Say whether the fit needs `gaussian_loadings` as its starts.

        It does if many discrete columns make the prior wide, or if a sampled loss is too noisy for
        small steps. Otherwise `equal_loadings` are better, as they reach more of the local optima.
        """
        model, plan = self.model, self.model.plan(FIT_BUDGET)
        if plan.method != "lattice":
            return plan.method == "sampling"
        return bool(spectrum.prior_axes(model.layout, model.n_components)[1][0] > _WIDE_PRIOR)

    def needs_preconditioner(self, spectrum: Spectrum) -> bool:
        """A column of many levels needs one too, as its entries' variances are far from 1."""
        has_many_levels = max(self.model.layout.levels, default=0) >= _MANY_LEVELS
        return has_many_levels or self.is_ill_conditioned(spectrum)

    def gap_plans(self, values: Tensor) -> list[tuple[Plan, tuple[int, ...], int]]:
        """List the plan, the shape and the number of rows of each shape of missing cells."""
        layout, rank = self.model.layout, self.model.n_components
        missing = layout.codes(values).isnan()
        sizes = missing[missing.any(1)] * torch.tensor(layout.levels, dtype=torch.int16)
        sizes = sizes.sort(descending=True).values
        examples, shape_of_row = distinct_rows(sizes)
        shapes = [tuple(filter(None, row)) for row in sizes[examples].tolist()]
        counts = zip(shapes, shape_of_row.bincount().tolist(), strict=True)
        return [(choose_plan(shape, rank, ROW_BUDGET), shape, count) for shape, count in counts]

    @torch.no_grad()
    def stored_log_likelihood(self, values: Tensor, sample_weight: Tensor) -> float:
        """Return the mean log-likelihood of the rows under the model's current parameters.

        It uses the same normaliser as predictions do, which may be more accurate than the fit's.
        """
        batch, stored = self.prepare(values, sample_weight, fuses=False), self.model.weights()
        total = batch.log_jacobian - self.model.log_normaliser(stored)
        if batch.complete is not None:
            total += batch.complete.log_evidence(stored)
        for rows, row_weights in batch.incomplete:
            total += Posterior.given(stored, rows).log_evidence() @ row_weights
        return float(total)

    @torch.no_grad()
    def audit(self, values: Tensor) -> list[list]:
        """List how the sums over states are computed, as [sum, method, count, error].

        The error is a tolerance for a lattice, and a standard error for sampling.
        """
        model, stored = self.model, self.model.weights()
        plans = {"normaliser in the fit": model.plan(FIT_BUDGET), "normaliser": model.plan()}
        if len(set(plans.values())) == 1:
            del plans["normaliser in the fit"]
        lines: list[list] = []
        for name, plan in plans.items():
            _, error = model.log_normaliser_with_error(stored, plan)
            # A lattice that proves too large falls back on sampling.
            used_method = "sampling" if isinstance(error, Tensor) else plan.method
            lines.append([name, used_method, 1, float(error)])
        gaps = self.gap_plans(values)
        for method in dict.fromkeys(plan.method for plan, _, _ in gaps):
            used = [(plan.tolerance, count) for plan, _, count in gaps if plan.method == method]
            error = self._largest_sampling_error(values) if method == "sampling" else max(used)[0]
            lines.append(["gaps", method, sum(count for _, count in used), error])
        return lines

    def _largest_sampling_error(self, values: Tensor) -> float:
        batch = self.prepare(values, values.new_ones(len(values)), fuses=False)
        stored = self.model.weights()
        return max(Posterior.given(stored, rows).sampling_error() for rows, _ in batch.incomplete)

    def seconds_per_start(self, values: Tensor) -> float:
        """Estimate the seconds that one evaluation of the loss and its gradient takes."""
        model, incomplete = self.model, values[values.isnan().any(1)]
        sums = [(model.plan(FIT_BUDGET), model.layout.levels, 1), *self.gap_plans(incomplete)]
        rank, n_discrete = model.n_components, max(1, len(model.layout.levels))
        cost = sum(n * sum_cost(plan, part, rank, len(part) / n_discrete) for plan, part, n in sums)
        return 1e-9 * (cost + 300 * len(incomplete) + 15 * incomplete.numel())


def _gaps_merged(values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Merge identical incomplete rows into one row that has their total weight."""
    has_gaps = values.isnan().any(1)
    if not has_gaps.any():
        return values, sample_weight
    merged, totals = merge_equal_rows(values[has_gaps], sample_weight[has_gaps])
    return torch.cat([values[~has_gaps], merged]), torch.cat([sample_weight[~has_gaps], totals])
