import importlib.util

import numpy as np
import pytest
import torch

from mixfa_kernels import principal_minors

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Linux only")
OPTIMISED = ["cpu", pytest.param("triton", marks=needs_triton)]


def by_numpy(matrix, weights):
    """The minors, and the gradient of their weighted sum from cofactors."""
    minors, gradient = [], np.zeros_like(matrix)
    for number, weight in enumerate(weights):
        rows = [i for i in range(len(matrix)) if number >> i & 1]
        part = matrix[np.ix_(rows, rows)]
        minors.append(np.linalg.det(part))
        for i, j in np.ndindex(part.shape):
            cofactor = np.linalg.det(np.delete(np.delete(part, i, 0), j, 1))
            gradient[rows[i], rows[j]] += weight * (-1) ** (i + j) * cofactor
    return minors, gradient


rng = np.random.default_rng(0)
MATRICES = {
    "one": np.array([[3.0]]),
    "random": rng.normal(size=(7, 7)),
    "zero diagonal": rng.normal(size=(5, 5)) * (1 - np.eye(5)),
    "tiny diagonal": rng.normal(size=(5, 5)) * (1 - np.eye(5)) + 1e-13 * np.eye(5),
    "cycle": np.roll(np.eye(6), 1, 0),
    "rank two": rng.normal(size=(6, 2)) @ rng.normal(size=(2, 6)),
    "sparse integers": rng.integers(-1, 2, (7, 7)) * (rng.random((7, 7)) < 0.6) * 1.0,
    "zeros": np.zeros((3, 3)),
}


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("name", MATRICES)
def test_value_and_gradient_match_numpy_also_at_zero_pivots(name, backend):
    matrix = torch.tensor(MATRICES[name], requires_grad=True)
    weights = np.cos(np.arange(2 ** len(matrix)))
    minors, gradient = by_numpy(MATRICES[name], weights)
    actual = principal_minors(matrix, backend=backend)
    (actual @ torch.tensor(weights)).backward()
    np.testing.assert_allclose(actual.detach(), minors, atol=1e-10)
    np.testing.assert_allclose(matrix.grad, gradient, atol=1e-8)
    np.testing.assert_allclose(
        principal_minors(matrix.detach(), backend="reference"), minors, atol=1e-10
    )


@pytest.mark.parametrize("backend", OPTIMISED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batches_of_unlike_scale_keep_their_relative_accuracy(backend, dtype):
    scales = np.array([1e-3, 1, 30])[:, None, None, None]
    matrices = torch.tensor(
        scales * np.random.default_rng(1).normal(size=(3, 1, 10, 10)), dtype=dtype
    )
    actual = principal_minors(matrices, backend=backend)
    assert (actual.shape, actual.dtype) == ((3, 1, 1024), dtype)
    torch.testing.assert_close(
        actual, principal_minors(matrices, backend="reference"), rtol=1e-6, atol=0
    )


def test_second_derivatives_and_edge_cases():
    matrix = torch.tensor(MATRICES["zero diagonal"][:4, :4], requires_grad=True)
    assert torch.autograd.gradgradcheck(principal_minors, matrix, fast_mode=True)
    assert principal_minors(torch.zeros(0, 0)).tolist() == [1]
    with pytest.raises(ValueError, match="limit"):
        principal_minors(torch.zeros(40, 40))
    with pytest.raises(ValueError, match=r"\(\.\.\., q, q\)"):
        principal_minors(torch.zeros(2, 3))
