"""Finding what the levels of one column, the *gate*, say for certain about the other columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixfa.data.constraints.evidence import is_convincing, log_chance_of_split, log_chance_of_subset
from mixfa.data.constraints.relations import LevelMap, LevelRanges, Relation, Skip, gate_levels
from mixfa.data.schema.columns import Column

_MIN_ROWS = 5
_SCREENED_PER_LEVEL = 32
_MAX_LOG_CHANCE_PER_LEVEL = -7.0  # so that a small level does not join a real pattern by chance


class Finding(NamedTuple):
    """A relation, and the log-probability of its holding between independent columns."""

    relation: Relation
    log_chance: float


class _Groups(NamedTuple):
    """The count and range of the observed cells at each level of the gate.

    The arrays are of shape (levels,) for one column, or (levels, columns) for several.
    """

    sizes: np.ndarray  # (levels,): the gate's rows, including those where a column has a gap
    counts: np.ndarray
    lows: np.ndarray  # NaN where the count is zero, as are the highs
    highs: np.ndarray

    @classmethod
    def of(cls, ordered: np.ndarray, sizes: np.ndarray) -> "_Groups":
        """Summarise (rows, columns) cells, sorted by the gate's levels of these ``sizes``."""
        present = np.flatnonzero(sizes)
        starts = (sizes.cumsum() - sizes)[present]
        counts = np.zeros((len(sizes), ordered.shape[1]), int)
        lows, highs = np.full((2, *counts.shape), np.nan)
        counts[present] = np.add.reduceat(~np.isnan(ordered), starts)
        lows[present] = np.fmin.reduceat(ordered, starts)
        highs[present] = np.fmax.reduceat(ordered, starts)
        return cls(sizes, counts, lows, highs)

    def suspects(self) -> list[int]:
        """The columns that are constant or empty at some level, or have disjoint ranges at two."""
        is_constant = ~(self.lows < self.highs) & (self.sizes > 1)[:, None]
        is_apart = np.fmin.reduce(self.highs) < np.fmax.reduce(self.lows)
        return np.flatnonzero(is_constant.any(0) | is_apart).tolist()

    def contenders(self, ordered: np.ndarray, n_columns: int) -> list[int]:
        """The columns that may have a convincing pattern, by bounds on the chance of each kind.

        In a wide table of sparse columns, most pairs have a pattern that is too small to count.
        """
        is_constant, n_rows, n_cells = self.lows == self.highs, self.sizes.sum(), self.counts.sum(0)
        commonest = np.where(is_constant, self.counts, 0).argmax(0)[None]
        value = np.take_along_axis(self.lows, commonest, 0)
        n_fixed = (self.counts * (is_constant & (self.lows == value))).sum(0)
        of_value = log_chance_of_subset(n_fixed, (ordered == value).sum(0), n_cells)
        of_gaps = log_chance_of_subset(self.sizes @ (self.counts == 0), n_rows - n_cells, n_rows)
        overlaps = (np.sort(self.highs, 0)[:-1] >= np.sort(self.lows, 0)[1:]).any(0)
        is_map = ~(self.lows < self.highs).any(0) | ~overlaps
        is_rare = is_convincing(np.minimum(of_value, of_gaps), n_columns)
        return np.flatnonzero((n_cells > 0) & (is_map | is_rare)).tolist()

    def of_column(self, index: int) -> "_Groups":
        return _Groups(self.sizes, self.counts[:, index], self.lows[:, index], self.highs[:, index])


def can_be_gate(column: Column, cells: np.ndarray) -> bool:
    """Whether it is discrete, or a non-negative number that is often zero."""
    return bool(column.levels) or ((cells == 0).sum() >= _MIN_ROWS and not (cells < 0).any())


def search_gate(
    gate: Column,
    gate_cells: np.ndarray,
    columns: Sequence[Column],
    numbers: np.ndarray,
    n_columns: int,
) -> Iterator[Finding]:
    """Find the relations of the ``columns`` to a gate that are convincing among ``n_columns``.

    ``numbers`` has the shape (rows, columns). It holds the values of the columns that are numbers,
    and the level positions of the rest.
    """
    levels = gate_levels(gate, gate_cells)
    (rows,) = np.nonzero(~np.isnan(levels))
    rows = rows[np.argsort(levels[rows].astype(np.int16), kind="stable")]
    codes = levels[rows].astype(int)
    sizes = np.bincount(codes, minlength=len(gate.levels) or 2)
    if not is_convincing(log_chance_of_split(sizes), n_columns):  # no pattern is less likely
        return

    # More rows can only widen the ranges, so a few rows of each level rule out most columns.
    is_screened = np.arange(len(rows)) - (sizes.cumsum() - sizes)[codes] < _SCREENED_PER_LEVEL
    few = _Groups.of(numbers[rows[is_screened]], sizes.clip(max=_SCREENED_PER_LEVEL))
    suspects = [i for i in few.suspects() if columns[i].name != gate.name]
    if not suspects:
        return
    ordered = numbers[:, suspects][rows]
    whole = _Groups.of(ordered, sizes)
    for index in whole.contenders(ordered, n_columns):
        column, groups = columns[suspects[index]], whole.of_column(index)
        related = (
            _lookup(gate, column, groups)
            or _fixed_value(gate, column, groups, ordered[:, index], codes)
            or _bins(gate, column, groups)
        )
        findings = filter(None, (related, _skip(gate, column, groups)))
        yield from (found for found in findings if is_convincing(found.log_chance, n_columns))


