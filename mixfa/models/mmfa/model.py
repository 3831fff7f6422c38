"""The MMFA module: heads whose predictors are linear in one shared score vector."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import accumulate, pairwise
from typing import cast

import torch
from torch import Tensor, nn

from mixfa.heads import Head
from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.warm_start import entry_keys
from mixfa.models.integration.laplace import Laplace, Search, find_modes, newton_step
from mixfa.models.integration.sample import LinearHead, WeightedSample, complete, log_likelihood
from mixfa.models.linalg import batched_eigh
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.log_joint import fused_log_joint
from mixfa.models.mmfa.scores import Penalty, with_one
from mixfa.utils.chunks import map_rows, row_slices
from mixfa_kernels.laplace import LogJoint, importance_weights, laplace_approximation
from mixfa_kernels.threads import on_threads

_SEARCH = Search(tolerance=1e-14, max_evaluations=200, drops_converged=True)
_MIN_COMPILED_ENTRIES = 2**24  # a job with fewer predictor entries ends before numba has loaded
_MARGIN_DRAWS = 2048


@cache
def normal_points(dimension: int, count: int) -> Tensor:
    """Fixed antithetic Sobol points, (count, dimension), with mean 0 and covariance exactly I."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp_min(1e-9))
    root = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(root.T, half, upper=True, left=False)
    return torch.cat([half, -half])


