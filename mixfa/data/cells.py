"""Turning a text file's columns into numbers, labels and gaps."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixfa.data.writing import unguard
from mixfa.errors import DataError, DataWarning, listing, warn

_MISSING_ANYWHERE = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"}
# These could be real labels, so they mark a gap only among numbers.
_MISSING_AMONG_NUMBERS = {"na", "None", "none", ".", "?", "-", "–", "—"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(0|[1-9]\d*|[1-9]\d{{0,2}}([{thousands}' \u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", ",' \u00a0\u202f"),
    ",": str.maketrans("−,", "-.", ".' \u00a0\u202f"),
}


@dataclass
class _TextColumn:
    name: str
    codes: np.ndarray  # row -> distinct text
    texts: list[str | None]  # None for a gap
    marks: set[str]  # the decimal marks under which every text is a number
    gap_words: list[str]


def parse_columns(
    names: Sequence[str],
    columns: Sequence[np.ndarray],
    lines: Sequence[int],
    delimiter: str,
    decimal: str | None,
    missing: Collection[str] | None,
) -> pd.DataFrame:
    scanned = [_scan(name, cells, missing) for name, cells in zip(names, columns, strict=True)]
    # A column that is numeric under one mark alone settles the mark for those that fit both.
    evidence = {mark for column in scanned if len(column.marks) == 1 for mark in column.marks}
    parsed = {}
    for column in scanned:
        marks = column.marks & {decimal} if decimal else column.marks
        if len(marks) == 2:
            marks = evidence if len(evidence) == 1 else _default_mark(column, delimiter, lines)
        parsed[column.name] = _numbers(column, *marks) if marks else _labels(column)

    worded = [
        f"{listing(c.gap_words)} in {c.name!r}" for c in scanned if c.gap_words and not c.marks
    ]
    if worded and missing is None:
        warn(
            f"Read as missing: {'; '.join(worded)}. If that is a real label, list the texts that "
            "do mean missing in the option missing, or give it an empty list.",
            DataWarning,
        )
    return pd.DataFrame(parsed)


def _scan(name: str, cells: np.ndarray, missing: Collection[str] | None) -> _TextColumn:
    codes, distinct = pd.factorize(cells)
    stripped = [text.strip() for text in distinct]
    gaps = {"", *(_MISSING_ANYWHERE if missing is None else missing)}
    numeric_gaps = gaps | _MISSING_AMONG_NUMBERS if missing is None else gaps
    present = [text for text in stripped if text not in numeric_gaps]
    marks = {mark for mark, number in _NUMBER.items() if all(map(number.fullmatch, present))}
    if len(present) < 2 and not gaps.issuperset(set(stripped) - set(present)):
        marks = set()  # "-" beside "1" alone is more likely a label than a gap
    gaps = numeric_gaps if marks else gaps
    texts = [None if text in gaps else text for text in stripped]
    return _TextColumn(name, codes, texts, marks, sorted(gaps.intersection(stripped) - {""}))


def _default_mark(column: _TextColumn, delimiter: str, lines: Sequence[int]) -> set[str]:
    for code, text in enumerate(column.texts):
        if text and ("," in text or ("." in text and delimiter == ";")):
            line = lines[int(np.argmax(column.codes == code))]
            raise DataError(
                f"Line {line} has {text!r} in column {column.name!r}, where the mark could be a "
                "decimal mark or a thousands separator. Set the option decimal to '.' or ','."
            )
    return {"."}


def _numbers(column: _TextColumn, mark: str) -> pd.Series:
    plain = [text and text.translate(_TO_PLAIN[mark]) for text in column.texts]
    present = [text for text in plain if text]
    if not present or not all(text.lstrip("+-").isdigit() for text in present):
        return pd.Series(np.array([float(text or "nan") for text in plain])[column.codes])
    if any(len(text) > 18 for text in present):  # an id too long for an integer to keep
        return _labels(column)
    whole = pd.array([int(text) if text else None for text in plain], dtype="Int64")
    return pd.Series(whole[column.codes], dtype="Int64" if None in plain else "int64")


def _labels(column: _TextColumn) -> pd.Series:
    labels = pd.Series([unguard(text) if text else np.nan for text in column.texts])
    return labels.take(column.codes).reset_index(drop=True)
