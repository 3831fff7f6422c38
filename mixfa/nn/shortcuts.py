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

_MAX_LEVELS = 512  # only this many of the most frequent levels are compared
_MAX_RATIO = 0.02  # of a pair's count plus a half to its expected count under independence


class Exclusions(NamedTuple):
    """The levels that exclude some other level, and the pairs' log ratios, or 0 for the rest."""

    columns: Tensor  # (levels,)
    codes: Tensor
    log_ratios: Tensor  # (levels, levels)


def find_exclusions(encoding: TableEncoding, cells: Tensor, sample_weight: Tensor) -> Exclusions:
    """Compare each pair's count with its expectation, in the rows that have both columns."""
    sizes = torch.tensor([len(column.levels) for column in encoding.modelled])
    columns = torch.repeat_interleave(sizes)
    codes = torch.arange(len(columns)) - (sizes.cumsum(0) - sizes)[columns]
    # The lightest row counts as one observation, unless it is under a hundredth of the mean.
    sample_weight = sample_weight / sample_weight.min().clamp_min(sample_weight.mean() / 100)
    totals = [
        column.nan_to_num(size).long().bincount(sample_weight, size + 1)[:size]
        for column, size in zip(cells.T, sizes.tolist(), strict=True)
        if size
    ]
    by_frequency = torch.cat([sample_weight[:0], *totals]).argsort(descending=True, stable=True)
    kept = by_frequency[:_MAX_LEVELS]
    columns, codes = columns[kept], codes[kept]
    counts, margins, n_rows = sample_weight.new_zeros(3, len(kept), len(kept))
    for rows in row_slices(len(cells), 4 * len(kept)):
        part, weight = cells[rows][:, columns], sample_weight[rows]
        is_level, is_observed = (part == codes).to(weight), (~part.isnan()).to(weight)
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

    def __init__(self, size: int) -> None:
        super().__init__()
        self.columns: Tensor = nn.Buffer(torch.zeros(size, dtype=torch.long))
        self.codes: Tensor = nn.Buffer(torch.zeros(size, dtype=torch.long))

    def forward(self, cells: Tensor) -> Tensor:
        return cells.index_select(1, self.columns) == self.codes

    @torch.no_grad()
    def connect(self, found: Exclusions, readout: Readout) -> None:
        """Adopt these levels, and start their weights in ``readout`` at the pairs' log ratios.

        The indicators must be the last of the readout's features.
        """
        self.columns, self.codes = found.columns, found.codes
        weight = readout.linear.weight
        weight = weight[:, weight.shape[1] - len(self.columns) :]
        for column, code, log_ratios in zip(*found, strict=True):
            if len(entries := readout.likelihood._entries[column]) > 1:
                weight[entries[code]] = log_ratios
            else:  # a binary column's one entry is the log-odds of its second level
                weight[entries[0]] += (2 * code - 1) * log_ratios

    def warm_start(self, fitted: "Shortcuts", mapping: ColumnMapping) -> None:
        pairs = list(zip(fitted.columns.tolist(), fitted.codes.tolist(), strict=True))
        self.columns = self.columns.new_tensor([mapping.columns[column] for column, _ in pairs])
        self.codes = self.codes.new_tensor([mapping.levels[column][code] for column, code in pairs])
