"""What every observation model provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Head(nn.Module, ABC):
    """The distribution of some columns of one type, given a linear predictor.

    A head serves all the columns of its type at once, so that a wide table costs no more calls
    than a narrow one. It owns intercepts and noise; the model that holds it owns the loadings.

    Throughout, ``values`` is (rows, this head's columns), with NaN for a missing cell and a
    level's position for a discrete one, and ``predictor`` is (..., rows, sum of ``widths``).

    Parameters
    ----------
    columns : sequence of int
        Where this head's columns stand in the encoded table.
    """

    columns: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)

    @property
    def widths(self) -> list[int]:
        """How many entries of the predictor each column takes."""
        return [1] * len(self.columns)

    def forward(self, values: Tensor, predictor: Tensor) -> Tensor:
        return self.log_prob(values, predictor)

    @abstractmethod
    def calibrate(self, values: Tensor, weights: Tensor) -> None:
        """Fit each column on its own, so that a predictor of zero gives its margin."""

    @abstractmethod
    def log_prob(self, values: Tensor, predictor: Tensor) -> Tensor:
        """Each cell's log-probability or log-density in the data's units; zero if missing."""

    @abstractmethod
    def predict(self, predictor: Tensor) -> Tensor:
        """The best single guess for each cell, always a valid value."""

    @abstractmethod
    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One draw for each cell."""
