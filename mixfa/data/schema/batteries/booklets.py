"""Telling a tick box from an item that was solved by everybody who was given it."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.columns import Column
from mixfa.data.schema.inference import TICK_OR_BLANK

# Of two columns' gaps. In one booklet it falls below 1 as items are omitted or not reached.
_MIN_GAP_CORRELATION = 0.6
_MAX_GAP_RATIO = 1.5  # between the fractions of gaps of items that were given equally often
_MAX_SCORES = 4  # of an item with partial credit


def without_false_tick_boxes(
    columns: Sequence[Column],
    frame: pd.DataFrame,
    stems: Stems,
    declared: Collection[Hashable],
    fitted: Collection[Hashable],
) -> list[Column]:
    """Set aside each supposed tick box whose blanks are gaps, to judge by the items like it.

    The type "binary" confirms a box, unless those items were given types too, as by a pattern.
    """
    boxes = [c for c in columns if c.is_tick_box and c.name not in fitted]
    scored = [
        column
        for column in (columns if boxes else ())
        if 2 <= len(column.levels) <= _MAX_SCORES
        and not column.is_tick_box
        and column.name in frame
    ]
    gaps = {column.name: frame[column.name].isna().to_numpy() for column in scored}
    incomplete = [column for column in scored if gaps[column.name].any()]
    reasons = {}
    for box in boxes:
        is_declared = box.name in declared
        alike = {
            item.name: gaps[item.name]
            for item in incomplete
            if item.levels[1] == box.levels[1] and (item.name in declared or not is_declared)
        }
        if alike and _are_gaps(box.name, frame[box.name].isna().to_numpy(), alike, stems):
            reasons[box.name] = "constant" if is_declared else TICK_OR_BLANK
    return [
        Column(c.name, "ignore", reason=reasons[c.name]) if c.name in reasons else c
        for c in columns
    ]


def _are_gaps(
    name: Hashable, is_blank: np.ndarray, alike: dict[Hashable, np.ndarray], stems: Stems
) -> bool:
    """Compare a column's blanks with the gaps of the items that write both of their answers."""
    stem = stems.shared.get(name)
    # A box may open follow-up questions, which are then blank with it but have other names.
    siblings = {other: gaps for other, gaps in alike.items() if stems.shared.get(other) == stem}
    n_in_booklet = sum(
        np.corrcoef(is_blank, gaps)[0, 1] >= _MIN_GAP_CORRELATION
        for gaps in siblings.values()
        if not gaps.all()
    )
    if n_in_booklet >= (1 if stem else 2):
        return True
    # Where each person gets another random set of items, only the amounts of gaps agree.
    ratios = np.array([gaps.mean() / is_blank.mean() for gaps in siblings.values()])
    n_as_sparse = np.count_nonzero(np.abs(np.log(ratios)) <= np.log(_MAX_GAP_RATIO))
    return bool(stem and n_as_sparse >= max(2, len(siblings) / 2))
