"""Small pieces of linear algebra that several models share."""

import torch
from torch import Tensor

_MAX_EIGH_BATCH = 2**14
_MIN_SHARED_ROWS = 64


def identity(size: int, like: Tensor) -> Tensor:
    """Make an identity matrix on the device of ``like``, since an upload would make it wait."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `torch.linalg.eigh` of (batch, n, n) symmetric matrices, a chunk at a time.

    cuSOLVER's batched solver is reported to fail for more than about 32,000 matrices in one call.
    """
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MAX_EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def equal_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Find rows of floats that can share some work: one example of each, and each row's example.

    Rows are compared by one projection with irrational coefficients. A few rows are not compared,
    nor are any on a device, which would have to wait for the answer.
    """
    positions = torch.arange(len(matrix), device=matrix.device)
    if len(matrix) < _MIN_SHARED_ROWS or not matrix.is_cpu:
        return positions, positions
    coefficients = torch.arange(1, matrix.shape[1] + 1, dtype=matrix.dtype).square().sin()
    keys, copies = (matrix @ coefficients).unique(return_inverse=True)
    return positions.new_zeros(len(keys)).scatter_reduce(0, copies, positions, "amax"), copies


def weighted_covariance(points: Tensor, weights: Tensor) -> Tensor:
    """Compute Σ_i w_i (x_i − x̄)(x_i − x̄)ᵀ, for points (n, K) and weights (n,) that sum to one."""
    centred = points - weights @ points
    return centred.T * weights @ centred
