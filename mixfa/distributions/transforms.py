"""From unconstrained numbers to a valid Grassmann matrix."""

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from mixfa.distributions.states import grassmann_matrix


def dominant_pair(raw: Tensor) -> tuple[Tensor, Tensor]:
    """B and C, each strictly dominant in its rows, with a positive diagonal.

    The slack is spread inside smooth absolute values, so the map has no kinks.
    """
    size = raw.shape[-1]
    off = raw * (1 - torch.eye(size, dtype=raw.dtype, device=raw.device))
    slack = raw.diagonal(dim1=-2, dim2=-1).exp()[..., None] / size
    first, second = (off + torch.diag_embed(torch.hypot(off, slack).sum(-1))).unbind(-3)
    return first, second


class DiagonallyDominantTransform(Transform):
    """Maps any ``raw[..., 2, q, q]`` to a valid Σ, through Λ = BC⁻¹ + I.

    The two matrices give B and C their off-diagonal entries and the logarithms of their diagonals.
    Zeros give independent fair coins, where the correlations' gradient vanishes: start near zero,
    and not at it.
    """

    domain = constraints.independent(constraints.real, 3)
    codomain = grassmann_matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DiagonallyDominantTransform)

    def _call(self, x: Tensor) -> Tensor:
        if x.ndim < 3 or x.shape[-3] != 2 or x.shape[-2] != x.shape[-1]:
            raise ValueError(f"The input must have shape (..., 2, q, q), not {tuple(x.shape)}.")
        zeros, ones = dominant_pair(x)
        return torch.linalg.solve(zeros + ones, ones, left=False)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return shape[:-3] + shape[-2:]
