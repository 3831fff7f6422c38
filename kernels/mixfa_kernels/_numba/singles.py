"""Operations on ``Lanes`` in float32, of which a register holds twice as many as of float64.

They take and return float64 vectors. Where one feeds the next, LLVM drops the conversions between
them, so a loop of them runs wholly in float32. As in lanes.py, they can be called only from
compiled code and without their first argument, and no index is checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mixfa_kernels._numba.lanes import Lanes, _larger, _row_pointer, _shuffle

WIDTH = 16
_LANES = Lanes(WIDTH)
_SINGLES, _DOUBLES, _INTEGERS = (
    ir.VectorType(kind, WIDTH) for kind in (ir.FloatType(), ir.DoubleType(), ir.IntType(32))
)
_MANTISSA_BITS = 23
# Adding this rounds a float32 to an integer n, and leaves the biased exponent n + 127 in the low
# bits of the sum.
_ROUNDING_SHIFT = 1.5 * 2**_MANTISSA_BITS + 127
_LOWEST_EXPONENT = -60.0  # keeps products of the powers clear of slow subnormal numbers
# Interpolates 2ʳ at the Chebyshev points of |r| ≤ ½, to 1e-7. Lowest power first.
_EXP2_SERIES: Any = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 5, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def _constant(number: float) -> Any:
    return _SINGLES([number] * WIDTH)


def _narrow(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Emit a float32 vector, by rounding a vector or by broadcasting a number."""
    if kind == _LANES:
        return builder.fptrunc(value, _SINGLES)
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_SINGLES(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _in_float32(emit: Any) -> Any:
    """Make an intrinsic's code from ``emit(builder, *operands)``, which works in float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(arguments, signature.args, strict=True)
        result = emit(builder, *(_narrow(context, builder, *operand) for operand in operands))
        return builder.fpext(result, _DOUBLES)

    return generate


def _multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), term, flags=["contract"])


def _exp2(builder: Any, x: Any) -> Any:
    x = _larger(builder, x, _constant(_LOWEST_EXPONENT))
    shifted = builder.fadd(x, _constant(_ROUNDING_SHIFT))
    remainder = builder.fsub(x, builder.fsub(shifted, _constant(_ROUNDING_SHIFT)))
    series, *terms = map(_constant, _EXP2_SERIES[::-1])
    for term in terms:
        series = _multiply_add(builder, series, remainder, term)
    power = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    return builder.fmul(series, builder.bitcast(power, _SINGLES), flags=["contract"])


@intrinsic
def load(context: Any, matrix: Any, row: Any) -> Any:
    """Return a row of a C-ordered float32 array, viewed as a matrix of ``WIDTH`` columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, matrix, arguments[0], arguments[1], _SINGLES)
        return builder.fpext(builder.load(pointer, align=4, typ=_SINGLES), _DOUBLES)

    return _LANES(matrix, types.intp), generate


@intrinsic
def store(context: Any, matrix: Any, row: Any, lanes: Any) -> Any:
    """Set a row of a C-ordered float32 array, viewed as a matrix of ``WIDTH`` columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, matrix, arguments[0], arguments[1], _SINGLES)
        builder.store(builder.fptrunc(arguments[2], _SINGLES), pointer, align=4)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, _LANES), generate


@intrinsic
def multiply_add(context: Any, left: Any, right: Any, term: Any) -> Any:
    """Return left · right + term. Each may be a vector or a number."""
    return _LANES(left, right, term), _in_float32(_multiply_add)


@intrinsic
def maximum(context: Any, left: Any, right: Any) -> Any:
    """Return the larger of the two, lane by lane. Each may be a vector or a number."""
    return _LANES(left, right), _in_float32(_larger)


@intrinsic
def exp2(context: Any, x: Any) -> Any:
    """Return 2ˣ for x ≤ 127, and 2⁻⁶⁰ for x below −60.

    With n = round(x), 2ˣ = 2ⁿ 2ˣ⁻ⁿ. The first factor is written directly into the exponent bits,
    and the second is a polynomial.
    """
    return _LANES(x), _in_float32(_exp2)
