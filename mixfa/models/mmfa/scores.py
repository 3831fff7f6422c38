"""Tools for optimising the rows' scores: a penalised quadratic step, and a line search."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.models.integration.laplace import STEP_REDUCTION, decreased, newton_step

_MAX_SWEEPS = 200
_SWEEP_TOL = 1e-13


def batched_matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply symmetric matrices, (rows or 1, n, n), by vectors, (rows, n)."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (matrices * vectors[:, None]).sum(2)


def with_one(scores: Tensor) -> Tensor:
    """s = (c, 1): the scores with a last element of one, whose loading is the offset."""
    return torch.nn.functional.pad(scores, (0, 1), value=1.0)


@dataclass(frozen=True)
class Penalty:
    """The non-smooth part of the scores' prior. It is falsy if there is none.

    Attributes
    ----------
    lasso : float, default=0.0
        The weight of the L1 penalty.
    nonnegative : bool, default=False
        Whether the scores are constrained to be at least zero.
    """

    lasso: float = 0.0
    nonnegative: bool = False

    def __bool__(self) -> bool:
        return self.lasso > 0 or self.nonnegative

    def cost(self, scores: Tensor) -> Tensor | float:
        """lasso · ‖c‖₁ for each row of (rows, K)."""
        return self.lasso * scores.abs().sum(1) if self.lasso else 0.0

    def step(self, scores: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        """Compute the proximal Newton step Δ, which without a penalty is H⁻¹g."""
        if not self:
            return newton_step(scores, gradient, curvature)
        return self.coordinate_ascent(scores, gradient, curvature) - scores

    def coordinate_ascent(
        self,
        scores: Tensor,
        gradient: Tensor,
        curvature: Tensor,
        max_sweeps: int = _MAX_SWEEPS,
        stop_early: bool = True,
    ) -> Tensor:
        """Maximise gᵀΔ − ½ Δᵀ H Δ − lasso · ‖c + Δ‖₁, and return c + Δ.

        Each coordinate becomes c_k + g_k / H_kk, soft-thresholded at lasso / H_kk. The scores c
        and the gradient g are (rows, K), and the curvature H is (rows or 1, K, K). The test
        for ``stop_early`` synchronises a device after every sweep.
        """
        scores, gradient = scores.clone(), gradient.clone()
        for _ in range(max_sweeps):
            previous = scores.clone()
            for axis in range(scores.shape[1]):
                diagonal = curvature[:, axis, axis]
                optimum = scores[:, axis] + gradient[:, axis] / diagonal
                sign = optimum.sign().clamp_min(0.0) if self.nonnegative else optimum.sign()
                new = sign * (optimum.abs() - self.lasso / diagonal).clamp_min(0.0)
                gradient -= (new - scores[:, axis])[:, None] * curvature[:, axis]
                scores[:, axis] = new
            if stop_early and not ((scores - previous).abs() > _SWEEP_TOL).any():
                break
        return scores


def backtrack(
    objective: Callable[[Tensor, Tensor], Tensor],
    rows: Tensor,
    start: Tensor,
    start_value: Tensor,
    trial: Tensor,
    trial_value: Tensor,
    max_backtracks: int,
) -> None:
    """Quarter each of these rows' steps, in place, until its objective is no lower than at first.

    Parameters
    ----------
    objective : callable
        Takes row indices and their scores, and returns a value for each row.
    rows : Tensor
        The indices of the rows whose step lowered the objective.
    start, start_value : Tensor
        All rows' scores and objectives before the step.
    trial, trial_value : Tensor
        The same after it. Both are updated.
    max_backtracks : int
        A row that is still lower after this many tries goes back to its start.
    """
    for _ in range(max_backtracks):
        if not len(rows):
            return
        trial[rows] = start[rows].lerp(trial[rows], STEP_REDUCTION)
        trial_value[rows] = objective(rows, trial[rows])
        rows = rows[decreased(trial_value[rows], start_value[rows])]
    trial[rows], trial_value[rows] = start[rows], start_value[rows]


def backtrack_at_once(
    objective: Callable[[Tensor, Tensor], Tensor],
    rows: Tensor,
    start: Tensor,
    start_value: Tensor,
    trial: Tensor,
    trial_value: Tensor,
    max_backtracks: int,
) -> None:
    """Do what `backtrack` does, but evaluate all the step lengths in one call.

    That is more arithmetic, but no shape depends on a result, so a device is never synchronised.
    """
    scores, value = start[rows], start_value[rows]
    candidates = [trial[rows]]
    for _ in range(max_backtracks):
        candidates.append(scores.lerp(candidates[-1], STEP_REDUCTION))
    values = objective(rows.repeat(max_backtracks), torch.cat(candidates[1:])).view(-1, len(rows))
    too_long = decreased(values, value)
    for attempt in reversed(range(max_backtracks)):  # so that the longest acceptable step is last
        scores = torch.where(too_long[attempt, :, None], scores, candidates[attempt + 1])
        value = torch.where(too_long[attempt], value, values[attempt])
    trial[rows], trial_value[rows] = scores, value
