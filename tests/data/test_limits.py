"""The limits on a file's columns and bytes."""

import bz2
import gzip
import io
import lzma
import math
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from omegaconf import OmegaConf

from mixfa import DataError, read_table
from mixfa.cli import settings
from mixfa.data import limits
from mixfa.data.io import reading
from mixfa.data.io.formats import decoding, delimited
from mixfa.data.io.writing import write_table

TEXT = b"a,b\n" + b"1,2\n" * 5000
ADVICE = "the option max_bytes.*stream"


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return packed.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zstd, zipped])
def test_the_limit_on_bytes_is_exact_and_can_be_raised(path, monkeypatch, pack):
    path.write_bytes(pack(TEXT))
    monkeypatch.setattr(limits, "MAX_BYTES", len(TEXT) - 1)
    with pytest.raises(DataError, match=f"20,004 bytes, and the limit is 20,003.*{ADVICE}"):
        read_table(path)
    for max_bytes in (len(TEXT), math.inf):
        assert read_table(path, max_bytes=max_bytes).sum().tolist() == [5000, 10000]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd])
def test_unpacking_stops_at_the_limit(path, pack):
    path.write_bytes(pack(bytes(2**20)) * 1000)  # many members, each under the limit
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=f"unpacks to at least.*{ADVICE}"):
            read_table(path, max_bytes=2**21)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_a_workbook_counts_unpacked(tmp_path, path):
    write_table(pd.DataFrame({"a": [1] * 3000}), book := tmp_path / "book.xlsx")
    raw = book.read_bytes()
    for content in (raw, gzip.compress(raw)):
        path.write_bytes(content)
        with pytest.raises(DataError, match=f"workbook unpacks to.*{ADVICE}"):
            read_table(path, max_bytes=2 * len(raw))
    understated = bytearray(raw)
    entry = raw.rindex(b"PK\x01\x02", 0, raw.rindex(b"xl/worksheets/sheet1.xml"))
    struct.pack_into("<I", understated, entry + 24, 100)
    with pytest.raises(DataError, match="Cannot read"):
        decoding.decompressed(bytes(understated))


@pytest.mark.parametrize("cells", [np.zeros(50_000), ["x" * 1000] * 400], ids=["runs", "strings"])
def test_parquet_counts_decoded(path, cells):
    pd.DataFrame({"a": cells}).to_parquet(path)
    with pytest.raises(DataError, match=f"decodes to.*{ADVICE}"):
        read_table(path, max_bytes=390_000)
    assert read_table(path, max_bytes=410_000)["a"].tolist() == list(cells)


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_too_many_columns_are_refused_before_parsing(path, monkeypatch, delimiter):
    monkeypatch.delattr(delimited, "grid_from_records")
    names = [f"c{position}" for position in range(50_001)]
    path.write_text("\n".join(delimiter.join(row) for row in (names, ["1"] * len(names))))
    with pytest.raises(DataError, match="50,001 columns, and the limit is 50,000"):
        read_table(path)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_the_limit_on_columns_is_exact(tmp_path, monkeypatch, suffix):
    write_table(pd.DataFrame([[1, 2, 3]], columns=list("abc")), path := tmp_path / f"t{suffix}")
    monkeypatch.setattr(limits, "MAX_COLUMNS", 3)
    assert read_table(path).shape == (1, 3)
    monkeypatch.setattr(limits, "MAX_COLUMNS", 2)
    with pytest.raises(DataError, match="3 columns"):
        read_table(path)


def test_a_header_longer_than_the_usual_sample(path):
    names = [f"{position}, " + "long " * 2500 + "question" for position in range(100)]
    table = pd.DataFrame(np.arange(300).reshape(3, -1), columns=names)
    table.to_csv(path, sep=";", index=False, quoting=2)
    pd.testing.assert_frame_equal(read_table(path), table)


def test_running_out_of_memory_is_explained(path, monkeypatch):
    monkeypatch.setattr(reading, "decoded", lambda *_: bytes(2**60))
    path.write_bytes(TEXT)
    with pytest.raises(DataError, match=r"does not fit in memory.*stream"):
        read_table(path)


@pytest.mark.parametrize("max_bytes", [0, -1, math.nan, "2 GB"])
def test_a_bad_limit_is_refused(path, max_bytes):
    with pytest.raises(DataError, match="max_bytes must be a positive number"):
        read_table(path, max_bytes=max_bytes)


def test_a_run_from_before_the_limit_resumes_with_it_raised(monkeypatch):
    stored = {"init_from": "model", "data": {"read": {"sheet": None}}}
    read = {"sheet": None, "header_rows": None, "max_bytes": 2e9}
    config = OmegaConf.create({"data": {"read": read}})
    monkeypatch.setattr(settings, "overridden_keys", lambda: ["data"])
    assert settings.resumed_settings(config, stored)["data"]["read"] == read
    config.data.read.header_rows = 2
    with pytest.raises(DataError, match="'data' would change"):
        settings.resumed_settings(config, stored)
