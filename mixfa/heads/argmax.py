"""The multinomial probit: the level whose Gaussian pseudo-observation is largest."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Head
from mixfa.heads.blocks import LevelBlocks
from mixfa.heads.levels import at_levels
from mixfa.heads.normal import LOG_2PI
from mixfa.heads.precision import max_exponent
from mixfa.utils.chunks import map_rows

_SPACING = 0.4
_NODES = 33


def _nodes(means: Tensor) -> Tensor:
    steps = torch.arange(_NODES, dtype=means.dtype, device=means.device)
    return means.detach().amax(-1, keepdim=True)[..., None] + _SPACING * steps - 6.6


def top_quadrature(means: Tensor) -> tuple[Tensor, Tensor]:
    """Discretise the joint distribution of the largest latent value and the level that has it.

    ``means`` is (..., levels). Returns the nodes, (..., 1, nodes), and the log-probability that a
    level has the largest value and that it lies at a node, (..., levels, nodes). The integrand is
    smooth and decays quickly, so the trapezoid rule converges geometrically.
    """
    nodes = _nodes(means)
    lead = nodes - means[..., None]
    below = (0.5 * (lead * -math.sqrt(0.5)).erfc()).log()
    constant = below.sum(-2, keepdim=True) + (math.log(_SPACING) - 0.5 * LOG_2PI)
    return nodes, constant - below - 0.5 * lead * lead


def _log_top_probabilities(means: Tensor) -> Tensor:
    centred = means - means.detach().amax(-1, keepdim=True)  # or float32 would lose the nodes
    return top_quadrature(centred)[1].logsumexp(-1).log_softmax(-1)


def top_probabilities(means: Tensor) -> Tensor:
    """Each level's probability of having the largest value, for ``means`` of shape (..., levels).

    It is the sum of `top_quadrature` without logarithms, so it is faster, and tiny values are lost.
    """
    centred = means - means.detach().amax(-1, keepdim=True)
    scaled = centred[..., None] * math.sqrt(0.5) - _nodes(centred) * math.sqrt(0.5)
    below = 0.5 * scaled.erfc()
    hazards = (-scaled.square()).clamp_min(-max_exponent(means)).exp() / below
    masses = (hazards * below.prod(-2, keepdim=True)).sum(-1)
    return masses / masses.sum(-1, keepdim=True)


class ArgmaxHead(Head):
    """The multinomial probit: the level whose latent Gaussian is largest.

    Level l has the mean m_l = intercept + predictor and variance one, so no level is a reference,
    and P(l) = ∫ φ(t − m_l) Π_{k≠l} Φ(t − m_k) dt.

    Parameters
    ----------
    columns : sequence of int
        The positions of this head's columns in the encoded table.
    levels : sequence of int
        Each column's number of levels.
    """

    parameter_axes: ClassVar[Mapping[str, Axis]] = {"intercept": "level"}
    cell_support = "unordered levels"

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = tuple(levels)
        self._blocks = LevelBlocks(self.levels)
        self.intercept = nn.Parameter(torch.zeros(sum(levels), dtype=torch.float64))

    @property
    def widths(self) -> list[int]:
        return list(self.levels)

    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Do nothing: the margins have no closed form, and are left to the model's bias.

        Parameters
        ----------
        values : Tensor of shape (rows, columns)
            This head's cells, with NaN in gaps.
        weights : Tensor of shape (rows,)
            The rows' weights.
        """

    def log_probabilities(self, predictor: Tensor) -> Tensor:
        """Compute log P(level), by quadrature.

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, levels)
            All columns' levels, end to end.
        """
        return self._map(_log_top_probabilities, predictor)

    def probabilities(self, predictor: Tensor) -> Tensor:
        """Compute P(level).

        Parameters
        ----------
        predictor : Tensor of shape (..., rows, entries)
            The linear predictor, without the intercept.

        Returns
        -------
        Tensor of shape (..., rows, levels)
            All columns' levels, end to end.
        """
        return self._map(top_probabilities, predictor)

    def _map(self, function: Callable[[Tensor], Tensor], predictor: Tensor) -> Tensor:
        """Apply a function to each column's means, in chunks that stay in the processor's cache."""
        means = (self.intercept + predictor).reshape(-1, sum(self.levels))
        of_rows = partial(self._blocks.map, function)
        return map_rows(of_rows, means, _NODES * means.shape[1], 2**17).view_as(predictor)

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        return at_levels(self.log_probabilities(predictor), values, self._blocks.first)

    def decide(self, preferences: Tensor) -> Tensor:
        """Pick each column's level with the largest value.

        Parameters
        ----------
        preferences : Tensor of shape (..., levels)
            Probabilities or latent values of all columns' levels, end to end.

        Returns
        -------
        Tensor of shape (..., columns)
            The levels' positions.
        """
        return self._blocks.argmax(preferences)

    def predict(self, predictor: Tensor) -> Tensor:
        return self.decide(self.intercept + predictor)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noise = torch.empty_like(predictor, dtype=self.intercept.dtype).normal_(generator=generator)
        return self.predict(predictor + noise)
