"""The axes on which a factor model's results are reported.

The module's factors z have covariance I + Cov(Σ_j g[y_j]), which discrete columns take far from
the identity. Other packages rotate standardised loadings on uncorrelated factors of unit variance,
so z is whitened first. *Axes* are the (factors, factors) matrix A for which the reported factors
are z A: the whitening times the rotation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.layout import Layout
from mixfa.models.factor.rotation import aligned_rotations, best_rotation

_MIN_UNIQUENESS = 1e-6


class FactorMoments(NamedTuple):
    """What standardising needs of a model. Both may have leading dimensions."""

    cross: Tensor  # (entries, factors): Cov(entry, z) / sd(entry)
    covariance: Tensor  # (factors, factors): Cov(z)

    @classmethod
    def from_joint(cls, covariance: Tensor, rank: int) -> "FactorMoments":
        """From the covariance of the entries followed by the factors."""
        deviations = covariance.diagonal()[:-rank].sqrt().clamp_min(1e-150)
        return cls(covariance[:-rank, -rank:] / deviations[:, None], covariance[-rank:, -rank:])

    def whitening(self) -> Tensor:
        """Cov(z)^(−1/2)."""
        variances, directions = torch.linalg.eigh(self.covariance)
        return directions * variances.rsqrt()[..., None, :] @ directions.mT

    def standardised(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        """The pattern matrix on the standardised factors z A, and their correlations Φ."""
        covariance = axes.mT @ self.covariance @ axes
        deviations = covariance.diagonal(0, -2, -1).sqrt()[..., None, :]
        correlation = covariance / deviations / deviations.mT
        structure = self.cross @ axes / deviations
        return torch.linalg.solve(correlation, structure, left=False), correlation


def explained_variance(pattern: Tensor, correlation: Tensor) -> Tensor:
    """diag(Φ ΛᵀΛ), which adds up to the sum of the communalities under any rotation."""
    return (correlation @ pattern.T @ pattern).diagonal()


def choose_axes(
    moments: FactorMoments, layout: Layout, name: str | None, target: Tensor | None = None
) -> Tensor:
    """Axes of unit-variance factors under the named rotation, in order of explained variance.

    Without a rotation, ΛᵀΨ⁻¹Λ is diagonal, as in classical maximum likelihood. A bifactor
    rotation keeps its general factor first, and a target keeps its own order.
    """
    axes = moments.whitening()
    loadings = moments.cross @ axes
    uniqueness = (1 - loadings.square().sum(1, keepdim=True)).clamp_min(_MIN_UNIQUENESS)
    axes = axes @ torch.linalg.eigh(loadings.T @ (loadings / uniqueness)).eigenvectors.flip(1)
    if name is not None:
        axes = axes @ best_rotation(moments.cross @ axes, name, target)

    pattern, correlation = moments.standardised(axes)
    signs = layout.factor_signs(pattern)
    if target is not None:  # a nonzero target has already settled its factor's sign
        return axes * torch.where((target.nan_to_num() != 0).any(0), 1.0, signs)
    variance = explained_variance(pattern, correlation)
    if name == "bifactor":
        variance[0] = torch.inf
    return (axes * signs)[:, variance.argsort(descending=True, stable=True)]


def aligned_axes(
    replicates: FactorMoments,
    estimate: FactorMoments,
    axes: Tensor,
    name: str | None,
    target: Tensor | None,
) -> Tensor:
    """Each bootstrap replicate's counterpart of the estimate's unit-variance ``axes``."""
    whitenings, whitening = replicates.whitening(), estimate.whitening()
    loadings, rotation = estimate.cross @ whitening, torch.linalg.solve(whitening, axes)
    return whitenings @ aligned_rotations(
        replicates.cross @ whitenings, loadings, rotation, name, target
    )
