"""Splitting CSV and TSV text into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mixfa.data.io.formats import Options, TextGrid
from mixfa.data.io.formats.layout import Record, find_header, grid_from_records, tidy_grid
from mixfa.errors import DataError

_DELIMITERS = ",;\t|"
_HEAD_CHARACTERS, _HEAD_RECORDS = 1_000_000, 200
_LONG_TEXT = 1_000_000  # characters; above this, Arrow's speed repays checking the quotes first
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|$)")


def split_text(text: str, options: Options) -> TextGrid:
    """Split delimited text into a header and columns of strings."""
    skipped, delimiter = options.skip_lines or 0, options.delimiter
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):  # a line that Excel understands
        skipped, delimiter = max(skipped, 1), delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(text[:_HEAD_CHARACTERS], skipped)
    records = _records(text, delimiter, skipped)
    head = list(itertools.islice(records, _HEAD_RECORDS))
    header_index = find_header(head, options)
    header, body = head[header_index], head[header_index + 1 :]
    if len(text) > _LONG_TEXT and body and len(header[1]) > 1 and not options.skip_footer:

        def line_of(row: int) -> int:
            return next(itertools.islice(_records(text, delimiter, body[0][0] - 1), row, None))[0]

        if columns := _split_with_arrow(text, body[0][0] - 1, len(header[1]), delimiter):
            return tidy_grid(header, columns, line_of, delimiter, options)
    return grid_from_records(header, [*body, *records], delimiter, options)


def _records(text: str, delimiter: str, skip_lines: int) -> Iterator[Record]:
    """Yield each record with its line number, skipping blank lines."""
    last_line = ""  # only its quotes distinguish a single empty cell from a blank line
    lines = itertools.islice((match[0] for match in _LINE.finditer(text)), skip_lines, None)
    reader = csv.reader(
        (last_line := _trimmed(raw, delimiter) for raw in lines),
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        strict=True,
    )
    line = skip_lines + 1
    try:
        for record in reader:
            if len(record) > 1 or (record and (record[0].strip() or '"' in last_line)):
                yield line, record
            line = skip_lines + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _trimmed(line: str, delimiter: str) -> str:
    """Remove spaces after closing quotes, which the strict csv reader rejects."""
    if '" ' not in line or delimiter == " ":
        return line
    split = re.escape(delimiter)
    return re.sub(rf'((?:^|{split}) *"(?:[^"]|"")*") *(?={split}|[\r\n]|$)', r"\1", line)


def _find_delimiter(head: str, skip_lines: int) -> str:
    """Choose the delimiter that splits the most records into the same number of cells."""

    def regularity(delimiter: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        try:
            for _, record in itertools.islice(_records(head, delimiter, skip_lines), 100):
                widths[len(record)] += 1
        except DataError:
            pass  # the records before the bad one still count
        width, rows = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return (rows, width) if width > 1 else (0, 0)

    return max(_DELIMITERS, key=regularity)


def _split_with_arrow(
    text: str, skip_lines: int, width: int, delimiter: str
) -> list[pa.Array] | None:
    """Split the body with Arrow's fast parser.

    Return None if the text is irregular, so that the csv module can repair it or name the line.
    """
    start = next(itertools.islice(_LINE.finditer(text), skip_lines, None)).start()
    raw = text[start:].encode()
    if not delimiter.isascii() or not _has_plain_quotes(raw, delimiter):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(raw),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in raw),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _has_plain_quotes(raw: bytes, delimiter: str) -> bool:
    """Check that quotes only enclose whole cells. Arrow would silently misread any others."""
    data = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    neighbours = np.r_[data[quotes[::2] - 1], data[quotes[1::2] + 1]]
    return len(quotes) % 2 == 0 and bool(
        np.isin(neighbours, list(f'\r\n"{delimiter}'.encode())).all()
    )
