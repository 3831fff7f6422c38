"""Locating the table in a file's records, by dropping titles, footers and empty spacers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixfa.data.io.formats import Options, TextGrid
from mixfa.data.io.formats.cells import is_missing_word
from mixfa.data.io.formats.formulas import unguard
from mixfa.errors import DataError, DataWarning, listing, warn

Record = tuple[int, list[str]]  # a line number, and the cells that start on that line
_MAX_TITLE_LINES = 20
_MAX_FOOTER_LINES = 10
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")
_TOTAL = re.compile(
    r"(grand )?totals?|sum(me|ma)?|gesamt|totale?|totaal|average|mean", re.IGNORECASE
)
_NOTE = re.compile(r"(sources?|notes?|exported|generated|copyright)\b|[*#©†]", re.IGNORECASE)


def _non_empty(record: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in record if cell.strip()]


def find_header(head: Sequence[Record], options: Options) -> int:
    """Return the header's position among the first records, and warn if a title is skipped."""
    filled = [position for position, (_, cells) in enumerate(head) if _non_empty(cells)]
    if not filled:
        raise DataError("The file has no rows. It needs a header and a row for each case.")
    if options.skip_lines is not None:
        return filled[0]
    width = Counter(len(head[position][1]) for position in filled[::-1]).most_common(1)[0][0]
    max_filled = max(len(_non_empty(head[position][1])) for position in filled)
    for position in filled[: min(_MAX_TITLE_LINES, len(filled) - 1)]:
        cells = head[position][1]
        # R leaves the first heading empty, which in a table of two columns leaves one word.
        unnamed_first = len(cells) == width == 2 and not cells[0].strip()
        is_comment = cells[0].startswith("#") and len(cells) != width
        if not is_comment and (2 * len(_non_empty(cells)) > max_filled or unnamed_first):
            break
    else:
        return filled[0]
    if position == filled[0] or any(map(_NUMBER.fullmatch, _non_empty(cells)[:1])):
        return filled[0]
    title = _non_empty(head[filled[0]][1])[0]
    warn(
        f"Line {head[position][0]} was read as the header, and what is above it as a title: "
        f"{title!r}. To choose another line, set the option skip_lines.",
        DataWarning,
    )
    return position


def check_header(header: Record) -> list[str]:
    """Return the column names, after checking that they are present and unique."""
    line, names = header[0], [cell.strip() for cell in header[1]]
    if "" in names[1:]:
        raise DataError(
            f"Column {names.index('', 1) + 1} has no name on line {line}. Name it, or set the "
            "option skip_lines if that line is a title."
        )
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        positions = [position + 1 for position, other in enumerate(names) if other == name]
        raise DataError(
            f"Line {line} names more than one column {name!r}: columns {listing(positions)}. "
            "Rename them, or set the option skip_lines if the real header is below."
        )
    if any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names) or all(map(str.isdigit, names)):
        warn(
            f"Line {line} was read as the header, but it looks like data: {listing(names)}. "
            "If it is, add a line of column names above it.",
            DataWarning,
        )
    # R and pandas save row names under an empty heading.
    return [unguard(name) or "Unnamed: 0" for name in names]


def grid_from_records(
    header: Record, body: list[Record], delimiter: str, options: Options
) -> TextGrid:
    """Arrange records as columns. Only notes and empty cells may break the header's width."""
    width = len(header[1])
    if options.skip_footer:
        body = body[: -options.skip_footer]
    footer_positions = {
        len(body) - back for back in range(1, _MAX_FOOTER_LINES + 1) if len(body) > back
    }
    for position, (line, cells) in enumerate(body):
        is_note = (
            position in footer_positions
            and options.skip_footer is None
            and _NOTE.match(cells[0].strip())
        )
        if len(cells) != width and (
            is_note or not _non_empty(cells[width:] if len(cells) > width else cells)
        ):
            cells[:] = (
                [delimiter.join(cells), *[""] * (width - 1)]
                if is_note
                else (cells + [""] * width)[:width]
            )
        elif len(cells) != width:
            raise DataError(
                f"Line {line} has {len(cells)} cells, and the header on line {header[0]} has "
                f"{width}. Correct that line, or set the option skip_lines for a title, "
                "skip_footer for notes below the table, or delimiter if the cells are split "
                "wrongly."
            )
    columns = [
        pa.array([cells[position] for _, cells in body], pa.large_string())
        for position in range(width)
    ]
    return tidy_grid(header, columns, lambda row: body[row][0], delimiter, options)


