"""Optimising the starts on a cheap approximation of the loss, to warm-start the fit itself."""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixfa.models.objective import MAX_STARTS_PER_CALL, Objective
from mixfa.training.lbfgs import BatchedLBFGS
from mixfa.utils.progress import phase

# A tighter tolerance is useless, as the approximation itself moves the optimum by more.
_TOL = 1e-4
_SAME_LOSS = 1e-5
_RECENT_STEPS = 10  # a start stops if these gain less than the loss's noise
# A long history passes on more curvature, which saves evaluations of the exact loss.
_LONG_HISTORY, _MAX_ELEMENTS_FOR_LONG_HISTORY = 100, 2**14


class WarmStarts(NamedTuple):
    points: Tensor  # (starts, size)
    pairs: Tensor | None  # (starts, 2, history, size): what L-BFGS has learnt of the curvature


class _RecordingLBFGS(BatchedLBFGS):
    """Keeps each row's curvature pairs when it stops."""

    last_pairs: Tensor

    def retire(self, stop: Tensor) -> None:
        self.last_pairs[self.running[stop]] = self.pairs[stop]
        super().retire(stop)


def run_pilot(objective: Objective, batch: Any, starts: Tensor, max_iter: int) -> WarmStarts:
    """Find the distinct optima that the starts reach on this batch, best first, without a Trainer.

    Even poor optima are returned, since the exact loss may rank them differently. If the objective
    trusts none of them, the starts are returned as they were.
    """
    points = nn.Parameter(starts.clone())
    is_small = starts.numel() <= _MAX_ELEMENTS_FOR_LONG_HISTORY
    lbfgs = _RecordingLBFGS(points, _TOL, _LONG_HISTORY if is_small else objective.history)
    lbfgs.last_pairs, noise = torch.zeros_like(lbfgs.pairs), objective.loss_noise(batch)
    recent: deque[Tensor] = deque(maxlen=_RECENT_STEPS + 1)

    def losses() -> Tensor:
        points.grad, found = torch.zeros_like(points), []
        for rows in lbfgs.running.split(MAX_STARTS_PER_CALL):
            part, points.grad[rows] = objective.losses_and_gradient(points.detach()[rows], batch)
            found.append(part)
        return torch.cat(found)

    with phase("comparing starts, step") as steps:
        while len(lbfgs.running) and steps.n_done < min(max_iter, objective.pilot_evaluations):
            lbfgs.step(losses)
            steps.advance()
            recent.append(lbfgs.losses.clone())
            if noise and len(recent) > _RECENT_STEPS:  # its gradient may never become small
                lbfgs.retire((recent[0] - recent[-1])[lbfgs.running] < noise)
    lbfgs.retire(torch.ones_like(lbfgs.running, dtype=torch.bool))
    kept: list[int] = []
    same_loss = max(_SAME_LOSS, noise)
    for start in lbfgs.losses.argsort(stable=True).tolist():
        is_new = not kept or lbfgs.losses[start] > lbfgs.losses[kept[-1]] + same_loss
        if is_new and objective.trusts_pilot(lbfgs.accepted[start], batch):
            kept.append(start)
    if not kept:
        return WarmStarts(starts, None)
    return WarmStarts(lbfgs.accepted[kept], lbfgs.last_pairs[kept])
