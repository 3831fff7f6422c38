"""Blanking the far cells of .xlsb and .ods sheets, which no library reads cell by cell."""

import html
import io
import re
import zipfile
from collections.abc import Collection

from mixfa.data.io.formats.extents import xlsb_records

_XLSB_BLANK, _XLSB_TEXTS, _XLSB_SHARED_TEXT, _XLSB_SHARED_ITEM = 1, (6, 8), 7, 19  # record types
_ODS_SPACES = re.compile(
    rb'office:value-type="string"([^>]*>)\s*<text:p>(?:\s|<text:s\b[^>]*/>)*</text:p>(?=\s*</)'
)
_ODS_SHEET = re.compile(
    rb'(<table:table\s[^>]*?table:name="([^"]*)"[^>]*>).*?(</table:table>)', re.DOTALL
)


def xlsb_without_spaces(content: bytes, archive: zipfile.ZipFile) -> bytes:
    """Mark as blank each cell of a sheet that holds only spaces, as its own or as a shared text."""

    def is_spaces(text: bytes) -> bool:  # a length in four bytes, and then UTF-16
        end = 4 + 2 * int.from_bytes(text[:4], "little")
        return not text[4:end].decode("utf-16-le", "replace").strip()

    parts = (name for name in archive.namelist() if name.lower().endswith("sharedstrings.bin"))
    items = xlsb_records(b"".join(map(archive.read, parts)))
    are_spaces = [is_spaces(body[1:]) for _, kind, body in items if kind == _XLSB_SHARED_ITEM]
    blanked = bytearray(content)
    for start, kind, body in xlsb_records(content):
        value = body[8:]  # after the column and the style
        is_shared = kind == _XLSB_SHARED_TEXT and are_spaces[int.from_bytes(value[:4], "little")]
        if is_shared or (kind in _XLSB_TEXTS and is_spaces(value)):
            blanked[start] = _XLSB_BLANK
    return bytes(blanked)


def ods_without_spaces(xml: bytes) -> bytes:
    return _ODS_SPACES.sub(rb"\1", xml)


def ods_with_empty_sheets(xml: bytes, names: Collection[str]) -> bytes:
    def replacement(sheet: re.Match[bytes]) -> bytes:
        return sheet[1] + sheet[3] if html.unescape(sheet[2].decode()) in names else sheet[0]

    return _ODS_SHEET.sub(replacement, xml)


def with_member(archive: zipfile.ZipFile, name: str, content: bytes) -> bytes:
    """Return a copy of the archive in which one member has new content."""
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for member in dict.fromkeys(archive.namelist()):
            target.writestr(member, content if member == name else archive.read(member))
    return copy.getvalue()
