"""The importance-weighted autoencoder of a table (Burda et al., 2016; Mattei and Frellsen, 2019).

Throughout, ``values`` is (rows, columns, then any segment, then covariates), with NaN in gaps, and
``factors`` is (draws, rows, factors).
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from mixfa.heads.base import average
from mixfa.heads.blocks import draw_level
from mixfa.models.classical.rules import normal_points
from mixfa.models.deep.networks import Decoder, Encoder
from mixfa.models.deep.prior import LatentRegression, MixturePrior
from mixfa.utils.chunks import map_rows, row_slices

_TRAINING_DRAWS = 4
_PARTIAL_SHARE = 0.25  # of a batch's rows, of which the encoder is also shown a part
_FROM_PRIOR = 8  # one proposal in this many, so that no weight is unbounded
_SUMMARY_DRAWS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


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
        """The prior's weights, which with a segment are the segments' proportions."""
        return self.prior.logits.softmax(0)

    def _segment(self, values: Tensor) -> Tensor | None:
        return values[:, self.n_columns] if self.n_drawn > self.n_columns else None

    def _shift(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """a and log b, of shape (rows, factors), for which z = a + b · a draw of ``prior``."""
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
        """A few reparameterised draws of the encoder, and their log-weights (draws, rows)."""
        proposal = self.encoder(values)
        noise = proposal.mean.new_empty(_TRAINING_DRAWS, *proposal.mean.shape).normal_()
        factors = proposal.draw(noise)
        log_joint = self._log_likelihood(values, factors) + self._log_prior(values, factors)
        return factors, log_joint - proposal.log_prob_of_noise(noise) - math.log(len(noise))

    def forward(self, values: Tensor) -> Tensor:
        """The bound log (1/K) Σ_k p(x, z_k) / q(z_k | x), with fresh draws: (rows,)."""
        return self._weighted_draws(values)[1].logsumexp(0)

    def training_terms(self, values: Tensor) -> dict[str, Tensor]:
        """The bound, and a loss that also teaches the encoder every pattern of gaps.

        A draw of z given a row is a draw given any part of it too. So the encoder is shown a part,
        and fitted to the weighted draws. That makes its Gaussian cover the posterior, as a proposal
        must, and leaves the decoder's objective as it is.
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
        """Draws from a mixture of the encoder and the prior, and log-weights that sum to p(x).

        ``noise`` is (draws, rows or 1, factors), and ``uniform`` is (draws from the prior, same).
        A row with no cells draws from the prior alone, so its weights are equal.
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
        """`_importance` at quasi-random points, so that a row's result is the same in any batch."""
        points = self.prior.mean.new_tensor(normal_points(self.n_components, n_draws))
        # A Sobol sequence's every eighth point lies in one slab, so they are put in another order.
        order = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
        uniform = (_GOLDEN * torch.arange(1, len(points) + 1).to(points)).frac()
        return lambda values: self._importance(values, points[order, None], uniform[:, None])

    def _row_size(self, n_draws: int) -> int:
        likelihood = self.decoder.readout.likelihood
        return 4 * n_draws * max(likelihood.n_entries, self.decoder.width, len(self.prior.logits))

    def log_prob(self, values: Tensor, n_draws: int | None = None) -> Tensor:
        """An estimate of log p(each row's observed cells), of shape (rows,). It tends to be low."""
        rule = self._fixed_rule(n_draws := n_draws or self.n_draws)
        return map_rows(lambda rows: rule(rows)[1].logsumexp(0), values, self._row_size(n_draws))

    def scores(self, values: Tensor) -> Tensor:
        """Each row's posterior mean, of shape (rows, factors).

        It is the encoder's. But a linear decoder's scores are measurements, and the encoder is less
        exact for an unusual set of items, so there importance sampling scores a row with gaps.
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
        """Of shape (rows, factors). A row with no cells gets the prior's."""

        def means(rows: Tensor) -> Tensor:
            shift, log_scale = self._shift(rows)
            prior = shift + log_scale.exp() * self.prior.expectation(self._segment(rows))
            return torch.where(self._is_empty(rows)[:, None], prior, self.encoder(rows).mean)

        return self._map_encoded(means, values)

    def posterior_variances(self, values: Tensor) -> Tensor:
        """The encoder's, of shape (rows, factors)."""
        return self._map_encoded(lambda rows: self.encoder(rows).variance, values)

    def _map_encoded(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return map_rows(function, values, 4 * max(self.encoder.linear.in_features, values.shape[1]))

    def prior_moments(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """E[z] and Cov(z) over the rows' covariates, under (rows,) weights that sum to one."""
        (mean, covariance), (shift, log_scale) = self.prior.moments(), self._shift(values)
        means, scale = shift + log_scale.exp() * mean, log_scale.exp()
        centred = means - weights @ means
        within = covariance * (scale.T * weights @ scale)
        return weights @ means, within + centred.T * weights @ centred

    def _segment_probabilities(self, values: Tensor, factors: Tensor) -> Tensor:
        """P(segment | z), of shape (..., rows, segments)."""
        shift, log_scale = self._shift(values)
        base = (factors - shift) * (-log_scale).exp()
        return self.prior.log_joint(base, self._segment(values)).softmax(-1)

    def _gappy_chunks(self, values: Tensor, n_draws: int) -> Iterator[Tensor]:
        (rows,) = values[:, : self.n_drawn].isnan().any(1).nonzero(as_tuple=True)
        return (
            rows[chunk] for chunk in row_slices(len(rows), self._row_size(n_draws)) if len(rows)
        )

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each gap's posterior mean, median or mode."""
        rule, filled = self._fixed_rule(self.n_draws), values.clone()
        levels = (torch.arange(_SUMMARY_DRAWS).to(self.prior.mean)[:, None] + 0.5) / _SUMMARY_DRAWS
        factors = self.prior.mean.new_zeros(_SUMMARY_DRAWS, len(values), self.n_components)
        for rows in self._gappy_chunks(values, self.n_draws):
            draws, log_weights = rule(values[rows])
            chosen = _resample(draws, log_weights, levels)
            # Moved to the mean of all the draws, which leaves no error of the first order.
            factors[:, rows] = chosen + average(draws, log_weights.softmax(0)) - chosen.mean(0)
        for column in range(self.n_drawn):
            (gaps,) = values[:, column].isnan().nonzero(as_tuple=True)
            if len(gaps):
                guess = self._guesser(column)
                for rows in (gaps[x] for x in row_slices(len(gaps), self._row_size(4))):
                    filled[rows, column] = guess(values[rows], factors[:, rows]).to(filled)
        return filled

    def _guesser(self, column: int) -> Callable[[Tensor, Tensor], Tensor]:
        """From some rows, and draws of their factors with equal weights, to one column's guess."""
        if column == self.n_columns:
            return lambda rows, z: self._segment_probabilities(rows, z).mean(0).argmax(-1)
        readout = self.decoder.readout.of_column(column)
        return lambda rows, z: readout(
            self.decoder.features(z, rows[:, self.n_drawn :])
        )._summarise()[:, 0]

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
        """Copy a fitted network's weights into this one, which may have more columns or levels."""
        self.encoder.warm_start(fitted.encoder)
        self.decoder.warm_start(fitted.decoder)
        self.prior.warm_start(fitted.prior)
        if self.regression is not None and fitted.regression is not None:
            self.regression.warm_start(fitted.regression)


def _random_gaps(values: Tensor, n_columns: int) -> Tensor:
    """A mask over the first columns. It is scattered in half of the rows, and a run in the rest."""
    share, start, kind = torch.rand(3, len(values), 1, device=values.device)
    run = (torch.arange(n_columns, device=values.device) / n_columns + start).frac()
    is_hidden = torch.where(kind < 0.5, torch.rand_like(run), run) < share
    return nn.functional.pad(is_hidden, (0, values.shape[1] - n_columns))


def _resample(factors: Tensor, log_weights: Tensor, levels: Tensor) -> Tensor:
    """The draws at these quantiles of each row's weights. ``levels`` is (count, rows or 1)."""
    cumulative = log_weights.softmax(0).cumsum(0)[:-1].T.contiguous()
    chosen = torch.searchsorted(cumulative, levels.expand(-1, len(cumulative)).T.contiguous()).T
    return factors.gather(0, chosen[..., None].expand(-1, -1, factors.shape[-1]))
