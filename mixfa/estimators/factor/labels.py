"""Between the module's order of the loadings' rows and the table's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.estimators.factor.record import FactorFit
from mixfa.models.factor.layout import Layout


@dataclass(frozen=True)
class EntryLabels:
    """An entry is a row of the loadings: a column, or one level of a categorical column."""

    index: pd.Index  # the entries' labels, in the table's order
    order: np.ndarray  # where the module has each of them
    columns: list[Column]  # each one's column

    @classmethod
    def of(cls, fit: FactorFit) -> "EntryLabels":
        return cls.of_layout(fit.module.layout, fit.encoding.standalone)

    @classmethod
    def of_layout(cls, layout: Layout, modelled: list[Column]) -> "EntryLabels":
        order = layout.columns[layout.entry_place].argsort(stable=True).numpy(force=True)
        labels = [label for column in modelled for label in column.entry_labels]
        columns = [column for column in modelled for _ in column.entry_labels]
        return cls(pd.Index(labels, tupleize_cols=False), order, columns)

    def frame(self, matrix: Tensor, factors: list[str]) -> pd.DataFrame:
        """Label a tensor of (entries, factors)."""
        return pd.DataFrame(matrix.numpy(force=True)[self.order], self.index, factors)

    def square(self, matrix: Tensor) -> pd.DataFrame:
        """Label a tensor whose first rows and columns are the entries."""
        cells = matrix.numpy(force=True)[np.ix_(self.order, self.order)]
        return pd.DataFrame(cells, self.index, self.index)

    def largest_by_column(self, per_entry: pd.Series) -> pd.Series:
        """For each column, the largest value among its entries."""
        codes, names = pd.factorize(pd.Series([c.name for c in self.columns], dtype=object))
        return per_entry.groupby(codes).max().set_axis(names)
