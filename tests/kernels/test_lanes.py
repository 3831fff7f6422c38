"""The SIMD vector type, against NumPy."""

import numpy as np
from numba import njit

from mixfa_kernels._numba import lanes
from mixfa_kernels._numba.elementary import exp2, log2, power_of_two
from mixfa_kernels._numba.lanes import largest, load, maximum, reciprocal, store, total


@njit
def apply_all(inputs, outputs):
    x, y = load(inputs, 0, 16), load(inputs, 1, 16)
    store(outputs, 0, (2 - x) * y / (x + 0.5))
    store(outputs, 1, maximum(x, y))
    store(outputs, 2, reciprocal(x))
    return total(x), largest(y), total(x * y)


def test_every_operation_matches_numpy():
    x, y = inputs = 10 * np.random.default_rng(0).normal(size=(2, 16))
    outputs = np.empty((3, 16))
    np.testing.assert_allclose(apply_all(inputs, outputs), [x.sum(), y.max(), x @ y], rtol=1e-13)
    expected = [(2 - x) * y / (x + 0.5), np.maximum(x, y), 1 / x]
    np.testing.assert_allclose(outputs, expected, rtol=1e-15)


def test_powers_of_two_are_exact_and_never_subnormal():
    exponents = [-1e15, -1023.0, -1022.0, -1.0, 0.0, 1023.0]
    assert list(map(njit(power_of_two), exponents)) == [0, 0, 2.0**-1022, 0.5, 1, 2.0**1023]


@njit
def fold_some(values, indices):
    x = lanes.gather(values, indices, 2, 8)
    lanes.scatter(values, indices, 2, lanes.where_less(x, 0.5, lanes.absolute(x), -1.0))


def test_gathered_values_go_back_to_their_places():
    rng = np.random.default_rng(0)
    values, indices = rng.normal(size=2**16), rng.permutation(2**16)[:12].astype(np.uint16)
    expected, chosen = values.copy(), indices[2:10]
    expected[chosen] = np.where(values[chosen] < 0.5, abs(values[chosen]), -1.0)
    fold_some(values, indices)
    np.testing.assert_array_equal(values, expected)


@njit
def exponentiate(values):
    for row in range(len(values) // 8):
        store(values, row, exp2(load(values, row, 8)))


def test_exp2_matches_numpy_and_underflows_to_zero():
    powers = np.r_[np.linspace(-1021, 1023, 4005), -1022.6, -1e300, -np.inf]
    expected = np.r_[np.exp2(powers[:-3]), 0, 0, 0]
    exponentiate(powers)
    np.testing.assert_allclose(powers, expected, rtol=5e-16)


@njit
def roots_and_logarithms(values, roots, logarithms):
    for row in range(len(values) // 8):
        store(roots, row, lanes.square_root(load(values, row, 8)))
        store(logarithms, row, log2(load(values, row, 8)))


def test_square_root_and_log2_match_numpy_also_near_one():
    values = np.r_[np.geomspace(1e-300, 1e300, 400), np.linspace(0.5, 2, 397), 1, 1 - 1e-12, 2**0.5]
    roots, logarithms = np.empty((2, 800))
    roots_and_logarithms(values, roots, logarithms)
    np.testing.assert_array_equal(roots, np.sqrt(values))
    np.testing.assert_allclose(logarithms, np.log2(values), rtol=2e-15)
