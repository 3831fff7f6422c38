"""Encoding a pandas table as a tensor, and decoding it again."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.limits import check_width
from mixfa.data.schema.batteries import typed_together
from mixfa.data.schema.columns import Column
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.notices import set_aside_notice, warn_of_doubts, warn_of_set_aside
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError, DataWarning, listing, warn

_MAX_LISTED_LEVELS = 30
_OPTIONAL_FIELDS = ("alias", "scale")  # of a column, which a model file has only if they are set


def require_columns(required: list, present: list, prefix: str) -> None:
    """Raise if a required column is absent, suggesting a similar name.

    ``prefix`` starts the message, as in "The model needs".
    """
    known, wanted = set(present), set(required)
    if absent := [name for name in required if name not in known]:
        candidates = [str(name) for name in present if name not in wanted]
        close = get_close_matches(str(absent[0]), candidates, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(present)}."
        raise DataError(f"{prefix} {listing(absent)}, which the table lacks. {hint}")


def checked_types(types: Any, frame: pd.DataFrame) -> Mapping[Hashable, Any]:
    """Check that the keys of ``types`` name columns of the table, and expand any patterns."""
    if types is not None and not isinstance(types, Mapping):
        raise DataError(f"types must map column names to types, as a dict, not be {types!r}.")
    types = by_column(types or {}, frame.columns)
    require_columns(list(types), list(frame.columns), "types names")
    return types


def _format_levels(column: Column) -> str:
    separator = " < " if column.kind in ("binary", "ordinal") else ", "
    text = separator.join(
        "(blank)" if level is None else str(level) for level in column.levels[:_MAX_LISTED_LEVELS]
    )
    return f"{text} …" if len(column.levels) > _MAX_LISTED_LEVELS else text


@dataclass(frozen=True)
class TableEncoding:
    """How each column of the fitted table is encoded. It is saved with the model.

    Attributes
    ----------
    columns : tuple of Column
        Every column of the table, in order, including the ignored ones.
    """

    columns: tuple[Column, ...]

    @classmethod
    def learn(cls, frame: pd.DataFrame, types: Mapping[Hashable, Any] | None) -> "TableEncoding":
        """Determine each column's type and levels, inferring those that ``types`` does not give."""
        refuse_matrix(frame)
        types = checked_types(types, frame)
        if len(frame) < 2:
            raise DataError(f"A fit needs two rows or more. The table has n_samples={len(frame)}.")
        check_width(frame.shape[1])
        columns = [describe_column(cells, types.get(name)) for name, cells in frame.items()]
        encoding = cls(typed_together(columns, frame, types))

        if not encoding.modelled:
            raise DataError(
                "No column is left to model. Set aside: "
                f"{set_aside_notice(encoding.columns) or 'all, by types'}. "
                "Give a column that varies a type, in types."
            )
        warn_of_set_aside(encoding.columns)
        warn_of_doubts(encoding.modelled, frame, types)
        return encoding

    def with_columns(self, columns: tuple[Column, ...]) -> "TableEncoding":
        """Return an encoding of the same class for ``columns``, which extend the current ones."""
        return TableEncoding(columns)

    @property
    def modelled(self) -> list[Column]:
        """The columns of the tensor, in order."""
        return [column for column in self.columns if column.kind != "ignore"]

    @property
    def standalone(self) -> list[Column]:
        """The modelled columns whose cells are drawn one by one, and so may be adjusted alone.

        A segment or a group is not one of them, as the model takes it as given.
        """
        return [column for column in self.modelled if column.kind != "segment"]

    @property
    def names(self) -> list[Hashable]:
        """The names of all the columns, including the ignored ones."""
        return [column.name for column in self.columns]

    @property
    def types(self) -> dict[Hashable, str]:
        """The type of each column, by name."""
        return {column.name: column.type_name for column in self.columns}

    def overview(self) -> pd.DataFrame:
        """Tabulate each column's type, and its levels or the reason why it was set aside."""
        rows = [(c.type_name, c.reason or _format_levels(c)) for c in self.columns]
        index = pd.Index(self.names, name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["type", "levels, or why it was set aside"])

    def encode(self, frame: pd.DataFrame) -> Tensor:
        """Encode a table as a float64 tensor of shape (rows, modelled columns).

        Continuous columns hold their values, and discrete ones their level codes. Missing cells
        and unseen levels are NaN.
        """
        columns = self.modelled
        try:
            require_columns([c.name for c in columns], list(frame.columns), "The model needs")
        except DataError as error:
            raise DataError(f"{error} If it was not measured, add it with empty cells.") from None
        values = np.empty((len(frame), len(columns)))
        notices = []
        for index, column in enumerate(columns):
            values[:, index], unseen = column.encode(frame[column.name])
            if unseen:
                notices.append(f"{listing(unseen)} in column {column.name!r}")
        if notices:
            warn(
                f"Levels that the fit never saw count as missing: {'; '.join(notices)}.",
                DataWarning,
            )
        return torch.from_numpy(values)

    def decode(self, values: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        """Decode a (rows, modelled columns) tensor, with the fitted table's labels and dtypes."""
        pairs = zip(self.modelled, values.numpy(force=True).T, strict=True)
        frame = pd.DataFrame({c.name: c.decode(numbers, c.dtype) for c, numbers in pairs})
        return frame if index is None else frame.set_axis(index)

    def fill(self, frame: pd.DataFrame, values: Tensor) -> pd.DataFrame:
        """Copy the frame, replacing only its missing cells by the decoded ``values``."""
        filled = frame.copy()
        for column, numbers in zip(self.modelled, values.numpy(force=True).T, strict=True):
            filled[column.name] = column.fill(frame[column.name], numbers)
        return filled

    def to_json(self) -> Any:
        """Convert to JSON-compatible values, for a model file."""
        return [
            {
                key: to_json(item)
                for key, item in vars(column).items()
                if item or key not in _OPTIONAL_FIELDS
            }
            for column in self.columns
        ]

    @classmethod
    def from_json(cls, stored: Any) -> "TableEncoding":
        """Rebuild an encoding from the output of `to_json`."""
        columns = ({key: from_json(item) for key, item in fields.items()} for fields in stored)
        return cls(tuple(Column(**fields) for fields in columns))
