"""L-BFGS for many independent starts at once.

A small model's evaluation is nearly all call overhead, so thirty starts in one batch cost about
as much as two run in turn. ``torch.optim.LBFGS`` cannot do that, and its line search does not
survive a NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixfa.training.lbfgs_cpu import (
    APPROXIMATE_WOLFE,
    ARMIJO,
    CURVATURE,
    FIRST_SCALE,
    MAX_TRIALS,
    ROUNDING,
    advance,
)
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup

_SEARCH = ("gradient", "direction", "pairs", "step", "shortest", "longest", "trials")


class BatchedLBFGS(torch.optim.Optimizer):
    """Minimises each row of ``points`` independently, with one evaluation in each step.

    Rows do not wait for one another's line searches. In a step, each row either accepts its trial
    point and takes a new direction, or narrows its bracket for the weak Wolfe conditions. A trial
    whose loss is not finite counts as too long a step.

    The closure returns the losses of the ``running`` rows, and sets ``points.grad``. With several
    processes, all use the main process's trial points, and stop the rows that it stops.
    """

    def __init__(
        self,
        points: Tensor,
        tol: float,
        history: int = 30,
        process_group: ProcessGroup = SINGLE_PROCESS,
    ) -> None:
        # A quasi-Newton step has its own length. Lightning's LearningRateMonitor needs the key.
        super().__init__([points], {"tol": tol, "history": history, "lr": 1.0})
        self.process_group = process_group
        self.restart(points.detach().clone())

    @property
    def points(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    @property
    def running(self) -> Tensor:
        """The numbers of the rows that are still being minimised."""
        return self.state[self.points]["running"]

    @property
    def accepted(self) -> Tensor:
        """Each row's best point so far."""
        return self.state[self.points]["accepted"]

    @property
    def losses(self) -> Tensor:
        return self.state[self.points]["losses"]

    @property
    def gradient_norms(self) -> Tensor:
        return self.state[self.points]["gradient_norms"]

    @property
    def pairs(self) -> Tensor:
        """The running rows' curvature pairs (s, y), as (rows, 2, history, size).

        Here s is a move, and y is the change of gradient over that move.
        """
        return self.state[self.points]["search"]["pairs"]

    @torch.no_grad()
    def restart(self, starts: Tensor) -> None:
        """Discard all state, and start again from these rows, of which there may be any number."""
        starts = starts.contiguous()
        self.points.data, self.points.grad = starts.clone(), None
        count, size = starts.shape
        infinite = starts.new_full((count,), torch.inf)
        self.state[self.points] = {
            "running": torch.arange(count, device=starts.device),
            "accepted": starts.clone(),
            "losses": infinite.clone(),
            "gradient_norms": infinite.clone(),
            "search": {  # of the running rows alone
                "gradient": torch.zeros_like(starts),
                "direction": torch.zeros_like(starts),
                "pairs": starts.new_zeros(count, 2, self.defaults["history"], size),
                "step": starts.new_ones(count),
                "shortest": starts.new_zeros(count),
                "longest": infinite.clone(),
                "trials": starts.new_zeros(count),
            },
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy the state as it is. torch's own method would cast the row numbers to floats."""

        def copied(state: Any) -> Any:
            if isinstance(state, Tensor):
                return state.to(self.points.device, copy=True)
            return {name: copied(part) for name, part in state.items()}

        self.state[self.points] = copied(state_dict["state"][0])

    def retire(self, stop: Tensor) -> None:
        """Stop the running rows that the mask marks."""
        self.process_group.broadcast_(stop)
        if stop.any():
            state = self.state[self.points]
            state["running"] = state["running"][~stop]
            state["search"] = {name: part[~stop] for name, part in state["search"].items()}

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure()
        with torch.no_grad():
            assert self.points.grad is not None
            if self.points.is_cpu:
                self._advance_on_cpu(loss.detach(), self.points.grad)
            else:
                self._advance(loss.detach(), self.points.grad[self.running])
            self.process_group.broadcast_(self.points)
            state = self.state[self.points]
            is_flat = state["gradient_norms"][state["running"]] <= self.defaults["tol"]
            self.retire(is_flat | (state["search"]["trials"] >= MAX_TRIALS))
        return loss

    def _advance_on_cpu(self, loss: Tensor, gradients: Tensor) -> None:
        state = self.state[self.points]
        tensors = (
            loss.contiguous(),
            gradients.contiguous(),
            self.points.detach(),
            *(state[name] for name in ("running", "accepted", "losses", "gradient_norms")),
            *(state["search"][name] for name in _SEARCH),
        )
        advance(*(part.numpy() for part in tensors), np.empty(self.pairs.shape[1:3]))

    def _advance(self, loss: Tensor, gradient: Tensor) -> None:
        """Judge each running row's trial point, and set its next one, as ``lbfgs_cpu`` does."""
        search, rows = self.state[self.points]["search"], self.running
        step, direction, before = search["step"], search["direction"], self.losses[rows]
        derivative = (search["gradient"] * direction).sum(1)
        new_derivative = (gradient * direction).sum(1)
        # Where a gain is lost in rounding, the directional derivative decides (Hager and Zhang).
        approximate_wolfe = (loss <= before + ROUNDING * before.abs()) & (
            new_derivative <= -APPROXIMATE_WOLFE * derivative
        )
        descends = (approximate_wolfe | (loss <= before + ARMIJO * step * derivative)) & (
            loss + new_derivative
        ).isfinite()
        flattens = new_derivative >= CURVATURE * derivative
        trials = search["trials"] + 1
        accept = descends & (flattens | (trials >= MAX_TRIALS // 2))
        take = accept[:, None]

        pair = torch.stack([step[:, None] * direction, gradient - search["gradient"]], 1)
        pushed = torch.cat([search["pairs"][:, :, 1:], pair[:, :, None]], 2)
        curved = accept & flattens & (new_derivative > derivative)
        search["pairs"] = torch.where(curved[:, None, None, None], pushed, search["pairs"])
        search["gradient"] = torch.where(take, gradient, search["gradient"])
        accepted = torch.where(take, self.points[rows], self.accepted[rows])
        self.accepted[rows] = accepted
        self.losses[rows] = torch.where(accept, loss, before)
        norms = search["gradient"].abs().amax(1)
        self.gradient_norms[rows] = torch.where(self.losses[rows].isfinite(), norms, torch.inf)

        shortest = torch.where(descends, step, search["shortest"])
        longest = torch.where(descends, search["longest"], step)
        # The minimum of the parabola through both ends, kept well inside the bracket.
        fitted = (-derivative * step**2 / (2 * (loss - before - derivative * step))).nan_to_num(0.0)
        inside = fitted.clamp(0.9 * shortest + 0.1 * longest, 0.5 * (shortest + longest))
        retry = torch.where(longest.isfinite(), inside, 3 * step)

        fresh = _quasi_newton_direction(search["gradient"], search["pairs"])
        search["direction"] = torch.where(take, fresh, direction)
        search["step"] = torch.where(accept, fresh.abs().amax(1).clamp_min(1).reciprocal(), retry)
        search["shortest"] = shortest.masked_fill(accept, 0.0)
        search["longest"] = longest.masked_fill(accept, torch.inf)
        search["trials"] = trials.masked_fill(accept, 0.0)
        self.points[rows] = accepted + search["step"][:, None] * search["direction"]


def _quasi_newton_direction(gradient: Tensor, pairs: Tensor) -> Tensor:
    """Compute −H · gradient, as (rows, size), where H is the L-BFGS inverse Hessian.

    It uses the compact form of Byrd, Nocedal and Schnabel, which needs no loop over the pairs.
    Unused pairs are zero and drop out.
    """
    moves, changes = pairs.unbind(1)
    products = moves @ changes.mT
    curvature = products.diagonal(dim1=1, dim2=2)
    upper = products.triu() + torch.diag_embed(curvature == 0)
    newest = changes[:, -1].square().sum(1)
    scale = torch.where(newest > 0, curvature[:, -1] / newest, FIRST_SCALE)[:, None, None]

    gradient = gradient[:, :, None]
    first = torch.linalg.solve_triangular(upper, moves @ gradient, upper=True)
    rest = scale * (gradient - changes.mT @ first)
    right = curvature[:, :, None] * first - changes @ rest
    second = torch.linalg.solve_triangular(upper.mT, right, upper=False)
    return -(rest + moves.mT @ second)[:, :, 0]
