"""Fitting by gradient, from several starts at once: full-batch L-BFGS, or minibatch Adam."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mixfa.models.objective import MAX_STARTS_PER_CALL, Objective
from mixfa.models.protocols import ScoredModule
from mixfa.training.lbfgs import BatchedLBFGS
from mixfa.training.plan import FitPlan
from mixfa.utils.process_group import ProcessGroup


class GradientPlan(FitPlan):
    """Minimises an objective from each row of ``starts``, and stores the best in the model.

    With several processes, the loss is the mean of their losses, weighted by their rows.
    """

    label: str
    checkpointed: ClassVar[tuple[str, ...]] = (*FitPlan.checkpointed, "best_point", "best_loss")

    def __init__(
        self,
        objective: Objective,
        starts: Tensor,
        max_iter: int,
        label: str,
        process_group: ProcessGroup,
    ) -> None:
        super().__init__(process_group)
        self.objective = objective
        self.points = nn.Parameter(process_group.broadcast(starts).clone())
        self.max_iter, self.label = max_iter, label
        self.best_point, self.best_loss = self.points.detach()[0].clone(), math.inf

    def snapshot(self) -> ScoredModule:
        return self.objective.model_at(self.best_point)

    def rows_per_epoch(self) -> float:
        return self.objective.rows_per_epoch(self.trainer.datamodule.n_rows)  # type: ignore[attr-defined]

    def on_train_start(self) -> None:
        super().on_train_start()
        self.broadcast_parameters()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # A restart from the best point's neighbours may have changed the number of starts.
        self.points.data = torch.empty_like(checkpoint["state_dict"]["points"])

    def losses_and_gradient(self, batch: Any, rows: Tensor, weight: float) -> Tensor:
        """Compute the losses of the starts numbered ``rows``, and set ``points.grad``.

        Both are multiplied by ``weight``, this process's share of the rows, and summed over the
        processes.
        """
        parts = [
            self.objective.losses_and_gradient(points, batch, self.manual_backward)
            for points in self.points.detach()[rows].split(MAX_STARTS_PER_CALL)
        ]
        total, gradient = self.process_group.all_reduce(
            *(weight * torch.cat(pieces) for pieces in zip(*parts, strict=True))
        )
        self.points.grad = torch.zeros_like(self.points).index_copy_(0, rows, gradient)
        return total

    def record(self) -> None:
        log_likelihood = self._log_likelihood(self.best_loss)
        self.curve.append((self.n_iter, log_likelihood))
        self.report(self.label, log_likelihood)

    @torch.no_grad()
    def _log_likelihood(self, loss: float) -> float:
        """Convert the best point's loss to a log-likelihood, by removing the penalty."""
        return float(self.objective.unlogged_penalty(self.best_point)) - loss

    @torch.no_grad()
    def losses(self, points: Tensor, batch: Any, weight: float) -> Tensor:
        terms = (list(self.objective(part, batch)) for part in points.split(MAX_STARTS_PER_CALL))
        losses = torch.cat([torch.stack(part).sum(0) for part in terms])
        return self.process_group.all_reduce(weight * losses)[0]

    def final_loss(self, values: Tensor, weights: Tensor) -> float:
        """The loss to report for the best point."""
        return self.best_loss

    def finish(self, values: Tensor, weights: Tensor) -> float:
        """Store the best point in the model, and return its log-likelihood per row."""
        loss = self.process_group.broadcast(self.final_loss(values, weights))
        if not (math.isfinite(loss) and self.best_point.isfinite().all()):
            raise FloatingPointError(
                "The likelihood was NaN or infinite from every start, so there is no model. Look "
                "for extreme values in the table, and if the model has a learning_rate, lower it."
            )
        log_likelihood = self._log_likelihood(loss)
        self.objective.store(self.best_point)
        return log_likelihood


