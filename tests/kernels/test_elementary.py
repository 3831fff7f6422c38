"""The vectorisable elementary functions and their intrinsics, against mpmath and NumPy."""

import math
from functools import cache

import mpmath
import numpy as np
import pytest
from numba import njit

from mixfa_kernels._numba.compiling import OPTIONS
from mixfa_kernels._numba.elementary import (
    exp,
    horner,
    log,
    mills,
    ndtr,
    ndtri,
    use_widest_vectors,
)

EPS = np.finfo(np.float64).eps
# Without the disk cache, which would not notice an edit to the module under test.
jit = njit(**OPTIONS)


@cache
def elementwise(function):
    """Apply ``function`` in a compiled loop, as the kernels do, so that it is vectorised."""

    @jit
    def loop(x):
        use_widest_vectors()
        result = np.empty_like(x)
        for i in range(len(x)):
            result[i] = function(x[i])
        return result

    return loop


def exact(function, x):
    with mpmath.workdps(40):
        return np.array([float(function(mpmath.mpf(value))) for value in x])


def test_exp_matches_mpmath():
    rng = np.random.default_rng(0)
    reduction_edges = (np.arange(-20, 20) + 0.5) * math.log(2)  # the largest remainders
    x = np.r_[rng.uniform(-708, 709, 300), rng.normal(size=100), reduction_edges, -708, 709]
    np.testing.assert_allclose(elementwise(exp)(x), exact(mpmath.exp, x), rtol=4 * EPS)


def test_exp_is_one_at_zero_flushes_underflow_and_propagates_nan():
    x = np.array([0.0, -708.001, -745.0, -1e30, -np.inf, np.nan])
    np.testing.assert_array_equal(elementwise(exp)(x), [1, 0, 0, 0, 0, np.nan])


def test_log_matches_mpmath_also_near_one():
    rng = np.random.default_rng(1)
    near_one = 1 + rng.choice([-1, 1], 100) * 10 ** rng.uniform(-15, -1, 100)
    reduction_edges = np.outer([math.sqrt(0.5), math.sqrt(2)], [1 - EPS, 1, 1 + EPS]).ravel()
    limits = np.finfo(np.float64)
    x = np.r_[10 ** rng.uniform(-307, 308, 300), near_one, reduction_edges, limits.tiny, limits.max]
    np.testing.assert_allclose(elementwise(log)(x), exact(mpmath.log, x), rtol=4 * EPS)
    assert elementwise(log)(np.ones(1)) == 0


def test_mills_matches_mpmath():
    rng = np.random.default_rng(2)
    x = np.r_[0, rng.uniform(0, 10, 100), 10 ** rng.uniform(-8, 6, 100)]
    expected = exact(lambda x: mpmath.ncdf(-x) * mpmath.exp(x * x / 2), x)
    np.testing.assert_allclose(elementwise(mills)(x), expected, rtol=1e-14)


def test_ndtr_keeps_its_relative_accuracy_in_the_lower_tail():
    rng = np.random.default_rng(3)
    x = np.r_[0, rng.normal(size=100), rng.uniform(-37, 9, 200)]
    error = np.abs(elementwise(ndtr)(x) / exact(mpmath.ncdf, x) - 1)
    # Rounding x² gives exp(−x²/2) a relative error of up to x² · EPS / 4.
    np.testing.assert_array_less(error, 1e-14 + x * x * EPS / 4)
    np.testing.assert_array_equal(elementwise(ndtr)(np.array([-40.0, 40.0])), [0, 1])


def test_ndtri_inverts_the_exact_cdf_in_both_tails():
    rng = np.random.default_rng(4)
    x = np.r_[0, rng.normal(size=100), rng.uniform(-37, 37, 100)]
    actual = list(map(jit(ndtri), exact(mpmath.ncdf, x), exact(mpmath.ncdf, -x)))
    np.testing.assert_allclose(actual, x, rtol=4 * EPS, atol=1e-14)


@pytest.mark.parametrize("n_terms", [2, 3, 8])
def test_horner_matches_numpy_for_odd_and_even_degrees(n_terms):
    rng = np.random.default_rng(n_terms)
    coefficients, x = tuple(rng.normal(size=n_terms).tolist()), rng.uniform(-1, 1, 20)
    polynomial = jit(lambda x: horner(coefficients, x))
    expected = np.polyval(coefficients, x)
    np.testing.assert_allclose(list(map(polynomial, x)), expected, rtol=0, atol=1e-14)


def test_use_widest_vectors_sets_the_llvm_attribute():
    """It changes speed only, so no numerical test would notice if llvmlite dropped it."""
    loop = elementwise(exp)
    loop(np.zeros(1))
    assert '"prefer-vector-width"="512"' in loop.inspect_llvm(loop.signatures[0])
