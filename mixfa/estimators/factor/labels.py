"""Labels for the rows of the loadings and for the groups, which a module knows by position."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.factor.record import FactorFit
from mixfa.models.factor.layout import Layout


@dataclass(frozen=True)
class EntryLabels:
    """An entry is a row of the loadings: a column, or one level of a categorical column."""

    index: pd.Index  # the entries' labels, in the table's order
    order: np.ndarray  # the position of each entry in the module
    columns: list[Column]  # the column of each entry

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
        """Find the largest value among each column's entries."""
        codes, names = pd.factorize(pd.Series([c.name for c in self.columns], dtype=object))
        return per_entry.groupby(codes).max().set_axis(names)


def group_column(encoding: TableEncoding) -> tuple[int, Column] | None:
    """Find the position in the tensor and the column that give the groups, if there are any."""
    covariates = getattr(encoding, "covariates", ())  # they have the kind "segment" too
    given = ((i, c) for i, c in enumerate(encoding.modelled) if c.kind == "segment")
    return next(((i, c) for i, c in given if c.name not in covariates), None)


def group_names(encoding: TableEncoding) -> list[Hashable]:
    """List the groups, with the reference first. A fit without groups has none."""
    found = group_column(encoding)
    return list(found[1].levels) if found else []


def rows_with_answers(encoding: TableEncoding, values: Tensor, index: pd.Index) -> Tensor:
    """Mark the rows that have a cell other than their group. Each of them must have a group."""
    is_observed = ~values.isnan()
    if (found := group_column(encoding)) is None:
        return is_observed.any(1)
    has_group = is_observed[:, found[0]]
    has_answers = is_observed.sum(1) > has_group
    if len(unknown := (has_answers & ~has_group).nonzero()):
        raise DataError(
            f"The group {found[1].name!r} is missing in {len(unknown)} rows, first in row "
            f"{index[int(unknown[0])]}. Leave them out, or give them a group of their own."
        )
    return has_answers
