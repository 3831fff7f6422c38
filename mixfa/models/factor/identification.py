"""Whether a pattern's loadings and factor correlations follow from the columns' correlations."""

from typing import NamedTuple

import torch
from torch import Tensor


class LoadingPattern(NamedTuple):
    """The loadings and factor correlations that are not fixed at zero, as masks on the CPU."""

    may_load: Tensor  # (entries, factors)
    may_correlate: Tensor  # (factors, factors), with False on the diagonal

    @property
    def general_factor(self) -> int | None:
        """In a bifactor pattern, the uncorrelated factor on which every column loads."""
        found = (self.may_load.all(0) & ~self.may_correlate.any(0)).nonzero()
        return int(found[0]) if len(found) and len(self.may_correlate) > 1 else None


def correlation_tangents(
    loadings: Tensor, phi: Tensor, pattern: LoadingPattern
) -> tuple[Tensor, Tensor]:
    """Find for each parameter the a and b such that it moves ΛΦΛᵀ along a bᵀ + b aᵀ.

    Both have shape (parameters, entries). The free loadings come first, in the order of
    ``nonzero``, and then the free correlations.
    """
    entry, factor = pattern.may_load.nonzero().T
    first, second = pattern.may_correlate.tril().nonzero().T
    units = torch.eye(len(loadings)).to(loadings)[entry]
    left = torch.cat([units, loadings.T[first]])
    return left, torch.cat([(loadings @ phi).T[factor], loadings.T[second]])


def unidentified_factors(may_load: Tensor, may_correlate: Tensor, column: Tensor) -> list[int]:
    """Find the factors with a parameter that can change while no correlation does.

    That is a null vector of the Jacobian at a generic point (McDonald and Krane, 1977). ``column``
    has each entry's column, since only correlations between columns count.
    """
    # Beyond a few, entries on the same factors add no rank. Dropping them keeps long tests cheap.
    _, kind = may_load.unique(dim=0, return_inverse=True)
    earlier = (kind[:, None] == kind).tril(-1) & (column[:, None] != column)
    spans = (column[:, None] == column).sum(1)
    kept = (earlier / spans).sum(1) < 2 * may_load.sum(1) + 3
    may_load, column, rank = may_load[kept], column[kept], may_load.shape[1]

    generator = torch.Generator().manual_seed(0)
    loadings = (0.5 + torch.rand(may_load.shape, generator=generator).double()) * may_load
    lower = (0.3 + 0.7 * torch.rand(rank, rank, generator=generator).double()).tril() / rank
    phi = (lower + lower.T) * may_correlate + torch.eye(rank)
    a, b = correlation_tangents(loadings, phi, LoadingPattern(may_load, may_correlate))
    left, right = (column[:, None] < column).nonzero().T
    jacobian = a[:, left] * b[:, right] + b[:, left] * a[:, right]
    eigenvalues, vectors = torch.linalg.eigh(jacobian @ jacobian.T)
    is_open = vectors[:, eigenvalues <= 1e-12 * eigenvalues[-1]].square().sum(1) > 1e-8
    factor = may_load.nonzero()[:, 1]
    return factor[is_open[: len(factor)]].unique().tolist()
