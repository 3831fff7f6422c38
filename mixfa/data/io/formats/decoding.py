"""From a file's bytes to text: compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from typing import Any

import pyarrow as pa

from mixfa.data.limits import byte_limit, check_size
from mixfa.errors import DataError, DataWarning, listing, warn

DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError)
_CHUNK_BYTES = 2**22
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_within(stream: Any, max_bytes: float | None, subject: str) -> bytes:
    """Read a binary stream to its end, or refuse it as soon as it passes the limit."""
    content, limit = io.BytesIO(), byte_limit(max_bytes)
    while content.tell() <= limit and (chunk := stream.read(_CHUNK_BYTES)):
        content.write(chunk)
    check_size(content.tell(), max_bytes, f"{subject} at least")
    return content.getvalue()


def decompressed(raw: bytes, max_bytes: float | None = None) -> bytes:
    """Decompress gzip, bzip2, xz, zstd or a zip of one file. Return other content unchanged.

    Refuse content, a workbook's included, that unpacks to more than ``max_bytes``.
    """
    try:
        if (stream := _unpacking(raw, max_bytes)) is not None:
            with stream:
                raw = read_within(stream, max_bytes, "The file unpacks to")
        if raw.startswith(b"PK\x03\x04"):
            _check_workbook(zipfile.ZipFile(io.BytesIO(raw)), max_bytes)
    except DataError:
        raise
    except (*DAMAGED_ZIP, OSError, lzma.LZMAError) as error:
        raise DataError(f"Cannot read the compressed file ({error}). Copy it again.") from None
    return raw


def _unpacking(raw: bytes, max_bytes: float | None) -> Any:
    """Open a stream of the unpacked content, or return None if there is nothing to unpack."""
    if raw.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(raw))
    if re.match(rb"BZh\d1AY&SY", raw[:10]):
        return bz2.open(io.BytesIO(raw))
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.open(io.BytesIO(raw))
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.input_stream(pa.py_buffer(raw), compression="zstd")
    if not raw.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a workbook
        return None
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if len(names) != 1:
        raise DataError(f"The archive holds {listing(names) or 'nothing'}. Unpack the one table.")
    check_size(archive.getinfo(names[0]).file_size, max_bytes, "The file unpacks to")
    return archive.open(names[0])


def _check_workbook(archive: zipfile.ZipFile, max_bytes: float | None) -> None:
    size = sum(member.file_size for member in archive.infolist())
    check_size(size, max_bytes, "The workbook unpacks to")
    # A part that is longer than the archive states fails its checksum.
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"{damaged} is damaged")


def decoded(raw: bytes, encoding: str | None) -> str:
    """Decode text by its byte-order mark, else by ``encoding``, else by a detected encoding."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_utf16(raw[:4096])
    try:
        # DOS ends a file with Ctrl-Z.
        return raw.decode(encoding or "utf-8").rstrip("\x1a")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        guess = None if encoding else _guess_code_page(raw)
        if guess is None:
            raise DataError(
                f"Line {line} is not valid {encoding or 'UTF-8'}. Set the option encoding: Windows "
                "saves 'cp1252' in the West, 'cp932' in Japan, 'gbk' in China and 'cp949' in Korea."
            ) from None
        text = raw.decode(guess)
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[max(0, error.start - 20) :])
        warn(
            f"The file is not UTF-8, and was read as {guess}, so that line {line} has "
            f"{word[0] if word else ''!r}. If that is wrong, set the option encoding.",
            DataWarning,
        )
        return text


def _unmarked_utf16(head: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark from its zero bytes. Raise for binary content."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise DataError(
            "This is not text, Parquet, a workbook, or an SPSS, Stata or SAS file. Export it as "
            "CSV."
        )
    return None


def _guess_code_page(raw: bytes) -> str | None:
    """Guess a Windows code page, or return None without clear evidence for one.

    A wrong code page usually decodes without error, so decoding alone is not evidence.
    """
    head = raw[:4_000_000]
    lenient = head.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd") > 0:
        return None  # corrupted UTF-8, which no code page would decode correctly
    runs = re.findall(rb"[\x80-\xff]+", head) or [b"\x80"]
    n_non_ascii = sum(map(len, runs))
    words = [run.decode("cp1251", "replace") for run in runs]
    guesses = []
    if n_non_ascii <= 2 * len(runs):  # in Latin text, accented letters are mostly isolated
        is_shift_jis = len(re.findall(rb"[\x81-\x83\x88\x89]", head)) > n_non_ascii / 5
        guesses = [] if is_shift_jis else ["cp1252", "cp1250"]
    elif sum(w.isalpha() and (w[1:].islower() or w.isupper()) for w in words) > 0.8 * len(words):
        guesses = ["cp1251"]
    for guess in guesses:
        with suppress(UnicodeDecodeError):
            raw.decode(guess)
            return guess
    return None
