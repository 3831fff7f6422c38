"""The reference: one determinant per minor, with the identity in the excluded rows and columns."""

import torch
from torch import Tensor


def principal_minors(matrix: Tensor) -> Tensor:
    """Return the minors, (batch, 2^q), of float64 matrices of shape (batch, q, q)."""
    size, device = matrix.shape[-1], matrix.device
    identity = torch.eye(size, dtype=matrix.dtype, device=device)
    parts = []
    for index in torch.arange(2**size, device=device).split(max(1, 2**22 // matrix.numel())):
        kept = (index[:, None] >> torch.arange(size, device=device) & 1).bool()
        parts.append(torch.where(kept[:, :, None] & kept[:, None], matrix[:, None], identity).det())
    return torch.cat(parts, 1)
