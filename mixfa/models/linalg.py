"""Small pieces of linear algebra that several models share."""

import torch
from torch import Tensor

_MAX_EIGH_BATCH = 2**14


def identity(size: int, like: Tensor) -> Tensor:
    """Make an identity matrix on the device of ``like``, since an upload would make it wait."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `torch.linalg.eigh` of (batch, n, n) symmetric matrices, a chunk at a time.

    cuSOLVER's batched solver is reported to fail for more than about 32,000 matrices in one call.
    """
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MAX_EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def weighted_covariance(points: Tensor, weights: Tensor) -> Tensor:
    """Compute Σ_i w_i (x_i − x̄)(x_i − x̄)ᵀ, for points (n, K) and weights (n,) that sum to one."""
    centred = points - weights @ points
    return centred.T * weights @ centred
