"""The forms that keep their digits in float32, against mpmath."""

import mpmath
import pytest
import torch

from mixfa.heads.bessel import SphereMean
from mixfa.heads.counting import log_binomial, log_negative_binomial, log_poisson
from mixfa.heads.normal import log_interval_mass

precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.float32, 1e-3), (torch.float64, 1e-10)],
    ids=["single", "double"],
)


def check(ours, theirs, arguments, dtype, tolerance):
    """The value, and the gradient in the last argument."""
    tensors = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in map(float, arguments)]
    value = ours(*tensors)
    (gradient,) = torch.autograd.grad(value, tensors[-1])
    *fixed, last = (mpmath.mpf(tensor.item()) for tensor in tensors)
    with mpmath.workdps(60):
        expected = theirs(*fixed, last), mpmath.diff(lambda x: theirs(*fixed, x), last)
    assert value.item() == pytest.approx(float(expected[0]), rel=tolerance, abs=tolerance)
    assert gradient.item() == pytest.approx(
        float(expected[1]), rel=10 * tolerance, abs=10 * tolerance
    )


def log_factorial(x):
    return mpmath.loggamma(x + 1)


@precisions
@pytest.mark.parametrize("arguments", [(0, -3), (1, 0), (11, 2), (13, 3), (301, 5), (1e6, 13.817)])
def test_poisson(arguments, dtype, tolerance):
    def exact(x, log_mean):
        return x * log_mean - mpmath.exp(log_mean) - log_factorial(x)

    check(log_poisson, exact, arguments, dtype, tolerance)


@precisions
@pytest.mark.parametrize("arguments", [(0, 5, 1), (5, 0, -30), (3, 4, 0.2), (4e5, 6e5, -0.41)])
def test_binomial(arguments, dtype, tolerance):
    def exact(x, y, logit):
        ways = log_factorial(x + y) - log_factorial(x) - log_factorial(y)
        return ways + x * logit - (x + y) * mpmath.log1p(mpmath.exp(logit))

    check(log_binomial, exact, arguments, dtype, tolerance)


@precisions
@pytest.mark.parametrize("count_and_mean", [(0, 1), (7, 1), (1e6, 13)])
@pytest.mark.parametrize("log_shape", [-12, -1, 2.6, 12])
def test_negative_binomial(count_and_mean, log_shape, dtype, tolerance):
    def exact(x, log_mean, log_shape):
        shape, mean = mpmath.exp(log_shape), mpmath.exp(log_mean)
        ways = mpmath.loggamma(x + shape) - mpmath.loggamma(shape) - log_factorial(x)
        return ways + x * log_mean + shape * log_shape - (x + shape) * mpmath.log(shape + mean)

    check(log_negative_binomial, exact, (*count_and_mean, log_shape), dtype, tolerance)


@precisions
@pytest.mark.parametrize(
    "limits", [(-1, 2), (-900, -899.99), (-1e9, -300), (3, 3.0001), (-20, 20), (7, 7.5), (-1e-4, 0)]
)
def test_the_mass_of_a_normal_interval(limits, dtype, tolerance):
    def exact(lower, upper):
        return mpmath.log(mpmath.ncdf(upper) - mpmath.ncdf(lower))

    check(log_interval_mass, exact, limits, dtype, tolerance)


@precisions
@pytest.mark.parametrize("dimension", [2, 3, 9, 26, 400])
@pytest.mark.parametrize("concentration", [0, 0.01, 4, 15, 200, 1e5])
def test_the_mean_over_a_sphere(dimension, concentration, dtype, tolerance):
    def exact(kappa):
        return mpmath.log(mpmath.hyp0f1(mpmath.mpf(dimension) / 2, kappa**2 / 4))

    mean = SphereMean(dimension).to(dtype)
    check(lambda kappa: mean(kappa[None] ** 2)[0][0], exact, [concentration], dtype, tolerance)
    shrinkage = mean(torch.tensor([concentration**2], dtype=dtype))[1].item()
    with mpmath.workdps(60):
        length = float(mpmath.diff(exact, concentration))
    assert shrinkage * concentration == pytest.approx(length, abs=10 * tolerance)
