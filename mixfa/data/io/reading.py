"""Reading a table from a file of any format."""

import os
import tempfile
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mixfa.data.io.formats import Options, Source
from mixfa.data.io.formats.cells import parse_columns
from mixfa.data.io.formats.decoding import decoded, decompressed
from mixfa.data.io.formats.delimited import split_text
from mixfa.data.io.formats.labelled import read_labelled
from mixfa.data.io.formats.workbook import split_workbook
from mixfa.errors import DataError


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] | None = None,
    skip_lines: int | None = None,
    skip_footer: int | None = None,
    sheet: str | int | None = None,
    text: Collection[str] = (),
    merge_spellings: bool = True,
    keep_empty_rows: bool | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (compressed too), Parquet, a workbook, or an SPSS or Stata file.

    The format and the options are worked out from the content. A guess is told in a
    ``DataWarning``, and where the file is ambiguous, the error says which option to set.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
    delimiter : str, optional
        By default a comma, semicolon, tab or bar.
    decimal : {".", ","}, optional
    missing : list of str, optional
        The texts that mean missing, in place of the usual ones. An empty cell always does.
    skip_lines, skip_footer : int, optional
        Lines above the header, and rows below the table. 0 says that there are none.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0.
    text : list of str
        Columns that hold labels, even where they look like numbers.
    merge_spellings : bool
        Read labels that differ only in case or spacing as the commonest of them.
    keep_empty_rows : bool, optional
        Read a row of empty cells as a case. By default it is one if every column has other gaps.
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return read_source(path, Options(**options)).table


def read_source(path: str | os.PathLike[str], options: Options) -> Source:
    path, options = Path(path).expanduser(), _checked(options)
    try:
        try:
            raw = decompressed(path.read_bytes())
        except OSError as error:
            raise DataError(f"Cannot read the file ({error.strerror}). Check the path.") from None
        return _read(raw, options)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _read(raw: bytes, options: Options) -> Source:
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        try:
            return Source(pd.read_parquet(pa.BufferReader(raw)))
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"Cannot read the Parquet file ({error}). Copy it again.") from None
    is_old_stata = len(raw) > 4 and 104 <= raw[0] <= 115 and raw[1] in (1, 2) and raw[2] == 1
    if (
        (is_spss := raw.startswith((b"$FL2", b"$FL3")))
        or is_old_stata
        or raw.startswith(b"<stata_dta>")
    ):
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "table")).write_bytes(raw)
            return read_labelled(copy, "sav" if is_spss else "dta", options)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return parse_columns(split_workbook(raw, options), options)
    return parse_columns(split_text(decoded(raw, options.encoding), options), options)


def _checked(options: Options) -> Options:
    def listed(texts: Any) -> list[str]:
        return [str(texts)] if np.isscalar(texts) else [str(text) for text in texts or ()]

    if options.decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    for name in ("skip_lines", "skip_footer"):
        count = getattr(options, name)
        if count is not None and (not isinstance(count, Integral) or int(count) < 0):
            raise DataError(f"{name} must be a number of lines, not {count!r}.")
    missing = None if options.missing is None else listed(options.missing)
    return replace(options, delimiter=delimiter, missing=missing, text=listed(options.text))
