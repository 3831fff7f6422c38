"""The cells of .xlsx and .ods sheets."""

import html
import re
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from xml.etree import ElementTree

from mixfa.data.io.formats.packing.positions import (
    Cell,
    Packing,
    cell_name,
    is_affordable,
    moved_together,
)

_PREFIX = rb"(?:[\w.-]+:)?"
_ATTRIBUTES = rb"""((?:\s+[^\s=>]+\s*=\s*(?:"[^"]*"|'[^']*'))*)\s*"""
_XLSX_TOKEN = re.compile(
    rb"<%brow%b/?>|<%bc%b(?:/>|>(.*?)</%bc\s*>)"
    % (_PREFIX, _ATTRIBUTES, _PREFIX, _ATTRIBUTES, _PREFIX),
    re.DOTALL,
)
_XLSX_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']""")
_XLSX_CELL_START = re.compile(rb"[<:]c[\s>]")
_ODS_TABLE = re.compile(rb"<table:table%b>(.*?)</table:table\s*>" % _ATTRIBUTES, re.DOTALL)
_ODS_TOKEN = re.compile(
    rb"<table:table-row%b/?>|<table:(?:covered-)?table-cell%b"
    rb"(?:/>|>(.*?)</table:(?:covered-)?table-cell\s*>)" % (_ATTRIBUTES, _ATTRIBUTES),
    re.DOTALL,
)
_ODS_REPEAT = re.compile(rb"""\stable:number-(?:rows|columns)-repeated\s*=\s*["'](\d+)["']""")
_ODS_VALUE = re.compile(rb"office:(?:\w+-)?value\s*=|table:formula\s*=")
_ODS_TEXT = re.compile(rb"(?:^|>)\s*[^<\s]")


def packed_xlsx(xml: bytes) -> tuple[Packing | None, bytes]:
    """Return a sheet's packing, if it needs one, and its XML."""
    packing, cells = moved_together([] if _is_compact(xml) else list(xlsx_cells(xml)))
    return packing, _xlsx(sorted(cells)) if packing else xml


def packed_ods(xml: bytes) -> tuple[dict[str, Packing], bytes]:
    """Return the packings of the sheets that need one, by name, and the XML of all the sheets."""
    packings = {}

    def pack(table: re.Match[bytes]) -> bytes:
        packing, cells = moved_together(_ods_cells(table[2]))
        if packing is None:
            return table[0]
        name = re.search(rb"""table:name\s*=\s*(["'])(.*?)\1""", table[1])
        packings[html.unescape(name[2].decode()) if name else ""] = packing
        return b"<table:table%b>%b</table:table>" % (table[1], _ods(sorted(cells)))

    return packings, _ODS_TABLE.sub(pack, xml)


def xlsx_sheets(xml: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link."""
    for sheet in ElementTree.fromstring(xml).iterfind(".//{*}sheet"):
        links = [link for key, link in sheet.items() if key.endswith("}id")]
        yield from ((sheet.get("name", ""), link) for link in links)


@cache
def _column_position(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _is_compact(xml: bytes) -> bool:
    """Bound a sheet's area by its cell references alone, which is far quicker than a full scan."""
    letters = re.findall(rb' r="([A-Z]+)\d', xml)
    if not letters or len(letters) != len(_XLSX_CELL_START.findall(xml)):
        return False  # a cell may leave its position to be counted
    height = max(map(int, set(re.findall(rb' r="[A-Z]+(\d+)', xml))))
    return is_affordable(height * (max(map(_column_position, set(letters))) + 1), len(letters))


def xlsx_cells(xml: bytes) -> Iterator[Cell]:
    """Yield the cells of an .xlsx sheet that have content."""
    row = column = -1
    for token in _XLSX_TOKEN.finditer(xml):
        row_attributes, attributes, content = token.groups()
        reference = _XLSX_REFERENCE.search(attributes or row_attributes or b"")
        if row_attributes is not None:
            row, column = int(reference[2]) - 1 if reference else row + 1, -1
            continue
        column = _column_position(reference[1]) if reference else column + 1
        if content:
            yield Cell(int(reference[2]) - 1 if reference else row, column, attributes, content)


def _xlsx(cells: list[Cell]) -> bytes:
    xml = [b"<worksheet><sheetData>"]
    for row, members in groupby(cells, lambda cell: cell.row):
        xml.append(b'<row r="%d">' % (row + 1))
        for cell in members:
            name, rest = cell_name(row, cell.column), _XLSX_REFERENCE.sub(b"", cell.attributes)
            xml.append(b'<c r="%b"%b>%b</c>' % (name.encode(), rest, cell.content))
        xml.append(b"</row>")
    return b"".join([*xml, b"</sheetData></worksheet>"])


def _ods_cells(xml: bytes) -> list[Cell]:
    cells, row, n_rows, column = [], 0, 0, 0
    for token in _ODS_TOKEN.finditer(xml):
        row_attributes, attributes, content = token.groups()
        repeat = _ODS_REPEAT.search(attributes or row_attributes or b"")
        count = max(1, int(repeat[1])) if repeat else 1
        if row_attributes is not None:
            row, n_rows, column = row + n_rows, count, 0
            continue
        if _ODS_VALUE.search(attributes) or (content and _ODS_TEXT.search(content)):
            cells.append(Cell(row, column, attributes, content or b"", n_rows, count))
        elif b"value-type" in attributes:
            # calamine counts a cell of spaces, but however often it repeats it says nothing.
            cells.append(Cell(row + n_rows - 1, column + count - 1, b"", b""))
        column += count
    return cells


def _ods(cells: list[Cell]) -> bytes:
    template = b'<table:table-cell table:number-columns-repeated="%d"%b>%b</table:table-cell>'
    xml, end = [], 0
    for row, group in groupby((cell for cell in cells if cell.attributes), lambda cell: cell.row):
        members, column = list(group), 0
        if row > end:
            xml.append(_ods_row(row - end, template % (1, b"", b"")))
        line = []
        for cell in members:
            if cell.column > column:
                line.append(template % (cell.column - column, b"", b""))
            rest = _ODS_REPEAT.sub(b"", cell.attributes)
            line.append(template % (cell.n_columns, rest, cell.content))
            column = cell.column + cell.n_columns
        xml.append(_ods_row(members[0].n_rows, b"".join(line)))
        end = row + members[0].n_rows
    return b"".join(xml)


def _ods_row(count: int, cells: bytes) -> bytes:
    return b'<table:table-row table:number-rows-repeated="%d">%b</table:table-row>' % (count, cells)
