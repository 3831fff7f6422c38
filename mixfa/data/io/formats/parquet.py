"""Reading a whole Parquet file, after checking what it would decode to."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mixfa.data.limits import MAX_DECODED_BYTES, check_size, check_width
from mixfa.errors import DataError

_BYTES_PER_VALUE = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}  # others take 8, or an offset of 8


def read_parquet(raw: bytes, max_bytes: float | None) -> pd.DataFrame:
    """Read a Parquet file as stored."""
    try:
        _check_limits(raw, max_bytes or MAX_DECODED_BYTES)
        return pd.read_parquet(pa.BufferReader(raw))
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot read the Parquet file ({error}). Copy it again.") from None


def _check_limits(raw: bytes, max_bytes: float) -> None:
    file = pq.ParquetFile(pa.BufferReader(raw))
    schema, metadata = file.schema_arrow, file.metadata
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    check_width(sum(name not in index for name in schema.names))
    # The stated sizes are those of run-length and dictionary codes, so count the values too.
    widths = [
        _BYTES_PER_VALUE.get(leaf.physical_type, max(8, leaf.length or 0))
        for leaf in map(metadata.schema.column, range(metadata.num_columns))
    ]
    stated = size = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        stated += group.total_byte_size
        size += sum(group.column(leaf).num_values * width for leaf, width in enumerate(widths))
        check_size(max(stated, size), max_bytes, "The Parquet file decodes to at least")
    # A dictionary stores a string once however many rows use it, so count its uses.
    text_types = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    if texts := [field.name for field in schema if field.type in text_types]:
        coded = pq.ParquetFile(pa.BufferReader(raw), metadata=metadata, read_dictionary=texts)
        for group in range(metadata.num_row_groups):
            columns = coded.read_row_group(group, texts).columns
            size += sum(_text_bytes(chunk) for column in columns for chunk in column.chunks)
            check_size(size, max_bytes, "The Parquet file decodes to at least")


def _text_bytes(texts: pa.Array) -> int:
    if not pa.types.is_dictionary(texts.type):
        return texts.nbytes
    return pc.sum(pc.binary_length(texts.dictionary).take(texts.indices)).as_py() or 0
