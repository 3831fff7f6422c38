"""The limits on a table's size."""

from mixfa.errors import DataError

MAX_COLUMNS = 50_000


def check_width(n_columns: int) -> None:
    """Refuse a table with too many columns."""
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"The table has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Check that the cases are its rows, or leave columns out."
        )
