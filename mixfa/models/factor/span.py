"""An orthonormal basis of the directions that a test of fit projects out."""

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

# The Gram matrix squares the condition number, so it serves only for pivots of at least this share.
_MIN_PIVOT = 1e-6


def orthonormal_basis(matrix: Tensor, tolerance: float) -> Tensor:
    """Span the left singular vectors of a tall matrix A whose singular values exceed ``tolerance``.

    A pivoted Cholesky decomposition of AᵀA picks the columns A₁ that are clearly independent, and
    orthonormalises them. With the others written as A₁C + E, where E is orthogonal to A₁, the small
    singular values of A are those of E (I + CᵀC)^(−1/2). So the rank is found as precisely as by
    one SVD, but nearly all of the work is in products of matrices, over chunks of the rows.

    The result has the shape (rows, rank), and overwrites ``matrix``.
    """
    if not matrix.numel():
        return matrix[:, :0]
    chunks, gram = row_slices(*matrix.shape), matrix.new_zeros(2 * matrix.shape[1:])
    for rows in tracked(chunks):
        gram.addmm_(matrix[rows].T, matrix[rows])
    least = max(_MIN_PIVOT * float(gram.diagonal().max()), tolerance**2 / _MIN_PIVOT**0.5)
    factor, pivots, rank, _ = dpstrf(gram.numpy(), least)
    rank *= bool(gram.diagonal().max() > least)  # LAPACK accepts any first pivot that is positive
    root, order = torch.from_numpy(factor[:rank, :rank]), torch.from_numpy(pivots).long() - 1
    rest, basis = matrix[:, order[rank:]], matrix[:, :rank]
    for rows in tracked(chunks):
        chosen = matrix[rows].index_select(1, order[:rank])
        basis[rows] = torch.linalg.solve_triangular(root, chosen, upper=True, left=False)

    coefficients = torch.linalg.solve_triangular(root, basis.T @ rest, upper=True)
    for _ in range(2):  # the second pass removes what rounding left of the first
        rest -= basis @ (basis.T @ rest)
    metric = torch.linalg.cholesky(coefficients.T @ coefficients + torch.eye(rest.shape[1]))
    rest = torch.linalg.solve_triangular(metric.T, rest, upper=True, left=False)
    vectors, singular_values, _ = torch.linalg.svd(rest, full_matrices=False)
    end = rank + int((singular_values > tolerance).sum())
    matrix[:, rank:end] = vectors[:, : end - rank]
    return matrix[:, :end]
