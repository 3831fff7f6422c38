"""Two ways to whiten a matrix of residual correlations, and remove what the test must ignore.

Let P be the model's correlations, and E a symmetric matrix of residuals. Both ways map E linearly
to a vector whose squared norm is

    min ‖P^(−1/2) (E − F) P^(−1/2)‖²

over all F in the span of the *free* cells, which the test ignores, and of the model's derivatives.
So they give the same test. `AllCells` costs little if few cells are free, or if most of those lie
within one column. `TestedCells` costs little if few cells are tested, as in test booklets.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mixfa.models.factor.fit_indices import UntestableError
from mixfa.models.factor.span import orthonormal_basis
from mixfa.utils.chunks import map_rows, row_slices
from mixfa.utils.progress import tracked

MAX_ELEMENTS = 2**26  # that a projection may store
MAX_GRAM_ROWS = 2048  # the most vectors whose products with each other a test computes
MIN_EIGENVALUE = 1e-9
_RANK_TOLERANCE = 1e-10  # of the singular values of directions of about unit length


class Cells(NamedTuple):
    """Which cells of the correlation matrix the test ignores. Both are (entries, entries) masks."""

    free: Tensor
    same_column: Tensor  # the blocks of the columns whose cells are all free

    @property
    def is_outside(self) -> Tensor:
        """Mark the entries that do not belong to the column with the most entries."""
        return ~self.same_column[self.same_column.sum(1).argmax()]

    @property
    def free_outside(self) -> Tensor:
        """Mark the upper triangle's free cells, but for those within that column."""
        return (self.free & (self.is_outside | self.is_outside[:, None])).triu()


class Derivatives(NamedTuple):
    """The directions in which a model's parameters move P.

    They are x λᵀ + λ xᵀ for any x and each column λ of ``loadings``, and a bᵀ + b aᵀ for each row a
    of ``left`` and the same row b of ``right``.
    """

    loadings: Tensor  # (entries, factors)
    left: Tensor  # (tangents, entries)
    right: Tensor


class Cost(NamedTuple):
    """What a projection needs, from the sizes alone."""

    n_cells: int  # that it reads of each matrix
    size: int  # of the vector that it gives
    elements: int  # that it stores
    building: float  # floating-point operations
    applying: float  # the same, for each matrix


@dataclass(frozen=True)
class Projection(ABC):
    """It reads the cells ``E[..., first, second]``, in which the free ones must be zero."""

    first: Tensor
    second: Tensor
    nuisance: Tensor  # an orthonormal basis of what is removed after whitening, (size, directions)
    frame: Tensor  # H, for which the least E − F is H M Hᵀ, where M is from `matrix`

    @staticmethod
    @abstractmethod
    def cost(cells: Cells, rank: int, n_tangents: int) -> Cost:
        """Count the work for a model with ``rank`` free columns of loadings, and these tangents."""

    @classmethod
    @abstractmethod
    def build(cls, cells: Cells, implied: Tensor, derivatives: Derivatives) -> Self:
        """Build it for a model with the ``implied`` correlations P."""

    @abstractmethod
    def whiten(self, residuals: Tensor) -> Tensor:
        """Map the cells of a batch of matrices to vectors, of shape (batch, size)."""

    @abstractmethod
    def matrix(self, vector: Tensor) -> Tensor:
        """Write a projected vector as the whitened residual M, which has the same norm."""

    @property
    def df(self) -> int:
        return self.nuisance.shape[0] - self.nuisance.shape[1]

    def __call__(self, residuals: Tensor) -> Tensor:
        vectors = self.whiten(residuals)
        return vectors.addmm_(vectors @ self.nuisance, self.nuisance.T, alpha=-1)

    def to(self, dtype: torch.dtype) -> Self:
        tensors = vars(self).items()
        return replace(self, **{name: x.to(dtype) for name, x in tensors if x.is_floating_point()})


