"""Tables whose cells are separated by spaces, and how they differ from a column of phrases."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mixfa.data.io.formats.cells import is_missing_word
from mixfa.data.io.formats.headings import is_dashes, is_value
from mixfa.data.io.formats.layout import Record
from mixfa.errors import DataError, DataWarning, warn

_PADDING = re.compile(r"\S {2,}\S")
_QUOTED_NEIGHBOUR = re.compile(r'^ *"[^"]*" +\S|\S +"[^"]*"\s*$')
_GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?")
_PHRASE = re.compile(r"\b(of|the|your?|in|per)\b|\?", re.IGNORECASE)
_MIN_REGULAR = 0.8  # the share of rows with the usual width; an error names the first other row
_MAX_PHRASE_WORDS = 3  # longer phrases seldom all have the same number of words


def is_padded(lines: Sequence[str]) -> bool:
    """Whether most lines have a run of spaces between two cells."""
    return 2 * sum(bool(_PADDING.search(line)) for line in lines) > len(lines) > 1


def regular_share(records: Sequence[Record]) -> float:
    """Return the share of the rows that fit the header, with or without a row name."""
    if len(records) < 2:
        return 0.0
    width, count = Counter(len(cells) for _, cells in records[1:]).most_common(1)[0]
    fits = width > 1 and width - len(records[0][1]) in (0, 1)
    return count / (len(records) - 1) if fits else 0.0


def is_table(lines: Sequence[str], records: Sequence[Record]) -> bool:
    """Whether ``lines``, which spaces split into ``records``, are a table and not phrases."""
    if len(records) < 2:
        return False
    header, share = records[0][1], regular_share(records)
    width = Counter(len(cells) for _, cells in records[1:]).most_common(1)[0][0]
    rows = [cells for _, cells in records[1:] if len(cells) == width]
    columns = list(zip(*rows, strict=True))
    n_numeric = sum(map(_is_numeric, columns))
    if width > _MAX_PHRASE_WORDS and 2 * n_numeric > width and 2 * len(rows) >= len(records):
        return len(header) > 1  # even if the first line is a title, or some rows are ragged
    if share < _MIN_REGULAR:
        return False
    if len(header) == 1:  # R's output for one column
        return re.fullmatch(r'"[^"]*"', lines[0].strip()) is not None and lines[1].startswith('"')
    if _QUOTED_NEIGHBOUR.search(lines[0]) or is_padded(lines):
        return True
    if share < 1 or _PHRASE.search(lines[0]):
        return False
    is_numbered = list(columns[0]) == [str(row + 1) for row in range(len(rows))]
    if len(rows) > 2 and (width > _MAX_PHRASE_WORDS or (is_numbered and width > len(header))):
        return True
    if width > len(header) and n_numeric < len(header):
        return False
    if n_numeric > 1 and not all(_GROUPED_NUMBER.fullmatch(" ".join(row)) for row in rows):
        warn(
            f"The lines were split at spaces, into {width} columns. If they are one column, set "
            "the option delimiter to ','.",
            DataWarning,
        )
        return True
    if n_numeric == 1 and all(len(set(column)) > 1 for column in columns):
        warn(
            "The file was read as one column. If spaces separate its cells, set the option "
            "delimiter to ' '.",
            DataWarning,
        )
    return False


def _is_numeric(cells: Sequence[str]) -> bool:
    known = [cell for cell in cells if cell and not is_missing_word(cell) and not is_dashes(cell)]
    return sum(map(is_value, known)) > _MIN_REGULAR * len(known)


def fixed_width_records(lines: Sequence[tuple[int, str]]) -> Iterator[Record]:
    """Cut numbered lines at the positions that are blank in all, so cells may hold spaces.

    A stretch with no heading belongs to the cell before it, and a heading over no cells to the
    heading after or before it.
    """
    length = max(len(line) for _, line in lines)
    in_body = np.zeros(length + 1, bool)
    for _, line in lines[1:]:
        in_body[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    header = lines[0][1].ljust(length + 1)
    is_a_case = _is_numeric(header.split())  # a numeric first line is data, with no phrases
    is_used = in_body | (np.frombuffer(header.encode("utf-32-le"), np.uint32) != ord(" "))
    edges = np.flatnonzero(np.diff(is_used, prepend=False)).reshape(-1, 2)
    starts, last_end, awaits_cells = [0], edges[0][1], not in_body[: edges[0][1]].any()
    for start, end in edges[1:]:
        is_near, has_cells = start - last_end == 1, in_body[start:end].any()
        continues = is_near and (awaits_cells or not has_cells)
        if (is_a_case and has_cells) or (header[start:end].strip() and not continues):
            starts.append(start)
            awaits_cells = True
        last_end, awaits_cells = end, awaits_cells and not has_cells
    bounds = list(zip(starts, [*starts[1:], length], strict=True))
    for number, line in lines:
        cells = [line[start:end].strip() for start, end in bounds]
        if any(map(_PADDING.search, cells)):
            raise DataError(
                f"The columns are not aligned throughout, so line {number} cannot be split at its "
                "spaces. Align them, or save the table as CSV."
            )
        yield number, cells
