"""What a model hands to the gradient training plans."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor, nn

from mixfa.models.protocols import ScoredModule

MAX_STARTS_PER_CALL = 16  # the most points in one call, which lets a model bound its memory

Batch = TypeVar("Batch")
# An objective's terms at some points, given the numbers of the starts that they belong to.
Refits = Callable[[Tensor, Tensor], Iterator[Tensor]]


class Objective(nn.Module, ABC, Generic[Batch]):
    """A loss that is evaluated for many starts at once.

    Each start's parameters are one flat row of ``points``, of shape (starts, parameters).
    """

    history = 30  # the curvature pairs that L-BFGS keeps
    patience = 10.0  # a start is dropped once it trails by this many epochs of its own progress
    pilot_evaluations = 200  # the most that a pilot fit may take
    gradient_noise = 0.0  # gradients below this count as zero, if the loss is itself an estimate
    scoring_cost = 1.0  # of scoring a held-out row, relative to one row's share of an epoch

    @abstractmethod
    def prepare(self, values: Tensor, sample_weight: Tensor) -> Batch:
        """Precompute all that does not depend on the points."""

    @abstractmethod
    def forward(self, points: Tensor, batch: Batch) -> Iterator[Tensor]:
        """Yield terms, each of shape (starts,), that add up to each start's loss per row.

        They share no graph, so each can be differentiated and freed before the next is made.
        """

    def losses_and_gradient(
        self, points: Tensor, batch: Batch, backward: Callable[[Tensor], None] = Tensor.backward
    ) -> tuple[Tensor, Tensor]:
        """Each start's loss and its gradient, by autograd unless a subclass has a closed form."""
        points, losses = points.detach().requires_grad_(), points.new_zeros(len(points))
        with torch.enable_grad():
            for term in self(points, batch):
                if term.requires_grad:  # it does not if it has only frozen parameters
                    backward(term.sum())
                losses += term.detach()
        return losses, torch.zeros_like(points) if points.grad is None else points.grad

    def loss_noise(self, batch: Batch) -> float:
        """The difference below which two losses say nothing, if the loss is itself an estimate."""
        return 0.0

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        """The part of each start's loss that is left out of the logged log-likelihood."""
        return points.new_zeros(points.shape[:-1])

    @abstractmethod
    def store(self, point: Tensor) -> None:
        """Write one point to the model's own parameters."""

    def model_at(self, point: Tensor) -> ScoredModule:
        """Copy ``self.model`` and give it one point's parameters, to score held-out rows with.

        `store` writes only to the model, so the objective's own buffers, which may be as large as
        the table's statistics, are shared with the copy and not duplicated.
        """
        in_model = set(map(id, cast(nn.Module, self.model).buffers()))
        shared = {id(buffer): buffer for buffer in self.buffers() if id(buffer) not in in_model}
        twin = copy.deepcopy(self, shared)
        twin.store(point)
        return cast(ScoredModule, twin.model)

    def rows_per_epoch(self, n_rows: int) -> float:
        """About how many held-out rows can be scored in the time of an epoch over ``n_rows``."""
        return n_rows / self.scoring_cost

    def trusts_pilot(self, point: Tensor, batch: Batch) -> bool:
        """Say whether the optimum of a cheaper pilot loss is a sound start for the exact loss."""
        return True

    def has_diverged(self, before: Tensor, after: Tensor) -> bool:
        """Say whether the best points of two successive epochs show that going on is useless."""
        return False

    def neighbours(self, point: Tensor) -> Tensor:
        """Starts that may lead from this local optimum to a better one."""
        return point.new_empty(0, len(point))
