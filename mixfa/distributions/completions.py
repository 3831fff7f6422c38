"""Rows of a mixed Grassmann distribution, grouped for the sum over their missing binary cells."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mixfa.utils.chunks import rows_per_chunk
from mixfa.utils.distinct import distinct_rows


@dataclass(frozen=True)
class Completions:
    """A chunk of rows that each have m missing binary cells, and so 2^m possible completions."""

    rows: Tensor  # (rows,): their positions in the table
    real: Tensor  # (rows, p), zero where missing
    known: Tensor  # (rows, q): the binary cells, zero where missing
    gaps: Tensor  # (rows, m): the indices of the missing binary variables
    patterns: Tensor  # (patterns, p): the distinct masks of observed real cells
    pattern: Tensor  # (rows,): each row's index into ``patterns``

    def states(self) -> Tensor:
        """Return the state index of each completion, of shape (rows, 2^m).

        In completion number c, the missing variable ``gaps[:, k]`` takes the value of bit k of c.
        """
        positions = torch.arange(self.known.shape[1], device=self.known.device)
        states = (self.known.long() << positions).sum(1, keepdim=True)
        for gap in self.gaps.T:
            states = torch.cat([states, states + (1 << gap[:, None])], 1)
        return states


def group_rows(values: Tensor, n_real: int) -> list[Completions]:
    """Group (rows, p + q) ``values`` by their number of missing binary cells, in bounded chunks."""
    missing = values[:, n_real:].isnan()
    counts, groups = missing.sum(1), []
    for count in counts.unique().tolist():
        chunk_rows = rows_per_chunk(2**count + values.shape[1] ** 2)
        for rows in (counts == count).nonzero()[:, 0].split(chunk_rows):
            real, known = values[rows, :n_real], values[rows, n_real:].nan_to_num()
            examples, pattern = distinct_rows(real.isnan())
            gaps = missing[rows].nonzero()[:, 1].view(len(rows), count)
            observed = ~real[examples].isnan()
            groups.append(Completions(rows, real.nan_to_num(), known, gaps, observed, pattern))
    return groups
