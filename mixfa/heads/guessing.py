"""Birnbaum's three-parameter logistic model: binary items that can be solved by guessing."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mixfa.heads.base import Axis
from mixfa.heads.levels import LevelHead, level_proportions
from mixfa.heads.precision import calibration

_FIRST_GUESS = 0.2


class ThreeParameterHead(LevelHead):
    """P(1) = g + (1 − g) σ(predictor + d), where g is the probability of a lucky guess.

    d is the difference of the column's two intercepts, as in `BinaryHead`.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int, optional
        All 2.

    Attributes
    ----------
    guessing_logit : Parameter of shape (columns,)
        The logit of g.
    prior : pair of float
        The α and β of a beta prior on each g. By default it is flat.
    """

    parametrisation = "logits"
    cell_support = "ordered levels"
    max_levels = 2
    parameter_axes: ClassVar[Mapping[str, Axis]] = {"guessing_logit": "column"}
    prior: Sequence[float] = (1.0, 1.0)

    def __init__(self, columns: Sequence[int], levels: Sequence[int] | None = None) -> None:
        super().__init__(columns, levels or [2] * len(columns))
        self.guessing_logit = nn.Parameter(torch.full_like(self.shares[::2], _FIRST_GUESS).logit())

    def wiring(self, count: int) -> list[tuple[int, float]]:
        return [(0, 0.0), (0, 1.0)]

    @calibration
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        self.shares = level_proportions(values, weights, self.levels)
        wrong, right = self.shares[::2], self.shares[1::2]
        guessing = (right / 2).clamp_max(_FIRST_GUESS)
        self.guessing_logit.copy_(guessing.logit())
        self.intercept.copy_(torch.stack([wrong, right - guessing], 1).flatten().log())

    def log_probabilities(self, predictor: Tensor) -> Tensor:
        logit = self.intercept[1::2] - self.intercept[::2] + predictor
        lucky, unlucky = logsigmoid(self.guessing_logit), logsigmoid(-self.guessing_logit)
        wrong, known = unlucky + logsigmoid(-logit), unlucky + logsigmoid(logit)
        return torch.stack([wrong, torch.logaddexp(lucky, known)], -1).flatten(-2)

    def log_prior(self) -> Tensor:
        """Compute (α − 1) log g + (β − 1) log(1 − g), the log-density of the prior plus a constant.

        Returns
        -------
        Tensor of shape (columns,)
            It has no Jacobian, so the estimate is the posterior mode of g and not of its logit.
        """
        (alpha, beta), logit = self.prior, self.guessing_logit
        return (alpha - 1) * logsigmoid(logit) + (beta - 1) * logsigmoid(-logit)

    def prior_curvature(self) -> Tensor:
        """Compute minus the second derivative of `log_prior` by the logit.

        Returns
        -------
        Tensor of shape (columns,)
            (α + β − 2) g (1 − g).
        """
        return (
            (sum(self.prior) - 2) * self.guessing_logit.sigmoid() * (-self.guessing_logit).sigmoid()
        )
