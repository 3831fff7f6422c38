"""Overdispersed counts."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Expansion, Regression
from mixfa.heads.counting import log_negative_binomial
from mixfa.heads.precision import calibration
from mixfa.heads.rates import RateHead, draw_poisson
from mixfa.utils.chunks import row_slices
from mixfa_kernels.regression import count_regression
from mixfa_kernels.regression.reference import negative_binomial_terms

_MAX_LOG_DISPERSION = 16.0  # either way; at the lower end, the counts are as good as Poisson
_CALIBRATION_RANGE = -8.0, 8.0
_CALIBRATION_STEPS = 12


class NegativeBinomialHead(RateHead):
    """Counts of mean μ = exp(intercept + predictor) and variance μ + α μ².

    Each column has its own dispersion α. A row's size factor s, such as a cell's library size or a
    patient's time at risk, multiplies its means: add log s to the predictor, as
    `mixfa.nn.TableLikelihood` does when it is given ``size_factor``.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.

    Examples
    --------
    >>> head = NegativeBinomialHead([0])  # with μ = α = 1 it is geometric
    >>> round(head(torch.tensor([[2.0]]).double(), torch.zeros(1, 1)).exp().item(), 3)
    0.125
    """

    domain = "count"
    takes_size_factor = True
    noise_parameter = "log_dispersion"
    parameter_axes: ClassVar[Mapping[str, Axis]] = {"log_dispersion": "column"}

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__(columns)
        self.log_dispersion = nn.Parameter(torch.zeros_like(self.intercept))

    @property
    def _log_shape(self) -> Tensor:
        return -self.log_dispersion.clamp(-_MAX_LOG_DISPERSION, _MAX_LOG_DISPERSION)

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor, size_factor: Tensor | None = None) -> None:
        """Match each column's mean, and then maximise the likelihood over its dispersion.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        size_factor : Tensor of shape (rows,), optional
            Each row's multiplier of the means.
        """
        super().calibrate(values, weights, size_factor)
        offset = torch.zeros_like(weights) if size_factor is None else size_factor.log()
        low, high = (torch.full_like(self.intercept, end) for end in _CALIBRATION_RANGE)
        # Bisection on the sign of the score. A column that is not overdispersed ends at the bottom.
        for _ in range(_CALIBRATION_STEPS):
            middle = (low + high) / 2
            is_rising = self._dispersion_score(values, weights, offset, middle) > 0
            low, high = torch.where(is_rising, middle, low), torch.where(is_rising, high, middle)
        self.log_dispersion.copy_((low + high) / 2)

    def _dispersion_score(
        self, values: Tensor, sample_weight: Tensor, offset: Tensor, log_dispersion: Tensor
    ) -> Tensor:
        """A positive multiple of the log-likelihood's derivative in each column's dispersion."""
        shape, total = (-log_dispersion).exp(), torch.zeros_like(log_dispersion)
        for rows in row_slices(len(values), 8 * len(shape)):
            counts, mean = values[rows], (self.intercept + offset[rows, None]).exp()
            score = shape.digamma() - (counts + shape).digamma() + (mean / shape).log1p()
            total += sample_weight[rows] @ (score + (counts - mean) / (shape + mean)).nan_to_num()
        return total

    def terms(self, values: Tensor, linked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_shape = self._log_shape
        total, probability = values + log_shape.exp(), (linked - log_shape).sigmoid()
        log_prob = log_negative_binomial(values, linked, log_shape)
        return log_prob, values - total * probability, total * probability * (1 - probability)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        if predictor.dtype != torch.float64:
            return super().expand(cells, predictor)
        # float64 has digits to spare for the textbook form, which is more than twice as fast.
        log_mean = self.intercept + predictor
        return Expansion(*negative_binomial_terms(cells, log_mean, self._log_shape))

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        fixed = scores, loadings, self.intercept, self._log_shape
        return Regression(*count_regression(cells, *fixed, weights))

    def mode(self, predictor: Tensor) -> Tensor:
        return (self.mean(predictor) * -(-self._log_shape).expm1()).clamp_min(0.0).floor()

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean, shape = torch.broadcast_tensors(self.mean(predictor), self._log_shape.exp())
        gamma = torch._standard_gamma(shape.contiguous(), generator)
        return draw_poisson(mean * gamma / shape, generator)
