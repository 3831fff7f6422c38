"""Finding equal rows, so that each is worked on once."""

import torch
from torch import Tensor

_MAX_CODE = 1000


def distinct_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Find the distinct rows of a matrix of non-negative integers, of shape (rows, columns).

    Return the index of one example of each distinct row, and for every row the position of its
    example among them. The columns are combined into one mixed-radix sort key, because
    ``unique(dim=0)`` is a hundred times slower.
    """
    key, span = matrix.new_zeros(len(matrix), dtype=torch.int64), 1
    sizes = (matrix.amax(0).long() + 1).tolist() if len(matrix) else [1] * matrix.shape[1]
    for column, size in zip(matrix.T, sizes, strict=True):
        if span * size >= 2**62:
            key, span = key.unique(return_inverse=True)[1], len(matrix)
        key, span = key * size + column, span * size
    keys, inverse = key.unique(return_inverse=True)
    indices = torch.arange(len(matrix), device=matrix.device)
    return torch.zeros_like(keys).scatter_reduce(0, inverse, indices, "amax"), inverse


def distinct_cells(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return what `distinct_rows` does, for a matrix of floats in which NaN equals itself."""
    return distinct_rows(_sort_keys(values.T.contiguous()).T)


def merge_equal_rows(values: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows, in which NaN equals itself, and the total weight of each."""
    examples, inverse = distinct_cells(values)
    totals = sample_weight.new_zeros(len(examples)).index_add_(0, inverse, sample_weight)
    return values[examples], totals


def _sort_keys(columns: Tensor) -> Tensor:
    """Replace the values of each column, of shape (columns, rows), by integers in the same order.

    NaN comes last.
    """
    codes = columns.nan_to_num(-1.0).clamp(0, _MAX_CODE).int()
    is_gap = columns.isnan()
    if codes.numel() and ((codes == columns) | is_gap).all():  # levels, which need no sorting
        return codes.masked_fill_(is_gap, codes.max() + 1)
    return torch.stack([x.nan_to_num(torch.inf).unique(return_inverse=True)[1] for x in columns])