class MMFAModel(nn.Module):
    """A table's distribution, in which each head's predictor is Φ s with s = (scores, 1).

    The package's docstring has the notation. ``values`` is always the encoded table, of shape
    (rows, columns), with NaN in a missing cell. Predictions use the posterior mean of Φ.

    Parameters
    ----------
    heads : mapping of str to Head
        The observation models, which between them cover every column.
    n_components : int
        K, the number of scores per row.
    ridge : float, default=1.0
        The precision of the scores' Gaussian prior.
    lasso : float, default=0.0
        The weight of an L1 penalty on the scores.
    nonnegative : bool, default=False
        Whether the scores are constrained to be at least zero.

    Attributes
    ----------
    loadings : Parameter of shape (entries, K + 1)
        The posterior mean of Φ, with the offsets last. The heads' entries are concatenated.
    unit : Tensor of shape (entries,)
        The unit to which each entry belongs.
    diagonal, rank_one : Tensor of shape (entries,)
        d and r of the heads' curvature A = diag(d) − r rᵀ, for a noise variance of one.
    moments : Tensor of shape (units, K + 1, K + 1)
        Σ exposure · E[s sᵀ] over the training rows, which determines the posterior covariance of Φ.
    score_mean, score_covariance : Tensor of shape (K,) and (K, K)
        The Gaussian fitted to the training scores, which is the prior for new rows' likelihoods.
    """

    def __init__(
        self,
        heads: Mapping[str, Head],
        n_components: int,
        ridge: float = 1.0,
        lasso: float = 0.0,
        nonnegative: bool = False,
    ) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(heads)
        self.n_components, self.ridge = n_components, ridge
        self.penalty = Penalty(lasso, nonnegative)
        self.n_columns = sum(len(head.columns) for head in heads.values())
        widths = torch.tensor([w for head in heads.values() for w in head.widths], dtype=torch.long)
        ends = [0, *accumulate(sum(head.widths) for head in heads.values())]
        self.entries = [slice(start, end) for start, end in pairwise(ends)]
        width = n_components + 1
        zeros = torch.zeros(ends[-1], width, dtype=torch.float64)
        self.loadings = nn.Parameter(zeros)
        self.unit = nn.Buffer(torch.repeat_interleave(widths), persistent=False)
        self.diagonal = nn.Buffer(zeros.new_ones(len(zeros)))
        self.rank_one = nn.Buffer(zeros.new_zeros(len(zeros)))
        self.moments: Tensor = nn.Buffer(zeros.new_zeros(len(widths), width, width))
        self.score_mean: Tensor = nn.Buffer(zeros.new_zeros(n_components))
        self.score_covariance: Tensor = nn.Buffer(torch.eye(n_components).to(zeros) / ridge)

    def parts(self) -> Iterator[tuple[Head, slice]]:
        """Each head, and its rows of the loadings."""
        yield from zip(cast(Iterable[Head], self.heads.values()), self.entries, strict=True)

    def noisy_parts(self) -> list[tuple[GaussianHead, slice]]:
        """List the heads that have a noise variance, each with its rows of the loadings."""
        return [(cast(GaussianHead, head), rows) for head, rows in self.parts() if head.has_noise]

    def entry_columns(self) -> Tensor:
        """The position in the table of each entry's column, of shape (entries,)."""
        keys = entry_keys(head for head, _ in self.parts())
        return self.unit.new_tensor([column for column, _ in keys])

    @torch.no_grad()
    def calibrate(self, values: Tensor, sample_weight: Tensor, worst_case: bool = False) -> None:
        """Fit each head to its margin, and fix its curvature A.

        With ``worst_case`` that is the head's global bound, if it has one. Otherwise it is the mean
        curvature at the margin.
        """
        for head, entries in self.parts():
            cells = values[:, head.columns]
            head.calibrate(cells, sample_weight)
            bound = (worst_case and head.global_bound()) or head.margin_bound(cells, sample_weight)
            self.diagonal[entries], self.rank_one[entries] = bound

    @torch.no_grad()
    def flip(self, signs: Tensor) -> None:
        """Multiply each factor by its sign, of shape (K,), which leaves the distribution alone."""
        with_offset = torch.cat([signs, signs.new_ones(1)])
        self.loadings.mul_(with_offset)
        self.moments = self.moments * with_offset.outer(with_offset)
        self.score_mean = self.score_mean * signs
        self.score_covariance = self.score_covariance * signs.outer(signs)

    def noise_variance(self) -> Tensor:
        """Each entry's noise variance, of shape (entries,); one where its head has no noise."""
        variance = torch.ones_like(self.diagonal)
        for head, entries in self.noisy_parts():
            variance[entries] = head.log_noise_variance.exp()
        return variance

    def loading_posterior(self, moments: Tensor | None = None) -> LoadingPosterior:
        """The loadings' posterior covariance, under the stored ``moments`` or the given ones."""
        moments = self.moments if moments is None else moments
        diagonal = self.diagonal / self.noise_variance()
        return LoadingPosterior(moments, diagonal, self.rank_one, self.unit)

    @torch.no_grad()
    def match_margins(self, values: Tensor, sample_weight: Tensor, frozen: Tensor) -> None:
        """Shift the intercepts so that the model's margins match the table's.

        The fit evaluates the likelihood at the scores' posterior means, which biases a nonlinear
        head's margin once their variance is counted. Each unit is averaged over c ~ N(m, S), with m
        and S from the rows in which it is observed. ``frozen``, of shape (entries,), marks the
        entries whose head must not change.
        """
        second = self.moments / self.moments[:, -1:, -1:].clamp_min(1e-300)
        mean = second[:, -1, :-1]
        covariance = second[:, :-1, :-1] - mean[:, None] * mean[:, :, None]
        eigenvalues, eigenvectors = batched_eigh(covariance)
        root = (eigenvectors * eigenvalues.clamp_min(0.0).sqrt()[:, None]) @ eigenvectors.mT
        slopes = torch.einsum("ek,ekl->el", self.loadings[:, :-1], root[self.unit])
        centres = (self.loadings * with_one(mean)[self.unit]).sum(1)
        points = normal_points(self.n_components, _MARGIN_DRAWS).to(slopes)
        for head, entries in self.parts():
            if not frozen[entries].any():
                predictors = centres[entries] + points @ slopes[entries].T
                head.match_margin(values[:, head.columns], sample_weight, predictors)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log ∫ p(observed cells | c) N(c; score_mean, score_covariance) dc, of shape (rows,).

        The integral is estimated by importance sampling around each row's mode.
        """
        # Small results kept between large arrays would fragment the heap, by 4 MB for each chunk.
        log_prob, first = values.new_empty(len(values)), 0
        for sample in self._importance_samples(values):
            log_prob[first : first + len(sample.values)] = sample.log_total
            first += len(sample.values)
        return log_prob

    def scores(self, values: Tensor) -> Tensor:
        """The posterior mode of each row's scores, of shape (rows, K).

        It maximises log p(observed cells | c) − ridge · ‖c‖² / 2 − lasso · ‖c‖₁.
        """
        precision = self.ridge * torch.eye(self.n_components).to(values)

        def modes(part: Tensor) -> Tensor:
            return self._modes(part, 0 * self.score_mean, precision, self.penalty)[0]

        return map_rows(modes, values, self._elements_per_row)

    def decode(self, scores: Tensor) -> Tensor:
        """The heads' point predictions, (rows, columns), for scores of shape (rows, K)."""

        def predict(part: Tensor) -> Tensor:
            cells = part.new_empty(len(part), self.n_columns)
            for linear in self._linear_heads():
                cells[:, linear.head.columns] = linear.head.predict(linear.predictor(part))
            return cells

        return map_rows(predict, scores, self._elements_per_row)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each missing cell filled by its head's summary of the posterior."""
        filled, incomplete = values.clone(), values.isnan().any(1)
        samples = self._importance_samples(values[incomplete])
        filled[incomplete] = torch.cat([sample.impute(self._linear_heads()) for sample in samples])
        return filled

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Draw the missing cells, as (n_draws, rows, columns), by importance resampling."""
        draws, incomplete = values.repeat(n_draws, 1, 1), values.isnan().any(1)
        count, drawn = max(self._n_points, 4 * n_draws), []
        for sample in self._importance_samples(values[incomplete], count, generator):
            picks = sample.weights().multinomial(n_draws, replacement=True, generator=generator)
            scores = sample.points().gather(0, picks.T[..., None].expand(-1, -1, self.n_components))
            drawn.append(complete(self._linear_heads(), sample.values, scores, generator))
        draws[:, incomplete] = torch.cat(drawn, 1)
        return draws

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator | None) -> Tensor:
        """Draw (n_rows, columns), with scores from N(score_mean, score_covariance)."""
        noise = self.loadings.new_empty(n_rows, self.n_components).normal_(generator=generator)
        scores = self.score_mean + noise @ torch.linalg.cholesky(self.score_covariance).T
        empty = scores.new_full((1, self.n_columns), torch.nan)

        def draw(part: Tensor) -> Tensor:
            return complete(self._linear_heads(), empty.expand(len(part), -1), part, generator)

        return map_rows(draw, scores, self._elements_per_row)

    def n_free_parameters(self) -> int:
        """Count the parameters for BIC: free entries · (K + 1) + noise variances − K (K − 1) / 2.

        A softmax has one redundant entry, and a rotation of the scores changes nothing.
        """
        free = sum(width - (width > 1) for head, _ in self.parts() for width in head.widths)
        noises = sum(len(head.columns) for head, _ in self.noisy_parts())
        return free * (self.n_components + 1) + noises - math.comb(self.n_components, 2)

    @property
    def _n_points(self) -> int:
        return 16 * max(4, self.n_components)

    @property
    def _elements_per_row(self) -> int:
        return len(self.loadings) + self.n_components**2

    def _linear_heads(self) -> list[LinearHead]:
        slopes, offset = self.loadings[:, :-1], self.loadings[:, -1]
        return [LinearHead(head, slopes[rows], offset[rows]) for head, rows in self.parts()]

    def _importance_samples(
        self, values: Tensor, count: int | None = None, generator: torch.Generator | None = None
    ) -> Iterator[WeightedSample]:
        """Yield the sample of each chunk of rows.

        The proposal is the Laplace approximation q = N(mode, H⁻¹), and the weights::

            w = p(observed cells | c) N(c; score_mean, score_covariance) / (count · q(c))

        sum to an estimate of p(observed cells), which is exact for Gaussian cells. Without a
        generator the points are fixed, so the estimate is deterministic.
        """
        rank, count = self.n_components, count or self._n_points
        size = count * (len(self.loadings) + rank)
        compiled = not torch.is_grad_enabled() and len(values) * size > _MIN_COMPILED_ENTRIES
        if compiled and generator is None:
            yield from self._fused_samples(values, count)
            return
        precision = torch.linalg.inv(self.score_covariance)
        for chunk in row_slices(len(values), self._elements_per_row):
            laplace = self._laplace(values[chunk], compiled)
            for rows in row_slices(len(laplace.centre), size):
                part, proposal = values[chunk][rows], laplace.subset(rows)
                if generator is None:
                    nodes = normal_points(rank, count).to(part)
                else:
                    nodes = part.new_empty(len(part), count, rank).normal_(generator=generator)
                points = proposal.points(nodes)
                centred = points - self.score_mean
                log_prior = 0.5 * (precision.logdet() - (centred @ precision * centred).sum(2))
                log_joint = log_prior + self._log_likelihood(part, points, compiled)
                yield WeightedSample.of(part, proposal, nodes, -math.log(count), log_joint.T)

    def _fused_samples(self, values: Tensor, count: int) -> Iterator[WeightedSample]:
        """Yield the same samples at the fixed points, with the weights from a kernel.

        The heads that the kernel does not know then add their terms to those weights.
        """
        rank, nodes = self.n_components, normal_points(self.n_components, count).to(values)
        others = [(head, rows) for head, rows in self.parts() if not head.supports("kernels")]
        width = self._elements_per_row if others else rank**2 + 3 * (rank + self.n_columns)
        other_entries = sum(sum(head.widths) for head, _ in others)

        @torch.no_grad()
        def samples(chunk: slice) -> list[WeightedSample]:
            part, joint = values[chunk], self._fused_log_joint(values[chunk])
            if others:
                laplace = self._laplace(part, compiled=False)
            else:
                laplace = Laplace(*laplace_approximation(joint, self.score_mean))
            found = importance_weights(joint, laplace.centre, laplace.cholesky, nodes[: count // 2])
            sample = WeightedSample(part, laplace, nodes, *found)
            if not others:
                return [sample]
            pieces = row_slices(len(part), count * (other_entries + rank))
            return [with_others(sample.subset(rows)) for rows in pieces]

        def with_others(sample: WeightedSample) -> WeightedSample:
            terms = self._log_likelihood(sample.values, sample.points(), True, others).T
            terms += sample.log_weights
            return sample._replace(log_weights=terms, log_total=terms.logsumexp(1))

        # Threads take whole chunks, so that they share the work around the kernels too.
        chunks = row_slices(len(values), count + width)
        at_once = torch.get_num_threads() if values.is_cpu else 1
        for first in range(0, len(chunks), at_once):
            for found in on_threads(samples, chunks[first : first + at_once]):
                yield from found

    def _fused_log_joint(self, values: Tensor) -> LogJoint:
        parts = [(head, self.loadings[at]) for head, at in self.parts() if head.supports("kernels")]
        return fused_log_joint(values, parts, self.score_mean, self.score_covariance)

    @torch.no_grad()
    def _laplace(self, values: Tensor, compiled: bool) -> Laplace:
        """Approximate each row's posterior under the Gaussian that was fitted to the scores."""
        if compiled and all(head.supports("kernels") for head, _ in self.parts()):
            return Laplace(*laplace_approximation(self._fused_log_joint(values), self.score_mean))
        precision = torch.linalg.inv(self.score_covariance)
        return Laplace.of(*self._modes(values, self.score_mean, precision, Penalty()))

    def _log_likelihood(
        self,
        values: Tensor,
        points: Tensor,
        compiled: bool,
        parts: Iterable[tuple[Head, slice]] | None = None,
    ) -> Tensor:
        """Compute log p(observed cells | c), of shape (count, rows), at points (count, rows, K).

        With ``compiled`` it uses the heads' regression kernels, and may cover only some ``parts``.
        """
        if not compiled:
            return log_likelihood(self._linear_heads(), values, points)
        total, scores = torch.zeros_like(points[..., 0]), with_one(points).flatten(0, 1)
        for head, entries in parts or self.parts():
            cells = torch.cat([head.read(values[:, head.columns])] * len(points))
            total += head.regress(cells, scores, self.loadings[entries]).log_prob.view_as(total)
        return total

    def _modes(
        self, values: Tensor, mean: Tensor, precision: Tensor, penalty: Penalty
    ) -> tuple[Tensor, Tensor]:
        """Maximise log p(cells | c) + log N(c; mean, precision⁻¹) − penalty for each row.

        Returns the modes, (rows, K), and the curvature H of the smooth terms there, (rows, K, K).
        """
        cells = [head.read(values[:, head.columns]) for head, _ in self.parts()]

        def expand(rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature = self.expand([part[rows] for part in cells], scores)
            pull = (scores - mean) @ precision
            value = value - 0.5 * (pull * (scores - mean)).sum(1) - penalty.cost(scores)
            return value, gradient - pull, curvature + precision

        modes, curvature = find_modes(expand, mean.repeat(len(values), 1), _SEARCH, penalty.step)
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
        rank = self.n_components
        value, gradient = scores.new_zeros(len(scores)), torch.zeros_like(scores)
        curvature = scores.new_zeros(len(scores), rank, rank)
        for head_cells, (head, entries) in zip(cells, self.parts(), strict=True):
            slopes = self.loadings[entries, :-1]
            terms = head.expand(head_cells, with_one(scores) @ self.loadings[entries].T)
            value, gradient = value + terms.log_prob.sum(1), gradient + terms.gradient @ slopes
            squares = (slopes[:, :, None] * slopes[:, None]).flatten(1)
            curvature = curvature + (terms.diagonal @ squares).view(-1, rank, rank)
            if terms.rank_one is not None:
                by_unit = terms.rank_one.split(head.widths, 1), slopes.split(head.widths)
                along = torch.stack(list(map(torch.matmul, *by_unit)), 1)
                curvature = curvature - along.mT @ along
        return value, gradient, curvature
