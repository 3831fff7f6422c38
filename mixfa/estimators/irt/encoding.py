"""Reading a table as items, covariates and perhaps groups."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.schema.columns import CONTINUOUS, DISCRETE, Column, checked_numbers
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.inference import KnownLevels, declared_order, describe_column
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, DataWarning, joined, listing, warn
from mixfa.estimators.classical.design import by_position, table_label
from mixfa.estimators.irt.anchors import ADJACENT, Anchor, with_levels

ORDERED = ("binary", "ordinal")
_MAX_WHOLE = 2.0**52  # beyond it every float is a whole number
_MAX_STRAY_CELLS, _MAX_STRAY_SHARE = 5, 0.02


def covariates_in(covariates: Any, names: Collection[Hashable]) -> tuple[Hashable, ...]:
    """Check the ``covariates`` argument, and expand its wildcards."""
    listed = [covariates] if isinstance(covariates, str) else covariates
    if listed is None:
        return ()
    if not isinstance(listed, list | tuple | pd.Index) or not all(
        isinstance(name, Hashable) for name in listed
    ):
        raise DataError(
            "covariates must list the names of columns. Put the values in the table itself."
        )
    return tuple(by_column({table_label(name, names): None for name in listed}, names))


def with_constant_anchors(
    types: dict[Hashable, Any], frame: pd.DataFrame, anchors: Mapping[Hashable, Anchor]
) -> dict[Hashable, Any]:
    """Declare the levels of the anchors that have one answer, so that they are not set aside.

    A fixed item needs no variation, and that everyone solved it says much about the factor's mean.
    Unless ``types`` lists its levels, they are those of the other items that have as many.
    """
    constant = [x for x in anchors if types.get(x) != "ignore" and frame[x].nunique() == 1]
    if not constant:
        return types
    columns = {name: describe_column(cells, types.get(name)) for name, cells in frame.items()}
    scales = {c.levels for c in columns.values() if c.kind in ORDERED and not c.is_tick_box}
    found = {}
    for name in constant:
        (answer,), count = frame[name].dropna()[:1].tolist(), max(anchors[name].difficulties) + 1
        possible = [levels for levels in scales if answer in levels and len(levels) == count]
        if pd.api.types.is_list_like(types.get(name)):
            found[name] = KnownLevels(declared_order(name, types[name]) or ())
        elif len(possible) == 1:
            found[name] = KnownLevels(possible[0])
        elif not columns[name].is_tick_box:
            raise DataError(
                f"Every answer to anchor {name!r} is {answer!r}, and the other items do not show "
                "which of its levels that is. List its levels in types."
            )
    return types | found


def as_items(
    encoding: ConditionalEncoding, frame: pd.DataFrame, declared: Collection[Hashable], limit: int
) -> ConditionalEncoding:
    """Make an ordinal item of each undeclared column of up to ``limit`` distinct numbers."""
    columns, too_long, fractional = list(encoding.columns), list[Hashable](), list[Hashable]()
    for position, column in enumerate(columns):
        if column.kind not in CONTINUOUS or column.name in {*declared, *encoding.covariates}:
            continue
        cells = pd.Series(checked_numbers(frame[column.name], "real")).dropna()
        numbers = cells.unique()
        is_whole = not (numbers % 1).any() and abs(numbers).max() <= _MAX_WHOLE
        # In a short table a measurement has few values too, but they do not repeat.
        if len(numbers) <= (limit if is_whole else min(limit, len(cells) / 2)):
            columns[position] = describe_column(frame[column.name], "ordinal")
        else:
            (too_long if is_whole else fractional).append(column.name)
    encoding = replace(encoding, columns=tuple(columns))
    # A table with many measurements is mixed on purpose.
    is_test = 3 * sum(c.kind in ORDERED for c in encoding.standalone) > 2 * len(encoding.standalone)
    for names, what in (
        (too_long, f"more than {limit} distinct whole numbers"),
        (fractional * is_test, "too many distinct values for an item"),
    ):
        if names:
            warn(
                f"These have {what}: {listing(names)}. They are modelled as numbers that measure "
                "the factors, and not as items. Name them in covariates, or give them a type in "
                "types, such as 'ignore', 'ordinal' or 'real'.",
                DataWarning,
            )
    return encoding


def _items(encoding: ConditionalEncoding) -> list[Column]:
    return [column for column in encoding.standalone if column.kind in DISCRETE]


def warn_of_stray_answers(
    encoding: ConditionalEncoding, frame: pd.DataFrame, declared: Collection[Hashable]
) -> None:
    """Name the few cells without which an item would have the levels that other items share.

    The next point of a rating scale is no surprise, however rare it is.
    """
    items, totals, notices = _items(encoding), Counter[Any](), []
    scales = Counter(frozenset(column.levels) for column in items)
    counts = {column.name: frame[column.name].value_counts().to_dict() for column in items}
    for each in counts.values():
        totals.update(each)
    for column in (c for c in items if c.name not in declared):
        own = counts[column.name]
        most = min(_MAX_STRAY_CELLS, max(1, _MAX_STRAY_SHARE * sum(own.values())))
        rare = [x for x in column.levels if own.get(x) and totals[x] <= most]
        rest = frozenset(column.levels) - set(rare)
        is_even = column.is_ordered and len(set(np.diff(column.level_values).round(9))) == 1
        if rare and scales[rest] > 1 and (len(rest) == 2 or not is_even):
            notices += [f"{own[x]} × {x!r} in {column.name!r}" for x in rare]
    if notices:
        warn(
            f"These are unlike the other items' answers, and may be mistakes: {joined(notices)}. "
            "Each counts as a level, so such an item is not binary and has no guessing. Correct "
            "the cells, or confirm the item's levels in types.",
            DataWarning,
        )


def for_item_models(
    encoding: ConditionalEncoding,
    item_models: str | list[str],
    anchors: Mapping[Hashable, Anchor],
    declared: Mapping[Hashable, Any],
    infers_scores: bool,
) -> ConditionalEncoding:
    """Give each ordered item the kind and the levels that its model and its anchor need.

    Without ``infers_scores``, only Rasch items and anchors get the scores that nobody had.
    """
    revised, gaps = {}, []
    for column, model in zip(encoding.modelled, by_position(item_models), strict=False):
        if column.kind not in ORDERED or column.alias:
            continue
        name, entry = column.name, declared.get(column.name)
        is_listed = pd.api.types.is_list_like(entry)
        if name in anchors:
            column = anchors[name].matched(column, is_listed)
        if len(column.levels) == 2 and (model == "3pl" or (name in anchors and entry is None)):
            column = replace(column, kind="binary")
        keeps_scores = model in ADJACENT and (infers_scores or model == "rasch" or name in anchors)
        if keeps_scores and not is_listed and entry != "binary":
            low, high = (column.answers.index(column.levels[end]) for end in (0, -1))
            scores = column.answers[low : high + 1]
            gaps += [f"{x!r} in {name!r}" for x in scores if x not in column.levels]
            column = with_levels(column, scores)
        revised[name] = column
    if gaps:
        warn(
            f"Nobody has the score {joined(gaps)}. It stays on the scale, so that the higher "
            "scores keep their weight, and the steps on either side of it have no estimate. If an "
            "item has no such score, list its levels in types.",
            DataWarning,
        )
    return replace(encoding, columns=tuple(revised.get(c.name, c) for c in encoding.columns))
