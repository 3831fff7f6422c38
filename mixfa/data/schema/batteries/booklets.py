"""Distinguishing a tick box from a test item that everybody who saw it answered correctly.

Both have a single value and blanks. In a tick box a blank means "not ticked", but in the item it is
a missing cell, typically because the item was not in that person's test booklet.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.columns import Column
from mixfa.data.schema.inference import TICK_OR_BLANK

# Two items count as being in one booklet if their indicators of missing cells correlate this much.
# The correlation falls short of 1 because people omit items or do not reach them.
_MIN_GAP_CORRELATION = 0.6
_MAX_GAP_RATIO = 1.5  # the largest ratio of missing rates between items given equally often
_MAX_SCORES = 4  # the most levels that an item with partial credit is expected to have
_MAX_ROWS = 5000  # the most rows that are compared


def without_false_tick_boxes(
    columns: Sequence[Column],
    frame: pd.DataFrame,
    stems: Stems,
    declared: Collection[Hashable],
    fitted: Collection[Hashable],
) -> list[Column]:
    """Set aside each supposed tick box whose blanks resemble the missing cells of similar items.

    A similar item has two to four levels, of which the second is the box's tick, and a name with
    the same stem. The stem matters because follow-up questions are also blank together with a true
    tick box, but have other names.

    Declaring the type "binary" confirms a tick box, unless the similar items were given types as
    well, for example by the same pattern.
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
    """Return (rows, columns) indicators of the blank cells, for a random sample of the rows.

    The sample is random because booklets may be assigned in rotation.
    """
    rows = np.random.default_rng(0).permutation(len(frame))[:_MAX_ROWS]
    return np.column_stack([frame[name].isna().to_numpy()[rows] for name in names]).astype(float)


def _are_gaps(boxes: np.ndarray, items: np.ndarray, share_a_stem: bool) -> np.ndarray:
    """Flag each box whose blanks resemble the items'. Both arrays come from `_blanks`."""
    box_rate, item_rate = boxes.mean(0)[:, None], items.mean(0)
    covariance = boxes.T @ items / len(boxes) - box_rate * item_rate
    deviations = np.sqrt(box_rate * (1 - box_rate) * item_rate * (1 - item_rate))
    n_in_booklet = ((covariance > _MIN_GAP_CORRELATION * deviations) & (deviations > 0)).sum(1)
    if not share_a_stem:
        return n_in_booklet > 1
    # If each person gets a different random set of items, only the rates of missing cells agree.
    higher, lower = np.maximum(box_rate, item_rate), np.minimum(box_rate, item_rate)
    is_as_sparse = higher < _MAX_GAP_RATIO * lower
    return (n_in_booklet > 0) | (is_as_sparse.sum(1) >= max(2, len(item_rate) / 2))
