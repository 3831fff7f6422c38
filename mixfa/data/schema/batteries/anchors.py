"""Finding which end of a numbered scale each word stands at, where the words have no code."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixfa.data.schema.batteries.labels import spelt
from mixfa.data.schema.columns import Column

_MIN_Z = 3
_MAX_COMPARED = 50


def with_anchors_checked(
    columns: Sequence[Column], frame: pd.DataFrame, settled: Collection[Hashable]
) -> list[Column]:
    """Exchange the worded ends of a battery if its answers show that "Strongly agree" is 1."""
    batteries = defaultdict(list)
    for column in columns:
        labels = spelt(column.answers)
        has_bare_ends = labels and not any(map(str.isdigit, labels[0] + labels[-1]))
        is_open = column.name not in settled and not getattr(column.dtype, "ordered", False)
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
    """Compute a z-score for the ends being the right way round.

    If two items' numbers rise together, the high word of one goes with high numbers of the other.
    Each pair is weighted by the association of its numbers, so reversed items count rightly too.
    """
    top = len(items[0].answers) - 1
    ranks = np.column_stack([_ranks(item, frame[item.name]) for item in items])
    is_inner = (ranks > 0) & (ranks < top)
    inner = np.where(is_inner, ranks, 0)
    inner = (inner - inner.sum(0) / is_inner.sum(0).clip(1)) * is_inner
    ends = (ranks == top).astype(float) - (ranks == 0)
    weights, crossed = (
        first.T @ inner / np.sqrt((first**2).T @ inner**2 + 1e-12) for first in (inner, ends)
    )
    np.fill_diagonal(weights, 0)
    return float((weights * crossed).sum() / np.sqrt((weights**2).sum() + 1e-12))


def _ranks(item: Column, cells: pd.Series) -> np.ndarray:
    return replace(item, levels=item.answers).encode(cells)[0]
