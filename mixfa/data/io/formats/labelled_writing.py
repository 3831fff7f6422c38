"""Writing SPSS and Stata files, with value labels and variable labels."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import descriptions_of
from mixfa.data.io.formats import Source
from mixfa.data.io.formats.epochs import clock_of, default_format, to_numbers
from mixfa.data.io.formats.values import (
    LARGE_INTEGERS,
    exact_text,
    has_large_integers,
    normalised,
    warn_of_text,
)
from mixfa.errors import DataError, DataWarning, listing, warn

_OTHER_FORMATS = "write .csv, .xlsx or .parquet"
_NAME_RULES = {
    "sav": "starts with a letter, has only letters, digits and _ . @ # $, has at most 64 bytes, is "
    "not a reserved word, and differs from the others in more than case",
    "dta": "has at most 32 letters, digits and underscores, does not start with a digit, and is "
    "not a reserved word",
}
_RESERVED = {
    "sav": "(?i)ALL|AND|BY|EQ|GE|GT|LE|LT|NE|NOT|OR|TO|WITH",
    "dta": r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_skip|strL"
    r"|str\d+|using|with",
}
_MAX_VALUE_LABEL_BYTES = {"sav": 120, "dta": 32_000}
_MAX_SPSS_TEXT_BYTES, _MAX_SPSS_DESCRIPTION_BYTES, _MAX_STATA_DESCRIPTION = 32_767, 255, 80
_MAX_STATA_CODE = 2_147_483_620  # the integers above are its missing codes
# Stata's missing codes start here, and SPSS's is the lowest float.
_MAX_FLOAT = {"sav": np.finfo(float).max, "dta": 2.0**1023}


@dataclass
class _Variable:
    """A column as it is stored: floats, or strings with "" for a gap."""

    cells: pd.Series
    labels: dict[Any, str] = field(default_factory=dict)
    measure: str | None = None
    display_format: str | None = None
    why_text: str | None = None
    is_trimmed: bool = False  # whether any text ends in a space, or is empty


def write_labelled(frame: pd.DataFrame, path: Path, kind: str, source: Source | None) -> None:
    """Write an SPSS or Stata file, with the source's codes and date formats if possible."""
    import pyreadstat

    _check_names([str(name) for name in frame.columns], kind)
    codes, formats = (source.codes, source.formats) if source else ({}, {})
    variables = {
        str(name): _variable(cells, kind, codes.get(name, {}), formats.get(name))
        for name, cells in frame.items()
    }
    found = descriptions_of(source.table if source else frame)
    descriptions = {str(name): text for name, text in found.items() if str(name) in variables}
    shortened = {name: _shortened(text, kind) for name, text in descriptions.items()}

    def by_name(attribute: str) -> dict[str, Any]:
        return {name: value for name, v in variables.items() if (value := getattr(v, attribute))}

    try:
        getattr(pyreadstat, f"write_{kind}")(
            pd.DataFrame({name: v.cells.reset_index(drop=True) for name, v in variables.items()}),
            str(path),
            column_labels=shortened or None,
            variable_value_labels=by_name("labels"),
            variable_format=by_name("display_format"),
            **({"variable_measure": by_name("measure")} if kind == "sav" else {}),
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        _check_room(path)
        raise DataError(
            f"The table does not fit a .{kind} file ({error}). Write .csv, .xlsx or .parquet."
        ) from None
    _check_room(path)
    warn_of_text(f".{kind}", by_name("why_text"))
    if trimmed := list(by_name("is_trimmed")):
        warn(
            f"Text in a .{kind} file is read without its trailing spaces, and as missing if it is "
            f"empty, which changes cells of {listing(trimmed)}. To keep them, write .parquet.",
            DataWarning,
        )
    if cut := [name for name, text in descriptions.items() if shortened[name] != text]:
        warn(
            f"The variable labels of {listing(cut)} are too long for a .{kind} file, and were "
            "shortened. To keep them whole, write .parquet.",
            DataWarning,
        )


def _check_room(path: Path) -> None:
    """Raise the disk's OSError if the file cannot grow by a byte, and so may have been cut short.

    pyreadstat reports a partial write without its cause, and a wholly failed write not at all.
    """
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        file.write(b"\0")
        file.truncate(size)


def _check_names(names: list[str], kind: str) -> None:
    key = str.casefold if kind == "sav" else str
    counts = Counter(map(key, names))

    def is_valid(name: str) -> bool:
        if kind == "sav":
            plain = re.sub("[.@#$]", "_", name)
            fits = name[:1].isalpha() and len(name.encode()) <= 64
        else:
            plain, fits = name, len(name) <= 32
        is_free = counts[key(name)] == 1 and not re.fullmatch(_RESERVED[kind], name)
        return fits and is_free and plain.isidentifier()

    if invalid := [name for name in names if not is_valid(name)]:
        raise DataError(
            f"A .{kind} file cannot have a column called {listing(invalid)}. A name there "
            f"{_NAME_RULES[kind]}. Rename the columns, or {_OTHER_FORMATS}."
        )


def _shortened(description: str, kind: str) -> str:
    if kind == "dta":
        return description[:_MAX_STATA_DESCRIPTION]
    return description.encode()[:_MAX_SPSS_DESCRIPTION_BYTES].decode(errors="ignore")


def _variable(
    cells: pd.Series, kind: str, labels: dict[Any, str], display_format: str | None
) -> _Variable:
    """Store a column, with the value labels and the display format that it was read with."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return _coded(cells, kind, labels)
    value_kind, values = normalised(cells)
    if value_kind in ("datetime", "duration", "time"):
        for candidate in (display_format, default_format(kind, values)):
            clock = clock_of(kind, candidate)
            if clock and (numbers := to_numbers(values, clock)) is not None:
                return _Variable(numbers, display_format=candidate)
        is_unknown = (kind, value_kind) == ("dta", "duration")
        return _text(cells, kind, "durations" if is_unknown else "such early or precise times")
    if value_kind == "zoned":
        return _text(cells, kind, "time zones")
    if value_kind == "other":
        types = sorted({type(v).__name__ for v in values if not isinstance(v, str | None)})
        variable = _text(cells, kind, f"values of type {' or '.join(types)}" if types else None)
        variable.labels = labels if kind == "sav" else {}
        return variable
    if value_kind == "integer" and has_large_integers(values):
        return _text(cells, kind, LARGE_INTEGERS)
    numbers = values.astype(float)
    if (numbers.abs() >= _MAX_FLOAT[kind]).any():
        return _text(cells, kind, "infinities or numbers near 1e308")
    kept = {code: label for code, label in labels.items() if _can_label(code, label, kind)}
    is_stata_format = display_format and display_format.startswith("%") and kind == "dta"
    return _Variable(numbers, kept, display_format=display_format if is_stata_format else None)


def _text(cells: pd.Series, kind: str, reason: str | None) -> _Variable:
    """Store a column as text. ``reason`` names any values that the format cannot hold."""
    texts = exact_text(cells)
    distinct = set(texts) - {None}
    if any("\0" in text for text in distinct):
        raise DataError(
            f"Column {cells.name!r} has a null character, at which text in a .{kind} file ends. "
            "Remove it, or write .parquet."
        )
    if kind == "sav" and any(len(text.encode()) > _MAX_SPSS_TEXT_BYTES for text in distinct):
        raise DataError(
            f"Column {cells.name!r} has text too long for a .sav file. Write .csv or .parquet."
        )
    is_trimmed = any(text[-1:] in ("", " ") for text in distinct)
    return _Variable(texts.where(texts.notna(), ""), why_text=reason, is_trimmed=is_trimmed)


def _can_label(code: Any, label: str, kind: str) -> bool:
    """Whether the format can store this value label for this code."""
    is_whole = not isinstance(code, str) and code == int(code) and abs(code) <= _MAX_STATA_CODE
    fits = 0 < len(label.encode()) <= _MAX_VALUE_LABEL_BYTES[kind] and "\0" not in label
    return fits and (kind == "sav" or is_whole)


def _coded(cells: pd.Series, kind: str, source_labels: dict[Any, str]) -> _Variable:
    """Store a categorical column as labelled codes, which are the source's where it has them."""
    names = [str(level) for level in cells.cat.categories]
    if len(set(names)) < len(names) or not all(_can_label(1, name, kind) for name in names):
        limit = _MAX_VALUE_LABEL_BYTES[kind]
        return _text(cells, kind, f"value labels that are empty, alike or over {limit} bytes")
    labels = {c: label for c, label in source_labels.items() if _can_label(c, label, kind)}
    code_of = {label: code for code, label in labels.items()}
    added = [name for name in names if name not in code_of]
    is_text = any(isinstance(code, str) for code in labels)
    if added and (is_text or set(added) & set(source_labels.values())):
        labels, code_of, added, is_text = {}, {}, names, False
    new_codes = count(int(max(labels, default=0)) + 1 if added else 1)
    for name, code in zip(added, new_codes, strict=False):
        labels[code], code_of[name] = name, code
    lookup = np.array([*(code_of[name] for name in names), "" if is_text else np.nan], object)
    codes = pd.Series(lookup[cells.cat.codes], dtype=object if is_text else float)
    return _Variable(
        codes,
        labels,
        "ordinal" if cells.cat.ordered else "nominal",
        is_trimmed=any(name.endswith(" ") for name in names),
    )
