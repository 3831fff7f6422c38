"""A table with one numeric column for each row of the loadings, as tests of fit read it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.correlations import PairMoments
from mixfa.models.factor.layout import Layout
from mixfa.utils.chunks import CHUNK_ELEMENTS, rows_per_chunk


def entry_chunks(
    standard: Tensor, codes: Tensor, layout: Layout, copies: int = 1
) -> Iterator[tuple[slice, Tensor]]:
    """Yield a slice of rows and their (rows, entries) values, with NaN in missing cells.

    ``standard`` holds the standardised continuous columns, and ``codes`` the discrete ones. Chunks
    are small enough for the caller to make ``copies`` copies of one.
    """
    step = rows_per_chunk(copies * (sum(layout.levels) + layout.n_continuous), CHUNK_ELEMENTS)
    column = layout.entry_place[layout.n_continuous :] - layout.n_continuous
    entry_index = torch.arange(len(column), device=column.device) + layout.n_continuous
    # A missing cell has the slot after the last level's.
    slope, entry = pad(layout.level_slope, (0, 1), value=torch.nan), pad(layout.level_entry, (0, 1))
    for start in range(0, len(codes), step):
        rows = slice(start, start + step)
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


class _Model(Protocol):
    @property
    def layout(self) -> Layout: ...

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class EntryTable:
    """Standardised values, level positions and level indicators, on the CPU.

    Indicators are made only for the rows that are asked for, so memory stays that of the table.
    """

    standard: Tensor  # (rows, continuous columns)
    codes: Tensor  # (rows, discrete columns)
    weights: Tensor  # (rows,), adding up to the sample size
    layout: Layout

    @classmethod
    def of(cls, model: _Model, values: Tensor, weights: Tensor) -> "EntryTable":
        """From the encoded table that the model takes."""
        standard, codes = (part.detach().cpu() for part in model.split(values))
        return cls(standard, codes, weights.cpu(), copy.deepcopy(model.layout).cpu())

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
        """The entries but for each categorical column's commonest level, which the rest imply."""
        kept = torch.ones_like(self.column_of_entry, dtype=torch.bool)
        counts, first = self.moments.sums.diagonal(), 0
        for width in self.layout.widths:
            if width > 1:
                kept[first + counts[first : first + width].argmax()] = False
            first += width
        return kept.nonzero()[:, 0]

    @property
    def same_column(self) -> Tensor:
        """Which pairs of the ``independent`` entries belong to one column."""
        columns = self.column_of_entry[self.independent]
        return columns[:, None] == columns

    def among_independent(self, matrix: Tensor) -> Tensor:
        """The rows and columns of an (entries, entries) matrix that ``independent`` names."""
        return matrix[self.independent[:, None], self.independent]

    def entries(self, rows: Tensor) -> Tensor:
        """The ``independent`` entries of these rows, with NaN in gaps."""
        chunks = entry_chunks(self.standard[rows], self.codes[rows], self.layout)
        return torch.cat([entries[:, self.independent] for _, entries in chunks])
