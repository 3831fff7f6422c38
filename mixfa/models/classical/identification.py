"""Whether a pattern's loadings and factor correlations follow from the columns' correlations."""

import torch
from torch import Tensor


def correlation_tangents(
    loadings: Tensor, phi: Tensor, may_load: Tensor, may_correlate: Tensor
) -> tuple[Tensor, Tensor]:
    """a and b, each (parameters, entries), for which a parameter moves ΛΦΛᵀ along a bᵀ + b aᵀ.

    The free loadings come first, in the order of ``nonzero``, and then the free correlations.
    """
    entry, factor = may_load.nonzero().T
    first, second = may_correlate.tril().nonzero().T
    units = torch.eye(len(loadings)).to(loadings)[entry]
    return torch.cat([units, loadings.T[first]]), torch.cat(
        [(loadings @ phi).T[factor], loadings.T[second]]
    )


def unidentified_factors(may_load: Tensor, may_correlate: Tensor, column: Tensor) -> list[int]:
    """The factors that have a parameter which can change while no correlation does.

    That is a null vector of the Jacobian at a generic point (McDonald and Krane, 1977). ``column``
    has each entry's column, since only correlations between columns count.
    """
    # More entries with one set of factors than this add nothing, so a long test costs no more.
    _, kind = may_load.unique(dim=0, return_inverse=True)
    earlier = (kind[:, None] == kind).tril(-1) & (column[:, None] != column)
    spans = (column[:, None] == column).sum(1)
    kept = (earlier / spans).sum(1) < 2 * may_load.sum(1) + 3
    may_load, column, rank = may_load[kept], column[kept], may_load.shape[1]

    generator = torch.Generator().manual_seed(0)
    loadings = (0.5 + torch.rand(may_load.shape, generator=generator).double()) * may_load
    lower = (0.3 + 0.7 * torch.rand(rank, rank, generator=generator).double()).tril() / rank
    phi = (lower + lower.T) * may_correlate + torch.eye(rank)
    a, b = correlation_tangents(loadings, phi, may_load, may_correlate)
    left, right = (column[:, None] < column).nonzero().T
    jacobian = a[:, left] * b[:, right] + b[:, left] * a[:, right]
    eigenvalues, vectors = torch.linalg.eigh(jacobian @ jacobian.T)
    is_open = vectors[:, eigenvalues <= 1e-12 * eigenvalues[-1]].square().sum(1) > 1e-8
    factor = may_load.nonzero()[:, 1]
    return factor[is_open[: len(factor)]].unique().tolist()
