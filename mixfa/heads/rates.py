"""Poisson, exponential and binomial columns: one parameter each, through a link."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, average

_MARGIN_STEPS = 20
_MAX_EXPONENT = 600.0


class RateHead(Head):
    """link(E[x]) = intercept + predictor. The link is the logarithm, unless a subclass says."""

    parameter_axes: ClassVar[Mapping[str, Axis]] = {"intercept": "column"}

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.intercept = nn.Parameter(torch.zeros(len(columns), dtype=torch.float64))

    @abstractmethod
    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the log-likelihood of complete cells, and its first two derivatives.

        Parameters
        ----------
        values : Tensor of shape (..., columns)
            In the data's units.
        linked : Tensor of shape (..., columns)
            intercept + predictor.

        Returns
        -------
        log_prob, gradient, curvature : Tensor
            The curvature is minus the second derivative.
        """

    def link(self, mean: Tensor) -> Tensor:
        """Map a mean to the scale of the predictor.

        Parameters
        ----------
        mean : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            By default its logarithm.
        """
        return mean.log()

    def mean(self, predictor: Tensor) -> Tensor:
        """Compute E[x].

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, columns)
            In the data's units.
        """
        return (self.intercept + predictor).clamp_max(_MAX_EXPONENT).exp()

    def nearest_valid(self, mean: Tensor) -> Tensor:
        """Round to a value that the column can hold.

        Parameters
        ----------
        mean : Tensor of shape (..., columns)
            In the data's units.

        Returns
        -------
        Tensor of the same shape
            Whole numbers, for counts.
        """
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
        observed = ~values.isnan().all(0)
        for _ in range(_MARGIN_STEPS):
            self.intercept.data += observed * (margin - self.link(self.mean(predictors).mean(0)))

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        log_prob, gradient, diagonal = (
            torch.where(cells.isnan(), 0.0, term)
            for term in self.terms(cells.nan_to_num(), self.intercept + predictor)
        )
        return Expansion(log_prob, gradient, diagonal)

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        log_prob = self.terms(values.nan_to_num(), self.intercept + predictor)[0]
        return torch.where(values.isnan(), 0.0, log_prob)

    def predict(self, predictor: Tensor) -> Tensor:
        return self.nearest_valid(self.mean(predictor))

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        return self.nearest_valid(average(self.mean(predictors), weights))


class PoissonHead(RateHead):
    """Poisson counts, with log E[x] = intercept + predictor.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    domain = "count"

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = linked.clamp_max(_MAX_EXPONENT).exp()
        return values * linked - rate - (values + 1).lgamma(), values - rate, rate

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.mean(predictor).clamp_max(1e15), generator)


class ExponentialHead(RateHead):
    """Exponential waiting times, with log E[x] = intercept + predictor.

    The link is not the canonical one, whose parameter would have to stay negative.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    """

    domain = "non-negative"

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ratio = values * (-linked).clamp_max(_MAX_EXPONENT).exp()
        return -linked - ratio, ratio - 1, ratio

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean

    def _margin(self, values: Tensor, weights: Tensor) -> Tensor:
        return (weights @ values.nan_to_num() / (weights @ self.exposure(values))).log()

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.mean(predictor) * torch.empty_like(predictor).exponential_(generator=generator)


class BinomialHead(RateHead):
    """Successes out of each column's fixed number of trials, with a logit link.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    trials : sequence of int
        Each column's number of trials.
    """

    domain = "count"
    trials: Tensor

    def __init__(self, columns: Sequence[int], trials: Sequence[int]) -> None:
        super().__init__(columns)
        self.register_buffer("trials", torch.tensor(trials, dtype=torch.float64), persistent=False)

    def link(self, mean: Tensor) -> Tensor:
        return (mean / self.trials).logit()

    def mean(self, predictor: Tensor) -> Tensor:
        return self.trials * (self.intercept + predictor).sigmoid()

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        trials, probability = self.trials, linked.sigmoid()
        log_binomial = (
            (trials + 1).lgamma() - (values + 1).lgamma() - (trials - values + 1).lgamma()
        )
        log_prob = log_binomial + values * linked + trials * nn.functional.logsigmoid(-linked)
        return log_prob, values - trials * probability, trials * probability * (1 - probability)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return self.trials / 4, torch.zeros_like(self.trials)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        probability = (self.intercept + predictor).sigmoid()
        return torch.binomial(self.trials.expand_as(probability), probability, generator)
