"""The table in numeric form, with one column for each entry (each row of the loadings).

A continuous column gives its standardised value, a binary or ordinal column the position of its
level, and a categorical column one indicator for each level. Starting values, parallel analysis and
the tests of fit all work from the correlations of these entries.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.correlations import PairMoments
from mixfa.models.factor.layout import Layout
from mixfa.models.factor.protocol import FactorModule
from mixfa.utils.chunks import CHUNK_ELEMENTS, row_slices


def entry_chunks(
    standard: Tensor, codes: Tensor, layout: Layout, copies: int = 1
) -> Iterator[tuple[slice, Tensor]]:
    """Yield a slice of rows and their (rows, entries) values, with NaN in missing cells.

    ``standard`` holds the standardised continuous columns, and ``codes`` the discrete ones. Chunks
    are small enough for the caller to make ``copies`` copies of one.
    """
    elements_per_row = copies * (sum(layout.levels) + layout.n_continuous)
    column = layout.entry_place[layout.n_continuous :] - layout.n_continuous
    entry_index = torch.arange(len(column), device=column.device) + layout.n_continuous
    # A missing cell has the slot after the last level's.
    slope, entry = pad(layout.level_slope, (0, 1), value=torch.nan), pad(layout.level_entry, (0, 1))
    for rows in row_slices(len(codes), elements_per_row, CHUNK_ELEMENTS):
        slots = layout.level_slots(codes[rows])
        entries = slope.take(slots).to(codes.dtype)
        if layout.has_categorical:
            entries = entries[:, column] * (entry.take(slots)[:, column] == entry_index)
        yield rows, torch.cat([standard[rows], entries], 1)


def entry_moments(
    standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout
) -> PairMoments:
    """Accumulate the sums for each pair of entries, over the rows in which both are observed."""
    moments = PairMoments(len(layout.entry_place), sample_weight)
    for rows, entries in entry_chunks(standard, codes, layout):
        moments.add(entries, sample_weight[rows])
    return moments


def pairwise_correlation(
    standard: Tensor, codes: Tensor, sample_weight: Tensor, layout: Layout
) -> tuple[Tensor, Tensor]:
    """Return the entries' pairwise-complete Pearson correlations, and their standard deviations.

    A pair gets NaN if either entry is constant in the rows that have both.
    """
    return entry_moments(standard, codes, sample_weight, layout).correlation()


@dataclass(frozen=True)
class EntryTable:
    """A table of entries with its row weights, on the CPU.

    Indicators of levels are built only for the rows that are requested, so this takes no more
    memory than the encoded table.
    """

    standard: Tensor  # (rows, continuous columns)
    codes: Tensor  # (rows, discrete columns)
    weights: Tensor  # (rows,): the row weights, which sum to the sample size
    layout: Layout

    @classmethod
    def of(cls, model: FactorModule, values: Tensor, sample_weight: Tensor) -> "EntryTable":
        """Build it from the encoded table that the model takes."""
        standard, codes = (part.detach().cpu() for part in model.split(values))
        return cls(standard, codes, sample_weight.cpu(), copy.deepcopy(model.layout).cpu())

    @property
    def n_rows(self) -> float:
        return float(self.weights.sum())

    @property
    def has_gaps(self) -> bool:
        return bool(self.standard.isnan().any() or self.codes.isnan().any())

    @property
    def column_of_entry(self) -> Tensor:
        return self.layout.entry_place

    @cached_property
    def moments(self) -> PairMoments:
        return entry_moments(self.standard, self.codes, self.weights, self.layout)

    @cached_property
    def independent(self) -> Tensor:
        """The indices of a linearly independent set of entries.

        A categorical column's indicators sum to one, so its most frequent level is left out.
        """
        kept = torch.ones_like(self.column_of_entry, dtype=torch.bool)
        counts, first = self.moments.sums.diagonal(), 0
        for width in self.layout.widths:
            if width > 1:
                kept[first + counts[first : first + width].argmax()] = False
            first += width
        return kept.nonzero()[:, 0]

    @property
    def same_column(self) -> Tensor:
        """A square mask of the pairs of ``independent`` entries that belong to one column."""
        columns = self.column_of_entry[self.independent]
        return columns[:, None] == columns

    def among_independent(self, matrix: Tensor) -> Tensor:
        """Restrict an (entries, entries) matrix to the ``independent`` entries."""
        return matrix[self.independent[:, None], self.independent]

    def entries(self, rows: Tensor) -> Tensor:
        """Return the ``independent`` entries of these rows, with NaN in missing cells."""
        chunks = entry_chunks(self.standard[rows], self.codes[rows], self.layout)
        return torch.cat([entries[:, self.independent] for _, entries in chunks])
