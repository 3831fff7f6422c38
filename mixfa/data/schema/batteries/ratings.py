"""Finding the items of a long rating scale, such as 0 to 10, that alone would pass for counts."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.names import Stems, is_plural, names_a_count
from mixfa.data.schema.columns import CONTINUOUS, Column, is_numpy_number
from mixfa.data.schema.inference import MAX_RATING_SKEW, describe_column, skewness

_LOWEST, _HIGHEST = -5, 10  # answers of the usual long scales
_MIN_RATING_POINTS, _MIN_RATING_RANGE = 5, 6  # in an item that proves its scale to be long
_LOWEST_CODE = 55
_MIN_HEAP = 3  # cells at the top answer
_MIN_AT_TEN = 4  # items that all stop at 10, which counts would not do
_MIN_RELATIVE_CORRELATION = 0.4
_MAX_COMPARED = 10


@dataclass(frozen=True)
class _Item:
    """A column of whole numbers that fit on a rating scale."""

    position: int
    name: Hashable
    low: float
    high: float
    is_rating: bool  # by its own shape: it has no long right tail, or that tail ends in a heap


def with_ratings_as_ordinal(
    columns: Sequence[Column], frame: pd.DataFrame, stems: Stems, settled: Collection[Hashable]
) -> list[Column]:
    """Make ordinal each inferred numeric column that is named like ratings, or lies among them."""
    present = [c for c in columns if c.kind != "ignore" and c.name in frame]
    open_names = {c.name for c in present if c.kind in CONTINUOUS and c.name not in settled}
    if not open_names:
        return list(columns)
    items = [_as_item(position, c, frame[c.name]) for position, c in enumerate(present)]
    families, n_unlimited = defaultdict(list), Counter[str]()
    for column, item in zip(present, items, strict=True):
        if (stem := stems.telling.get(column.name)) and item:
            families[stem].append(item)
        elif stem and column.is_numeric:
            n_unlimited[stem] += _passes_the_top(_numbers(column, frame[column.name]))
    ratings: set[Hashable] = set()
    counts: set[Hashable] = set()
    for stem, family in families.items():
        if n_unlimited[stem] > (len(family) > _MIN_AT_TEN):  # in a long battery, one may be a typo
            counts.update(item.name for item in family)
        elif _top_answer(family) or sum(x.is_rating for x in family) >= max(2, len(family) / 2):
            ratings.update(item.name for item in family)
    for _, adjacent in groupby(items, bool):
        run = [item for item in adjacent if item]
        ratings.update(_belonging(run, open_names - ratings - counts, frame, stems))
    retyped = {name for name in ratings & open_names if not names_a_count(name)}
    return [describe_column(frame[c.name], "ordinal") if c.name in retyped else c for c in columns]


def _as_item(position: int, column: Column, cells: pd.Series) -> _Item | None:
    if not column.is_numeric:
        return None
    numbers = _numbers(column, cells)
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or (numbers != numbers.round()).any():
        return None
    low, high = numbers.min(), numbers.max()
    if low < _LOWEST or high > _HIGHEST or high - low > _HIGHEST:
        return None
    counts = np.bincount((numbers - low).astype(int))
    is_long = (
        np.count_nonzero(counts) >= _MIN_RATING_POINTS and high - min(low, 1) >= _MIN_RATING_RANGE
    )
    is_rating = is_long and (
        counts[-1] >= max(_MIN_HEAP, counts[-3:-1].mean()) or skewness(numbers) < MAX_RATING_SKEW
    )
    return _Item(position, column.name, low, high, bool(is_rating))


def _numbers(column: Column, cells: pd.Series) -> np.ndarray:
    if is_numpy_number(cells):
        return cells.to_numpy(float)
    return column.as_numbers(column.encode(cells)[0])


def _passes_the_top(numbers: np.ndarray) -> bool:
    """Test for values beyond any rating scale, other than missing codes such as 77 and 99."""
    return bool(((numbers > _HIGHEST) & (numbers < _LOWEST_CODE)).any())


def _top_answer(items: list[_Item]) -> float | None:
    """Find the highest answer of the items' scale, if they show that they have one."""
    if sum(item.high == _HIGHEST for item in items) >= max(_MIN_AT_TEN, len(items) / 2):
        return _HIGHEST
    tops, n_items = np.unique([x.high for x in items if x.is_rating], return_counts=True)
    # Among very many counts, a few look like ratings by chance.
    return tops[-1] if (n_items >= max(2, len(items) / 10)).any() else None


def _belonging(
    run: list[_Item], candidates: Collection[Hashable], frame: pd.DataFrame, stems: Stems
) -> list[Hashable]:
    """List the candidates among adjacent columns that behave as the ratings beside them do."""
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
