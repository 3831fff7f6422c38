"""Fitting under the normal prior, with a quadrature that is refined until it is precise enough."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.errors import warn
from mixfa.estimators.core.optimise import fit_gradient
from mixfa.estimators.core.result import Convergence
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.improper import TRIAL_FLOORS, improper_columns
from mixfa.estimators.factor.record import Outcome
from mixfa.estimators.factor.refitting import Refitter
from mixfa.models.classical import NormalFactorModel, NormalObjective
from mixfa.models.classical.constraints import NOTHING_FROZEN, Frozen
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.objective import EXPLOITED_ERROR, FLOORS, Floors, NormalBatch
from mixfa.models.classical.rules import FINEST_LEVEL, PILOT_LEVEL, Rule
from mixfa.models.classical.scale import restore_scale

# Of the mean log-likelihood per row. Most of the error is the same for all nearby weights, so it
# moves the estimates by far less than it moves the likelihood.
_MAX_ERROR, _MAX_SAMPLED_ERROR = 1e-3, 2e-3
_MAX_CHECKED_ROWS = 5000
_MAX_PILOT_ROWS = 4000
_MIN_PILOT_SAVING = 3.0
_SAMPLED_TOL = 1e-4  # below this gradient a step gains less than a sampled rule's own error


@dataclass(frozen=True)
class NormalFitter:
    """The estimator's settings for the optimiser.

    A *trial* only has to find whether the likelihood has a proper maximum, and that maximum if so.
    It keeps the items' slopes from running far, and does not refine its rule for an improper one.
    """

    penalty_weight: float
    max_iter: int
    tol: float
    adam: tuple[int, float] | None
    is_trial: bool = False

    def fit(
        self,
        module: NormalFactorModel,
        rows: TrainingRows,
        label: str,
        other_starts: Collection[GroupModel] = (),
        frozen: Frozen = NOTHING_FROZEN,
    ) -> Outcome:
        """From the module's weights, which it replaces. It also sets the module's ``level``."""
        broadcast, curve, n_iter = rows.process_group.broadcast, list[tuple[int, float]](), 0
        while True:
            rule, start = broadcast(module.rule(module.level)), copy.deepcopy(module.state_dict())
            log_likelihood, progress = self._run(module, rule, rows, label, other_starts, frozen)
            curve += [(n_iter + step, value) for step, value in progress["curve"]]
            n_iter += progress["n_iter"]
            error = broadcast(integration_error(module, rule, rows.values, rows.weights))
            limit = _MAX_SAMPLED_ERROR if rule.is_sampled else _MAX_ERROR
            is_astray = error > EXPLOITED_ERROR
            if abs(error) <= limit or not (progress["converged"] or is_astray):
                break
            if self.is_trial and broadcast(bool(improper_columns(module))):
                break
            if module.level + 1 == FINEST_LEVEL:
                warn(
                    f"The integration error is {abs(error):.0e} per row even with {len(rule):,} "
                    "nodes. Some columns are nearly free of noise: raise shrinkage, or use fewer "
                    "factors.",
                    RuntimeWarning,
                )
                break
            module.level += 1
            if is_astray:
                module.load_state_dict(start)
            else:
                other_starts = ()
        log_likelihood -= error
        if frozen is NOTHING_FROZEN:
            if restore_scale(module, rows.values, rows.weights, self.penalty_weight):
                log_likelihood = mean_log_likelihood(module, rows.values, rows.weights)
            module.canonicalise()
        progress["n_iter"], progress["curve"] = n_iter, curve
        sums = [["factors", rule.method, 1 if rule.is_exact else len(rule), abs(error)]]
        return Outcome(log_likelihood, progress, sums)

    def _run(
        self,
        module: NormalFactorModel,
        rule: Rule,
        rows: TrainingRows,
        label: str,
        other_starts: Collection[GroupModel],
        frozen: Frozen,
    ) -> tuple[float, Convergence]:
        coordinates = Coordinates(module, rows.values, rows.weights, frozen)
        floors = TRIAL_FLOORS if self.is_trial else FLOORS
        objective = NormalObjective(coordinates, rule, self.penalty_weight, floors)
        points = [coordinates.current_point(), *map(coordinates.point_of, other_starts)]
        return fit_gradient(
            objective,
            torch.stack(points),
            rows,
            f"{label}/log_likelihood",
            max_iter=self.max_iter,
            tol=max(self.tol, _SAMPLED_TOL) if rule.is_sampled else self.tol,
            adam=self.adam,
            pilot=None if self.adam else _pilot(objective, rows),
        )


def _pilot(objective: NormalObjective, rows: TrainingRows) -> NormalBatch | None:
    """A coarser rule on fewer rows, if that saves most of an evaluation."""
    module, rule = objective.coordinates.model, objective.rule
    if rule.is_exact:
        return None
    coarse, count = module.rule(PILOT_LEVEL), min(len(rows.values), _MAX_PILOT_ROWS)
    if module.seconds(rule, len(rows.values)) < _MIN_PILOT_SAVING * module.seconds(coarse, count):
        return None
    chosen = _some_rows(len(rows.values), count)
    return objective.prepare(rows.values[chosen], rows.weights[chosen], coarse)


def _some_rows(n_rows: int, count: int) -> Tensor:
    """At random, since a table may be sorted or periodic."""
    return torch.randperm(n_rows, generator=torch.Generator().manual_seed(0))[:count]


@torch.no_grad()
def mean_log_likelihood(module: NormalFactorModel, values: Tensor, weights: Tensor) -> float:
    """Under the module's finer rule."""
    return float(weights @ module.log_prob(values) / weights.sum())


