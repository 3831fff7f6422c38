"""Reading a table from a file of any format."""

import os
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import described, descriptions_of
from mixfa.data.io.formats import Options, Source
from mixfa.data.io.formats.cells import parse_columns
from mixfa.data.io.formats.decoding import decoded, decompressed, read_within
from mixfa.data.io.formats.delimited import split_text
from mixfa.data.io.formats.labelled import labelled_format, read_labelled
from mixfa.data.io.formats.parquet import read_parquet
from mixfa.data.io.formats.workbook import read_workbook
from mixfa.data.limits import STREAMING_ADVICE, check_size
from mixfa.errors import DataError
from mixfa.utils.files import write_atomically
from mixfa.utils.progress import phase


@phase("reading")
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Collection[Any] | Mapping[str, Any] | None = None,
    skip_lines: int | None = None,
    header_rows: int | None = None,
    skip_footer: int | None = None,
    sheet: str | int | None = None,
    text: Collection[str] = (),
    merge_spellings: bool = True,
    keep_empty_rows: bool | None = None,
    max_bytes: float | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Parquet, Excel, OpenDocument, SPSS, Stata or SAS file.

    The format, the compression and any options left unset are inferred from the content, not from
    the file's name. Parquet files are read as stored. For SPSS (.sav, .por), Stata and SAS (.xpt,
    .sas7bdat) files, only ``encoding``, ``missing`` and ``max_bytes`` apply.

    Exports of Qualtrics, SurveyMonkey, REDCap, LimeSurvey and Google Forms are read as they come.
    The two heading rows of a grid question are joined as "question - item", and a repeated question
    is numbered, as in "Why? (2)". Row names with no heading become the column "Unnamed: 0".

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed with gzip, bzip2, xz, zstd or zip.
    encoding : str, default=None
        The text encoding. None detects UTF-8 and UTF-16, and falls back on a Windows code page for
        Latin or Cyrillic text. A byte-order mark overrides this option.
    delimiter : str, default=None
        The character between cells. None chooses among comma, semicolon, tab and vertical bar,
        and failing those, spaces. A space also stands for the padding that aligns columns.
    decimal : {".", ","}, default=None
        The decimal mark. None infers it from the numbers in the file.
    missing : list or dict, default=None
        A list has the texts and numbers that mark a missing value, and replaces the defaults
        (``NA``, ``NaN``, ``NULL`` and similar). A dict adds to the defaults for the columns that it
        names, as in ``{"age": [999], "q*": [-99, "Don't know"]}``. An empty cell is always missing.
    skip_lines : int, default=None
        The number of lines above the header. None detects titles.
    header_rows : int, default=None
        The number of heading rows, the header included, so 1 means that the cases start right
        under it. 0 means that there is no header, and names the columns V1, V2 and so on. None
        detects a missing header, and question texts, grid items, units and rules under one.
    skip_footer : int, default=None
        The number of rows to drop at the end. None detects totals and notes.
    sheet : str or int, default=None
        A workbook's sheet, by name or by position from 0. None reads the largest visible sheet.
    text : list of str, default=()
        The columns to read as text, even if they look numeric.
    merge_spellings : bool, default=True
        Whether to replace labels that differ only in case or spacing by the most frequent of them.
    keep_empty_rows : bool, default=None
        Whether a row of empty cells is an observation with every value missing. None keeps such
        rows only if the table has one column, or if every column has other empty cells too.
    max_bytes : int or float, default=None
        The limit on the size of the file, and of what it unpacks or decodes to. None means 1 GB,
        or 4 GB for the values of a Parquet, SPSS, Stata or SAS file, and ``math.inf`` no limit.
        Reading text takes 8 to 40 times its size in memory.

    Returns
    -------
    DataFrame
        The table. Integer columns with missing values have the dtype ``Int64``. Question texts,
        units and variable labels are in ``attrs["descriptions"]``, by column name.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous, or has more than 50,000 columns or ``max_bytes``
        bytes. The message says which option to set, if one helps.

    Warns
    -----
    DataWarning
        If the reader makes a guess that could be wrong, such as skipping a title.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mixfa
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "people.csv")
    ...     _ = path.write_text("name;height\\nAnn;1,72\\nBo;1,8\\n")
    ...     mixfa.read_table(path)
      name  height
    0  Ann    1.72
    1   Bo    1.80
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return read_source(path, Options(**options)).table


def read_source(path: str | os.PathLike[str], options: Options) -> Source:
    """Read a table together with the details needed to write it back in its original form."""
    path, options = Path(path).expanduser(), _validated(options)
    try:
        return _read(decompressed(_content(path, options), options.max_bytes), options)
    except DataError as error:
        message = str(error)
    except MemoryError:
        message = f"The table does not fit in memory. Free some if you can. {STREAMING_ADVICE}"
    # Raised out here, so that no traceback keeps the file's content alive.
    raise DataError(f"{path}: {message}")


def read_text(path: str | os.PathLike[str], options: Options) -> str:
    """Read a file as plain text, with the encodings and compressions of `read_table`."""
    path = Path(path).expanduser()
    try:
        return decoded(decompressed(_content(path, options), options.max_bytes), options.encoding)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _content(path: Path, options: Options) -> bytes:
    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, options.max_bytes, "The file has")
            return read_within(file, options.max_bytes, "The file has")  # a pipe states no size
    except OSError as error:
        raise DataError(f"Cannot read the file ({error.strerror}). Check the path.") from None


def _read(raw: bytes, options: Options) -> Source:
    """Detect the format from the leading bytes, and parse the file."""
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        table = read_parquet(raw, options.max_bytes)
        return Source(described(table, descriptions_of(table)))
    if kind := labelled_format(raw):
        with tempfile.TemporaryDirectory() as folder:
            write_atomically(copy := Path(folder, "table"), raw)
            return read_labelled(copy, kind, options)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # a zipped or legacy workbook
        return read_workbook(raw, options)
    return parse_columns(split_text(decoded(raw, options.encoding), options), options)


def _validated(options: Options) -> Options:
    def as_strings(texts: Any) -> list[str]:
        return [str(texts)] if np.isscalar(texts) else [str(text) for text in texts or ()]

    if options.decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    for name in ("skip_lines", "header_rows", "skip_footer"):
        count = getattr(options, name)
        if count is not None and (not isinstance(count, Integral) or int(count) < 0):
            raise DataError(f"{name} must be a number of lines, not {count!r}.")
    size = options.max_bytes
    if size is not None and not (isinstance(size, Real) and float(size) > 0):
        raise DataError(f"max_bytes must be a positive number, such as 2e9, not {size!r}.")
    if isinstance(options.missing, Mapping):
        by_column = {
            key if isinstance(key, tuple) else str(key): as_strings(codes)
            for key, codes in options.missing.items()
        }
        options = replace(options, missing=None, missing_by_column=by_column)
    missing = None if options.missing is None else as_strings(options.missing)
    return replace(options, delimiter=delimiter, missing=missing, text=as_strings(options.text))
