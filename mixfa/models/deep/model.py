"""The importance-weighted autoencoder of a table (Burda et al., 2016; Mattei and Frellsen, 2019).

Throughout, ``values`` is (rows, columns, then any segment, then covariates), with NaN in gaps, and
``factors`` is (draws, rows, factors).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mixfa.heads.base import average
from mixfa.heads.blocks import draw_level
from mixfa.heads.summaries import golden_sequence
from mixfa.models.classical.rules import normal_points
from mixfa.models.deep.networks import Decoder, Encoder
from mixfa.models.deep.prior import LatentRegression, MixturePrior
from mixfa.models.linalg import weighted_covariance
from mixfa.utils.chunks import map_rows, rows_per_chunk

_TRAINING_DRAWS = 4
_PARTIAL_SHARE = 0.25  # the share of a batch that the encoder also sees with random gaps
_FROM_PRIOR = 8  # one proposal in this many comes from the prior, which bounds the weights
_SUMMARY_DRAWS = 16


class DeepFactorNetwork(nn.Module):
    """p(x) = ∫ p(z) Π_j p(x_j | decoder(z)) dz, with the encoder as the proposal for z.

    Attributes
    ----------
    regression : LatentRegression or None
        For a linear decoder: how the covariates shift and scale the prior's draws.
    n_draws : int
        The importance samples for each row, when the fitted model is applied.
    """

    def __init__(
        self,
        encoder: Encoder,
        decoder: Decoder,
        prior: MixturePrior,
        regression: LatentRegression | None,
        n_draws: int,
    ) -> None:
        super().__init__()
        self.encoder, self.decoder, self.prior = encoder, decoder, prior
        self.regression, self.n_draws = regression, n_draws
        self.n_columns = len(decoder.readout.likelihood.cell_places)
        self.n_drawn = len(encoder.embedding.slope)  # the columns and any segment
        self.n_components = prior.mean.shape[1]

    @property
    def segment_shares(self) -> Tensor:
        """The prior's mixing proportions, which with a segment are the segments' proportions."""
        return self.prior.logits.softmax(0)

    def _segment(self, values: Tensor) -> Tensor | None:
        return values[:, self.n_columns] if self.n_drawn > self.n_columns else None

    def _shift(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Give a and log b, each (rows, factors), for which z = a + b · (a draw of ``prior``)."""
        if self.regression is None:
            zeros = self.prior.mean.new_zeros(len(values), self.n_components)
            return zeros, zeros
        return self.regression(values[:, self.n_drawn :])

    def _log_prior(self, values: Tensor, factors: Tensor) -> Tensor:
        shift, log_scale = self._shift(values)
        base = (factors - shift) * (-log_scale).exp()
        return self.prior.log_prob(base, self._segment(values)) - log_scale.sum(-1)

    def _log_likelihood(self, values: Tensor, factors: Tensor) -> Tensor:
        distribution = self.decoder(factors, values[:, self.n_drawn :])
        return distribution.log_prob(values[:, : self.n_columns])

    def _from_prior(self, values: Tensor, noise: Tensor, uniform: Tensor) -> Tensor:
        shift, log_scale = self._shift(values)
        return shift + log_scale.exp() * self.prior.draw(noise, uniform, self._segment(values))

    def _weighted_draws(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Make a few reparameterised draws from the encoder, with log-weights (draws, rows)."""
        proposal = self.encoder(values)
        noise = proposal.mean.new_empty(_TRAINING_DRAWS, *proposal.mean.shape).normal_()
        factors = proposal.draw(noise)
        log_joint = self._log_likelihood(values, factors) + self._log_prior(values, factors)
        return factors, log_joint - proposal.log_prob_of_noise(noise) - math.log(len(noise))

    def forward(self, values: Tensor) -> Tensor:
        """The bound log (1/K) Σ_k p(x, z_k) / q(z_k | x), with fresh draws: (rows,)."""
        return self._weighted_draws(values)[1].logsumexp(0)

    def training_terms(self, values: Tensor) -> dict[str, Tensor]:
        """Compute the bound, and a loss that also trains the encoder on every pattern of gaps.

        A draw of z given a whole row is, over the rows, also a draw given any part of the row. So
        the encoder is shown some rows with cells hidden at random, and is fitted by maximum
        likelihood to the weighted draws from the whole rows. That makes its Gaussian cover the
        posterior, as a proposal must, and does not change the decoder's objective.
        """
        if self.encoder.covariates is not None:
            values = self.encoder.covariates.hide(values)
        factors, log_weights = self._weighted_draws(values)
        bound = log_weights.logsumexp(0)
        if not self.training:
            return {"log_likelihood": bound}
        some = slice(math.ceil(_PARTIAL_SHARE * len(values)))
        is_hidden = _random_gaps(values[some], self.n_drawn)
        proposal = self.encoder(values[some].masked_fill(is_hidden, torch.nan))
        log_proposal = proposal.log_prob(factors[:, some].detach())
        cover = (log_weights[:, some].detach().softmax(0) * log_proposal).sum(0)
        loss = -bound - nn.functional.pad(cover, (0, len(bound) - len(cover)))
        return {"log_likelihood": bound, "loss": loss}

    def _is_empty(self, values: Tensor) -> Tensor:
        return values[:, : self.n_columns].isnan().all(1)

    def _importance(self, values: Tensor, noise: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draw from a mixture of the encoder and the prior, and weigh the draws.

        ``noise`` is standard normal, of shape (draws, rows or 1, factors). ``uniform``, of shape
        (draws, rows or 1), picks the prior's component. Returns the factors and the log-weights,
        (draws, rows), whose exponentials sum to an estimate of p(x). A row with no cells draws from
        the prior alone, so its weights are equal.
        """
        proposal = self.encoder(values)
        is_empty, index = self._is_empty(values), torch.arange(len(noise), device=noise.device)
        is_prior = (index % _FROM_PRIOR == 0)[:, None]
        factors = torch.where(
            (is_prior | is_empty)[..., None],
            self._from_prior(values, noise, uniform),
            proposal.draw(noise),
        )
        log_prior, share = self._log_prior(values, factors), is_prior.to(noise).mean()
        log_proposal = torch.logaddexp(
            share.log() + log_prior, (-share).log1p() + proposal.log_prob(factors)
        )
        log_ratio = (log_prior - log_proposal).masked_fill(is_empty, 0.0)
        return factors, self._log_likelihood(values, factors) + log_ratio - math.log(len(noise))

    def _fixed_rule(self, n_draws: int) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Fix the points of `_importance`, so that a row's result is the same in any batch."""
        points = self.prior.mean.new_tensor(normal_points(self.n_components, n_draws))
        # Every eighth Sobol point lies in the same slab, so shuffle before the prior takes those.
        order = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
        uniform = golden_sequence(torch.arange(1, len(points) + 1).to(points))
        return lambda values: self._importance(values, points[order, None], uniform[:, None])

    def _row_size(self, n_draws: int) -> int:
        likelihood = self.decoder.readout.likelihood
        return 4 * n_draws * max(likelihood.n_entries, self.decoder.width, len(self.prior.logits))

    def log_prob(self, values: Tensor, n_draws: int | None = None) -> Tensor:
        """An estimate of log p(each row's observed cells), of shape (rows,). It tends to be low."""
        rule = self._fixed_rule(n_draws := n_draws or self.n_draws)
        return map_rows(lambda rows: rule(rows)[1].logsumexp(0), values, self._row_size(n_draws))

    def scores(self, values: Tensor) -> Tensor:
        """Compute each row's posterior mean, of shape (rows, factors).

        Usually that is the encoder's mean. But a linear decoder's scores are used as measurements,
        and the encoder is less exact for an unusual set of observed items. With a linear decoder, a
        row with gaps is therefore scored by importance sampling.
        """
        means = self.encoder_means(values)
        if self.decoder.body is None:
            rule = self._fixed_rule(self.n_draws)
            for rows in self._gappy_chunks(values, self.n_draws):
                rows = rows[~self._is_empty(values[rows])]
                draws, log_weights = rule(values[rows])
                means = means.index_copy(0, rows, average(draws, log_weights.softmax(0)))
        return means

    def encoder_means(self, values: Tensor) -> Tensor:
        """Give the encoder's means, (rows, factors). A row with no cells gets the prior's mean."""

        def means(rows: Tensor) -> Tensor:
            shift, log_scale = self._shift(rows)
            prior = shift + log_scale.exp() * self.prior.expectation(self._segment(rows))
            return torch.where(self._is_empty(rows)[:, None], prior, self.encoder(rows).mean)

        return map_rows(means, values, 4 * max(self.encoder.linear.in_features, values.shape[1]))

    def prior_moments(self, values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        """Compute E[z] and Cov(z) over the rows' covariates, for row weights that sum to one."""
        (mean, covariance), (shift, log_scale) = self.prior.moments(), self._shift(values)
        means, scale = shift + log_scale.exp() * mean, log_scale.exp()
        within = covariance * (scale.T * sample_weight @ scale)
        return sample_weight @ means, within + weighted_covariance(means, sample_weight)

    def _segment_probabilities(self, values: Tensor, factors: Tensor) -> Tensor:
        """P(segment | z), of shape (..., rows, segments)."""
        shift, log_scale = self._shift(values)
        base = (factors - shift) * (-log_scale).exp()
        return self.prior.log_joint(base, self._segment(values)).softmax(-1)

    def _gappy_chunks(self, values: Tensor, n_draws: int) -> tuple[Tensor, ...]:
        (rows,) = values[:, : self.n_drawn].isnan().any(1).nonzero(as_tuple=True)
        return rows.split(rows_per_chunk(self._row_size(n_draws))) if len(rows) else ()

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each gap's posterior mean, median or mode."""
        rule, filled = self._fixed_rule(self.n_draws), values.clone()
        midpoints = torch.arange(_SUMMARY_DRAWS).to(self.prior.mean)[:, None] + 0.5
        factors = self.prior.mean.new_zeros(_SUMMARY_DRAWS, len(values), self.n_components)
        for rows in self._gappy_chunks(values, self.n_draws):
            draws, log_weights = rule(values[rows])
            chosen = _resample(draws, log_weights, midpoints / _SUMMARY_DRAWS)
            # Centring them on the mean of all the draws removes the first-order resampling error.
            factors[:, rows] = chosen + average(draws, log_weights.softmax(0)) - chosen.mean(0)
        for column in range(self.n_drawn):
            (gaps,) = values[:, column].isnan().nonzero(as_tuple=True)
            if len(gaps):
                guess = self._guesser(column)
                for rows in gaps.split(rows_per_chunk(self._row_size(4))):
                    filled[rows, column] = guess(values[rows], factors[:, rows]).to(filled)
        return filled

    def _guesser(self, column: int) -> Callable[[Tensor, Tensor], Tensor]:
        """Make a function that gives one column's best guesses.

        It takes some rows, and equally weighted draws of their factors.
        """
        if column == self.n_columns:
            return lambda rows, z: self._segment_probabilities(rows, z).mean(0).argmax(-1)
        readout, features = self.decoder.readout.of_column(column), self.decoder.features
        return lambda rows, z: readout(features(z, rows[:, self.n_drawn :]))._summarise()[:, 0]

    def _noise(self, count: int, n_rows: int, generator: torch.Generator | None) -> list[Tensor]:
        noise = self.prior.mean.new_empty(count, n_rows, self.n_components)
        uniform = noise.new_empty(count, n_rows)
        return [noise.normal_(generator=generator), uniform.uniform_(generator=generator)]

    def _completed(
        self, values: Tensor, factors: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """The gaps drawn given the factors, of shape (draws, rows, all columns)."""
        drawn = values.repeat(len(factors), 1, 1)
        distribution = self.decoder(factors, values[:, self.n_drawn :])
        drawn[..., : self.n_columns] = distribution.sample(generator=generator)
        if self._segment(values) is not None:
            probabilities = self._segment_probabilities(values, factors)
            drawn[..., self.n_columns] = draw_level(probabilities, generator)
        return torch.where(values.isnan(), drawn, values)

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws by importance resampling, of shape (count, rows, columns)."""
        filled, n_draws = values.repeat(count, 1, 1), max(self.n_draws, 4 * count)
        for rows in self._gappy_chunks(values, n_draws):
            proposals = self._importance(values[rows], *self._noise(n_draws, len(rows), generator))
            factors = _resample(*proposals, self._noise(count, len(rows), generator)[1])
            filled[:, rows] = self._completed(values[rows], factors, generator)
        return filled

    def _blank(self, count: int) -> Tensor:
        n_covariates = 0 if self.encoder.covariates is None else len(self.encoder.covariates.owner)
        return self.prior.mean.new_full((count, self.n_drawn + n_covariates), torch.nan)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Synthetic rows, of shape (count, columns), whose covariates are gaps."""

        def draw(rows: Tensor) -> Tensor:
            factors = self._from_prior(rows, *self._noise(1, len(rows), generator))
            return self._completed(rows, factors, generator)[0]

        return map_rows(draw, self._blank(count), self._row_size(1))

    @torch.no_grad()
    def decode(self, scores: Tensor) -> Tensor:
        """The most typical row at each point, of shape (rows, columns)."""

        def typical(factors: Tensor) -> Tensor:
            rows = self._blank(len(factors))
            rows[:, : self.n_columns] = self.decoder(factors, rows[:, self.n_drawn :]).mode
            if self._segment(rows) is not None:
                rows[:, self.n_columns] = self._segment_probabilities(rows, factors).argmax(-1)
            return rows

        return map_rows(typical, scores.to(self.prior.mean), self._row_size(1))

    def warm_start(self, fitted: "DeepFactorNetwork") -> None:
        """Copy a fitted network's parameters. This one may have more columns or levels."""
        self.encoder.warm_start(fitted.encoder)
        self.decoder.warm_start(fitted.decoder)
        self.prior.warm_start(fitted.prior)
        if self.regression is not None and fitted.regression is not None:
            self.regression.warm_start(fitted.regression)


def _random_gaps(values: Tensor, n_columns: int) -> Tensor:
    """Draw a mask of cells to hide among the first ``n_columns`` columns.

    In half of the rows the hidden cells are scattered, and in the rest they are consecutive.
    """
    share, start, kind = torch.rand(3, len(values), 1, device=values.device)
    run = (torch.arange(n_columns, device=values.device) / n_columns + start).frac()
    is_hidden = torch.where(kind < 0.5, torch.rand_like(run), run) < share
    return nn.functional.pad(is_hidden, (0, values.shape[1] - n_columns))


def _resample(factors: Tensor, log_weights: Tensor, quantiles: Tensor) -> Tensor:
    """Resample each row's draws, by inverting the CDF of its weights at these ``quantiles``.

    ``quantiles`` is (count, rows or 1), and the result is (count, rows, factors).
    """
    cumulative = log_weights.softmax(0).cumsum(0)[:-1].T.contiguous()
    chosen = torch.searchsorted(cumulative, quantiles.expand(-1, len(cumulative)).T.contiguous()).T
    return factors.gather(0, chosen[..., None].expand(-1, -1, factors.shape[-1]))
