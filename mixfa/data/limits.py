"""The limits on a table's size."""

from mixfa.errors import DataError

MAX_COLUMNS = 50_000
# Reading peaks at 8 to 19 times a regular CSV's size, so under 20 GB at the limit. Irregular text
# is split into Python strings, which take the most. Binary formats need little beyond their values.
MAX_BYTES, MAX_DECODED_BYTES, _MEMORY_PER_BYTE = 1_000_000_000, 4_000_000_000, 40
STREAMING_ADVICE = (
    "Otherwise leave rows or columns out, or stream the table from Parquet, with "
    "MMFA.fit_parquet or data.stream=true."
)


def check_width(n_columns: int) -> None:
    """Refuse a table with too many columns."""
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"The table has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Check that the cases are its rows, or leave columns out."
        )


def byte_limit(max_bytes: float | None) -> float:
    """Return the limit that the option ``max_bytes`` sets."""
    return MAX_BYTES if max_bytes is None else max_bytes


def check_size(n_bytes: int, max_bytes: float | None, subject: str) -> None:
    """Refuse a table of too many bytes. ``subject`` is the message's words before the size."""
    if n_bytes > (limit := byte_limit(max_bytes)):
        raise DataError(
            f"{subject} {n_bytes:,} bytes, and the limit is {limit:,.0f}. Reading text takes up to "
            f"{_MEMORY_PER_BYTE} times its size in memory. If you have enough, set the "
            f"option max_bytes higher. {STREAMING_ADVICE}"
        )
