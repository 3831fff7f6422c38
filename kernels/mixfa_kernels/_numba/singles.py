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
# Adding this rounds a float32 to an integer, which it leaves in the low bits of the sum.
_ROUNDING_SHIFT = 1.5 * 2**_MANTISSA_BITS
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
        if signature.return_type == _LANES:
            return builder.fpext(result, _DOUBLES)
        parts = [builder.fpext(part, _DOUBLES) for part in result]
        return context.make_tuple(builder, signature.return_type, parts)

    return generate


def _multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), term, flags=["contract"])


def _add_exp2_pair(builder: Any, x: Any, weight: Any, plus: Any, minus: Any) -> list[Any]:
    shifted = builder.fadd(x, _constant(_ROUNDING_SHIFT))
    remainder = builder.fsub(x, builder.fsub(shifted, _constant(_ROUNDING_SHIFT)))
    square, terms = builder.fmul(remainder, remainder), list(map(_constant, _EXP2_SERIES))
    even, odd = (
        _multiply_add(builder, _multiply_add(builder, high, square, middle), square, low)
        for low, middle, high in (terms[::2], terms[1::2])
    )
    odd = builder.fmul(odd, remainder)
    bits, power = (builder.bitcast(part, _INTEGERS) for part in (weight, shifted))
    power = builder.shl(power, _INTEGERS([_MANTISSA_BITS] * WIDTH))
    up, down = (builder.bitcast(move(bits, power), _SINGLES) for move in (builder.add, builder.sub))
    return [
        _multiply_add(builder, up, builder.fadd(even, odd), plus),
        _multiply_add(builder, down, builder.fsub(even, odd), minus),
    ]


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
def add_exp2_pair(context: Any, x: Any, weight: Any, plus: Any, minus: Any) -> Any:
    """Return plus + weight · 2ˣ and minus + weight · 2⁻ˣ, for little more than the cost of one.

    With n = round(x) and r = x − n, 2^±ˣ = 2^±ⁿ (even(r²) ± r · odd(r²)). n goes directly into the
    weight's exponent bits, so the weight and both products must be from 2⁻¹²⁵ to 2¹²⁵.
    """
    return types.UniTuple(_LANES, 2)(x, weight, plus, minus), _in_float32(_add_exp2_pair)
