"""The compiled loops as one term of the objective, which autograd can differentiate once."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from mixfa.models.conjugate.coordinates import TINY, Coordinates
from mixfa.models.conjugate.fused.arrays import Moments, Parameters, StateRoom, Workspace
from mixfa.models.conjugate.fused.coordinates import Chart
from mixfa.models.conjugate.fused.evidence import add_complete_rows, add_rows
from mixfa.models.conjugate.fused.schedule import MAX_STATES, Job, schedule
from mixfa.models.conjugate.moments import CompleteRows
from mixfa_kernels.threads import on_threads

# A larger covariance matrix does not fit in the cache, so torch's matrix product is faster.
MAX_ENTRIES = 256
_THREADED_SECONDS = 1.5e-3  # less work than this does not repay starting threads


@dataclass(frozen=True)
class FusedLoss:
    """The penalty minus the log evidence of some rows, plus the log normaliser.

    The normaliser is included only if its states are few enough to enumerate. Each block of rows
    accumulates a separate gradient, and these are added in order. The result therefore does not
    depend on the number of threads.
    """

    chart: Chart
    entry_penalty: np.ndarray  # the weight of each entry's squared loadings
    noise_penalty: float  # the weight of each continuous column's 1 / noise variance − 1
    moments: Moments | None
    jobs: list[Job]
    seconds: float  # the estimated time of one evaluation for one start
    has_normaliser: bool

    @classmethod
    def prepare(
        cls,
        coordinates: Coordinates,
        entry_penalty: Tensor,
        noise_penalty: float,
        complete: CompleteRows | None,
        standard: Tensor,
        codes: Tensor,
        sample_weight: Tensor,
    ) -> "FusedLoss":
        """Lay out the rows, which must pass ``is_listed``.

        ``sample_weight`` is (rows,), or (starts, rows) if each start weights the rows differently.
        """
        layout, rank = coordinates.layout, coordinates.model.n_components
        has_normaliser = math.prod(layout.levels) <= MAX_STATES
        sample_weight = torch.atleast_2d(sample_weight)
        if has_normaliser and layout.levels:  # log Z is the evidence of an empty row
            standard = pad(standard, (0, 0, 0, 1), value=torch.nan)
            codes = pad(codes, (0, 0, 0, 1), value=torch.nan)
            sample_weight = pad(sample_weight, (0, 1), value=-1.0)
        moments = None
        if complete is not None:
            parts = (part if complete.weight.ndim else part[None] for part in complete)
            moments = Moments(*(part.contiguous().numpy() for part in parts))
        jobs, seconds = schedule(standard, codes, sample_weight, layout, rank)
        chart, ridge = _chart_of(coordinates), entry_penalty.numpy()
        return cls(chart, ridge, noise_penalty, moments, jobs, seconds, has_normaliser)

    def of_starts(self, starts: Tensor) -> "FusedLoss":
        chosen = starts.numpy()
        moments = self.moments and Moments(*(part[chosen] for part in self.moments))
        jobs = [job.of_starts(chosen) for job in self.jobs]
        return replace(self, moments=moments, jobs=jobs)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the differentiable losses, (starts,), at points of shape (starts, size)."""
        return _Function.apply(points, self)

    def losses_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the losses, (starts,), and their gradient, (starts, size), without autograd."""
        with np.errstate(all="ignore"):  # a line search may try any point
            totals, gradient = self._add_up(points.detach().contiguous().numpy())
        return torch.from_numpy(-totals), torch.from_numpy(-gradient)

    def _add_up(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negated loss and its gradient."""
        parameters = self.chart.parameters_at(points)
        gradient, shrunk = parameters.zeros_like(), parameters.loadings * self.entry_penalty
        totals = -np.einsum("sfe,sfe->s", shrunk, parameters.loadings)
        np.multiply(shrunk, -2, out=gradient.loadings)
        if self.noise_penalty and self.chart.n_continuous:
            precisions = np.exp(-parameters.log_noise_variance)
            totals -= self.noise_penalty * (precisions - 1).sum(1)
            np.multiply(precisions, self.noise_penalty, out=gradient.log_noise_variance)
        if self.moments is not None:
            observed = np.ones(self.chart.n_continuous)
            room = Workspace.like(parameters), np.empty((2, *shrunk.shape[1:]))
            add_complete_rows(self.moments, observed, parameters, *room, totals, gradient)

        each = on_threads if self.seconds * len(points) > _THREADED_SECONDS else map
        for job_totals, job_gradient in each(lambda job: self._run(job, parameters), self.jobs):
            for whole, part in zip((totals, *gradient), (job_totals, *job_gradient), strict=True):
                whole += part
        return totals, self.chart.gradient_at(points, parameters, gradient)

    def _run(self, job: Job, parameters: Parameters) -> tuple[np.ndarray, Parameters]:
        """Return a block's log evidence and gradient, enumerating any split sum that underflows."""
        totals, gradient = np.zeros(len(parameters.logits)), parameters.zeros_like()
        work, chart = Workspace.like(parameters), self.chart
        room = StateRoom.of(chart.level_bounds, chart.rank, job.most_states, job.most_pairs)
        add_rows(job.block, job.sample_weight, parameters, work, room, totals, gradient)
        if job.most_pairs and len(failed := np.flatnonzero(np.isnan(totals))):
            of_failed = Parameters(*(part[failed] for part in parameters))
            totals[failed], listed_gradient = self._run(job.unsplit().of_starts(failed), of_failed)
            for whole, part in zip(gradient, listed_gradient, strict=True):
                whole[failed] = part
        return totals, gradient


def _chart_of(coordinates: Coordinates) -> Chart:
    """Collect the arrays here, so that the compiled code's cache does not depend on the model."""
    model, layout = coordinates.model, coordinates.layout
    return Chart(
        rank=int(model.n_components),
        n_continuous=layout.n_continuous,
        equal_norms=bool(model.equal_norms),
        entry_bounds=np.cumsum([0, *layout.widths]),
        level_bounds=np.cumsum([0, *layout.levels]),
        entry_weight=layout.entry_weight.numpy(),
        max_sine=coordinates.max_sine.expand(len(layout.widths), 1).numpy().flatten(),
        level_entry=layout.level_entry.numpy(),
        level_slope=layout.level_slope.numpy(),
        proportions=coordinates.proportions.numpy(),
        logit_scale=coordinates.logit_scale.numpy(),
        tiny=TINY,
    )


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, loss: FusedLoss) -> Tensor:
        losses, gradient = loss.losses_and_gradient(points)
        ctx.save_for_backward(gradient)
        return losses

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, output_gradient: Tensor) -> tuple[Tensor, None]:
        return output_gradient[:, None] * ctx.saved_tensors[0], None
