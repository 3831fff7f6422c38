"""Orthonormal bases of the directions that a test of fit projects out."""

from collections.abc import Sequence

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
    metric = torch.linalg.cholesky(coefficients.T @ coefficients + torch.eye(rest.shape[1]))
    rest = torch.linalg.solve_triangular(metric.T, _without(basis, rest), upper=True, left=False)
    vectors, singular_values, _ = torch.linalg.svd(rest, full_matrices=False)
    end = rank + int((singular_values > tolerance).sum())
    matrix[:, rank:end] = vectors[:, : end - rank]
    return matrix[:, :end]


class GroupedSpan:
    """The span of a matrix with a block of rows for each group, in which many columns are zero.

    A column that only one group has, such as the derivative by one of its own parameters, enters
    that group's basis. So only the shared columns need a basis over all the rows.

    Parameters
    ----------
    blocks : sequence of Tensor of shape (group's rows, group's columns)
    columns : sequence of Tensor of shape (group's columns,)
        Their positions in the whole matrix.
    tolerance : float
        As for `orthonormal_basis`.
    """

    def __init__(
        self, blocks: Sequence[Tensor], columns: Sequence[Tensor], tolerance: float
    ) -> None:
        is_shared = torch.cat(list(columns)).bincount() > 1
        place, self.sizes = is_shared.cumsum(0) - 1, [len(block) for block in blocks]
        shared, self.own = blocks[0].new_zeros(sum(self.sizes), int(is_shared.sum())), []
        for block, at, part in zip(blocks, columns, shared.split(self.sizes), strict=True):
            basis = orthonormal_basis(block[:, ~is_shared[at]], tolerance)
            part[:, place[at[is_shared[at]]]] = _without(basis, block[:, is_shared[at]])
            self.own.append(basis)
        self.shared = orthonormal_basis(shared, tolerance)
        self.rank = sum(basis.shape[1] for basis in [*self.own, self.shared])

    def remove(self, vector: Tensor) -> Tensor:
        """Project a vector with an element for each row onto the orthogonal complement."""
        parts = zip(self.own, vector.split(self.sizes), strict=True)
        vector = torch.cat([part - basis @ (part @ basis) for basis, part in parts])
        return vector - self.shared @ (vector @ self.shared)


def _without(basis: Tensor, matrix: Tensor) -> Tensor:
    """Remove a span from the columns, in place. A second pass removes what rounding left."""
    for _ in range(2):
        matrix -= basis @ (basis.T @ matrix)
    return matrix
