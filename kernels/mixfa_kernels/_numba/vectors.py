"""Operations on short rows of C-ordered float64 matrices, as explicit SIMD code.

On rows of a few dozen numbers, an auto-vectorised loop spends most of its time on aliasing checks
and on its scalar remainder. These loops have neither, so every row's length must be a multiple of
``WIDTH`` (see ``padded``), and no index or length is checked. Only ``padded`` and ``aligned_zeros``
can be called from Python.
"""

from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, register_jitable

from mixfa_kernels._numba.compiling import OPTIONS, Array, inlined
from mixfa_kernels._numba.lanes import _shuffle, load, splat, store, total

WIDTH = 8  # float64 lanes per vector
BLOCK = 4  # the side of the square that ``transpose_block`` moves
_MATRIX = types.Array(types.float64, 2, "C")


def padded(*blocks: Array) -> Array:
    """Join matrices side by side, padding each with zeros to a multiple of ``WIDTH`` columns."""
    ends = [0, *accumulate(block.shape[1] + -block.shape[1] % WIDTH for block in blocks)]
    joined = aligned_zeros(len(blocks[0]), ends[-1])
    for start, block in zip(ends, blocks, strict=False):
        joined[:, start : start + block.shape[1]] = block
    return joined


@register_jitable(**OPTIONS)
def aligned_zeros(rows: int, columns: int) -> Array:
    """Return zeros aligned to a cache line, as a vector that straddles two is slow to reload."""
    memory = np.zeros(rows * columns + WIDTH)
    skipped = (64 - np.int64(memory.ctypes.data) % 64) // 8
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


@intrinsic
def _vectors_of(context: Any, matrix: Any, row: Any) -> Any:
    """Return the index of a row's first vector, for ``load``, and its number of vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = context.make_array(_MATRIX)(context, builder, arguments[0]).shape
        count = builder.udiv(builder.extract_value(shape, 1), cgutils.intp_t(WIDTH))
        pair = builder.mul(arguments[1], count), count
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(types.intp, 2)(_MATRIX, types.intp), generate


@inlined
def copy_row(target: Array, row: int, source: Array, source_row: int) -> None:
    """Set target[row] = source[source_row]."""
    (out, count), (first, _) = _vectors_of(target, row), _vectors_of(source, source_row)
    for vector in range(count):
        store(target, out + vector, load(source, first + vector, WIDTH))


@inlined
def add_scaled(target: Array, row: int, factor: float, source: Array, source_row: int) -> None:
    """Set target[row] += factor · source[source_row]."""
    (out, count), (first, _) = _vectors_of(target, row), _vectors_of(source, source_row)
    for vector in range(count):
        scaled = factor * load(source, first + vector, WIDTH)
        store(target, out + vector, load(target, out + vector, WIDTH) + scaled)


@inlined
def add_up_rows(target: Array, row: int, source: Array, rows: Array, count: int) -> None:
    """Set target[row] = source[rows[:count]].sum(0)."""
    out, stride = _vectors_of(target, row)
    for vector in range(0, stride, 2):  # two at a time, or the last one twice
        other = min(vector + 1, stride - 1)
        first = second = splat(0.0, WIDTH)
        for index in range(count):
            first += load(source, rows[index] * stride + vector, WIDTH)
            second += load(source, rows[index] * stride + other, WIDTH)
        store(target, out + vector, first)
        store(target, out + other, second)


@inlined
def dot(left: Array, row: int, right: Array, right_row: int) -> float:
    """Return the inner product of left[row] and right[right_row]."""
    (first, count), (other, _) = _vectors_of(left, row), _vectors_of(right, right_row)
    products = splat(0.0, WIDTH)
    for vector in range(count):
        products += load(left, first + vector, WIDTH) * load(right, other + vector, WIDTH)
    return total(products)


@inlined
def combine_rows(work: Array, target: int, first: int, count: int, source: Array, row: int) -> None:
    """Set work[target] = source[row, :count] @ work[first : first + count]."""
    (out, stride), (start, _) = _vectors_of(work, target), _vectors_of(work, first)
    for vector in range(stride):
        combined = splat(0.0, WIDTH)
        for index in range(count):
            combined += source[row, index] * load(work, start + index * stride + vector, WIDTH)
        store(work, out + vector, combined)


@intrinsic(prefer_literal=True)
def with_width(context: Any, matrix: Any, width: Any) -> Any:
    """Return a matrix of ``width`` columns as it is, but with that number known to the compiler.

    LLVM can then prove that two rows do not overlap, and vectorise a loop over the columns.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = context.data_model_manager[_MATRIX].get_field_position("shape")
        view = builder.insert_value(arguments[0], cgutils.intp_t(width.literal_value), [shape, 1])
        return impl_ret_borrowed(context, builder, _MATRIX, view)

    return _MATRIX(_MATRIX, width), generate


@intrinsic
def transpose_block(
    context: Any, target: Any, row: Any, column: Any, source: Any, source_rows: Any, first: Any
) -> Any:
    """Set target[row : row + 4, column : column + 4] = source[source_rows, first : first + 4].T.

    ``source_rows`` is a tuple of four indices. Both matrices may have any number of columns.
    """
    quad = ir.VectorType(ir.DoubleType(), BLOCK)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, row, column, source, source_rows, first = arguments

        def pointer(matrix: Any, row: Any, column: Any) -> Any:
            array = context.make_array(_MATRIX)(context, builder, matrix)
            start = cgutils.get_item_pointer(context, builder, _MATRIX, array, [row, column])
            return builder.bitcast(start, quad.as_pointer())

        block = [
            builder.load(pointer(source, index, first), align=8, typ=quad)
            for index in cgutils.unpack_tuple(builder, source_rows)
        ]
        for i in (0, 1):  # columns i and i + 2, from the upper and the lower two rows
            order = i, i + 4, i + 2, i + 6
            upper, lower = (_shuffle(builder, block[r], block[r + 1], order) for r in (0, 2))
            for j in (0, 2):
                out = pointer(target, builder.add(row, row.type(i + j)), column)
                builder.store(
                    _shuffle(builder, upper, lower, (j, j + 1, j + 4, j + 5)), out, align=8
                )
        return context.get_dummy_value()

    index = types.intp
    signature = types.none(_MATRIX, index, index, _MATRIX, types.UniTuple(index, BLOCK), index)
    return signature, generate
