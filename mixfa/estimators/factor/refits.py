"""Further fits that start from the estimate, for tests and the bootstrap. No Trainer runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from mixfa.errors import DataError, warn
from mixfa.models.objective import Objective, Refits
from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.distinct import merge_equal_rows
from mixfa.utils.progress import phase, tracked

_TOL = 1e-5  # a smaller gradient moves nothing that a standard error or a test could show
_MAX_BATCH = 256


def minimise(
    objective: Objective, terms: Refits, starts: Tensor, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Return the optimum from each of ``starts``, and a mask of those that converged."""
    from mixfa.training.resampling import refit

    tol, noise = max(_TOL, objective.gradient_noise / 3), objective.gradient_noise
    return refit(terms, starts, max_iter, tol, max(math.sqrt(_TOL), noise))


@phase("refitting")
@torch.no_grad()
def refit(
    objective: Objective, starts: Tensor, values: Tensor, weights: Tensor, max_iter: int
) -> tuple[Tensor, float, bool]:
    """Fit these rows, and store the best optimum in the objective's model.

    Returns that point, its loss, and whether it converged.
    """
    batch = objective.prepare(values, weights)
    points, converged = minimise(objective, lambda x, _: objective(x, batch), starts, max_iter)
    losses = torch.stack(list(objective(points, batch))).sum(0)
    best = losses.nan_to_num(math.inf).argmin()
    objective.store(points[best])
    return points[best], float(losses[best]), bool(converged[best])


@dataclass(frozen=True)
class Bootstrap:
    """A plan for resampling rows.

    A frequency weight is that many rows to draw from. A survey weight stays with its one row. With
    ``clusters``, a number from 0 for each row, whole clusters are drawn, with their rows' weights.
    """

    values: Tensor
    weights: Tensor
    is_survey: bool
    count: int
    rng: np.random.Generator
    device: torch.device  # where the refits run; all other tensors are on the CPU
    max_iter: int
    clusters: Tensor | None = None

    def optima(
        self, objective: Any, finish: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    ) -> Tensor:
        """Refit each resample, and stack the optima of those that converged.

        The objective must have ``coordinates``, ``refits`` and ``elements_per_refit``. ``finish``
        maps an optimum, the rows and their resampled weights to what is returned in its place.
        """
        population = self._population()
        values, start = population[0], objective.to(self.device).coordinates.current_point()
        uploaded = values.to(self.device)
        size = min(_MAX_BATCH, rows_per_chunk(objective.elements_per_refit(values), 2**24))
        found = []
        for batch in self._batches(size, *population[1:]):
            terms = objective.refits(uploaded, batch.to(self.device))
            starts = start.repeat(len(batch), 1)
            points, converged = minimise(objective, terms, starts, self.max_iter)
            kept = zip(points[converged].cpu(), batch[converged.cpu()], strict=True)
            found += [finish(x, values, weights) if finish else x for x, weights in kept]
        objective.cpu()
        return self._stacked(found)

    def apply(self, estimate: Callable[[Tensor, Tensor], Tensor | None]) -> Tensor:
        """Stack ``estimate`` of the rows and each resample's weights, unless it gives None."""
        population = self._population()
        found = (
            estimate(population[0], weights) for (weights,) in self._batches(1, *population[1:])
        )
        return self._stacked([x for x in found if x is not None])

    def _batches(
        self, size: int, probabilities: np.ndarray, n_drawn: int, carried: Tensor
    ) -> Iterator[Tensor]:
        """Yield the rows' weights in at most ``size`` resamples at a time."""
        batches = np.array_split(np.arange(self.count), math.ceil(self.count / size))
        for batch in tracked(batches):
            counts = torch.from_numpy(self.rng.multinomial(n_drawn, probabilities, len(batch)))
            yield carried * (counts if self.clusters is None else counts[:, self.clusters])

    def _stacked(self, found: list[Tensor]) -> Tensor:
        fix = "Raise max_iter, or use fewer factors."
        if len(found) < 2:
            raise FloatingPointError(f"The refits did not converge. {fix}")
        if len(found) < self.count:
            warn(
                f"{self.count - len(found)} of {self.count} refits did not converge and were left "
                f"out, so the intervals may be too short. {fix}",
                ConvergenceWarning,
            )
        return torch.stack(found)

    def _population(self) -> tuple[Tensor, np.ndarray, int, Tensor]:
        """Return the rows, their chances, the size of a resample, and the weight of one draw."""
        if self.is_survey or self.clusters is not None:
            count = len(self.values) if self.clusters is None else int(self.clusters.max()) + 1
            return self.values, np.full(count, 1 / count), count, self.weights
        values, weights = merge_equal_rows(self.values, self.weights)
        if (n_drawn := round(float(weights.sum()))) < len(values):
            raise DataError(
                f"The weights add up to {n_drawn}, which is fewer than the rows, so they are not "
                "frequencies. Set weighting='survey'."
            )
        return values, (weights / weights.sum()).numpy(), n_drawn, torch.ones_like(weights)
