"""The ``heads`` argument, by which a column gets an observation model of the user's choice."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError
from mixfa.heads import Head, build_heads
from mixfa.heads.custom import find_head, takes_levels
from mixfa.heads.registry import COLUMN_TYPES, Variant
from mixfa.utils.chunks import row_slices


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
        if head is not None and takes_levels(head) != bool(column.levels):
            raise DataError(
                f"Column {column.name!r} is {column.kind}, and {head.__name__} is for "
                f"{'levels' if takes_levels(head) else 'numbers'}. Change its type or its head."
            )
        names.append(head.__name__ if head else None)
    return {"heads": names} if any(names) else {}


def build_with_custom(
    kinds: Sequence[str],
    sizes: Sequence[int],
    names: Sequence[str | None] | None,
    given: Any,
    variants: Sequence[Variant] = (),
) -> dict[str, Head]:
    names = names or [None] * len(kinds)
    custom = {name: find_head(name, (given or {}).values()) for name in names if name}
    chosen = [name or kind for name, kind in zip(names, kinds, strict=True)]
    return build_heads(chosen, sizes, custom, variants=variants)


@torch.no_grad()
def check_support(heads: Any, encoding: TableEncoding, values: Tensor, index: pd.Index) -> None:
    """A cell that a head turns into NaN would otherwise pass for a gap."""
    registered = {c.name: COLUMN_TYPES[c.alias].head for c in encoding.modelled if c.alias}
    classes = registered | head_classes(heads)
    for position, column in enumerate(encoding.modelled):
        kind = classes.get(column.name)
        if kind is not None and not column.levels and not takes_levels(kind):
            cells = values[:, position]
            if (row := first_unsupported(kind([0]), cells)) is not None:
                raise DataError(
                    f"Column {column.name!r} has {float(cells[row]):g} in row {index[row]}, "
                    f"which {kind.__name__} does not allow. Correct it or make it missing."
                )


def first_unsupported(head: Head, cells: Tensor) -> int | None:
    """The position of the first of (rows,) ``cells`` that a head of one column does not allow."""
    for rows in row_slices(len(cells), 16):
        log_prob = head.log_prob(cells[rows, None], torch.zeros_like(cells[rows, None]))
        if not log_prob.isfinite().all():
            return rows.start + int((~log_prob.isfinite()).nonzero()[0, 0])
    return None
