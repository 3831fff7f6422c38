"""Rows of a mixed Grassmann distribution, grouped for the sum over their missing binary cells."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.utils.chunks import CHUNK_ELEMENTS
from mixfa.utils.distinct import distinct_rows


@dataclass(frozen=True)
class Completions:
    """A chunk of rows that lack equally many binary cells."""

    rows: Tensor
    real: Tensor  # (rows, p), zero where missing
    known: Tensor  # (rows, q), zero where missing
    gaps: Tensor  # (rows, missing): which binary variables
    patterns: Tensor  # the distinct masks of observed real cells
    pattern: Tensor  # row -> pattern

    def states(self) -> Tensor:
        """(rows, 2^missing): the number of each completed state."""
        places = torch.arange(self.known.shape[1], device=self.known.device)
        states = (self.known.long() << places).sum(1, keepdim=True)
        for gap in self.gaps.T:
            states = torch.cat([states, states + (1 << gap[:, None])], 1)
        return states


def group_rows(values: Tensor, n_real: int) -> list[Completions]:
    missing = values[:, n_real:].isnan()
    counts, groups = missing.sum(1), []
    for count in counts.unique().tolist():
        step = max(1, CHUNK_ELEMENTS // (2**count + values.shape[1] ** 2))
        for rows in (counts == count).nonzero()[:, 0].split(step):
            real, known = values[rows, :n_real], values[rows, n_real:].nan_to_num()
            examples, pattern = distinct_rows(real.isnan())
            gaps = missing[rows].nonzero()[:, 1].view(len(rows), count)
            groups.append(
                Completions(rows, real.nan_to_num(), known, gaps, ~real[examples].isnan(), pattern)
            )
    return groups
