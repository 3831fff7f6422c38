"""What the estimators need of a model's ``nn.Module``.

Throughout, ``values`` is the encoded table: (rows, modelled columns) in float64, with a level's
position in a discrete cell and NaN in a gap.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn


class ScoredModule(Protocol):
    """A module that scores rows, as a validation curve needs.

    A protocol cannot inherit from ``nn.Module``, so it lists the methods that the estimators use.
    """

    def parameters(self) -> Iterator[nn.Parameter]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> Any: ...

    def cpu(self) -> Self: ...

    def log_prob(self, values: Tensor, /) -> Tensor:
        """log p(each row's observed cells) in the data's units, of shape (rows,)."""


class TableModule(ScoredModule, Protocol):
    """A joint distribution of a table's columns."""

    def impute(self, values: Tensor, /) -> Tensor:
        """``values`` with each gap filled by its posterior mean, median or mode."""

    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None, /
    ) -> Tensor:
        """Joint draws of each row's gaps, of shape (count, rows, columns)."""

    def sample(self, count: int, generator: torch.Generator | None, /) -> Tensor:
        """Synthetic rows, of shape (count, columns)."""


class LatentModule(TableModule, Protocol):
    """A distribution with latent variables for each row."""

    def scores(self, values: Tensor, /) -> Tensor:
        """Each row's posterior mean or mode, of shape (rows, latents)."""

    def decode(self, scores: Tensor, /) -> Tensor:
        """The most typical row at each point, of shape (rows, columns)."""
