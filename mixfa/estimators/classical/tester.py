"""Refitting the classical model under other constraints, for tests of fit and of groups."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor
from torch.nn.functional import pad

from mixfa.estimators.core.training_score import mean_log_likelihood
from mixfa.estimators.factor.assessment import FitTester, Group, Relaxation
from mixfa.estimators.factor.gaussian_test import GaussianGroup
from mixfa.estimators.factor.refits import refit
from mixfa.models.classical import NormalFactorModel, NormalObjective
from mixfa.models.classical.coordinates import Coordinates
from mixfa.models.classical.free import NOTHING_FROZEN, Frozen
from mixfa.models.classical.information import Information
from mixfa.models.classical.moments import joint_moments
from mixfa.models.classical.objective import FLOORS, NO_FLOORS, Floors
from mixfa.models.classical.specification import Specification
from mixfa.models.classical.table import Kind
from mixfa.models.classical.units import tie_multipliers
from mixfa.models.factor.entry_table import EntryTable
from mixfa.models.factor.fit_indices import PostponedError, UntestableError
from mixfa.models.factor.likelihood_ratio import Gaussian
from mixfa.models.factor.paths import PathStructure, selection_of


def objective_at(
    module: NormalFactorModel,
    values: Tensor,
    weights: Tensor,
    shrinkage: float = 0.0,
    floors: Floors = FLOORS,
    specification: Specification | None = None,
    frozen: Frozen = NOTHING_FROZEN,
) -> NormalObjective:
    """Make an objective on a copy of the module, on the CPU, whose point 0 is that module."""
    module = module.copy_for(values, specification)
    coordinates, rule = Coordinates(module, values, weights, frozen), module.rule(module.order)
    n_rows = float(weights.sum())
    return NormalObjective(coordinates, rule, shrinkage / n_rows, floors, n_rows)


class Refit(NamedTuple):
    """A module at its optimum for a tester's rows."""

    module: NormalFactorModel
    total: float  # the log-likelihood of all rows
    n_parameters: int
    converged: bool
    objective: float  # what was maximised: the total, with the log-density of any prior


class RatioTest(NamedTuple):
    chi2: float
    df: int

    @property
    def p_value(self) -> float:
        return float(chi2.sf(self.chi2, self.df)) if self.df else math.nan