@torch.no_grad()
def integration_error(
    module: NormalFactorModel, rule: Rule, values: Tensor, weights: Tensor
) -> float:
    """The mean log-likelihood under ``rule``, less that under the module's finer one."""
    if rule.is_exact:
        return 0.0
    chosen = _some_rows(len(values), _MAX_CHECKED_ROWS)
    differences = module.log_prob(values[chosen], rule) - module.log_prob(values[chosen])
    return float(weights[chosen] @ differences / weights[chosen].sum())


class Refit(NamedTuple):
    """A module at its optimum for some rows, whose weights add up to the sample size."""

    module: NormalFactorModel
    released: frozenset[int]  # the columns that share nothing between the groups
    total: float  # the log-likelihood of all rows
    n_parameters: int
    converged: bool


def objective_at(
    module: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    shrinkage: float = 0.0,
    released: Collection[int] = (),
    floors: Floors = FLOORS,
    frozen: Frozen = NOTHING_FROZEN,
) -> NormalObjective:
    """On a copy of the module, on the CPU, whose present weights are the point 0."""
    module = copy.deepcopy(module).cpu()
    module.lacking = module.lacking_in(values)
    coordinates, rule = (
        Coordinates(module, values, weights, frozen, released),
        module.rule(module.level),
    )
    return NormalObjective(coordinates, rule, shrinkage / float(weights.sum()), floors)


def weights_on_scale(
    objective: NormalObjective, values: Tensor, point: Tensor, weights: Tensor
) -> Tensor:
    """The flat (groups, weights) at a resample's optimum, after the last step of a fit."""
    model, index = objective.coordinates.model, objective.coordinates.index
    objective.store(point)
    restore_scale(model, values, weights, objective.penalty_weight)
    return torch.stack([index.flatten(group) for group in model.groups])


def refit(
    refitter: Refitter,
    module: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    invariance: str | None = None,
    released: Collection[int] = (),
    floors: Floors = FLOORS,
    frozen: Frozen = NOTHING_FROZEN,
) -> Refit:
    """Fit a copy with no penalty, from the module's weights and perhaps under other constraints.

    No Trainer runs.
    """
    module = copy.copy(module)
    module.invariance = invariance or module.invariance
    objective = objective_at(module, values, weights, 0.0, released, floors, frozen)
    batch, coordinates = objective.prepare(values, weights), objective.coordinates
    start = coordinates.current_point()[None]
    points, converged = refitter.minimise(objective, lambda x, _: objective(x, batch), start)
    with torch.no_grad():
        mean = objective.unlogged_penalty(points[0]) - sum(objective(points, batch))
    objective.store(points[0])
    total, count = float(mean * weights.sum()), coordinates.index.n_identified
    return Refit(coordinates.model, frozenset(released), total, count, bool(converged))
