"""Converting tables of any kind to pandas and back, and checking row weights."""

import copy
import json
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as dtypes
from scipy import sparse

from mixfa.data.annotated import annotated_block, is_anndata, is_mudata, select_layer
from mixfa.data.covariance import Covariance
from mixfa.data.descriptions import ATTRIBUTE, described, descriptions_of
from mixfa.data.joined import Block, JoinedTable
from mixfa.data.schema.columns import Column
from mixfa.data.views import split_views
from mixfa.errors import DataError, listing

Table = Any  # a pandas or polars DataFrame, a two-dimensional array, or what `as_joined` takes


def _is_polars(table: Table) -> bool:
    return type(table).__module__.startswith("polars.") and hasattr(table, "get_columns")


def as_frame(
    table: Table, names: Sequence[Any] | None = None, owner: str = "the model"
) -> pd.DataFrame:
    """Convert a table to pandas, with dense columns.

    ``names``, if given, labels the columns of an array. ``owner`` is what expects them, for errors.
    Without ``names`` the table is one to fit, so its views must have samples in common.
    """
    if _is_collection(table):
        joined = as_joined(table)
        if names is None:
            joined.check_linked()
        table = joined.frame()
        if not joined.has_labels:
            table = as_frame(table.to_numpy(), names, owner).set_axis(joined.index)
    if isinstance(table, Covariance):
        raise DataError(
            f"Here {owner} needs a table with a row for each case, and a Covariance has only the "
            "rows' moments. It serves to fit and test a SEM or a MixedFactorAnalysis."
        )
    if isinstance(table, pd.DataFrame):
        frame = table
    elif _is_polars(table):
        frame = table.to_pandas()
        for column in table.get_columns():
            if column.dtype.is_integer() and column.null_count():  # would turn float otherwise
                frame[column.name] = column.to_pandas(use_pyarrow_extension_array=True)
    else:
        frame = _from_array(table)
        if names is not None:
            if len(names) != frame.shape[1]:
                raise DataError(
                    f"X has {frame.shape[1]} features, but {owner} is expecting {len(names)} "
                    f"features as input: {listing(list(names))}. Pass those columns in that order, "
                    "or pass a DataFrame."
                )
            frame.columns = list(names)
    _refuse_repeats(frame.columns)
    if isinstance(texts := frame.attrs.get(ATTRIBUTE), Mapping):
        frame = described(frame, texts)  # pandas would copy a plain dict for each column
    plain = {
        position: _as_plain(frame.iloc[:, position])
        for position, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.SparseDtype) or (isinstance(dtype, np.dtype) and not dtype.isnative)
    }
    return _with_columns(frame, plain)


def _is_collection(table: Table) -> bool:
    is_dict = isinstance(table, Mapping) and not sparse.issparse(table)  # as a DOK matrix is
    return is_dict or isinstance(table, JoinedTable) or is_anndata(table) or is_mudata(table)


def as_joined(table: Table) -> Table:
    """Wrap a dict of tables, an AnnData, a MuData or a SciPy sparse matrix as a `JoinedTable`.

    So is a DataFrame with sparse columns, if it is long. Any other table is returned as it is.
    """
    if is_anndata(table) or is_mudata(table):
        return select_layer(table, None)
    if sparse.issparse(table):
        return JoinedTable.join({None: _block(table)})
    if isinstance(table, Mapping):
        if not any(sparse.issparse(x) or len(_shape(x)) == 2 for x in table.values()):
            raise DataError(
                "A dict must map the name of each view to its table, and this one has no table. "
                "If it holds columns, pass pandas.DataFrame(X)."
            )
        return JoinedTable.join({view: _view_block(view, part) for view, part in table.items()})
    if isinstance(table, pd.DataFrame) and (block := _block(table)).is_sparse:
        joined = JoinedTable.join({None: block})
        return joined if joined.is_read_in_parts else table
    return table


def _shape(table: Table) -> tuple[int, ...]:
    return table.shape if hasattr(table, "shape") else np.asarray(table, dtype=object).shape


def _block(table: Table) -> Block:
    if is_anndata(table):
        return annotated_block(table)
    if sparse.issparse(table) and table.ndim == 2:
        return Block(sparse.csr_array(table), pd.RangeIndex(table.shape[1]), None)
    if isinstance(table, pd.DataFrame):
        return Block(table, table.columns, table.index)
    frame = as_frame(table)
    return Block(frame, frame.columns, None)


