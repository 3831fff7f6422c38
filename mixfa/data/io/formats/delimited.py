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
_LONG_TEXT = 1_000_000  # beyond this, Arrow's parser is worth checking the quotes for
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|$)")


def split_text(text: str, options: Options) -> TextGrid:
    skipped, delimiter = options.skip_lines or 0, options.delimiter
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):  # a line that Excel understands
        skipped, delimiter = max(skipped, 1), delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(text[:_HEAD_CHARACTERS], skipped)
    records = _records(text, delimiter, skipped)
    head = list(itertools.islice(records, _HEAD_RECORDS))
    place = find_header(head, options)
    header, body = head[place], head[place + 1 :]
    if len(text) > _LONG_TEXT and body and len(header[1]) > 1 and not options.skip_footer:

        def line_of(row: int) -> int:
            return next(itertools.islice(_records(text, delimiter, body[0][0] - 1), row, None))[0]

        if columns := _split_quickly(text, body[0][0] - 1, len(header[1]), delimiter):
            return tidy_grid(header, columns, line_of, delimiter, options)
    return grid_from_records(header, [*body, *records], delimiter, options)


def _records(text: str, delimiter: str, skip_lines: int) -> Iterator[Record]:
    """Each record that is not a blank line."""
    latest = ""  # a lone empty cell is told from a blank line by its quotes
    lines = itertools.islice((match[0] for match in _LINE.finditer(text)), skip_lines, None)
    reader = csv.reader(
        (latest := _trimmed(raw, delimiter) for raw in lines),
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


def _trimmed(line: str, delimiter: str) -> str:
    """Without spaces after a closing quote, at which the csv module would stop."""
    if '" ' not in line or delimiter == " ":
        return line
    split = re.escape(delimiter)
    return re.sub(rf'((?:^|{split}) *"(?:[^"]|"")*") *(?={split}|[\r\n]|$)', r"\1", line)


def _find_delimiter(head: str, skip_lines: int) -> str:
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


def _split_quickly(text: str, skip_lines: int, width: int, delimiter: str) -> list[pa.Array] | None:
    """None if anything is irregular, which the slower reader then explains or mends."""
    start = next(itertools.islice(_LINE.finditer(text), skip_lines, None)).start()
    raw = text[start:].encode()
    if not delimiter.isascii() or not _has_plain_quotes(raw, delimiter):
        return None
    names = [str(place) for place in range(width)]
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
    """Whether quotes only open and close whole cells. Arrow would swallow others in silence."""
    data = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    beside = np.r_[data[quotes[::2] - 1], data[quotes[1::2] + 1]]
    return len(quotes) % 2 == 0 and bool(np.isin(beside, list(f'\r\n"{delimiter}'.encode())).all())
