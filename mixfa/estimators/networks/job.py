"""The rows that one network is trained on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.networks.sizes import TableShape

if TYPE_CHECKING:
    from mixfa.training.estimator_plan import Shard


@dataclass(frozen=True)
class Job:
    """What one network is trained on.

    ``rows`` ends with ``n_replayed`` replay samples. ``n_rows`` is the size of the table that it
    represents, which is larger if ``rows`` is a sample of files. ``stream`` then encodes those
    files into a training and a validation shard. ``frozen`` has, by parameter name, a mask of the
    elements that must not change.
    """

    rows: TrainingRows
    n_rows: int
    stream: Callable[[TrainingRows, torch.dtype], tuple["Shard", "Shard"]] | None = None
    n_replayed: int = 0
    frozen: Mapping[str, Tensor] = field(default_factory=dict)
    fill: Callable[[Tensor], Tensor] | None = None  # draws some of the gaps
    is_merged: bool = False  # whether equal rows have already been merged

    @property
    def real_rows(self) -> TrainingRows:
        return self.rows.subset(slice(len(self.rows.values) - self.n_replayed))

    @property
    def shape(self) -> TableShape:
        return TableShape.of(self.rows.encoding, self.rows.values, self.n_rows)
