"""A table as the compiled sampler reads it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixfa.heads import ArgmaxHead, Head, ProbitHead
from mixfa.heads.gaussian import GaussianHead


class Cells(NamedTuple):
    """Pseudo-observations lie end to end: the continuous, the ordered, then each category's.

    The first two kinds are the *scalars*, which have one each.
    """

    lower: np.ndarray  # (rows, scalars), standardised; equal limits for a point, NaN for a gap
    upper: np.ndarray
    ranks: np.ndarray  # (rows, ordered columns), −1 for a gap; their limits follow the thresholds
    codes: np.ndarray  # (rows, categorical columns), −1 for a gap
    starts: np.ndarray  # where each categorical column's levels begin, and the last one's end
    log_jacobian: np.ndarray  # (rows,), of the points


@torch.no_grad()
def read_cells(heads: Iterable[Head], values: Tensor) -> Cells:
    limits = [values.new_empty(len(values), 3, 0)]
    ranks, codes, levels = [values[:, :0]], [values[:, :0]], []
    for head in heads:
        own = values[:, head.columns]
        if isinstance(head, ArgmaxHead):
            codes.append(own)
            levels += head.widths
        else:
            assert isinstance(head, GaussianHead)
            limits.append(head.read(own))
            ranks += [own] * isinstance(head, ProbitHead)
    lower, upper, log_jacobian = torch.cat(limits, 2).unbind(1)
    numbers = (torch.cat(part, 1).nan_to_num(-1).int() for part in (ranks, codes))
    starts = lower.shape[1] + torch.tensor([0, *levels]).cumsum(0)
    parts = lower, upper, *numbers, starts, (log_jacobian * (lower == upper)).sum(1)
    return Cells(*(np.array(part.numpy(force=True), order="C") for part in parts))
