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
    """A loss for each of many starts at once, each a flat row of ``points``."""

    history = 30  # the curvature pairs that L-BFGS keeps
    patience = 10.0  # a start is dropped once it trails by this many epochs of its own progress
    gradient_noise = 0.0  # gradients below this count as zero, if the loss is itself an estimate
    scoring_cost = 1.0  # of a held-out row, in epochs of L-BFGS over one training row

    @abstractmethod
    def prepare(self, values: Tensor, weights: Tensor) -> Batch:
        """Precompute all that does not depend on the points."""

    @abstractmethod
    def forward(self, points: Tensor, batch: Batch) -> Iterator[Tensor]:
        """Terms that add up to each start's loss per row.

        They share no graph, so each can be differentiated and freed before the next is made.
        """

    def losses_and_gradient(
        self, points: Tensor, batch: Batch, backward: Callable[[Tensor], None] = Tensor.backward
    ) -> tuple[Tensor, Tensor]:
        """Each start's loss and its gradient, by autograd unless a subclass has a closed form."""
        points, losses = points.detach().requires_grad_(), points.new_zeros(len(points))
        with torch.enable_grad():
            for term in self(points, batch):
                if term.requires_grad:  # a term of frozen weights alone does not
                    backward(term.sum())
                losses += term.detach()
        return losses, torch.zeros_like(points) if points.grad is None else points.grad

    def unlogged_penalty(self, points: Tensor) -> Tensor:
        """The part of each start's loss that is left out of the logged log-likelihood."""
        return points.new_zeros(points.shape[:-1])

    @abstractmethod
    def store(self, point: Tensor) -> None:
        """Write one point to the model's own weights."""

    def model_at(self, point: Tensor) -> ScoredModule:
        """A copy of ``self.model`` with one point's weights, to score held-out rows with."""
        twin = copy.deepcopy(self)
        twin.store(point)
        return cast(ScoredModule, twin.model)

    def rows_per_epoch(self, n_rows: int) -> float:
        """About how many held-out rows can be scored in the time of an epoch over ``n_rows``."""
        return n_rows / self.scoring_cost

    def trusts_pilot(self, point: Tensor, batch: Batch) -> bool:
        """Whether an optimum of a pilot's approximate loss is a sound start for the exact one."""
        return True

    def neighbours(self, point: Tensor) -> Tensor:
        """Starts that may lead from this local optimum to a better one."""
        return point.new_empty(0, len(point))
