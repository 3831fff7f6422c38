"""From unconstrained numbers to a valid Grassmann matrix."""

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from mixfa.distributions.states import grassmann_matrix


def dominant_pair(raw: Tensor) -> tuple[Tensor, Tensor]:
    """Two strictly row diagonally dominant matrices B and C, (..., q, q), from (..., 2, q, q).

    Each keeps the off-diagonal entries o_ij of ``raw``. With o_ii = 0, its diagonal is

        Σ_j √(o_ij² + (exp(raw_ii) / q)²)  >  Σ_j |o_ij|.

    Putting the slack inside the square roots makes the map differentiable everywhere.
    """
    size = raw.shape[-1]
    off_diagonal = raw * (1 - torch.eye(size, dtype=raw.dtype, device=raw.device))
    slack = raw.diagonal(dim1=-2, dim2=-1).exp()[..., None] / size
    diagonal = torch.hypot(off_diagonal, slack).sum(-1)
    b, c = (off_diagonal + torch.diag_embed(diagonal)).unbind(-3)
    return b, c


class DiagonallyDominantTransform(Transform):
    """Map unconstrained numbers of shape (..., 2, q, q) to a valid Grassmann matrix Σ.

    The two input matrices parametrise B and C, which are strictly row diagonally dominant. Then
    Λ = BC⁻¹ + I, and Σ = Λ⁻¹ = C (B + C)⁻¹. Off-diagonal inputs are the entries of B and C, and
    diagonal inputs are the logarithms of the slack that makes each row dominant.

    An input of zeros gives independent fair coins, where the gradient of every correlation
    vanishes, so initialise near zero but not at it. The transform has no inverse.

    Parameters
    ----------
    cache_size : {0, 1}, default=0
        With 1, the latest result is cached, as in ``torch.distributions.Transform``.

    Examples
    --------
    >>> DiagonallyDominantTransform()(torch.zeros(2, 3, 3)).diagonal()
    tensor([0.5000, 0.5000, 0.5000])
    """

    domain = constraints.independent(constraints.real, 3)
    codomain = grassmann_matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DiagonallyDominantTransform)

    def _call(self, x: Tensor) -> Tensor:
        if x.ndim < 3 or x.shape[-3] != 2 or x.shape[-2] != x.shape[-1]:
            raise ValueError(f"The input must have shape (..., 2, q, q), not {tuple(x.shape)}.")
        b, c = dominant_pair(x)
        return torch.linalg.solve(b + c, c, left=False)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        """Infer the shape of the output.

        Parameters
        ----------
        shape : torch.Size
            The input's shape, (..., 2, q, q).

        Returns
        -------
        torch.Size
            (..., q, q).
        """
        return shape[:-3] + shape[-2:]