@dataclass(frozen=True)
class AllCells(Projection):
    """Whitens the whole matrix as QᵀEQ, where QᵀΛ = 0 and QᵀPQ = I, which removes the loadings.

    Q is rotated so that its rows for the widest column, of w entries, are zero after w places. That
    column's w (w + 1) / 2 cells then span just the leading w × w block of QᵀEQ, which is left out.
    The other free cells are projected out.
    """

    complement: Tensor  # Q, (entries, entries − factors)
    trailing: Tensor  # Q without the widest column's rows and the first w columns
    positions: Tensor  # of the vector's elements, in the flattened trailing columns of QᵀEQ
    scale: Tensor  # √2 for those off the diagonal, which preserves the Frobenius norm

    @staticmethod
    def cost(cells: Cells, rank: int, n_tangents: int) -> Cost:
        n_entries, n_outside = len(cells.free), int(cells.is_outside.sum())
        size = math.comb(n_entries - rank + 1, 2) - math.comb(n_entries - n_outside + 1, 2)
        count, n_cells = int(cells.free_outside.sum()) + n_tangents, n_entries * n_outside
        applying = 2 * n_cells * (n_entries + n_outside) + 4 * size * count
        return Cost(n_cells, size, size * count, size * count * (3 * count + 500), applying)

    @classmethod
    def build(cls, cells: Cells, implied: Tensor, derivatives: Derivatives) -> Self:
        loadings, is_outside = derivatives.loadings, cells.is_outside
        complement = torch.linalg.qr(loadings, mode="complete").Q[:, loadings.shape[1] :]
        variances, vectors = torch.linalg.eigh(complement.T @ implied @ complement)
        complement = complement @ vectors * variances.clamp_min(MIN_EIGENVALUE).rsqrt()
        complement = complement @ torch.linalg.qr(complement[~is_outside].T, mode="complete").Q
        size, width = complement.shape[1], int((~is_outside).sum())
        row, column = torch.triu_indices(size, size - width, -width)
        scale = 1 + (math.sqrt(2) - 1) * (row != column + width).to(implied)

        first, second = cells.free_outside.nonzero().T
        left = normalize(torch.cat([complement[first], derivatives.left @ complement]))
        right = normalize(torch.cat([complement[second], derivatives.right @ complement]))
        nuisance = _symmetric_products(left, right, row, column + width).mul_(scale[:, None])
        return cls(
            torch.arange(len(implied))[:, None],
            is_outside.nonzero().T,
            orthonormal_basis(nuisance, _RANK_TOLERANCE),
            implied @ complement,
            complement,
            complement[is_outside, width:],
            row * (size - width) + column,
            scale,
        )

    def whiten(self, residuals: Tensor) -> Tensor:
        whitened = self.complement.T @ (residuals @ self.trailing)
        return whitened.flatten(1).index_select(1, self.positions).mul_(self.scale)

    def matrix(self, vector: Tensor) -> Tensor:
        size, count = self.complement.shape[1], self.trailing.shape[1]
        upper = vector.new_zeros(size, size)
        upper[self.positions // count, size - count + self.positions % count] = vector / self.scale
        return upper + upper.triu(1).T


@dataclass(frozen=True)
class TestedCells(Projection):
    """Drops the free cells, and whitens the others by their covariance under normal theory.

    That is Γ = (P_ac P_bd + P_ad P_bc) / 2 for the cells (a, b) and (c, d). If e is what remains
    of them once the derivatives are projected out, the least E − F is P Y P, where Y has Γ⁻¹e / 2
    in the tested cells and zeros in the free ones.
    """

    root: Tensor  # the upper Cholesky factor of Γ

    @staticmethod
    def cost(cells: Cells, rank: int, n_tangents: int) -> Cost:
        size, count = int((~cells.free).triu().sum()), len(cells.free) * rank + n_tangents
        building = size**2 * (size / 3 + count + 500) + 3 * size * count**2
        return Cost(size, size, size * (2 * size + count), building, size * (size + 4 * count))

    @classmethod
    def build(cls, cells: Cells, implied: Tensor, derivatives: Derivatives) -> Self:
        first, second = (~cells.free).triu().nonzero().T
        variances, vectors = torch.linalg.eigh(implied)
        frame = vectors * variances.clamp_min(MIN_EIGENVALUE).sqrt()
        implied = frame @ frame.T
        covariance = _symmetric_products(implied[first], implied[second] / 2, first, second)
        root = _cholesky_in_place(covariance)

        loadings = derivatives.loadings
        units = torch.eye(len(implied)).to(implied).repeat_interleave(loadings.shape[1], 0)
        left = normalize(torch.cat([units, derivatives.left]))
        right = normalize(torch.cat([loadings.T.repeat(len(implied), 1), derivatives.right]))
        directions = _symmetric_products(left, right, first, second)
        solve = partial(torch.linalg.solve_triangular, root, upper=True, left=False)
        whitened = map_rows(solve, directions.T, len(root)).T
        return cls(first, second, orthonormal_basis(whitened, _RANK_TOLERANCE), frame, root)

    def whiten(self, residuals: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, residuals, upper=True, left=False)

    def matrix(self, vector: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self.root, vector[:, None] / 2, upper=True)[:, 0]
        half = self.frame[self.first].T * solved @ self.frame[self.second]
        return half + half.T


def cheapest_projection(
    cells: Cells, n_rows: int, rank: int = 0, n_tangents: int = 0
) -> tuple[type[Projection], float]:
    """Choose the way that fits in memory and takes the least time for so many rows' influences.

    That time is returned too. It comes from a count of the operations, and includes those for the
    influences' Gram matrix.
    """
    seconds: dict[type[Projection], float] = {}
    for method in AllCells, TestedCells:
        cost, count = method.cost(cells, rank, n_tangents), min(n_rows, MAX_GRAM_ROWS)
        if cost.elements <= MAX_ELEMENTS:
            squaring = count * cost.size * min(count, cost.size)
            by_row = 1e-11 * cost.applying + 2e-9 * (cost.n_cells + cost.size) + 1e-6
            seconds[method] = 3e-3 + 2e-11 * cost.building + n_rows * by_row + 1e-11 * squaring
    if not seconds:
        raise UntestableError("there are too many columns or levels")
    return min(seconds.items(), key=lambda option: option[1])


def _cholesky_in_place(matrix: Tensor) -> Tensor:
    """Compute the upper Cholesky factor, a few rows at a time so that Ctrl-C can stop it."""
    for rows in tracked(row_slices(*matrix.shape)):
        above, panel = matrix[: rows.start, rows.start :], matrix[rows, rows.start :]
        panel.addmm_(above[:, : len(panel)].T, above, alpha=-1)
        root, failure = torch.linalg.cholesky_ex(panel[:, : len(panel)])
        if failure:
            raise UntestableError("the columns are linearly dependent")
        panel.copy_(torch.linalg.solve_triangular(root, panel, upper=False))
    return matrix.triu_()


def _symmetric_products(left: Tensor, right: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Compute the cells (first, second) of a bᵀ + b aᵀ, for each row a and b of left and right.

    The result has the shape (cells, rows of ``left``).
    """
    a, b = left.T.contiguous(), right.T.contiguous()
    products = a.new_empty(len(first), len(left))
    for at in row_slices(len(first), len(left), 2**16):
        i, j = first[at], second[at]
        torch.addcmul(a[i] * b[j], b[i], a[j], out=products[at])
    return products
