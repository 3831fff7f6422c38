"""exp, log and the normal distribution, without branches or libm, so that loops vectorise.

The functions take float64 scalars and do not check their domain. ``horner`` and ``mills`` also take
a vector from lanes.py, and ``exp2`` and ``log2`` take only such a vector. The ``@intrinsic``
helpers emit LLVM IR for what numba cannot express in Python; docs/kernels.md gives the reasons.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev

from mixfa_kernels._numba.compiling import inlined
from mixfa_kernels._numba.lanes import binary_exponent, low_bits_as_exponent, where_less
from mixfa_kernels.bivariate.constants import MILLS, MILLS_CENTRE

LOG_2 = math.log(2)
ROOT_2PI = math.sqrt(2 * math.pi)
LOG_ROOT_2PI = math.log(ROOT_2PI)
# Adding this rounds a float to an integer n, and leaves the biased exponent n + 1023 in the low
# bits of the sum.
_ROUNDING_SHIFT = 1.5 * 2**52 + 1023
# log 2 in two parts, so that n times the high part is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / odd for odd in range(21, 0, -2))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # the bit pattern of √½
MAX_LIMIT = 1e9  # in standard deviations; it stands in for an infinite limit
_MIN_WIDTH = 1e-6  # a narrower interval's mass comes from the trapezoid rule


def _exp2_polynomial(degree: int) -> tuple[float, ...]:
    """Return the Chebyshev-economised Taylor series of 2ˣ on [−½, ½], highest power first."""
    taylor = [(math.log(2) / 2) ** power / math.factorial(power) for power in range(degree + 6)]
    dropped = chebyshev.poly2cheb(taylor)
    dropped[: degree + 1] = 0
    kept = (taylor - chebyshev.cheb2poly(dropped))[: degree + 1]
    return tuple((kept * 2.0 ** np.arange(degree + 1))[::-1].tolist())


_EXP2_SERIES = _exp2_polynomial(11)


def _bitcast(source: Any, target: Any) -> Any:
    """Return an intrinsic that reinterprets the bits of a ``source`` value as a ``target``."""

    def typed(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits, _from_bits = _bitcast(types.float64, types.int64), _bitcast(types.int64, types.float64)


@intrinsic
def use_widest_vectors(context: Any) -> Any:
    """Let the calling function use 512-bit vectors if the CPU has them. LLVM often prefers 256."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's ``add`` rejects an attribute with a value, so use its base class's method.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def horner(context: Any, coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial from a tuple of two or more coefficients, highest power first.

    The code is emitted unrolled, because LLVM does not unroll a loop this long. It computes
    p(x) = even(x²) + x · odd(x²), whose two independent Horner chains halve the latency.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], i) for i in range(len(coefficients))][::-1]
        terms = [context.cast(builder, term, types.float64, x) for term in terms]
        square = builder.fmul(arguments[1], arguments[1])

        def step(total: Any, term: Any, factor: Any = square) -> Any:
            product = builder.fmul(total, factor, flags=["contract"])
            return builder.fadd(product, term, flags=["contract"])

        even, odd = (reduce(step, terms[parity::2][::-1]) for parity in (0, 1))
        return step(odd, even, arguments[1])

    return x(coefficients, x), generate


@inlined
def exp2(x: Any) -> Any:
    """Return 2ˣ for a vector of `lanes` with x ≤ 1023. Below −1022.5 the result is zero."""
    x = where_less(x, -1023.0, -1023.0, x)
    shifted = x + _ROUNDING_SHIFT
    return horner(_EXP2_SERIES, x - (shifted - _ROUNDING_SHIFT)) * low_bits_as_exponent(shifted)


@inlined
def exp(x: float) -> float:
    """Return eˣ for x ≤ 709. Below −708 the result is zero, which avoids slow subnormal numbers.

    With n = round(x / log 2) and r = x − n log 2, eˣ = 2ⁿ eʳ. eʳ is a Taylor polynomial of degree
    12, and 2ⁿ is written directly into the exponent bits.
    """
    shifted = x * (1 / math.log(2)) + _ROUNDING_SHIFT
    exponent = shifted - _ROUNDING_SHIFT
    remainder = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    scale = _from_bits(_bits(shifted) << 52)
    return horner(_EXP_SERIES, 0.0 if x < -708 else remainder) * (0.0 if x < -708 else scale)


