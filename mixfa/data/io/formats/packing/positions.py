"""A sheet's stored cells, and their positions without the empty rows and columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_SMALL_AREA = 1_000_000  # calamine takes 32 bytes for each position
_MAX_EMPTY_AREA = 10_000_000
_MAX_AREA_PER_CELL = 50


class Cell(NamedTuple):
    """A stored cell. Positions count from 0, and one record may span several."""

    row: int
    column: int
    attributes: bytes
    content: bytes
    n_rows: int = 1
    n_columns: int = 1


@dataclass(frozen=True)
class Packing:
    """The true positions of a packed sheet's rows and columns."""

    rows: Sequence[int]
    columns: Sequence[int]
    n_cells: int
    overflow: str | None = None  # the last cell of a sheet that is too large even when packed


def cell_name(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, so that (0, 27) is AB1."""
    letters, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def is_too_sparse(area: int, n_cells: int) -> bool:
    """Test whether an area is out of all proportion to the number of cells stored in it."""
    return area > max(_MAX_EMPTY_AREA, _MAX_AREA_PER_CELL * n_cells)


def is_affordable(area: int, n_cells: int) -> bool:
    return area <= max(_SMALL_AREA, 2 * n_cells)


def _covered(spans: Iterable[tuple[int, int]]) -> list[range]:
    """Turn (start, length) pairs into disjoint ranges, in order, that cover the same positions."""
    ranges, end = [], 0
    for start, length in sorted(set(spans)):
        ranges.append(range(max(start, end), start + length))
        end = max(end, start + length)
    return ranges


def moved_together(cells: list[Cell]) -> tuple[Packing | None, list[Cell]]:
    """Renumber the cells without the empty rows and columns.

    The packing is None if the sheet needs none. No cells are left if it is too large even so.
    """
    height = max((cell.row + cell.n_rows for cell in cells), default=0)
    width = max((cell.column + cell.n_columns for cell in cells), default=0)
    if is_affordable(height * width, len(cells)):
        return None, cells
    row_ranges = _covered((cell.row, cell.n_rows) for cell in cells)
    column_ranges = _covered((cell.column, cell.n_columns) for cell in cells)
    if is_too_sparse(sum(map(len, row_ranges)) * sum(map(len, column_ranges)), len(cells)):
        last = max((c.row + c.n_rows - 1, c.column + c.n_columns - 1) for c in cells)
        return Packing([], [], len(cells), cell_name(*last)), []
    rows = [row for span in row_ranges for row in span]
    columns = [column for span in column_ranges for column in span]
    new_row, new_column = ({old: new for new, old in enumerate(kept)} for kept in (rows, columns))
    moved = [Cell(new_row[cell.row], new_column[cell.column], *cell[2:]) for cell in cells]
    return Packing(rows, columns, len(cells)), moved
