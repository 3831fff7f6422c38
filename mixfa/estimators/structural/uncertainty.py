"""The sampling covariance of a structural model's parameters, in the units that are reported."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MIN_CURVATURE = 1e-11  # of the information, relative to its diagonal


class Uncertainty(NamedTuple):
    """Both tensors have shape (groups, table's parameters, directions)."""

    root: Tensor  # R, for which R Rᵀ is the covariance
    flat: Tensor  # the directions that the rows do not determine, at the least possible error
    kind: str  # its name, for the summary
    effective_parameters: float | None  # N tr(H⁻¹J), if it is the sandwich

    def errors(self, linear: Callable[[Tensor], Tensor]) -> Tensor:
        """Find the errors of a linear map to (quantities, directions), with NaN if undetermined."""
        known, unknown = (linear(x).square().sum(1) for x in (self.root, self.flat))
        return torch.where(unknown > known, torch.nan, known.sqrt())


def inverse_root(information: Tensor) -> tuple[Tensor, Tensor]:
    """Find R with R Rᵀ the inverse in the directions that have curvature, and the flat ones."""
    scale = information.diagonal().abs().clamp_min(1e-300).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale.outer(scale))
    is_kept = curvatures > _MIN_CURVATURE
    axes = scale[:, None] * axes * curvatures.clamp_min(_MIN_CURVATURE).rsqrt()
    return axes[:, is_kept], axes[:, ~is_kept]
