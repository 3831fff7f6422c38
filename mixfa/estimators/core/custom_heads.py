"""The ``heads`` argument, by which a column gets an observation model of the user's choice."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError
from mixfa.heads import Head, build_heads
from mixfa.heads.custom import DOMAINS, find_head, first_unsupported, takes_levels
from mixfa.heads.overrides import with_closed_forms
from mixfa.heads.registry import COLUMN_TYPES, Variant
from mixfa.nn.head_choice import check_head, head_class, head_size, suited_to

# The suffix of a head's name in a model file. In older files, which lack it, a head kept its
# parent's closed forms whatever its ``log_prob``, and a binomial had a trial for every level.
_VERSION = " 2"


def head_classes(heads: Any) -> dict[Hashable, type[Head]]:
    """Validate the ``heads`` argument, and resolve each entry to a class."""
    if heads is not None and not isinstance(heads, Mapping):
        raise DataError(f"heads must map column names to Head classes, not be {heads!r}.")
    return {column: head_class(head, column) for column, head in (heads or {}).items()}


def types_for_heads(heads: Any, types: Any, frame: pd.DataFrame) -> Any:
    """Declare as real each column whose head takes no levels, however few values it has."""
    classes = head_classes(heads)
    require_columns(list(classes), list(frame.columns), "heads names")
    numeric = {column: "real" for column, head in classes.items() if not takes_levels(head)}
    return {**numeric, **(types or {})} if isinstance(types or {}, Mapping) else types


def head_structure(heads: Any, encoding: TableEncoding) -> dict[str, list[str | None]]:
    """The model file's list of each modelled column's custom head, or {} if there is none."""
    classes, names = head_classes(heads), list[str | None]()
    for column in encoding.modelled:
        head = classes.get(column.name)
        if head:
            check_head(head, column, _other_width(head, column))
        names.append(head.__name__ + _VERSION if head else None)
    return {"heads": names} if any(names) else {}


def _other_width(head: type[Head], column: Column) -> str | None:
    """Describe the columns that the head suits, if its predictor has the wrong width for this one.

    The predictor needs one entry for each of the column's rows of loadings. The description is for
    an error message, and is None if the width is right.
    """
    count = len(column.levels)
    if takes_levels(head) != bool(count):
        return None
    if (width := sum(_of_one_column(head, count).widths)) == len(column.entry_labels):
        return None
    if not count:
        return "the networks of mixfa.nn"
    by_width = {1: "binary and ordinal columns", count: "categorical columns"}
    return by_width.get(width, f"{width} entries of the predictor, not 1 or one for each level")


def _of_one_column(head: Any, n_levels: int) -> Head:
    return head([0], [head_size(head, n_levels)]) if n_levels else head([0])


def build_with_custom(
    kinds: Sequence[str],
    sizes: Sequence[int],
    names: Sequence[str | None] | None,
    given: Any,
    variants: Sequence[Variant] = (),
) -> dict[str, Head]:
    """Build the columns' heads, with the custom ones that `head_structure` listed in ``names``.

    ``given`` is the estimator's ``heads`` argument, in which those names are looked up.
    """
    kinds, sizes, custom = list(kinds), list(sizes), {}
    for position, stored in enumerate(names or ()):
        if stored is None:
            continue
        kinds[position] = name = stored.removesuffix(_VERSION)
        if name not in custom:
            head = find_head(name, (given or {}).values())
            custom[name] = with_closed_forms(head) if name == stored else head
        if name != stored:
            sizes[position] = head_size(custom[name], sizes[position])
    return build_heads(kinds, sizes, custom, variants=variants)


@torch.no_grad()
def check_support(heads: Any, encoding: TableEncoding, values: Tensor, index: pd.Index) -> None:
    """Refuse a cell that is outside the support of its column's custom head.

    A cell that the head turned into NaN would otherwise be mistaken for a gap.
    """
    registered = {c.name: COLUMN_TYPES[c.alias].head for c in encoding.modelled if c.alias}
    classes = registered | head_classes(heads)
    for position, column in enumerate(encoding.modelled):
        kind, count = classes.get(column.name), len(column.levels)
        if kind is None or suited_to(kind, column) or _other_width(kind, column):
            continue  # ``head_structure`` refuses those
        cells = values[:, position]
        if (found := first_unsupported(_of_one_column(kind, count), cells[:, None])) is None:
            continue
        if cells[row := found[0]].isnan():
            raise DataError(
                f"Column {column.name!r} has a gap in row {index[row]}, to which {kind.__name__} "
                "does not give a log_prob of 0. End that method with "
                ".masked_fill(values.isnan(), 0)."
            )
        cell = repr(column.levels[int(cells[row])]) if count else f"{float(cells[row]):g}"
        raise DataError(
            f"Column {column.name!r} has {cell} in row {index[row]}, which {kind.__name__} does "
            f"not allow.{DOMAINS[kind.domain][1]} Correct it, make it missing, or use "
            "another head."
        )
