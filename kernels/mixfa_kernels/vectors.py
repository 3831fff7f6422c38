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


@contextmanager
def _blocks(context: Any, builder: Any, *rows: tuple[Any, Any]) -> Iterator[list[Any]]:
    """A loop over the blocks of (matrix, row number) pairs, as long as the first one's row."""
    starts, length = [], None
    for matrix, row in rows:
        array = context.make_array(_MATRIX)(context, builder, matrix)
        own = builder.extract_value(array.shape, 1)
        first = builder.gep(array.data, [builder.mul(row, own)])
        starts.append(first)
        length = own if length is None else length
    assert length is not None
    with cgutils.for_range_slice(builder, length.type(0), length, length.type(WIDTH)) as (at, _):
        yield [builder.bitcast(builder.gep(start, [at]), _VECTOR.as_pointer()) for start in starts]


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=8, typ=_VECTOR)


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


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
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * WIDTH))
        with _blocks(context, builder, (source, row), (work, errors), (work, weights)) as pointers:
            step, error, weight = (_load(builder, pointer) for pointer in pointers)
            middle = builder.fadd(step, builder.fmul(twice, error, flags=_FUSED), flags=_FUSED)
            term = builder.fmul(builder.fmul(weight, step), middle, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        lanes = [
            builder.extract_element(builder.load(total), ir.IntType(32)(i)) for i in range(WIDTH)
        ]
        while len(lanes) > 1:
            half = len(lanes) // 2
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)]
        return lanes[0]

    index = types.intp
    return types.float64(_MATRIX, index, types.float64, _MATRIX, index, index), generate
