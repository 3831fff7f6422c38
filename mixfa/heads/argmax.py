"""The multinomial probit: the level whose Gaussian pseudo-observation is largest."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from mixfa.heads.base import Axis, Head, Support
from mixfa.heads.normal import LOG_2PI
from mixfa.utils.chunks import row_slices

_SPACING = 0.4
_NODES = 33


def top_quadrature(means: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes, and log P(the largest value is there and is this level's): (..., levels, nodes).

    The integrand is smooth and dies away, so the trapezoid rule converges geometrically.
    """
    steps = torch.arange(_NODES, dtype=means.dtype, device=means.device)
    nodes = means.detach().amax(-1, keepdim=True)[..., None] + _SPACING * steps - 6.6
    lead = nodes - means[..., None]
    below = (0.5 * (lead * -math.sqrt(0.5)).erfc()).log()
    constant = below.sum(-2, keepdim=True) + (math.log(_SPACING) - 0.5 * LOG_2PI)
    return nodes, constant - below - 0.5 * lead * lead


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
    cell_support: ClassVar[Support] = "unordered levels"

    def __init__(self, columns: Sequence[int], levels: Sequence[int]) -> None:
        super().__init__(columns)
        self.levels = tuple(levels)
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
        flat, parts = (self.intercept + predictor).reshape(-1, sum(self.levels)), []
        for rows in row_slices(len(flat), _NODES * max(self.levels), 2**18):
            columns = flat[rows].split(self.widths, 1)
            parts.append(
                torch.cat([top_quadrature(c)[1].logsumexp(2).log_softmax(1) for c in columns], 1)
            )
        return torch.cat(parts).view_as(predictor)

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
        return self.log_probabilities(predictor).exp()

    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        counts = torch.tensor(self.levels, device=values.device)
        slots = values.nan_to_num().long() + counts.cumsum(0) - counts
        logs = self.log_probabilities(predictor).expand(*predictor.shape[:-2], len(values), -1)
        return torch.where(values.isnan(), 0.0, logs.gather(-1, slots.expand(*logs.shape[:-1], -1)))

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
        choices = [column.argmax(-1) for column in preferences.split(self.widths, -1)]
        return torch.stack(choices, -1).to(preferences.dtype)

    def predict(self, predictor: Tensor) -> Tensor:
        return self.decide(self.intercept + predictor)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.predict(predictor + torch.empty_like(predictor).normal_(generator=generator))