@inlined
def power_of_two(exponent: float) -> float:
    """Return 2ⁿ for a whole number n ≤ 1023. Below −1022 the result is zero."""
    return _from_bits(_bits(max(exponent, -1023.0) + _ROUNDING_SHIFT) << 52)


@inlined
def log(x: float) -> float:
    """Return log x for a positive, finite x that is not subnormal.

    With x = 2ⁿ m and √½ ≤ m < √2, log x = n log 2 + 2 atanh((m − 1) / (m + 1)).
    """
    exponent = (_bits(x) - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(_bits(x) - (exponent << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    return ratio * horner(_ATANH_SERIES, ratio * ratio) + exponent * math.log(2)


@inlined
def log2(x: Any) -> Any:
    """Return log₂ x for a vector of `lanes`, by the method of ``log``, for x below 2¹⁰²²."""
    exponent = binary_exponent(math.sqrt(2) * x)
    mantissa = x * low_bits_as_exponent(_ROUNDING_SHIFT - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return ratio * (1 / LOG_2) * horner(_ATANH_SERIES, ratio * ratio) + exponent


@inlined
def mills(x: float) -> float:
    """Return Φ(−x) exp(x²/2) for finite x ≥ 0, which is the Mills ratio divided by √(2π)."""
    inverse = 1 / (x + MILLS_CENTRE)
    return horner(MILLS, (x - MILLS_CENTRE) * inverse) * inverse


@inlined
def ndtr(x: float) -> float:
    """Return the standard normal CDF Φ(x) for finite x, accurate far into the lower tail."""
    tail = mills(abs(x)) * exp(-0.5 * x * x)
    return tail if x < 0 else 1 - tail


@inlined
def ndtri(below: float, above: float) -> float:
    """Return the standard normal quantile x with Φ(x) = ``below`` and Φ(−x) = ``above``.

    Both probabilities are passed, because computing a small one as 1 − p would lose its digits.
    """
    log_tail = log(min(below, above))
    root = math.sqrt(-2 * log_tail)
    # Hastings's approximation (Abramowitz and Stegun, 26.2.22), then Halley's method on log Φ.
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    x = _halley_step(_halley_step(x, log_tail), log_tail)
    return -x if below < above else x


@inlined
def _halley_step(x: float, log_tail: float) -> float:
    """Take one step of Halley's method towards the root of log Φ(−x) − ``log_tail``."""
    ratio = mills(x)
    residual = log(ratio) - 0.5 * x * x - log_tail
    inverse_hazard = ROOT_2PI * ratio
    return x + residual * inverse_hazard / (1 + 0.5 * residual * (1 - x * inverse_hazard))


@inlined
def interval_moments(lower: float, upper: float) -> tuple[float, float, float]:
    """Return log Z, and the mean and variance of a standard normal truncated to [a, b].

    With Z = Φ(b) − Φ(a), the mean is m = (φ(a) − φ(b))/Z and the variance is
    1 + ((a − m) φ(a) − (b − m) φ(b))/Z. The limits may be infinite.
    """
    lower, upper = max(lower, -MAX_LIMIT), min(upper, MAX_LIMIT)
    side = 1.0 if lower + upper > 0 else -1.0
    near, far = min(side * lower, side * upper), max(side * lower, side * upper)
    # Everything is divided by the density at the interval's mode, so nothing underflows.
    mode = max(near, 0.0)
    at_near = exp(0.5 * (mode - near) * (mode + near))
    at_far = exp(0.5 * (mode - far) * (mode + far))
    tail = mills(abs(near)) * at_near
    mass = (tail if near >= 0 else 1 - tail) - mills(far) * at_far
    width = far - near
    mass = width * 0.5 * (at_near + at_far) / ROOT_2PI if width < _MIN_WIDTH else mass
    mass = max(mass, 1e-300)
    at_near, at_far = at_near / (ROOT_2PI * mass), at_far / (ROOT_2PI * mass)
    mean = min(max(at_near - at_far, near), far)
    variance = 1 + (near - mean) * at_near - (far - mean) * at_far
    variance = min(max(variance, 0.0), min(width * width / 12, 1.0))
    return log(mass) - 0.5 * mode * mode, side * mean, variance
