"""Reading a table as items, covariates and perhaps groups."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from mixfa.data.schema.columns import CONTINUOUS, checked_numbers
from mixfa.data.schema.conditional import ConditionalEncoding
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators.classical.design import table_label

_MAX_WHOLE = 2.0**52  # beyond it every float is a whole number


def covariates_in(covariates: Any, names: Collection[Hashable]) -> tuple[Hashable, ...]:
    """Check the ``covariates`` argument, and expand its wildcards."""
    listed = [covariates] if isinstance(covariates, str) else covariates
    if listed is None:
        return ()
    if not isinstance(listed, list | tuple | pd.Index) or not all(
        isinstance(name, Hashable) for name in listed
    ):
        raise DataError(
            "covariates must list the names of columns. Put the values in the table itself."
        )
    return tuple(by_column({table_label(name, names): None for name in listed}, names))


def as_items(
    encoding: ConditionalEncoding, frame: pd.DataFrame, declared: Collection[Hashable], limit: int
) -> ConditionalEncoding:
    """Make an ordinal item of each undeclared column of up to ``limit`` distinct whole numbers."""
    columns, too_long = list(encoding.columns), []
    for position, column in enumerate(columns):
        if column.kind not in CONTINUOUS or column.name in {*declared, *encoding.covariates}:
            continue
        numbers = pd.Series(checked_numbers(frame[column.name], "real")).dropna().unique()
        if (numbers % 1).any() or abs(numbers).max() > _MAX_WHOLE:
            continue
        if len(numbers) > limit:
            too_long.append(column.name)
        else:
            columns[position] = describe_column(frame[column.name], "ordinal")
    if too_long:
        warn(
            f"These have more than {limit} distinct whole numbers: {listing(too_long)}. They are "
            "modelled as numbers that measure the factors, and not as items. Name them in "
            "covariates, or give them a type in types, such as 'ignore', 'ordinal' or 'real'.",
            DataWarning,
        )
    return replace(encoding, columns=tuple(columns))
