"""Telling a tick box from an item that was solved by everybody who was given it."""

from collections import defaultdict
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
_MAX_ROWS = 5000  # that are compared


def without_false_tick_boxes(
    columns: Sequence[Column],
    frame: pd.DataFrame,
    stems: Stems,
    declared: Collection[Hashable],
    fitted: Collection[Hashable],
) -> list[Column]:
    """Set aside each supposed tick box whose blanks are gaps, to judge by the items like it.

    Those write both of their answers, one of them as the tick, and have the same stem. Follow-up
    questions are blank together with a true box too, but have other names. The type "binary"
    confirms a box, unless the items were given types as well, as by a pattern.
    """
    boxes: dict[tuple, list[Hashable]] = defaultdict(list)
    items: dict[tuple, list[Hashable]] = defaultdict(list)
    for column in (c for c in columns if 2 <= len(c.levels) <= _MAX_SCORES and c.name in frame):
        kind = stems.shared.get(column.name), column.levels[1]
        if not column.is_tick_box:
            items[kind].append(column.name)
        elif column.name not in fitted:
            boxes[kind, column.name in declared].append(column.name)
    reasons: dict[Hashable, str] = {}
    for (kind, is_declared), names in boxes.items():
        if alike := [name for name in items[kind] if name in declared or not is_declared]:
            are_gaps = _are_gaps(_blanks(frame, names), _blanks(frame, alike), bool(kind[0]))
            reason = "constant" if is_declared else TICK_OR_BLANK
            reasons |= {name: reason for name, flag in zip(names, are_gaps, strict=True) if flag}
    return [
        Column(c.name, "ignore", reason=reasons[c.name]) if c.name in reasons else c
        for c in columns
    ]


def _blanks(frame: pd.DataFrame, names: list[Hashable]) -> np.ndarray:
    """Mark the blank cells with 1, in a sample of the rows, since booklets may take turns."""
    rows = np.random.default_rng(0).permutation(len(frame))[:_MAX_ROWS]
    return np.column_stack([frame[name].isna().to_numpy()[rows] for name in names]).astype(float)


def _are_gaps(boxes: np.ndarray, items: np.ndarray, share_a_stem: bool) -> np.ndarray:
    """Flag the boxes whose blanks are like the items'. Both arrays are (rows, columns)."""
    box_rate, item_rate = boxes.mean(0)[:, None], items.mean(0)
    covariance = boxes.T @ items / len(boxes) - box_rate * item_rate
    deviations = np.sqrt(box_rate * (1 - box_rate) * item_rate * (1 - item_rate))
    n_in_booklet = ((covariance > _MIN_GAP_CORRELATION * deviations) & (deviations > 0)).sum(1)
    if not share_a_stem:
        return n_in_booklet > 1
    # Where each person gets another random set of items, only the amounts of gaps agree.
    is_as_sparse = np.maximum(box_rate, item_rate) < _MAX_GAP_RATIO * np.minimum(
        box_rate, item_rate
    )
    return (n_in_booklet > 0) | (is_as_sparse.sum(1) >= max(2, len(item_rate) / 2))
