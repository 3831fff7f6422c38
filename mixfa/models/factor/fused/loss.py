"""The compiled loops as one term of the objective, which autograd can differentiate once."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mixfa.models.factor.coordinates import Coordinates
from mixfa.models.factor.fused.arrays import MISSING, Moments, RowBlock, Weights, Workspace
from mixfa.models.factor.fused.coordinates import Chart
from mixfa.models.factor.fused.evidence import add_complete_rows, add_rows
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.moments import CompleteRows
from mixfa.utils.distinct import distinct_rows
from mixfa_kernels.threads import on_threads

# A longer sum is left to ``log_partition``, which costs more to call and far less for each state.
MAX_STATES = 2**15
# The covariance of more entries falls out of the cache, and a matrix product reads it only once.
MAX_ENTRIES = 256
_BLOCK_SECONDS, _MAX_BLOCKS = 5e-4, 64
_THREADED_SECONDS = 1.5e-3  # less work than this does not repay starting threads


def state_counts(codes: Tensor, layout: Layout) -> Tensor:
    """The number of joint states of each row's missing discrete cells, as floats."""
    return torch.where(codes.isnan(), codes.new_tensor(layout.levels), 1.0).prod(1)


def is_listed(codes: Tensor, layout: Layout) -> Tensor:
    """Which rows ``FusedLoss`` takes."""
    return state_counts(codes, layout) <= MAX_STATES


def row_seconds(codes: Tensor, layout: Layout, rank: int) -> Tensor:
    """A rough cost of each row for one start. It is not timed, so that a fit is repeatable."""
    missing_levels = codes.isnan().to(codes.dtype) @ codes.new_tensor(layout.levels)
    work = len(layout.columns) + 8 * missing_levels + state_counts(codes, layout)
    return 1e-9 * (rank + 1) * (40 + work)


@dataclass(frozen=True)
class _Job:
    block: RowBlock
    row_weights: np.ndarray  # (1 or starts, rows)
    most_states: int


@dataclass(frozen=True)
class FusedLoss:
    """The penalty, less the evidence of some rows, plus the log normaliser if that is short.

    Each block of rows has a gradient of its own, and these are added in order. The result therefore
    does not depend on the number of threads.
    """

    chart: Chart
    entry_penalty: np.ndarray
    moments: Moments | None
    jobs: list[_Job]
    seconds: float  # for one start
    has_normaliser: bool

    @classmethod
    def prepare(
        cls,
        coordinates: Coordinates,
        entry_penalty: Tensor,
        complete: CompleteRows | None,
        standard: Tensor,
        codes: Tensor,
        row_weights: Tensor,
    ) -> "FusedLoss":
        """The rows must pass ``is_listed``. ``row_weights`` may have a row for each start."""
        layout, rank = coordinates.layout, coordinates.model.n_components
        has_normaliser = math.prod(layout.levels) <= MAX_STATES
        row_weights = torch.atleast_2d(row_weights)
        if has_normaliser and layout.levels:  # log Z is the evidence of an empty row
            standard, codes = (
                torch.nn.functional.pad(part, (0, 0, 0, 1), value=torch.nan)
                for part in (standard, codes)
            )
            row_weights = torch.nn.functional.pad(row_weights, (0, 1), value=-1.0)
        moments = None
        if complete is not None:
            parts = (
                part if complete.weight.ndim else part[None] for part in vars(complete).values()
            )
            moments = Moments(*(part.contiguous().numpy() for part in parts))
        jobs, seconds = _jobs(standard, codes, row_weights, layout, rank) if len(codes) else ([], 0)
        chart = Chart.of(coordinates)
        return cls(chart, entry_penalty.numpy(), moments, jobs, seconds, has_normaliser)

    def of_starts(self, starts: Tensor) -> "FusedLoss":
        chosen = starts.numpy()
        moments = self.moments and Moments(*(part[chosen] for part in self.moments))
        jobs = [replace(job, row_weights=job.row_weights[chosen]) for job in self.jobs]
        return replace(self, moments=moments, jobs=jobs)

    def __call__(self, points: Tensor) -> Tensor:
        """For points of shape (starts, size)."""
        return _Function.apply(points, self)

    def value_and_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the negated loss, which is what the loops add up."""
        weights = self.chart.weights_at(points)
        gradient, shrunk = weights.zeros_like(), weights.loadings * self.entry_penalty
        totals = -np.einsum("sfe,sfe->s", shrunk, weights.loadings)
        np.multiply(shrunk, -2, out=gradient.loadings)
        if self.moments is not None:
            observed = np.ones(self.chart.n_continuous)
            room = Workspace.like(weights), np.empty((2, *shrunk.shape[1:]))
            add_complete_rows(self.moments, observed, weights, *room, totals, gradient)

        each = on_threads if self.seconds * len(points) > _THREADED_SECONDS else map
        for job_totals, job_gradient in each(lambda job: self._run(job, weights), self.jobs):
            for whole, part in zip((totals, *gradient), (job_totals, *job_gradient), strict=True):
                whole += part
        return totals, self.chart.gradient_at(points, weights, gradient)

    def _run(self, job: _Job, weights: Weights) -> tuple[np.ndarray, Weights]:
        starts, levels, rank = weights.vectors.shape
        totals, gradient = np.zeros(starts), weights.zeros_like()
        # An odd width keeps the table's lines from sharing cache sets.
        room = np.empty((levels, rank + 1)), np.empty((rank + 1, job.most_states + 9))
        bounds, work = self.chart.level_bounds, Workspace.like(weights)
        add_rows(job.block, job.row_weights, bounds, weights, work, *room, totals, gradient)
        return totals, gradient


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, loss: FusedLoss) -> Tensor:
        with np.errstate(all="ignore"):  # a line search may try any point
            totals, gradient = loss.value_and_gradient(points.detach().contiguous().numpy())
        ctx.save_for_backward(torch.from_numpy(-gradient))
        return torch.from_numpy(-totals)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, output_gradient: Tensor) -> tuple[Tensor, None]:
        return output_gradient[:, None] * ctx.saved_tensors[0], None


def _jobs(
    standard: Tensor, codes: Tensor, row_weights: Tensor, layout: Layout, rank: int
) -> tuple[list[_Job], float]:
    """Blocks of like cost, as many as a power of two, and the cost of them all."""
    seen = ~standard.isnan()
    pattern, order = distinct_rows(seen)[1].sort(stable=True)
    spent = row_seconds(codes, layout, rank)[order].cumsum(0).numpy()
    seconds = float(spent[-1])
    count = min(2 ** max(math.ceil(math.log2(2 * seconds / _BLOCK_SECONDS)), 0), _MAX_BLOCKS)
    ends = np.searchsorted(spent, seconds * np.arange(1, count) / count)
    jobs = []
    for first, last in pairwise(np.unique([0, *ends, len(order)])):
        rows = order[first:last]
        lengths = pattern[first:last].unique_consecutive(return_counts=True)[1]
        run_bounds = np.cumsum([0, *lengths.tolist()])
        levels = (codes[rows] + layout.first_level).nan_to_num(MISSING).int()
        observed = seen[rows[run_bounds[:-1]]].double()
        parts = (
            part.contiguous().numpy() for part in (standard[rows].nan_to_num(), levels, observed)
        )
        most_states = int(state_counts(codes[rows], layout).max())
        block_weights = row_weights[:, rows].contiguous().numpy()
        jobs.append(_Job(RowBlock(*parts, run_bounds), block_weights, most_states))
    return jobs, seconds
