"""Checking the direction of a numbered scale whose two ends are labelled only with words.

In "Strongly agree", 2, 3, 4, "Strongly disagree", the wording suggests that "Strongly agree" is the
top, but the questionnaire numbered it 1. The associations between items reveal which is right.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.labels import spelt
from mixfa.data.schema.columns import Column, is_ordered_dtype

_MIN_Z = 3
_MAX_COMPARED = 50


def with_anchors_checked(
    columns: Sequence[Column], frame: pd.DataFrame, settled: Collection[Hashable]
) -> list[Column]:
    """Swap the two end labels of each battery whose answers show that they are reversed.

    The ``settled`` columns are left as they are.
    """
    batteries = defaultdict(list)
    for column in columns:
        labels = spelt(column.answers)
        has_bare_ends = labels and not any(map(str.isdigit, labels[0] + labels[-1]))
        is_open = column.name not in settled and not is_ordered_dtype(column.dtype)
        if is_open and has_bare_ends and column.is_ordered and sum(map(str.isdigit, labels)) > 1:
            batteries[labels].append(column)
    turned = {}
    for items in batteries.values():
        if len(items) > 1 and _agreement(items[:_MAX_COMPARED], frame) < -_MIN_Z:
            for item in items:
                low, *inner, high = item.answers
                answers = (high, *inner, low)
                levels = tuple(answer for answer in answers if answer in item.levels)
                turned[item.name] = replace(item, levels=levels).on_scale(answers)
    return [turned.get(column.name, column) for column in columns]


def _agreement(items: list[Column], frame: pd.DataFrame) -> float:
    """Return a z-score that is positive if the end labels are the right way round.

    If the numbered answers of two items are positively associated, then the top label of one should
    go with high numbers on the other. Each pair's evidence is weighted by the association between
    its numbered answers, so reverse-keyed items count correctly too.
    """
    top = len(items[0].answers) - 1
    on_whole_scale = [replace(item, levels=item.answers) for item in items]
    ranks = np.column_stack([item.encode(frame[item.name])[0] for item in on_whole_scale])
    is_inner = (ranks > 0) & (ranks < top)
    inner = np.where(is_inner, ranks, 0)
    inner = (inner - inner.sum(0) / is_inner.sum(0).clip(1)) * is_inner
    ends = (ranks == top).astype(float) - (ranks == 0)
    association, crossed = (
        first.T @ inner / np.sqrt((first**2).T @ inner**2 + 1e-12) for first in (inner, ends)
    )
    np.fill_diagonal(association, 0)
    return float((association * crossed).sum() / np.sqrt((association**2).sum() + 1e-12))
