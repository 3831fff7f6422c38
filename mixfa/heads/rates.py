"""Poisson, exponential and binomial columns: one parameter each, through a link."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, average

_MARGIN_STEPS = 20
_LARGEST_EXPONENT = 600.0


class RateHead(Head):
    """link(E[x]) = intercept + predictor. The link is the logarithm, unless a subclass says."""

    parameter_axes: ClassVar[Mapping[str, Axis]] = {"intercept": "column"}

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.intercept = nn.Parameter(torch.zeros(len(columns), dtype=torch.float64))

    @abstractmethod
    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, gradient and curvature of cells that have no gaps."""

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def mean(self, predictor: Tensor) -> Tensor:
        return (self.intercept + predictor).clamp_max(_LARGEST_EXPONENT).exp()

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean.round()

    def _margin(self, values: Tensor, weights: Tensor) -> Tensor:
        """The linked mean, with half a row of 0.5 added so that it is finite."""
        half = 0.5 * weights.min()
        total = weights @ values.nan_to_num() + 0.5 * half
        return self.link(total / (weights @ self.exposure(values) + half))

    @torch.no_grad()
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.intercept.copy_(self._margin(values, weights))

    @torch.no_grad()
    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        margin = self._margin(values, weights).nan_to_num()
        seen = ~values.isnan().all(0)
        for _ in range(_MARGIN_STEPS):
            self.intercept.data += seen * (margin - self.link(self.mean(predictors).mean(0)))

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        log_prob, gradient, diagonal = (
            torch.where(cells.isnan(), 0.0, term)
            for term in self.terms(cells.nan_to_num(), self.intercept + predictor)
        )
        return Expansion(log_prob, gradient, diagonal)

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return self.expand(values, predictor).log_prob

    def predict(self, predictor: Tensor) -> Tensor:
        return self.nearest_valid(self.mean(predictor))

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        return self.nearest_valid(average(self.mean(predictors), weights))


class PoissonHead(RateHead):
    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = linked.clamp_max(_LARGEST_EXPONENT).exp()
        return values * linked - rate - (values + 1).lgamma(), values - rate, rate

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.mean(predictor).clamp_max(1e15), generator)


class ExponentialHead(RateHead):
    """The predictor is the log of the mean: the natural parameter would have to stay negative."""

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ratio = values * (-linked).clamp_max(_LARGEST_EXPONENT).exp()
        return -linked - ratio, ratio - 1, ratio

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean

    def _margin(self, values: Tensor, weights: Tensor) -> Tensor:
        return (weights @ values.nan_to_num() / (weights @ self.exposure(values))).log()

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.mean(predictor) * torch.empty_like(predictor).exponential_(generator=generator)


class BinomialHead(RateHead):
    """Successes out of each column's fixed number of trials, with a logit link."""

    trials: Tensor

    def __init__(self, columns: Sequence[int], trials: Sequence[int]) -> None:
        super().__init__(columns)
        self.register_buffer("trials", torch.tensor(trials, dtype=torch.float64), persistent=False)

    def link(self, mean: Tensor) -> Tensor:
        return (mean / self.trials).logit()

    def mean(self, predictor: Tensor) -> Tensor:
        return self.trials * (self.intercept + predictor).sigmoid()

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        trials, share = self.trials, linked.sigmoid()
        ways = (trials + 1).lgamma() - (values + 1).lgamma() - (trials - values + 1).lgamma()
        log_prob = ways + values * linked + trials * nn.functional.logsigmoid(-linked)
        return log_prob, values - trials * share, trials * share * (1 - share)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return self.trials / 4, torch.zeros_like(self.trials)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        share = (self.intercept + predictor).sigmoid()
        return torch.binomial(self.trials.expand_as(share), share, generator)
