"""A SIMD vector of float64 values as a numba type, for loops whose state must stay in registers.

A vector has a constant width, a power of two, which LLVM maps to as many registers as the CPU at
hand needs. ``+``, ``-``, ``*`` and ``/`` work lane by lane, and broadcast a scalar. The functions
can be called only from compiled code, without their first argument, which is numba's typing
context. No index is checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The type of a vector of ``width`` float64 values."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.width))


def _shuffle(builder: Any, left: Any, right: Any, order: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_INDEX, len(order))(list(order)))


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [_shuffle(builder, vector, vector, range(first, first + half)) for first in (0, half)]


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(context.get_value_type(lanes)(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * lanes.width)


def _define_operator(instruction: str, *functions: Any) -> None:
    """Give vectors an arithmetic operator. A product and a sum may fuse, as in scalar code."""

    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            vectors = {kind for kind in kinds if isinstance(kind, Lanes)}
            return vectors.pop()(*kinds) if len(vectors) == 1 else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (
            _broadcast(context, builder, value, kind, signature.return_type)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for function in functions:
        infer_global(function)(Typing)
        for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _row_pointer(context: Any, builder: Any, kind: Any, matrix: Any, row: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, matrix).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row], source_etype=vector)


@intrinsic(prefer_literal=True)
def splat(context: Any, number: Any, width: Any) -> Any:
    """Return a vector with ``number`` in each of ``width`` lanes."""
    lanes = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(context, builder, arguments[0], types.float64, lanes)

    return lanes(types.float64, width), generate


@intrinsic(prefer_literal=True)
def load(context: Any, matrix: Any, row: Any, width: Any) -> Any:
    """Return a row of a C-ordered float64 array, viewed as a matrix of ``width`` columns."""
    lanes = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(lanes)
        pointer = _row_pointer(context, builder, matrix, arguments[0], arguments[1], vector)
        return builder.load(pointer, align=8, typ=vector)

    return lanes(matrix, types.intp, width), generate


@intrinsic
def store(context: Any, matrix: Any, row: Any, lanes: Any) -> Any:
    """Set a row of a C-ordered float64 array, viewed as a matrix as wide as the vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(
            context, builder, matrix, arguments[0], arguments[1], arguments[2].type
        )
        builder.store(arguments[2], pointer, align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, lanes), generate


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _sum(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=["contract"])


def _fold(builder: Any, combine: Any, vector: Any) -> Any:
    """Emit the reduction of a vector to a scalar, by combining its halves in turn."""
    while vector.type.count > 1:
        vector = combine(builder, *_halves(builder, vector))
    return builder.extract_element(vector, _INDEX(0))


@intrinsic
def maximum(context: Any, left: Any, right: Any) -> Any:
    """Return the larger of two vectors, lane by lane."""
    return left(left, left), lambda context, builder, _, vectors: _larger(builder, *vectors)


@intrinsic
def largest(context: Any, lanes: Any) -> Any:
    """Return the largest of a vector's lanes."""
    return types.float64(lanes), lambda context, builder, _, one: _fold(builder, _larger, *one)


@intrinsic
def total(context: Any, lanes: Any) -> Any:
    """Return the sum of a vector's lanes."""
    return types.float64(lanes), lambda context, builder, _, one: _fold(builder, _sum, *one)


@intrinsic
def reciprocal(context: Any, lanes: Any) -> Any:
    """Return 1 / x for x from 1e-150 to 1e150, with one slow division for each two lanes.

    The pair (a, b) gives (b, a) / ab.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, high = _halves(builder, arguments[0])
        inverse = builder.fdiv(low.type([1.0] * low.type.count), builder.fmul(low, high))
        halves = builder.fmul(high, inverse), builder.fmul(low, inverse)
        return _shuffle(builder, *halves, range(lanes.width))

    return lanes(lanes), generate


@lower_cast(types.Float, Lanes)
def _cast(context: Any, builder: Any, kind: Any, lanes: Lanes, value: Any) -> Any:
    """Let an intrinsic treat scalars and vectors alike, by casting its constants."""
    return _broadcast(context, builder, value, kind, lanes)


@intrinsic
def where_less(context: Any, left: Any, right: Any, if_less: Any, otherwise: Any) -> Any:
    """Return ``if_less if left < right else otherwise``, lane by lane. ``left`` is a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, *choices = (
            _broadcast(context, builder, value, kind, left)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered("<", first, second), *choices)

    return left(left, right, if_less, otherwise), generate


def _on_bits(builder: Any, instruction: str, operand: int, vector: Any) -> Any:
    """Emit an integer instruction on each lane's 64 bits."""
    integers = ir.VectorType(ir.IntType(64), vector.type.count)
    operands = builder.bitcast(vector, integers), integers([operand] * integers.count)
    return builder.bitcast(getattr(builder, instruction)(*operands), vector.type)


@intrinsic
def absolute(context: Any, lanes: Any) -> Any:
    """Return the absolute values."""
    return lanes(lanes), lambda context, builder, _, one: _on_bits(builder, "and_", 2**63 - 1, *one)


@intrinsic
def low_bits_as_exponent(context: Any, lanes: Any) -> Any:
    """Return the powers of two whose biased exponents are the lowest 12 bits of each lane."""
    return lanes(lanes), lambda context, builder, _, one: _on_bits(builder, "shl", 52, *one)


@intrinsic
def binary_exponent(context: Any, lanes: Any) -> Any:
    """Return ⌊log₂ x⌋ for positive, finite x that is not subnormal."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = _on_bits(builder, "lshr", 52, arguments[0])
        shifted = _on_bits(builder, "or_", (1023 + 52) << 52, biased)  # 2⁵² + the biased exponent
        return builder.fsub(shifted, shifted.type([2.0**52 + 1023] * lanes.width))

    return lanes(lanes), generate


@intrinsic
def square_root(context: Any, lanes: Any) -> Any:
    """Return the square roots."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        name = f"llvm.sqrt.v{lanes.width}f64"
        return builder.call(get_or_insert_function(builder.module, kind, name), arguments)

    return lanes(lanes), generate


def _indexed_pointers(
    context: Any, builder: Any, signature: Any, arguments: Any, width: int
) -> list[Any]:
    """Emit the addresses of ``array[indices[first + lane]]``, from the first three arguments."""
    data, indices = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1)
    )
    indices = builder.gep(indices, [arguments[2]])
    positions = (builder.load(builder.gep(indices, [_INDEX(lane)])) for lane in range(width))
    kind = signature.args[1].dtype
    return [builder.gep(data, [context.cast(builder, at, kind, types.intp)]) for at in positions]


@intrinsic(prefer_literal=True)
def gather(context: Any, array: Any, indices: Any, first: Any, width: Any) -> Any:
    """Return ``array[indices[first : first + width]]``, for contiguous arrays."""
    lanes = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(lanes)(ir.Undefined)
        pointers = _indexed_pointers(context, builder, signature, arguments, lanes.width)
        for lane, pointer in enumerate(pointers):
            vector = builder.insert_element(vector, builder.load(pointer), _INDEX(lane))
        return vector

    return lanes(array, indices, types.intp, width), generate


@intrinsic
def scatter(context: Any, array: Any, indices: Any, first: Any, lanes: Any) -> Any:
    """Set ``array[indices[first : first + width]]`` to a vector, for contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _indexed_pointers(context, builder, signature, arguments, lanes.width)
        for lane, pointer in enumerate(pointers):
            builder.store(builder.extract_element(arguments[3], _INDEX(lane)), pointer)
        return context.get_dummy_value()

    return types.none(array, indices, types.intp, lanes), generate
