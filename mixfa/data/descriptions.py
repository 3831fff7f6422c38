"""Question texts and variable labels, which travel with a table in ``DataFrame.attrs``."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

ATTRIBUTE = "descriptions"


class SharedDict(dict):
    """A dict that pandas shares between a table and its columns.

    pandas deep-copies ``attrs`` whenever it selects a column, so with a plain dict a loop over
    the columns would take quadratic time.
    """

    def __deepcopy__(self, memo: dict) -> "SharedDict":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a pickled table must open without mixfa


def described(frame: pd.DataFrame, descriptions: Mapping[Any, str]) -> pd.DataFrame:
    """Return the table with these descriptions of its columns, if there are any."""
    if not descriptions:
        return frame
    frame = frame.copy(deep=False)
    frame.attrs = {**frame.attrs, ATTRIBUTE: SharedDict(descriptions)}
    return frame


def descriptions_of(frame: pd.DataFrame) -> dict[Hashable, str]:
    """Return the descriptions of those of the table's columns that have one."""
    stored = frame.attrs.get(ATTRIBUTE)
    if not isinstance(stored, Mapping):
        return {}
    return {name: str(stored[name]) for name in frame.columns if stored.get(name)}
