"""Matching a new table's headers to a model's column names, whatever their case and spacing."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from mixfa.data.descriptions import described, descriptions_of
from mixfa.errors import DataError, listing

_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
_SPACING = re.compile(r"[\s_]+")
_SPACE_OUTSIDE_NUMBERS = re.compile(r"(?<!\d) | (?!\d)")


def _without_spacing(name: Hashable) -> str:
    """Normalise the Unicode form, and drop spaces and underscores.

    One stays between digits, since Q1_1 and Q11 are different questions.
    """
    if isinstance(name, tuple):
        return repr(tuple(map(_without_spacing, name)))
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", str(name)))
    return _SPACE_OUTSIDE_NUMBERS.sub("", _SPACING.sub(" ", text))


def _caseless(text: str) -> str:
    return unicodedata.normalize("NFKC", text.casefold())


def matched_names(
    headers: Iterable[Hashable], names: Iterable[Hashable], optional: Collection[Hashable] = ()
) -> list[Hashable]:
    """Replace each header by the name that it stands for, if any, in linear time.

    Exact matches come first. Any other header stands for the remaining name from which it differs
    only in case or spacing. If several names differ from one another only in case, the header's
    case decides between them.

    Parameters
    ----------
    headers, names : iterable of hashable
        The new table's labels, and the model's.
    optional : collection of hashable
        Names that may stay unmatched where the match is ambiguous, which is otherwise an error.
    """
    headers, names, optional = list(headers), list(names), set(optional)
    present, known = set(headers), set(names)
    if known <= present or present <= known:
        return headers
    with_case: dict[str, list[Hashable]] = {}
    without_case = defaultdict(list)
    for name in dict.fromkeys(names):
        key = _without_spacing(name)
        # Register the key even if its name is matched already, so that "a " never stands for "A".
        with_case.setdefault(key, [])
        if name not in present:
            with_case[key].append(name)
            without_case[_caseless(key)].append(name)

    claims = defaultdict(list)
    for header in (header for header in dict.fromkeys(headers) if header not in known):
        key = _without_spacing(header)
        candidates = with_case.get(key, without_case.get(_caseless(key), []))
        if len(candidates) == 1:
            claims[candidates[0]].append(header)
        elif not optional.issuperset(candidates):
            raise DataError(
                f"{header!r} could be any of the model's columns {listing(candidates)}, which "
                "differ only in case or spacing. Give it the exact name of one."
            )
    for name, rivals in claims.items():
        if len(rivals) > 1 and name not in optional:
            raise DataError(
                f"The model's column {name!r} could be any of {listing(rivals)}, which differ "
                f"only in case or spacing. Rename one of them to {name!r}."
            )
    renamed = {rivals[0]: name for name, rivals in claims.items() if len(rivals) == 1}
    return [renamed.get(header, header) for header in headers]


def with_names(
    frame: pd.DataFrame, names: Iterable[Hashable], optional: Collection[Hashable] = ()
) -> pd.DataFrame:
    """Relabel a table's columns, and their descriptions, as `matched_names` does."""
    headers = list(frame.columns)
    matched = matched_names(headers, names, optional)
    if matched == headers:
        return frame
    texts, renamed = descriptions_of(frame), frame.copy(deep=False)
    renamed.columns = pd.Index(matched, dtype=object, tupleize_cols=False)
    pairs = zip(headers, matched, strict=True)
    return described(renamed, {name: texts[header] for header, name in pairs if header in texts})
