"""Filling in the correlations of columns that share no row, for a start.

The start's fit would take zeros there as data. In a chain of booklets it could then reverse a
factor halfway along, which is a local optimum of the likelihood.
"""

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

_N_SWEEPS = 10
_SHRINKAGE = 0.9  # pairwise correlations need not be positive definite
_MIN_EIGENVALUE = 1 - _SHRINKAGE
_MAX_OPERATIONS = 2e10


def completed_correlations(correlation: Tensor, rank: int) -> Tensor:
    """Fill the NaNs of a (size, size) matrix, which has a unit diagonal.

    Linked pairs get the completion of the largest determinant, in which they are independent given
    the rest (Dempster, 1972). It is unique, and carries signs along a chain. Blocks that nothing
    links get the products of their own leading axes, so that each has a share in every factor.
    """
    is_known = ~correlation.isnan()
    if is_known.all():
        return correlation
    identity = torch.eye(len(correlation)).to(correlation)
    known = _SHRINKAGE * correlation.nan_to_num() + (1 - _SHRINKAGE) * identity
    filled, neighbours = known.clone(), is_known & (identity == 0)
    (lacking,) = (~is_known).any(1).nonzero(as_tuple=True)
    per_sweep = float(neighbours[lacking].sum(1).double().pow(3).sum()) + len(known) ** 3
    for _ in range(min(_N_SWEEPS, int(_MAX_OPERATIONS / (1 + per_sweep)))):
        # With zeros in its gaps the matrix is indefinite, and its regressions could have any signs.
        filled.diagonal().add_((_MIN_EIGENVALUE - torch.linalg.eigvalsh(filled)[0]).clamp_min(0.0))
        for entry in lacking.tolist():
            (near,) = neighbours[entry].nonzero(as_tuple=True)
            slopes = torch.linalg.solve_ex(filled[near[:, None], near], known[near, entry]).result
            guesses = (filled[:, near] @ slopes).nan_to_num().clamp(-_SHRINKAGE, _SHRINKAGE)
            filled[entry] = filled[:, entry] = torch.where(is_known[entry], filled[entry], guesses)
        filled.fill_diagonal_(1.0)
    filled = torch.where(is_known, correlation, filled)

    count, labels = connected_components(is_known.numpy(), directed=False)
    blocks, loadings = torch.from_numpy(labels), filled.new_zeros(len(filled), rank)
    for block in range(count if count > 1 else 0):
        (members,) = (blocks == block).nonzero(as_tuple=True)
        eigenvalues, axes = torch.linalg.eigh(filled[members[:, None], members])
        leading = (axes * (eigenvalues - 1).clamp_min(0.0).sqrt()).flip(1)[:, :rank]
        loadings[members, : leading.shape[1]] = leading * leading.sum(0).sign()
    return torch.where(blocks[:, None] == blocks, filled, loadings @ loadings.T)
