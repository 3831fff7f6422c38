"""The linear iVAE: the same sources and mixing, fitted through an amortised posterior."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from mixfa.errors import DataError
from mixfa.models.ica.model import PROBIT_SCALE, BinaryICAModel, Sources
from mixfa.models.ica.objective import SourceObjective
from mixfa.utils.chunks import LARGE_CHUNK_ELEMENTS
from mixfa.utils.distinct import merge_equal_rows

# A mixture of normals that stands in for the logistic distribution, fitted by least squares.
_SCALES = (1.02190903, 1.51952014, 2.2475444, 3.29996754)
_SHARES = (0.14974786, 0.50138461, 0.31230019, 0.03656734)


class LinearIVAEModel(BinaryICAModel):
    """Adds an encoder whose mean and log-variance are affine in the cells and the segment.

    The decoder's link is the logistic function. The inherited methods use the probit that matches
    it, to within 0.018, under which the sources can be integrated out.
    """

    def __init__(self, n_columns: int, n_components: int, n_segments: int) -> None:
        super().__init__(n_columns, n_components, n_segments)
        self.encoder = nn.Parameter(self.mixing.new_zeros(n_columns + n_segments, 2, n_components))

    def encode(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The encoder's mean and log-variance of the sources, for rows with a known segment."""
        return _encode(self.encoder, _signs(values), _segment(values))

    def elbo(self, values: Tensor) -> Tensor:
        """Each row's evidence lower bound, without sampling noise."""
        return _elbo(self.weights(), self.encoder, _signs(values), _segment(values))

    def forward(self, values: Tensor) -> Tensor:
        return self.elbo(values)

    @torch.no_grad()
    def warm_start(
        self, fitted: BinaryICAModel, columns: list[int], shares: Tensor, generator: torch.Generator
    ) -> None:
        super().warm_start(fitted, columns, shares, generator)
        assert isinstance(fitted, LinearIVAEModel)
        by_cell, by_segment = fitted.encoder[: len(columns)], fitted.encoder[len(columns) :]
        self.encoder[columns], self.encoder[len(self.mixing) :] = by_cell, by_segment.mean(0)
        self.encoder[len(self.mixing) :][: len(by_segment)] = by_segment

    @torch.no_grad()
    def change_units(self, centre: Tensor, scale: Tensor, order: Tensor) -> None:
        super().change_units(centre, scale, order)
        self.encoder[len(self.mixing) :] -= torch.stack([centre, scale.square().log()])
        self.encoder[:, 0] /= scale
        self.encoder.copy_(self.encoder[..., order])


def _segment(values: Tensor) -> Tensor:
    if values[:, -1].isnan().any():
        raise DataError("The encoder needs every row's segment. Use log_prob or scores without it.")
    return values[:, -1].long()


def _signs(values: Tensor) -> Tensor:
    return (2 * values[:, :-1] - 1).nan_to_num()


def _encode(encoder: Tensor, signs: Tensor, segment: Tensor) -> tuple[Tensor, Tensor]:
    flat, columns = encoder.flatten(-2), signs.shape[1]
    both = signs @ flat[..., :columns, :] + flat[..., columns:, :].index_select(-2, segment)
    mean, log_variance = both.chunk(2, -1)
    return mean, log_variance


def expected_softplus(mean: Tensor, variance: Tensor) -> Tensor:
    """E[log(1 + exp(x))] for a Gaussian x, to 1e-5 however wide it is.

    Softplus is the mean of max(x + e, 0) over logistic noise e, and for normal noise that mean has
    a closed form. Gauss–Hermite quadrature would lose accuracy as the variance grows.
    """
    total = torch.zeros_like(mean)
    for scale, share in zip(_SCALES, _SHARES, strict=True):
        spread = (2 * (variance + scale**2)).sqrt()
        reach = mean / spread
        ramp = mean * torch.erfc(-reach) + spread * (-reach.square()).exp() / math.sqrt(math.pi)
        total = total.add(ramp, alpha=share / 2)
    return total


def _elbo(weights: Sources, encoder: Tensor, signs: Tensor, segment: Tensor) -> Tensor:
    mean, log_variance = _encode(encoder, signs, segment)
    log_prior = weights.log_variances.index_select(-2, segment)
    distance = (mean - weights.means.index_select(-2, segment)).square() * (-log_prior).exp()
    log_ratio = log_variance - log_prior
    divergence = 0.5 * (log_ratio.exp() + distance - 1 - log_ratio).sum(-1)

    against = -signs * (weights.intercept[..., None, :] + mean @ weights.mixing.mT)
    surprise = expected_softplus(against, log_variance.exp() @ weights.mixing.square().mT)
    return -(surprise * signs.abs()).sum(-1) - divergence


class ElboObjective(SourceObjective[list[tuple[Tensor, Tensor, Tensor]]]):
    model: LinearIVAEModel

    def prepare(self, values: Tensor, weights: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        rows, totals = merge_equal_rows(values, weights / weights.sum())
        step = max(1, LARGE_CHUNK_ELEMENTS // (32 * values.shape[1]))
        return [
            (_signs(part), part[:, -1].long(), part_totals)
            for part, part_totals in zip(rows.split(step), totals.split(step), strict=True)
        ]

    def forward(
        self, points: Tensor, batch: list[tuple[Tensor, Tensor, Tensor]]
    ) -> Iterator[Tensor]:
        for number, (signs, segment, totals) in enumerate(batch):
            weights, rest = self.unpack(points)
            loss = -_elbo(weights, self._encoder(rest), signs, segment) @ totals
            yield loss if number else loss + self.penalty(weights)

    def point_at(self, weights: Sources) -> Tensor:
        """With the encoder of a Gaussian model that has the same first two moments."""
        loadings = PROBIT_SCALE * weights.mixing
        variance = weights.log_variances.exp().mean(0)
        covariance = torch.eye(len(loadings)).to(loadings) + loadings * variance @ loadings.T
        gain = 0.8 * torch.linalg.solve(covariance, loadings * variance)
        gain = gain * covariance.diagonal().sqrt()[:, None]
        left = -(1 / variance + 0.5 * loadings.square().sum(0)).log()
        by_cell = torch.stack([gain, torch.zeros_like(gain)], 1)
        by_segment = torch.stack([weights.means, left.expand_as(weights.means)], 1)
        return self.pack(weights, torch.cat([by_cell, by_segment]) / self._encoder_scale())

    def current_point(self) -> Tensor:
        return self.pack(self.model.weights(), self.model.encoder / self._encoder_scale())

    def store(self, point: Tensor) -> None:
        weights, rest = self.unpack(point)
        self.model.assign(weights)
        self.model.encoder.data.copy_(self._encoder(rest))
        self.settle()

    def _encoder(self, rest: Tensor) -> Tensor:
        return rest.unflatten(-1, self.model.encoder.shape) * self._encoder_scale()

    def _encoder_scale(self) -> Tensor:
        return torch.cat([self.stretch.new_ones(len(self.model.mixing), 1), self.stretch])[
            ..., None
        ]
