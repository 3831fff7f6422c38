"""Sparse matrices in long form, as (row, column, value). An absent pair is a missing cell."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.schema.columns import checked_numbers
from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.matrices import refuse_matrix
from mixfa.data.schema.modalities import ModalEncoding
from mixfa.data.schema.serialisation import from_json, to_json
from mixfa.errors import DataError, listing


@dataclass(frozen=True)
class RatingEncoding(ModalEncoding):
    """The encoding of a ratings matrix. ``columns`` holds the side columns, and may be empty.

    Attributes
    ----------
    row_labels, column_labels : Index
        The labels of the matrix's rows and columns, in the order of their codes.
    """

    row_labels: pd.Index
    column_labels: pd.Index

    def to_json(self) -> Any:
        labels = {"rows": to_json(self.row_labels), "rated": to_json(self.column_labels)}
        return super().to_json() | labels

    @classmethod
    def from_json(cls, stored: Any) -> "RatingEncoding":
        side = ModalEncoding.from_json(stored)
        labels = [pd.Index(from_json(stored[k]), tupleize_cols=False) for k in ("rows", "rated")]
        return cls(side.columns, side.modalities, *labels)


def read_ratings(
    frame: pd.DataFrame, row: Hashable, column: Hashable, value: Hashable
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the (row, column) labels and the values of the ratings that are not missing."""
    if len({row, column, value}) < 3:
        raise DataError(
            f"row, column and value are {listing([row, column, value])}. Name three columns."
        )
    refuse_matrix(frame)
    require_columns([row, column, value], list(frame.columns), "row, column and value name")
    values = checked_numbers(frame[value], "real")
    pairs = frame[[row, column]]
    if np.isnan(values).any():
        pairs, values = pairs[~np.isnan(values)], values[~np.isnan(values)]
    require_labels(pairs)
    if not len(values):
        raise DataError(f"Column {value!r} has no values. Pass a table with some.")
    return pairs, values


def require_labels(pairs: pd.DataFrame) -> None:
    """Raise if any label is missing."""
    for name, labels in pairs.items():
        if labels.hasnans:
            raise DataError(
                f"Column {name!r} is missing in row {labels.isna().idxmax()}. Fill it in, or "
                "leave that row out."
            )


def numbered(labels: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return integer codes and the distinct labels, sorted so that input order is irrelevant."""
    codes, distinct = pd.factorize(labels, sort=True)
    return codes.astype(np.int32), pd.Index(distinct.tolist(), tupleize_cols=False)


def positions(known: pd.Index, labels: pd.Series | pd.Index, name: Hashable) -> np.ndarray:
    """Look up each label's position in ``known``, with −1 for a new label.

    Raise if no label matches but some would as text (7 and "7"), which indicates a dtype mismatch.
    """
    codes = known.get_indexer(labels)
    if len(labels) and (codes < 0).all():
        same_text = known.astype(str).intersection(pd.Index(labels[:1000]).astype(str))
        if len(same_text):
            raise DataError(
                f"The labels in {name!r} are {labels.dtype} in one table and {known.dtype} in "
                f"another, so {same_text[0]} does not match. Convert them to one dtype."
            )
    return codes


def extended(known: pd.Index, labels: pd.Series, name: Hashable) -> tuple[pd.Index, np.ndarray]:
    """Append the new labels to ``known``. Return the result, and each label's position in it."""
    new = numbered(labels[positions(known, labels, name) < 0])[1]
    all_labels = pd.Index([*known, *new], tupleize_cols=False)
    return all_labels, all_labels.get_indexer(labels)


def side_by_row(side: pd.DataFrame, row: Hashable) -> pd.DataFrame:
    """Reduce the side table to one record per row label, indexed by that label.

    Records that repeat a label must agree.
    """
    if row not in side.columns and side.index.name == row:
        side = side.reset_index()
    require_columns([row], list(side.columns), "The side table needs the row labels in")
    require_labels(side[[row]])
    if side[row].is_unique:
        return side.set_index(row)
    groups = side.groupby(row, observed=True)
    counts = groups.nunique()
    conflicts = np.argwhere(counts.to_numpy() > 1)
    if len(conflicts):
        line, column = conflicts[0]
        raise DataError(
            f"Side column {counts.columns[column]!r} has several values for {row} "
            f"{counts.index[line]}. A side column describes the row, so give it one."
        )
    return described(groups.first(), descriptions_of(side))


def spread_tags(frame: pd.DataFrame, separators: Mapping[Hashable, str]) -> pd.DataFrame:
    """Expand columns of text such as "Comedy|Drama" into one indicator column per tag."""
    require_columns(list(separators), list(frame.columns), "tags names")
    parts, texts = [frame.drop(columns=list(separators))], descriptions_of(frame)
    for name, separator in separators.items():
        text = frame[name].astype("string")
        tags = text.fillna("").str.get_dummies(separator).astype(float).mask(text.isna(), axis=0)
        parts.append(tags.add_prefix(f"{name}="))
        if name in texts:
            texts |= dict.fromkeys(parts[-1].columns, texts[name])
    return described(pd.concat(parts, axis=1), texts)
