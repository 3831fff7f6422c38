"""Binary, ordinal and categorical columns: a softmax over each column's levels."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Expansion, Regression, average
from mixfa.heads.capabilities import Capability
from mixfa.heads.levels import LevelHead, median_level
from mixfa_kernels.regression import softmax_regression


class DiscreteHead(LevelHead):
    """P(level) ∝ exp(intercept[level] + slope[level] · predictor[entry[level]]).

    The levels of all the columns lie end to end along one axis. A subclass gives `wiring`, and may
    change `choose`.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    declares: ClassVar[tuple[Capability, ...]] = ("softmax",)
    parametrisation = "logits"

    def log_probabilities(self, predictor: Tensor) -> Tensor:
        entries = predictor.gather(-1, self.entry.expand(*predictor.shape[:-1], -1))
        return self._blocks.log_softmax(self.intercept + self.slope * entries)


class OrdinalHead(DiscreteHead):
    """Adjacent-category logits: each step up multiplies the odds by exp(predictor).

    The best single guess is the median.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    cell_support = "ordered levels"

    def wiring(self, count: int) -> list[tuple[int, float]]:
        return [(0, float(level)) for level in range(count)]

    def choose(self, probabilities: Tensor) -> Tensor:
        return median_level(probabilities)


class BinaryHead(OrdinalHead):
    """A Bernoulli with a logit link, which is the ordinal model for two levels.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int, optional
        All 2.
    """

    declares = "softmax", "kernels", "shortcut"
    max_levels = 2

    # ``log_prob`` is only a faster form of the parent's, so the parent's methods are still valid.
    log_probabilities = OrdinalHead.log_probabilities
    predict = OrdinalHead.predict
    sample = OrdinalHead.sample

    def __init__(self, columns: Sequence[int], levels: Sequence[int] | None = None) -> None:
        super().__init__(columns, levels or [2] * len(columns))

    def _logit(self, predictor: Tensor) -> Tensor:
        return self.intercept[1::2] - self.intercept[::2] + predictor

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        if not self.supports("shortcut"):
            return super().log_prob(values, predictor)
        signed = (2 * values.nan_to_num() - 1) * self._logit(predictor)
        return torch.where(values.isnan(), 0.0, nn.functional.logsigmoid(signed))

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        if not self.supports("shortcut"):
            return super().summarise(values, predictors, weights)
        probability = average(self._logit(predictors).sigmoid(), weights)
        return self.decide(torch.stack([1 - probability, probability], -1).flatten(-2))

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        observed, probability = self.exposure(cells), self._logit(predictor).sigmoid()
        gradient = cells.nan_to_num() - observed * probability
        diagonal = observed * probability * (1 - probability)
        return Expansion(self.log_prob(cells, predictor), gradient, diagonal)

    def global_bound(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.shares[::2], 0.25), torch.zeros_like(self.shares[::2])


class CategoricalHead(DiscreteHead):
    """Multinomial logits, with one predictor entry per level, so that no level is a reference.

    Its global bound on the curvature is Böhning's (I − 11ᵀ / levels) / 2.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    declares = "softmax", "kernels"

    def wiring(self, count: int) -> list[tuple[int, float]]:
        return [(level, 1.0) for level in range(count)]

    def log_probabilities(self, predictor: Tensor) -> Tensor:
        return self._blocks.log_softmax(self.intercept + predictor)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        observed, slots = self.exposure(cells), cells.nan_to_num().long() + self.first
        log_probabilities = self.log_probabilities(predictor)
        probabilities = log_probabilities.exp() * observed[:, self.owner]
        gradient = (-probabilities).scatter_add_(1, slots, observed)
        log_prob = observed * log_probabilities.gather(1, slots)
        return Expansion(log_prob, gradient, probabilities, probabilities)

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        if not self.supports("kernels"):
            return super().regress(cells, scores, loadings, weights)
        fixed = list(self.levels), scores, loadings, self.intercept
        return Regression(*softmax_regression(cells, *fixed, weights))

    def global_bound(self) -> tuple[Tensor, Tensor]:
        levels = self.shares.new_tensor(self.levels)[self.owner]
        return torch.full_like(levels, 0.5), (2 * levels).rsqrt()

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self.shares.clone(), self.shares.clone()


class FreeOrdinalHead(CategoricalHead):
    """Ordered levels with a logit for each, so that a network can give them any distribution."""

    cell_support = "ordered levels"

    def choose(self, probabilities: Tensor) -> Tensor:
        return median_level(probabilities)
