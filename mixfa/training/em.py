"""Fitting by accelerated EM, with an objective that never decreases."""

import math
from typing import Any

import torch
from torch import Tensor

from mixfa.models.protocols import ScoredModule
from mixfa.models.steps import EMSteps, Sums
from mixfa.training.anderson import Anderson
from mixfa.training.plan import FitPlan
from mixfa.utils.process_group import SINGLE_PROCESS, ProcessGroup
from mixfa_kernels.threads import on_threads

_ROUNDING = 1e-13
_MIN_DAMPING = 1e-6
_RECOVERY = 1.1
_WINDOW = 5  # accepted passes over which the gain is averaged


class EMPlan(FitPlan):
    """An epoch is one E-step over the rows, and one M-step with Anderson extrapolation.

    A pass that lowers the objective is rejected. The next pass starts from the last accepted one
    without extrapolation, and if that fails too, with a damped M-step.
    """

    label: str
    checkpointed = (*FitPlan.checkpointed, "damping", "extrapolating")

    def __init__(
        self,
        steps: EMSteps,
        max_iter: int,
        tol: float,
        label: str,
        process_group: ProcessGroup = SINGLE_PROCESS,
    ) -> None:
        super().__init__(process_group)
        self.steps, self.max_iter, self.tol, self.label = steps, max_iter, tol, label
        self.stays_on_cpu, steps.process_group = steps.stays_on_cpu, process_group
        self.anderson = Anderson()
        self.sums: Sums = {}
        self.damping, self.extrapolating = 1.0, False

    def snapshot(self) -> ScoredModule:
        return self.steps.snapshot()

    def rows_per_epoch(self) -> float:
        return self.steps.rows_per_epoch(self.trainer.datamodule.n_rows)  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        self.steps.assign_chunks(self.trainer.datamodule.chunks)  # type: ignore[attr-defined]

    def checkpoint_state(self) -> dict[str, Any]:
        return super().checkpoint_state() | {
            "anderson": vars(self.anderson),
            "steps": self.steps.checkpoint_state(),
        }

    def load_checkpoint_state(self, state: dict[str, Any]) -> None:
        super().load_checkpoint_state(state)
        vars(self.anderson).update(state["anderson"])
        self.steps.load_checkpoint_state(state["steps"])

    def local_checkpoint_state(self) -> dict[str, Any]:
        return self.steps.local_checkpoint_state()

    def load_local_checkpoint_state(self, state: dict[str, Any]) -> None:
        self.steps.load_local_checkpoint_state(state)

    def on_train_start(self) -> None:
        super().on_train_start()
        self.broadcast_parameters()

    @torch.no_grad()
    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.steps.begin_pass()

    def training_step(self, batch: list[tuple[Tensor, Tensor, int]]) -> None:
        # Packed rows become dense only here, so that each thread holds one chunk of them.
        e_step = torch.no_grad()(lambda chunk: self.steps.e_step(chunk[0].to_dense(), *chunk[1:]))
        # A device runs one kernel after another, so threads would only multiply its memory.
        for sums in on_threads(e_step, batch) if batch[0][1].is_cpu else map(e_step, batch):
            for name, part in sums.items():
                self.sums[name] = self.sums[name].add_(part) if name in self.sums else part
        self.count_step()

    @torch.no_grad()
    def end_epoch(self) -> None:
        names = sorted(self.sums)
        totals = self.process_group.all_reduce(*(self.sums[name] for name in names))
        sums, self.sums = dict(zip(names, totals, strict=True)), {}
        value = self.process_group.broadcast(self.steps.objective(sums))
        self.n_iter += 1
        best = self.curve[-1][1] if self.curve else -math.inf
        if not self.steps.is_monotone:
            self._follow_schedule(sums, value)
        elif math.isfinite(value) and value >= best - _ROUNDING * abs(best):
            self._accept(sums, value)
            if len(self.curve) > _WINDOW:
                self.converged = value - self.curve[-1 - _WINDOW][1] < _WINDOW * self.tol
            self.damping = min(1.0, _RECOVERY * self.damping)
            self._update(extrapolate=True)
        elif self.curve:
            self.anderson.forget()
            self.damping *= 1.0 if self.extrapolating else 0.5
            self._update(extrapolate=False)
        self.broadcast_parameters()
        stuck = not self.curve or self.damping < _MIN_DAMPING
        if self.converged or stuck or self.n_iter >= self.max_iter:
            self.end()

    def _accept(self, sums: Sums, value: float) -> None:
        self.steps.accept(sums)
        self.curve.append((self.n_iter, value))
        self.report(self.label, value)

    def _follow_schedule(self, sums: Sums, value: float) -> None:
        """Accept every pass, for a model that changes its structure and stops by itself."""
        if not math.isfinite(value):
            self.curve.clear()
            return
        self._accept(sums, value)
        self.steps.m_step(1.0)
        self.converged = self.steps.is_finished

    def _update(self, extrapolate: bool) -> None:
        """Take an M-step from the last accepted pass, and extrapolate it if that is allowed."""
        self.steps.restore()
        parameters, scales = zip(*self.steps.extrapolated(), strict=True)
        point = torch.cat([part.flatten() for part in parameters])
        self.steps.m_step(self.damping)
        update = torch.cat([part.flatten() for part in parameters])
        scale = torch.cat(
            [s.expand_as(w).flatten() for w, s in zip(parameters, scales, strict=True)]
        )
        proposal = self.anderson.propose(point, update, scale)
        self.extrapolating = self.process_group.broadcast(
            extrapolate and proposal is not None and bool(proposal.isfinite().all())
        )
        if self.extrapolating and proposal is not None:
            pieces = proposal.split([part.numel() for part in parameters])
            for part, new in zip(parameters, pieces, strict=True):
                part.copy_(new.view_as(part))

    def finish(self) -> float:
        """Leave the model at the best pass, and return its objective per row."""
        if not self.curve:
            raise FloatingPointError(
                "The objective was NaN or infinite, so there is no model. Look for "
                "extreme values in the table."
            )
        self.steps.restore()
        return self.curve[-1][1]
