"""Operations on short rows of C-ordered float64 matrices, as explicit vector code.

On rows of a few dozen numbers, an ordinary loop spends its time on overlap checks and leftovers.
These need every row's length to be a multiple of ``WIDTH``, and check nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mixfa_kernels.compiling import inlined

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_MATRIX = types.Array(types.float64, 2, "C")
_FUSED = ["contract"]


def padded(*blocks: np.ndarray) -> np.ndarray:
    """The matrices side by side, each filled up with zeros to a multiple of ``WIDTH`` columns."""
    ends = np.cumsum([0, *(block.shape[1] + -block.shape[1] % WIDTH for block in blocks)])
    joined = np.zeros((len(blocks[0]), ends[-1]))
    for start, block in zip(ends, blocks, strict=False):
        joined[:, start : start + block.shape[1]] = block
    return joined


@inlined
def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """On a cache line's edge, as a vector across two lines is slow to read back."""
    memory = np.zeros(rows * columns + WIDTH)
    skipped = (64 - np.int64(memory.ctypes.data) % 64) // 8
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


def _row(context: Any, builder: Any, matrix: Any, row: Any) -> tuple[Any, Any]:
    """Where it starts, and its length."""
    array = context.make_array(_MATRIX)(context, builder, matrix)
    length = builder.extract_value(array.shape, 1)
    return builder.gep(array.data, [builder.mul(row, length)]), length


@contextmanager
def _blocks(context: Any, builder: Any, *rows: tuple[Any, Any]) -> Iterator[list[Any]]:
    """A loop over the blocks of (matrix, row number) pairs, as long as the first one's row."""
    starts, (length, *_) = zip(*(_row(context, builder, *row) for row in rows), strict=True)
    with cgutils.for_range_slice(builder, length.type(0), length, length.type(WIDTH)) as (at, _):
        yield [builder.bitcast(builder.gep(start, [at]), _VECTOR.as_pointer()) for start in starts]


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8, typ=_VECTOR)


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _running_sum(builder: Any) -> Any:
    return cgutils.alloca_once_value(builder, _VECTOR([0.0] * WIDTH))


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=_FUSED)
    builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)


def _sum_lanes(builder: Any, total: Any) -> Any:
    vector, half = builder.load(total), WIDTH
    while half := half // 2:
        order = ir.VectorType(ir.IntType(32), WIDTH)([(i + half) % WIDTH for i in range(WIDTH)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def copy_row(context: Any, target: Any, row: Any, source: Any, other: Any) -> Any:
    """target[row] = source[other]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with _blocks(context, builder, arguments[:2], arguments[2:]) as (out, given):
            builder.store(_load(builder, given), out, align=8)
        return context.get_dummy_value()

    return types.none(_MATRIX, types.intp, _MATRIX, types.intp), generate


@intrinsic
def add_scaled(context: Any, target: Any, row: Any, factor: Any, source: Any, other: Any) -> Any:
    """target[row] += factor · source[other]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scale = _repeated(builder, arguments[2])
        with _blocks(context, builder, arguments[:2], arguments[3:]) as (out, given):
            product = builder.fmul(scale, _load(builder, given), flags=_FUSED)
            builder.store(builder.fadd(_load(builder, out), product, flags=_FUSED), out, align=8)
        return context.get_dummy_value()

    return types.none(_MATRIX, types.intp, types.float64, _MATRIX, types.intp), generate


@intrinsic
def growth(
    context: Any, source: Any, row: Any, sign: Any, work: Any, errors: Any, weights: Any
) -> Any:
    """How much Σ w · e² grows if e becomes e + sign · source[row], for sign = ±1.

    e and w are the rows ``errors`` and ``weights`` of ``work``.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, row, sign, work, errors, weights = arguments
        twice = _repeated(builder, builder.fadd(sign, sign))
        total = _running_sum(builder)
        with _blocks(context, builder, (source, row), (work, errors), (work, weights)) as pointers:
            step, error, weight = (_load(builder, pointer) for pointer in pointers)
            middle = builder.fadd(step, builder.fmul(twice, error, flags=_FUSED), flags=_FUSED)
            _add_product(builder, total, builder.fmul(weight, step), middle)
        return _sum_lanes(builder, total)

    index = types.intp
    return types.float64(_MATRIX, index, types.float64, _MATRIX, index, index), generate


@intrinsic
def dot(context: Any, left: Any, row: Any, right: Any, other: Any) -> Any:
    """left[row] · right[other]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _running_sum(builder)
        with _blocks(context, builder, arguments[:2], arguments[2:]) as pointers:
            _add_product(builder, total, *(_load(builder, pointer) for pointer in pointers))
        return _sum_lanes(builder, total)

    return types.float64(_MATRIX, types.intp, _MATRIX, types.intp), generate


@intrinsic
def blend(
    context: Any, work: Any, target: Any, first: Any, count: Any, source: Any, row: Any
) -> Any:
    """work[target] = source[row, :count] @ work[first : first + count]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        work, target, first, count, source, row = arguments
        (factors, _), (_, length) = (
            _row(context, builder, source, row),
            _row(context, builder, work, first),
        )
        with _blocks(context, builder, (work, target), (work, first)) as (out, given):
            total, top = _running_sum(builder), builder.bitcast(given, factors.type)
            with cgutils.for_range(builder, count) as loop:
                line = builder.bitcast(
                    builder.gep(top, [builder.mul(loop.index, length)]), given.type
                )
                factor = _repeated(builder, builder.load(builder.gep(factors, [loop.index])))
                _add_product(builder, total, factor, _load(builder, line))
            builder.store(builder.load(total), out, align=8)
        return context.get_dummy_value()

    index = types.intp
    return types.none(_MATRIX, index, index, index, _MATRIX, index), generate
