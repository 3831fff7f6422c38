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
from mixfa.models.mmfa.loadings import LoadingPosterior
from mixfa.models.mmfa.scores import Penalty, backtrack, fell, with_one
from mixfa.utils.chunks import row_slices

_MOST_NEWTON_STEPS = 200
_MOST_CUTS = 20
_SETTLED = 1e-7
_WORTH_COMPILED_CODE = 2**24  # predictor entries; a smaller job ends before numba has loaded
_MARGIN_DRAWS = 2048


@cache
def normal_points(dimension: int, count: int) -> Tensor:
    """Fixed quasi-random points in opposite pairs, whose covariance is exactly the identity."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp_min(1e-9))
    root = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(root.T, half, upper=True, left=False)
    return torch.cat([half, -half])


class MMFAModel(nn.Module):
    """Each head's predictor is loadings @ (scores, 1).

    Attributes
    ----------
    loadings : (entries, n_components + 1)
        The posterior mean, with the offsets last. The heads' entries lie end to end.
    diagonal, rank_one : (entries,)
        The heads' bounds on their curvature, for a noise variance of one.
    moments : (units, n_components + 1, n_components + 1)
        The training rows' summed second moments, which fix the loadings' posterior covariance.
    score_mean, score_covariance
        The Gaussian fitted to the training scores, under which new rows are integrated.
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
        self.register_buffer("moments", zeros.new_zeros(len(widths), *2 * [n_components + 1]))
        self.register_buffer("score_mean", zeros.new_zeros(n_components))
        self.register_buffer("score_covariance", torch.eye(n_components).to(zeros) / ridge)

    def parts(self) -> Iterator[tuple[Head, slice]]:
        """Each head, and its rows of the loadings."""
        yield from zip(cast(Iterable[Head], self.heads.values()), self.entries, strict=True)

    def entry_columns(self) -> Tensor:
        """The table's column behind each entry."""
        columns = [self.unit[:0]]
        for head, _ in self.parts():
            grouped = len(head.widths) < len(head.columns)
            repeats = 1 if grouped else self.unit.new_tensor(head.widths)
            columns.append(head.columns.repeat_interleave(repeats))
        return torch.cat(columns)

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor, worst_case: bool = False) -> None:
        for head, entries in self.parts():
            own = values[:, head.columns]
            head.calibrate(own, weights)
            bound = (worst_case and head.global_bound()) or head.margin_bound(own, weights)
            self.diagonal[entries], self.rank_one[entries] = bound

    def noise_variance(self) -> Tensor:
        """For each entry; one where its head has no noise."""
        variance = torch.ones_like(self.diagonal)
        for head, entries in self.parts():
            if isinstance(head, GaussianHead):
                variance[entries] = head.log_noise_variance.exp()
        return variance

    def loading_posterior(self, moments: Tensor | None = None) -> LoadingPosterior:
        return LoadingPosterior(
            self.moments if moments is None else moments,
            self.diagonal / self.noise_variance(),
            self.rank_one,
            self.unit,
        )

    @torch.no_grad()
    def match_margins(self, values: Tensor, weights: Tensor, frozen: Tensor) -> None:
        """Correct the intercepts, which the fit set at the scores' means, for the scores' spread.

        Each unit is averaged over a Gaussian fitted to the rows in which it is there.
        """
        second = self.moments / self.moments[:, -1:, -1:].clamp_min(1e-300)
        mean = second[:, -1, :-1]
        sizes, axes = torch.linalg.eigh(second[:, :-1, :-1] - mean[:, None] * mean[:, :, None])
        root = (axes * sizes.clamp_min(0.0).sqrt()[:, None]) @ axes.mT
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
        """log p(observed cells), by importance sampling around each row's mode."""
        return torch.cat([logs.logsumexp(0) for _, _, logs in self._weighted_points(values)])

    def scores(self, values: Tensor) -> Tensor:
        """The most probable scores under the prior and the penalty of the fit."""
        precision = self.ridge * torch.eye(self.n_components).to(values)
        modes = [
            self._modes(values[rows], 0 * self.score_mean, precision, self.penalty)[0]
            for rows in self._chunks(values)
        ]
        return torch.cat(modes)

    def decode(self, scores: Tensor) -> Tensor:
        def predict(part: Tensor) -> Tensor:
            return self._join([head.predict(own) for head, own in self._predictors(part)])

        return torch.cat([predict(scores[rows]) for rows in self._chunks(scores)])

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        filled, holed = values.clone(), values.isnan().any(1)
        guesses = []
        for part, points, logs in self._weighted_points(values[holed]):
            weights = logs.softmax(0)
            guess = part.clone()
            for head, entries in self.parts():
                rows = part[:, head.columns].isnan().any(1).nonzero()[:, 0]
                if len(rows):
                    predictors = with_one(points[:, rows]) @ self.loadings[entries].T
                    guess[rows[:, None], head.columns] = head.summarise(
                        part[rows][:, head.columns], predictors, weights[:, rows]
                    )
            guesses.append(torch.where(part.isnan(), guess, part))
        filled[holed] = torch.cat(guesses)
        return filled

    @torch.no_grad()
    def impute_draws(self, values: Tensor, n_draws: int, generator: torch.Generator) -> Tensor:
        """Each draw's scores are resampled from fresh weighted points."""
        draws, holed = values.repeat(n_draws, 1, 1), values.isnan().any(1)
        count, drawn = max(self._n_points, 4 * n_draws), []
        for part, points, logs in self._weighted_points(values[holed], count, generator):
            picks = logs.softmax(0).T.multinomial(n_draws, replacement=True, generator=generator)
            scores = points.gather(0, picks.T[..., None].expand(-1, -1, self.n_components))
            drawn.append(self._complete(part, scores, generator))
        draws[:, holed] = torch.cat(drawn, 1)
        return draws

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator) -> Tensor:
        noise = self.loadings.new_empty(n_rows, self.n_components).normal_(generator=generator)
        scores = self.score_mean + noise @ torch.linalg.cholesky(self.score_covariance).T
        empty = scores.new_full((1, self.n_columns), torch.nan)
        parts = [scores[rows] for rows in self._chunks(scores)]
        return torch.cat([self._complete(empty.expand(len(p), -1), p, generator) for p in parts])

    def n_free_parameters(self) -> int:
        """A softmax loses one entry, and the scores' axes can be turned."""
        free = sum(width - (width > 1) for head, _ in self.parts() for width in head.widths)
        noises = sum(len(h.columns) for h, _ in self.parts() if isinstance(h, GaussianHead))
        return free * (self.n_components + 1) + noises - math.comb(self.n_components, 2)

    @property
    def _n_points(self) -> int:
        return 16 * max(4, self.n_components)

    def _chunks(self, rows: Tensor) -> list[slice]:
        return row_slices(len(rows), len(self.loadings) + self.n_components**2)

    def _predictors(self, scores: Tensor) -> Iterator[tuple[Head, Tensor]]:
        padded = with_one(scores)
        return ((head, padded @ self.loadings[entries].T) for head, entries in self.parts())

    def _join(self, by_head: list[Tensor]) -> Tensor:
        order = torch.cat([head.columns for head, _ in self.parts()]).argsort()
        return torch.cat(by_head, -1)[..., order]

    def _complete(self, values: Tensor, scores: Tensor, generator: torch.Generator) -> Tensor:
        return self._join(
            [
                head.complete(values[:, head.columns], predictor, generator)
                for head, predictor in self._predictors(scores)
            ]
        )

    def _weighted_points(
        self, values: Tensor, count: int | None = None, generator: torch.Generator | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each few rows: them, (points, rows, scores), and log-weights that sum to p(row).

        The points come from Laplace's approximation, so the sum is exact for Gaussian cells.
        """
        rank, count = self.n_components, count or self._n_points
        precision = torch.linalg.inv(self.score_covariance)
        constant = 0.5 * precision.logdet() - math.log(count)
        size = count * (len(self.loadings) + rank)
        compiled = not torch.is_grad_enabled() and len(values) * size > _WORTH_COMPILED_CODE
        for chunk in self._chunks(values):
            with torch.no_grad():
                modes, curvature = self._modes(values[chunk], self.score_mean, precision, Penalty())
                root = torch.linalg.cholesky_ex(curvature).L
            for rows in row_slices(len(modes), size):
                part = values[chunk][rows]
                if generator is None:
                    normal = normal_points(rank, count).to(part).expand(len(part), -1, -1)
                else:
                    normal = part.new_empty(len(part), count, rank).normal_(generator=generator)
                moves = torch.linalg.solve_triangular(root[rows], normal, upper=False, left=False)
                points = modes[rows] + moves.transpose(0, 1)
                away = points - self.score_mean
                logs = 0.5 * (normal.square().sum(2).T - (away @ precision * away).sum(2))
                logs = logs + constant - root[rows].diagonal(dim1=1, dim2=2).log().sum(1)
                yield part, points, logs + self._log_likelihood(part, points, compiled)

    def _log_likelihood(self, values: Tensor, points: Tensor, compiled: bool) -> Tensor:
        total, padded = torch.zeros_like(points[..., 0]), with_one(points)
        for head, entries in self.parts():
            own, loadings = values[:, head.columns], self.loadings[entries]
            if compiled:
                cells = torch.cat([head.read(own)] * len(points))
                total += head.regress(cells, padded.flatten(0, 1), loadings).log_prob.view_as(total)
            else:
                total = total + head.log_prob(own, padded @ loadings.T).sum(2)
        return total

    def _modes(
        self, values: Tensor, mean: Tensor, precision: Tensor, penalty: Penalty
    ) -> tuple[Tensor, Tensor]:
        """Newton's method, each row to its own end. It gives the modes and their curvature."""
        cells = [head.read(values[:, head.columns]) for head, _ in self.parts()]

        def log_prior(scores: Tensor) -> Tensor:
            away = scores - mean
            return -0.5 * (away @ precision * away).sum(1) - penalty.cost(scores)

        def value_of(rows: Tensor, scores: Tensor) -> Tensor:
            total = log_prior(scores)
            for own, (head, predictor) in zip(cells, self._predictors(scores), strict=True):
                total += head.expand(own[rows], predictor).log_prob.sum(1)
            return total

        def newton(rows: Tensor | slice, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, gradient, curvature = self.expand([own[rows] for own in cells], scores)
            gradient, curvature = gradient - (scores - mean) @ precision, curvature + precision
            if penalty:
                new = penalty.climb(scores.detach(), gradient.detach(), curvature.detach(), 200)
            else:
                new = scores + torch.linalg.solve_ex(curvature, gradient).result
            return new, value + log_prior(scores), curvature

        modes = mean.repeat(len(values), 1)
        curvature = precision.repeat(len(values), 1, 1)
        active = torch.arange(len(values), device=values.device)
        with torch.no_grad():
            reached = values.new_zeros(len(values))
            before = reached.clone()
            for _ in range(_MOST_NEWTON_STEPS):
                start = modes.clone()
                modes[active], before[active], curvature[active] = newton(active, start[active])
                reached[active] = value_of(active, modes[active])
                fallen = active[fell(reached[active], before[active])]
                backtrack(value_of, fallen, start, before, modes, reached, _MOST_CUTS)
                active = active[((modes - start)[active].abs() > _SETTLED).any(1)]
                if not len(active):
                    break
        if torch.is_grad_enabled() and not penalty:
            # One more step changes nothing, and carries the implicit function's gradient.
            step = newton(slice(None), modes)[0]
            modes = modes + (step - step.detach())
        return modes, curvature

    def expand(self, cells: list[Tensor], scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's log-likelihood at these scores, with its gradient and curvature in them."""
        rank = self.n_components
        value, gradient = scores.new_zeros(len(scores)), torch.zeros_like(scores)
        curvature = scores.new_zeros(len(scores), rank, rank)
        for own, (head, entries) in zip(cells, self.parts(), strict=True):
            slopes = self.loadings[entries, :-1]
            terms = head.expand(own, with_one(scores) @ self.loadings[entries].T)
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
