"""How far imputed cells are from the truth, for each type of column."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

_MEASURES = {"binary": "error_rate", "categorical": "error_rate", "ordinal": "mae"}


class ImputationError(Metric):
    """The imputation error on hidden cells, averaged over the columns of each type.

    It is the error rate for binary and categorical columns, the mean absolute error for ordinal
    ones, and the root mean square error for the rest. The last two are in standard deviations.

    Parameters
    ----------
    kinds : sequence of str
        Each column's type.
    spread : Tensor of shape (columns,)
        Each column's standard deviation.

    Examples
    --------
    >>> metric = ImputationError(["real"], torch.tensor([2.0]))
    >>> metric.update(torch.tensor([[4.0]]), torch.tensor([[1.0]]), torch.tensor([[True]]))
    >>> metric.compute()["real_rmse"].item()
    1.5
    """

    higher_is_better = False
    full_state_update = False
    spread: Tensor
    # Sums for each column, which ``compute`` divides by the number of ``cells``.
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
        """Add a batch of encoded rows.

        Parameters
        ----------
        imputed : Tensor of shape (rows, columns)
            The table after imputation.
        truth : Tensor of shape (rows, columns)
            The table before cells were hidden. Its missing cells do not count.
        hidden : bool Tensor of shape (rows, columns)
            The cells that were hidden from the model.
        """
        counted = hidden & ~truth.isnan()
        errors = torch.where(counted, imputed - truth, 0.0) / self.spread
        self.error_rate += (errors != 0).sum(0)
        self.mae += errors.abs().sum(0)
        self.rmse += errors.square().sum(0)
        self.cells += counted.sum(0)

    def compute(self) -> dict[str, Tensor]:
        """Average the columns' errors within each type.

        Returns
        -------
        dict of str to Tensor
            Scalars under names such as ``real_rmse``. A type with no hidden cell is left out.
        """
        errors = {
            "error_rate": self.error_rate / self.cells,
            "mae": self.mae / self.cells,
            "rmse": (self.rmse / self.cells).sqrt(),
        }
        results = {}
        for kind in dict.fromkeys(self.kinds):
            columns = [i for i, other in enumerate(self.kinds) if other == kind and self.cells[i]]
            if columns:
                measure = _MEASURES.get(kind, "rmse")
                results[f"{kind}_{measure}"] = errors[measure][columns].mean()
        return results
