"""Keys that stand for several columns, in arguments such as ``types``."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any


def by_column(setting: Mapping[Hashable, Any], names: Iterable[Hashable]) -> dict[Hashable, Any]:
    """Replace each key that is a pattern, such as ``"q*"``, or a tuple by the columns it names.

    A column's own name takes precedence, and otherwise the last key that matches it. A key that
    matches nothing is kept, for the caller to report.

    Examples
    --------
    >>> by_column({"q2": "real", "q*": "ordinal", ("a", "b"): "count"}, ["q1", "q2", "a", "b"])
    {'q1': 'ordinal', 'q2': 'real', 'a': 'count', 'b': 'count'}
    """
    columns = dict.fromkeys(names)
    expanded: dict[Hashable, Any] = {}
    for key, value in setting.items():
        if key in columns:
            continue
        if isinstance(key, tuple):
            expanded |= by_column(dict.fromkeys(key, value), columns)
        else:
            matched = [name for name in columns if _matches(str(name), key)]
            expanded |= dict.fromkeys(matched or [key], value)
    return expanded | {key: value for key, value in setting.items() if key in columns}


def _matches(name: str, key: Hashable) -> bool:
    if not isinstance(key, str):
        return False
    # A file from macOS may store ö as two code points, whereas a keyboard produces one.
    name, key = (unicodedata.normalize("NFC", text) for text in (name, key))
    # Survey tools put brackets in their headings, as in "Rate these [Price]".
    return fnmatchcase(name, key) or fnmatchcase(name, key.replace("[", "[[]"))
