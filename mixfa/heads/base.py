"""What every observation model provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from mixfa.utils.chunks import row_slices

Support = Literal["numbers", "ordered levels", "unordered levels"]
# What the last axis of a weight runs over. A "shared" weight has no such axis, and a head moves a
# "custom" one itself, in ``_finish_warm_start``.
Axis = Literal["column", "level", "shared", "custom"]


class Expansion(NamedTuple):
    """A log-likelihood to second order in the predictor. All of it is zero for a missing cell.

    A unit's curvature, which is minus its Hessian, is diag(diagonal) − rank_one rank_oneᵀ.
    """

    log_prob: Tensor  # (rows, units)
    gradient: Tensor  # (rows, entries), as are the rest
    diagonal: Tensor
    rank_one: Tensor | None = None
    squares: Tensor | None = None  # the expected squared residuals, if the head has a noise


class Regression(NamedTuple):
    """A log-likelihood and its gradient when the predictor is scores @ loadingsᵀ."""

    log_prob: Tensor  # (rows,)
    gradient: Tensor  # in the scores; or, given weights, of the weighted sum in the loadings
    # Given weights, the sums of scores × ``Expansion.diagonal``, and of ``Expansion.squares``.
    leverage: Tensor | float = 0.0
    squares: Tensor | float = 0.0


class Head(nn.Module, ABC):
    """The distribution of some columns of one type, given a linear predictor.

    A head serves all the columns of its type at once, so that a wide table costs no more calls
    than a narrow one. It owns intercepts and noise; the model that holds it owns the loadings.

    Throughout, ``values`` is (rows, this head's columns), with NaN for a missing cell and a
    level's position for a discrete one, and ``predictor`` is (..., rows, sum of ``widths``).
    A *unit* is what has one likelihood term: a column, or a group of columns such as word counts.

    A subclass needs only the four abstract methods. The rest have defaults, which hold for
    units that take one predictor entry each.

    Parameters
    ----------
    columns : sequence of int
        Where this head's columns stand in the encoded table.
    """

    cell_support: ClassVar[Support] = "numbers"
    has_noise: ClassVar[bool] = False
    parameter_axes: ClassVar[Mapping[str, Axis]] = {}
    columns: Tensor
    levels: tuple[int, ...]  # each column's number of them; only a head of levels has it

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)

    @property
    def widths(self) -> list[int]:
        """How many entries of the predictor each unit takes."""
        return [1] * len(self.columns)

    def forward(self, values: Tensor, predictor: Tensor) -> Tensor:
        return self.log_prob(values, predictor)

    @abstractmethod
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Fit each column on its own, so that a predictor of zero gives its margin."""

    @abstractmethod
    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        """Each unit's log-probability or log-density in the data's units; zero if missing."""

    @abstractmethod
    def predict(self, predictor: Tensor) -> Tensor:
        """The best single guess for each cell, always a valid value."""

    @abstractmethod
    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One draw for each cell."""

    def summarise(self, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
        """``predict`` under weighted draws of the predictor. ``weights`` is (draws, rows)."""
        return self.predict(average(predictors, weights))

    def complete(
        self, values: Tensor, predictor: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        """The values with their gaps drawn."""
        return torch.where(values.isnan(), self.sample(predictor, generator), values)

    def read(self, values: Tensor) -> Tensor:
        """The *cells* that ``expand`` takes: the work that no predictor changes, rows first."""
        return values

    def exposure(self, values: Tensor) -> Tensor:
        """How many observations each unit stands for in each row: zero if it is missing."""
        return (~values.isnan()).to(values.dtype)

    def expand(self, cells: Tensor, predictor: Tensor) -> Expansion:
        with torch.enable_grad():
            predictor = predictor.detach().requires_grad_()
            log_prob = self.log_prob(cells, predictor)
            (gradient,) = torch.autograd.grad(log_prob.sum(), predictor, create_graph=True)
            (second,) = torch.autograd.grad(gradient.sum(), predictor)
        return Expansion(log_prob.detach(), gradient.detach(), (-second).clamp_min(0.0))

    def regress(
        self, cells: Tensor, scores: Tensor, loadings: Tensor, weights: Tensor | None = None
    ) -> Regression:
        terms = self.expand(cells, (loadings @ scores.T).T)
        if weights is None:
            return Regression(terms.log_prob.sum(1), terms.gradient @ loadings)
        weighted = weights[:, None] * scores
        gradient, leverage = terms.gradient.T @ weighted, terms.diagonal.T @ weighted
        squares = 0.0 if terms.squares is None else weights @ terms.squares
        return Regression(terms.log_prob.sum(1), gradient, leverage, squares)

    def global_bound(self) -> tuple[Tensor, Tensor] | None:
        """A curvature for one observation that no predictor exceeds, if there is one.

        It is a diagonal and a rank-one part, as in ``Expansion``, for a noise variance of one.
        """
        return None

    def margin_bound(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The same just after ``calibrate``, averaged over the rows at a predictor of zero.

        In the exponential family this bounds the *mean* curvature of any fit that keeps the margin.
        """
        total, exposure = values.new_zeros(sum(self.widths)), values.new_zeros(len(self.widths))
        for rows in row_slices(len(values), 16 * len(total)):
            part = values[rows]
            terms = self.expand(self.read(part), part.new_zeros(len(part), len(total)))
            total += weights[rows] @ terms.diagonal
            exposure += weights[rows] @ self.exposure(part)
        return total / exposure.clamp_min(1e-300), torch.zeros_like(total)

    def match_margin(self, values: Tensor, weights: Tensor, predictors: Tensor) -> None:
        """Move the intercepts so that the mean over these (draws, entries) is the table's own."""

    def _finish_warm_start(
        self,
        fitted: Self,
        calibrated: Mapping[str, Tensor],
        columns: Sequence[int],
        levels: Sequence[Sequence[int]],
    ) -> None:
        """Set what copying along the declared axes has left: "custom" weights, and added levels.

        ``calibrated`` is this head's state before the copy. For each of ``fitted``'s columns,
        ``columns`` has its position here, or −1, and ``levels`` has its levels' positions.
        """


def average(draws: Tensor, weights: Tensor) -> Tensor:
    """The mean of (draws, rows, entries) under (draws, rows) weights that sum to one."""
    return (weights[..., None] * draws).sum(0)
