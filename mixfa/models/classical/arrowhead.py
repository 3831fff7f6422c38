"""Inverting a Hessian in which each group's own coordinates meet only the shared ones.

Such a matrix is block-arrowhead. Each group's block is inverted alone and eliminated, which leaves
the Schur complement of the shared block. The cost is then linear in the number of groups.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mixfa.utils.chunks import row_slices
from mixfa.utils.progress import tracked

# A direction counts as undetermined if it has less than this fraction of the information that it
# would have if the factors were known.
MIN_CURVATURE = 1e-4
# On adapted nodes Louis's identity may be off by 0.01, which would swamp a weaker curvature.
_WEAK_CURVATURE = 0.05
_FEW_AXES, _ROUNDING = 4, 1e-11

# Multiplies the exact Hessian by (size, directions), which move only the given group, if not 0.
Multiply = Callable[[int, Tensor], Tensor]
_Product = Callable[[Tensor], Tensor]


def coordinate_owners(jacobian: Tensor, null: Tensor) -> Tensor:
    """Find the one group that each coordinate moves, or 0 if it moves several.

    The first group's coordinates therefore count as shared. So do all of them if one of the
    ``null`` directions, of shape (size, directions), would join two blocks.
    """
    is_moved = jacobian.any(1).int()
    owners = torch.where(is_moved.sum(0) == 1, is_moved.argmax(0), 0)
    is_joined = (null.abs() > _ROUNDING) & (owners[:, None] != owners[null.abs().argmax(0)])
    return torch.zeros_like(owners) if is_joined.any() else owners


class _Inverse(NamedTuple):
    root: Tensor  # (size, directions): the inverse is root · diag(signs) · rootᵀ
    signs: Tensor | float
    flat: Tensor  # (size, directions): the orthonormal directions that it leaves out


class Arrowhead(NamedTuple):
    """A root R of the inverse, R Rᵀ = H⁻¹, in the directions that H determines.

    Away from a maximum the likelihood may curve upwards, as where a slope has reached its barrier.
    The absolute curvature is then used, which still measures how little information the rows have.
    """

    shared: _Inverse  # over all coordinates
    groups: list[tuple[Tensor, _Inverse]]  # each later group's own coordinates, and their block

    @classmethod
    def of(cls, hessian: Tensor, owners: Tensor, multiply: Multiply | None = None) -> "Arrowhead":
        """Factorise it. With ``multiply``, its weak directions are first measured again."""
        (shared,) = (owners == 0).nonzero(as_tuple=True)
        basis, groups = hessian.new_zeros(len(owners), len(shared)), []
        basis[shared, torch.arange(len(shared))] = 1.0
        complement = hessian[shared[:, None], shared]
        for number in tracked(owners[owners > 0].unique().tolist()):
            (at,) = (owners == number).nonzero(as_tuple=True)
            block, border = hessian[at[:, None], at], hessian[shared[:, None], at]
            if multiply:
                times = partial(_times_block, partial(multiply, number), len(owners), at)
                if (weak := _doubtful_axes(block, times, at)).numel():
                    products = times(weak)
                    block = _corrected(block, weak, products[at])
                    border = border + (products[shared] - border @ weak) @ weak.T
            inverse = _inverted(block)
            basis[at] = -(inverse.root * inverse.signs) @ (border @ inverse.root).T
            complement += border @ basis[at]
            groups.append((at, inverse))
        if not groups:
            return cls(_refined(complement, multiply and partial(multiply, 0)), [])
        # The thresholds on the curvature are for directions of unit length.
        basis, upper = torch.linalg.qr(basis)
        for _ in range(2):
            complement = torch.linalg.solve_triangular(upper, complement, upper=True, left=False).T
        found = _refined(complement, multiply and (lambda x: basis.T @ multiply(0, basis @ x)))
        return cls(found._replace(root=basis @ found.root, flat=basis @ found.flat), groups)

    def inverse_form(self, vector: Tensor) -> float:
        """Compute vᵀH⁻¹v."""
        parts = [vector @ self.shared.root, *(vector[at] @ x.root for at, x in self.groups)]
        return float(torch.cat(parts).square().sum())

    def root(self) -> Tensor:
        """Return R, with the groups' own directions added up as `_overlaid` describes."""
        return self._overlaid(self.shared.root, [x.root for _, x in self.groups])

    def flat(self) -> Tensor:
        """Return the undetermined directions in the same way."""
        return self._overlaid(self.shared.flat, [x.flat for _, x in self.groups])

    def sandwich(self, middle: Tensor) -> tuple[Tensor, float]:
        """Find a root of H⁻¹JH⁻¹ in the same way, and tr(H⁻¹J), for J = ``middle``."""
        products = middle @ self.shared.root
        among_shared = self.shared.root.T @ products
        trace, lower = among_shared.trace(), _semidefinite_root(among_shared)
        shared, roots = self.shared.root @ lower, []
        for at, (root, _, _) in self.groups:
            block = root.T @ middle[at[:, None], at] @ root
            border = torch.linalg.solve_triangular(lower, products[at].T @ root, upper=False).T
            shared[at] += root @ border
            roots.append(root @ _semidefinite_root(block - border @ border.T, block))
            trace += block.trace()
        return self._overlaid(shared, roots), float(trace)

    def _overlaid(self, shared: Tensor, blocks: list[Tensor]) -> Tensor:
        """Put the groups' own directions in the same columns, after the shared directions.

        No group sees another's coordinates. So the result is as good as a full root for whatever
        depends on only one group and the first, and its width does not grow with the groups.
        """
        found = shared.new_zeros(len(shared), max((x.shape[1] for x in blocks), default=0))
        for (at, _), block in zip(self.groups, blocks, strict=True):
            found[at, : block.shape[1]] = block
        return torch.cat([shared, found], 1)


