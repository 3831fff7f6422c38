"""Locating the table in a file's records, by dropping titles, footers and empty spacers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixfa.data.io.formats import Options, TextGrid
from mixfa.data.io.formats.first_row import judge_first_row
from mixfa.data.io.formats.headings import Top, Verdict, count_subheadings, is_value, spans_items
from mixfa.data.io.formats.names import name_columns
from mixfa.data.io.formats.numerals import as_mask
from mixfa.data.limits import check_width
from mixfa.errors import DataError, DataWarning, listing, warn

Record = tuple[int, list[str]]  # a line number, and the cells that start on that line
_MAX_TITLE_LINES = 20
_MAX_FOOTER_LINES = 10
_MIN_TOP_ROWS, _MAX_TOP_ROWS, _TOP_CELLS = 30, 200, 200_000  # used to judge a possible heading
_NO_ROWS = "The file has no rows. It needs a row for each case, under any header."
_BORDER = re.compile(r"\s*[-=+]{3}[-=+ ]*")  # as database shells draw them
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")
_TOTAL = re.compile(
    r"(grand )?totals?|sum(me|ma)?|gesamt|totale?|totaal|average|mean", re.IGNORECASE
)
_NOTE = re.compile(
    r"(sources?|notes?|exported|generated|copyright)\b|[*#©†]|\(\d+ rows?\b", re.IGNORECASE
)


def _non_empty(record: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in record if cell.strip()]


def is_border(cells: Sequence[str]) -> bool:
    """Whether a record is one line drawn across the table."""
    return len(cells) == 1 and bool(_BORDER.fullmatch(cells[0]))


def check_record_width(cells: Sequence[str]) -> None:
    """Refuse a record with too many cells. A trailing delimiter adds no column."""
    check_width(len(cells) - (not cells[-1].strip()) if cells else 0)


def split_header(head: Sequence[Record], options: Options) -> tuple[Record, int, Options]:
    """Return the header among the first records, and the position of the record after it.

    If there is none, the header is blank, and the options that are returned have ``header_rows=0``.
    """
    position = _find_start(head, options)
    line, cells = head[position]
    if options.header_rows is None and _is_a_case(head[position], head[position + 1 :]):
        options = replace(options, header_rows=0)
    if options.header_rows == 0:
        return (line, [""] * len(cells)), position, options
    return head[position], position + 1, options


def _is_a_case(first: Record, below: Sequence[Record]) -> bool:
    """Whether the first row is plainly data. Warn if it is, or if it may be."""
    line, cells = first[0], [cell.strip() for cell in first[1]]
    count = max(_TOP_CELLS // len(cells), _MIN_TOP_ROWS)
    rows = [[cell.strip() for cell in row] for _, row in below[:count] if len(row) == len(cells)]
    verdict = judge_first_row(cells, rows)
    if verdict is Verdict.CASE:
        warn(
            f"Line {line} looks like data ({listing(cells)}), so it was read as a case, and the "
            "columns were named V1, V2 and so on. If it is the header, set the option header_rows "
            "to 1; 0 confirms this reading.",
            DataWarning,
        )
        return True
    has_fractions = any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)
    has_no_words = bool(cells[0]) and all(map(is_value, _non_empty(cells)))
    if verdict is Verdict.DOUBTFUL or has_fractions or has_no_words:
        warn(
            f"Line {line} was read as the header, but it looks like data: {listing(cells)}. If it "
            "is, set the option header_rows to 0; 1 confirms this reading.",
            DataWarning,
        )
    return False


def _find_start(head: Sequence[Record], options: Options) -> int:
    """Return the position of the table's first record, and warn if a title is skipped."""
    filled = [
        position
        for position, (_, cells) in enumerate(head)
        if any(map(str.strip, cells)) and not is_border(cells)
    ]
    if not filled:
        raise DataError(_NO_ROWS)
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
        if not is_comment and options.header_rows == 0 and not _is_title(cells, width):
            break
        if not is_comment and _starts_header(cells, head[position + 1][1], options.header_rows):
            break
    else:
        return filled[0]
    is_headed = options.header_rows != 0
    if position == filled[0] or (is_headed and any(map(_NUMBER.fullmatch, _non_empty(cells)[:1]))):
        return filled[0]
    title = _non_empty(head[filled[0]][1])[0]
    warn(
        f"Line {head[position][0]} was read as the {'header' if is_headed else 'first case'}, and "
        "what is above it as a title: "
        f"{title!r}. To choose another line, set the option skip_lines.",
        DataWarning,
    )
    return position


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a sparse row above a headerless table is a phrase, and so not a case with gaps."""
    first, *others = _non_empty(cells)
    return not is_value(first) and (len(cells) != width or (" " in first and not others))


def _starts_header(cells: list[str], below: list[str], header_rows: int | None) -> bool:
    """Whether a row that is sparse enough for a title is the first of several heading rows."""
    if header_rows is None:
        return spans_items([cell.strip() for cell in cells], [cell.strip() for cell in below])
    return header_rows > 1 and len(cells) == len(below) and bool(_non_empty(cells[1:]))


def grid_from_records(
    header: Record, body: list[Record], delimiter: str, options: Options
) -> TextGrid:
    """Arrange records as columns.

    A record may differ from the header in length only if it is a note below the table, if it is
    empty, or if its extra cells are empty.
    """
    check_record_width(header[1])
    width = len(header[1])
    if width > 1:
        body = [record for record in body if not is_border(record[1])]
    if options.skip_footer:
        body = body[: -options.skip_footer]
    footer = max(1, len(body) - _MAX_FOOTER_LINES) if options.skip_footer is None else len(body)
    for position, (line, cells) in enumerate(body):
        if len(cells) == width:
            continue
        if position >= footer and _NOTE.match(cells[0].strip()):
            cells[:] = [delimiter.join(cells), *[""] * (width - 1)]
        elif not _non_empty(cells[width:] if len(cells) > width else cells):
            cells[:] = (cells + [""] * width)[:width]
        else:
            first = "the first case" if options.header_rows == 0 else "the header"
            raise DataError(
                f"Line {line} has {len(cells)} cells, and {first} on line {header[0]} has "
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
    has_text = np.array([as_mask(pc.not_equal(pc.utf8_trim_whitespace(c), "")) for c in columns])
    if options.header_rows == 0:
        header = header[0], _numbered_names(has_text, delimiter)
    kept = [
        position
        for position, name in enumerate(header[1])
        if name.strip() or has_text[position].any()
    ]
    columns, has_text = [columns[position] for position in kept], has_text[kept]
    is_empty = np.asarray(~has_text.any(0))
    filled, end = np.flatnonzero(~is_empty), len(is_empty)
    if not len(filled):
        raise DataError(_NO_ROWS)
    top = _top([header[1][position].strip() for position in kept], columns, filled, options)
    n_subheadings = _count_subheadings(top, filled, line_of, options)
    start = filled[n_subheadings - 1] + 1 if n_subheadings else 0
    start, filled = max(start, (options.header_rows or 1) - 1), filled[n_subheadings:]
    if not len(filled):
        raise DataError(_NO_ROWS)
    names, descriptions = name_columns(header[0], top, n_subheadings)
    if options.skip_footer is None and len(columns) > 1:
        body = _without_footer(filled, columns, has_text, line_of)
        end = end if len(body) == len(filled) else body[-1] + 1
    keep = options.keep_empty_rows
    if keep is None:  # an empty row is plausible data only if no column is otherwise complete
        keep = len(columns) == 1 or not has_text[:, filled[filled < end]].all(1).any()
    rows = start + np.flatnonzero(~is_empty[start:end] | keep)
    if not keep and (spacers := (start + np.flatnonzero(is_empty[start:end])).tolist()):
        warn(
            f"{len(spacers)} wholly empty rows were skipped, from line {line_of(spacers[0])}. If "
            "they are cases with every cell missing, set the option keep_empty_rows.",
            DataWarning,
        )
    if len(rows) < len(is_empty):
        positions = pa.array(rows)
        columns = [column.take(positions) for column in columns]
    return TextGrid(names, columns, lambda row: line_of(int(rows[row])), delimiter, descriptions)


def _numbered_names(has_text: np.ndarray, delimiter: str) -> list[str]:
    """Name the columns by position, as R does. A trailing delimiter or an indent adds none."""
    is_filled = np.asarray(has_text.any(1))
    first = is_filled.argmax() if delimiter == " " else 0
    end = len(is_filled) - is_filled[::-1].argmax()
    return [f"V{i - first + 1}" if first <= i < end else "" for i in range(len(is_filled))]


def _top(names: list[str], columns: list[pa.Array], filled: np.ndarray, options: Options) -> Top:
    """Collect the first of the ``filled`` rows, fewer of them in a wide table."""
    count = min(max(_TOP_CELLS // len(columns), _MIN_TOP_ROWS), _MAX_TOP_ROWS)
    positions = pa.array(filled[: max(count, options.header_rows or 0)])
    end = positions[-1].as_py() + 1
    cells = ([cell.strip() for cell in column.take(positions).to_pylist()] for column in columns)

    def occurs_later(position: int, text: str) -> bool:
        return pc.index(pc.utf8_trim_whitespace(columns[position][end:]), text).as_py() >= 0

    return Top(names, list(zip(*cells, strict=True)), occurs_later)


def _count_subheadings(
    top: Top, filled: np.ndarray, line_of: Callable[[int], int], options: Options
) -> int:
    """Count the ``filled`` rows that are more headings, and warn unless the user gave the count."""
    if options.header_rows is not None:
        return int((filled < options.header_rows - 1).sum())
    count, is_doubtful = count_subheadings(top, options)
    if count:
        first, last = line_of(int(filled[0])), line_of(int(filled[count - 1]))
        lines = f"line {first}" if count == 1 else f"lines {first} to {last}"
        warn(
            f"The text on {lines} ({max(top.rows[0], key=len)[:60]!r}) was taken for more "
            "headings, and not for a case. If it is data, set the option header_rows to 1; "
            f"{filled[count - 1] + 2} confirms this reading.",
            DataWarning,
        )
    if is_doubtful:
        warn(
            f"Line {line_of(int(filled[count]))} was read as a case, but no other row has its "
            f"answers. If it holds headings, set the option header_rows to {filled[count] + 2}; "
            f"{filled[count] + 1} confirms this reading.",
            DataWarning,
        )
    return count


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
