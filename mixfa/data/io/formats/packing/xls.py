"""The cells of Excel 97 (.xls) sheets, which are renumbered where they lie in the file."""

import struct
from collections.abc import Iterator, Sequence

from mixfa.data.io.formats.packing.positions import Cell, Packing, moved_together

# Record types. That of a value starts with its row and its column.
_BEGIN, _END, _SHEET, _PASSWORD, _DIMENSIONS, _BLANK = 0x809, 0x0A, 0x85, 0x2F, 0x200, 0x201
_RUN_OF_NUMBERS = 0xBD  # which ends with its last column
_VALUES = {0x06, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E, _RUN_OF_NUMBERS}
_EXCEL_97 = b"\x00\x06"  # the sheets of earlier versions are small enough as they are
_LAST_SECTOR, _SMALL_SECTOR_BYTES, _MIN_LARGE_STREAM_BYTES = 0xFFFFFFFA, 64, 4096


def packed_xls(raw: bytes) -> tuple[bytes, dict[str, Packing]]:
    """Pack the sheets that need it. Return the workbook, and their packings by name."""
    blocks = _workbook_blocks(raw)
    stream = bytearray(b"".join(raw[block] for block in blocks))
    packings = {}
    for name, start in _sheets(stream):
        records = list(_records(stream, start))
        values = [record for record in records if record[0] in _VALUES]
        packing, cells = moved_together([_cell(stream, *record) for record in values])
        if packing is None:
            continue
        packings[name] = packing
        for kind, body, end in records:
            if kind == _DIMENSIONS:  # by which calamine reserves memory
                stream[body:end] = bytes(end - body)
            elif kind in _VALUES and packing.overflow:
                struct.pack_into("<H", stream, body - 4, _BLANK)
        for (kind, body, end), cell in zip(values, cells, strict=False):
            struct.pack_into("<HH", stream, body, cell.row, cell.column)
            if kind == _RUN_OF_NUMBERS:
                struct.pack_into("<H", stream, end - 2, cell.column + cell.n_columns - 1)
    if not packings:
        return raw, packings
    patched, position = bytearray(raw), 0
    for block in blocks:
        length = len(raw[block])
        patched[block] = stream[position : position + length]
        position += length
    return bytes(patched), packings


def _cell(stream: bytearray, kind: int, body: int, end: int) -> Cell:
    row, column = struct.unpack_from("<HH", stream, body)
    return Cell(row, column, b"", b"", 1, (end - body - 6) // 6 if kind == _RUN_OF_NUMBERS else 1)


def _records(stream: bytearray, position: int) -> Iterator[tuple[int, int, int]]:
    """Yield the type, and the body's start and end, of each record up to a section's end."""
    while position + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, position)
        if kind == _END:
            return
        yield kind, position + 4, (position := position + 4 + length)


def _sheets(stream: bytearray) -> Iterator[tuple[str, int]]:
    """Yield each sheet's name and the position of its first record."""
    for kind, body, _ in _records(stream, 0):
        if kind == _PASSWORD or (kind == _BEGIN and stream[body : body + 2] != _EXCEL_97):
            return
        if kind == _SHEET:
            start, length, flags = struct.unpack_from("<I2xBB", stream, body)
            width, encoding = (2, "utf-16-le") if flags & 1 else (1, "latin-1")
            yield stream[body + 8 : body + 8 + width * length].decode(encoding), start


def _workbook_blocks(raw: bytes) -> list[slice]:
    """Locate the stream of records in the compound file, a small file system with a FAT."""
    size = 1 << struct.unpack_from("<H", raw, 30)[0]
    directory, small_table, extension, n_extensions = struct.unpack_from("<I8xI4xII", raw, 48)

    def joined(sectors: Sequence[int]) -> bytes:
        return b"".join(raw[(sector + 1) * size : (sector + 2) * size] for sector in sectors)

    def numbers(sectors: Sequence[int]) -> Sequence[int]:
        content = joined(sectors)
        return struct.unpack_from(f"<{len(content) // 4}I", content)

    table_sectors = list(struct.unpack_from("<109I", raw, 76))
    for _ in range(min(n_extensions, len(raw) // size)):
        if listed := numbers([extension]):
            table_sectors, extension = [*table_sectors, *listed[:-1]], listed[-1]
    table = numbers([sector for sector in table_sectors if sector <= _LAST_SECTOR])
    entries = list(struct.iter_unpack("<64s52xII4x", joined(_chain(table, directory))))
    for name, first, length in entries:
        if not name.lower().startswith("workbook\0".encode("utf-16-le")):
            continue
        if length >= _MIN_LARGE_STREAM_BYTES:
            return [slice((s + 1) * size, (s + 2) * size) for s in _chain(table, first)]
        # A short stream lies in small sectors, within the stream of the first entry.
        host = _chain(table, entries[0][1])
        small = _chain(numbers(_chain(table, small_table)), first)
        places = (divmod(sector * _SMALL_SECTOR_BYTES, size) for sector in small)
        starts = [(host[index] + 1) * size + offset for index, offset in places]
        return [slice(start, start + _SMALL_SECTOR_BYTES) for start in starts]
    return []


def _chain(table: Sequence[int], sector: int) -> list[int]:
    sectors: list[int] = []
    while sector < len(table) and len(sectors) < len(table):  # a damaged chain may loop
        sectors.append(sector)
        sector = table[sector]
    return sectors
