"""The values that each cell of some rows may still take, as relations narrow them down."""

from collections.abc import Hashable, Mapping

import numpy as np

from mixfa.data.constraints.supports import Support
from mixfa.data.schema.columns import Column


class Domains:
    """An interval for each numeric cell, and a set of levels for each discrete one.

    The domain of an observed cell is its value. A restriction never empties a domain, so rows that
    contradict a relation keep their observed cells.

    Either kind of column can be treated as the other. A discrete column whose levels are numbers
    has an interval, and a numeric column has two levels: zero, and above zero.

    Parameters
    ----------
    columns, supports : mapping
        By name, each column and the support of each numeric one.
    cells : mapping of name to ndarray of shape (rows,)
        The encoded cells of the columns to follow, with NaN in gaps.

    Attributes
    ----------
    changed : set
        The names of the columns that were narrowed since it was last cleared.
    """

    def __init__(
        self,
        columns: Mapping[Hashable, Column],
        supports: Mapping[Hashable, Support],
        cells: Mapping[Hashable, np.ndarray],
    ) -> None:
        self.columns, self.supports, self.cells = columns, supports, cells
        self.changed: set[Hashable] = set()
        self._allowed: dict[Hashable, np.ndarray] = {}
        self._ends: dict[Hashable, np.ndarray] = {}
        for name, values in cells.items():
            is_gap = np.isnan(values)
            if levels := columns[name].levels:
                self._allowed[name] = is_gap[:, None] | (values[:, None] == np.arange(len(levels)))
            else:
                ends = supports[name].clip(np.array([[-np.inf], [np.inf]]))
                self._ends[name] = np.where(is_gap, ends, values)

    def interval(self, name: Hashable) -> np.ndarray:
        """The least and the greatest value of each cell, as (2, rows)."""
        if name in self._ends:
            return self._ends[name]
        values = np.where(self._allowed[name], self.columns[name].level_values, np.nan)
        return np.stack([np.nanmin(values, 1), np.nanmax(values, 1)])

    def levels(self, name: Hashable) -> np.ndarray:
        """Which levels each cell may take, as (rows, levels)."""
        if name in self._allowed:
            return self._allowed[name]
        low, high = self._ends[name]
        return np.stack([low <= 0, high > 0], 1)

    def restrict_interval(self, name: Hashable, low: np.ndarray, high: np.ndarray) -> None:
        """Narrow each domain to these (rows,) limits, or to its nearest value if they miss it.

        A limit of NaN restricts nothing.
        """
        if name in self._allowed:
            values = self.columns[name].level_values
            distance = np.fmax(np.fmax(low[:, None] - values, values - high[:, None]), 0.0)
            distance = np.where(self._allowed[name], distance, np.inf)
            tolerance = 1e-6 * np.ptp(values)
            self.restrict_levels(name, distance <= distance.min(1, keepdims=True) + tolerance)
            return
        old_low, old_high = self._ends[name]
        low, high = self.supports[name].round_inwards(low, high)
        new_low = np.fmin(np.fmax(old_low, low), old_high)
        new_high = np.fmax(np.fmin(old_high, high), new_low)
        if (new_low > old_low).any() or (new_high < old_high).any():
            self._ends[name] = np.stack([new_low, new_high])
            self.changed.add(name)

    def restrict_levels(self, name: Hashable, allowed: np.ndarray) -> None:
        """Narrow each domain to the (rows, levels) mask, unless that would leave it empty."""
        old = self.levels(name)
        new = old & allowed
        new = np.where(new.any(1, keepdims=True), new, old)
        if np.array_equal(new, old):
            return
        if name in self._allowed:
            self._allowed[name] = new
            self.changed.add(name)
        else:
            least = self.supports[name].step or np.finfo(np.float32).tiny
            low, high = np.where(new[:, 0], np.nan, least), np.where(new[:, 1], np.nan, 0.0)
            self.restrict_interval(name, low, high)

    def nearest(self, name: Hashable, proposals: np.ndarray) -> np.ndarray:
        """The encoded value in each cell's domain that is nearest to its (rows,) proposal."""
        if name in self._ends:
            return self.supports[name].round(proposals).clip(*self._ends[name])
        distance = np.abs(np.arange(self._allowed[name].shape[1]) - proposals[:, None])
        return np.where(self._allowed[name], distance, np.inf).argmin(1).astype(float)

    def fix(self, name: Hashable, proposals: np.ndarray) -> np.ndarray:
        """Narrow each cell's domain to its `nearest` value, and return those."""
        values = self.nearest(name, proposals)
        if name in self._ends:
            self._ends[name] = np.stack([values, values])
        else:
            self._allowed[name] = values[:, None] == np.arange(self._allowed[name].shape[1])
        self.changed.add(name)
        return values

    def determined(self, name: Hashable) -> np.ndarray:
        """The encoded value of each cell that has only one left, and NaN elsewhere."""
        if name in self._ends:
            low, high = self._ends[name]
            return np.where(low == high, low, np.nan)
        allowed = self._allowed[name]
        return np.where(allowed.sum(1) == 1, allowed.argmax(1), np.nan)
