"""The factor model as an nn.Module."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from mixfa.heads import ContinuousHead, DiscreteHead, Head
from mixfa.heads.normal import LOG_2PI
from mixfa.models.conjugate.intervals import POINTS, log_evidence_with_intervals
from mixfa.models.conjugate.plans import EXACT, FIT_BUDGET, USE_BUDGET, Plan, choose_plan
from mixfa.models.conjugate.posterior import Posterior
from mixfa.models.conjugate.rows import Rows, chunk_rows
from mixfa.models.conjugate.states import (
    level_covariance,
    level_marginals,
    log_sum_with_error,
    sample_states,
)
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.layout import FactorWeights, Layout
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, rows_per_chunk


class FactorModel(nn.Module):
    """p(x, y, z) ∝ N(z | 0, I) · N(x | μ + Wz, Ψ) · Π_j exp(b[y_j] + g[y_j]·z).

    Given the factors z, columns are independent and follow their heads. The prior that this
    implies for z is a mixture of Gaussians, which is what makes the likelihood exact.

    Methods take the encoded table ``values`` of shape (rows, columns), with NaN in gaps.

    Parameters
    ----------
    heads : mapping of str to Head
        Continuous and discrete heads that between them cover each column once.
    n_components : int
    equal_norms : bool
        Whether all columns' dimensionless loadings have one squared norm, the paper's c.
    """

    def __init__(
        self, heads: Mapping[str, Head], n_components: int, equal_norms: bool = True
    ) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(heads)
        self.n_components = n_components
        self.equal_norms = equal_norms
        self.continuous = [head for head in heads.values() if isinstance(head, ContinuousHead)]
        self.discrete = [head for head in heads.values() if isinstance(head, DiscreteHead)]
        if len(self.continuous) + len(self.discrete) != len(heads):
            raise TypeError("Each head must subclass ContinuousHead or DiscreteHead.")
        self.layout = Layout(self.continuous, self.discrete)
        shape = len(self.layout.entry_place), n_components
        self.raw_loadings = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        self._covariance: tuple[Tensor, Tensor] | None = None

    def loadings(self) -> Tensor:
        """The dimensionless loadings, Ψ^(-1/2) W above G, with the constraint applied."""
        loadings = self.layout.centred(self.raw_loadings)
        if not self.equal_norms:
            return loadings
        norms = self.layout.squared_norms(loadings) + torch.finfo(loadings.dtype).tiny ** 0.25
        return loadings * self.layout.per_entry((norms.mean() / norms).sqrt())

    def weights(self) -> FactorWeights:
        loadings = self.loadings()
        return FactorWeights(
            loadings=loadings,
            location=self._joined([head.intercept for head in self.continuous]),
            log_noise_variance=self._joined([head.log_noise_variance for head in self.continuous]),
            logits=self._joined([head.intercept for head in self.discrete]),
            vectors=self.layout.level_vectors(loadings, self.level_proportions()),
        )

    def level_proportions(self) -> Tensor:
        return self._joined([head.shares for head in self.discrete])

    @torch.no_grad()
    def assign(self, loadings: Tensor, location: Tensor, noise: Tensor, logits: Tensor) -> None:
        """Store weights, in the order of ``FactorWeights``."""
        self.raw_loadings.copy_(loadings)
        _scatter(location, [head.intercept for head in self.continuous])
        _scatter(noise, [head.log_noise_variance for head in self.continuous])
        _scatter(logits, [head.intercept for head in self.discrete])

    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        for head in (*self.continuous, *self.discrete):
            head.calibrate(values[:, head.columns], weights)

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Put the factors' mean at zero, and rotate them to principal axes with fixed signs.

        The axes are those of the paper's eq. 61. The likelihood does not change.
        """
        weights, layout = self.weights(), self.layout
        proportions = level_marginals(weights.logits, weights.vectors, layout.levels, self.plan())
        mean = proportions @ weights.vectors
        location = weights.location + weights.noise_scale * (weights.continuous_loadings @ mean)
        logits = weights.logits + weights.vectors @ mean
        _scatter(proportions, [head.shares for head in self.discrete])

        gram = weights.loadings.T @ (weights.loadings * layout.entry_weight[:, None])
        loadings = weights.loadings @ torch.linalg.eigh(gram).eigenvectors.flip(1)
        self.assign(layout.oriented(loadings), location, weights.log_noise_variance, logits)

    def n_free_parameters(self) -> int:
        layout = self.layout
        spans = [max(1, width - 1) for width in layout.widths]
        margins = 2 * layout.n_continuous + sum(count - 1 for count in layout.levels)
        return _free_loadings(spans, self.n_components, self.equal_norms) + margins

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """log p(each row's observed cells), in the data's units."""
        weights = self.weights()

        def evidence(part: Tensor, points: int) -> Tensor:
            lower, upper = self._intervals(part)
            row, place = (~upper.isnan()).nonzero().T
            posterior = self._posterior(weights, part)
            if not len(row):
                return posterior.log_evidence() + self.log_jacobian(part)
            rest = part.index_put((row, self.layout.columns[place]), part.new_tensor(torch.nan))
            given_rest = self._posterior(weights, rest)
            total = log_evidence_with_intervals(given_rest, posterior, lower, upper, points)
            widths = [head.log_bin_width(part[:, head.columns]) for head in self.continuous]
            return total + self.log_jacobian(rest) - torch.cat(widths, 1).sum(1)

        intervals = (~self._intervals(values)[1].isnan()).sum(1)
        estimated = intervals + self.layout.codes(values).isnan().any(1) > 1
        total = values.new_zeros(len(values))
        for rows, points in ((~estimated, 1), (estimated, POINTS)):
            if rows.any():
                part = self._by_chunk(partial(evidence, points=points), values[rows], points)
                total = total.index_put((rows,), part)
        return total - self.log_normaliser(weights)

    def plan(self, budget: float = USE_BUDGET) -> Plan:
        """How the normaliser is summed."""
        return choose_plan(self.layout.levels, self.n_components, budget)

    def log_normaliser(self, weights: FactorWeights, budget: float = USE_BUDGET) -> Tensor:
        return log_sum_with_error(
            weights.logits, weights.vectors, self.layout.levels, self.plan(budget)
        )[0]

    def prior_log_prob(self, factors: Tensor) -> Tensor:
        """The density of the mixture prior (eq. 44) at ``factors`` of shape (..., factors)."""
        weights = self.weights()
        total = -0.5 * (factors.square() + LOG_2PI).sum(-1) - self.log_normaliser(weights)
        logits = weights.logits + factors @ weights.vectors.T
        for column in logits.split(list(self.layout.levels), -1) if self.discrete else []:
            total = total + column.logsumexp(-1)
        return total

    def scores(self, values: Tensor) -> Tensor:
        """E[z | each row's observed cells]."""
        weights = self.weights()
        return self._by_chunk(lambda part: self._posterior(weights, part).mean(), values)

    @torch.inference_mode(False)
    @torch.no_grad()
    def score_deviations(self, values: Tensor, axes: Tensor) -> Tensor:
        """The posterior standard deviation of each of the factors ``z @ axes``, for each row."""
        weights = self.weights()

        def deviations(part: Tensor) -> Tensor:
            return (self._posterior(weights, part).covariance() @ axes * axes).sum(1).sqrt()

        return self._by_chunk(deviations, values, self.n_components)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each gap with its posterior mean, median or mode, as its head prefers."""
        weights = self.weights()

        def fill(part: Tensor) -> Tensor:
            posterior = self._posterior(weights, part)
            means, probabilities = self._expectations(posterior, part.isnan())
            predictions = [
                head.nearest_valid(x) for head, x in zip(self.continuous, means, strict=True)
            ]
            predictions += [head.decide(p) for head, p in self._by_discrete_head(probabilities)]
            return torch.where(part.isnan(), self._in_table_order(predictions), part)

        has_gaps = values.isnan().any(1)
        return values.index_put((has_gaps,), self._by_chunk(fill, values[has_gaps]))

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws of each row's gaps, of shape (count, rows, columns)."""
        weights = self.weights()

        def draw(part: Tensor) -> Tensor:
            posterior = self._posterior(weights, part)
            source = torch.arange(len(part), device=part.device).repeat_interleave(count)
            per_draw = len(weights.logits) + part.shape[1] + self.n_components**2
            draws = []
            for rows in source.split(rows_per_chunk(per_draw, LARGE_CHUNK_ELEMENTS)):
                factors, levels = posterior.sample(rows, generator)
                pairs = zip(self.continuous, self._coefficients(weights), strict=False)
                cells = [
                    head.sample(factors @ coefficients.T, generator) for head, coefficients in pairs
                ]
                cells += [head.decide(taken) for head, taken in self._by_discrete_head(levels)]
                draws.append(self._in_table_order(cells))
            drawn = torch.cat(draws).unflatten(0, (len(part), count))
            return torch.where(part.isnan()[:, None], drawn, part[:, None])

        return self._by_chunk(draw, values).transpose(0, 1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        weights = self.weights()
        problem = weights.logits[None], weights.vectors[None], self.layout.levels, self.plan()
        if not self.discrete or self.plan() == EXACT:
            return self.impute_draws(self._empty_row(), count, generator)[:, 0]
        rows = self._empty_row().repeat(count, 1)
        places = self.layout.columns[self.layout.n_continuous :]
        first = torch.zeros(count, dtype=torch.long, device=rows.device)
        rows[:, places] = sample_states(*problem, first, generator).to(rows.dtype)
        return self.impute_draws(rows, 1, generator)[0] if self.continuous else rows

    def decode(self, factors: Tensor) -> Tensor:
        """Each head's best guess at its cells, given the factors."""
        heads, coefficients = (*self.continuous, *self.discrete), self._coefficients(self.weights())
        parts = [
            self._in_table_order(
                [h.predict(z @ s.T) for h, s in zip(heads, coefficients, strict=True)]
            )
            for z in factors.split(rows_per_chunk(len(self.raw_loadings), LARGE_CHUNK_ELEMENTS))
        ]
        return torch.cat(parts)

    @torch.no_grad()
    def implied_means(self) -> tuple[Tensor, Tensor]:
        """The continuous columns' means in the data's units, and each level's probability."""
        empty = self._empty_row()
        means, proportions = self._expectations(
            self._posterior(self.weights(), empty), empty.isnan()
        )
        return self._joined([mean[0] for mean in means]), proportions[0]

    @torch.no_grad()
    def implied_covariance(self) -> Tensor:
        """Of the entries (standardised values, positions, level indicators), then the factors."""
        weights = self.weights()
        key = torch.cat([part.flatten() for part in weights]).cpu()
        # A wide table's takes seconds, and most results need it.
        if self._covariance is None or not torch.equal(self._covariance[0], key):
            self._covariance = key, self.covariance_at(weights)
        return self._covariance[1].to(weights.logits.device, copy=True)

    def implied_correlation(self) -> Tensor:
        """``implied_covariance`` as correlations."""
        return covariance_to_correlation(self.implied_covariance())

    def factor_moments(self) -> FactorMoments:
        """What the standardised loadings need."""
        return FactorMoments.from_joint(self.implied_covariance(), self.n_components)

    def uniquenesses(self) -> Tensor:
        """For each place, 1 / (1 + its squared norm)."""
        return 1 / (1 + self.layout.squared_norms(self.loadings())[:, 0])

    def covariance_at(self, weights: FactorWeights) -> Tensor:
        """``implied_covariance`` for one set of weights, which need not be the model's own."""
        layout = self.layout
        coefficients = weights.continuous_loadings * weights.noise_scale[:, None]
        identity = torch.eye(
            len(weights.logits), dtype=coefficients.dtype, device=coefficients.device
        )
        from_factors = torch.cat(
            [
                coefficients,
                torch.zeros_like(weights.loadings[len(coefficients) :]),
                torch.eye(self.n_components).to(coefficients),
            ]
        )
        response = weights.vectors @ from_factors.T
        response[:, len(coefficients) : -self.n_components] = layout.levels_to_entries(identity)
        covariance = level_covariance(
            weights.logits, weights.vectors, layout.levels, self.plan(FIT_BUDGET)
        )
        covariance = response.T @ covariance @ response + from_factors @ from_factors.T
        covariance.diagonal()[: len(coefficients)] += weights.log_noise_variance.exp()
        return covariance

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised continuous columns, and the discrete ones."""
        parts = [head.standardise(values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1), self.layout.codes(values)

    def log_jacobian(self, values: Tensor) -> Tensor:
        parts = [head.log_jacobian(values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1).sum(1)

    def _prepare(self, values: Tensor) -> Rows:
        return Rows.prepare(*self.split(values), self.layout, self.n_components)

    def _posterior(self, weights: FactorWeights, values: Tensor) -> Posterior:
        return Posterior.given(weights, self._prepare(values))

    def _expectations(self, posterior: Posterior, wanted: Tensor) -> tuple[list[Tensor], Tensor]:
        probabilities = posterior.level_probabilities()
        factors = posterior.shifted_centre(probabilities)
        means = [
            head.mean(factors @ coefficients.T)
            if head.linear
            else posterior.expected_values(head, coefficients, wanted[:, head.columns])
            for head, coefficients in zip(
                self.continuous, self._coefficients(posterior.weights), strict=False
            )
        ]
        return means, probabilities

    def _coefficients(self, weights: FactorWeights) -> list[Tensor]:
        """For each head, continuous ones first, the matrix that takes z to its predictor."""
        count = self.layout.n_continuous
        scaled = weights.continuous_loadings * weights.noise_scale[:, None]
        sizes = [sum(head.widths) for head in (*self.continuous, *self.discrete)]
        return list(torch.cat([scaled, weights.loadings[count:]]).split(sizes))

    def _intervals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        limits = [head.interval(values[:, head.columns]) for head in self.continuous]
        lower, upper = (
            torch.cat([values[:, :0], *(x[side] for x in limits)], 1) for side in (0, 1)
        )
        return lower, upper

    def _by_chunk(
        self, function: Callable[[Tensor], Tensor], values: Tensor, copies: int = 1
    ) -> Tensor:
        chunks = list(chunk_rows(self.layout.codes(values), self.layout, self.n_components, copies))
        return torch.cat([function(values[rows]) for rows in chunks])[torch.cat(chunks).argsort()]

    def _by_discrete_head(self, per_level: Tensor) -> list[tuple[DiscreteHead, Tensor]]:
        sizes = [sum(head.levels) for head in self.discrete]
        return list(zip(self.discrete, per_level.split(sizes, -1), strict=True)) if sizes else []

    def _in_table_order(self, per_head: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(per_head), -1)[..., self.layout.columns.argsort()]

    def _empty_row(self) -> Tensor:
        return self.raw_loadings.new_full((1, len(self.layout.columns)), torch.nan)

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.raw_loadings.new_zeros(0), *parts])


def _free_loadings(spans: Sequence[int], rank: int, equal_norms: bool) -> int:
    return sum(spans) * rank - rank * (rank - 1) // 2 - (len(spans) - 1) * equal_norms


def highest_identified_rank(spans: Sequence[int], equal_norms: bool) -> int:
    """Ledermann's bound: no more free loadings than there are correlations between columns.

    A column's span is its number of free loading vectors: levels − 1 if categorical, else 1.
    """
    correlations = (sum(spans) ** 2 - sum(span**2 for span in spans)) // 2
    ranks = range(1, sum(spans))
    return max(
        (k for k in ranks if _free_loadings(spans, k, equal_norms) <= correlations), default=1
    )


def _scatter(joined: Tensor, targets: Sequence[Tensor]) -> None:
    for target in targets:
        target.copy_(joined[: len(target)])
        joined = joined[len(target) :]
