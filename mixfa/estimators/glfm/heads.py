"""Which head models each column of a GLFM."""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
from torch import Tensor

from mixfa.data.schema.columns import CONTINUOUS, Column
from mixfa.data.schema.encoding import TableEncoding, require_columns
from mixfa.errors import DataError, listing
from mixfa.heads import Head, build_heads
from mixfa.heads.custom import first_unsupported
from mixfa.heads.registry import COLUMN_TYPES
from mixfa.heads.warped import BUILT_IN_TRANSFORMS, TRANSFORMS
from mixfa.utils.arguments import check_choice


def chosen_transforms(given: Mapping[Hashable, str] | None, encoding: TableEncoding) -> list[str]:
    """Check the argument ``transforms``, and return each modelled column's."""
    if not isinstance(given or {}, Mapping):
        raise DataError(f"transforms must map column names to names, not be {given!r}.")
    chosen = dict(given or {})
    require_columns(list(chosen), encoding.names, "transforms names")
    for name, transform in chosen.items():
        check_choice(f"The transform of {name!r}", transform, ("auto", *TRANSFORMS))
        if encoding.types[name] not in (*CONTINUOUS, "ignore"):
            raise DataError(
                f"Column {name!r} is {encoding.types[name]}, so it takes no transform. Set its "
                f"type to one of {listing(list(CONTINUOUS))}, or leave it out of transforms."
            )
    return [chosen.get(column.name, "auto") for column in encoding.modelled]


def build_glfm_heads(encoding: TableEncoding, transforms: Sequence[str]) -> dict[str, Head]:
    """Build the heads in the sampler's order: numbers, ordered levels, unordered levels.

    Their names are keys in model files, and the saved weights lie in their order.

    Parameters
    ----------
    encoding : TableEncoding
        The columns and their types.
    transforms : sequence of str
        For each modelled column, "auto" or a key of ``TRANSFORMS``. It is used only for real,
        positive and count columns.

    Returns
    -------
    dict of str to Head
        The heads, not yet calibrated.

    Raises
    ------
    DataError
        If a column has a type that the sampler cannot model.
    """
    columns = encoding.modelled
    heads = _numeric_heads(columns, transforms) | _added_type_heads(columns)
    # A binary column is an ordinal one with a single threshold.
    discrete_types = [
        {"binary": "ordinal"}.get(column.type_name, column.type_name) if column.levels else "ignore"
        for column in columns
    ]
    n_levels = [len(column.levels) for column in columns]
    return heads | build_heads(discrete_types, n_levels, variants=("probit", "argmax"))


def calibrated_heads(
    encoding: TableEncoding, transforms: Sequence[str], values: Tensor
) -> dict[str, Head]:
    """Build the heads, and calibrate them on the encoded (rows, columns) ``values``."""
    heads = build_glfm_heads(encoding, transforms)
    for head in heads.values():
        head.calibrate(values[:, head.columns], values.new_ones(len(values)))
    return heads


def check_domains(
    encoding: TableEncoding, transforms: Sequence[str], values: Tensor, index: pd.Index
) -> None:
    """Refuse a cell outside the domain of a user's transform, as it would pass for a gap."""
    for column, name, cells in zip(encoding.modelled, transforms, values.T, strict=True):
        if name not in BUILT_IN_TRANSFORMS:
            head = COLUMN_TYPES["real"].variants["warped"]([0], column.kind, name)
            if (found := first_unsupported(head, cells[:, None])) is not None:
                row = found[0]
                raise DataError(
                    f"Column {column.name!r} has {float(cells[row]):g} in row {index[row]}, which "
                    f"the transform {name!r} does not take. Correct it, or shift the transform."
                )


def _numeric_heads(columns: Sequence[Column], transforms: Sequence[str]) -> dict[str, Head]:
    """One head for each combination of a basic numeric type and a transform."""
    warped_head = COLUMN_TYPES["real"].variants["warped"]
    choices = [(c.type_name, transform) for c, transform in zip(columns, transforms, strict=True)]
    heads: dict[str, Head] = {}
    added = sorted(set(transforms) - set(BUILT_IN_TRANSFORMS))
    if unknown := [name for name in added if name not in TRANSFORMS]:
        raise DataError(
            f"No transform called {listing(unknown)} is registered. Call "
            "mixfa.heads.register_transform first; on the command line, import a module that does."
        )
    for type_name in CONTINUOUS:
        for transform in (*BUILT_IN_TRANSFORMS, *added):
            positions = [i for i, choice in enumerate(choices) if choice == (type_name, transform)]
            if not positions:
                continue
            if transform == "auto" and type_name != "real":
                # The default heads of positive and count columns choose their own logarithm.
                heads |= _default_head(type_name, positions)
            else:
                heads[f"{type_name} {transform}"] = warped_head(positions, type_name, transform)
    return heads


def _added_type_heads(columns: Sequence[Column]) -> dict[str, Head]:
    """The heads of the types that were added to the registry.

    They are sorted by name, so that a model file does not depend on the order of registration.
    """
    heads: dict[str, Head] = {}
    for type_name in sorted({column.alias for column in columns if column.alias}):
        positions = [i for i, column in enumerate(columns) if column.type_name == type_name]
        column, entry = columns[positions[0]], COLUMN_TYPES.get(type_name)
        # ``build_heads`` refuses a type that is no longer registered.
        if entry is not None and (column.levels or not entry.head.supports("gaussian")):
            raise DataError(
                f"GLFM cannot model the type {type_name!r} of column {column.name!r}. "
                "Give the column another type, or use another model."
            )
        heads |= _default_head(type_name, positions)
    return heads


def _default_head(type_name: str, positions: Sequence[int]) -> dict[str, Head]:
    """The registry's head for the numeric columns at these positions, under the type's name."""
    chosen = set(positions)
    types = [type_name if i in chosen else "ignore" for i in range(max(positions) + 1)]
    return build_heads(types, [0] * len(types))
