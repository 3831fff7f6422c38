"""Finding a battery's full scale of numeric answers, some of which an item may never show."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.columns import Column
from mixfa.data.schema.scales import MAX_SCALE_POINTS

_MAX_POINT = 100  # as in 0, 25, 50, 75, 100
_MIN_LONG_RANGE = 7  # on a scale this long, items often lack an answer at either end


@dataclass
class _Items:
    """Columns on one scale: their positions, their answers, and the stems of their names."""

    positions: list[int]
    points: set[float]
    stems: set[str]
    specific_stems: set[str]

    def add(self, other: "_Items") -> None:
        self.positions += other.positions
        self.points |= other.points
        self.stems |= other.stems
        self.specific_stems |= other.specific_stems


def with_shared_points(columns: Sequence[Column], stems: Stems) -> list[Column]:
    """Record the battery's whole ``scale`` in each numeric item that lacks some of its answers."""
    revised = list(columns)
    for positions in _neighbourhoods(columns, stems):
        for battery in _batteries(columns, positions, stems):
            scale = tuple(sorted(battery.points))
            for position in battery.positions:
                revised[position] = columns[position].on_scale(scale)
    return revised


def _neighbourhoods(columns: Sequence[Column], stems: Stems) -> list[list[int]]:
    """Group the positions of the numeric items that are adjacent, or whose names share a stem."""
    groups: list[list[int]] = []
    by_stem: dict[Hashable, list[int]] = {}
    current = None
    for position, column in enumerate(columns):
        if not _is_item(column):
            current = current if column.kind == "ignore" else None
            continue
        stem = stems.shared.get(column.name)
        if (current := by_stem.get(stem, current)) is None:
            groups.append(current := [])
        current.append(position)
        if stem:
            by_stem[stem] = current
    return groups


def _is_item(column: Column) -> bool:
    """Test whether a column's levels are small whole numbers in increasing order."""
    levels = column.levels if column.is_numeric else ()
    are_points = all(abs(level) <= _MAX_POINT and level == int(level) for level in levels)
    return bool(levels) and are_points and list(levels) == sorted(levels)


def _batteries(columns: Sequence[Column], positions: list[int], stems: Stems) -> list[_Items]:
    """Divide neighbouring items into batteries, starting from the most common range of answers.

    A group counts as a battery only if two of its items share a stem, or if it has at least three
    items and its first range is shared by two or more.
    """
    by_range = defaultdict(list)
    for position in positions:
        by_range[columns[position].levels[0], columns[position].levels[-1]].append(position)
    found: list[tuple[_Items, bool]] = []
    for low, high in sorted(by_range, key=lambda x: (-len(by_range[x]), x[0] - x[1])):
        members = [columns[position] for position in by_range[low, high]]
        items = _Items(
            by_range[low, high],
            {level for column in members for level in column.levels},
            {stems.shared[c.name] for c in members if c.name in stems.shared},
            {stems.specific[c.name] for c in members if c.name in stems.specific},
        )
        if battery := next((battery for battery, _ in found if _belong(items, battery)), None):
            battery.add(items)
        else:
            found.append((items, len(members) > 1))

    def is_supported(battery: _Items, has_equal_ranges: bool) -> bool:
        n_with_stem = sum(columns[i].name in stems.shared for i in battery.positions)
        return (has_equal_ranges and len(battery.positions) > 2) or len(battery.stems) < n_with_stem

    short = [(battery, flag) for battery, flag in found if len(battery.points) <= MAX_SCALE_POINTS]
    return [battery for battery, flag in short if is_supported(battery, flag)]


def _belong(items: _Items, battery: _Items) -> bool:
    """Test whether items with one range of answers belong to the battery or to another scale.

    The evidence is how the two ranges overlap, whether the items lie among the battery's columns,
    and whether their names share a stem with the battery's.
    """
    low, high, first, last = (end(x.points) for x in (items, battery) for end in (min, max))
    overlap = min(high, last) - max(low, first)
    if overlap <= 0 or len(items.points | battery.points) > MAX_SCALE_POINTS:
        return False
    is_inside = min(battery.positions) < items.positions[0] < max(battery.positions)
    same_instrument = bool(items.specific_stems & battery.specific_stems)
    is_related, same_stem = is_inside or same_instrument, bool(items.stems & battery.stems)
    is_nested = first <= low and high <= last
    if {(low, high), (first, last)} & {(0, 1), (1, 2)}:  # the usual codes of any binary column
        return same_instrument and (low == first or len(items.positions) < len(battery.positions))
    if low == first:
        return is_nested or is_related or same_stem or low > 1
    if max(low, first) > 1:  # no scale starts there, so the lowest answers went unused
        is_pair = len(items.points) == 2
        return is_related or same_stem or high == last or (is_nested and not is_pair)
    if overlap >= _MIN_LONG_RANGE:
        return True
    if high == last:
        return is_nested or is_related or same_stem or len(items.positions) > 1
    # Several items from 1 to 4 beside some from 0 to 3, or from 0 to 10, are a separate scale.
    return is_nested and is_related and len(items.positions) < min(3, len(battery.positions))
