"""Operations on vectors of any length, as plain loops for LLVM to vectorise.

They replace NumPy's operations in compiled code, which allocate and are slow to compile. No length
is checked.
"""

from mixfa_kernels._numba.compiling import Array, inlined, summing


@summing
def dot(left: Array, right: Array) -> float:
    """Return left[:len(right)] · right."""
    total = 0.0
    for index in range(len(right)):
        total += left[index] * right[index]
    return total


@inlined
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """Set target += factor · source[:len(target)]."""
    for index in range(len(target)):
        target[index] += factor * source[index]
