"""Finding the worded answers that a battery offers, which may settle the order of an item's own."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.columns import Column
from mixfa.data.schema.scales import MAX_SCALE_POINTS, scale_order

_MAX_SCALES = 200  # which bounds the comparisons in a wide table of text

Labels = tuple[str, ...]


def with_shared_labels(
    columns: Sequence[Column], stems: Stems, settled: Collection[Hashable]
) -> list[Column]:
    """Give each item whose labels are some of a scale's that ``scale``, and its order."""
    by_labels: dict[Labels, list[int]] = defaultdict(list)
    for position, column in enumerate(columns):
        is_open = column.kind == "categorical" and column.name not in settled
        is_item = (is_open or column.kind in ("binary", "ordinal")) and not column.is_tick_box
        if is_item and len(column.levels) <= MAX_SCALE_POINTS:
            by_labels[spelt(column.levels)].append(position)
    scales = _scales([[columns[i] for i in positions] for positions in by_labels.values()])
    revised = list(columns)
    for scale in reversed(scales):  # so that the fullest scale that has an item's labels prevails
        fitting = [i for own, each in by_labels.items() if set(own) <= set(scale) for i in each]
        # Any short column of numbers, or "no" and "yes", could be a part of some scale by chance.
        sure = {i for i in fitting if _is_distinctive(columns[i], scale)}
        sure_stems = {stems.shared.get(columns[i].name) for i in sure} - {None}
        for position in fitting:
            column = columns[position]
            is_between = {position - 1, position + 1} <= sure
            if position in sure or is_between or stems.shared.get(column.name) in sure_stems:
                revised[position] = _on_scale(column, scale, column.name not in settled)
    return revised


def spelt(levels: tuple) -> Labels:
    """Turn levels into text, since an item with no worded answer is read as numbers."""
    return tuple(x if isinstance(x, str) else str(x).removesuffix(".0") for x in levels)


def _scales(alike: list[list[Column]]) -> list[Labels]:
    """List the orders that the columns show, each alone or with others that overlap it.

    Each entry of ``alike`` has the columns with the same labels.
    """
    worded = [group for group in alike if not group[0].is_numeric]
    scales: list[Labels] = []
    unordered: list[Labels] = []
    for group in sorted(worded, key=lambda group: -len(group[0].levels))[:_MAX_SCALES]:
        labels = spelt(group[0].levels)
        if any(set(labels) <= set(scale) and _agree(labels, scale) for scale in scales):
            continue
        for other in (*scales, *unordered):
            joint = list(dict.fromkeys([*other, *labels]))
            is_shared = len(other) + len(labels) - len(joint) >= 2 and len(joint) > len(other)
            if is_shared and (order := scale_order(joint)):
                if other in unordered:
                    scales.append(order)
                elif _agree(other, order):
                    scales[scales.index(other)] = order
                else:
                    continue
                break
        else:
            if any(column.kind == "ordinal" for column in group):
                scales.append(labels)
            else:
                unordered.append(labels)
    return scales


def _agree(labels: Labels, scale: Labels) -> bool:
    return labels == tuple(label for label in scale if label in labels)


def _is_distinctive(column: Column, scale: Labels) -> bool:
    """Test whether an item's labels alone show that it is on this scale."""
    ranks = sorted(map(scale.index, spelt(column.levels)))
    has_words = not all(label.isdigit() for label in spelt(column.levels))
    return has_words and (len(ranks) > 2 or ranks[1] - ranks[0] == 1)


def _on_scale(column: Column, scale: Labels, may_reorder: bool) -> Column:
    own = dict(zip(spelt(column.levels), column.levels, strict=True))
    # An ordinal column has an order from its wording or its dtype, which the battery must not undo.
    is_unordered = column.kind != "ordinal" and not getattr(column.dtype, "ordered", False)
    if may_reorder and is_unordered and not column.is_numeric:
        levels = tuple(own[label] for label in scale if label in own)
        column = replace(column, kind="binary" if len(levels) == 2 else "ordinal", levels=levels)
    if not _agree(spelt(column.levels), scale):
        return column
    return column.on_scale(tuple(own.get(label, label) for label in scale))
