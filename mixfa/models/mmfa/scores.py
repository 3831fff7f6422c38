"""Steps for the rows' scores: a quadratic model under a penalty, then a check against the truth."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_SWEEPS = 200
_ROUNDING = 1e-13


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each row's symmetric matrix times its vector. One matrix may serve all rows."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (matrices * vectors[:, None]).sum(2)


def with_one(scores: Tensor) -> Tensor:
    """The scores and a last entry of one, whose loading is the offset."""
    return torch.nn.functional.pad(scores, (0, 1), value=1.0)


@dataclass(frozen=True)
class Penalty:
    """What holds the scores back beyond their Gaussian prior."""

    lasso: float = 0.0
    nonnegative: bool = False

    def __bool__(self) -> bool:
        return self.lasso > 0 or self.nonnegative

    def cost(self, scores: Tensor) -> Tensor | float:
        return self.lasso * scores.abs().sum(1) if self.lasso else 0.0

    def climb(self, scores: Tensor, gradient: Tensor, curvature: Tensor, sweeps: int) -> Tensor:
        """Coordinate ascent on the quadratic with this gradient and curvature, less the cost."""
        scores, gradient = scores.clone(), gradient.clone()
        for _ in range(min(sweeps, _MOST_SWEEPS)):
            before = scores.clone()
            for axis in range(scores.shape[1]):
                steep = curvature[:, axis, axis]
                free = scores[:, axis] + gradient[:, axis] / steep
                side = free.sign().clamp_min(0.0) if self.nonnegative else free.sign()
                new = side * (free.abs() - self.lasso / steep).clamp_min(0.0)
                gradient -= (new - scores[:, axis])[:, None] * curvature[:, axis]
                scores[:, axis] = new
            if not ((scores - before).abs() > 1e-13).any():
                break
        return scores


def fell(new: Tensor, old: Tensor) -> Tensor:
    return ~(new >= old - _ROUNDING * (1 + old.abs()))


def backtrack(
    value_of: Callable[[Tensor, Tensor], Tensor],
    rows: Tensor,
    start: Tensor,
    before: Tensor,
    tried: Tensor,
    reached: Tensor,
    most: int,
) -> None:
    """Shorten these rows' steps from ``start`` until their value is no lower than ``before``.

    ``tried`` and ``reached`` are changed in place. ``value_of`` takes row numbers and scores. A
    row that is still lower after ``most`` tries stays where it was.
    """
    for _ in range(most):
        if not len(rows):
            return
        tried[rows] = start[rows].lerp(tried[rows], 0.25)
        reached[rows] = value_of(rows, tried[rows])
        rows = rows[fell(reached[rows], before[rows])]
    tried[rows], reached[rows] = start[rows], before[rows]
