"""Splitting CSV, TSV and space-separated text into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mixfa.data.io.formats import Options, TextGrid, spaced
from mixfa.data.io.formats.headings import is_value
from mixfa.data.io.formats.layout import (
    Record,
    check_record_width,
    grid_from_records,
    is_border,
    split_header,
    tidy_grid,
)
from mixfa.data.limits import MAX_COLUMNS, check_width
from mixfa.errors import DataError, DataWarning, warn

_DELIMITERS = ",;\t|"
_PADDING, _FIXED_WIDTH = "padding", "fixed width"  # two more ways to split, beside a delimiter
_HEAD_CHARACTERS, _HEAD_RECORDS = 1_000_000, 200
_MIN_HEAD_LINES, _MAX_HEAD_CHARACTERS = 4, 20_000_000  # for long lines
_MIN_UNORDERED_ROW_NAMES = 10  # fewer integers are often distinct by chance
_LONG_TEXT = 1_000_000  # characters; above this, Arrow's speed repays checking the quotes first
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*\d,\d+([eE][-+]?\d+)?")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|$)")


class _QuoteError(DataError):
    """A line's quotes do not enclose whole cells."""


def split_text(text: str, options: Options) -> TextGrid:
    """Split delimited text into a header and columns of strings."""
    try:
        return _split(text, options)
    except _QuoteError as error:
        if '\\"' not in text:
            raise
        try:  # R's write.table escapes a quote with a backslash
            return _split(text.replace('\\"', '""'), options)
        except _QuoteError:
            raise error from None


def _split(text: str, options: Options) -> TextGrid:
    skipped, separator = options.skip_lines or 0, options.delimiter
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):  # a line that Excel understands
        skipped, separator = max(skipped, 1), separator or hint[1]
    if separator in (None, " "):
        sample = _sample(text, skipped)
        separator = _find_spacing(sample)[0] if separator else _find_separator(sample)
    assert separator is not None
    delimiter = separator if len(separator) == 1 else " "
    records, head = _records(text, separator, skipped), []
    for record in itertools.islice(records, _HEAD_RECORDS):
        check_record_width(record[1])
        head.append(record)
    if options.header_rows != 0 and _is_named_vector(text, head):
        header, start = head[0], 1
    else:
        header, start, options = split_header(head, options)
    body = head[start:]
    if _lacks_first_heading(text, header, body[: -(options.skip_footer or 0) or None]):
        header = header[0], ["", *header[1]]
    is_plain = separator == delimiter and not options.skip_footer
    if len(text) > _LONG_TEXT and body and len(header[1]) > 1 and is_plain:

        def line_of(row: int) -> int:
            return next(itertools.islice(_records(text, delimiter, body[0][0] - 1), row, None))[0]

        if columns := _split_with_arrow(text, body[0][0] - 1, len(header[1]), delimiter):
            return tidy_grid(header, columns, line_of, delimiter, options)
    return grid_from_records(header, [*body, *records], delimiter, options)


def _lines(text: str, skip_lines: int) -> Iterator[str]:
    return itertools.islice((match[0] for match in _LINE.finditer(text)), skip_lines, None)


