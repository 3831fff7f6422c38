"""Handing a group's terms to the compiled loops, with their gradient as an autograd function."""

from functools import reduce
from itertools import accumulate
from operator import iadd
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from mixfa.models.classical.cells import Cells
from mixfa.models.classical.fused.arrays import Constants, Inputs, Outputs, Work
from mixfa.models.classical.fused.rows import integrate_rows
from mixfa.models.classical.group import GroupModel
from mixfa.models.classical.rules import Rule
from mixfa.models.classical.terms import PIECES, Density, gaussian_parameters, tabulate
from mixfa.models.integration.laplace import Laplace
from mixfa.models.integration.sample import WeightedSample
from mixfa_kernels._numba.vectors import WIDTH, padded
from mixfa_kernels.quadrature import MIN_LOG
from mixfa_kernels.threads import on_threads

_MIN_JOB, _MAX_JOBS = 2**19, 8  # a job's size is in lines times nodes


class FusedQuadrature:
    """One rule on some rows' `Density`, whose nodes each row may rotate by its ``rotations``."""

    def __init__(
        self,
        group: GroupModel,
        cells: Cells,
        density: Density,
        rule: Rule,
        rotations: Tensor | None,
    ) -> None:
        (slopes, offset, quadratic, prior), (entries, limits) = density, cells.limits
        log_noise, splines, parts = offset[:0], offset.new_zeros(0, 4), []
        if len(entries):
            location, log_variance = gaussian_parameters(group, offset)
            parts.append(torch.cat([slopes[entries], location[entries, None]], 1))
            log_noise = 0.5 * log_variance[entries]
        if group.tabulated:
            coefficients, directions = tabulate(group, slopes, offset)
            parts.append(pad(directions, (0, 1), value=PIECES / 2))
            splines = coefficients.flatten(0, 1)
        counts = (count for head in group.softmax for count in head.levels)
        starts = np.array(list(accumulate(counts, initial=sum(map(len, parts)))))
        for head in group.softmax:
            at = group.entries_of(head).start + head.entry
            logits = head.intercept + head.slope * offset[at]
            parts.append(torch.cat([head.slope[:, None] * slopes[at], logits[:, None]], 1))
        lines = pad(torch.cat(parts).T, (0, -int(starts[-1]) % WIDTH))[None]
        if prior is not None:
            moved = torch.cat([prior.root.mT, prior.mean[:, None]], 1) @ lines[0, :-1]
            lines = moved + pad(lines[:, -1:], (0, 0, prior.root.shape[2], 0))
        self._tensors = quadratic.linear, quadratic.precision, lines, log_noise, splines
        self._constant, self._rotations = quadratic.constant, rotations
        self._rule, self._values = rule, cells.values

        rank, count = rule.nodes.shape[1], len(rule.nodes)
        log_weights = rule.log_weights + 0.5 * np.square(rule.nodes).sum(1)
        self._constants = Constants(
            limits.numpy(),
            cells.slots.contiguous().numpy(),
            np.empty((0, rank, rank)) if rotations is None else rotations.numpy(),
            starts,
            PIECES,
            padded(rule.nodes.T),
            np.concatenate([log_weights, np.full(-count % WIDTH, MIN_LOG)]),
            count,
        )

    def log_marginal(self) -> Tensor:
        """Compute log p(each row's observed cells), without a gradient."""
        return torch.from_numpy(self._run()[0].log_total) + self._constant

    def total(self, sample_weight: Tensor) -> Tensor:
        """Compute ``sample_weight @ log_marginal()``, with its gradient in the same pass."""
        return _Total.apply(self, sample_weight, *self._tensors) + sample_weight @ self._constant

    def sample(self) -> WeightedSample:
        """Weigh the nodes, without a gradient."""
        log_total, centre, root, logs = map(torch.from_numpy, self._run(keeps_weights=True)[0])
        laplace, nodes = Laplace(centre, root, self._rotations), self._rule.tensors(centre)[0]
        logs += self._constant[:, None]
        return WeightedSample(self._values, laplace, nodes, logs, log_total + self._constant)

    def _run(
        self, sample_weight: Tensor | None = None, keeps_weights: bool = False
    ) -> tuple[Outputs, Inputs]:
        """The jobs depend only on the sizes, so that sums are the same on any number of threads."""
        inputs = Inputs(*(x.detach().contiguous().numpy() for x in self._tensors))
        constants, (n_rows, rank) = self._constants, inputs.linear.shape
        shapes = (n_rows,), (n_rows, rank), (n_rows, rank, rank)
        outputs = Outputs(*map(np.zeros, (*shapes, (n_rows * keeps_weights, constants.n_nodes))))
        weights = np.empty(0) if sample_weight is None else sample_weight.contiguous().numpy()
        n_lines, n_nodes = inputs.lines.shape[2], len(constants.log_weights)
        # Jobs write their own rows of one array, but each has its own copy of a sum over rows.
        n_by_row = 2 if len(inputs.lines) == 1 else 3
        by_row = [np.zeros(x.shape) for x in inputs[:n_by_row]]

        def run(span: tuple[int, int]) -> list[np.ndarray]:
            sums, work = (
                [np.zeros(x.shape) for x in inputs[n_by_row:]],
                Work.of(rank, n_lines, n_nodes),
            )
            integrate_rows(inputs, constants, weights, span, outputs, Inputs(*by_row, *sums), work)
            return sums

        least = _MIN_JOB + 4 * inputs.splines.size  # each job clears and adds up its own gradient
        wanted = min(max(n_rows * n_lines * n_nodes // least, 1), _MAX_JOBS)
        n_jobs = 1 << wanted.bit_length() - 1  # a power of two shares out evenly
        spans = [(n_rows * job // n_jobs, n_rows * (job + 1) // n_jobs) for job in range(n_jobs)]
        sums = (reduce(iadd, each) for each in zip(*on_threads(run, spans), strict=True))
        return outputs, Inputs(*by_row, *sums)


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, quadrature: FusedQuadrature, sample_weight: Tensor, *_: Tensor) -> Tensor:
        outputs, ctx.gradients = quadrature._run(sample_weight)
        return sample_weight @ torch.from_numpy(outputs.log_total)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * torch.from_numpy(x) for x in ctx.gradients)
