"""A group of count columns that share a total, as in a bag of words."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, average
from mixfa.heads.precision import calibration

_MARGIN_STEPS = 20
_MAX_SHAPE = 1e4  # totals that vary less than a Poisson's count as a Poisson's


class MultinomialHead(Head):
    """A multinomial, given a negative binomial total that does not depend on the predictor.

    That is the same as Poisson counts of mean size × softmax(intercept + predictor), where each
    row's size has a gamma distribution, so a missing count is marginalised exactly.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    domain = "count"
    parameter_axes: ClassVar[Mapping[str, Axis]] = {
        "intercept": "column",
        "shape": "shared",
        "rate": "shared",
    }

    shape: Tensor
    rate: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.intercept = nn.Parameter(torch.zeros(len(columns), dtype=torch.float64))
        self.register_buffer("shape", torch.ones((), dtype=torch.float64))
        self.register_buffer("rate", torch.ones((), dtype=torch.float64))

    @property
    def widths(self) -> list[int]:
        return [len(self.columns)]

    def _means(self, values: Tensor, sample_weight: Tensor) -> Tensor:
        half = 0.5 * sample_weight.min()
        rows = sample_weight @ (~values.isnan()).to(values.dtype)
        return (sample_weight @ values.nan_to_num() + half) / (rows + half)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        means = self._means(values, weights)
        self.intercept.copy_((means / means.sum()).log())
        expected = (~values.isnan()).to(values.dtype) @ means
        excess = weights @ ((values.nansum(1) - expected) ** 2 - expected) / (weights @ expected**2)
        self.shape = 1 / excess.clamp_min(1 / _MAX_SHAPE)
        self.rate = self.shape / means.sum()

    @torch.no_grad()
    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        means = self._means(values, weights)
        for _ in range(0 if values.isnan().all() else _MARGIN_STEPS):
            implied = self._probabilities(predictors).mean(0)
            self.intercept.data += (means / means.sum() / implied).log()

    def _probabilities(self, predictor: Tensor) -> Tensor:
        return (self.intercept + predictor).softmax(-1)

    def _size_posterior(self, values: Tensor, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """Give the shape and rate of a row's gamma size, given its observed counts."""
        observed = (probabilities * ~values.isnan()).sum(-1, keepdim=True)
        return self.shape + self.exposure(values), self.rate + observed

    def exposure(self, values: Tensor) -> Tensor:
        return values.nansum(-1, keepdim=True)

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        counts, logs = values.nan_to_num(), (self.intercept + predictor).log_softmax(-1)
        observed = (logs.exp() * ~values.isnan()).sum(-1, keepdim=True)
        total = self.exposure(values)
        log_coefficient = (self.shape + total).lgamma() - self.shape.lgamma()
        from_rates = (self.shape + total) * (observed / self.rate).log1p()
        size = log_coefficient - total * self.rate.log() - from_rates
        return size + (counts * logs - (counts + 1).lgamma()).sum(-1, keepdim=True)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        # In a row with gaps the curvature leaves out a term that can be negative.
        probabilities, total = self._probabilities(predictor), self.exposure(cells)
        shape, rate = self._size_posterior(cells, probabilities)
        residual = cells.nan_to_num() - shape / rate * probabilities * ~cells.isnan()
        gradient = residual - probabilities * residual.sum(1, keepdim=True)
        tilted = probabilities * (self.rate + ~cells.isnan()) / rate
        log_prob = self.log_prob(cells, predictor)
        return Expansion(log_prob, gradient, total * tilted, total.sqrt() * tilted)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        # This is Böhning's bound, as for one categorical column.
        half = torch.full_like(self.intercept, 0.5)
        return half, (half / len(half)).sqrt()

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self.intercept.detach().softmax(0), self.intercept.detach().softmax(0)

    def predict(self, predictor: Tensor) -> Tensor:
        return (self.shape / self.rate * self._probabilities(predictor)).round()

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        probabilities = self._probabilities(predictors)
        shape, rate = self._size_posterior(values, probabilities)
        return average(shape / rate * probabilities, weights).round()

    def complete(
        self, values: Tensor, predictor: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        probabilities = self._probabilities(predictor)
        shape, rate = self._size_posterior(values, probabilities)
        size = torch._standard_gamma(shape.expand_as(rate).contiguous(), generator) / rate
        return torch.where(values.isnan(), torch.poisson(size * probabilities, generator), values)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        gaps = torch.full_like(predictor, torch.nan, dtype=self.intercept.dtype)
        return self.complete(gaps, predictor, generator)
