"""Cutting rows into chunks, so that memory never grows with rows × levels or rows × states."""

from collections.abc import Callable

import torch
from torch import Tensor

from mixfa.utils.progress import tracked

CHUNK_ELEMENTS = 2**21
LARGE_CHUNK_ELEMENTS = 2**22  # for code that makes many small calls on each chunk
CACHED_ELEMENTS = 2**17  # for many passes over a chunk, whose temporaries then stay in the cache


def rows_per_chunk(elements_per_row: int, elements: int = CHUNK_ELEMENTS) -> int:
    return max(1, elements // max(1, elements_per_row))


def row_slices(n_rows: int, elements_per_row: int, elements: int = CHUNK_ELEMENTS) -> list[slice]:
    """Cut the rows into slices. No rows give one slice, so that results keep their shape."""
    size = rows_per_chunk(elements_per_row, elements)
    return [slice(start, start + size) for start in range(0, max(1, n_rows), size)]


def map_rows(
    function: Callable[[Tensor], Tensor],
    values: Tensor,
    elements_per_row: int,
    elements: int = CHUNK_ELEMENTS,
    dim: int = 0,
) -> Tensor:
    """Apply ``function`` to each chunk of rows, and concatenate the results along ``dim``."""
    chunks = row_slices(len(values), elements_per_row, elements)
    counted = chunks if torch.compiler.is_compiling() else tracked(chunks)
    return torch.cat([function(values[rows]) for rows in counted], dim)
