"""Optimising the classical model, with a quadrature that is refined until it is precise enough."""

import copy
from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.errors import warn, warn_of_cost
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import Convergence, FitResult
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.core.training_score import mean_log_likelihood
from mixfa.estimators.core.weights import has_dominant_weight
from mixfa.estimators.factor.improper import improper_columns, lasting_heywood_cases
from mixfa.estimators.factor.record import FactorRecord, Outcome
from mixfa.estimators.factor.settings import Settings
from mixfa.models.classical import NormalFactorModel, NormalObjective
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.expansion import ExpandedCoordinates
from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.objective import EXPLOITED_ERROR, FLOORS, Floors, NormalBatch
from mixfa.models.classical.rules import FINEST_ORDER, PILOT_ORDER, Rule
from mixfa.models.classical.scale import restore_scale
from mixfa.utils.distinct import distinct_cells

ClassicalFit = FitResult[NormalFactorModel, FactorRecord]

TRIAL_FLOORS = Floors(discrete=0.04)  # just past the uniqueness at which an item counts as improper
# The integration error allowed in the mean log-likelihood per row. Most of it is the same for all
# nearby parameters, so it moves the estimates by far less than it moves the likelihood.
_MAX_ERROR, _MAX_SAMPLED_ERROR = 1e-3, 2e-3
# One row's density has no maximum, so a fit that one row outweighs would creep on to the end.
_MAX_DOMINATED_ITER = 200
_MAX_CHECKED_ROWS = 5000
_TYPICAL_EVALUATIONS = 50
_MAX_PILOT_ROWS = 4000
_MIN_PILOT_SAVING = 3.0
_SAMPLED_TOL = 1e-4  # below this gradient a step gains less than the error of a sampled rule


class _TrialObjective(NormalObjective):
    """The likelihood of one group, for a fit that is of no use unless its maximum is proper."""

    @torch.no_grad()
    def has_diverged(self, before: Tensor, after: Tensor) -> bool:
        coordinates, model = self.coordinates, self.model
        first, second = (
            coordinates.call(0, coordinates(point)[0], lambda _: model.uniquenesses())
            for point in (before, after)
        )
        return not set(lasting_heywood_cases(first, second, model.layout)) <= set(
            coordinates.frozen.loadings
        )


@dataclass(frozen=True)
class Fitter:
    """Fits modules to one set of rows, under a Trainer."""

    settings: Settings
    rows: TrainingRows
    label: str  # the prefix of the logged curve
    n_rows: float  # the sample size, by which the penalty is divided
    other_starts: Collection[GroupModel] = ()
    frozen: Frozen = NOTHING_FROZEN
    coordinates: Callable[..., Coordinates] = ExpandedCoordinates

    def fit(self, module: NormalFactorModel, shrinkage: float, is_trial: bool = False) -> Outcome:
        """Start from the module's parameters, and replace them and its ``order``.

        A *trial* only has to find out whether the likelihood has a proper maximum, and to reach it
        if so. It keeps the items' slopes from diverging far, and stops once the same numeric
        columns stay improper.
        """
        rows, starts, penalty_weight = self.rows, self.other_starts, shrinkage / self.n_rows
        broadcast, curve, n_iter = rows.process_group.broadcast, list[tuple[int, float]](), 0
        if not module.groups[0].continuous:
            module.n_rows = len(distinct_cells(rows.values)[0])
            is_gap = module.split(rows.values)[1].isnan()
            module.density = 1 - int(is_gap.sum()) / max(is_gap.numel(), 1)
        _warn_if_slow(module, len(rows.values), self.settings.max_iter)
        while True:
            rule, start = broadcast(module.rule(module.order)), copy.deepcopy(module.state_dict())
            coordinates = self.coordinates(module, rows.values, rows.weights, self.frozen)
            kind, floors = (
                (_TrialObjective, TRIAL_FLOORS) if is_trial else (NormalObjective, FLOORS)
            )
            objective = kind(coordinates, rule, penalty_weight, floors, self.n_rows)
            log_likelihood, progress = self._run(objective, starts)
            curve += [(n_iter + step, value) for step, value in progress["curve"]]
            n_iter += progress["n_iter"]
            if is_trial and self.improper(module):
                return Outcome(log_likelihood, progress, [])
            error = broadcast(_integration_error(module, rule, rows.values, rows.weights))
            limit = _MAX_SAMPLED_ERROR if rule.is_sampled else _MAX_ERROR
            is_exploited = error > EXPLOITED_ERROR
            if abs(error) <= limit or not (progress["converged"] or is_exploited):
                break
            if module.order + 1 == FINEST_ORDER:
                warn(
                    f"The integration error is {abs(error):.0e} per row even with {len(rule):,} "
                    "nodes. Some columns are nearly free of noise: raise shrinkage, or use fewer "
                    "factors.",
                    RuntimeWarning,
                )
                break
            module.order += 1
            if is_exploited:
                module.load_state_dict(start)
            else:
                starts = ()
        log_likelihood -= error
        if self.frozen is NOTHING_FROZEN and module.table.has_standard_factors:
            if restore_scale(module, rows.values, rows.weights, penalty_weight):
                log_likelihood = mean_log_likelihood(module, rows.values, rows.weights)
            module.canonicalise()
        progress["n_iter"], progress["curve"] = n_iter, curve
        sums = [["factors", rule.method, 1 if rule.is_exact else len(rule), abs(error)]]
        return Outcome(log_likelihood, progress, sums)

    def improper(self, module: NormalFactorModel) -> list[int]:
        """Find the improper columns that this fit could have changed."""
        found = [x for x in improper_columns(module) if x not in self.frozen.loadings]
        return self.rows.process_group.broadcast(found)

    def _run(
        self, objective: NormalObjective, other_starts: Collection[GroupModel]
    ) -> tuple[float, Convergence]:
        coordinates, settings = objective.coordinates, self.settings
        points = [coordinates.current_point(), *map(coordinates.point_of, other_starts)]
        max_iter = settings.max_iter
        if objective.model.groups[0].continuous and has_dominant_weight(self.rows.weights):
            max_iter = min(max_iter, _MAX_DOMINATED_ITER)
        return fit_gradient(
            objective,
            torch.stack(points),
            self.rows,
            f"{self.label}/log_likelihood",
            max_iter=max_iter,
            tol=max(settings.tol, _SAMPLED_TOL) if objective.rule.is_sampled else settings.tol,
            adam=settings.adam,
            pilot=None if settings.adam else _pilot(objective, self.rows),
        )


