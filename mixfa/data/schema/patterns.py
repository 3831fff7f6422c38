"""Keys that stand for several columns, in arguments such as ``types``."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from fnmatch import translate
from itertools import compress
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
    texts: list[str] = []
    for key, value in setting.items():
        if key in columns:
            continue
        if isinstance(key, tuple):
            expanded |= by_column(dict.fromkeys(key, value), columns)
        else:
            texts = texts or [_composed(str(name)) for name in columns]
            matched = compress(columns, map(_matcher(key), texts)) if isinstance(key, str) else ()
            expanded |= dict.fromkeys(list(matched) or [key], value)
    return expanded | {key: value for key, value in setting.items() if key in columns}


def _composed(text: str) -> str:
    """A file from macOS may store ö as two code points, whereas a keyboard produces one."""
    return unicodedata.normalize("NFC", text)


def _matcher(pattern: str) -> Callable[[str], Any]:
    # Survey tools put brackets in their headings, as in "Rate these [Price]".
    readings = {_composed(pattern), _composed(pattern).replace("[", "[[]")}
    return re.compile("|".join(map(translate, readings))).match