class LBFGSPlan(GradientPlan):
    """Runs the starts side by side, then restarts from the winner's neighbours while that helps.

    An epoch is ten evaluations, because Lightning's overhead for an epoch is about the cost of one.
    ``pairs`` are L-BFGS curvature pairs for the starts, if a pilot run has produced any. The
    positional arguments are those of `GradientPlan`.
    """

    EVALUATIONS_PER_EPOCH = 10
    RECENT_EPOCHS, RECENT_NOISY_EPOCHS = 5, 3
    checkpointed = (*GradientPlan.checkpointed, "recent", "round_began", "loss_before_round")

    def __init__(self, *arguments: Any, tol: float, pairs: Tensor | None) -> None:
        super().__init__(*arguments)
        self.tol, self.n_starts, self.first_pairs = tol, len(self.points), pairs
        self.same_optimum = 10 * tol
        self.flat = max(math.sqrt(tol), self.objective.gradient_noise)
        self.batch: Any = None
        self.weight = 1.0
        self.recent: list[Tensor] = []
        self.round_began, self.loss_before_round = 0, math.inf

    def configure_optimizers(self) -> BatchedLBFGS:
        pairs = self.first_pairs
        history = self.objective.history if pairs is None else pairs.shape[2]
        self.lbfgs = BatchedLBFGS(self.points, self.tol, history, self.process_group)
        if pairs is not None and len(pairs) == len(self.points):  # a checkpoint may differ
            self.lbfgs.pairs.copy_(pairs)
        return self.lbfgs

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        if self.batch is None:
            self.batch = self.objective.prepare(*batch)
            self.weight = float(batch[1].sum()) if self.process_group.size > 1 else 1.0
        lbfgs, before = self.lbfgs, self.lbfgs.losses.clone()
        optimizer: Any = self.optimizers()
        left = self.max_iter - (self.n_iter - self.round_began)
        for _ in range(min(left, self.EVALUATIONS_PER_EPOCH)):
            if len(lbfgs.running):
                optimizer.step(
                    lambda: self.losses_and_gradient(self.batch, lbfgs.running, self.weight)
                )
                self.n_iter += 1

        leader = int(lbfgs.losses.argmin())
        if left >= self.EVALUATIONS_PER_EPOCH:
            self._retire_stragglers(before, leader)
        loss, earlier = float(lbfgs.losses[leader]), self.best_point.clone()
        if loss < self.loss_before_round - self.same_optimum:
            self.best_point, self.best_loss = lbfgs.accepted[leader].clone(), loss
            # A line search that stalls has converged only if the gradient is small too.
            stopped = leader not in lbfgs.running
            self.converged = stopped and float(lbfgs.gradient_norms[leader]) <= self.flat
        self.process_group.broadcast_(self.best_point)
        self.best_loss, self.converged = self.process_group.broadcast(
            (self.best_loss, self.converged)
        )
        self.record()
        round_is_over = not len(lbfgs.running) or left <= self.EVALUATIONS_PER_EPOCH
        # Another start that is still running might yet reach a better optimum.
        has_diverged = self.process_group.broadcast(
            lbfgs.running.tolist() == [leader]
            and self.objective.has_diverged(
                earlier.to(self.device), self.best_point.to(self.device)
            )
        )
        if has_diverged or (round_is_over and not self._start_from_neighbours()):
            self.end()

    def _retire_stragglers(self, before: Tensor, leader: int) -> None:
        """Stop the starts that cannot catch up with the best, or that have reached its optimum."""
        lbfgs = self.lbfgs
        progress = (before - lbfgs.losses)[lbfgs.running]
        behind = lbfgs.losses[lbfgs.running] - min(float(lbfgs.losses[leader]), self.best_loss)
        hopeless = behind > self.objective.patience * progress
        repeats = (behind < self.same_optimum) & (progress < 100 * self.same_optimum)
        # A likelihood whose maximum lies at infinity, as under perfect separation, only creeps up.
        # A line search that is lost in the noise of a sampled loss does not recover.
        is_noisy = self.objective.loss_noise(self.batch) > self.same_optimum
        window = self.RECENT_NOISY_EPOCHS if is_noisy else self.RECENT_EPOCHS
        self.recent = [*self.recent, lbfgs.losses.clone()][-window:]
        barely_improved = (self.recent[0] - lbfgs.losses)[lbfgs.running] < self.same_optimum
        flat = lbfgs.gradient_norms[lbfgs.running] <= self.flat
        stalled = barely_improved & flat & (len(self.recent) == window)
        is_new = self.lbfgs.losses[leader] < self.loss_before_round - self.same_optimum
        polishing = (lbfgs.running == leader) & is_new
        lbfgs.retire(stalled | ((hopeless | repeats) & ~polishing))

    def _start_from_neighbours(self) -> bool:
        """Restart from the best point's neighbours if worthwhile, and say whether it did."""
        agreeing = self.lbfgs.losses < self.best_loss + 100 * self.same_optimum
        broadcast = self.process_group.broadcast
        unanimous = broadcast(bool(agreeing.all()))
        improved = self.best_loss < self.loss_before_round
        if not (self.converged and improved) or (self.round_began == 0 and unanimous):
            return False
        candidates = broadcast(self.objective.neighbours(self.best_point).detach())
        if len(candidates) > self.n_starts:
            order = broadcast(self.losses(candidates, self.batch, self.weight).argsort())
            candidates = candidates[order[: self.n_starts]]
        if len(candidates):
            self.lbfgs.restart(candidates)
            self.recent.clear()
            self.round_began, self.loss_before_round = self.n_iter, self.best_loss
        return bool(len(candidates))


