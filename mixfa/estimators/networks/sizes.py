"""The sizes that follow from a table, so that a network's defaults need no tuning."""

import math
from dataclasses import dataclass

from torch import Tensor

from mixfa.data.schema.encoding import TableEncoding

_SAMPLED_ROWS = 20_000


def power_of_two(size: float, least: int, most: int) -> int:
    """The power of two nearest to ``size`` on a logarithmic scale, within these limits."""
    return min(most, max(least, 2 ** round(math.log2(size))))


@dataclass(frozen=True)
class TableShape:
    """The sizes of a table. ``n_values`` is the most distinct values in any numeric column."""

    n_rows: int
    n_columns: int
    n_numeric: int
    n_values: int

    @classmethod
    def of(cls, encoding: TableEncoding, values: Tensor, n_rows: int) -> "TableShape":
        """Measure a table of ``n_rows``, of which ``values`` may be a sample."""
        columns, sample = encoding.standalone, values[:: math.ceil(len(values) / _SAMPLED_ROWS)]
        numeric = [sample[:, at] for at, column in enumerate(columns) if not column.levels]
        n_values = max((len(cells[~cells.isnan()].unique()) for cells in numeric), default=0)
        return cls(n_rows, len(columns), len(numeric), n_values)

    def n_pieces(self, rows_in_each: int, most: int) -> int:
        """The number of knots or bins for each numeric column.

        There is one for every ``rows_in_each`` rows, up to ``most``. A wide table gets fewer, to
        bound their total, and so do columns with few distinct values.
        """
        affordable = 16 * most // max(1, self.n_numeric)
        count = max(8, min(most, self.n_rows // rows_in_each, affordable))
        return min(count, self.n_values + 4)  # with room for the tails
