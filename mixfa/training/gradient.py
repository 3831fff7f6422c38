"""Fitting by gradient, from several starts at once: full-batch L-BFGS, or minibatch Adam."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from mixfa.models.objective import STARTS_AT_ONCE, Objective
from mixfa.training.lbfgs import BatchedLBFGS


class GradientFit(LightningModule, ABC):
    """Minimises an objective from each row of ``starts``, and stores the best in the model."""

    def __init__(self, objective: Objective, starts: Tensor, max_iter: int, label: str) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.objective = objective
        self.points = nn.Parameter(starts.clone())
        self.max_iter, self.label = max_iter, label
        self.best_point, self.best_loss = starts[0], math.inf
        self.converged = False
        self.n_iter = 0
        self.curve: list[tuple[int, float]] = []

    @abstractmethod
    def training_step(self, batch: tuple[Tensor, Tensor]) -> None: ...

    def losses_and_gradient(self, batch: Any, rows: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        gradient = self.points.grad = torch.zeros_like(self.points)
        losses = []
        for part in rows.split(STARTS_AT_ONCE):
            total = self.points.new_zeros(len(part))
            points = self.points[part].detach().requires_grad_()
            for term in self.objective(points, batch):
                if term.requires_grad:  # a term of frozen weights alone does not
                    self.manual_backward(term.sum() * scale)
                total += term.detach()
            losses.append(total)
            if points.grad is not None:
                gradient[part] = points.grad
        return torch.cat(losses)

    def record(self) -> None:
        self.curve.append((self.n_iter, -self.best_loss))
        self.log(self.label, -self.best_loss, batch_size=1)

    @torch.no_grad()
    def losses(self, points: Tensor, batch: Any) -> Tensor:
        terms = (list(self.objective(part, batch)) for part in points.split(STARTS_AT_ONCE))
        return torch.cat([torch.stack(part).sum(0) for part in terms])

    def final_loss(self, values: Tensor, weights: Tensor) -> float:
        return self.best_loss

    def finish(self, values: Tensor, weights: Tensor) -> float:
        """Store the best point in the model, and return its log-likelihood a row."""
        self.best_point = self.best_point.cpu()
        loss = self.final_loss(values, weights)
        if not (math.isfinite(loss) and self.best_point.isfinite().all()):
            raise FloatingPointError(
                "The likelihood was NaN or infinite from every start, so there is no model. Look "
                "for extreme values in the table, and if the model has a learning_rate, lower it."
            )
        self.objective.store(self.best_point)
        return -loss


class LBFGSFit(GradientFit):
    """Races the starts, then tries the winner's neighbours for as long as that pays.

    An epoch is ten evaluations, as Lightning's own loop costs about as much as one.
    """

    EVALUATIONS_AN_EPOCH = 10

    def __init__(
        self, objective: Objective, starts: Tensor, max_iter: int, label: str, tol: float
    ) -> None:
        super().__init__(objective, starts, max_iter, label)
        self.tol, self.n_starts = tol, len(starts)
        self.same_optimum = 10 * tol
        self.flat = max(math.sqrt(tol), objective.slope_noise)
        self.batch: Any = None
        self.recent: deque[Tensor] = deque(maxlen=5)
        self.round_began, self.loss_before_round = 0, math.inf

    def configure_optimizers(self) -> BatchedLBFGS:
        self.lbfgs = BatchedLBFGS(self.points, self.tol, self.objective.history)
        return self.lbfgs

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        if self.batch is None:
            self.batch = self.objective.prepare(*batch)
        lbfgs, before = self.lbfgs, self.lbfgs.losses.clone()
        optimizer: Any = self.optimizers()
        left = self.max_iter - (self.n_iter - self.round_began)
        for _ in range(min(left, self.EVALUATIONS_AN_EPOCH)):
            if len(lbfgs.running):
                optimizer.step(lambda: self.losses_and_gradient(self.batch, lbfgs.running))
                self.n_iter += 1

        leader = int(lbfgs.losses.argmin())
        if left >= self.EVALUATIONS_AN_EPOCH:
            self._retire_stragglers(before, leader)
        loss = float(lbfgs.losses[leader])
        if loss < self.loss_before_round - self.same_optimum:
            self.best_point, self.best_loss = lbfgs.accepted[leader].clone(), loss
            # A line search that runs out of digits has converged only if the slope is small too.
            stopped = leader not in lbfgs.running
            self.converged = stopped and float(lbfgs.gradient_norms[leader]) <= self.flat
        self.record()
        if not len(lbfgs.running) or left <= self.EVALUATIONS_AN_EPOCH:
            self.trainer.should_stop = not self._start_from_neighbours()

    def _retire_stragglers(self, before: Tensor, leader: int) -> None:
        lbfgs = self.lbfgs
        progress = (before - lbfgs.losses)[lbfgs.running]
        behind = lbfgs.losses[lbfgs.running] - min(float(lbfgs.losses[leader]), self.best_loss)
        hopeless = behind > self.objective.patience * progress
        repeats = (behind < self.same_optimum) & (progress < 100 * self.same_optimum)
        # A likelihood whose top lies at infinity, as under perfect separation, only creeps up.
        self.recent.append(lbfgs.losses.clone())
        crept = (self.recent[0] - lbfgs.losses)[lbfgs.running] < self.same_optimum
        flat = lbfgs.gradient_norms[lbfgs.running] <= self.flat
        stalled = crept & flat & (len(self.recent) == self.recent.maxlen)
        is_new = self.lbfgs.losses[leader] < self.loss_before_round - self.same_optimum
        polishing = (lbfgs.running == leader) & is_new
        lbfgs.retire(stalled | ((hopeless | repeats) & ~polishing))

    def _start_from_neighbours(self) -> bool:
        agreeing = self.lbfgs.losses < self.best_loss + 100 * self.same_optimum
        unanimous = bool(agreeing.all())
        improved = self.best_loss < self.loss_before_round
        if not (self.converged and improved) or (self.round_began == 0 and unanimous):
            return False
        candidates = self.objective.neighbours(self.best_point).detach()
        if len(candidates) > self.n_starts:
            candidates = candidates[self.losses(candidates, self.batch).argsort()[: self.n_starts]]
        if len(candidates):
            self.lbfgs.restart(candidates)
            self.recent.clear()
            self.round_began, self.loss_before_round = self.n_iter, self.best_loss
        return bool(len(candidates))


class AdamFit(GradientFit):
    """Halves the learning rate whenever the epoch's loss levels off, and stops at a hundredth."""

    PATIENT_STEPS = 20
    LEAST_GAIN = 1e-4

    def __init__(
        self, objective: Objective, starts: Tensor, max_iter: int, label: str, learning_rate: float
    ) -> None:
        super().__init__(objective, starts, max_iter, label)
        self.learning_rate = learning_rate
        self.epoch_losses: list[Tensor] = []

    def configure_optimizers(self) -> Any:
        self.adam = torch.optim.Adam([self.points], self.learning_rate, betas=(0.9, 0.99))
        patience = int(self.PATIENT_STEPS / self._batches_an_epoch())
        self.schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(
            self.adam,
            factor=0.5,
            patience=patience,
            threshold=self.LEAST_GAIN,
            threshold_mode="abs",
            eps=0,
        )
        return [self.adam], [{"scheduler": self.schedule}]

    def final_loss(self, values: Tensor, weights: Tensor) -> float:
        """On all rows at the last point, as an epoch's loss is an average over moving ones."""
        return float(self.losses(self.best_point[None], self.objective.prepare(values, weights)))

    def _batches_an_epoch(self) -> int:
        return len(self.trainer.datamodule.train_dataloader())  # type: ignore[attr-defined]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        share = batch[1].sum()
        starts = torch.arange(len(self.points), device=self.device)
        scale = share * self._batches_an_epoch()
        losses = self.losses_and_gradient(self.objective.prepare(*batch), starts, scale)
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.epoch_losses.append(torch.cat([losses * share, share[None]]))

    def on_train_epoch_end(self) -> None:
        totals = torch.stack(self.epoch_losses).sum(0)
        self.epoch_losses.clear()
        losses = (totals[:-1] / totals[-1]).nan_to_num(math.inf, math.inf, math.inf)
        leader = int(losses.argmin())
        self.best_point, self.best_loss = (
            self.points[leader].detach().clone(),
            float(losses[leader]),
        )
        self.n_iter += 1
        self.record()
        self.schedule.step(self.best_loss)
        self.converged = self.adam.param_groups[0]["lr"] < self.learning_rate / 100
        if self.converged or self.n_iter >= self.max_iter or self.best_loss == math.inf:
            self.trainer.should_stop = True
