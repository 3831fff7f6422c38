"""The factor model as an nn.Module."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mixfa.heads import ContinuousHead, DiscreteHead, Head
from mixfa.heads.normal import LOG_2PI
from mixfa.models.conjugate.intervals import POINTS, log_evidence_with_intervals, points_at_once
from mixfa.models.conjugate.parameters import FactorParameters
from mixfa.models.conjugate.plans import EXACT, FIT_BUDGET, USE_BUDGET, Plan, choose_plan, is_short
from mixfa.models.conjugate.posterior import Posterior
from mixfa.models.conjugate.rows import Rows, chunk_rows
from mixfa.models.conjugate.states import (
    entry_covariance,
    level_marginals,
    log_sum_with_error,
    sample_states,
)
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.factor.axes import FactorMoments
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.rank import free_loadings
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS, map_rows, rows_per_chunk

Result = TypeVar("Result")


class FactorModel(nn.Module):
    """Mixed factor analysis of continuous columns x and discrete columns y, with factors z.

    The joint density is

        p(x, y, z) ∝ N(z | 0, I) · N(x | μ + Wz, Ψ) · Π_j exp(b[y_j] + g[y_j]·z),

    where each level of a discrete column has a logit b and a vector g. Given z, the columns are
    independent and follow their heads. The implied prior of z is a mixture of Gaussians. It is
    conjugate to the heads, so z integrates out in closed form, and only a sum over the states of y
    remains (see states.py).

    Methods take the encoded table ``values`` of shape (rows, columns), with NaN in missing cells.

    Parameters
    ----------
    heads : mapping of str to Head
        Continuous and discrete heads that between them cover each column once.
    n_components : int
        The number of factors.
    equal_norms : bool, default=True
        Whether the dimensionless loadings of all columns have the same squared norm, the paper's c.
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
        self._results: dict[Any, tuple[Tensor, Any]] = {}  # of `_remembered`

    def loadings(self) -> Tensor:
        """Return the dimensionless loadings, Ψ^(-1/2) W stacked on G, with constraints applied."""
        loadings = self.layout.centred(self.raw_loadings)
        if not self.equal_norms:
            return loadings
        norms = self.layout.squared_norms(loadings) + torch.finfo(loadings.dtype).tiny ** 0.25
        return loadings * self.layout.per_entry((norms.mean() / norms).sqrt())

    def weights(self) -> FactorParameters:
        """Gather the parameters of all heads, and the constrained loadings."""
        loadings = self.loadings()
        return FactorParameters(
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
        """Overwrite the parameters. The arguments are the first fields of `FactorParameters`."""
        self.raw_loadings.copy_(loadings)
        _scatter(location, [head.intercept for head in self.continuous])
        _scatter(noise, [head.log_noise_variance for head in self.continuous])
        _scatter(logits, [head.intercept for head in self.discrete])

    def calibrate(self, values: Tensor, sample_weight: Tensor) -> None:
        for head in (*self.continuous, *self.discrete):
            head.calibrate(values[:, head.columns], sample_weight)

    @torch.no_grad()
    def canonicalise(self) -> None:
        """Put the factors' mean at zero, and rotate them to principal axes with fixed signs.

        The axes are those of the paper's eq. 61. The likelihood does not change.
        """
        parameters, layout = self.weights(), self.layout
        logits, vectors = parameters.logits, parameters.vectors
        proportions = level_marginals(logits, vectors, layout.levels, self.plan(FIT_BUDGET))
        mean = proportions @ vectors
        shift = parameters.noise_scale * (parameters.continuous_loadings @ mean)
        location, logits = parameters.location + shift, logits + vectors @ mean
        _scatter(proportions, [head.shares for head in self.discrete])

        gram = parameters.loadings.T @ (parameters.loadings * layout.entry_weight[:, None])
        loadings = parameters.loadings @ torch.linalg.eigh(gram).eigenvectors.flip(1)
        self.assign(layout.oriented(loadings), location, parameters.log_noise_variance, logits)

    def n_free_parameters(self) -> int:
        layout = self.layout
        spans = [max(1, width - 1) for width in layout.widths]
        margins = 2 * layout.n_continuous + sum(count - 1 for count in layout.levels)
        return free_loadings(spans, self.n_components, self.equal_norms) + margins

    def forward(self, values: Tensor) -> Tensor:
        return self.log_prob(values)

    def log_prob(self, values: Tensor) -> Tensor:
        """Return the log-likelihood of each row's observed cells, in the data's units.

        Some continuous cells, such as counts, stand for intervals (see intervals.py). One
        integration point is exact unless a row has several intervals, or an interval and a missing
        discrete cell. Only those rows get the full set of points.
        """
        parameters = self.weights()

        def evidence(part: Tensor, points: int, copies: int) -> Tensor:
            lower, upper = self._intervals(part)
            row, place = (~upper.isnan()).nonzero().T
            posterior = self._posterior(parameters, part)
            if not len(row):
                return posterior.log_evidence() + self.log_jacobian(part)
            rest = part.index_put((row, self.layout.columns[place]), part.new_tensor(torch.nan))
            given_rest = self._posterior(parameters, rest)
            total = log_evidence_with_intervals(given_rest, posterior, lower, upper, points, copies)
            widths = [head.log_bin_width(part[:, head.columns]) for head in self.continuous]
            return total + self.log_jacobian(rest) - torch.cat(widths, 1).sum(1)

        n_intervals = (~self._intervals(values)[1].isnan()).sum(1)
        estimated = n_intervals + self.layout.codes(values).isnan().any(1) > 1
        total = values.new_zeros(len(values))
        for rows, points in ((~estimated, 1), (estimated, POINTS)):
            if rows.any():
                copies = points_at_once(points, self.layout.n_continuous, self.n_components)
                part = self._by_chunk(
                    partial(evidence, points=points, copies=copies), values[rows], copies
                )
                total = total.index_put((rows,), part)
        return total - self.log_normaliser(parameters)

    def plan(self, budget: float = USE_BUDGET) -> Plan:
        """Choose the method for the normaliser's sum over all discrete states."""
        return choose_plan(self.layout.levels, self.n_components, budget)

    def log_normaliser(self, parameters: FactorParameters) -> Tensor:
        """Return log Z, the logarithm of the joint density's normalising constant."""
        return self.log_normaliser_with_error(parameters, self.plan())[0]

    def log_normaliser_with_error(
        self, parameters: FactorParameters, plan: Plan
    ) -> tuple[Tensor, Tensor | float]:
        """Return log Z under a plan, and its error as `log_sum_with_error` gives it."""
        problem = parameters.logits, parameters.vectors, self.layout.levels, plan
        if is_short(self.layout.levels) or any(part.requires_grad for part in problem[:2]):
            return log_sum_with_error(*problem)
        value, error = self._remembered(plan, parameters, lambda: log_sum_with_error(*problem))
        return value.to(parameters.logits.device, copy=True), error

    def prior_log_prob(self, factors: Tensor) -> Tensor:
        """Return the log-density of the mixture prior (eq. 44) at (..., factors) ``factors``."""
        parameters = self.weights()
        total = -0.5 * (factors.square() + LOG_2PI).sum(-1) - self.log_normaliser(parameters)
        logits = parameters.logits + factors @ parameters.vectors.T
        for column in logits.split(list(self.layout.levels), -1) if self.discrete else []:
            total = total + column.logsumexp(-1)
        return total

    def scores(self, values: Tensor) -> Tensor:
        """Return the posterior mean E[z | observed cells], of shape (rows, factors)."""
        parameters = self.weights()
        return self._by_chunk(lambda part: self._posterior(parameters, part).mean(), values)

    @torch.inference_mode(False)
    @torch.no_grad()
    def score_deviations(self, values: Tensor, axes: Tensor) -> Tensor:
        """The posterior standard deviation of each of the factors ``z @ axes``, for each row."""
        parameters = self.weights()

        def deviations(part: Tensor) -> Tensor:
            return (self._posterior(parameters, part).covariance() @ axes * axes).sum(1).sqrt()

        return self._by_chunk(deviations, values, self.n_components)

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """Fill each gap with its posterior mean, median or mode, as its head prefers."""
        parameters = self.weights()

        def fill(part: Tensor) -> Tensor:
            posterior = self._posterior(parameters, part)
            means, probabilities = self._expectations(posterior, part.isnan())
            pairs = zip(self.continuous, means, strict=True)
            predictions = [head.nearest_valid(mean) for head, mean in pairs]
            predictions += [head.decide(p) for head, p in self._by_discrete_head(probabilities)]
            return torch.where(part.isnan(), self._in_table_order(predictions), part)

        has_gaps = values.isnan().any(1)
        return values.index_put((has_gaps,), self._by_chunk(fill, values[has_gaps]))

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws of each row's gaps, of shape (count, rows, columns)."""
        parameters = self.weights()

        def draw(part: Tensor) -> Tensor:
            posterior = self._posterior(parameters, part)
            source = torch.arange(len(part), device=part.device).repeat_interleave(count)
            per_draw = len(parameters.logits) + part.shape[1] + self.n_components**2
            draws = []
            for rows in source.split(rows_per_chunk(per_draw, LARGE_CHUNK_ELEMENTS)):
                factors, levels = posterior.sample(rows, generator)
                pairs = zip(self.continuous, self._coefficients(parameters), strict=False)
                cells = [head.sample(factors @ matrix.T, generator) for head, matrix in pairs]
                cells += [head.decide(taken) for head, taken in self._by_discrete_head(levels)]
                draws.append(self._in_table_order(cells))
            drawn = torch.cat(draws).unflatten(0, (len(part), count))
            return torch.where(part.isnan()[:, None], drawn, part[:, None])

        return self._by_chunk(draw, values).transpose(0, 1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw ``count`` rows from the model.

        Where the states cannot be enumerated, the discrete columns are drawn first, under the
        normaliser's plan. Imputing an empty row would use the coarser plan meant for single rows.
        """
        parameters = self.weights()
        problem = parameters.logits[None], parameters.vectors[None], self.layout.levels, self.plan()
        if not self.discrete or self.plan() == EXACT:
            return self.impute_draws(self._empty_row(), count, generator)[:, 0]
        rows = self._empty_row().repeat(count, 1)
        places = self.layout.columns[self.layout.n_continuous :]
        first = torch.zeros(count, dtype=torch.long, device=rows.device)
        rows[:, places] = sample_states(*problem, first, generator).to(rows.dtype)
        return self.impute_draws(rows, 1, generator)[0] if self.continuous else rows

    def decode(self, factors: Tensor) -> Tensor:
        """Return each head's point prediction of its cells, given (rows, factors) ``factors``."""
        heads = (*self.continuous, *self.discrete)
        pairs = list(zip(heads, self._coefficients(self.weights()), strict=True))

        def predict(z: Tensor) -> Tensor:
            return self._in_table_order([head.predict(z @ matrix.T) for head, matrix in pairs])

        return map_rows(predict, factors, len(self.raw_loadings), LARGE_CHUNK_ELEMENTS)

    @torch.no_grad()
    def implied_means(self) -> tuple[Tensor, Tensor]:
        """The continuous columns' means in the data's units, and each level's probability."""
        empty = self._empty_row()
        prior = self._posterior(self.weights(), empty)
        means, proportions = self._expectations(prior, empty.isnan())
        return self._joined([mean[0] for mean in means]), proportions[0]

    @torch.no_grad()
    def implied_covariance(self) -> Tensor:
        """Return the joint covariance of the entries, followed by the factors.

        The entries are standardised values, positions of ordered levels, and indicators of
        categorical levels.
        """
        parameters = self.weights()
        matrix = self._remembered("covariance", parameters, lambda: self.covariance_at(parameters))
        return matrix.to(parameters.logits.device, copy=True)

    def implied_correlation(self) -> Tensor:
        """``implied_covariance`` as correlations."""
        return covariance_to_correlation(self.implied_covariance())

    def factor_moments(self) -> FactorMoments:
        """Return the moments from which the standardised loadings follow."""
        return FactorMoments.from_joint(self.implied_covariance(), self.n_components)

    def uniquenesses(self) -> Tensor:
        """Return 1 / (1 + c) for each place, where c is its loadings' squared norm."""
        return 1 / (1 + self.layout.squared_norms(self.loadings())[:, 0])

    def covariance_at(self, parameters: FactorParameters) -> Tensor:
        """Compute ``implied_covariance`` for any one set of parameters.

        Given the discrete entries e, with loadings G, the factors are N(Gᵀe + const, I). So
        Cov(e, z) = Cov(e) G and Cov(z) = I + Gᵀ Cov(e) G. The continuous entries are Wz plus noise.
        """
        count, rank = self.layout.n_continuous, self.n_components
        problem = parameters.logits, parameters.vectors, self.layout, self.plan(FIT_BUDGET)
        discrete, loadings = entry_covariance(*problem), parameters.loadings[count:]
        cross = discrete @ loadings
        factors = loadings.T @ cross + torch.eye(rank).to(cross)
        coefficients = parameters.continuous_loadings * parameters.noise_scale[:, None]
        with_factors = torch.cat([coefficients @ factors, cross, factors])
        covariance = cross.new_empty(len(with_factors), len(with_factors))
        covariance[count:-rank, count:-rank] = discrete
        for rows, block in (
            (slice(count), coefficients @ with_factors.T),
            (slice(-rank, None), with_factors.T),
        ):
            covariance[rows], covariance[:, rows] = block, block.T
        covariance.diagonal()[:count] += parameters.log_noise_variance.exp()
        return covariance

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split the table into its standardised continuous columns and its discrete columns."""
        parts = [head.standardise(values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1), self.layout.codes(values)

    def log_jacobian(self, values: Tensor) -> Tensor:
        """Return each row's log-Jacobian of the transforms that standardise continuous columns."""
        parts = [head.log_jacobian(values[:, head.columns]) for head in self.continuous]
        return torch.cat([values[:, :0], *parts], 1).sum(1)

    def _remembered(
        self, name: Any, parameters: FactorParameters, compute: Callable[[], Result]
    ) -> Result:
        """Reuse a result while the parameters stay the same. For a wide table it takes seconds."""
        key = torch.cat([part.detach().flatten() for part in parameters]).cpu()
        known = self._results.get(name)
        if known is None or not torch.equal(known[0], key):
            known = self._results[name] = key, compute()
        return known[1]

    def _posterior(self, parameters: FactorParameters, values: Tensor) -> Posterior:
        rows = Rows.prepare(*self.split(values), self.layout, self.n_components)
        return Posterior.given(parameters, rows)

    def _expectations(self, posterior: Posterior, wanted: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each continuous head's posterior means, and the missing levels' probabilities.

        A head with a nonlinear transform needs quadrature, which is done only for the cells in the
        (rows, columns) mask ``wanted``.
        """
        probabilities = posterior.level_probabilities()
        factors = posterior.shifted_centre(probabilities)
        pairs = zip(self.continuous, self._coefficients(posterior.parameters), strict=False)
        means = [
            head.mean(factors @ coefficients.T)
            if head.linear
            else posterior.expected_values(head, coefficients, factors, wanted[:, head.columns])
            for head, coefficients in pairs
        ]
        return means, probabilities

    def _coefficients(self, parameters: FactorParameters) -> list[Tensor]:
        """Return, for each head (continuous ones first), the matrix from z to its predictor."""
        count = self.layout.n_continuous
        scaled = parameters.continuous_loadings * parameters.noise_scale[:, None]
        sizes = [sum(head.widths) for head in (*self.continuous, *self.discrete)]
        return list(torch.cat([scaled, parameters.loadings[count:]]).split(sizes))

    def _intervals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the continuous cells' standardised limits, with NaN where a cell is a point."""
        limits = [head.interval(values[:, head.columns]) for head in self.continuous]
        lower = torch.cat([values[:, :0], *(low for low, _ in limits)], 1)
        return lower, torch.cat([values[:, :0], *(high for _, high in limits)], 1)

    def _by_chunk(
        self, function: Callable[[Tensor], Tensor], values: Tensor, copies: int = 1
    ) -> Tensor:
        """Apply ``function`` to the chunks of `chunk_rows`, and restore the order of the rows."""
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


def _scatter(joined: Tensor, targets: Sequence[Tensor]) -> None:
    """Copy consecutive pieces of ``joined`` into the ``targets``."""
    for target in targets:
        target.copy_(joined[: len(target)])
        joined = joined[len(target) :]