def _records(text: str, separator: str, skip_lines: int) -> Iterator[Record]:
    """Yield each record with its line number, skipping blank lines."""
    lines = _lines(text, skip_lines)
    if separator == _FIXED_WIDTH:
        numbered = enumerate((line.rstrip() for line in lines), skip_lines + 1)
        yield from spaced.fixed_width_records([item for item in numbered if item[1]])
        return
    delimiter = " " if separator == _PADDING else separator
    last_line = ""  # only its quotes distinguish a single empty cell from a blank line
    reader = csv.reader(
        (last_line := _trimmed(raw, separator) for raw in lines),
        delimiter=delimiter,
        skipinitialspace=separator != " ",
        strict=True,
    )
    line = skip_lines + 1
    try:
        for record in reader:
            if len(record) > 1 or (record and (record[0].strip() or '"' in last_line)):
                yield line, record
            line = skip_lines + reader.line_num + 1
    except csv.Error as error:
        raise _QuoteError(
            f"Line {line} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _trimmed(line: str, delimiter: str) -> str:
    """Remove spaces after closing quotes, which the strict csv reader rejects."""
    if delimiter == _PADDING:
        return line.strip() + "\n"
    if len(line) > _MAX_HEAD_CHARACTERS and '"' not in line:  # too long even to split
        check_width(line.count(delimiter, 0, -2) + 1)
    if '" ' not in line or delimiter == " ":
        return line
    split = re.escape(delimiter)
    return re.sub(rf'((?:^|{split}) *"(?:[^"]|"")*") *(?={split}|[\r\n]|$)', r"\1", line)


def _sample(text: str, skip_lines: int) -> str:
    """Return the first lines, whole unless they are very long, to detect the separator from."""
    lines, size = [], 0
    for line in _lines(text, skip_lines):
        lines.append(line[: _MAX_HEAD_CHARACTERS - size])
        size += len(lines[-1])
        is_enough = size > _HEAD_CHARACTERS and len(lines) >= _MIN_HEAD_LINES
        if is_enough or size == _MAX_HEAD_CHARACTERS:
            break
    return "".join(lines)


def _first_records(sample: str, separator: str) -> list[Record]:
    records: list[Record] = []
    with suppress(DataError):  # the records before a bad one still count
        records.extend(itertools.islice(_records(sample, separator, 0), 100))
    return [record for record in records if not is_border(record[1])]


def _find_separator(sample: str) -> str:
    """Choose the delimiter that splits the most records into the same number of cells.

    Spaces are the last resort, since they also occur within cells.
    """

    def regularity(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(cells) for _, cells in _first_records(sample, delimiter))
        width, rows = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return (rows, width) if width > 1 else (0, 0)

    delimiter = max(_DELIMITERS, key=regularity)
    if delimiter == ",":  # without a header, decimal commas split the rows evenly too
        for other in (*_DELIMITERS[1:], _PADDING):
            if _has_decimal_commas(_first_records(sample, other)):
                return _find_spacing(sample)[0] if other == _PADDING else other
    split = _first_records(sample, delimiter)
    # Among spaces, the rows may have decimal commas, but then the header has no comma.
    if any(len(cells) > 1 for _, cells in split[:1]) or (
        delimiter != "," and regularity(delimiter)[0]
    ):
        return delimiter
    spacing, lines, records = _find_spacing(sample)
    if records and len(records[0][1]) > MAX_COLUMNS:
        return spacing
    return spacing if spaced.is_table(lines, records) else delimiter


def _has_decimal_commas(records: list[Record]) -> bool:
    """Whether these records have commas from the first one on, and only inside numbers."""
    with_comma = (cell.strip() for _, cells in records for cell in cells if "," in cell)
    return (
        any("," in cell for _, cells in records[:1] for cell in cells)
        and all(len(cells) == len(records[0][1]) > 1 for _, cells in records)
        and all(map(_DECIMAL_COMMA.fullmatch, with_comma))
    )


def _find_spacing(sample: str) -> tuple[str, list[str], list[Record]]:
    """Choose how spaces separate cells. Also return the first lines, and their records."""
    lines = [line for line in itertools.islice(_lines(sample, 0), 100) if line.strip()]
    lines = list(itertools.dropwhile(lambda line: line.startswith("#"), lines))
    lines = [line for line in lines if not is_border([line.strip()]) or " " in line.strip()]
    is_padded = spaced.is_padded(lines)
    # Single spaces come first, because two in a row may enclose an empty cell.
    separators = [" ", _PADDING, *[_FIXED_WIDTH] * (is_padded and '"' not in lines[0])]
    splits = {separator: _first_records("".join(lines), separator) for separator in separators}
    if splits[" "] and "" in splits[" "][0][1][1:-1]:
        del splits[" "]
    if _FIXED_WIDTH in splits and len(splits[_FIXED_WIDTH]) < len(lines):
        del splits[_FIXED_WIDTH]

    def fit(separator: str) -> tuple[float, bool]:
        records = splits[separator]
        return spaced.regular_share(records), len({len(cells) for _, cells in records}) == 1

    best = max(splits, key=fit)
    if not spaced.regular_share(splits[best]):
        best = _PADDING if is_padded else " "
    return best, lines, splits.get(best, [])


def _is_named_vector(text: str, head: list[Record]) -> bool:
    """Whether the text is a named vector from R: one quoted heading over names and numbers.

    Its first line is then the header, although it looks like a title.
    """
    widths = [len(cells) for _, cells in head[:2]]
    return text.startswith('"') and widths == [1, 2] and is_value(head[1][1][1])


def _lacks_first_heading(text: str, header: Record, body: list[Record]) -> bool:
    """Whether each row starts with a name that has no heading, as R's ``write.table`` saves it.

    Warn unless the quotes are R's too, since a forgotten last heading looks the same.
    """
    rows = [cells for _, cells in body if not is_border(cells)]
    longer = [cells for cells in rows if len(cells) == len(header[1]) + 1]
    # A few other rows are left for the error that names their line.
    if not rows or len(longer) < 0.9 * len(rows) or not any(row[-1].strip() for row in longer):
        return False
    names = [cells[0].strip() for cells in longer]
    if not header[1][0].strip() or "" in names or len(set(names)) < len(names):
        return False
    lines = itertools.islice(_lines(text, header[0] - 1), body[-1][0] - header[0] + 1)
    starts = [line.lstrip(" ")[:1] for line in lines]
    if all(starts[line - header[0]] == '"' for line, _ in (header, *body)):
        return True
    are_integers = all(map(str.isdecimal, names))
    is_numbered = names in ([str(row + first) for row in range(len(names))] for first in (0, 1))
    is_plausible = (
        is_numbered or len(names) >= _MIN_UNORDERED_ROW_NAMES
        if are_integers
        else not all(map(is_value, names))
    )
    # Under one heading, the delimiter is more likely part of the cells, as in "Lee, Ann".
    if not is_plausible or len(names) < 2 or (len(header[1]) == 1 and not is_numbered):
        return False
    warn(
        f"The rows have one more cell than the header on line {header[0]}, so their first cells "
        f"({names[0]!r}, {names[1]!r}) were read as row names. If another column lacks its "
        "heading, add it.",
        DataWarning,
    )
    return True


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
    # Each block makes a chunk of every column, so small blocks would take quadratic time.
    block_size = max(2**20, 2**12 * width)
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(raw),
            arrow_csv.ReadOptions(column_names=names, block_size=block_size),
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