@dataclass
class ClassicalTester(FitTester[NormalFactorModel]):
    """It remembers its refit of each specification, as tests of groups need many of them twice."""

    floors: Floors = FLOORS
    has_heavy_tails: bool = False
    _fits: dict[Specification, Refit] = field(default_factory=dict, init=False)
    _traces: dict[tuple[Specification, Specification], float] = field(
        default_factory=dict, init=False
    )

    @property
    def converged(self) -> bool:
        """Whether all refits so far have."""
        return all(found.converged for found in self._fits.values())

    @torch.no_grad()
    def fit(
        self, start: NormalFactorModel, specification: Specification, max_iter: int | None = None
    ) -> Refit:
        """Fit a copy of ``start`` under these constraints."""
        if specification not in self._fits:
            rows = self.values, self.weights
            objective = objective_at(start, *rows, 0.0, self.floors, specification)
            coordinates = objective.coordinates
            point, loss, converged = refit(
                objective, coordinates.current_point()[None], *rows, max_iter or self.max_iter
            )
            total = float((objective.unlogged_penalty(point) - loss) * self.weights.sum())
            count = coordinates.free.n_identified
            maximum = -float(loss * self.weights.sum())
            self._fits[specification] = Refit(objective.model, total, count, converged, maximum)
        return self._fits[specification]

    def ratio(self, constrained: Refit, free: Refit) -> RatioTest:
        """Test one fit against another, in which it is nested.

        Under survey weights or heavy tails the likelihood ratio is divided by its mean design
        effect. That is what freeing the constraints adds to N tr(H⁻¹J), for each degree of freedom.
        Both traces are taken at the constrained estimate (Satorra and Bentler, 2010). With each at
        its own estimate, their difference is so noisy that the test rejects too often.

        Under a prior the likelihoods are not at their maxima. The fits then share their guessing,
        so that they have the same prior, and the ratio is that of the posteriors at their modes.
        """
        gain = free.total - constrained.total
        if free.module.specification.shares_guessing:
            gain = free.objective - constrained.objective
        statistic = max(2 * gain, 0.0)
        df = free.n_parameters - constrained.n_parameters
        if (self.are_frequencies and not self.has_heavy_tails) or not df:
            return RatioTest(statistic, df)
        at = constrained.module
        under_constraints = self._trace(at, at.specification)
        effect = (self._trace(at, free.module.specification) - under_constraints) / df
        if effect <= 0:  # far from the free model's optimum its Hessian may be indefinite
            effect = under_constraints / constrained.n_parameters
        return RatioTest(statistic / effect, df)

    def _trace(self, at: NormalFactorModel, under: Specification) -> float:
        if (key := (at.specification, under)) not in self._traces:
            rows = self.values, self.weights
            objective = objective_at(at, *rows, 0.0, NO_FLOORS, under)
            found = Information.measure(objective, *rows, True, self.are_frequencies)
            self._traces[key] = found.effective_parameters or 0.0
        return self._traces[key]

    def gradient_seconds(self, module: NormalFactorModel) -> float:
        return module.seconds(module.rule(module.order), len(self.values))

    def maximise(self, module: NormalFactorModel) -> tuple[NormalFactorModel, bool]:
        found = self.fit(module, module.specification)
        return found.module, found.converged

    def mean_log_likelihood(self, module: NormalFactorModel, weights: Tensor) -> float:
        return mean_log_likelihood(module, self.values, weights)

    def groups(self, module: NormalFactorModel) -> list[Group]:
        if module.group_column is None:
            return [Group(self.entry_table(module), Gaussian(*joint_moments(module.groups[0])))]
        labels, found = module.group_of(self.values), []
        for number, group in enumerate(module.groups):
            rows = self.values[labels == number], self.weights[labels == number]
            found.append(Group(EntryTable.of(module, *rows), Gaussian(*joint_moments(group))))
        return found

    def gaussian_groups(
        self, module: NormalFactorModel, groups: list[Group]
    ) -> list[GaussianGroup]:
        free, table, found = module.free_parameters(), module.table, []
        # The padding stands for a parameter that its head does not let a fit change.
        numbers = pad(free.source, (0, 1), value=free.count)
        multipliers = pad(tie_multipliers(module.groups[0], table), (0, 1), value=1.0)
        blocks, places = table.unflatten(torch.arange(len(table.kind))), module.layout.columns
        by_column = [table.find(x, places) for x in (Kind.INTERCEPT, Kind.RESIDUAL_VARIANCE)]
        for number, (rows, (mean, covariance)) in enumerate(groups):
            (columns,) = module.answered()[0][number, places].nonzero(as_tuple=True)
            parts = [blocks["raw_loadings"][columns], blocks["prior.mean"]]
            parts += [blocks["prior.raw_covariance"], *(x[columns] for x in by_column)]
            order, group = torch.cat([part.flatten() for part in parts]), module.groups[number]
            structure = PathStructure.of_factors(
                Gaussian(mean[columns], covariance[columns[:, None], columns]),
                group.slopes()[columns],
                Gaussian(group.prior.mean, group.prior.covariance()),
                selection_of(numbers[number, order], free.count) * multipliers[number, order, None],
            )
            found.append(GaussianGroup(rows, columns, structure))
        return found

    def relax(self, module: NormalFactorModel, groups: list[Group]) -> Relaxation:
        given = module.specification
        pattern = None if module.table.is_exploratory else module.table.pattern
        if (relaxed := given.relaxed()) == given:
            return Relaxation([group.moments.covariance for group in groups], pattern)
        # Small groups may leave the relaxed model without a maximum, which it would seek for long.
        # Its steps are counted and not predicted, so it may take as many as the whole fit.
        max_iter = int(min(2 * self.max_seconds / self.gradient_seconds(module), self.max_iter))
        constrained, free = self.fit(module, given), self.fit(module, relaxed, max_iter)
        if not free.converged and max_iter < self.max_iter:
            raise PostponedError
        if not free.converged:
            name = "unconstrained" if given.parameters else "configural"
            raise UntestableError(f"the {name} model did not converge")
        covariances = [joint_moments(group)[1] for group in free.module.groups]
        ratio = self.ratio(constrained, free)
        what = "the constraints" if given.parameters else f"{given.invariance} invariance"
        remark = f", plus the likelihood ratio of {what}" if ratio.df else ""
        return Relaxation(covariances, pattern, ratio if ratio.df else (0.0, 0), remark)
