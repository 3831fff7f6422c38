"""How far imputed cells are from the truth, for each type of column."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

_MEASURES = {"binary": "error_rate", "categorical": "error_rate", "ordinal": "mae"}


class ImputationError(Metric):
    """The error on hidden cells, averaged over the columns of each type.

    It is the share wrong for binary and categorical columns. For ordinal ones it is the mean
    absolute error, and for the rest the root mean square error, in standard deviations.

    Parameters
    ----------
    kinds : sequence of str
        Each column's type.
    spread : Tensor of shape (columns,)
        Each column's standard deviation.
    """

    higher_is_better = False
    full_state_update = False
    spread: Tensor
    error_rate: Tensor
    mae: Tensor
    rmse: Tensor
    cells: Tensor

    def __init__(self, kinds: Sequence[str], spread: Tensor) -> None:
        super().__init__()
        self.kinds = list(kinds)
        self.register_buffer("spread", spread)
        for name in ("error_rate", "mae", "rmse", "cells"):
            self.add_state(name, torch.zeros(len(kinds), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, imputed: Tensor, truth: Tensor, hidden: Tensor) -> None:
        """All are (rows, columns), encoded. Cells whose truth is missing do not count."""
        counted = hidden & ~truth.isnan()
        miss = torch.where(counted, imputed - truth, 0.0) / self.spread
        self.error_rate += (miss != 0).sum(0)
        self.mae += miss.abs().sum(0)
        self.rmse += miss.square().sum(0)
        self.cells += counted.sum(0)

    def compute(self) -> dict[str, Tensor]:
        """Keyed like ``real_rmse``. A type with no hidden cell is left out."""
        errors = {
            "error_rate": self.error_rate / self.cells,
            "mae": self.mae / self.cells,
            "rmse": (self.rmse / self.cells).sqrt(),
        }
        results = {}
        for kind in dict.fromkeys(self.kinds):
            columns = [i for i, found in enumerate(self.kinds) if found == kind and self.cells[i]]
            if columns:
                measure = _MEASURES.get(kind, "rmse")
                results[f"{kind}_{measure}"] = errors[measure][columns].mean()
        return results
