"""Cutting rows into chunks, so that memory never grows with rows × levels or rows × states."""

CHUNK_ELEMENTS = 2**21
LARGE_CHUNK_ELEMENTS = 2**22  # where a chunk takes so many calls that fewer chunks pay


def rows_per_chunk(elements_per_row: int, elements: int = CHUNK_ELEMENTS) -> int:
    return max(1, elements // max(1, elements_per_row))


def row_slices(n_rows: int, elements_per_row: int, elements: int = CHUNK_ELEMENTS) -> list[slice]:
    """There is always one, so that a table of no rows gives results of the right shape."""
    size = rows_per_chunk(elements_per_row, elements)
    return [slice(start, start + size) for start in range(0, max(1, n_rows), size)]
