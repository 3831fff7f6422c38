"""All the principal minors of a matrix."""

from typing import Any

import torch
from torch import Tensor

from mixfa_kernels.dispatch import Backend, call_backend, choose_backend, common_float_dtype
from mixfa_kernels.minors import reference
from mixfa_kernels.minors.recursion import by_recursion

MAX_MINORS = 2**27


def principal_minors(matrix: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return all 2^q principal minors of each q × q matrix.

    The optimised backends take a few operations per minor, by a recursion on Schur complements.
    Values and gradients are also correct where a submatrix is singular.

    Parameters
    ----------
    matrix : Tensor of shape (..., q, q)
        The matrices, which need not be symmetric. The result may have at most 2^27 elements.
    backend : {"auto", "reference", "cpu", "triton"}, default="auto"
        "auto" selects Triton for CUDA tensors, and the optimised CPU backend otherwise.

    Returns
    -------
    Tensor of shape (..., 2^q)
        Element s is the determinant of the submatrix that keeps row and column i whenever bit i
        of s is set. Element 0 is 1.

    References
    ----------
    Griffin and Tsatsomeros (2006). Principal minors, Part I: A method for computing all the
    principal minors of a matrix. Linear Algebra and its Applications 419.

    Examples
    --------
    >>> import torch
    >>> principal_minors(torch.tensor([[2.0, 1.0], [4.0, 3.0]]))
    tensor([1., 2., 3., 2.])
    """
    dtype = common_float_dtype(matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"matrix must have shape (..., q, q), not {tuple(matrix.shape)}.")
    batch, size = matrix.shape[:-2], matrix.shape[-1]
    if max(1, batch.numel()) * 2**size > MAX_MINORS:
        raise ValueError(
            f"{batch.numel()} × 2^{size} minors exceed the limit of 2^27. Use smaller matrices, "
            "or fewer at once."
        )
    chosen = choose_backend(backend, matrix)
    if not matrix.numel():
        return matrix.new_ones(*batch, 2**size)
    flat = matrix.double().reshape(-1, size, size)
    if chosen == "reference":
        minors = reference.principal_minors(flat)
    else:
        minors = by_recursion(flat, lambda *arguments: _Step.apply(*arguments, backend))
    return minors.to(dtype).reshape(*batch, 2**size)


class _Step(torch.autograd.Function):
    """One step of the recursion. Each direction has a kernel, so each may have to fall back.

    It reads the pivots itself, as autograd would fill a table of zeros for the gradient of a slice.
    """

    @staticmethod
    def forward(
        ctx: Any, nodes: Tensor, indices: Tensor, shifts: Tensor, backend: Backend
    ) -> tuple[Tensor, Tensor]:
        ctx.backend, pivot = backend, nodes[0, 0].index_add(0, indices, shifts)
        ctx.save_for_backward(nodes, pivot)
        return call_backend(__name__, backend, "step", nodes, pivot), pivot

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, of_pivot: Tensor) -> tuple[Tensor | None, ...]:
        # A second derivative needs a graph, which only torch's operations build.
        backend: Backend = "cpu" if torch.is_grad_enabled() else ctx.backend
        gradient, through_children = call_backend(
            __name__, backend, "step_gradient", *ctx.saved_tensors, upstream
        )
        gradient[0, 0] = of_pivot + through_children
        return gradient, None, None, None
