"""Operations on short rows of C-ordered float64 matrices, as explicit SIMD code in LLVM IR.

On rows of a few dozen numbers, an auto-vectorised loop spends most of its time on aliasing checks
and on its scalar remainder. These intrinsics have neither, so every row's length must be a multiple
of ``WIDTH`` (see ``padded``), and no index or length is checked. They can be called only from
compiled code, without their first argument, which is numba's typing context.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from mixfa_kernels._numba.compiling import inlined, uncompiled

WIDTH = 8  # float64 lanes per vector
BLOCK = 4  # the side of the square that ``transpose_block`` moves
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_MATRIX = types.Array(types.float64, 2, "C")
_FUSED = ["contract"]


def padded(*blocks: np.ndarray) -> np.ndarray:
    """Join matrices side by side, padding each with zeros to a multiple of ``WIDTH`` columns."""
    ends = [0, *accumulate(block.shape[1] + -block.shape[1] % WIDTH for block in blocks)]
    joined = np.zeros((len(blocks[0]), ends[-1]))
    for start, block in zip(ends, blocks, strict=False):
        joined[:, start : start + block.shape[1]] = block
    return joined


def aligned(rows: int, columns: int) -> np.ndarray:
    """``aligned_zeros`` for calls from Python, which need no compilation."""
    return uncompiled(aligned_zeros)(rows, columns)


@inlined
def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Return zeros aligned to a cache line, as a vector that straddles two is slow to reload."""
    memory = np.zeros(rows * columns + WIDTH)
    skipped = (64 - np.int64(memory.ctypes.data) % 64) // 8
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


def _row_pointer(context: Any, builder: Any, matrix: Any, row: Any) -> tuple[Any, Any]:
    """Return a pointer to ``matrix[row]``, and the row's length."""
    array = context.make_array(_MATRIX)(context, builder, matrix)
    length = builder.extract_value(array.shape, 1)
    return builder.gep(array.data, [builder.mul(row, length)]), length


@contextmanager
def _vector_loop(
    context: Any, builder: Any, *rows: tuple[Any, Any], first: Any = None
) -> Iterator[list[Any]]:
    """Emit a loop over rows, ``WIDTH`` columns at a time, and yield a vector pointer into each.

    ``rows`` are (matrix, row index) pairs. The first matrix sets the number of columns. The loop
    starts at the column ``first``, or else at zero.
    """
    starts, (length, *_) = zip(*(_row_pointer(context, builder, *row) for row in rows), strict=True)
    first = length.type(0) if first is None else first
    with cgutils.for_range_slice(builder, first, length, length.type(WIDTH)) as (
        offset,
        _,
    ):
        yield [
            builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer()) for start in starts
        ]


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8, typ=_VECTOR)


def _splat(builder: Any, number: Any) -> Any:
    """Broadcast a scalar to every lane of a vector."""
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _accumulator(builder: Any) -> Any:
    return cgutils.alloca_once_value(builder, _VECTOR([0.0] * WIDTH))


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    """Emit total += left · right, lane by lane."""
    product = builder.fmul(left, right, flags=_FUSED)
    builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)


