"""Further fits that start from the estimate, for tests and the bootstrap. No Trainer runs."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.conjugate import FactorModel, FactorObjective
from mixfa.models.objective import Objective, Refits

_TOL = 1e-5  # a smaller gradient moves nothing that a standard error or a test could show


@dataclass(frozen=True)
class Refitter:
    """The settings of an estimator that its refits share."""

    shrinkage: float
    max_iter: int

    def objective(self, module: FactorModel, n_rows: float) -> FactorObjective:
        """On a copy of the module, on the CPU."""
        # The paper's model has no penalty, whatever weight a file of format 2 records for it.
        weight = 0.0 if module.equal_norms else self.shrinkage / n_rows
        return FactorObjective(copy.deepcopy(module).cpu(), penalty_weight=weight)

    def minimise(
        self, objective: Objective, terms: Refits, starts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each start's optimum, and whether it converged."""
        from mixfa.training.resampling import refit

        tol, noise = max(_TOL, objective.gradient_noise / 3), objective.gradient_noise
        return refit(terms, starts, self.max_iter, tol, max(math.sqrt(_TOL), noise))

    def refit(
        self, module: FactorModel, values: Tensor, weights: Tensor, fresh_start: bool = False
    ) -> tuple[FactorModel, bool]:
        """A copy of the module at its optimum for these rows, and whether that converged."""
        objective = self.objective(module, float(weights.sum()))
        starts = objective.coordinates.current_point()[None]
        if fresh_start:
            generator = torch.Generator().manual_seed(0)
            starts = torch.cat([starts, objective.starts(values, weights, 1, generator)])
        batch = objective.prepare(values, weights)
        points, converged = self.minimise(objective, lambda x, _: objective(x, batch), starts)
        with torch.no_grad():
            losses = torch.stack(list(objective(points, batch))).sum(0)
        best = losses.nan_to_num(math.inf).argmin()
        objective.store(points[best])
        return objective.model, bool(converged[best])