def _warn_if_slow(module: NormalFactorModel, n_rows: int, max_iter: int) -> None:
    rule, n_groups = module.rule(module.order), len(module.groups)
    if n_groups > 1 and n_rows < (count := module.n_free_parameters()):
        cause = (
            f"{n_rows:,} rows in {n_groups:,} groups cannot settle {count:,} parameters, so the "
            "fit may run until max_iter"
        )
        fix = 'Merge small groups, or let them share parameters with invariance="scalar".'
        warn_of_cost(max_iter * module.seconds(rule, n_rows), cause, fix)
    elif not rule.is_exact:
        cause = f"each step sums {len(rule):,} nodes for each of {n_rows:,} rows"
        fix = "Fit a sample of the rows, ask for fewer factors, or use MMFA."
        warn_of_cost(_TYPICAL_EVALUATIONS * module.seconds(rule, n_rows), cause, fix)


def _pilot(objective: NormalObjective, rows: TrainingRows) -> NormalBatch | None:
    """Prepare a coarser rule on fewer rows, if that saves most of an evaluation."""
    module, rule = objective.model, objective.rule
    if rule.is_exact:
        return None
    coarse, count = module.rule(PILOT_ORDER), min(len(rows.values), _MAX_PILOT_ROWS)
    if module.seconds(rule, len(rows.values)) < _MIN_PILOT_SAVING * module.seconds(coarse, count):
        return None
    chosen = _some_rows(len(rows.values), count)
    return objective.prepare(rows.values[chosen], rows.weights[chosen], coarse)


def _some_rows(n_rows: int, count: int) -> Tensor:
    """Choose them at random, since a table may be sorted or periodic."""
    return torch.randperm(n_rows, generator=torch.Generator().manual_seed(0))[:count]


@torch.no_grad()
def _integration_error(
    module: NormalFactorModel, rule: Rule, values: Tensor, weights: Tensor
) -> float:
    """Subtract the mean log-likelihood under the module's finer rule from that under ``rule``."""
    if rule.is_exact:
        return 0.0
    chosen = _some_rows(len(values), _MAX_CHECKED_ROWS)
    differences = module.log_prob(values[chosen], rule) - module.log_prob(values[chosen])
    return float(weights[chosen] @ differences / weights[chosen].sum())
