"""Reading the ``views`` argument, and numbering the views for the module."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, listing

_EXAMPLE = "views={'rna': ['gene_*'], 'clinic': ['age', 'stage']}"


def check_views(views: Any) -> None:
    if views is None:
        return
    if not isinstance(views, Mapping) or not views:
        raise DataError(f"views must map each view's name to its columns, as in {_EXAMPLE}.")
    for name, keys in views.items():
        if not isinstance(name, str) or not name:
            raise DataError(f"A view's name must be text, and not {name!r}. Write {_EXAMPLE}.")
        if isinstance(keys, Mapping) or not isinstance(keys, Iterable) or hasattr(keys, "columns"):
            raise DataError(
                f"The view {name!r} must be a list of columns or patterns, as in {_EXAMPLE}. To "
                "give a table for each view, leave views out and pass the dict to fit."
            )


def view_columns(views: Mapping[str, Any], names: Sequence[Hashable]) -> dict[str, list[Hashable]]:
    """Replace each view's patterns by the columns that they match."""
    known, owners, resolved = set(names), dict[Hashable, str](), {}
    for view, keys in views.items():
        keys = [keys] if isinstance(keys, str) else keys
        resolved[view] = columns = list(by_column(dict.fromkeys(keys), names))
        if unknown := [name for name in columns if name not in known]:
            raise DataError(
                f"The view {view!r} names {listing(unknown)}, which match no column. The table has "
                f"{listing(list(names))}."
            )
        if not columns:
            raise DataError(f"The view {view!r} is empty. List its columns, or leave it out.")
        if shared := [name for name in columns if name in owners]:
            raise DataError(
                f"The views {owners[shared[0]]!r} and {view!r} both have {listing(shared)}. Put "
                "each column in one view."
            )
        owners |= dict.fromkeys(columns, view)
    return resolved


def view_tags(encoding: TableEncoding, earlier: Iterable[str] = ()) -> list[str]:
    """List the views of the modelled columns, after the ``earlier`` ones. "" stands for no view."""
    return list(dict.fromkeys([*earlier, *(column.view for column in encoding.modelled)]))


def view_labels(tags: Sequence[str]) -> list[str]:
    """Name the views for the user, including the one that has the columns of no view."""
    rest = "all" if len(tags) == 1 else "other"
    while rest in tags:
        rest += " columns"
    return [tag or rest for tag in tags]
