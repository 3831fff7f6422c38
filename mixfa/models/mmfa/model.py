"""The MMFA module: heads whose predictors are linear in one shared score vector."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mixfa.heads import Head, NegativeBinomialHead
from mixfa.heads.gaussian import GaussianHead
from mixfa.heads.warm_start import entry_keys
from mixfa.models.integration.sample import complete
from mixfa.models.mmfa.dispersion import has_dispersion, start_dispersion, variance_ratio
from mixfa.models.mmfa.loadings import AxisCovariance, LoadingPosterior
from mixfa.models.mmfa.margins import match_margin
from mixfa.models.mmfa.posterior import ScorePosterior
from mixfa.models.mmfa.prior import LoadingPrior, PriorKind
from mixfa.models.mmfa.scores import Penalty
from mixfa.models.mmfa.sparse import SparsePosterior
from mixfa.utils.chunks import map_rows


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
    prior : {"fixed", "ard", "sparse"}, default="fixed"
        The kind of ``LoadingPrior``.
    views : sequence of int, optional
        The number of each column's view, from 0 with none left out. By default there is one view.
    sized_views : sequence of int, default=()
        The views that have a size factor: one more score, after the K factors, with one loading
        for all the view's entries whose head ``takes_size_factor``, and none elsewhere. The shapes
        below count these scores in K.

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
        prior: PriorKind = "fixed",
        views: Sequence[int] | None = None,
        sized_views: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(heads)
        self.n_components, self.ridge = n_components, ridge
        self.penalty = Penalty(lasso, nonnegative)
        self.n_columns = sum(len(head.columns) for head in heads.values())
        widths = torch.tensor([w for head in heads.values() for w in head.widths], dtype=torch.long)
        ends = [0, *accumulate(sum(head.widths) for head in heads.values())]
        self.entries = [slice(start, end) for start, end in pairwise(ends)]
        self.sized_views = list(sized_views)
        width = self.n_scores + 1
        zeros = torch.zeros(ends[-1], width, dtype=torch.float64)
        self.loadings = nn.Parameter(zeros)
        self.unit = nn.Buffer(torch.repeat_interleave(widths), persistent=False)
        self.diagonal = nn.Buffer(zeros.new_ones(len(zeros)))
        self.rank_one = nn.Buffer(zeros.new_zeros(len(zeros)))
        self.moments: Tensor = nn.Buffer(zeros.new_zeros(len(widths), width, width))
        self.score_mean: Tensor = nn.Buffer(zeros.new_zeros(width - 1))
        self.score_covariance: Tensor = nn.Buffer(torch.eye(width - 1).to(zeros) / ridge)
        view = torch.zeros_like(widths)
        if views is not None:
            view[self.unit] = view.new_tensor(views)[self.entry_columns()]
        self.prior = LoadingPrior(prior, view, n_components, len(sized_views))

    @property
    def n_scores(self) -> int:
        """The number of latent variables: the factors, and then the size factors."""
        return self.n_components + len(self.sized_views)

    def parts(self) -> Iterator[tuple[Head, slice]]:
        """Each head, and its rows of the loadings."""
        yield from zip(cast(Iterable[Head], self.heads.values()), self.entries, strict=True)

    def noisy_parts(self) -> list[tuple[GaussianHead, slice]]:
        """List the heads that have a noise variance, each with its rows of the loadings."""
        return [(cast(GaussianHead, head), rows) for head, rows in self.parts() if head.has_noise]

    def dispersed_parts(self) -> list[tuple[NegativeBinomialHead, slice]]:
        """List the heads whose dispersions are learnt, each with its rows of the loadings."""
        return [(head, rows) for head, rows in self.parts() if has_dispersion(head)]

    def entry_columns(self) -> Tensor:
        """The position in the table of each entry's column, of shape (entries,)."""
        keys = entry_keys(head for head, _ in self.parts())
        return self.unit.new_tensor([column for column, _ in keys])

    def entries_by_view(self) -> Tensor:
        """The number of entries in each view, of shape (views, 1)."""
        counts = torch.zeros_like(self.prior.variance[:, :1])
        return counts.index_add_(
            0, self.prior.view[self.unit], torch.ones_like(self.loadings[:, :1])
        )

    def views_with_counts(self) -> list[int]:
        """The views that could have a size factor, as several of their entries take one."""
        counts = self.prior.view[self.unit[self._takes_size_factor()]].bincount()
        return (counts > 1).nonzero()[:, 0].tolist()

    def sized_entries(self) -> Tensor:
        """Mark the entries on which each size factor acts, as (entries, size factors)."""
        is_in_view = self.prior.view[self.unit, None] == self.unit.new_tensor(self.sized_views)
        return is_in_view & self._takes_size_factor()[:, None]

    def _takes_size_factor(self) -> Tensor:
        takes = torch.zeros_like(self.unit, dtype=torch.bool)
        for head, entries in self.parts():
            takes[entries] = head.takes_size_factor
        return takes

    @torch.no_grad()
    def calibrate(self, values: Tensor, sample_weight: Tensor, worst_case: bool = False) -> None:
        """Fit each head to its margin, and fix its curvature A.

        With ``worst_case`` that is the head's global bound, if it has one. Otherwise it is the mean
        curvature at the margin. For a negative binomial that is a Poisson's, the column's mean.
        """
        for head, entries in self.parts():
            cells = values[:, head.columns]
            if has_dispersion(head):
                self.diagonal[entries] = start_dispersion(head, cells, sample_weight)
                continue
            head.calibrate(cells, sample_weight)
            bound = (worst_case and head.global_bound()) or head.margin_bound(cells, sample_weight)
            self.diagonal[entries], self.rank_one[entries] = bound

    @torch.no_grad()
    def flip(self, signs: Tensor) -> None:
        """Multiply each factor by its sign, of shape (K,), which leaves the distribution alone."""
        with_offset = pad(signs, (0, self.n_scores - len(signs) + 1), value=1.0)
        self.loadings.mul_(with_offset)
        self.moments = self.moments * with_offset.outer(with_offset)
        self.score_mean = self.score_mean * with_offset[:-1]
        self.score_covariance = self.score_covariance * with_offset[:-1].outer(with_offset[:-1])

    @torch.no_grad()
    def select_factors(self, factors: Tensor) -> None:
        """Keep only the factors at these positions, in this order."""
        kept = torch.cat([factors, torch.arange(self.n_components, self.n_scores + 1).to(factors)])
        self.n_components, self.loadings = len(factors), nn.Parameter(self.loadings[:, kept])
        self.moments = self.moments[:, kept[:, None], kept]
        self.score_mean = self.score_mean[kept[:-1]]
        self.score_covariance = self.score_covariance[kept[:-1, None], kept[:-1]]
        self.prior.variance = self.prior.variance[:, factors]
        self.prior.log_odds = self.prior.log_odds[:, factors]

    def noise_variance(self) -> Tensor:
        """Each entry's noise variance, of shape (entries,); one where its head has no noise."""
        variance = torch.ones_like(self.diagonal)
        for head, entries in self.noisy_parts():
            variance[entries] = head.log_noise_variance.exp()
        for counts, entries in self.dispersed_parts():  # so that A follows the dispersion
            variance[entries] = variance_ratio(counts, self.diagonal[entries])
        return variance

    def loading_posterior(
        self, moments: Tensor | None = None
    ) -> LoadingPosterior | SparsePosterior:
        """The loadings' posterior, under the stored ``moments`` or the given ones."""
        moments, prior = self.moments if moments is None else moments, self.prior
        diagonal = self.diagonal / self.noise_variance()
        shared = moments, diagonal, self.rank_one, self.unit, prior.deviations()
        if prior.kind == "sparse":
            return SparsePosterior(*shared, prior.unit_log_odds(), self.loadings)
        return LoadingPosterior(*shared)

    @torch.no_grad()
    def inclusion_probabilities(self) -> Tensor:
        """The posterior probability that each slope is not zero, of shape (entries, K)."""
        is_active = self.prior.is_active.to(self.loadings).expand(len(self.loadings), -1)
        if self.prior.kind != "sparse":
            return is_active
        inclusion = cast(SparsePosterior, self.loading_posterior()).inclusion
        return is_active * inclusion[self.unit, : self.n_components]

    def axis_covariance(self, strengths: Tensor) -> AxisCovariance:
        """(λ A + I)⁻¹ under the present noise, for λ of shape (units, axes)."""
        diagonal = self.diagonal / self.noise_variance()
        return AxisCovariance(strengths, diagonal, self.rank_one, self.unit)

    @torch.no_grad()
    def match_margins(self, values: Tensor, sample_weight: Tensor, frozen: Tensor) -> None:
        """Shift the intercepts so that the model's margins match the table's.

        ``frozen``, of shape (entries,), marks the entries whose head must not change. Negative
        binomial columns are left alone: the mean of a gene that is on in one cluster is far from
        its mean under Gaussian scores, so the shift would spoil its prediction in every row.
        """
        for head, entries in self.parts():
            if not (frozen[entries].any() or has_dispersion(head)):
                moments = self.moments[self.unit[entries].unique()]
                match_margin(head, self.loadings[entries], moments, values, sample_weight)

    def posterior(self) -> ScorePosterior:
        """The posterior of a new row's scores, under the Gaussian that was fitted to the scores."""
        parts = [(head, self.loadings[entries]) for head, entries in self.parts()]
        return ScorePosterior(parts, self.score_mean, self.score_covariance)

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log ∫ p(observed cells | c) N(c; score_mean, score_covariance) dc, of shape (rows,).

        The integral is estimated by importance sampling around each row's mode.
        """
        return self.posterior().log_marginal(values)

    def scores(self, values: Tensor) -> Tensor:
        """The posterior mode of each row's scores, of shape (rows, K).

        It maximises log p(observed cells | c) − ridge · ‖c‖² / 2 − lasso · ‖c‖₁.
        """
        return self.all_scores(values)[:, : self.n_components]

    def score_deviations(self, values: Tensor, axes: Tensor) -> Tensor:
        """The posterior deviations of ``scores(values) @ axes``, by Laplace's approximation."""
        padded = pad(axes, (0, 0, 0, len(self.sized_views)))

        def deviations(_: Tensor, curvature: Tensor) -> Tensor:
            return (padded * (torch.linalg.inv(curvature) @ padded)).sum(1).sqrt()

        return self._at_modes(values, deviations)

    def log_sizes(self, values: Tensor) -> Tensor:
        """What each size factor adds to its predictors at the mode, as (rows, size factors)."""
        return self.size_loadings() * self.all_scores(values)[:, self.n_components :]

    def size_loadings(self) -> Tensor:
        """The one loading of each size factor, of shape (size factors,)."""
        members = self.sized_entries()
        return (self.loadings[:, self.n_components : -1] * members).sum(0) / members.sum(0)

    def all_scores(self, values: Tensor) -> Tensor:
        """`scores`, followed by those of the size factors."""
        return self._at_modes(values, lambda modes, _: modes)

    def _at_modes(self, values: Tensor, summarise: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Summarise each row's mode and the curvature there, under the prior of the fit."""
        covariance = torch.eye(self.n_scores).to(values) / self.ridge
        posterior = replace(self.posterior(), mean=0 * self.score_mean, covariance=covariance)

        def summary(part: Tensor) -> Tensor:
            return summarise(*posterior.modes(part, self.penalty))

        return map_rows(summary, values, posterior.elements_per_row)

    def decode(self, scores: Tensor) -> Tensor:
        """The heads' point predictions, (rows, columns), for scores of shape (rows, K)."""
        heads = self.posterior().linear_heads()

        def predict(part: Tensor) -> Tensor:
            cells = part.new_empty(len(part), self.n_columns)
            for linear in heads:
                cells[:, linear.head.columns] = linear.head.predict(linear.predictor(part))
            return cells

        return map_rows(predict, pad(scores, (0, len(self.sized_views))), len(self.loadings))

    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each missing cell filled by its head's summary of the posterior."""
        return self.posterior().impute(values)

    def impute_draws(
        self, values: Tensor, n_draws: int, generator: torch.Generator | None
    ) -> Tensor:
        """Draw the missing cells, as (n_draws, rows, columns), by importance resampling."""
        return self.posterior().impute_draws(values, n_draws, generator)

    @torch.no_grad()
    def sample(self, n_rows: int, generator: torch.Generator | None) -> Tensor:
        """Draw (n_rows, columns), with scores from N(score_mean, score_covariance)."""
        noise = self.loadings.new_empty(n_rows, self.n_scores).normal_(generator=generator)
        scores = self.score_mean + noise @ torch.linalg.cholesky(self.score_covariance).T
        empty = scores.new_full((1, self.n_columns), torch.nan)
        heads = self.posterior().linear_heads()

        def draw(part: Tensor) -> Tensor:
            return complete(heads, empty.expand(len(part), -1), part, generator)

        return map_rows(draw, scores, self.posterior().elements_per_row)

    def n_free_parameters(self) -> int:
        """Count the parameters for BIC: free entries · (K + 1) + noise variances − K (K − 1) / 2.

        A softmax has one redundant entry, and a rotation of the scores changes nothing.
        """
        free = sum(width - (width > 1) for head, _ in self.parts() for width in head.widths)
        noises = sum(
            len(head.columns) for head, _ in [*self.noisy_parts(), *self.dispersed_parts()]
        )
        return free * (self.n_components + 1) + noises - math.comb(self.n_components, 2)
