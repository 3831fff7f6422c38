"""Files that item response models read: responses in long format, and the values of anchors."""

from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.cli.arguments import as_names
from mixfa.data.io.reading import read_table
from mixfa.data.long_format import pivot_responses
from mixfa.errors import DataError, listing

_KEYS = ["person", "item", "response", "keep"]


def long_arguments(setting: Any) -> dict[str, Any]:
    """Check ``data.long``, and convert its names to text."""
    if not isinstance(setting, dict) or not set(setting) <= set(_KEYS):
        raise DataError(
            f"data.long takes the keys {listing(_KEYS)}, as in "
            f"'data.long={{person: pupil, item: question, response: score}}', not {setting!r}."
        )
    given = {key: names for key, names in setting.items() if names is not None}
    return {key: as_names(names) if key == "keep" else str(names) for key, names in given.items()}


def wide_table(table: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    """Pivot the responses. The items' names become text, like the headings of a file."""
    return pivot_responses(table, **arguments).rename(columns=_as_heading)


def _as_heading(name: Any) -> str:
    return str(int(name) if isinstance(name, float) and name.is_integer() else name)


def anchors_at(place: str) -> pd.DataFrame:
    """Read a table of item parameters, or a run's. Its first column names the items."""
    path = Path(place).expanduser()
    table = read_table(path / "item_parameters.csv" if path.is_dir() else path)
    if "column" in table:  # the name that a run gives it
        table = table[["column", *table.columns.drop("column")]]
    return table.set_index(table.columns[0]).rename(index=_as_heading)
