"""The MMFA module: heads whose predictors are linear in one shared score vector."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import accumulate, pairwise
from typing import cast

import torch
from torch import Tensor, nn

from mixfa.heads import Head
from mixfa.heads.gaussian import GaussianHead
from mixfa.models.mmfa.importance import ImportanceSample, proposal_points
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.log_joint import fused_log_joint
from mixfa.models.mmfa.scores import Penalty, backtrack, decreased, with_one
from mixfa.utils.chunks import map_rows, row_slices
from mixfa_kernels.laplace import LogJoint, importance_weights, laplace_approximation
from mixfa_kernels.threads import on_threads

_MAX_NEWTON_STEPS = 200
_MAX_BACKTRACKS = 20
_NEWTON_TOL = 1e-7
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

    unit: Tensor
    diagonal: Tensor
    rank_one: Tensor
    moments: Tensor
    score_mean: Tensor
    score_covariance: Tensor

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
        zeros = torch.zeros(ends[-1], n_components + 1, dtype=torch.float64)
        self.loadings = nn.Parameter(zeros)
        self.register_buffer("unit", torch.repeat_interleave(widths), persistent=False)
        self.register_buffer("diagonal", zeros.new_ones(len(zeros)))
        self.register_buffer("rank_one", zeros.new_zeros(len(zeros)))
        self.register_buffer(
            "moments", zeros.new_zeros(len(widths), n_components + 1, n_components + 1)
        )
        self.register_buffer("score_mean", zeros.new_zeros(n_components))
        self.register_buffer("score_covariance", torch.eye(n_components).to(zeros) / ridge)

    def parts(self) -> Iterator[tuple[Head, slice]]:
        """Each head, and its rows of the loadings."""
        yield from zip(cast(Iterable[Head], self.heads.values()), self.entries, strict=True)

    def noisy_parts(self) -> list[tuple[GaussianHead, slice]]:
        """The same for the heads that have a noise variance."""
        return [(cast(GaussianHead, head), rows) for head, rows in self.parts() if head.has_noise]

    def entry_columns(self) -> Tensor:
        """The position in the table of each entry's column, of shape (entries,)."""
        columns = [self.unit[:0]]
        for head, _ in self.parts():
            grouped = len(head.widths) < len(head.columns)
            repeats = 1 if grouped else self.unit.new_tensor(head.widths)
            columns.append(head.columns.repeat_interleave(repeats))
        return torch.cat(columns)

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor, worst_case: bool = False) -> None:
        """Fit each head to its margin, and fix its curvature A.

        With ``worst_case`` that is the head's global bound, if it has one. Otherwise it is the mean
        curvature at the margin.
        """
        for head, entries in self.parts():
            cells = values[:, head.columns]
            head.calibrate(cells, weights)
            bound = (worst_case and head.global_bound()) or head.margin_bound(cells, weights)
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
        return LoadingPosterior(
            self.moments if moments is None else moments,
            self.diagonal / self.noise_variance(),
            self.rank_one,
            self.unit,
        )

    @torch.no_grad()
    def match_margins(self, values: Tensor, weights: Tensor, frozen: Tensor) -> None:
        """Shift the intercepts so that the model's margins match the table's.

        The fit evaluates the likelihood at the scores' posterior means, which biases a nonlinear
        head's margin once their variance is counted. Each unit is averaged over c ~ N(m, S), with m
        and S from the rows in which it is observed. ``frozen``, of shape (entries,), marks the
        entries whose head must not change.
        """
        second = self.moments / self.moments[:, -1:, -1:].clamp_min(1e-300)
        mean = second[:, -1, :-1]
        covariance = second[:, :-1, :-1] - mean[:, None] * mean[:, :, None]
        eigenvalues, eigenvectors = torch.linalg.eigh(covariance)
        root = (eigenvectors * eigenvalues.clamp_min(0.0).sqrt()[:, None]) @ eigenvectors.mT
        slopes = torch.einsum("ek,ekl->el", self.loadings[:, :-1], root[self.unit])
        centres = (self.loadings * with_one(mean)[self.unit]).sum(1)
        points = normal_points(self.n_components, _MARGIN_DRAWS).to(slopes)
        for head, entries in self.parts():
            if not frozen[entries].any():
                predictors = centres[entries] + points @ slopes[entries].T
                head.match_margin(values[:, head.columns], weights, predictors)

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
            by_head = [head.predict(predictor) for head, predictor in self._predictors(part)]
            return self._join(by_head)

        return map_rows(predict, scores, self._elements_per_row)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each missing cell filled by its head's summary of the posterior."""
        filled, incomplete = values.clone(), values.isnan().any(1)
        estimates = []
        for sample in self._importance_samples(values[incomplete]):
            estimate = sample.values.clone()
            for head, entries in self.parts():
                rows = sample.values[:, head.columns].isnan().any(1).nonzero()[:, 0]
                if len(rows):
                    estimate[rows[:, None], head.columns] = self._summarise(
                        head, entries, sample.subset(rows)
                    )
            estimates.append(torch.where(sample.values.isnan(), estimate, sample.values))
        filled[incomplete] = torch.cat(estimates)
        return filled

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Draw the missing cells, as (n_draws, rows, columns), by importance resampling."""
        draws, incomplete = values.repeat(n_draws, 1, 1), values.isnan().any(1)
        count, drawn = max(self._n_points, 4 * n_draws), []
        for sample in self._importance_samples(values[incomplete], count, generator):
            picks = sample.log_weights.softmax(0).T.multinomial(
                n_draws, replacement=True, generator=generator
            )
            scores = sample.points().gather(0, picks.T[..., None].expand(-1, -1, self.n_components))
            drawn.append(self._complete(sample.values, scores, generator))
        draws[:, incomplete] = torch.cat(drawn, 1)
        return draws

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator | None) -> Tensor:
        """Draw (n_rows, columns), with scores from N(score_mean, score_covariance)."""
        noise = self.loadings.new_empty(n_rows, self.n_components).normal_(generator=generator)
        scores = self.score_mean + noise @ torch.linalg.cholesky(self.score_covariance).T
        empty = scores.new_full((1, self.n_columns), torch.nan)

        def draw(part: Tensor) -> Tensor:
            return self._complete(empty.expand(len(part), -1), part, generator)

        return map_rows(draw, scores, self._elements_per_row)

    def n_free_parameters(self) -> int:
        """The count for BIC: free entries · (K + 1) + noise variances − K (K − 1) / 2.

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

    def _predictors(self, scores: Tensor) -> Iterator[tuple[Head, Tensor]]:
        padded = with_one(scores)
        return ((head, padded @ self.loadings[entries].T) for head, entries in self.parts())

    def _join(self, by_head: list[Tensor]) -> Tensor:
        """Concatenate the heads' columns, in the table's order."""
        order = torch.cat([head.columns for head, _ in self.parts()]).argsort()
        return torch.cat(by_head, -1)[..., order]

    def _complete(
        self, values: Tensor, scores: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return self._join(
            [
                head.complete(values[:, head.columns], predictor, generator)
                for head, predictor in self._predictors(scores)
            ]
        )

    def _summarise(self, head: Head, entries: slice, sample: ImportanceSample) -> Tensor:
        """The head's best guesses, (rows, its columns), under the sample."""
        loadings, guesses = self.loadings[entries], []
        for piece in sample.split(len(sample.log_weights) * sum(loadings.shape)):
            predictors = with_one(piece.points()) @ loadings.T
            weights = piece.log_weights.softmax(0)
            guesses.append(head.summarise(piece.values[:, head.columns], predictors, weights))
        return torch.cat(guesses)

    def _importance_samples(
        self, values: Tensor, count: int | None = None, generator: torch.Generator | None = None
    ) -> Iterator[ImportanceSample]:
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
        constant = 0.5 * precision.logdet() - math.log(count)
        for chunk in row_slices(len(values), self._elements_per_row):
            modes, cholesky = self._proposals(values[chunk], compiled)
            for rows in row_slices(len(modes), size):
                part = values[chunk][rows]
                if generator is None:
                    normal = normal_points(rank, count).to(part).expand(len(part), -1, -1)
                else:
                    normal = part.new_empty(len(part), count, rank).normal_(generator=generator)
                points = proposal_points(modes[rows], cholesky[rows], normal)
                centred = points - self.score_mean
                log_weights = 0.5 * (
                    normal.square().sum(2).T - (centred @ precision * centred).sum(2)
                )
                half_log_det = cholesky[rows].diagonal(dim1=1, dim2=2).log().sum(1)
                log_weights = log_weights + constant - half_log_det
                log_weights = log_weights + self._log_likelihood(part, points, compiled)
                yield ImportanceSample(
                    part, modes[rows], cholesky[rows], normal, log_weights, log_weights.logsumexp(0)
                )

    def _fused_samples(self, values: Tensor, count: int) -> Iterator[ImportanceSample]:
        """The same at the fixed points, by a kernel. Heads that it lacks then add their terms."""
        rank, others = (
            self.n_components,
            [part for part in self.parts() if not part[0].supports("kernels")],
        )
        normal = normal_points(rank, count).to(values)
        width = self._elements_per_row if others else rank**2 + 3 * (rank + self.n_columns)
        other_entries = sum(sum(head.widths) for head, _ in others)

        @torch.no_grad()
        def samples(chunk: slice) -> list[ImportanceSample]:
            part = values[chunk]
            joint = self._fused_log_joint(part)
            if others:
                proposals = self._proposals(part, compiled=False)
            else:
                proposals = laplace_approximation(joint, self.score_mean)
            log_weights, log_total = importance_weights(joint, *proposals, normal[: count // 2])
            sample = ImportanceSample(
                part, *proposals, normal.expand(len(part), -1, -1), log_weights.T, log_total
            )
            if not others:
                return [sample]
            return [with_others(piece) for piece in sample.split(count * (other_entries + rank))]

        def with_others(sample: ImportanceSample) -> ImportanceSample:
            terms = self._log_likelihood(sample.values, sample.points(), True, others)
            terms += sample.log_weights
            return replace(sample, log_weights=terms, log_total=terms.logsumexp(0))

        # Threads take whole chunks, so that they share the work around the kernels too.
        chunks = row_slices(len(values), count + width)
        at_once = torch.get_num_threads() if values.is_cpu else 1
        for first in range(0, len(chunks), at_once):
            for found in on_threads(samples, chunks[first : first + at_once]):
                yield from found

    def _fused_log_joint(self, values: Tensor) -> LogJoint:
        parts = [
            (head, self.loadings[rows]) for head, rows in self.parts() if head.supports("kernels")
        ]
        return fused_log_joint(values, parts, self.score_mean, self.score_covariance)

    @torch.no_grad()
    def _proposals(self, values: Tensor, compiled: bool) -> tuple[Tensor, Tensor]:
        """Each row's mode under the scores' fitted Gaussian, and the Cholesky factor of H."""
        if compiled and all(head.supports("kernels") for head, _ in self.parts()):
            return laplace_approximation(self._fused_log_joint(values), self.score_mean)
        precision = torch.linalg.inv(self.score_covariance)
        modes, curvature = self._modes(values, self.score_mean, precision, Penalty())
        return modes, torch.linalg.cholesky_ex(curvature).L

    def _log_likelihood(
        self,
        values: Tensor,
        points: Tensor,
        compiled: bool,
        parts: Iterable[tuple[Head, slice]] | None = None,
    ) -> Tensor:
        """log p(observed cells | c), of shape (count, rows), at points (count, rows, K).

        By default it covers all the heads' ``parts``.
        """
        total, padded = torch.zeros_like(points[..., 0]), with_one(points)
        for head, entries in parts or self.parts():
            part, loadings = values[:, head.columns], self.loadings[entries]
            if compiled:
                cells = torch.cat([head.read(part)] * len(points))
                total += head.regress(cells, padded.flatten(0, 1), loadings).log_prob.view_as(total)
            else:
                total = total + head.log_prob(part, padded @ loadings.T).sum(2)
        return total

    def _modes(
        self, values: Tensor, mean: Tensor, precision: Tensor, penalty: Penalty
    ) -> tuple[Tensor, Tensor]:
        """Maximise log p(cells | c) + log N(c; mean, precision⁻¹) − penalty by Newton's method.

        Each row stops when it has converged. Returns the modes, (rows, K), and the curvature H of
        the smooth terms there, (rows, K, K).
        """
        cells = [head.read(values[:, head.columns]) for head, _ in self.parts()]

        def log_prior(scores: Tensor) -> Tensor:
            centred = scores - mean
            return -0.5 * (centred @ precision * centred).sum(1) - penalty.cost(scores)

        def log_joint(rows: Tensor, scores: Tensor) -> Tensor:
            total = log_prior(scores)
            for part, (head, predictor) in zip(cells, self._predictors(scores), strict=True):
                total += head.expand(part[rows], predictor).log_prob.sum(1)
            return total

        def newton(rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature = self.expand([part[rows] for part in cells], scores)
            gradient, curvature = gradient - (scores - mean) @ precision, curvature + precision
            if penalty:
                new = penalty.coordinate_ascent(
                    scores.detach(), gradient.detach(), curvature.detach()
                )
            else:
                new = scores + torch.linalg.solve_ex(curvature, gradient).result
            return new, value + log_prior(scores), curvature

        modes = mean.repeat(len(values), 1)
        curvature = precision.repeat(len(values), 1, 1)
        active = torch.arange(len(values), device=values.device)
        with torch.no_grad():
            value_after = values.new_zeros(len(values))
            value_before = value_after.clone()
            for _ in range(_MAX_NEWTON_STEPS):
                start = modes.clone()
                result = newton(active, start[active])
                modes[active], value_before[active], curvature[active] = result
                value_after[active] = log_joint(active, modes[active])
                worse = active[decreased(value_after[active], value_before[active])]
                backtrack(
                    log_joint, worse, start, value_before, modes, value_after, _MAX_BACKTRACKS
                )
                active = active[((modes - start)[active].abs() > _NEWTON_TOL).any(1)]
                if not len(active):
                    break
        if torch.is_grad_enabled() and not penalty:
            # At the mode, a Newton step's gradient is that of the implicit function theorem.
            step = newton(slice(None), modes)[0]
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
                units = zip(
                    terms.rank_one.split(head.widths, 1), slopes.split(head.widths), strict=True
                )
                along = torch.stack([vector @ part for vector, part in units], 1)
                curvature = curvature - along.mT @ along
        return value, gradient, curvature
