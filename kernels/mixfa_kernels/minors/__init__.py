"""All the principal minors of a matrix."""

from torch import Tensor

from mixfa_kernels.dispatch import Backend, choose_backend, common_float_dtype, load_backend

MAX_MINORS = 2**27


def principal_minors(matrix: Tensor, *, backend: Backend = "auto") -> Tensor:
    """Return the 2^q principal minors of ``matrix[..., q, q]``. Bit i of the index selects row i.

    The tuned paths take a few operations for each minor. Singular submatrices are allowed, in the
    value and in the gradient.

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
            f"{batch.numel()} × 2^{size} minors are past the limit of 2^27. Use smaller matrices, "
            "or fewer at once."
        )
    module = load_backend(__name__, choose_backend(backend, matrix))
    if not matrix.numel():
        return matrix.new_ones(*batch, 2**size)
    minors = module.principal_minors(matrix.double().reshape(-1, size, size))
    return minors.to(dtype).reshape(*batch, 2**size)
