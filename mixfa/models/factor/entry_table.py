"""A table with one numeric column for each row of the loadings, as tests of fit read it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from mixfa.models.conjugate.moments import entry_chunks, entry_moments
from mixfa.models.correlations import PairMoments
from mixfa.models.factor.layout import Layout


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
