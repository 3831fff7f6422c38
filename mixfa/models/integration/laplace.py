"""Each row's posterior mode, and the Laplace approximation there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.linalg import identity

STEP_REDUCTION = 0.25
_ROUNDING = 1e-13  # of a log-density, relative to its size

Expand = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
Step = Callable[[Tensor, Tensor, Tensor], Tensor]


class Search(NamedTuple):
    """The settings of `find_modes`.

    Attributes
    ----------
    tolerance : float
        A row has converged when its step Δ has ΔᵀHΔ below this, which for a plain Newton step is
        the squared Newton decrement. The step is still taken.
    max_evaluations : int
        The most calls of ``expand``.
    slack : float, default=0.0
        A step that lowers f by less than this is accepted, for derivatives that are approximate.
    drops_converged : bool, default=False
        Whether a row that has converged is left out of later evaluations. Otherwise every call of
        ``expand`` has all the rows, and they all go on until the last has converged.
    """

    tolerance: float
    max_evaluations: int
    slack: float = 0.0
    drops_converged: bool = False


def decreased(new: Tensor, old: Tensor) -> Tensor:
    """Mark where ``new`` is NaN, or is below ``old`` by more than rounding error."""
    return ~(new >= old - _ROUNDING * (1 + old.abs()))


def newton_step(point: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
    """Compute Δ = H⁻¹g, for a gradient g of shape (rows, K) and a curvature H of (rows, K, K)."""
    return _solve(_cholesky(curvature), gradient)


@torch.no_grad()
def find_modes(
    expand: Expand, start: Tensor, search: Search, propose: Step = newton_step
) -> tuple[Tensor, Tensor]:
    """Maximise each row's f by Newton's method, and quarter any step that lowers f.

    Parameters
    ----------
    expand : callable
        Takes the indices of some rows and a point for each, of shape (rows, K). Returns f there,
        its gradient, and a positive definite curvature H that stands for minus its Hessian.
    start : Tensor of shape (rows, K)
        The first points.
    search : Search
        When to accept a step, and when to stop.
    propose : callable, default=newton_step
        Gives the step from the point, the gradient and the curvature. A model whose f has a term
        that is not smooth passes a proximal step.

    Returns
    -------
    modes : Tensor of shape (rows, K)
        The maximisers.
    curvature : Tensor of shape (rows, K, K)
        H at the last point that was evaluated.
    """
    rows, point = torch.arange(len(start), device=start.device), start
    modes, curvatures = torch.empty_like(start), start.new_empty(*start.shape, start.shape[1])
    step, best = torch.zeros_like(point), torch.full_like(point[:, 0], -torch.inf)
    decrement = torch.zeros_like(best)
    for _ in range(search.max_evaluations):
        trial = point + step
        value, gradient, curvature = expand(rows, trial)
        proposed = propose(trial, gradient, curvature)
        is_worse = decreased(value + search.slack, best)
        length = ((curvature * proposed[:, None]).sum(2) * proposed).sum(1)
        point = torch.where(is_worse[:, None], point, trial)
        step = torch.where(is_worse[:, None], STEP_REDUCTION * step, proposed)
        decrement = torch.where(is_worse, STEP_REDUCTION**2 * decrement, length)
        best, is_active = torch.where(is_worse, best, value), decrement > search.tolerance
        if search.drops_converged:
            modes[rows], curvatures[rows] = point + step, curvature
            (kept,) = is_active.nonzero(as_tuple=True)
            rows, point, step, best, decrement = (
                state[kept] for state in (rows, point, step, best, decrement)
            )
        else:
            modes, curvatures = point + step, curvature
        if not is_active.any():
            break
    return modes, curvatures


def _cholesky(curvature: Tensor) -> Tensor:
    """Factorise without the check for failure, which would make a GPU wait."""
    return curvature.sqrt() if curvature.shape[1] == 1 else torch.linalg.cholesky_ex(curvature).L


def _solve(cholesky: Tensor, gradient: Tensor) -> Tensor:
    """Compute (L Lᵀ)⁻¹ g."""
    if cholesky.shape[1] == 1:
        return gradient / cholesky[:, 0].square()
    return torch.cholesky_solve(gradient[:, :, None], cholesky)[:, :, 0]


@dataclass(frozen=True)
class Laplace:
    """Each row's normal approximation N(centre, H⁻¹), as the map u = centre + scale · z.

    Attributes
    ----------
    centre : Tensor of shape (rows, K)
        The modes.
    cholesky : Tensor of shape (rows, K, K)
        The lower triangular L with L Lᵀ = H.
    rotation : Tensor of shape (rows, K, K), optional
        An orthogonal matrix R by which each row first rotates the nodes z.
    """

    centre: Tensor
    cholesky: Tensor
    rotation: Tensor | None = None

    @classmethod
    def of(cls, centre: Tensor, curvature: Tensor) -> "Laplace":
        """Build the approximation from the modes and the curvature H there."""
        return cls(centre, _cholesky(curvature))

    @classmethod
    def of_quadratic(cls, linear: Tensor, precision: Tensor) -> "Laplace":
        """Give the exact posterior N(H⁻¹b, H⁻¹) for f(u) = bᵀu − ½ uᵀHu."""
        cholesky = _cholesky(precision)
        return cls(_solve(cholesky, linear), cholesky)

    @cached_property
    def scale(self) -> Tensor:
        """L⁻ᵀ R, of shape (rows, K, K). It is lazy because the fused kernels need only L."""
        root, rank = self.cholesky, self.centre.shape[1]
        if rank == 1:
            inverse = root.reciprocal()
        else:
            inverse = torch.linalg.solve_triangular(root.mT, identity(rank, root), upper=True)
        return inverse if self.rotation is None else inverse @ self.rotation

    @property
    def log_volume(self) -> Tensor:
        """log |det scale|, of shape (rows,)."""
        return -self.cholesky.diagonal(0, 1, 2).log().sum(1)

    def points(self, nodes: Tensor) -> Tensor:
        """Map nodes z of shape (count, K) or (rows, count, K) to points (count, rows, K)."""
        equation = "rab,nb->nra" if nodes.ndim == 2 else "rab,rnb->nra"
        return self.centre + torch.einsum(equation, self.scale, nodes)

    def subset(self, rows: Tensor | slice) -> "Laplace":
        """Select some rows."""
        rotation = None if self.rotation is None else self.rotation[rows]
        return Laplace(self.centre[rows], self.cholesky[rows], rotation)