def tidy_grid(
    header: Record,
    columns: list[pa.Array],
    line_of: Callable[[int], int],
    delimiter: str,
    options: Options,
) -> TextGrid:
    """Drop empty spacer rows and columns, subheadings and the footer."""
    has_text = np.array(
        [
            pc.not_equal(pc.utf8_trim_whitespace(c), "").to_numpy(zero_copy_only=False)
            for c in columns
        ]
    )
    kept = [
        position
        for position, name in enumerate(header[1])
        if name.strip() or has_text[position].any()
    ]
    columns, has_text = [columns[position] for position in kept], has_text[kept]
    is_empty = np.asarray(~has_text.any(0))
    filled, end = np.flatnonzero(~is_empty), len(is_empty)
    if options.skip_footer is None and len(columns) > 1:
        body = _without_footer(filled, columns, has_text, line_of)
        end = end if len(body) == len(filled) else body[-1] + 1
    keep = options.keep_empty_rows
    if keep is None:  # an empty row is plausible data only if no column is otherwise complete
        keep = len(columns) == 1 or not has_text[:, filled[filled < end]].all(1).any()
    rows = np.flatnonzero(~is_empty | keep) if not is_empty.all() else np.empty(0, int)
    if not len(rows):
        raise DataError("The file has no rows. It needs a header and a row for each case.")
    names = check_header((header[0], [header[1][position] for position in kept]))
    if options.skip_lines is None and options.missing is None:
        rows = _without_subheadings(rows, columns, line_of)
    rows = rows[rows < end]
    if not keep and (spacers := np.flatnonzero(is_empty[:end]).tolist()):
        warn(
            f"{len(spacers)} wholly empty rows were skipped, from line {line_of(spacers[0])}. If "
            "they are cases with every cell missing, set the option keep_empty_rows.",
            DataWarning,
        )
    if len(rows) < len(is_empty):
        columns = [column.take(rows) for column in columns]
    return TextGrid(names, columns, lambda row: line_of(int(rows[row])), delimiter)


def _without_subheadings(
    rows: np.ndarray, columns: list[pa.Array], line_of: Callable[[int], int]
) -> np.ndarray:
    """Drop up to three leading rows that have words in the numeric columns.

    Survey tools put units or question texts there, below the column names.
    """
    top = [[cell.strip() for cell in column.take(rows[:30]).to_pylist()] for column in columns]
    numeric = [
        cells
        for cells in top
        if sum(map(bool, map(_NUMBER.fullmatch, cells[3:]))) > max(2, len(cells) / 2)
    ]
    count = 0
    while numeric and count < 3 and not any(_NUMBER.fullmatch(cells[count]) for cells in numeric):
        words = [
            cells[count] for cells in numeric if cells[count] and not is_missing_word(cells[count])
        ]
        # One stray word is more likely a bad cell, unless it is all that its row holds.
        if len(words) < 2 and not (words and sum(bool(cells[count]) for cells in top) == 1):
            break
        count += 1
    if count:
        warn(
            f"The {count} rows from line {line_of(int(rows[0]))} on have words above the numbers, "
            "so they were taken for more headings, and left out. If they are data, set the option "
            "skip_lines to the number of lines above the header.",
            DataWarning,
        )
    return rows[count:]


def _without_footer(
    rows: np.ndarray, columns: list[pa.Array], has_text: np.ndarray, line_of: Callable[[int], int]
) -> np.ndarray:
    """Drop trailing rows of totals or notes. ``has_text`` is a (columns, rows) mask."""
    count, text = len(rows), ""
    while count > max(2, len(rows) - _MAX_FOOTER_LINES):
        row = rows[count - 1]
        column = columns[int(has_text[:, row].argmax())]
        first = column[row].as_py().strip()
        is_alone, follows_empty_row = has_text[:, row].sum() == 1, row > rows[count - 2] + 1
        is_note = is_alone and (_NOTE.match(first) or (follows_empty_row and " " in first))
        # A real level called "Total" is unlikely to make its first appearance in the last rows.
        is_total = (
            _TOTAL.fullmatch(first.rstrip(":")) and pc.index(column, column[row]).as_py() == row
        )
        if not (is_note or is_total):
            break
        count, text = count - 1, first
    if count < len(rows):
        warn(
            f"From line {line_of(int(rows[count]))} on ({text!r}), the file was taken for totals "
            "or notes, and left out. If it is data, set the option skip_footer to 0.",
            DataWarning,
        )
    return rows[:count]
