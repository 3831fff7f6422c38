"""Starting values for the loadings, from the eigenvectors of the entries' correlations."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.models.factor.entry_table import pairwise_correlation
from mixfa.models.factor.layout import Layout

_MAX_DENSE_ENTRIES = 500  # past this, the leading eigenvectors alone are cheaper to find
_SPARE_AXES, _POWER_STEPS = 30, 6
# A rare level's correlations overstate its loadings, so a start takes it to have this variance.
_MIN_VARIANCE = 0.1
_MIN_UNIQUENESS = 0.2
_SAFETY = 0.9  # keeps the discrete columns' loadings clear of the point at which the prior splits


class Spectrum(NamedTuple):
    """The leading eigenvalues and eigenvectors of the entries' pairwise correlations."""

    eigenvalues: Tensor  # (axes,), in decreasing order
    axes: Tensor  # (entries, axes)
    variances: Tensor  # (entries,)

    @classmethod
    def of(
        cls, standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout, rank: int
    ) -> "Spectrum":
        correlation, deviations = pairwise_correlation(standard, codes, sample_weight, layout)
        eigenvalues, axes = _leading_eigenpairs(correlation.nan_to_num_(), rank + _SPARE_AXES)
        eigenvalues, axes = eigenvalues.flip(0).clamp_min(1e-3), layout.oriented(axes.flip(1))
        return cls(eigenvalues, axes, deviations.square().nan_to_num())

    def prior_axes(self, layout: Layout, rank: int) -> tuple[Tensor, Tensor]:
        """Estimate the prior's principal variances, as in `gaussian_loadings`, the widest first.

        Returns their orthonormal axes among the discrete entries, (entries, rank), and them.
        """
        correlations = (self.axes * self.eigenvalues.sqrt())[:, :rank]
        correlations[: layout.n_continuous] = 0.0
        axes, singular_values, _ = torch.linalg.svd(correlations, full_matrices=False)
        return axes, 1 + singular_values.square()

    def combinations(self, count: int, rank: int, generator: torch.Generator) -> Tensor:
        """Return weights of the axes, (count, axes, rank), to be multiplied by eigenvalues².

        The first start takes the leading axes, and the others are random.
        """
        size = len(self.eigenvalues)
        weights = self.axes.new_empty(count, size, rank).normal_(generator=generator)
        weights[0] = torch.eye(size, rank) / self.eigenvalues[:, None] ** 1.5 + 1e-4 * weights[0]
        return weights


def _leading_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return at least ``count`` eigenpairs in increasing order, by subspace iteration if large."""
    if len(matrix) <= max(_MAX_DENSE_ENTRIES, count):
        return torch.linalg.eigh(matrix)
    basis = matrix.new_empty(len(matrix), count).normal_(generator=torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(matrix @ basis).Q
    eigenvalues, rotation = torch.linalg.eigh(basis.T @ matrix @ basis)
    return eigenvalues, basis @ rotation


def equal_loadings(spectrum: Spectrum, combinations: Tensor, layout: Layout) -> Tensor:
    """Return loadings, (starts, entries, factors), that have the same norm in every column."""
    loadings = layout.centred((spectrum.axes * spectrum.eigenvalues**2) @ combinations)
    # With larger loadings, a few joint states of the discrete columns would take all the mass.
    variance = float(spectrum.variances[layout.n_continuous :].sum())
    norm = min(0.5, combinations.shape[-1] / max(variance, 1e-9))
    return loadings * layout.per_entry((norm / layout.squared_norms(loadings)).sqrt())


def gaussian_loadings(spectrum: Spectrum, combinations: Tensor, layout: Layout) -> Tensor:
    """Return the loadings, (starts, entries, factors), that would suit Gaussian entries.

    Let L be the entries' correlations with some uncorrelated components, and D the discrete
    entries' variances. Those entries widen the prior to the covariance C = I + L_dᵀL_d, and their
    loadings are G = D^(-1/2) L_d C^(-1/2). Then GᵀDG has no eigenvalue above one, past which the
    prior would split into distant modes. With many columns, the optimum lies just short of that.

    The factors are the principal axes of C, the widest first.
    """
    count, eigenvalues = layout.n_continuous, spectrum.eigenvalues[:, None]
    components = torch.linalg.qr(eigenvalues**1.5 * combinations).Q
    correlations = spectrum.axes @ (eigenvalues.sqrt() * components)
    widths, axes = torch.linalg.eigh(correlations[:, count:].mT @ correlations[:, count:])
    loadings = (correlations @ axes * (1 + widths[:, None]).rsqrt()).flip(-1)
    uniquenesses = 1 - correlations[:, :count].square().sum(-1, keepdim=True)
    loadings[:, :count] *= uniquenesses.clamp_min(_MIN_UNIQUENESS).rsqrt()
    loadings[:, count:] *= (
        _SAFETY * spectrum.variances[count:, None].clamp_min(_MIN_VARIANCE).rsqrt()
    )
    return loadings
