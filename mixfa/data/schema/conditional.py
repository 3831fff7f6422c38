"""Tables in which some columns are given and not modelled: covariates, and a segment."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.frames import Table
from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding, checked_types, require_columns
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.data.schema.vectors import holds_vectors, read_vectors
from mixfa.errors import DataError, listing


def given_cells(column: Column, cells: pd.Series) -> np.ndarray:
    """Encode the cells that a sample is conditioned on.

    An unseen level is an error here, since rows that ignored it would not be what was asked for.
    """
    codes, unseen = column.encode(cells)
    if unseen:
        raise DataError(
            f"given has {listing(unseen)} in column {column.name!r}, which the fit never saw. Its "
            f"levels are {listing(list(column.levels))}."
        )
    return codes


@dataclass(frozen=True)
class ConditionalEncoding(TableEncoding):
    """The encoding for networks. The tensor has the outcomes, any segment, and then the covariates.

    In `modelled`, the segment and every covariate have the kind "segment", and a vector has one
    column for each of its numbers. In ``columns``, each keeps the type that it is parsed as, and a
    vector has the kind "ignore".

    Attributes
    ----------
    segment : hashable or None
        The name of the segment column.
    covariates : tuple of hashable
        The names of the covariates that hold one value in a cell.
    vectors : tuple of (hashable, int)
        The name and the length of each of the others.
    """

    segment: Hashable | None = None
    covariates: tuple[Hashable, ...] = ()
    vectors: tuple[tuple[Hashable, int], ...] = ()

    @classmethod
    def learn_with(
        cls,
        frame: pd.DataFrame,
        types: Mapping[Hashable, Any] | None,
        covariates: Sequence[Hashable],
        segment: Hashable | None = None,
    ) -> "ConditionalEncoding":
        """Learn the encoding. ``covariates`` has names or patterns."""
        names = list(by_column(dict.fromkeys(covariates), frame.columns))
        require_columns(names, list(frame.columns), "covariates names")
        types = checked_types(types, frame)
        if segment is not None:
            require_columns([segment], list(frame.columns), "segment names")
            if segment in names:
                raise DataError(f"{segment!r} is both the segment and a covariate. Choose one.")
            if frame[segment].nunique() < 2:
                raise DataError(
                    f"The segment {segment!r} has one value. Name a column that varies."
                )
            types[segment] = "categorical"
        vectors = {x: read_vectors(frame[x]).shape[1] for x in names if holds_vectors(frame[x])}
        columns = TableEncoding.learn(frame, types | dict.fromkeys(vectors, "ignore")).columns
        read = {column.name for column in columns if column.kind != "ignore"}
        if unread := [name for name in names if name not in read and name not in vectors]:
            raise DataError(
                f"covariates names {listing(unread)}, which was set aside. Give it a type in "
                "types, or leave it out."
            )
        scalars = tuple(name for name in frame.columns if name in names and name in read)
        encoding = cls(columns, segment, scalars, tuple(vectors.items()))
        if not encoding.standalone:
            raise DataError("No column is left to model. Name fewer as covariates or segment.")
        return encoding

    @cached_property
    def outcomes(self) -> TableEncoding:
        """The encoding of the outcomes: the columns that the model has a distribution for."""
        given = {*self.covariates, *self._segment_names}
        return TableEncoding(tuple(c for c in self.columns if c.name not in given))

    @property
    def _segment_names(self) -> list[Hashable]:
        return [] if self.segment is None else [self.segment]

    def _of(self, names: Sequence[Hashable]) -> list[Column]:
        return [column for name in names for column in self.columns if column.name == name]

    @property
    def with_segment(self) -> TableEncoding:
        """The encoding of the outcomes and the segment."""
        return TableEncoding((*self.outcomes.modelled, *self._of(self._segment_names)))

    @property
    def scalars(self) -> TableEncoding:
        """The encoding of the covariates that hold one value in a cell."""
        return TableEncoding(tuple(self._of(self.covariates)))

    @property
    def _cells(self) -> TableEncoding:
        return TableEncoding((*self.with_segment.columns, *self.scalars.columns))

    @property
    def covariate_names(self) -> list[Hashable]:
        """The names of all the covariates: the scalars, and then the vectors."""
        return [*self.covariates, *(name for name, _ in self.vectors)]

    @property
    def modelled(self) -> list[Column]:
        given = self._of([*self._segment_names, *self.covariates])
        given += [Column((name, i), "real") for name, length in self.vectors for i in range(length)]
        return [*self.outcomes.modelled, *(replace(c, kind="segment") for c in given)]

    @property
    def types(self) -> dict[Hashable, str]:
        roles = dict.fromkeys(self.covariate_names, "covariate")
        return super().types | roles | dict.fromkeys(self._segment_names, "segment")

    def overview(self) -> pd.DataFrame:
        table = super().overview()
        lengths = dict(self.vectors)
        for row, (name, role) in enumerate(self.types.items()):
            if name in lengths:
                table.iloc[row] = role, f"vectors of {lengths[name]} numbers"
            elif role != table.iloc[row, 0]:
                table.iloc[row, 0] = f"{role} ({table.iloc[row, 0]})"
        return table

    def encode(self, frame: Table) -> Tensor:
        frame = self.named_frame(frame)
        values = self._cells.encode(frame)
        return torch.cat([values, self._encode_vectors(frame)], 1) if self.vectors else values

    def encode_covariates(self, frame: pd.DataFrame) -> Tensor:
        """Encode the covariates of a ``given`` table, which may lack any of them."""
        frame = frame.reindex(columns=pd.Index(self.covariate_names, tupleize_cols=False))
        scalars = [given_cells(column, frame[column.name]) for column in self.scalars.columns]
        return torch.column_stack([*map(torch.tensor, scalars), self._encode_vectors(frame)])

    def _encode_vectors(self, frame: pd.DataFrame) -> Tensor:
        require_columns([name for name, _ in self.vectors], list(frame.columns), "The model needs")
        parts = [read_vectors(frame[name], length) for name, length in self.vectors]
        return torch.from_numpy(np.hstack([np.empty((len(frame), 0)), *parts]))

    def decode(self, values: Tensor, index: pd.Index | None = None) -> pd.DataFrame:
        """Convert a tensor to a table, leaving out any covariate that no row has a value for."""
        columns = self._cells.columns
        is_kept = (~values[:, : len(columns)].isnan().all(0)).tolist()
        kept = [i for i, c in enumerate(columns) if is_kept[i] or c.name not in self.covariates]
        frame = TableEncoding(tuple(columns[i] for i in kept)).decode(values[:, kept], index)
        lengths = [length for _, length in self.vectors]
        parts = values[:, len(columns) :].split(lengths, 1) if lengths else []
        for (name, _), part in zip(self.vectors, parts, strict=True):
            if not part.isnan().all():
                frame[name] = [None if np.isnan(x[0]) else x for x in part.numpy(force=True)]
        return frame[[name for name in self.names if name in frame.columns]]

    def fill(self, frame: pd.DataFrame, values: Tensor) -> pd.DataFrame:
        """Fill the outcomes' and the segment's gaps. A covariate's stay, as it is not modelled."""
        drawn = self.with_segment
        return drawn.fill(frame, values[:, : len(drawn.columns)])

    def to_json(self) -> Any:
        roles = self.segment, self.covariates, self.vectors
        return {"columns": super().to_json(), "given": to_json(roles)}

    @classmethod
    def from_json(cls, stored: Any) -> "ConditionalEncoding":
        segment, covariates, vectors = from_json(stored["given"])
        columns = TableEncoding.from_json(stored["columns"]).columns
        return cls(columns, segment, tuple(covariates), tuple(map(tuple, vectors)))
