"""Reading a multi-view study: a file for each view, or one .h5ad or .h5mu file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.annotated import SUFFIXES, read_annotated, sample_covariates, select_layer
from mixfa.data.frames import as_joined
from mixfa.data.headers import matched_names
from mixfa.data.io.formats import Options, Source
from mixfa.data.io.formats.formulas import unguard
from mixfa.data.io.reading import read_source
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.identifiers import name_words
from mixfa.errors import DataError, DataWarning, listing, warn

# The headings that tools put between the features' names and the samples, as in "Entrez_Gene_Id".
_ANNOTATIONS = {"id", "name", "symbol", "description", "chr", "start", "end", "strand", "length"}


def is_annotated(path: Any) -> bool:
    return Path(str(path)).suffix.lower() in SUFFIXES


@dataclass(frozen=True)
class ViewFile:
    """One view's file, and how to read it."""

    path: Path
    options: Options
    id: str | None = None  # the column of sample ids, if it is not the first

    def read(self, transposed: bool = False) -> pd.DataFrame:
        """Give a row for each sample, with the ids as text. A ``transposed`` file has columns."""
        named = [] if transposed or self.id is None else [self.id]
        options = replace(self.options, not_numeric=[*self.options.not_numeric, *named])
        source = read_source(self.path, options)
        try:
            table = _indexed(source, *named)
            return _transposed(table) if transposed else table
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None


def _indexed(source: Source, name: Any = None) -> pd.DataFrame:
    """Make a column the index: the one named, or else the first, unless Parquet stored an index."""
    table = source.table
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index()
    name = table.columns[0] if name is None else matched_names([name], table.columns)[0]
    require_columns([name], list(table.columns), "The option id names")
    ids = table[name]
    if ids.dtype.kind == "f" and (ids % 1 > 0).any():
        raise DataError(
            f"The column {name!r} holds measurements, where the rows' names should be. Put those "
            "first or, if the rows are samples, name their column in the option id."
        )
    if ids.hasnans:
        raise DataError(f"Row {ids.isna().argmax() + 1} has no {name!r}. Give it one, or drop it.")
    if source.grid:  # as written, so that 007 and 7 stay apart and match another file's headings
        written = source.grid.columns[source.grid.names.index(name)].to_pylist()
        labels = [unguard(text.strip()) for text in written]
    else:
        labels = (ids.astype(int) if ids.dtype.kind == "f" else ids).astype(str).tolist()
    return table.drop(columns=name).set_axis(pd.Index(labels))


def _transposed(table: pd.DataFrame) -> pd.DataFrame:
    words = [name for name in table if not any(map(str.isdigit, str(name)))]
    if notes := [name for name in words if name_words(name) & _ANNOTATIONS]:
        warn(f"Left out, as they are not samples: the columns {listing(notes)}.", DataWarning)
    table = table.drop(columns=notes)
    if texts := [name for name, dtype in table.dtypes.items() if dtype.kind not in "biuf"]:
        raise DataError(
            f"With a column for each sample, all must hold numbers, and {listing(texts)} do not. "
            "Drop those, or save the table with a row for each sample."
        )
    cells = table.to_numpy(float, na_value=np.nan).T
    return pd.DataFrame(cells, table.columns.astype(str), table.index)


def read_study(
    files: Path | Mapping[str, ViewFile], transposed: Collection[str], layer: Any
) -> tuple[JoinedTable, pd.DataFrame | None]:
    """Join the views. Return them, and the samples' covariates if it is one file that has them."""
    if unknown := [view for view in transposed if isinstance(files, Path) or view not in files]:
        raise DataError(f"{listing(unknown)} cannot be transposed, as no such view has a file.")
    if isinstance(files, Path):
        data = read_annotated(files)
        table, obs = select_layer(data, layer), sample_covariates(data)
    else:
        if layer is not None:
            raise DataError("A layer is for a single .h5ad or .h5mu file. Drop it.")
        tables = {
            view: read_annotated(f.path) if is_annotated(f.path) else f.read(view in transposed)
            for view, f in files.items()
        }
        table, obs = as_joined(tables), None
    # The tables that are written get a column of ids only if their index has a name.
    return replace(table, index=table.index.rename("sample")), obs
