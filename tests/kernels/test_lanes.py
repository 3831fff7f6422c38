"""The SIMD vector type, against NumPy."""

import numpy as np
from numba import njit

from mixfa_kernels.elementary import power_of_two
from mixfa_kernels.lanes import dot, largest, load, maximum, reciprocal, rounded, store, total


@njit
def apply_all(inputs, outputs):
    x, y = load(inputs, 0, 16), load(inputs, 1, 16)
    store(outputs, 0, (2 - x) * y / (x + 0.5))
    store(outputs, 1, maximum(x, y))
    store(outputs, 2, reciprocal(x))
    store(outputs, 3, rounded(y))
    return total(x), largest(y), dot(x, y)


def test_every_operation_matches_numpy():
    x, y = inputs = 10 * np.random.default_rng(0).normal(size=(2, 16))
    outputs = np.empty((4, 16))
    np.testing.assert_allclose(apply_all(inputs, outputs), [x.sum(), y.max(), x @ y], rtol=1e-13)
    expected = [(2 - x) * y / (x + 0.5), np.maximum(x, y), 1 / x, y.round()]
    np.testing.assert_allclose(outputs, expected, rtol=1e-15)


def test_powers_of_two_are_exact_and_never_subnormal():
    exponents = [-1e15, -1023.0, -1022.0, -1.0, 0.0, 1023.0]
    assert [power_of_two(n) for n in exponents] == [0, 0, 2.0**-1022, 0.5, 1, 2.0**1023]
