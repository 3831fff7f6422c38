"""The file formats behind ``read_table`` and ``write_table``."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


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
    # Not public: if only these columns will be modelled as numbers, words in others are no error.
    numeric: Collection[str] | None = None
    not_numeric: Collection[str] = ()


@dataclass(frozen=True)
class TextGrid:
    """A table of text, before any cell has been given a meaning."""

    names: list[str]
    columns: list[Any]  # pyarrow arrays of strings
    line_of: Callable[[int], int]  # where a row stands in the file
    delimiter: str


@dataclass(frozen=True)
class Source:
    """A table, and what is needed to write it again as it came."""

    table: pd.DataFrame
    grid: TextGrid | None = None
    decimals: dict[str, str] = field(default_factory=dict)  # each numeric column's mark
    codes: dict[str, dict[Any, Any]] = field(default_factory=dict)  # value labels, by code
    descriptions: dict[str, str] = field(default_factory=dict)
