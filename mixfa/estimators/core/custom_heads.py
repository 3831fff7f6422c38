"""The ``heads`` argument, by which a column gets an observation model of the user's choice."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError
from mixfa.heads import BinaryHead, BinomialHead, Head, build_heads
from mixfa.heads.custom import find_head, takes_levels
from mixfa.heads.overrides import missing_methods, with_closed_forms
from mixfa.heads.registry import COLUMN_TYPES, Variant
from mixfa.utils.chunks import row_slices

# Ends a head's name in a model file. In files without it, a head kept its parent's closed forms
# whatever its ``log_prob``, and a binomial had a trial for every level.
_VERSION = " 2"
# The numbers that each domain excludes, and its description.
_DOMAINS: dict[str, tuple[Callable[[Tensor], Tensor], str]] = {
    "real": (torch.isinf, ""),
    "non-negative": (lambda x: x < 0, " It is for numbers from 0."),
    "count": (lambda x: (x < 0) | (x.frac() > 0), " It is for whole numbers from 0."),
    "cosine": (lambda x: x.abs() > 1.01, " It is for the coordinates of a unit vector."),
}


def head_classes(heads: Any) -> dict[Hashable, type[Head]]:
    if heads is not None and not isinstance(heads, Mapping):
        raise DataError(f"heads must map column names to Head classes, not be {heads!r}.")
    classes = {c: find_head(h) if isinstance(h, str) else h for c, h in (heads or {}).items()}
    for column, head in classes.items():
        if not (isinstance(head, type) and issubclass(head, Head)) or inspect.isabstract(head):
            raise DataError(
                f"The head of column {column!r} is {head!r}. Give a subclass of mixfa.heads.Head "
                "that has all the abstract methods, or its name."
            )
    return classes


def types_for_heads(heads: Any, types: Any, frame: pd.DataFrame) -> Any:
    """A head that takes no levels reads numbers, however few distinct ones there are."""
    classes = head_classes(heads)
    require_columns(list(classes), list(frame.columns), "heads names")
    numeric = {column: "real" for column, head in classes.items() if not takes_levels(head)}
    return {**numeric, **(types or {})} if isinstance(types or {}, Mapping) else types


def head_structure(heads: Any, encoding: TableEncoding) -> dict[str, list[str | None]]:
    """For the model file: each modelled column's own head, if any column has one."""
    classes, names = head_classes(heads), list[str | None]()
    for column in encoding.modelled:
        head = classes.get(column.name)
        if head and (suited := _suited_to(head, column)):
            raise DataError(
                f"Column {column.name!r} is {column.kind}, and {head.__name__} is for {suited}. "
                "Change its type or its head."
            )
        if head and (missing := " and ".join(missing_methods(head))):
            raise DataError(
                f"{head.__name__}, the head of column {column.name!r}, changes its parent's "
                f"likelihood but inherits {missing}, so its draws or imputations would follow the "
                f"old one. Define {missing} too."
            )
        names.append(head.__name__ + _VERSION if head else None)
    return {"heads": names} if any(names) else {}


def _suited_to(head: type[Head], column: Column) -> str | None:
    """What the head is for, if that is another type of column."""
    count = len(column.levels)
    if takes_levels(head) != bool(count):
        return "levels" if takes_levels(head) else "numbers"
    if issubclass(head, BinaryHead) and count > 2:
        return f"two levels, not {count}"
    if count and (width := sum(_of_one_column(head, count).widths)) != len(column.entry_labels):
        by_width = {1: "binary and ordinal columns", count: "categorical columns"}
        return by_width.get(width, f"{width} entries of the predictor, not 1 or one for each level")
    if issubclass(head, BinomialHead) and column.is_numeric:
        steps = {high - low for low, high in pairwise(column.levels)}
        return None if steps == {1} else "levels that rise in steps of 1, which types can list"
    return None


def _size(head: type[Head], n_levels: int) -> int:
    """The constructor's second argument. A binomial's levels stand for 0 to all of its trials."""
    return n_levels - issubclass(head, BinomialHead)


def _of_one_column(head: Any, n_levels: int) -> Head:
    return head([0], [_size(head, n_levels)]) if n_levels else head([0])


def build_with_custom(
    kinds: Sequence[str],
    sizes: Sequence[int],
    names: Sequence[str | None] | None,
    given: Any,
    variants: Sequence[Variant] = (),
) -> dict[str, Head]:
    kinds, sizes, custom = list(kinds), list(sizes), {}
    for position, stored in enumerate(names or ()):
        if stored is None:
            continue
        kinds[position] = name = stored.removesuffix(_VERSION)
        if name not in custom:
            head = find_head(name, (given or {}).values())
            custom[name] = with_closed_forms(head) if name == stored else head
        if name != stored:
            sizes[position] = _size(custom[name], sizes[position])
    return build_heads(kinds, sizes, custom, variants=variants)


@torch.no_grad()
def check_support(heads: Any, encoding: TableEncoding, values: Tensor, index: pd.Index) -> None:
    """Refuse a cell that its head cannot hold. One that it turns into NaN would pass for a gap."""
    registered = {c.name: COLUMN_TYPES[c.alias].head for c in encoding.modelled if c.alias}
    classes = registered | head_classes(heads)
    for position, column in enumerate(encoding.modelled):
        kind, count = classes.get(column.name), len(column.levels)
        if kind is None or _suited_to(kind, column):  # which ``head_structure`` refuses
            continue
        cells = values[:, position]
        if (row := first_unsupported(_of_one_column(kind, count), cells)) is None:
            continue
        if cells[row].isnan():
            raise DataError(
                f"Column {column.name!r} has a gap in row {index[row]}, to which {kind.__name__} "
                "does not give a log_prob of 0. End that method with "
                ".masked_fill(values.isnan(), 0)."
            )
        cell = repr(column.levels[int(cells[row])]) if count else f"{float(cells[row]):g}"
        raise DataError(
            f"Column {column.name!r} has {cell} in row {index[row]}, which {kind.__name__} does "
            f"not allow.{_DOMAINS[kind.domain][1]} Correct it, make it missing, or use "
            "another head."
        )


def first_unsupported(head: Head, cells: Tensor) -> int | None:
    """The position of the first of (rows,) ``cells`` that a head of one column does not allow."""
    width = sum(head.widths)
    for rows in row_slices(len(cells), 16 * width):
        part = cells[rows]
        log_prob = head.log_prob(part[:, None], part.new_zeros(len(part), width))[:, 0]
        is_wrong = ~log_prob.isfinite() | _DOMAINS[head.domain][0](part)
        is_wrong |= part.isnan() & (log_prob != 0)
        if is_wrong.any():
            return rows.start + int(is_wrong.nonzero()[0, 0])
    return None