def _sum_lanes(builder: Any, total: Any) -> Any:
    """Emit the sum of an accumulator's lanes, by pairwise addition."""
    vector, half = builder.load(total), WIDTH
    while half := half // 2:
        order = ir.VectorType(ir.IntType(32), WIDTH)([(i + half) % WIDTH for i in range(WIDTH)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def copy_row(context: Any, target: Any, row: Any, source: Any, source_row: Any) -> Any:
    """Set target[row] = source[source_row]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with _vector_loop(context, builder, arguments[:2], arguments[2:]) as (out, values):
            builder.store(_load(builder, values), out, align=8)
        return context.get_dummy_value()

    return types.none(_MATRIX, types.intp, _MATRIX, types.intp), generate


@intrinsic
def add_scaled(
    context: Any, target: Any, row: Any, factor: Any, source: Any, source_row: Any
) -> Any:
    """Set target[row] += factor · source[source_row]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scale = _splat(builder, arguments[2])
        with _vector_loop(context, builder, arguments[:2], arguments[3:]) as (out, values):
            product = builder.fmul(scale, _load(builder, values), flags=_FUSED)
            builder.store(builder.fadd(_load(builder, out), product, flags=_FUSED), out, align=8)
        return context.get_dummy_value()

    return types.none(_MATRIX, types.intp, types.float64, _MATRIX, types.intp), generate


@intrinsic
def squares_change(
    context: Any, source: Any, row: Any, sign: Any, work: Any, errors: Any, weights: Any, first: Any
) -> Any:
    """Return the change in a weighted sum of squares, Σ w (e + sign · s)² − Σ w e², for sign = ±1.

    Here s = source[row], e = work[errors] and w = work[weights], from the column ``first`` on,
    which is a multiple of ``WIDTH``. It is computed as Σ w s (s + 2 · sign · e).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, row, sign, work, errors, weights, first = arguments
        twice_sign = _splat(builder, builder.fadd(sign, sign))
        total = _accumulator(builder)
        with _vector_loop(
            context, builder, (source, row), (work, errors), (work, weights), first=first
        ) as pointers:
            step, error, weight = (_load(builder, pointer) for pointer in pointers)
            shifted = builder.fadd(
                step, builder.fmul(twice_sign, error, flags=_FUSED), flags=_FUSED
            )
            _add_product(builder, total, builder.fmul(weight, step), shifted)
        return _sum_lanes(builder, total)

    index = types.intp
    return types.float64(_MATRIX, index, types.float64, _MATRIX, index, index, index), generate


@intrinsic
def dot(context: Any, left: Any, row: Any, right: Any, right_row: Any) -> Any:
    """Return the inner product of left[row] and right[right_row]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _accumulator(builder)
        with _vector_loop(context, builder, arguments[:2], arguments[2:]) as pointers:
            _add_product(builder, total, *(_load(builder, pointer) for pointer in pointers))
        return _sum_lanes(builder, total)

    return types.float64(_MATRIX, types.intp, _MATRIX, types.intp), generate


@intrinsic
def combine_rows(
    context: Any, work: Any, target: Any, first: Any, count: Any, source: Any, row: Any
) -> Any:
    """Set work[target] = source[row, :count] @ work[first : first + count]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        work, target, first, count, source, row = arguments
        (factors, _), (_, length) = (
            _row_pointer(context, builder, source, row),
            _row_pointer(context, builder, work, first),
        )
        with _vector_loop(context, builder, (work, target), (work, first)) as (out, values):
            total, first_row = _accumulator(builder), builder.bitcast(values, factors.type)
            with cgutils.for_range(builder, count) as loop:
                row_pointer = builder.bitcast(
                    builder.gep(first_row, [builder.mul(loop.index, length)]), values.type
                )
                factor = _splat(builder, builder.load(builder.gep(factors, [loop.index])))
                _add_product(builder, total, factor, _load(builder, row_pointer))
            builder.store(builder.load(total), out, align=8)
        return context.get_dummy_value()

    index = types.intp
    return types.none(_MATRIX, index, index, index, _MATRIX, index), generate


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
            start, _ = _row_pointer(context, builder, matrix, row)
            return builder.bitcast(builder.gep(start, [column]), quad.as_pointer())

        def shuffled(pair: list[Any], *order: int) -> Any:
            return builder.shuffle_vector(*pair, ir.VectorType(ir.IntType(32), BLOCK)([*order]))

        block = [
            builder.load(pointer(source, index, first), align=8, typ=quad)
            for index in cgutils.unpack_tuple(builder, source_rows)
        ]
        for i in (0, 1):  # columns i and i + 2, from the upper and the lower two rows
            halves = [shuffled(pair, i, i + 4, i + 2, i + 6) for pair in (block[:2], block[2:])]
            for j in (0, 2):
                out = pointer(target, builder.add(row, row.type(i + j)), column)
                builder.store(shuffled(halves, j, j + 1, j + 4, j + 5), out, align=8)
        return context.get_dummy_value()

    index = types.intp
    signature = types.none(_MATRIX, index, index, _MATRIX, types.UniTuple(index, BLOCK), index)
    return signature, generate
