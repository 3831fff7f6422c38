"""Encoding a pandas table as a tensor, and decoding it again."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table, as_frame
from mixfa.data.headers import with_names
from mixfa.data.limits import check_width
from mixfa.data.schema.batches import decode_columns, encode_columns, fill_columns
from mixfa.data.schema.batteries import typed_together
from mixfa.data.schema.columns import Column
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.notices import set_aside_notice, warn_of_doubts, warn_of_set_aside
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.data.views import by_view, in_views, views_of
from mixfa.errors import DataError, DataWarning, joined, listing, warn

_MAX_LISTED_LEVELS = 30
_OPTIONAL_FIELDS = ("alias", "scale", "view")  # a model file has these of a column only if set


def require_columns(required: list, present: list, prefix: str, advice: str = "") -> None:
    """Raise if a required column is absent, suggesting a similar name.

    ``prefix`` starts the message, as in "The model needs", and any ``advice`` ends it.
    """
    known, wanted = set(present), set(required)
    if absent := [name for name in required if name not in known]:
        candidates = [str(name) for name in present if name not in wanted]
        close = get_close_matches(str(absent[0]), candidates, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(present)}."
        raise DataError(
            f"{prefix} {listing(absent)}, which the table lacks. {hint} {advice}".strip()
        )


def checked_types(types: Any, frame: pd.DataFrame, argument: str = "types") -> dict[Hashable, Any]:
    """Check that the keys of ``types`` name columns of the table, and expand any patterns.

    ``argument`` names the setting in error messages, as this serves ``modalities`` too.
    """
    if types is not None and not isinstance(types, Mapping):
        raise DataError(
            f"{argument} must map column names to {argument}, as a dict, not be {types!r}."
        )
    types = by_column(by_view(types or {}, frame), frame.columns)
    require_columns(list(types), list(frame.columns), f"{argument} names")
    return types


def _format_levels(column: Column) -> str:
    separator = " < " if column.kind in ("binary", "ordinal") else ", "
    shown = ["(blank)" if x is None else str(x) for x in column.levels[:_MAX_LISTED_LEVELS]]
    return separator.join(shown) + (" …" if len(column.levels) > len(shown) else "")


@dataclass(frozen=True)
class TableEncoding:
    """How a table becomes a tensor, and a tensor a table again. `learn` makes one.

    Parameters
    ----------
    columns : tuple of Column
        Every column of the table, in order, including the ignored ones. Each has a ``name``, a
        ``kind`` and its ``levels``.

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.load_penguins()[["species", "body_mass_g"]]
    >>> encoding = mixfa.nn.TableEncoding.learn(table)
    >>> encoding.encode(table)[2:4].tolist()
    [[0.0, 3250.0], [0.0, nan]]
    """

    columns: tuple[Column, ...]

    @classmethod
    def learn(cls, table: Table, types: Mapping[Hashable, Any] | None = None) -> "TableEncoding":
        """Determine each column's type and levels, as an estimator's ``fit`` does.

        Parameters
        ----------
        table : DataFrame or array
            A pandas or polars DataFrame, or a two-dimensional array.
        types : dict, optional
            From a column, or a pattern such as ``"q*"``, to "real", "positive", "count", "binary",
            "ordinal", "categorical", "ignore", or a list of ordered levels. The rest are inferred.

        Returns
        -------
        TableEncoding
            A column that cannot be modelled, such as an identifier, is set aside with a warning.
        """
        frame = as_frame(table)
        refuse_matrix(frame)
        types = checked_types(types, frame)
        if len(frame) < 2:
            raise DataError(f"A fit needs two rows or more. The table has n_samples={len(frame)}.")
        check_width(frame.shape[1])
        columns = [describe_column(cells, types.get(name)) for name, cells in frame.items()]
        encoding = cls(in_views(typed_together(columns, frame, types), views_of(frame)))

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
        """Make an encoding of the same class for more columns or levels.

        Parameters
        ----------
        columns : tuple of Column
            The current columns with any added levels, and any added columns.

        Returns
        -------
        TableEncoding
            A new encoding. This one is unchanged.
        """
        return replace(self, columns=columns)

    @property
    def modelled(self) -> list[Column]:
        """The columns of the tensor, in order."""
        return [column for column in self.columns if column.kind != "ignore"]

    @property
    def standalone(self) -> list[Column]:
        """The modelled columns whose drawn or imputed cells can be adjusted one at a time.

        A segment or group column is excluded, because the model conditions on it.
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

    @property
    def views(self) -> dict[str, list[Hashable]]:
        """The names of each view's columns, including the ignored ones. Empty without views."""
        views: dict[str, list[Hashable]] = {}
        for column in (c for c in self.columns if c.view):
            views.setdefault(column.view, []).append(column.name)
        return views

    @property
    def levels(self) -> dict[Hashable, tuple]:
        """The levels of each binary, ordinal or categorical column, in the order of their codes."""
        return {column.name: column.levels for column in self.modelled if column.levels}

    def overview(self) -> pd.DataFrame:
        """Tabulate each column's type, and its levels or the reason why it was set aside.

        Returns
        -------
        DataFrame
            With a line for each column.
        """
        rows = [(c.type_name, c.reason or _format_levels(c)) for c in self.columns]
        index = pd.Index(self.names, name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["type", "levels, or why it was set aside"])

    def named_frame(self, table: Table, owner: str = "the encoding") -> pd.DataFrame:
        """Convert a table to pandas, with this encoding's names for the columns that it knows.

        Parameters
        ----------
        table : DataFrame or array
            A header may differ from a known name in its case or spacing.
        owner : str, default="the encoding"
            What expects the columns, for error messages.

        Returns
        -------
        DataFrame
            With the same cells.
        """
        ignored = [column.name for column in self.columns if column.kind == "ignore"]
        return with_names(as_frame(table, self.names, owner), self.names, ignored)

    def encode(self, frame: Table) -> Tensor:
        """Convert a table to a tensor.

        Parameters
        ----------
        frame : DataFrame or array
            The rows, which may have missing cells. Columns are matched by name, and any that are
            not modelled are left out.

        Returns
        -------
        Tensor of shape (rows, modelled columns)
            In float64. Numbers are unchanged, and a level becomes its position. A missing cell is
            NaN. So is a level that the encoding does not know, with a warning.
        """
        columns, frame = self.modelled, self.named_frame(frame)
        advice = "If it was not measured, add it with empty cells."
        require_columns([c.name for c in columns], list(frame.columns), "The model needs", advice)
        values, unseen = encode_columns(columns, frame)
        if notices := [f"{listing(levels)} in column {name!r}" for name, levels in unseen.items()]:
            warn(f"Levels that the fit never saw count as missing: {joined(notices)}.", DataWarning)
        return torch.from_numpy(values)

    def decode(self, values: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        """Convert a tensor to a table.

        Parameters
        ----------
        values : Tensor of shape (rows, modelled columns)
            In the form that `encode` returns, on any device.
        index : Index, optional
            The rows' labels.

        Returns
        -------
        DataFrame
            The modelled columns, with the labels and dtypes of the table that was learnt.
        """
        frame = decode_columns(self.modelled, self._as_array(values))
        return frame if index is None else frame.set_axis(index)

    def fill(self, frame: pd.DataFrame, values: Tensor) -> pd.DataFrame:
        """Fill a table's gaps from a tensor.

        Parameters
        ----------
        frame : DataFrame
            The table, in pandas.
        values : Tensor of shape (rows, modelled columns)
            Imputations or draws for the same rows.

        Returns
        -------
        DataFrame
            A copy, with observed cells, other columns and the index unchanged.
        """
        if len(values) != len(frame):
            raise DataError(
                f"values has {len(values)} rows, and the table has {len(frame)}. Give a row of "
                "values for each."
            )
        named = self.named_frame(frame)
        require_columns([c.name for c in self.modelled], list(named.columns), "The model needs")
        return fill_columns(self.modelled, frame, named, self._as_array(values))

    def _as_array(self, values: Tensor) -> np.ndarray:
        """Check the shape of the encoded cells, and convert them to float64."""
        if values.ndim != 2 or values.shape[1] != len(self.modelled):
            raise DataError(
                f"values has the shape {tuple(values.shape)}, and must have (rows, "
                f"{len(self.modelled)}). Flatten any leading axes, as with values.flatten(0, -2)."
            )
        return values.detach().cpu().double().numpy()

    def to_json(self) -> Any:
        """Describe the encoding in plain values.

        Returns
        -------
        list
            For ``json.dump``, and then for `from_json`.
        """
        return [
            {key: to_json(x) for key, x in vars(column).items() if x or key not in _OPTIONAL_FIELDS}
            for column in self.columns
        ]

    @classmethod
    def from_json(cls, stored: Any) -> "TableEncoding":
        """Rebuild an encoding from the output of `to_json`.

        Parameters
        ----------
        stored : list
            What `to_json` gave.

        Returns
        -------
        TableEncoding
            An encoding equal to the one that was stored.
        """
        columns = ({key: from_json(item) for key, item in fields.items()} for fields in stored)
        return cls(tuple(Column(**fields) for fields in columns))
