"""The cells of .xlsb sheets."""

import struct
from collections.abc import Iterator
from itertools import groupby

from mixfa.data.io.formats.packing.positions import Cell, Packing, moved_together

_XLSB_ROW, _XLSB_VALUES, _XLSB_SHEET = 0, range(2, 12), 156  # record types


def packed_xlsb(content: bytes) -> tuple[Packing | None, bytes]:
    """Return a sheet's packing, if it needs one, and its records."""
    packing, cells = moved_together(list(_xlsb_cells(content)))
    return packing, _xlsb(sorted(cells)) if packing else content


def _xlsb_records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and body. Its type and its length have seven bits to the byte."""
    position = 0

    def number() -> int:
        nonlocal position
        value = 0
        for shift in range(0, 28, 7):
            byte, position = content[position], position + 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while position < len(content):
        kind, length = number(), number()
        position += length
        yield kind, content[position - length : position]


def _xlsb_record(kind: int, body: bytes = b"") -> bytes:
    head = bytearray()
    for value in (kind, len(body)):
        while value >= 0x80:
            head.append(value & 0x7F | 0x80)
            value >>= 7
        head.append(value)
    return bytes(head) + body


def xlsb_sheets(content: bytes) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name and the id of its link."""
    for kind, body in _xlsb_records(content):
        if kind == _XLSB_SHEET and (length := struct.unpack_from("<i", body, 8)[0]) >= 0:
            end = 12 + 2 * length
            yield body[end + 4 :].decode("utf-16-le"), body[12:end].decode("utf-16-le")


def _xlsb_cells(content: bytes) -> Iterator[Cell]:
    row = 0
    for kind, body in _xlsb_records(content):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in _XLSB_VALUES:
            yield Cell(row, struct.unpack_from("<I", body)[0], bytes([kind]), body[4:])


def _xlsb(cells: list[Cell]) -> bytes:
    begin_sheet, dimensions, begin_data, end_data = 129, 148, 145, 146
    records = [(begin_sheet, b""), (dimensions, bytes(16)), (begin_data, b"")]
    for row, members in groupby(cells, lambda cell: cell.row):
        records.append((_XLSB_ROW, struct.pack("<I13x", row)))
        records += [(c.attributes[0], struct.pack("<I", c.column) + c.content) for c in members]
    return b"".join(_xlsb_record(*record) for record in [*records, (end_data, b"")])
