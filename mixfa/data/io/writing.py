"""Writing a table, atomically, in the format that the file's name implies."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.io.formats import Source
from mixfa.data.io.formats.formulas import guard, unguard
from mixfa.data.io.formats.labelled_writing import write_labelled
from mixfa.data.io.formats.values import dense, exact_text, number_text
from mixfa.data.io.formats.workbook_writing import write_workbook
from mixfa.errors import DataError, listing
from mixfa.utils.files import atomic_path, write_atomically
from mixfa.utils.progress import phase

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_BINARY_FORMATS = [".parquet", ".xlsx", ".sav", ".dta"]


def output_format(path: Path) -> str:
    """Return the suffix that selects the format, ignoring any compression suffix."""
    suffix = path.suffix.lower()
    inner = Path(path.stem).suffix.lower() if suffix in _COMPRESSORS else suffix
    if inner not in _DELIMITERS and suffix not in _BINARY_FORMATS:
        raise DataError(
            f"The name {path.name!r} implies no format. End it in one of "
            f"{listing([*_DELIMITERS, *_BINARY_FORMATS])}; "
            f"text may add {listing(list(_COMPRESSORS))}."
        )
    return inner


@phase("writing")
def write_table(frame: pd.DataFrame, path: Path, source: Source | None = None) -> None:
    """Write a table atomically. A named index becomes the first column.

    If ``source`` is given, ``frame`` must be ``source.table`` after imputation. Observed cells then
    keep their original text in CSV and TSV, and their original codes in SPSS and Stata.

    No value is rounded. One that the format cannot hold is written as text, with a warning.
    """
    suffix = output_format(path)
    if suffix in _DELIMITERS:
        return _write_text(frame, path, suffix, source)
    with atomic_path(path) as draft:
        if suffix == ".parquet":
            _write_parquet(frame, draft)
        elif suffix == ".xlsx":
            write_workbook(_with_index(frame), draft)
        else:
            write_labelled(_with_index(frame), draft, suffix[1:], source)


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    descriptions = {str(name): text for name, text in descriptions_of(frame).items()}
    if any(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes):
        frame = pd.concat([dense(cells) for _, cells in frame.items()], axis=1)
    try:
        described(frame.rename(columns=str), descriptions).to_parquet(path)
    except (pa.ArrowException, OverflowError) as error:
        raise DataError(f"The table does not fit Parquet ({error}). Write .csv.") from None


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if frame.index.names == [None] else frame.reset_index(allow_duplicates=True)


def _guarded(cells: pd.Series) -> pd.Series:
    """Escape the text cells that a spreadsheet would run as formulas."""
    if pd.api.types.is_numeric_dtype(cells):
        return dense(cells)
    codes, distinct = pd.factorize(exact_text(cells))
    return pd.Series(np.array([*map(guard, distinct), None], dtype=object)[codes], cells.index)


def _original_text(cells: pd.Series, texts: pa.Array, source: Source) -> pd.Series:
    """Return a column's text as it was read, with the imputed cells formatted to match."""
    raw = texts.to_numpy(zero_copy_only=False)
    is_imputed = (source.table[cells.name].isna() & cells.notna()).to_numpy()
    imputed, mark = cells[is_imputed].tolist(), source.decimals.get(cells.name)
    if mark is None or not pd.api.types.is_numeric_dtype(cells):
        # Only a workbook gives truth values, and it spells them in capitals.
        raw[is_imputed] = [str(c).upper() if isinstance(c, bool) else str(c) for c in imputed]
        return _guarded(pd.Series(raw, cells.index, object).map(unguard))
    raw[is_imputed] = [number_text(c, mark) if isinstance(c, float) else str(c) for c in imputed]
    return pd.Series(raw, cells.index, object)


def _write_text(frame: pd.DataFrame, path: Path, suffix: str, source: Source | None) -> None:
    delimiter, frame = _DELIMITERS[suffix], _with_index(frame)
    if source and source.grid:
        delimiter = ";" if (delimiter, source.grid.delimiter) == (",", ";") else delimiter
        texts = dict(zip(source.grid.names, source.grid.columns, strict=True))
        columns = [_original_text(cells, texts[name], source) for name, cells in frame.items()]
    else:
        columns = [_guarded(cells) for _, cells in frame.items()]
    guarded = pd.concat(columns, axis=1).set_axis([guard(name) for name in frame.columns], axis=1)
    text = guarded.to_csv(index=False, sep=delimiter, lineterminator="\n")
    if "\r" in text:  # the csv module quotes only the line breaks that it ends its own lines with
        text = guarded.to_csv(index=False, sep=delimiter, lineterminator="\r\n")
    # Excel takes a file without a byte-order mark to be in the local code page.
    content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    write_atomically(path, _COMPRESSORS.get(path.suffix.lower(), bytes)(content))