def _view_block(view: Any, table: Table) -> Block:
    if not isinstance(view, str) or not view:
        raise DataError(f"The name of a view must be a text, not {view!r}.")
    if isinstance(table, pd.Series):
        table = table.to_frame(view if table.name is None else table.name)
    try:
        block = _block(table)
        _refuse_repeats(block.columns)
    except DataError as error:
        raise DataError(f"In the view {view!r}: {error}") from None
    return block


def _refuse_repeats(columns: pd.Index) -> None:
    if columns.has_duplicates:
        repeated = list(columns[columns.duplicated()].unique())
        raise DataError(f"More than one column is called {listing(repeated)}. Rename them.")


def _from_array(table: Table) -> pd.DataFrame:
    """Convert rows or an array-like. The errors have the phrases that scikit-learn looks for."""
    kind = type(table)
    expected = "Expected a pandas or polars DataFrame or a two-dimensional array"
    if sparse.issparse(table):
        raise DataError(
            "A sparse matrix is not supported here. If its absent cells are zeros, use MMFA or "
            "call toarray(). If they are gaps, give SparseMMFA a table of row, column and value."
        )
    if hasattr(kind, "columns"):  # as an array, its columns would be matched by position
        raise DataError(f"{expected}, not a {kind.__name__}. Convert it to one of those.")
    if isinstance(table, list | tuple):
        if table and getattr(table[0], "ndim", 0) == 2:
            raise DataError(
                f"{expected}, not a {kind.__name__} of tables. If they are views, name them in a "
                "dict, as in {'rna': rna, 'protein': protein}."
            )
        shape, table = np.asarray(table, dtype=object).shape, list(table)
    elif hasattr(table, "__array__"):
        table = np.asanyarray(table)  # a masked array keeps its mask
        shape = table.shape
    else:
        raise DataError(f"{expected}, not a {kind.__name__}. To read a file, use mixfa.read_table.")
    if len(shape) != 2:
        raise DataError(
            f"{expected}, not a {kind.__name__} of shape {shape}. Reshape your data to (rows, "
            "columns), with as many cells in every row."
        )
    if not shape[1]:
        raise DataError(
            f"The array has 0 feature(s) (shape={shape}) while a minimum of 1 is required. "
            "Pass some columns."
        )
    if isinstance(table, np.ndarray) and table.dtype.kind == "c":
        raise DataError(
            "Complex data not supported. Pass the real and imaginary parts as separate columns."
        )
    return pd.DataFrame(table).infer_objects()


def _as_plain(cells: pd.Series) -> pd.Series:
    """Make a column dense and of native byte order, without which much of pandas fails."""
    array = np.asarray(cells)
    if isinstance(cells.dtype, pd.SparseDtype) and cells.dtype.subtype.kind == "f":
        array = array.astype(cells.dtype.subtype)  # the fill value may have widened it
    dtype = array.dtype.newbyteorder("=")
    return pd.Series(array.astype(dtype), cells.index, dtype)


def _with_columns(frame: pd.DataFrame, by_position: Mapping[int, pd.Series]) -> pd.DataFrame:
    """Replace some columns in one step, since assigning them in turn takes quadratic time."""
    if not by_position:
        return frame
    columns = {i: by_position.get(i, cells) for i, (_, cells) in enumerate(frame.items())}
    changed = pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)
    changed.attrs = frame.attrs
    return changed


def parquet_descriptions(schema: Any) -> dict[Hashable, str]:
    """Read the descriptions among the ``attrs`` that pandas stored in a pyarrow schema."""
    try:
        texts = json.loads(schema.metadata[b"PANDAS_ATTRS"])[ATTRIBUTE]
        return {name: str(text) for name, text in texts.items() if text}
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}


