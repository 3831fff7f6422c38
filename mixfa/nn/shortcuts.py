"""Direct connections between levels that exclude one another.

Hidden layers learn only slowly that a husband is never unmarried, since an error of one row in two
hundred costs almost no likelihood. But it is what a reader of synthetic rows notices first. So such
levels are also features of the last layer, whose weights on them start at the pairs' log ratios.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixfa.data.schema.encoding import TableEncoding
from mixfa.nn.layers import Readout
from mixfa.utils.chunks import row_slices
from mixfa.utils.column_mapping import ColumnMapping

_MAX_LEVELS = 512  # the most frequent are compared
_MAX_RATIO = 0.02  # of a pair's count, plus a half, to that under independence


class Exclusions(NamedTuple):
    """The levels that exclude some other level, and the pairs' log ratios, or 0 for the rest."""

    columns: Tensor  # (levels,)
    codes: Tensor
    log_ratios: Tensor  # (levels, levels)


def find_exclusions(encoding: TableEncoding, cells: Tensor, weights: Tensor) -> Exclusions:
    """Compare each pair's count with its expectation, in the rows that have both columns."""
    sizes = torch.tensor([len(column.levels) for column in encoding.modelled])
    columns = torch.repeat_interleave(sizes)
    codes = torch.arange(len(columns)) - (sizes.cumsum(0) - sizes)[columns]
    # Frequencies count as they stand, but no weight makes a row more evidence than the lightest.
    weights = weights / weights.min().clamp_min(weights.mean() / 100)
    totals = [
        own.nan_to_num(size).long().bincount(weights, size + 1)[:size]
        for own, size in zip(cells.T, sizes.tolist(), strict=True)
        if size
    ]
    kept = torch.cat([weights[:0], *totals]).argsort(descending=True, stable=True)[:_MAX_LEVELS]
    columns, codes = columns[kept], codes[kept]
    counts, margins, n_rows = weights.new_zeros(3, len(kept), len(kept))
    for rows in row_slices(len(cells), 4 * len(kept)):
        own, weight = cells[rows][:, columns], weights[rows]
        is_level, is_observed = (own == codes).to(weight), (~own.isnan()).to(weight)
        counts += is_level.T * weight @ is_level
        margins += is_level.T * weight @ is_observed
        n_rows += is_observed.T * weight @ is_observed
    expected = margins * margins.T / n_rows
    is_excluded = (counts + 0.5 < _MAX_RATIO * expected) & (columns[:, None] != columns)
    # A pair that never occurs is more often impossible than rare, so it gets less than a half.
    ratios = (counts + 0.05) / expected
    used = is_excluded.any(1)
    log_ratios = torch.where(is_excluded, ratios.log(), 0.0)[used][:, used]
    return Exclusions(columns[used], codes[used], log_ratios)


class Shortcuts(nn.Module):
    """From (rows, columns) to the indicators of some levels, which are 0 in a gap."""

    columns: Tensor
    codes: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("columns", torch.zeros(size, dtype=torch.long))
        self.register_buffer("codes", torch.zeros(size, dtype=torch.long))

    def forward(self, cells: Tensor) -> Tensor:
        return cells.index_select(1, self.columns) == self.codes

    @torch.no_grad()
    def connect(self, found: Exclusions, readout: Readout) -> None:
        """Take these levels, and set the weights of a ``readout`` whose features end with them."""
        self.columns, self.codes = found.columns, found.codes
        entries, weight = readout.likelihood.overview()["entries"], readout.linear.weight
        weight = weight[:, weight.shape[1] - len(self.columns) :]
        for column, code, log_ratios in zip(
            *(x.tolist() for x in found[:2]), found[2], strict=True
        ):
            if len(own := entries.iloc[column]) > 1:
                weight[own[code]] = log_ratios
            else:  # a binary column's one entry is the log-odds of its second level
                weight[own[0]] += (2 * code - 1) * log_ratios

    def warm_start(self, fitted: "Shortcuts", mapping: ColumnMapping) -> None:
        pairs = list(zip(fitted.columns.tolist(), fitted.codes.tolist(), strict=True))
        self.columns = self.columns.new_tensor([mapping.columns[column] for column, _ in pairs])
        self.codes = self.codes.new_tensor([mapping.levels[column][code] for column, code in pairs])
