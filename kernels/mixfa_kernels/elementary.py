"""exp, log, Φ and Φ⁻¹ without branches or calls to libm, so that loops over them vectorise.

numba's cache does not notice edits to this file or its constants: touch the files that use it.
"""

import math
from functools import reduce
from typing import Any

from numba import types
from numba.extending import intrinsic

from mixfa_kernels.bivariate.constants import MILLS, MILLS_CENTRE
from mixfa_kernels.compiling import inlined

ROOT_2PI = math.sqrt(2 * math.pi)
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves an integer, plus the exponent's bias, in the bits
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH = tuple(2 / odd for odd in range(21, 0, -2))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def _bitcast(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits, _from_bits = _bitcast(types.float64, types.int64), _bitcast(types.int64, types.float64)


@intrinsic
def address(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def use_widest_vectors(context: Any) -> Any:
    """Let the calling function use 512-bit vectors where they exist; LLVM holds back by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own ``add`` knows only the attributes that take no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def horner(context: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial, highest power first, as straight code: LLVM will not unroll a long loop.

    Odd and even powers run as two chains, which halves the wait between steps.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], i) for i in range(len(coefficients))][::-1]
        square = builder.fmul(arguments[1], arguments[1])

        def step(total: Any, term: Any, factor: Any = square) -> Any:
            product = builder.fmul(total, factor, flags=["contract"])
            return builder.fadd(product, term, flags=["contract"])

        even, odd = (reduce(step, terms[parity::2][::-1]) for parity in (0, 1))
        return step(odd, even, arguments[1])

    return types.float64(coefficients, x), generate


@inlined
def exp(x: float) -> float:
    """For x up to 709. Zero below -708, which keeps slow subnormal numbers out."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    scale = _from_bits(_bits(shifted) << 52)
    return horner(_EXP, 0.0 if x < -708 else rest) * (0.0 if x < -708 else scale)


@inlined
def log(x: float) -> float:
    """For positive normal numbers."""
    power = (_bits(x) - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(_bits(x) - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    return ratio * horner(_ATANH, ratio * ratio) + power * math.log(2)


@inlined
def mills(x: float) -> float:
    """Φ(−x) exp(x²/2), for x ≥ 0."""
    inverse = 1 / (x + MILLS_CENTRE)
    return horner(MILLS, (x - MILLS_CENTRE) * inverse) * inverse


@inlined
def ndtr(x: float) -> float:
    tail = mills(abs(x)) * exp(-0.5 * x * x)
    return tail if x < 0 else 1 - tail


@inlined
def ndtri(below: float, above: float) -> float:
    """The point with these shares on either side. Both are given, so that neither is 1 − other."""
    log_tail = log(min(below, above))
    root = math.sqrt(-2 * log_tail)
    # Hastings's approximation (Abramowitz and Stegun, 26.2.22), then Halley's method on log Φ.
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    x = _towards_tail(_towards_tail(x, log_tail), log_tail)
    return -x if below < above else x


@inlined
def _towards_tail(x: float, log_tail: float) -> float:
    ratio = mills(x)
    miss = log(ratio) - 0.5 * x * x - log_tail
    inverse_hazard = ROOT_2PI * ratio
    return x + miss * inverse_hazard / (1 + 0.5 * miss * (1 - x * inverse_hazard))
