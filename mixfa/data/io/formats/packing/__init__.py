"""Removing the empty rows and columns from a workbook's sheets, before calamine opens it.

calamine allocates the whole rectangle around a sheet's cells, and aborts the process if that
fails. One space in the last corner asks for 550 GB. So the cells of a mostly empty sheet are first
moved together, and their true positions are kept beside it. Their values are left to calamine.
"""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from mixfa.data.io.formats.packing.markup import packed_ods, packed_xlsx, xlsx_sheets
from mixfa.data.io.formats.packing.positions import Packing
from mixfa.data.io.formats.packing.xls import packed_xls
from mixfa.data.io.formats.packing.xlsb import packed_xlsb, xlsb_sheets


def packed(raw: bytes) -> tuple[bytes, dict[str, Packing]]:
    """Pack the sheets that need it. Return the workbook, and their packings by name."""
    if not raw.startswith(b"PK"):
        return packed_xls(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    packings: dict[str, Packing] = {}
    parts = {}
    if "content.xml" in archive.namelist():
        packings, parts["content.xml"] = packed_ods(archive.read("content.xml"))
    for name, part in sheet_parts(archive).items():
        packing, content = (packed_xlsb if part.endswith(".bin") else packed_xlsx)(
            archive.read(part)
        )
        if packing:
            packings[name], parts[part] = packing, content
    if not packings:
        return raw, packings
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for part in dict.fromkeys(archive.namelist()):
            target.writestr(part, parts[part] if part in parts else archive.read(part))
    return copy.getvalue(), packings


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
    content = archive.read(members[book])
    sheets = xlsb_sheets(content) if book.endswith(".bin") else xlsx_sheets(content)
    paths = {name: targets.get(link, "").lstrip("/").lower() for name, link in sheets}
    # Some writers repeat the workbook's folder in a relative link.
    paths = {
        name: path if path in members else path.removeprefix(f"{folder}/")
        for name, path in paths.items()
    }
    return {name: members[path] for name, path in paths.items() if path in members}
