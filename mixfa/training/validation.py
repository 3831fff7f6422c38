"""Rows that are held out of a fit: scoring them, and when that is affordable."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mixfa.models.protocols import ScoredModule
from mixfa.utils.process_group import ProcessGroup

VALIDATION_KEY = "val/log_likelihood"

_SHARE = 0.05  # of the run's time, for the curve; its last point may take as much again
_MIN_CURVE_ROWS = 1000
_OVERHEAD_ROWS = 100  # what an evaluation costs before its first row, as a number of rows


class Validation:
    """The encoded held-out rows and their weights. Every process holds all, and scores its shard.

    ``began`` is the ``time.perf_counter`` at which the run began. Throughout, ``rows_per_epoch`` is
    about how many rows can be scored in the time of one epoch.
    """

    def __init__(self, values: Tensor, weights: Tensor, began: float) -> None:
        # A table may be sorted, and the leading rows must be a fair sample.
        order = torch.randperm(len(values), generator=torch.Generator().manual_seed(0))
        self.values, self.weights = values[order], weights[order]
        self.began, self.seconds_spent, self.last_seconds = began, 0.0, 0.0

    def curve_rows(self, rows_per_epoch: float) -> int:
        """The number of rows to score for each point of the curve but the last, which uses all."""
        return min(len(self.values), max(_MIN_CURVE_ROWS, int(_SHARE * rows_per_epoch)))

    def epochs_between(self, rows_per_epoch: float) -> int:
        """The epochs between evaluations that keep validation within its share of the time.

        It is estimated from counts of rows and not from the clock, so it is the same on every
        machine.
        """
        cost = self.curve_rows(rows_per_epoch) + _OVERHEAD_ROWS
        return math.ceil(cost / (_SHARE * rows_per_epoch))

    def has_time(self) -> bool:
        """Whether one more evaluation would keep validation within its share, by the clock."""
        other_work = time.perf_counter() - self.began - self.seconds_spent
        return self.seconds_spent + self.last_seconds <= _SHARE * other_work

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.last_seconds = time.perf_counter() - start
        self.seconds_spent += self.last_seconds

    @torch.no_grad()
    def score(self, module: ScoredModule, group: ProcessGroup, n_rows: int | None = None) -> float:
        """The weighted mean log-likelihood of the first ``n_rows``, the same in every process."""
        values, weights = (part[:n_rows][group.round_robin] for part in (self.values, self.weights))
        total = weights.new_zeros(())
        if len(values):
            device = next(module.parameters()).device
            total = weights @ module.log_prob(values.to(device)).cpu()
        return float(group.all_reduce(total)[0] / self.weights[:n_rows].sum())
