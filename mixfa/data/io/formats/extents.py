"""Measuring the area that a sheet's cells span, without reading their values.

calamine allocates 32 bytes for every position in the rectangle around a sheet's cells, up to a
limit of 100 million positions. One stray cell can therefore cost gigabytes and seconds, and
calamine cannot report the rectangle in advance. The range that a sheet declares may be absent or
wrong, so the positions of the cells themselves are scanned.
"""

import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

# The reference of a tag that has content. A cell that is only formatted closes itself with a slash.
_XLSX_CELL = re.compile(rb""" r=["']([A-Z]+)(\d+)[^>/]*>""")
_XLSX_ROW = re.compile(rb""" r=["'](\d+)[^>/]*>""")
_XLSB_ROW, _XLSB_VALUES, _XLSB_SHEET = 0, range(2, 12), 156  # record types
_XLS_END, _XLS_SHEET, _XLS_RUN_OF_NUMBERS = 0x0A, 0x85, 0xBD
_XLS_VALUES = {0x06, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E, _XLS_RUN_OF_NUMBERS}

Position = tuple[int, int]  # a row and a column, each counted from 0


class Extent(NamedTuple):
    """The size of the rectangle around a sheet's stored cells, and its bottom right corner."""

    area: int
    n_cells: int
    corner: Position = (0, 0)

    @classmethod
    def around(cls, cells: Sequence[Position]) -> "Extent":
        rows, columns = zip(*cells or [(0, 0)], strict=True)
        area = (max(rows) - min(rows) + 1) * (max(columns) - min(columns) + 1)
        return cls(area, len(cells), (max(rows), max(columns)))

    @property
    def is_sparse(self) -> bool:
        """Whether it is cheaper to read the stored cells one by one than to fill their area."""
        return self.area > max(1_000_000, 10 * self.n_cells)

    @property
    def is_too_sparse(self) -> bool:
        """Whether the area is out of all proportion to the number of cells stored in it."""
        return self.area > max(10_000_000, 50 * self.n_cells)


def cell_name(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, so that (0, 27) is AB1."""
    letters, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Map the names of an .xlsx or .xlsb file's worksheets to their members of the archive."""
    members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    book = next((name for name in members if re.search(r"(^|/)workbook\.(xml|bin)$", name)), None)
    if book is None:
        return {}
    folder, file = posixpath.split(book)
    links = archive.read(members[posixpath.join(folder, "_rels", f"{file}.rels")])
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))
        for link in ElementTree.fromstring(links)
    }
    parts = {}
    list_sheets = _xlsb_sheets if book.endswith(".bin") else _xlsx_sheets
    for name, link in list_sheets(archive.read(members[book])):
        path = targets.get(link, "").lstrip("/").lower()
        # Some writers repeat the workbook's folder in a relative link.
        if part := members.get(path) or members.get(path.removeprefix(f"{folder}/")):
            parts[name] = part
    return parts


def xlsx_extent(xml: bytes) -> Extent:
    """Measure a sheet from cell A1. The width is estimated if its cells state no references."""
    if cells := _XLSX_CELL.findall(xml):
        letters = max({column for column, _ in cells}, key=lambda name: (len(name), name))
        width = sum((code - ord("A") + 1) * 26**power for power, code in enumerate(letters[::-1]))
        height, n_cells = max(int(row) for _, row in cells), len(cells)
    else:
        rows, n_cells = _XLSX_ROW.findall(xml) or [b"1"], xml.count(b"c>")
        height, width = max(map(int, rows)), max(1, n_cells // len(rows))
    return Extent(height * width, n_cells, (height - 1, width - 1))


def xlsb_extent(content: bytes) -> Extent:
    row, cells = 0, []
    for _, kind, body in xlsb_records(content):
        if kind == _XLSB_ROW:
            row = int.from_bytes(body[:4], "little")
        elif kind in _XLSB_VALUES:
            cells.append((row, int.from_bytes(body[:4], "little")))
    return Extent.around(cells)


def xls_sheets(stream: bytes) -> Iterator[tuple[str, bool | None, list[Position]]]:
    """Yield each sheet's name, visibility and stored cells. A chart's visibility is None.

    ``stream`` holds the records of an Excel 97 workbook.
    """
    for entry in (body for kind, body in _xls_records(stream, 0) if kind == _XLS_SHEET):
        start, hiding, sheet_type, _, is_wide = struct.unpack_from("<I4B", entry)
        cells: list[Position] = []
        for kind, body in _xls_records(stream, start):
            if kind in _XLS_VALUES:
                row, left = struct.unpack_from("<HH", body)
                count = len(body) // 6 - 1 if kind == _XLS_RUN_OF_NUMBERS else 1
                cells += [(row, column) for column in range(left, left + count)]
        name = entry[8:].decode("utf-16-le" if is_wide else "latin-1")
        yield name, None if sheet_type else not hiding, cells


def ods_extents(xml: bytes) -> dict[str, Extent]:
    """Measure every sheet, by name. A row or a cell may stand for many equal neighbours."""
    sheets: dict[str, list[Position]] = {}
    cells: list[Position] = []
    top = bottom = right = 0

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cells, top, bottom, right
        if tag == "table:table":
            cells, bottom = sheets.setdefault(attributes.get("table:name", ""), []), 0
        elif tag == "table:table-row":
            n_rows = int(attributes.get("table:number-rows-repeated", 1))
            top, bottom, right = bottom, bottom + n_rows, 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            left, right = right, right + int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes or "table:formula" in attributes:
                cells.extend({(top, left), (bottom - 1, right - 1)})

    parser = expat.ParserCreate()
    parser.StartElementHandler = start_element
    parser.Parse(xml, True)
    return {name: Extent.around(positions) for name, positions in sheets.items()}


def _xlsx_sheets(xml: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link."""
    for sheet in ElementTree.fromstring(xml).iterfind(".//{*}sheet"):
        links = [link for key, link in sheet.items() if key.endswith("}id")]
        yield from ((sheet.get("name", ""), link) for link in links)


def _xlsb_sheets(content: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link."""
    for _, kind, body in xlsb_records(content):
        if kind == _XLSB_SHEET and (length := struct.unpack_from("<i", body, 8)[0]) >= 0:
            end = 12 + 2 * length
            yield body[end + 4 :].decode("utf-16-le"), body[12:end].decode("utf-16-le")


def _xls_records(stream: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and body, up to the end of the section that starts here."""
    while (header := struct.unpack_from("<HH", stream, position))[0] != _XLS_END:
        kind, length = header
        position += 4 + length
        yield kind, stream[position - length : position]


def xlsb_records(content: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield each record's offset, type and body. The type and the length are base-128 varints."""
    position = 0

    def varint() -> int:
        nonlocal position
        value = 0
        for shift in range(0, 28, 7):
            byte, position = content[position], position + 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while position < len(content):
        start, kind, length = position, varint(), varint()
        position += length
        yield start, kind, content[position - length : position]
