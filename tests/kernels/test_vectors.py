"""The SIMD row operations, against NumPy.

They check no bounds, so the tests of those that write compare the whole matrix.
"""

import numpy as np
import pytest
from numba import njit

from mixfa_kernels._numba import vectors
from mixfa_kernels._numba.compiling import OPTIONS
from mixfa_kernels._numba.vectors import WIDTH, aligned_zeros, padded

# An intrinsic can be called only from compiled code. These wrappers avoid the disk cache, which
# would not notice an edit to the module under test.
jit = njit(**OPTIONS)
copy_row = jit(lambda target, i, source, j: vectors.copy_row(target, i, source, j))
add_scaled = jit(lambda target, i, c, source, j: vectors.add_scaled(target, i, c, source, j))
dot = jit(lambda left, i, right, j: vectors.dot(left, i, right, j))
add_up_rows = jit(
    lambda target, i, source, rows, n: vectors.add_up_rows(target, i, source, rows, n)
)
combine_rows = jit(
    lambda work, i, first, n, source, j: vectors.combine_rows(work, i, first, n, source, j)
)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-13)


@pytest.fixture(params=[WIDTH, 2 * WIDTH, 5 * WIDTH])
def matrices(request):
    """Two random matrices of six rows, which start one element past a cache line's boundary."""
    shape = (2, 6, request.param)
    memory = aligned_zeros(1, np.prod(shape) + 1)[0, 1:].reshape(shape)
    memory[:] = np.random.default_rng(request.param).normal(size=shape)
    return memory


def test_copy_row(matrices):
    expected = matrices.copy()
    expected[0, 4] = expected[1, 2]
    copy_row(matrices[0], 4, matrices[1], 2)
    np.testing.assert_array_equal(matrices, expected)


@pytest.mark.parametrize(("source", "row"), [(1, 2), (0, 2), (0, 4)])
def test_add_scaled_also_from_the_same_matrix_or_row(matrices, source, row):
    expected = matrices.copy()
    expected[0, 4] += -1.7 * expected[source, row]
    add_scaled(matrices[0], 4, -1.7, matrices[source], row)
    assert_close(matrices, expected)


def test_dot(matrices):
    left, right = matrices
    assert_close(dot(left, 5, right, 1), left[5] @ right[1])


@pytest.mark.parametrize("count", [0, 3])
def test_add_up_rows(matrices, count):
    expected, rows = matrices.copy(), np.array([5, 0, 2, 1])
    expected[0, 4] = expected[1, rows[:count]].sum(0)
    add_up_rows(matrices[0], 4, matrices[1], rows, count)
    assert_close(matrices, expected)


def test_transpose_block(matrices):
    expected = matrices.copy()
    expected[0, 1:5, 3:7] = expected[1, [5, 0, 2, 0], 2:6].T
    transpose = jit(lambda *arguments: vectors.transpose_block(*arguments))
    transpose(matrices[0], 1, 3, matrices[1], (5, 0, 2, 0), 2)
    np.testing.assert_array_equal(matrices, expected)


def test_a_matrix_of_known_width_is_the_same_memory():
    matrix = np.ones((3, WIDTH))
    view = jit(lambda matrix: vectors.with_width(matrix, WIDTH))(matrix)
    assert view.shape == matrix.shape
    assert view.ctypes.data == matrix.ctypes.data


@pytest.mark.parametrize("count", [0, 1, 4])
def test_blend_is_a_vector_matrix_product(matrices, count):
    expected = matrices.copy()
    expected[0, 0] = expected[1, 3, :count] @ expected[0, 2 : 2 + count]
    combine_rows(matrices[0], 0, 2, count, matrices[1], 3)
    assert_close(matrices, expected)


def test_the_first_matrix_sets_the_number_of_columns(matrices):
    narrow, wide = matrices[0], np.hstack(matrices[::-1])
    assert_close(dot(narrow, 1, wide, 2), narrow[1] @ matrices[1, 2])


def test_padded_starts_each_block_at_a_multiple_of_the_width():
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(2, columns)) for columns in (3, WIDTH, 0, WIDTH + 1)]
    zeros = np.zeros((2, WIDTH))
    expected = np.hstack([blocks[0], zeros[:, 3:], blocks[1], blocks[3], zeros[:, 1:]])
    np.testing.assert_array_equal(padded(*blocks), expected)


@pytest.mark.parametrize("shape", [(1, WIDTH), (3, 2 * WIDTH), (7, 5)])
@pytest.mark.parametrize("allocate", [aligned_zeros, jit(lambda *shape: aligned_zeros(*shape))])
def test_aligned_zeros_start_on_a_cache_line(shape, allocate):
    matrix = allocate(*shape)
    assert matrix.ctypes.data % 64 == 0
    assert matrix.flags.c_contiguous
    np.testing.assert_array_equal(matrix, np.zeros(shape), strict=True)
