"""Dividing rows among threads."""

_MIN_OPERATIONS, _MAX_JOBS = 2**22, 8


def row_jobs(n_rows: int, operations_per_row: int) -> list[slice]:
    """Split the rows into at most eight ranges.

    The split depends only on the sizes, so a sum is bitwise equal for any number of threads.
    """
    wanted = min(max(n_rows * operations_per_row // _MIN_OPERATIONS, 1), _MAX_JOBS)
    size = -(-n_rows // (1 << wanted.bit_length() - 1))  # a power of two shares out evenly
    return [slice(first, first + size) for first in range(0, n_rows, size)]