def _exceeds(matrix: Tensor, least: float) -> bool:
    """Say whether all eigenvalues do. That takes a thirtieth of the time of finding them."""
    shifted = matrix.clone()
    shifted.diagonal().sub_(least)
    return not torch.linalg.cholesky_ex(shifted).info


def _times_block(multiply: _Product, size: int, at: Tensor, directions: Tensor) -> Tensor:
    return multiply(directions.new_zeros(size, directions.shape[1]).index_copy_(0, at, directions))


def _doubtful_axes(matrix: Tensor, multiply: _Product, at: Tensor | slice = slice(None)) -> Tensor:
    """Find the eigenvectors whose curvature the matrix may have wrong by 1% or more.

    If many are weak, one product with their sum estimates the norm of all of their errors. The
    matrix is the block ``at`` of what ``multiply`` applies.
    """
    if _exceeds(matrix, _WEAK_CURVATURE):
        return matrix[:, :0]
    curvatures, axes = torch.linalg.eigh(matrix)
    weak, limit = axes[:, curvatures < _WEAK_CURVATURE], _WEAK_CURVATURE
    if (count := weak.shape[1]) > _FEW_AXES:
        probe = weak.sum(1, keepdim=True) / math.sqrt(count)
        errors = (multiply(probe)[at] - matrix @ probe) * math.sqrt(count)
        # Errors towards the other axes matter only by their square.
        norm = (weak.T @ errors).norm() + errors.square().sum() / _WEAK_CURVATURE
        limit = min(100 * float(norm) + MIN_CURVATURE, limit)
    return axes[:, curvatures < limit]


def _corrected(matrix: Tensor, axes: Tensor, products: Tensor) -> Tensor:
    """Make the least change to a symmetric matrix that gives it these products with ``axes``."""
    errors = products - matrix @ axes
    errors = errors - axes @ (axes.T @ errors) / 2
    return matrix + errors @ axes.T + axes @ errors.T


def _refined(matrix: Tensor, multiply: _Product | None) -> _Inverse:
    if multiply and (weak := _doubtful_axes(matrix, multiply)).numel():
        matrix = _corrected(matrix, weak, multiply(weak))
    return _inverted(matrix)


def _inverted(matrix: Tensor) -> _Inverse:
    if not _exceeds(matrix, MIN_CURVATURE):
        curvatures, axes = torch.linalg.eigh(matrix)
        is_kept = curvatures.abs() > MIN_CURVATURE
        kept = curvatures[is_kept]
        return _Inverse(axes[:, is_kept] * kept.abs().rsqrt(), kept.sign(), axes[:, ~is_kept])
    upper, root = torch.linalg.cholesky(matrix).T, torch.eye(len(matrix)).to(matrix)
    for columns in tracked(row_slices(len(matrix), len(matrix))):
        rows = slice(columns.stop)
        root[rows, columns] = torch.linalg.solve_triangular(
            upper[rows, rows], root[rows, columns], upper=True
        )
    return _Inverse(root, 1.0, matrix[:, :0])


def _semidefinite_root(matrix: Tensor, like: Tensor | None = None) -> Tensor:
    """Find a Cholesky factor, after adding the rounding error of a matrix ``like`` it."""
    size = (matrix if like is None else like).trace()
    return torch.linalg.cholesky(
        matrix + (_ROUNDING * size + 1e-300) * torch.eye(len(matrix)).to(size)
    )
