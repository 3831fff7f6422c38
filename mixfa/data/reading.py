"""Reading delimited text files."""

import codecs
import csv
import gzip
import io
import itertools
import os
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mixfa.data.cells import parse_columns
from mixfa.data.writing import unguard
from mixfa.errors import DataError, DataWarning, listing, warn

_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] | None = None,
    skip_lines: int = 0,
) -> pd.DataFrame:
    """Read a CSV or TSV file, plain or gzipped, whose first row names the columns.

    Options are worked out from the file. Where it is ambiguous, the error says which to set.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        By default UTF-8, or what a byte-order mark says.
    delimiter : str, optional
        By default a comma, semicolon, tab or bar.
    decimal : {".", ","}, optional
    missing : list of str, optional
        The texts that mean missing, in place of the usual ones. An empty cell always does.
    skip_lines : int
        Lines above the header.
    """
    path = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    if not isinstance(skip_lines, int) or skip_lines < 0:
        raise DataError(f"skip_lines must be a number of lines, not {skip_lines!r}.")
    if missing is not None:
        missing = [str(missing)] if np.isscalar(missing) else [str(text) for text in missing]
    try:
        text = _read_text(path, encoding)
        delimiter = delimiter or _find_delimiter(text, skip_lines)
        names, columns, lines = _split(_records(text, delimiter, skip_lines))
        return parse_columns(names, columns, lines, delimiter, decimal, missing)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _read_text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file ({cause}). Check the path.") from None
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = next(marked, encoding)
    if encoding is None and b"\0" in raw[:65536]:
        raise DataError(
            "This is not UTF-8 text. Export a workbook or a statistics file as CSV; for UTF-16 "
            "without a byte-order mark, set the option encoding to 'utf-16-le'."
        )
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not valid {encoding or 'UTF-8'}. Set the option encoding; "
            "Excel on a Western Windows saves 'cp1252'."
        ) from None


def _records(text: str, delimiter: str, skip_lines: int) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not a blank line, with the line on which it starts."""
    latest = ""  # a lone empty cell is told from a blank line by its quotes
    lines = itertools.islice(io.StringIO(text, newline=""), skip_lines, None)
    reader = csv.reader(
        (latest := raw for raw in lines),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        strict=True,
    )
    line = skip_lines + 1
    try:
        for record in reader:
            if len(record) > 1 or (record and (record[0].strip() or '"' in latest)):
                yield line, record
            line = skip_lines + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _find_delimiter(text: str, skip_lines: int) -> str:
    def regularity(delimiter: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        try:
            for _, record in itertools.islice(_records(head, delimiter, skip_lines), 100):
                widths[len(record)] += 1
        except DataError:
            pass  # the records before the bad one still count
        width, rows = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return (rows, width) if width > 1 else (0, 0)

    head = text[:1_000_000]
    return max(_DELIMITERS, key=regularity)


def _split(
    records: Iterator[tuple[int, list[str]]],
) -> tuple[list[str], list[np.ndarray], list[int]]:
    header_line, header = next((x for x in records if "".join(x[1]).strip()), (0, []))
    lines, cells = [], []
    for line, record in records:
        if len(record) != len(header):
            raise DataError(
                f"Line {line} has {len(record)} cells, and the header on line {header_line} has "
                f"{len(header)}. Mend that line, or set the option skip_lines if there is a title "
                "above the header, or delimiter if the cells are split wrongly."
            )
        lines.append(line)
        cells += record
    if not lines:
        raise DataError("The file has no rows. It needs a header and a row for each case.")
    table = np.array(cells, dtype=object).reshape(len(lines), -1)
    kept = [i for i, name in enumerate(header) if name.strip() or "".join(table[:, i]).strip()]
    names = _column_names([header[i].strip() for i in kept], header_line)
    return names, [table[:, i] for i in kept], lines


def _column_names(header: list[str], line: int) -> list[str]:
    if "" in header[1:]:
        raise DataError(
            f"Column {header.index('', 1) + 1} has no name on line {line}. Name it, or set the "
            "option skip_lines if that line is a title."
        )
    if repeated := [name for name, count in Counter(header).items() if count > 1]:
        raise DataError(f"Line {line} names more than one column {listing(repeated)}. Rename them.")
    if any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in header) or all(map(str.isdigit, header)):
        warn(
            f"Line {line} was read as the header, but it looks like data: {listing(header)}. "
            "If it is, add a line of column names above it.",
            DataWarning,
        )
    # R and pandas save row names under an empty heading.
    return [unguard(name) or "Unnamed: 0" for name in header]
