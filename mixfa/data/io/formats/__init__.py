"""The file formats behind ``read_table`` and ``write_table``."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mixfa.data.schema.encoding import require_columns
from mixfa.data.schema.patterns import by_column


@dataclass(frozen=True)
class Options:
    """The arguments of ``read_table``."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Collection[str] | None = None
    skip_lines: int | None = None
    skip_footer: int | None = None
    sheet: str | int | None = None
    text: Collection[str] = ()
    merge_spellings: bool = True
    keep_empty_rows: bool | None = None
    header_rows: int | None = None
    max_bytes: float | None = None
    # Internal. A stray word among numbers is an error only in the `numeric` columns (by default,
    # all), and never in the `not_numeric` ones.
    numeric: Collection[str] | None = None
    not_numeric: Collection[str] = ()
    # The argument ``missing``, if it is a mapping.
    missing_by_column: Mapping[Any, list[str]] = field(default_factory=dict)

    def missing_codes(self, names: Collection[str]) -> dict[str, list[str]]:
        """List the texts that the user has declared missing in each of these columns."""
        declared = by_column(self.missing_by_column, names)
        require_columns(list(declared), list(names), "missing names")
        return {name: [*(self.missing or ()), *declared.get(name, ())] for name in names}


@dataclass(frozen=True)
class TextGrid:
    """A table of unparsed strings."""

    names: list[str]
    columns: list[Any]  # pyarrow arrays of strings
    line_of: Callable[[int], int]  # maps a row's position to its line number in the file
    delimiter: str
    descriptions: dict[str, str] = field(default_factory=dict)  # question texts or units, by name


@dataclass(frozen=True)
class Source:
    """A table, and the details needed to write it back in its original form."""

    table: pd.DataFrame
    grid: TextGrid | None = None
    decimals: dict[str, str] = field(default_factory=dict)  # each numeric column's decimal mark
    codes: dict[str, dict[Any, Any]] = field(default_factory=dict)  # value labels, by code
    formats: dict[str, str] = field(default_factory=dict)  # display formats of dates and times