class AdamPlan(GradientPlan):
    """Minibatch Adam, which halves its learning rate whenever the epoch's loss stops falling.

    It has converged when the rate is below a hundredth of the initial one. The positional arguments
    are those of `GradientPlan`.
    """

    PATIENCE_STEPS = 20
    MIN_GAIN = 1e-4

    def __init__(self, *arguments: Any, learning_rate: float) -> None:
        super().__init__(*arguments)
        self.learning_rate = learning_rate
        self.epoch_losses: list[Tensor] = []

    def configure_optimizers(self) -> Any:
        self.adam = torch.optim.Adam([self.points], self.learning_rate, betas=(0.9, 0.99))
        patience = int(self.PATIENCE_STEPS / self._batches_per_epoch())
        self.schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(
            self.adam,
            factor=0.5,
            patience=patience,
            threshold=self.MIN_GAIN,
            threshold_mode="abs",
            eps=0,
        )
        return [self.adam], [{"scheduler": self.schedule}]

    def final_loss(self, values: Tensor, weights: Tensor) -> float:
        """The loss on all rows at the last point. An epoch's loss averages over moving points."""
        shard = self.process_group.round_robin
        batch = self.objective.prepare(values[shard], weights[shard])
        share = float(weights[shard].sum() / weights.sum())
        return float(self.losses(self.best_point[None], batch, share))

    def rows_per_epoch(self) -> float:
        return super().rows_per_epoch() / LBFGSPlan.EVALUATIONS_PER_EPOCH

    def _batches_per_epoch(self) -> int:
        return self.trainer.datamodule.n_batches  # type: ignore[attr-defined]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        weight = float(batch[1].sum()) * self._batches_per_epoch()
        starts = torch.arange(len(self.points), device=self.device)
        losses = self.losses_and_gradient(self.objective.prepare(*batch), starts, weight)
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.process_group.broadcast_(self.points)
        self.epoch_losses.append(losses)

    def end_epoch(self) -> None:
        losses = torch.stack(self.epoch_losses).mean(0).nan_to_num(math.inf, math.inf, math.inf)
        self.epoch_losses.clear()
        self.process_group.broadcast_(losses)
        leader = int(losses.argmin())
        self.best_point = self.points[leader].detach().clone()
        self.best_loss = float(losses[leader])
        self.n_iter += 1
        self.record()
        self.schedule.step(self.best_loss)
        self.converged = self.adam.param_groups[0]["lr"] < self.learning_rate / 100
        if self.converged or self.n_iter >= self.max_iter or self.best_loss == math.inf:
            self.end()
