"""Poisson, exponential and binomial columns: one parameter each, through a link."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Head, Regression, average
from mixfa.heads.counting import log_binomial, log_poisson
from mixfa.heads.precision import calibration, capped_exp, max_exponent
from mixfa_kernels.regression import count_regression

_MARGIN_STEPS, _MARGIN_TOL = 20, 1e-13
_MAX_POISSON_MEAN = 1e15


def draw_poisson(mean: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw Poisson counts. The mean is capped because torch.poisson would overflow int64."""
    return torch.poisson(mean.clamp_max(_MAX_POISSON_MEAN), generator)


class RateHead(Head):
    """link(E[x]) = intercept + predictor. The link is the logarithm, unless a subclass says."""

    parametrisation = "glm"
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
        linked = self.intercept + predictor
        return linked.clamp_max(max_exponent(linked)).exp()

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
        """Compute link(each column's mean), with half a row of 0.5 added to keep it finite."""
        half = 0.5 * weights.min()
        total = weights @ values.nan_to_num() + 0.5 * half
        return self.link(total / (weights @ self.exposure(values) + half))

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor, size_factor: Tensor | None = None) -> None:
        """Match each column's mean, so that a predictor of zero gives its margin.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        size_factor : Tensor of shape (rows,), optional
            Each row's multiplier of the means, if the head ``takes_size_factor``.
        """
        if size_factor is not None:  # the total count over the total size
            values, weights = values / size_factor[:, None], weights * size_factor
        self.intercept.copy_(self._margin(values, weights))

    @torch.no_grad()
    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        margin = self._margin(values, weights).nan_to_num()
        observed = ~values.isnan().all(0)
        for _ in range(_MARGIN_STEPS):
            step = observed * (margin - self.link(self.mean(predictors).mean(0)))
            self.intercept.data += step
            if step.abs().max() < _MARGIN_TOL:  # with a log link, the first step is exact
                break

    def read(self, values: Tensor) -> Tensor:
        return values.T.contiguous().T  # stored by column, as the kernel reads them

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
    takes_size_factor = True

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = capped_exp(linked)
        if rate.dtype != torch.float64:
            return log_poisson(values, linked), values - rate, rate
        # float64 has digits to spare for the textbook form, which is three times as fast.
        return values * linked - rate - (values + 1).lgamma(), values - rate, rate

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        return Regression(*count_regression(cells, scores, loadings, self.intercept, None, weights))

    def mode(self, predictor: Tensor) -> Tensor:
        return self.mean(predictor).floor()

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return draw_poisson(self.mean(predictor), generator)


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
        ratio = capped_exp(values.log() - linked)
        return -linked - ratio, ratio - 1, ratio

    def nearest_valid(self, mean: Tensor) -> Tensor:
        return mean

    def _margin(self, values: Tensor, weights: Tensor) -> Tensor:
        return (weights @ values.nan_to_num() / (weights @ self.exposure(values))).log()

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.mean(predictor)
        return mean * torch.empty_like(mean).exponential_(generator=generator)

    def mode(self, predictor: Tensor) -> Tensor:
        return math.log(2) * self.mean(predictor)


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
    takes_trials = True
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
        if probability.dtype == torch.float64:  # as for the Poisson
            ways = (trials + 1).lgamma() - (values + 1).lgamma() - (trials - values + 1).lgamma()
            log_prob = ways + values * linked + trials * nn.functional.logsigmoid(-linked)
        else:
            log_prob = log_binomial(values, (trials - values).clamp_min(0.0), linked)
            log_prob = log_prob.masked_fill(values > trials, -torch.inf)
        return log_prob, values - trials * probability, trials * probability * (1 - probability)

    def mode(self, predictor: Tensor) -> Tensor:
        most = (self.trials + 1) * (self.intercept + predictor).sigmoid()
        return most.floor().minimum(self.trials)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return self.trials / 4, torch.zeros_like(self.trials)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        probability = (self.intercept + predictor).sigmoid()
        return torch.binomial(self.trials.expand_as(probability), probability, generator)