def _ranges(
    gate: Column, column: Column, lows: np.ndarray, highs: np.ndarray, bins: bool
) -> Relation:
    """Build the relation that confines the column at each level. NaN limits confine nothing."""
    names = (gate.name, (column.name,)) if bins else (column.name, (gate.name,))
    lows, highs = np.where(np.isnan(lows), -np.inf, lows), np.where(np.isnan(highs), np.inf, highs)
    return LevelRanges(*names, tuple(lows.tolist()), tuple(highs.tolist()), bins)


def _implying(gate: Column, column: Column, values: np.ndarray) -> Relation:
    """Build the relation by which each level implies its entry of ``values``, if not NaN."""
    if column.is_numeric:
        return _ranges(gate, column, values, values, bins=False)
    implied = np.nan_to_num(values, nan=-1).astype(int)
    return LevelMap(column.name, (gate.name,), tuple(implied.tolist()))


def _lookup(gate: Column, column: Column, groups: _Groups) -> Finding | None:
    """Detect that the column is constant at every level of the gate."""
    is_seen = groups.counts > 0
    if not gate.levels or (groups.lows < groups.highs).any():
        return None
    _, value_of_level = np.unique(groups.lows[is_seen], return_inverse=True)
    value_counts = np.bincount(value_of_level, groups.counts[is_seen])
    n_maps = is_seen.sum() * np.log(len(value_counts))
    return Finding(_implying(gate, column, groups.lows), n_maps + log_chance_of_split(value_counts))


def _fixed_value(
    gate: Column, column: Column, groups: _Groups, cells: np.ndarray, codes: np.ndarray
) -> Finding | None:
    """Detect that some levels of the gate imply a value that means "none" or "not applicable".

    That value is zero, or else one that occurs only at those levels. ``cells`` has the column's
    value in each row, and ``codes`` has the gate's level.
    """
    is_constant = groups.lows == groups.highs
    if not is_constant.any() or (column.is_numeric and len(column.levels) == 2):
        return None  # test items and dummies have many such implications, of no interest
    value = groups.lows[np.where(is_constant, groups.counts, 0).argmax()]
    n_equal, n_rows = int((cells == value).sum()), int(groups.counts.sum())
    is_fixed = is_constant & (groups.lows == value)
    is_exclusive = groups.counts[is_fixed].sum() == n_equal
    if not is_exclusive:
        chances = log_chance_of_subset(groups.counts, n_equal, n_rows)
        is_fixed &= chances < _MAX_LOG_CHANCE_PER_LEVEL
    if not is_fixed.any() or not (is_exclusive or (column.is_numeric and value == 0)):
        return None
    log_chance = float(log_chance_of_subset(groups.counts[is_fixed].sum(), n_equal, n_rows))
    if is_exclusive:
        log_chance += len(is_fixed) * np.log(2)  # correct for the choice among all sets of levels
    elif (is_mixed := groups.lows < groups.highs).any():
        # If zeros grow more frequent from level to level, the last may be all zeros by chance.
        zeros = np.bincount(codes, cells == value, len(is_fixed))
        nearest_rate = ((zeros + 0.5) / (groups.counts + 2))[is_mixed].max()
        log_chance = max(log_chance, groups.counts[is_fixed].sum() * np.log(nearest_rate))
    values = np.where(is_fixed, value, np.nan)
    if not column.is_numeric or not is_exclusive:
        return Finding(_implying(gate, column, values), log_chance)
    others = cells[(cells != value) & ~np.isnan(cells)]
    if not len(others) or others.min() < value < others.max():
        return None
    low, high = (others.min(), np.nan) if value < others.min() else (np.nan, others.max())
    limits = np.where(is_fixed, value, low), np.where(is_fixed, value, high)
    return Finding(_ranges(gate, column, *limits, bins=False), log_chance)


def _bins(gate: Column, column: Column, groups: _Groups) -> Finding | None:
    """Detect that the gate's levels are non-overlapping ranges of the column."""
    order = np.argsort(groups.lows)[: int((groups.counts > 0).sum())]
    if not gate.levels or column.levels or len(order) < 2:
        return None  # between discrete columns, it is a lookup the other way round
    if (groups.highs[order[:-1]] >= groups.lows[order[1:]]).any():
        return None
    lows, highs = groups.lows.copy(), groups.highs.copy()
    lows[order[0]], highs[order[-1]] = -np.inf, np.inf
    log_chance = log_chance_of_split(groups.counts) - log_chance_of_split(np.ones(len(order)))
    return Finding(_ranges(gate, column, lows, highs, bins=True), log_chance)


def _skip(gate: Column, column: Column, groups: _Groups) -> Finding | None:
    """Detect that the column is always empty at some levels of the gate."""
    n_rows = int(groups.sizes.sum())
    n_gaps = n_rows - int(groups.counts.sum())
    is_empty = (groups.counts == 0) & (groups.sizes > 0)
    if not is_empty.any():
        return None
    is_empty &= log_chance_of_subset(groups.sizes, n_gaps, n_rows) < _MAX_LOG_CHANCE_PER_LEVEL
    log_chance = float(log_chance_of_subset(groups.sizes[is_empty].sum(), n_gaps, n_rows))
    levels = tuple(np.flatnonzero(is_empty).tolist())
    return Finding(Skip(column.name, (gate.name,), levels, declared=False), log_chance)
