"""Which head serves which columns, from a user's arguments."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

from mixfa.data.constraints.supports import Bounds
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, listing
from mixfa.heads import FlexibleHead, Head
from mixfa.heads.custom import find_head, takes_levels
from mixfa.heads.overrides import missing_methods
from mixfa.heads.registry import COLUMN_TYPES

_BASIC_TYPES = [name for name, entry in COLUMN_TYPES.items() if entry.reads_as]


@dataclass
class HeadChoice:
    """One head, and the columns that it serves."""

    head: type[Head]
    options: dict[str, Any]  # for its constructor
    is_heteroscedastic: bool
    positions: list[int] = field(default_factory=list, compare=False)
    # Columns that have one likelihood term, such as word counts, share a head only if one key of
    # ``heads`` names them.
    group: Hashable = None

    def build(self, columns: Sequence[Column], bounds: Mapping[Hashable, Bounds]) -> Head:
        """Build the head, uncalibrated. ``columns`` holds all the modelled columns."""
        served, options = [columns[position] for position in self.positions], dict(self.options)
        if any(column.name in bounds for column in served):
            options["bounds"] = [bounds.get(column.name, (None, None)) for column in served]
        if not takes_levels(self.head):
            return self.head(self.positions, **options)
        sizes = [head_size(self.head, len(column.levels)) for column in served]
        return self.head(self.positions, sizes, **options)  # type: ignore[call-arg]


def choose_heads(
    encoding: TableEncoding,
    heads: Any,
    default_heads: Any,
    heteroscedastic: Any,
    bounds: Mapping[Hashable, Bounds],
) -> list[HeadChoice]:
    """Group the columns into as few heads as possible, in the order of their first columns."""
    heads, default_heads = _mapping("heads", heads), _mapping("default_heads", default_heads)
    if unknown := [name for name in default_heads if name not in _BASIC_TYPES]:
        raise DataError(
            f"default_heads names {listing(unknown)}. Its keys are the types "
            f"{listing(_BASIC_TYPES)}; name columns in heads."
        )
    keys = _named_columns("heads", {key: key for key in heads}, encoding)
    driven = _heteroscedastic_columns(heteroscedastic, encoding)

    choices: list[HeadChoice] = []
    for position, column in enumerate(encoding.modelled):
        if column.name in keys:
            given = heads[keys[column.name]]
        else:
            given = _default_head(column, default_heads, column.name in bounds)
        head, options = _class_and_options(given, column)
        check_head(head, column)
        if column.name in bounds and not head.takes_bounds:
            raise DataError(
                f"Column {column.name!r} has bounds, which its {head.__name__} cannot keep to. "
                "Give it a numeric type and a FlexibleHead, or leave it out of bounds."
            )
        if "kind" in inspect.signature(head).parameters:
            options.setdefault("kind", column.kind)
        choice = HeadChoice(head, options, False, [0, 0])
        probe = choice.build([column], {})
        if len(probe.widths) == 1:
            choice.group = "key", keys.get(column.name, column.type_name)
        if driven is True or column.name in driven:
            choice.is_heteroscedastic = _can_drive_noise(probe)
            if driven is not True and not choice.is_heteroscedastic:
                raise DataError(
                    f"heteroscedastic names {column.name!r}, whose {head.__name__} has no noise "
                    "for the network to drive. Leave it out, or give it another head."
                )
        if choice not in choices:
            choice.positions = []
            choices.append(choice)
        choices[choices.index(choice)].positions.append(position)

    for choice in choices:
        if choice.group and len(choice.positions) == 1:
            raise DataError(
                f"{choice.head.__name__} is for a group of columns, and its key in heads names "
                f"only {encoding.modelled[choice.positions[0]].name!r}. Name them in one key, as a "
                "tuple or a pattern such as 'word_*'."
            )
    return choices


def check_head(head: type[Head], column: Column, other_use: str | None = None) -> None:
    """Refuse a head that is for another type of column or an ``other_use``, or is inconsistent."""
    if suited := suited_to(head, column) or other_use:
        raise DataError(
            f"Column {column.name!r} is {column.kind}, and {head.__name__} is for {suited}. "
            "Change its type or its head."
        )
    if missing := " and ".join(missing_methods(head)):
        raise DataError(
            f"{head.__name__}, the head of column {column.name!r}, changes its parent's "
            f"likelihood but inherits {missing}, so its draws or imputations would follow the "
            f"old one. Define {missing} too."
        )


def suited_to(head: type[Head], column: Column) -> str | None:
    """Describe the columns that the head is for, or give None if this column is one of them."""
    count = len(column.levels)
    if takes_levels(head) != bool(count):
        return "levels" if takes_levels(head) else "numbers"
    if head.max_levels and count > head.max_levels:
        return f"{'two' if head.max_levels == 2 else head.max_levels} levels, not {count}"
    if head.takes_trials and column.is_numeric:
        steps = {high - low for low, high in pairwise(column.levels)}
        return None if steps == {1} else "levels that rise in steps of 1, which types can list"
    return None


def head_size(head: type[Head], n_levels: int) -> int:
    """Give the constructor's second argument for a column with this many levels.

    A binomial's levels are the counts from 0 to its number of trials, so it has one trial fewer.
    """
    return n_levels - head.takes_trials


def head_class(given: Any, column: Hashable) -> type[Head]:
    """Resolve the head that was given for a column, as a class or as its name."""
    head = find_head(given) if isinstance(given, str) else given
    if not (isinstance(head, type) and issubclass(head, Head)) or inspect.isabstract(head):
        raise DataError(
            f"The head of column {column!r} is {head!r}. Give a subclass of mixfa.heads.Head "
            "that has all the abstract methods, or its name."
        )
    return head


def _class_and_options(given: Any, column: Column) -> tuple[type[Head], dict[str, Any]]:
    if isinstance(given, partial) and not given.args:
        return head_class(given.func, column.name), dict(given.keywords)
    return head_class(given, column.name), {}


def _default_head(column: Column, default_heads: Mapping[Hashable, Any], is_bounded: bool) -> Any:
    kind = "categorical" if column.kind == "segment" else column.type_name
    is_flexible = is_bounded and not column.levels
    return default_heads.get(kind, FlexibleHead if is_flexible else COLUMN_TYPES[kind].head)


def _can_drive_noise(head: Head) -> bool:
    """Say whether a network can give the head a different noise in each row.

    It cannot if a subclass has changed the likelihood of a head of levels. The levels are then
    enumerated along an extra axis, with which the rows' noise would not broadcast.
    """
    is_enumerated = head.has_levels and bool(head._replaced)
    return hasattr(head, head.noise_parameter) and not is_enumerated


def _heteroscedastic_columns(heteroscedastic: Any, encoding: TableEncoding) -> Any:
    """Name the columns whose noise the network drives, or give True for all that have one."""
    if isinstance(heteroscedastic, bool):
        return heteroscedastic or ()
    if not isinstance(heteroscedastic, str | list | tuple | set):
        raise DataError(
            f"heteroscedastic must be True, False or a list of columns, not {heteroscedastic!r}."
        )
    keys = [heteroscedastic] if isinstance(heteroscedastic, str) else heteroscedastic
    return _named_columns("heteroscedastic", dict.fromkeys(keys), encoding)


def _named_columns(
    argument: str, setting: Mapping[Hashable, Any], encoding: TableEncoding
) -> dict[Hashable, Any]:
    expanded = by_column(setting, encoding.names)
    require_columns(list(expanded), encoding.names, f"{argument} names")
    return expanded


def _mapping(argument: str, given: Any) -> Mapping[Hashable, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{argument} must be a dict whose values are Head classes, not {given!r}.")
    return given or {}