def like_input(filled: pd.DataFrame, table: Table, fitted: Sequence[Column] = ()) -> Table:
    """Convert an imputed frame to the container type of ``table``, keeping dtypes if possible.

    The columns correspond by position, and get the headers of ``table``. Any of a model's
    ``fitted`` columns in absent views come last, and are kept only if ``table`` has views.
    """
    if _is_collection(table):
        return _like_joined(filled, as_joined(table), fitted)
    filled = filled.iloc[:, : _shape(table)[1]] if any(c.view for c in fitted) else filled
    if sparse.issparse(table):
        return type(table)(filled.to_numpy(table.dtype))
    if isinstance(table, pd.DataFrame):
        original = described(table, descriptions_of(table))
        restored = {
            position: _like_column(filled.iloc[:, position], original.iloc[:, position])
            for position, dtype in enumerate(table.dtypes)
            if isinstance(dtype, pd.SparseDtype) or dtypes.is_object_dtype(dtype)
        }
        filled = _with_columns(filled, restored).set_axis(table.columns, axis=1)
        filled.attrs = copy.deepcopy(table.attrs)
        return filled
    if not _is_polars(table):
        is_array = hasattr(table, "__array__")
        return filled.to_numpy(dtype=np.asarray(table).dtype if is_array else None)
    import polars as pl

    changed, filled = [], filled.set_axis(table.columns, axis=1)
    for column in table.get_columns():
        n_missing = column.null_count() + (column.is_nan().sum() if column.dtype.is_float() else 0)
        if n_missing > filled[column.name].isna().sum():
            imputed = pl.from_pandas(filled[column.name].infer_objects())
            cast = imputed.cast(column.dtype, strict=False) if n_missing < len(column) else imputed
            changed.append(cast if cast.null_count() == imputed.null_count() else imputed)
    return table.with_columns(changed)


def _like_joined(filled: pd.DataFrame, table: JoinedTable, fitted: Sequence[Column]) -> Table:
    """Give a DataFrame for each view, with the integer dtypes that the join turned into floats."""
    original = [dtype for block in table.blocks.values() for dtype in block.dtypes]
    restored = {
        position: _as_whole(filled.iloc[:, position], dtype)
        for position, (dtype, now) in enumerate(zip(original, filled.dtypes, strict=False))
        if isinstance(dtype, np.dtype) and dtype.kind in "biu" and now != dtype
    }
    filled = _with_columns(filled, restored)
    if None in table.blocks:
        return filled.iloc[:, : len(original)].set_axis(table.columns, axis=1)
    return split_views(filled, table.origins, fitted)


def _as_whole(cells: pd.Series, dtype: np.dtype) -> pd.Series:
    """Cast to a dtype of integers or booleans, unless it cannot hold the rounded cells."""
    if cells.hasnans:
        return cells
    rounded = cells.astype(float).round()
    return cast if (cast := rounded.astype(dtype)).eq(rounded).all() else cells


def _like_column(filled: pd.Series, original: pd.Series) -> pd.Series:
    """Restore an imputed column's sparse dtype, or convert its imputed cells to ``Decimal``."""
    if isinstance(dtype := original.dtype, pd.SparseDtype):
        # Missing cells turn a sparse integer column into floats when it is made dense.
        if dtype.subtype.kind in "iu" and filled.dtype.kind == "f":
            filled = filled.round()
        elif filled.dtype != dtype.subtype:  # the original dtype cannot hold an imputed level
            return filled.astype(pd.SparseDtype(object))
        return filled.astype(dtype)
    if dtypes.infer_dtype(original) != "decimal":
        return filled
    return filled.map(lambda x: Decimal(f"{x:.15g}") if isinstance(x, float) else x, "ignore")


def weighted_rows(frame: pd.DataFrame, sample_weight: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """Drop the rows of weight zero, and return the remaining rows and their weights."""
    checked = row_weights(sample_weight, frame)
    return (frame, checked) if checked.all() else (frame[checked > 0], checked[checked > 0])


def row_weights(sample_weight: Any, frame: pd.DataFrame) -> np.ndarray:
    """Validate ``sample_weight``, and return one weight per row.

    A Series that has the table's index labels is aligned by label, and not by position.
    """
    if sample_weight is None:
        return np.ones(len(frame))
    if isinstance(sample_weight, pd.Series) and frame.index.is_unique:
        labels = sample_weight.index
        if len(labels) == len(frame) and frame.index.isin(labels).all():
            sample_weight = sample_weight.reindex(frame.index)
    try:
        checked = np.array(sample_weight, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"sample_weight must hold one number for each row: {error}") from None
    if checked.shape != (len(frame),):
        raise DataError(
            f"sample_weight has shape {checked.shape}, and the table has {len(frame)} rows. "
            "Give one weight for each row."
        )
    invalid = np.flatnonzero(~np.isfinite(checked) | (checked < 0))
    if len(invalid):
        row = invalid[0]
        raise DataError(
            f"sample_weight is {checked[row]} in row {frame.index[row]}. Weights must be finite "
            "and not negative; use 0 to leave a row out."
        )
    if len(frame) and not checked.any():
        raise DataError("Every sample_weight is zero. Give some rows a positive weight.")
    return checked
