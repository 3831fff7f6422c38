"""Recognising items on a long rating scale, such as 0 to 10, that look like counts one by one."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.names import Stems, is_plural, names_a_count
from mixfa.data.schema.columns import CONTINUOUS, Column, as_floats, is_numpy_number
from mixfa.data.schema.inference import MAX_RATING_SKEW, describe_column, skewness

_LOWEST, _HIGHEST = -5, 10  # the extreme answers of the usual long scales
# An item shows that its scale is long if it has this many distinct answers, over this range.
_MIN_RATING_POINTS, _MIN_RATING_RANGE = 5, 6
_LOWEST_CODE = 55  # values from here up are taken as missing-value codes
_MIN_HEAP = 3  # the fewest cells at the top answer that count as a ceiling effect
_MIN_AT_TEN = 4  # this many items with a maximum of exactly 10 are unlikely to be counts
_MIN_RELATIVE_CORRELATION = 0.4
_MAX_COMPARED = 10


@dataclass(frozen=True)
class _Item:
    """A column of whole numbers that fit on a rating scale."""

    position: int
    name: Hashable
    low: float
    high: float
    is_rating: bool  # judged alone: it has no long right tail, or piles up at its top answer


def with_ratings_as_ordinal(
    columns: Sequence[Column], frame: pd.DataFrame, stems: Stems, settled: Collection[Hashable]
) -> list[Column]:
    """Retype as ordinal the inferred continuous columns that belong with rating items.

    A column qualifies if its name shares a specific stem with a family of ratings, or if it is
    adjacent to ratings and behaves like them. A column whose name suggests a count never does.
    """
    present = [c for c in columns if c.kind != "ignore" and c.name in frame]
    open_names = {c.name for c in present if c.kind in CONTINUOUS and c.name not in settled}
    if not open_names:
        return list(columns)
    items, families, n_unlimited = [], defaultdict(list), Counter[str]()
    for position, column in enumerate(present):
        numbers = _numbers(column, frame[column.name]) if column.is_numeric else np.empty(0)
        items.append(item := _as_item(position, column, numbers))
        if (stem := stems.specific.get(column.name)) and item:
            families[stem].append(item)
        elif stem:
            n_unlimited[stem] += _passes_the_top(numbers)
    ratings: set[Hashable] = set()
    counts: set[Hashable] = set()
    for stem, family in families.items():
        if n_unlimited[stem] > (len(family) > _MIN_AT_TEN):  # in a long battery, one may be a typo
            counts.update(item.name for item in family)
        elif _top_answer(family) or sum(x.is_rating for x in family) >= max(2, len(family) / 2):
            ratings.update(item.name for item in family)
    undecided = open_names - ratings - counts
    for _, adjacent in groupby(items, bool):
        run = [item for item in adjacent if item]
        ratings.update(_belonging(run, undecided, frame, stems))
    retyped = {name for name in ratings & open_names if not names_a_count(name)}
    return [describe_column(frame[c.name], "ordinal") if c.name in retyped else c for c in columns]


def _as_item(position: int, column: Column, numbers: np.ndarray) -> _Item | None:
    """Summarise a column as a possible rating item, or return None if its values cannot be one."""
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or (numbers != numbers.round()).any():
        return None
    low, high = numbers.min(), numbers.max()
    if low < _LOWEST or high > _HIGHEST or high - low > _HIGHEST:
        return None
    counts = np.bincount((numbers - low).astype(int))
    n_points, span = np.count_nonzero(counts), high - min(low, 1)
    is_long = n_points >= _MIN_RATING_POINTS and span >= _MIN_RATING_RANGE
    has_ceiling = is_long and counts[-1] >= max(_MIN_HEAP, counts[-3:-1].mean())
    is_rating = has_ceiling or (is_long and skewness(numbers) < MAX_RATING_SKEW)
    return _Item(position, column.name, low, high, bool(is_rating))


def _numbers(column: Column, cells: pd.Series) -> np.ndarray:
    if is_numpy_number(cells.dtype):
        return as_floats(cells)
    return column.as_numbers(column.encode(cells)[0])


def _passes_the_top(numbers: np.ndarray) -> bool:
    """Test for values beyond any rating scale, other than missing codes such as 77 and 99."""
    return bool(((numbers > _HIGHEST) & (numbers < _LOWEST_CODE)).any())


def _top_answer(items: list[_Item]) -> float | None:
    """Return the highest answer of the items' common scale, or None if there is no sign of one."""
    if sum(item.high == _HIGHEST for item in items) >= max(_MIN_AT_TEN, len(items) / 2):
        return _HIGHEST
    tops, n_items = np.unique([x.high for x in items if x.is_rating], return_counts=True)
    # Among very many counts, a few look like ratings by chance.
    return tops[-1] if (n_items >= max(2, len(items) / 10)).any() else None


def _belonging(
    run: list[_Item], candidates: Collection[Hashable], frame: pd.DataFrame, stems: Stems
) -> list[Hashable]:
    """List the ``candidates`` in a run of adjacent columns that behave like the run's ratings.

    Such a column stays within the ratings' range, has a stem if most of them do, and correlates
    with them. If it lies outside them and not among them, its name must not be a plural.
    """
    if not any(item.name in candidates for item in run) or (top := _top_answer(run)) is None:
        return []
    ratings = [item for item in run if item.is_rating or item.high == top]
    lowest = min(item.low for item in ratings)
    have_stems = 2 * sum(item.name in stems.shared for item in ratings) > len(ratings)
    return [
        item.name
        for item in run
        if item.name in candidates
        and (lowest if lowest <= 1 else 0) <= item.low
        and item.high <= top
        and (item.name in stems.shared or not have_stems)
        and (ratings[0].position < item.position < ratings[-1].position or not is_plural(item.name))
        and _correlates(item, ratings, frame)
    ]


def _correlates(item: _Item, ratings: list[_Item], frame: pd.DataFrame) -> bool:
    """Test whether an item correlates with the nearest ratings about as they do with each other."""
    others = (other for other in ratings if other is not item)
    nearest = sorted(others, key=lambda other: abs(other.position - item.position))
    cells = [frame[other.name] for other in (item, *nearest[:_MAX_COMPARED])]
    numbers = np.column_stack([pd.to_numeric(x.astype(object), errors="coerce") for x in cells])
    strength = np.nan_to_num(pd.DataFrame(numbers).corr().abs().to_numpy())
    np.fill_diagonal(strength, 0)
    usual = np.median(strength[1:, 1:].max(1))
    return bool(strength[0].max() >= _MIN_RELATIVE_CORRELATION * usual)
