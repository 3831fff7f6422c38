"""Standardising and rotating a factor model's factors for reporting.

A module's factors z need not be standardised. Under the mixture prior, discrete columns take their
covariance, I + Cov(Σ_j g[y_j]), far from the identity. Other packages rotate standardised loadings
on uncorrelated factors of unit variance, so z is whitened first.

*Axes* are the (factors, factors) matrix A such that the reported factors are z A. It is the
whitening matrix times the rotation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.layout import Layout
from mixfa.models.factor.rotation import aligned_rotations, best_rotation

_MIN_UNIQUENESS = 1e-6


class FactorMoments(NamedTuple):
    """The moments from which standardised loadings follow. Both may have batch dimensions."""

    cross: Tensor  # (entries, factors): Cov(entry, z) / sd(entry)
    covariance: Tensor  # (factors, factors): Cov(z)

    @classmethod
    def from_joint(cls, covariance: Tensor, rank: int) -> "FactorMoments":
        """Extract them from the joint covariance of the entries and, last, ``rank`` factors."""
        deviations = covariance.diagonal()[:-rank].sqrt().clamp_min(1e-150)
        return cls(covariance[:-rank, -rank:] / deviations[:, None], covariance[-rank:, -rank:])

    def whitening(self) -> Tensor:
        """Return the symmetric whitening matrix Cov(z)^(−1/2)."""
        variances, directions = torch.linalg.eigh(self.covariance)
        return directions * variances.rsqrt()[..., None, :] @ directions.mT

    def standardised(self, axes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the pattern matrix on the standardised factors z A, and their correlations Φ.

        The pattern is S Φ⁻¹, where the structure matrix S holds the correlations between the
        entries and those factors.
        """
        covariance = axes.mT @ self.covariance @ axes
        deviations = covariance.diagonal(0, -2, -1).sqrt()[..., None, :]
        correlation = covariance / deviations / deviations.mT
        structure = self.cross @ axes / deviations
        return torch.linalg.solve(correlation, structure, left=False), correlation


def explained_variance(pattern: Tensor, correlation: Tensor) -> Tensor:
    """Return each factor's explained variance, diag(Φ ΛᵀΛ).

    Under any rotation these add up to the sum of the communalities.
    """
    return (correlation @ pattern.T @ pattern).diagonal()


def choose_axes(
    moments: FactorMoments, layout: Layout, name: str | None, target: Tensor | None = None
) -> Tensor:
    """Return the axes of unit-variance factors under the rotation called ``name``.

    Without a rotation the axes make ΛᵀΨ⁻¹Λ diagonal, as in classical maximum-likelihood factor
    analysis. Factors are sorted by explained variance, except that a bifactor rotation keeps its
    general factor first, and a target rotation keeps the order of the target.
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
    """Return the axes of each bootstrap replicate that correspond to the estimate's ``axes``.

    ``axes`` must give factors of unit variance. The result is (replicates, factors, factors).
    """
    whitenings, whitening = replicates.whitening(), estimate.whitening()
    loadings, rotation = estimate.cross @ whitening, torch.linalg.solve(whitening, axes)
    whitened = replicates.cross @ whitenings
    return whitenings @ aligned_rotations(whitened, loadings, rotation, name, target)
