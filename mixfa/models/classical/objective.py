"""The marginal likelihood under a normal prior, as an optimiser sees it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.classical.batches import Bundle, Chunk, NormalBatch
from mixfa.models.classical.cells import Cells
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.integrals import log_likelihoods, shared_table, total_log_likelihood
from mixfa.models.classical.model import NormalFactorModel
from mixfa.models.classical.rules import Rule
from mixfa.models.classical.table import Kind
from mixfa.models.factor.layout import CONTINUOUS_FLOOR, DISCRETE_FLOOR
from mixfa.models.objective import Objective, Refits
from mixfa.utils.chunks import row_slices
from mixfa.utils.distinct import merge_equal_rows
from mixfa_kernels.quadrature import total_log_marginal

_BARRIER = 10.0
# An optimum is rejected if its rule overestimates the log-likelihood per row by more than this.
EXPLOITED_ERROR = 0.05


class Floors(NamedTuple):
    """The uniquenesses below which a barrier is added to the loss."""

    continuous: float = CONTINUOUS_FLOOR
    discrete: float = DISCRETE_FLOOR


FLOORS, NO_FLOORS = Floors(), Floors(1e-300, 1e-300)


class NormalObjective(Objective[NormalBatch]):
    """The mean negative log-likelihood, plus a penalty that keeps each column's noise.

    A standardised column of numbers with noise variance ψ adds ``penalty_weight`` · (1/ψ − 1), as
    under the mixture prior. An entry of a discrete column adds ``penalty_weight`` · c, where c is
    Var(predictor) / noise variance. The noise of a probit is 1 and that of a logit 1.702², and a
    categorical level counts twice. The penalty is averaged over the groups. A barrier keeps each
    uniqueness 1 / (1 + c) near or above its floor, even with no penalty. The log-density of the
    prior on each free guessing parameter is subtracted, over the number of rows.

    Parameters
    ----------
    coordinates : Coordinates
    rule : Rule
        The quadrature, which stays the same throughout a fit.
    penalty_weight : float
        The estimator's ``shrinkage`` divided by the number of rows.
    floors : Floors
    n_rows : float, optional
        The sample size. Without it the priors on guessing do not count.
    """

    scoring_cost = 0.2
    multipliers: Tensor  # (groups, entries)
    log_limits: Tensor  # (groups, entries)
    prior_weights: Tensor  # (groups, guessing parameters)

    def __init__(
        self,
        coordinates: Coordinates,
        rule: Rule,
        penalty_weight: float = 0.0,
        floors: Floors = FLOORS,
        n_rows: float = math.inf,
    ) -> None:
        super().__init__()
        self.coordinates, self.rule, self.penalty_weight = coordinates, rule, penalty_weight
        layout = coordinates.model.layout
        limits = torch.full_like(layout.entry_weight, -math.log(floors.discrete))
        limits[: layout.n_continuous] = -math.log(floors.continuous)
        multipliers = penalty_weight * (1 + (layout.entry_centring > 0)).to(limits)
        # A group that has no answers to a column must not penalise parameters that others share.
        is_answered = coordinates.model.answered()[0][:, layout.columns[layout.entry_place]]
        limits = torch.where(is_answered, limits, torch.inf)
        self.register_buffer("multipliers", multipliers * is_answered, persistent=False)
        self.register_buffer("log_limits", limits, persistent=False)
        # A parameter that several groups share has its prior only once.
        free = coordinates.free
        source = free.source[:, free.table.kind == Kind.GUESSING]
        shares = (source < free.count) / source.flatten().bincount()[source].to(limits)
        self.register_buffer("prior_weights", shares / n_rows, persistent=False)

    @property
    def model(self) -> NormalFactorModel:
        return self.coordinates.model

    def prepare(self, values: Tensor, weights: Tensor, rule: Rule | None = None) -> NormalBatch:
        """Merge equal rows, and reduce complete Gaussian ones to their moments."""
        weights, rule, chunks = weights / weights.sum(), rule or self.rule, []
        model = self.coordinates.model
        row_size = max(map(model.row_size, (rule, self.rule)))  # ``trusts_pilot`` uses both
        for number, group in enumerate(model.groups):
            is_member = model.group_of(values) == number
            rows, shares, parts = values[is_member], weights[is_member], []
            is_complete = ~rows.isnan().any(1)
            if model.is_gaussian and not model.covariates and is_complete.sum() > 2 * rows.shape[1]:
                cells = Cells.prepare(group, rows[is_complete])
                if not len(cells.intervals.row):
                    parts.append(cells.with_same_moments(shares[is_complete]))
                    rows, shares = rows[~is_complete], shares[~is_complete]
            if len(rows) and not group.continuous:
                rows, shares = merge_equal_rows(rows, shares)
            if len(rows) or not parts:
                slices = row_slices(len(rows), row_size)
                parts += [(Cells.prepare(group, rows[at]), shares[at]) for at in slices]
            chunks += [Chunk(number, *part, None, i == 0) for i, part in enumerate(parts)]
        return NormalBatch(chunks, rule, sum(model.layout.levels), row_size)

    def prepare_rows(self, values: Tensor, weights: Tensor) -> NormalBatch:
        """Prepare a batch in which no rows are merged."""
        model, chunks = self.coordinates.model, []
        row_size = model.row_size(self.rule)
        for number, group in enumerate(model.groups):
            (members,) = (model.group_of(values) == number).nonzero(as_tuple=True)
            for i, part in enumerate(row_slices(len(members), row_size)):
                rows = members[part]
                cells = Cells.prepare(group, values[rows])
                chunks.append(Chunk(number, cells, weights[rows] / weights.sum(), rows, i == 0))
        return NormalBatch(chunks, self.rule, sum(model.layout.levels), row_size)

    def forward(self, points: Tensor, batch: NormalBatch) -> Iterator[Tensor]:
        return self._terms(points, [batch] * len(points))

    def _terms(self, points: Tensor, batches: list[NormalBatch]) -> Iterator[Tensor]:
        """Evaluate one start at a time, since a user's head takes one set of parameters."""
        for start, batch in enumerate(batches):
            for bundle in batch.bundles:
                loss = self._loss(self.coordinates(points[start]), bundle, batch.rule)
                yield pad(loss[None], (start, len(points) - start - 1))

    def _loss(self, parameters: Tensor, bundle: Bundle, rule: Rule) -> Tensor:
        """Compute a bundle's part of the loss, from every group's ``parameters``."""
        coordinates, numbers = self.coordinates, [chunk.group for chunk in bundle.chunks]
        if rule.is_shared:
            tables, *parts = coordinates.call_each(
                numbers, parameters[numbers], lambda x: (shared_table(x, rule), *self._penalised(x))
            )
            total = total_log_marginal(bundle.slots, tables.flatten(0, 1), bundle.weights)[0]
        else:
            each = [
                coordinates.call(chunk.group, own, partial(self._evaluate, chunk, rule))
                for chunk, own in zip(bundle.chunks, parameters[numbers], strict=True)
            ]
            totals, *parts = map(torch.stack, zip(*each, strict=True))
            total = totals.sum()
        counted = [i for i, chunk in enumerate(bundle.chunks) if chunk.has_penalty]
        return self._penalties(numbers, *parts)[counted].sum() - total

    def _evaluate(self, chunk: Chunk, rule: Rule, group: GroupModel) -> tuple[Tensor, ...]:
        total = total_log_likelihood(group, chunk.cells, chunk.weights, rule)
        return total, *self._penalised(group)

    def _penalised(self, group: GroupModel) -> tuple[Tensor, ...]:
        """Compute the noise's precisions, each c, a path prior's barrier and the log-priors."""
        precisions = group.noise_variances().reciprocal()
        ratios = group.whitened()[0].square().sum(1) * precisions
        barrier = group.path_prior.barrier() if self.model.table.has_paths else ratios.new_zeros(())
        log_priors = torch.cat([ratios.new_zeros(0), *(x.log_prior() for x in group.guessing)])
        return precisions, ratios, barrier, log_priors

    def _penalties(self, numbers: int | list[int], *parts: Tensor) -> Tensor:
        """Turn the `_penalised` parts of one group, or of several, into their penalties."""
        (precisions, ratios, barrier, log_priors), count = parts, self.model.layout.n_continuous
        excess = (ratios.log1p() - self.log_limits[numbers]).clamp_min(0.0)
        penalised = torch.cat([precisions[..., :count] - 1, ratios[..., count:]], -1)
        total = (penalised * self.multipliers[numbers] + _BARRIER * excess.square()).sum(-1)
        of_priors = (self.prior_weights[numbers] * log_priors).sum(-1)
        return self.model.group_shares[numbers] * (total + barrier) - of_priors

    def penalty(self, number: int, group: GroupModel) -> Tensor:
        """Compute one group's part of the penalty and of the barrier."""
        return self._penalties(number, *self._penalised(group))

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        """Compute the penalty at a single point."""
        numbers = list(range(len(self.model.groups)))
        parts = self.coordinates.call_each(numbers, self.coordinates(points), self._penalised)
        return self._penalties(numbers, *parts).sum()

    @torch.no_grad()
    def row_log_likelihoods(self, point: Tensor, chunk: Chunk) -> Tensor:
        evaluate = partial(log_likelihoods, cells=chunk.cells, rule=self.rule)
        return self.coordinates.call(chunk.group, self.coordinates(point)[chunk.group], evaluate)

    @torch.no_grad()
    def trusts_pilot(self, point: Tensor, batch: NormalBatch) -> bool:
        """Check that the coarse rule has not overestimated the likelihood of steep slopes."""
        coarse, fine = (
            sum(self(point[None], replace(batch, rule=x))) for x in (batch.rule, self.rule)
        )
        return bool(fine - coarse < EXPLOITED_ERROR)

    def store(self, point: Tensor) -> None:
        self.coordinates.store(point)

    def refits(self, values: Tensor, weights: Tensor) -> Refits:
        """Return the objective in which start i weighs the rows by ``weights[i]``."""
        batch = self.prepare_rows(values, weights[0])
        batches = [
            replace(batch, chunks=[c._replace(weights=shares[c.rows]) for c in batch.chunks])
            for shares in weights / weights.sum(1, keepdim=True)
        ]
        return lambda points, starts: self._terms(points, [batches[i] for i in starts.tolist()])

    def elements_per_refit(self, values: Tensor) -> int:
        """Count the elements that one refit holds: its row weights and its L-BFGS history."""
        return 2 * len(values) + 200 * self.coordinates.size
