"""A table as the compiled sampler reads it."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mixfa.heads import Head, ProbitHead
from mixfa.heads.gaussian import GaussianHead


class Cells(NamedTuple):
    """What the observed cells say about their pseudo-observations.

    A row's pseudo-observations are ordered as the numeric columns, the ordinal columns, and then
    the levels of each categorical column. Numeric and ordinal columns have one each, and are
    together called the *scalar* columns.
    """

    lower: np.ndarray  # (rows, scalars), standardised; equal limits for a point, NaN if missing
    upper: np.ndarray
    ranks: np.ndarray  # (rows, ordinal columns), −1 if missing; the thresholds set their limits
    codes: np.ndarray  # (rows, categorical columns), −1 if missing
    starts: np.ndarray  # where each categorical column's levels begin, and the last one's end
    log_jacobian: np.ndarray  # (rows,), summed over the cells


def scalar_heads(heads: Iterable[Head]) -> list[GaussianHead]:
    """The heads of numeric and ordinal columns, which have a noise variance per column."""
    return [cast(GaussianHead, head) for head in heads if head.has_noise]


def ordinal_heads(heads: Iterable[Head]) -> list[ProbitHead]:
    """The heads that have thresholds."""
    return [cast(ProbitHead, head) for head in heads if head.cell_support == "ordered levels"]


@torch.no_grad()
def read_cells(heads: Iterable[Head], values: Tensor) -> Cells:
    """Convert encoded ``values`` of shape (rows, columns). The heads are in the order of Cells."""
    # Each list starts with an empty block, for tables that have no column of that kind.
    limits = [values.new_empty(len(values), 3, 0)]
    ranks, codes, levels = [values[:, :0]], [values[:, :0]], []
    for head in heads:
        head_values = values[:, head.columns]
        if head.cell_support == "unordered levels":
            codes.append(head_values)
            levels += head.widths
        else:
            limits.append(head.read(head_values))
        if head.cell_support == "ordered levels":
            ranks.append(head_values)
    lower, upper, log_jacobian = torch.cat(limits, 2).unbind(1)
    integers = (torch.cat(blocks, 1).nan_to_num(-1).int() for blocks in (ranks, codes))
    starts = lower.shape[1] + torch.tensor([0, *levels]).cumsum(0)
    fields = lower, upper, *integers, starts, log_jacobian.sum(1)
    return Cells(*(np.array(field.numpy(force=True), order="C") for field in fields))
