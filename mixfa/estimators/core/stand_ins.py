"""Fitting a `Covariance` through a few weighted rows that have exactly its moments.

A Gaussian likelihood cannot tell these *stand-in rows* from the real ones. Anything else can, so
whatever looks past the first two moments must check ``TrainingRows.from_moments``.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pandas as pd

from mixfa.data.covariance import Covariance
from mixfa.data.schema.encoding import checked_types
from mixfa.errors import DataError, listing

# For each argument of an estimator or of its methods, whether a value asks for real rows.
_NEEDS_ROWS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(["sample_weight", "validation", "cluster"], lambda value: value is not None),
    **dict.fromkeys(["bounds", "skips", "heads", "robust"], bool),
    "weighting": lambda value: value == "survey",
    "criterion": lambda value: value == "holdout",
}


def needs_rows(what: str) -> DataError:
    return DataError(f"{what} needs the rows themselves, and a Covariance has only their moments.")


def needs_means(what: str) -> DataError:
    return DataError(
        f"{what} needs the variables' means, and the Covariance has none. Give it means, and for "
        "correlations deviations too. For centred or standardised variables, that is means=0."
    )


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse the arguments that a matrix cannot serve."""
    for name, value in arguments.items():
        if name in _NEEDS_ROWS and _NEEDS_ROWS[name](value):
            shown = f"{name}={value!r}" if isinstance(value, str | bool) else name
            raise DataError(f"{needs_rows(shown)} Leave it out, or pass the table.")


def stand_in_types(
    matrix: Covariance, frame: pd.DataFrame, declared: Any, groups: Hashable
) -> dict[Hashable, Any]:
    """Type every variable as real unless it is ignored, and keep the groups in their order."""
    types = checked_types(declared, frame)
    others = [x for x in matrix.names if str(types.get(x, "real")) not in ("real", "ignore")]
    if others:
        raise DataError(
            f"types gives {listing(others)} another type than 'real', and a Covariance describes "
            "only Gaussian variables. Drop those types, or pass the table."
        )
    order = {groups: list(matrix.groups)} if matrix.groups else {}
    return {**dict.fromkeys(matrix.names, "real"), **order, **types}
