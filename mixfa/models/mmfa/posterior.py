"""The posterior of a row's scores at given loadings: its mode, and importance sampling there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from mixfa.heads import Head
from mixfa.models.integration.laplace import Laplace, Search, find_modes, newton_step
from mixfa.models.integration.sample import LinearHead, WeightedSample, complete, log_likelihood
from mixfa.models.mmfa.log_joint import fused_log_joint
from mixfa.models.mmfa.scores import Penalty, with_one
from mixfa.utils.chunks import row_slices
from mixfa_kernels.laplace import LogJoint, importance_weights, laplace_approximation
from mixfa_kernels.threads import on_threads

_SEARCH = Search(tolerance=1e-14, max_evaluations=200, drops_converged=True)
_MIN_COMPILED_ENTRIES = 2**24  # a job with fewer predictor entries ends before numba has loaded
_MANY_ENTRIES = 1000


@cache
def normal_points(dimension: int, count: int) -> Tensor:
    """Fixed antithetic Sobol points, (count, dimension), with mean 0 and covariance exactly I."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp_min(1e-9))
    root = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(root.T, half, upper=True, left=False)
    return torch.cat([half, -half])


@dataclass(frozen=True)
class ScorePosterior:
    """p(c | a row's observed cells) ∝ p(observed cells | c) N(c; mean, covariance).

    ``values`` is always the encoded table, of shape (rows, columns), with NaN in a missing cell.

    Attributes
    ----------
    parts : list of (Head, Tensor)
        Each head with its loadings, of shape (entries, K + 1).
    mean, covariance : Tensor of shape (K,) and (K, K)
        The scores' prior.
    """

    parts: list[tuple[Head, Tensor]]
    mean: Tensor
    covariance: Tensor

    @property
    def elements_per_row(self) -> int:
        """The size of the largest arrays that `modes` forms for one row."""
        return self._n_entries + len(self.mean) ** 2

    def linear_heads(self) -> list[LinearHead]:
        return [LinearHead(head, part[:, :-1], part[:, -1]) for head, part in self.parts]

    def log_marginal(self, values: Tensor) -> Tensor:
        """Estimate log p(observed cells), of shape (rows,), by importance sampling."""
        # Small results kept between large arrays would fragment the heap, by 4 MB for each chunk.
        log_prob, first = values.new_empty(len(values)), 0
        for sample in self._samples(values, self._n_points):
            log_prob[first : first + len(sample.values)] = sample.log_total
            first += len(sample.values)
        return log_prob

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each missing cell with its head's summary of the posterior."""
        filled, incomplete = values.clone(), values.isnan().any(1)
        samples = self._samples(values[incomplete], self._n_points)
        filled[incomplete] = torch.cat([sample.impute(self.linear_heads()) for sample in samples])
        return filled

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Draw the missing cells, as (n_draws, rows, columns), by importance resampling."""
        draws, incomplete = values.repeat(n_draws, 1, 1), values.isnan().any(1)
        count, drawn = max(self._n_points, 4 * n_draws), []
        for sample in self._samples(values[incomplete], count, generator):
            picks = sample.weights().multinomial(n_draws, replacement=True, generator=generator)
            scores = sample.points().gather(0, picks.T[..., None].expand(-1, -1, len(self.mean)))
            drawn.append(complete(self.linear_heads(), sample.values, scores, generator))
        draws[:, incomplete] = torch.cat(drawn, 1)
        return draws

    def modes(self, values: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor]:
        """Maximise log p(cells | c) + log N(c; mean, covariance) − penalty for each row.

        Returns the modes, (rows, K), and the curvature H of the smooth terms there, (rows, K, K).
        """
        cells = [head.read(values[:, head.columns]) for head, _ in self.parts]
        precision, start = torch.linalg.inv(self.covariance), self.mean.repeat(len(values), 1)

        def expand(rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature = self.expand([part[rows] for part in cells], scores)
            pull = (scores - self.mean) @ precision
            value = value - 0.5 * (pull * (scores - self.mean)).sum(1) - penalty.cost(scores)
            return value, gradient - pull, curvature + precision

        modes, curvature = find_modes(expand, start, _SEARCH, penalty.step)
        if torch.is_grad_enabled() and not penalty:
            # At the mode, a Newton step's gradient is that of the implicit function theorem.
            step = newton_step(modes, *expand(slice(None), modes)[1:])
            modes = modes + (step - step.detach())
        return modes, curvature

    def expand(self, cells: list[Tensor], scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Expand each row's log-likelihood to second order in its scores.

        With the slopes W, and a head's gradient g and curvature diag(d) − r rᵀ in the predictor,
        the gradient is Wᵀ g and the curvature is Wᵀ diag(d) W − Σ_units (Wᵀ r)(Wᵀ r)ᵀ. Returns the
        value (rows,), the gradient (rows, K) and the curvature (rows, K, K).
        """
        rank = len(self.mean)
        value, gradient = scores.new_zeros(len(scores)), torch.zeros_like(scores)
        curvature = scores.new_zeros(len(scores), rank, rank)
        for head_cells, (head, loadings) in zip(cells, self.parts, strict=True):
            slopes = loadings[:, :-1]
            terms = head.expand(head_cells, with_one(scores) @ loadings.T)
            value, gradient = value + terms.log_prob.sum(1), gradient + terms.gradient @ slopes
            squares = (slopes[:, :, None] * slopes[:, None]).flatten(1)
            curvature = curvature + (terms.diagonal @ squares).view(-1, rank, rank)
            if terms.rank_one is not None:
                by_unit = terms.rank_one.split(head.widths, 1), slopes.split(head.widths)
                along = torch.stack(list(map(torch.matmul, *by_unit)), 1)
                curvature = curvature - along.mT @ along
        return value, gradient, curvature

    @property
    def _n_entries(self) -> int:
        return sum(len(loadings) for _, loadings in self.parts)

    @property
    def _n_points(self) -> int:
        """The size of each row's importance sample.

        Its error comes from the posterior's departure from a Gaussian, which shrinks as the cells
        grow in number, while its cost grows with them. So a wide table takes a quarter as many.
        """
        return (16 if self._n_entries < _MANY_ENTRIES else 4) * max(4, len(self.mean))

    def _samples(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Iterator[WeightedSample]:
        """Yield the importance sample of each chunk of rows.

        The proposal is the Laplace approximation q = N(mode, H⁻¹), and the weights::

            w = p(observed cells | c) N(c; mean, covariance) / (count · q(c))

        sum to an estimate of p(observed cells), which is exact for Gaussian cells. Without a
        generator the points are fixed, so the estimate is deterministic.
        """
        rank = len(self.mean)
        size = count * (self._n_entries + rank)
        compiled = not torch.is_grad_enabled() and len(values) * size > _MIN_COMPILED_ENTRIES
        if compiled and generator is None:
            yield from self._fused_samples(values, count)
            return
        precision = torch.linalg.inv(self.covariance)
        for chunk in row_slices(len(values), self.elements_per_row):
            laplace = self._laplace(values[chunk], compiled)
            for rows in row_slices(len(laplace.centre), size):
                part, proposal = values[chunk][rows], laplace.subset(rows)
                if generator is None:
                    nodes = normal_points(rank, count).to(part)
                else:
                    nodes = part.new_empty(len(part), count, rank).normal_(generator=generator)
                points = proposal.points(nodes)
                centred = points - self.mean
                log_prior = 0.5 * (precision.logdet() - (centred @ precision * centred).sum(2))
                log_joint = log_prior + self._log_likelihood(part, points, compiled)
                yield WeightedSample.of(part, proposal, nodes, -math.log(count), log_joint.T)

    def _fused_samples(self, values: Tensor, count: int) -> Iterator[WeightedSample]:
        """Yield the same samples at the fixed points, with the weights from a kernel.

        The heads that the kernel does not know then add their terms to those weights.
        """
        rank, nodes = len(self.mean), normal_points(len(self.mean), count).to(values)
        others = replace(self, parts=[x for x in self.parts if not x[0].supports("kernels")])
        width = self.elements_per_row if others.parts else rank**2 + 3 * (rank + values.shape[1])

        @torch.no_grad()
        def samples(chunk: slice) -> list[WeightedSample]:
            part, joint = values[chunk], self._fused_log_joint(values[chunk])
            if others.parts:
                laplace = self._laplace(part, compiled=False)
            else:
                laplace = Laplace(*laplace_approximation(joint, self.mean))
            found = importance_weights(joint, laplace.centre, laplace.cholesky, nodes[: count // 2])
            sample = WeightedSample(part, laplace, nodes, *found)
            if not others.parts:
                return [sample]
            pieces = row_slices(len(part), count * (others._n_entries + rank))
            return [with_others(sample.subset(rows)) for rows in pieces]

        def with_others(sample: WeightedSample) -> WeightedSample:
            terms = others._log_likelihood(sample.values, sample.points(), True).T
            terms += sample.log_weights
            return sample._replace(log_weights=terms, log_total=terms.logsumexp(1))

        # Threads take whole chunks, so that they share the work around the kernels too.
        chunks = row_slices(len(values), count + width)
        at_once = torch.get_num_threads() if values.is_cpu else 1
        for first in range(0, len(chunks), at_once):
            for found in on_threads(samples, chunks[first : first + at_once]):
                yield from found

    def _fused_log_joint(self, values: Tensor) -> LogJoint:
        parts = [part for part in self.parts if part[0].supports("kernels")]
        return fused_log_joint(values, parts, self.mean, self.covariance)

    @torch.no_grad()
    def _laplace(self, values: Tensor, compiled: bool) -> Laplace:
        if compiled and all(head.supports("kernels") for head, _ in self.parts):
            return Laplace(*laplace_approximation(self._fused_log_joint(values), self.mean))
        return Laplace.of(*self.modes(values, Penalty()))

    def _log_likelihood(self, values: Tensor, points: Tensor, compiled: bool) -> Tensor:
        """Compute log p(observed cells | c), of shape (count, rows), at points (count, rows, K).

        With ``compiled`` it uses the heads' regression kernels.
        """
        if not compiled:
            return log_likelihood(self.linear_heads(), values, points)
        total, scores = torch.zeros_like(points[..., 0]), with_one(points).flatten(0, 1)
        for head, loadings in self.parts:
            cells = torch.cat([head.read(values[:, head.columns])] * len(points))
            total += head.regress(cells, scores, loadings).log_prob.view_as(total)
        return total
