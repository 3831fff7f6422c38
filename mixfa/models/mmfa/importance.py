"""Weighted points that stand for some rows' posteriors of their scores."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.utils.chunks import row_slices


def proposal_points(modes: Tensor, cholesky: Tensor, normal: Tensor) -> Tensor:
    """mode + L⁻ᵀ z, of shape (count, rows, K), for z of shape (rows, count, K)."""
    deviations = torch.linalg.solve_triangular(cholesky, normal, upper=False, left=False)
    return modes + deviations.transpose(0, 1)


@dataclass(frozen=True)
class ImportanceSample:
    """Draws from each row's N(mode, (L Lᵀ)⁻¹), which are formed only when they are asked for."""

    values: Tensor  # (rows, columns)
    modes: Tensor  # (rows, K)
    cholesky: Tensor  # L, (rows, K, K)
    normal: Tensor  # z, (rows, count, K)
    log_weights: Tensor  # (count, rows)
    log_total: Tensor  # (rows,): the logarithm of the weights' sum

    def points(self) -> Tensor:
        return proposal_points(self.modes, self.cholesky, self.normal)

    def subset(self, rows: Tensor | slice) -> "ImportanceSample":
        by_row = self.values, self.modes, self.cholesky, self.normal, self.log_weights.T
        values, modes, cholesky, normal, log_weights = (part[rows] for part in by_row)
        return ImportanceSample(
            values, modes, cholesky, normal, log_weights.T, self.log_total[rows]
        )

    def split(self, elements_per_row: int) -> list["ImportanceSample"]:
        return [self.subset(rows) for rows in row_slices(len(self.values), elements_per_row)]
