"""Many small refits side by side, as a bootstrap needs."""

import torch
from torch import Tensor, nn

from mixfa.models.objective import Refits
from mixfa.training.lbfgs import BatchedLBFGS


@torch.enable_grad()
def refit(
    terms: Refits, starts: Tensor, max_iter: int, tol: float, flat: float
) -> tuple[Tensor, Tensor]:
    """Minimise from each start, and return the optima and whether each converged.

    There is nothing to log, so no Trainer runs. A start has converged if its largest absolute
    gradient is at most ``flat``.
    """
    points = nn.Parameter(starts.clone())
    lbfgs = BatchedLBFGS(points, tol)

    def losses() -> Tensor:
        running, points.grad = lbfgs.running, torch.zeros_like(points)
        active, total = points[running].detach().requires_grad_(), points.new_zeros(len(running))
        for term in terms(active, running):
            term.sum().backward()
            total += term.detach()
        assert active.grad is not None
        points.grad[running] = active.grad
        return total

    for _ in range(max_iter):
        if not len(lbfgs.running):
            break
        lbfgs.step(losses)
    return lbfgs.accepted, lbfgs.gradient_norms <= flat
