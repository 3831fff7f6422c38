"""Finding the columns and levels that new rows add to a fitted table."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from mixfa.data.schema.batteries import typed_together
from mixfa.data.schema.columns import Column, RegisteredType, is_ordered_dtype
from mixfa.data.schema.encoding import TableEncoding, checked_types
from mixfa.data.schema.inference import MAX_LEVELS, declared_order, describe_column
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.notices import warn_of_doubts, warn_of_set_aside
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.scales import scale_order
from mixfa.data.views import in_views, views_of
from mixfa.errors import DataError, DataWarning, joined, listing, warn
from mixfa.utils.column_mapping import ColumnMapping


def extended_columns(
    fitted: Sequence[Column],
    frame: pd.DataFrame,
    types: Mapping[Hashable, Any] | None,
    may_widen: Collection[Hashable],
) -> tuple[Column, ...]:
    """Return the fitted columns with any new levels, followed by the new columns.

    An ignored column stays ignored unless ``types`` names it. A binary column becomes categorical
    if ``types`` says so, or if it gains a third level and is in ``may_widen``.
    """
    refuse_matrix(frame)
    types, columns = checked_types(types, frame), []
    for column in fitted:
        if column.kind == "ignore" and column.name in types:
            column = describe_column(frame[column.name], types[column.name])
        elif column.kind != "ignore" and column.name in frame:
            cells, declared = frame[column.name], types.get(column.name)
            is_requested = isinstance(declared, str) and declared == "categorical"
            can_widen = declared is None and column.name in may_widen
            is_binary = column.kind == "binary"
            if is_binary and (is_requested or (can_widen and column.encode(cells)[1])):
                column = replace(column, kind="categorical")
            column = _with_new_levels(column, cells, declared)
        columns.append(column)
    known = {column.name for column in fitted}
    columns += [describe_column(c, types.get(x)) for x, c in frame.items() if x not in known]
    kept = {c.name for c in fitted if c.kind != "ignore" or c.name not in types}
    extended = typed_together(columns, frame, types, kept)
    added = [column for column in extended if column.name not in kept]
    warn_of_set_aside(added)
    warn_of_doubts([column for column in added if column.kind != "ignore"], frame, types)
    return in_views(extended, views_of(frame))


def mapping_between(old: TableEncoding, new: TableEncoding) -> ColumnMapping:
    """Map the columns and levels of ``old`` to their positions in ``new``, for a warm start."""
    column_index = {column.name: index for index, column in enumerate(new.modelled)}
    columns = [column_index[column.name] for column in old.modelled]
    new_columns, levels, widened = new.modelled, [], set()
    for number, (before, index) in enumerate(zip(old.modelled, columns, strict=True)):
        level_index = {level: k for k, level in enumerate(new_columns[index].levels)}
        levels.append([level_index[level] for level in before.levels])
        if before.kind != new_columns[index].kind:
            widened.add(number)
    return ColumnMapping(columns, levels, len(column_index), frozenset(widened))


def announce_additions(old: TableEncoding, new: TableEncoding, declared: Any) -> None:
    """Warn about additions that ``declared`` does not name, since they may be mistakes."""
    before, notices = {column.name: set(column.levels) for column in old.modelled}, []
    named = by_column(declared or {}, new.names)
    for column in (c for c in new.modelled if c.name not in named):
        if column.name not in before:
            notices.append(f"column {column.name!r} ({column.kind})")
        elif added := [level for level in column.levels if level not in before[column.name]]:
            notices.append(f"{listing(added)} in column {column.name!r}")
    if notices:
        warn(
            f"Added to the model: {joined(notices)}. To confirm a column or its levels, or to "
            "ignore a new column, name it in types.",
            DataWarning,
        )


def _with_new_levels(column: Column, cells: pd.Series, declared: Any) -> Column:
    """Add the unseen levels in ``cells`` to a fitted column, keeping the old levels' order."""
    if isinstance(declared, RegisteredType):
        order, declared = None, declared.name
    else:
        order = declared_order(column.name, declared)
    if declared is not None and ("ordinal" if order else declared) != column.type_name:
        raise DataError(
            f"Column {column.name!r} was fitted as {column.type_name}, and keeps that type. "
            "Leave it out of types and correct any cell that this type cannot hold, or fit again."
        )
    if column.kind not in ("ordinal", "categorical", "segment"):
        return column
    unseen = column.encode(cells)[1]
    if column.kind != "ordinal":
        levels = (*column.levels, *sorted(unseen, key=str))
    else:
        levels = order or (_natural_order(column, cells, unseen) if unseen else column.levels)
        if [level for level in levels if level in column.levels] != list(column.levels):
            raise DataError(
                f"Column {column.name!r} was fitted with the levels "
                f"{listing(list(column.levels))}. List them in that order, with any new ones."
            )
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"Column {column.name!r} would have {len(levels)} levels, and the limit is "
            f"{MAX_LEVELS}. Merge rare levels, or make them missing."
        )
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and not set(levels) <= set(dtype.categories):
        joined = levels if column.kind == "ordinal" else dict.fromkeys([*dtype.categories, *levels])
        dtype = pd.CategoricalDtype(list(joined), dtype.ordered)
    scale = column.scale if levels == column.levels else ()
    return replace(column, levels=levels, dtype=dtype, scale=scale)


def _natural_order(column: Column, cells: pd.Series, unseen: list) -> tuple:
    """Order old and new levels as an ordered categorical lists them, by value, or by wording.

    If there is no such order, or it contradicts the fitted one, return the fitted levels. The new
    levels are then treated as missing.
    """
    all_levels = [*column.levels, *unseen]
    if is_ordered_dtype(cells.dtype):
        order = [level for level in cells.dtype.categories.tolist() if level in all_levels]
    elif all(isinstance(level, Real) for level in all_levels):
        order = sorted(all_levels)
    else:
        order = list(scale_order(all_levels) or ())
    agrees = [level for level in order if level in column.levels] == list(column.levels)
    return tuple(order) if agrees else column.levels
