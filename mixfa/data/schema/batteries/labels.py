"""Finding a battery's full scale of worded answers, which can put an item's levels in order."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

from mixfa.data.schema.batteries.names import Stems
from mixfa.data.schema.columns import Column, is_ordered_dtype
from mixfa.data.schema.scales import MAX_SCALE_POINTS, scale_order

_MAX_SCALES = 200  # which bounds the comparisons in a wide table of text

Labels = tuple[str, ...]


def with_shared_labels(
    columns: Sequence[Column], stems: Stems, settled: Collection[Hashable]
) -> list[Column]:
    """Put each item whose labels are a subset of a scale on that scale, in the scale's order.

    An item qualifies if its labels are distinctive, if it lies between two items whose labels are,
    or if its name shares a stem with such an item. The ``settled`` columns are not reordered.
    """
    by_labels: dict[Labels, list[int]] = defaultdict(list)
    for position, column in enumerate(columns):
        is_open = column.kind == "categorical" and column.name not in settled
        is_item = (is_open or column.kind in ("binary", "ordinal")) and not column.is_tick_box
        if is_item and len(column.levels) <= MAX_SCALE_POINTS:
            by_labels[spelt(column.levels)].append(position)
    scales = _scales([[columns[i] for i in positions] for positions in by_labels.values()])
    revised = list(columns)
    for scale in reversed(scales):  # longest last, so that it wins if several scales fit
        fitting = [i for key, group in by_labels.items() if set(key) <= set(scale) for i in group]
        # A few numbers, or "no" and "yes", could belong to some scale by chance.
        sure = {i for i in fitting if _is_distinctive(columns[i], scale)}
        sure_stems = {stems.shared.get(columns[i].name) for i in sure} - {None}
        for position in fitting:
            column = columns[position]
            is_between = {position - 1, position + 1} <= sure
            if position in sure or is_between or stems.shared.get(column.name) in sure_stems:
                revised[position] = _on_scale(column, scale, column.name not in settled)
    return revised


def spelt(levels: tuple) -> Labels:
    """Convert levels to text, so that an item in which only numbers were chosen is comparable."""
    return tuple(x if isinstance(x, str) else str(x).removesuffix(".0") for x in levels)


def _scales(alike: list[list[Column]]) -> list[Labels]:
    """List the ordered scales that the columns reveal, starting from those with most labels.

    Each entry of ``alike`` holds the columns that have one set of labels. Two sets that share at
    least two labels are merged if their union has a recognisable order.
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
    """Test whether the labels all occur in the scale, and in the same order."""
    return labels == tuple(label for label in scale if label in labels)


def _is_distinctive(column: Column, scale: Labels) -> bool:
    """Test whether an item's labels alone show that it is on this scale."""
    ranks = sorted(map(scale.index, spelt(column.levels)))
    has_words = not all(label.isdigit() for label in spelt(column.levels))
    return has_words and (len(ranks) > 2 or ranks[1] - ranks[0] == 1)


def _on_scale(column: Column, scale: Labels, may_reorder: bool) -> Column:
    """Attach the scale to a column, unless their orders conflict even after any reordering."""
    level_of = dict(zip(spelt(column.levels), column.levels, strict=True))
    # An ordinal column has an order from its wording or its dtype, which the battery must not undo.
    is_unordered = column.kind != "ordinal" and not is_ordered_dtype(column.dtype)
    if may_reorder and is_unordered and not column.is_numeric:
        levels = tuple(level_of[label] for label in scale if label in level_of)
        column = replace(column, kind="binary" if len(levels) == 2 else "ordinal", levels=levels)
    if not _agree(spelt(column.levels), scale):
        return column
    return column.on_scale(tuple(level_of.get(label, label) for label in scale))
