"""Reading SPSS, Stata and SAS files, with their value labels and missing codes."""

import mmap
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixfa.data.descriptions import described
from mixfa.data.io.formats import Options, Source
from mixfa.data.io.formats.cells import MISSING_ANYWHERE, warn_of_reading
from mixfa.data.io.formats.epochs import clock_of, from_numbers
from mixfa.data.io.formats.numerals import numbers_among
from mixfa.data.io.formats.values import MAX_EXACT_INTEGER
from mixfa.data.limits import MAX_DECODED_BYTES, check_size, check_width
from mixfa.data.nonresponse import is_nonresponse
from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataError, DataWarning, joined, warn

_SIGNATURES = {
    "sav": (b"$FL2", b"$FL3"),
    "dta": (b"<stata_dta>",),
    "xport": (b"HEADER RECORD*******LIBRARY HEADER", b"HEADER RECORD*******LIBV8   HEADER"),
    "sas7bdat": (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"),),
    "cport": (b"**COMPRESSED** **COMPRESSED**",),
}
_XPORT_RECORD_LENGTH = 80
# Transport and portable files do not state their length, so pyreadstat reserves 100,000 rows for
# each column.
_XPORT_COLUMNS_AT_ONCE = 500
# A portable file starts with a banner and a table of its characters, in lines that may be trimmed.
_PORTABLE, _PORTABLE_HEAD_BYTES = re.compile(rb"0123456789ABCDEF.*SPSSPORT"), 500
_MAX_UNLABELLED_LEVELS = 2  # in a nominal variable

Labels = dict[Any, str]  # by code


def labelled_format(raw: bytes) -> str | None:
    """Return pyreadstat's name for the format that a file's leading bytes show, or None."""
    if len(raw) > 4 and 104 <= raw[0] <= 115 and raw[1] in (1, 2) and raw[2] == 1:
        return "dta"  # before Stata 13
    if _PORTABLE.search(raw[:_PORTABLE_HEAD_BYTES].translate(None, b"\r\n")):
        return "por"
    return next((kind for kind, starts in _SIGNATURES.items() if raw.startswith(starts)), None)


def read_labelled(path: Path, kind: str, options: Options) -> Source:
    """Read an SPSS, Stata or SAS file, of the kind that `labelled_format` named.

    Columns with value labels become categorical. User-missing, extended and special missing codes
    become missing values, as do the codes and labels in ``options.missing``, and by default texts
    such as "NA".
    """
    metadata, stored = _load(path, kind, options)
    declared = options.missing_codes(stored)
    columns, codes, formats = {}, {}, {}
    undeclared: list[str] = []
    missing_words = {}
    for name, cells in stored.items():
        is_text = metadata.readstat_variable_types[name] == "string"
        cells = cells.mask(cells == "") if is_text else cells.astype(float)
        labels = metadata.variable_value_labels.get(name, {})
        ranges = metadata.missing_ranges.get(name, [])
        cells, labels = _without_missing(cells, labels, ranges, declared[name])
        if is_text and options.missing is None:
            # With a value label, "NA" is a code, as for North America.
            is_word = cells.isin(MISSING_ANYWHERE - labels.keys())
            if tally := [f"{n:,} × {word!r}" for word, n in cells[is_word].value_counts().items()]:
                cells, missing_words[name] = cells.mask(is_word), ", ".join(tally)
        display_format = metadata.original_variable_types.get(name) or ""
        if not is_text and (clock_of(kind, display_format) or display_format.startswith("%t")):
            formats[name] = display_format
            if (times := _as_times(cells, kind, display_format)) is not None:
                columns[name] = times
                continue
        if categorical := _as_categorical(cells, labels, metadata.variable_measure.get(name)):
            columns[name], codes[name] = categorical
            continue
        columns[name] = cells if is_text else _as_integers(cells)
        if labels:
            codes[name] = labels
            undeclared += _undeclared_codes(cells, labels)
    warn_of_reading("Read as missing", missing_words)
    if undeclared:
        warn(
            "Read as values, though their labels mean that there was no answer: "
            f"{joined(undeclared)}. To read them as missing, list the labels or the codes in the "
            "option missing.",
            DataWarning,
        )
    descriptions = {name: text for name, text in metadata.column_names_to_labels.items() if text}
    return Source(described(pd.DataFrame(columns), descriptions), codes=codes, formats=formats)


def _load(path: Path, kind: str, options: Options) -> tuple[Any, dict[str, pd.Series]]:
    """Return a file's metadata and its columns, in which dates are still numbers."""
    import pyreadstat

    if kind == "cport":
        raise DataError(
            "Only SAS can read a file from PROC CPORT. Export the table as .sas7bdat, or with the "
            "XPORT engine."
        )
    if kind == "xport":
        _check_transport_file(path)
    # A portable file has its own table of characters.
    encoding = {} if kind == "por" else {"encoding": options.encoding}
    read = partial(getattr(pyreadstat, f"read_{kind}"), str(path), **encoding)
    # SPSS's missing ranges are reported only with user_missing, which would also keep their cells.
    declared = {"user_missing": True} if kind == "sav" else {}
    try:
        metadata = read(metadataonly=True, **declared)[1]
        names = metadata.column_names
        check_width(len(names))
        n_bytes = 8 * len(names) * (metadata.number_rows or 0)  # the file may be compressed
        check_size(n_bytes, options.max_bytes or MAX_DECODED_BYTES, "The file decodes to at least")
        batches, step = [None], _XPORT_COLUMNS_AT_ONCE
        if kind in ("xport", "por") and len(names) > step:
            batches = [names[start : start + step] for start in range(0, len(names), step)]
        columns = {}
        for batch in batches:
            table, full = read(usecols=batch, disable_datetime_conversion=True)
            columns.update(table.copy().items())
        metadata.variable_value_labels = full.variable_value_labels  # Stata's follow the data
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        advice = (
            "If its text is the cause, set the option encoding."
            if encoding
            else "If it is whole, save it again as .sav."
        )
        raise DataError(f"Cannot read the file ({error}). {advice}") from None
    return metadata, columns


def _check_transport_file(path: Path) -> None:
    """Refuse a SAS transport file that pyreadstat would misread.

    It would take a second table for more rows of the first, and would not notice a truncated file.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = [found.start() for found in re.finditer(rb"HEADER RECORD\*{7}MEMB", content)]
        n_tables = sum(start % _XPORT_RECORD_LENGTH == 0 for start in starts)
        is_cut = len(content) % _XPORT_RECORD_LENGTH
    if n_tables > 1:
        raise DataError(f"The transport file holds {n_tables} tables. Export the one you need.")
    if is_cut:
        raise DataError(
            "The transport file ends in the middle of a record, so it was cut short or changed. "
            "Copy it again, as a binary file."
        )


def _without_missing(
    cells: pd.Series, labels: Labels, ranges: list[dict[str, Any]], markers: list[str]
) -> tuple[pd.Series, Labels]:
    """Blank the cells, and drop the labels, of the codes that mean missing.

    These lie in the file's ``ranges``, or the user's ``markers`` name them or their labels.
    """
    is_text, spellings = cells.dtype.kind != "f", set(map(plain_spelling, markers))
    # The labels of Stata's extended missing codes have letters, or NaN, for their keys.
    labels = {c: label for c, label in labels.items() if isinstance(c, str) == is_text and c == c}
    missing = {
        code
        for code, label in labels.items()
        if plain_spelling(label) in spellings
        or any(bounds["lo"] <= code <= bounds["hi"] for bounds in ranges)
    }
    missing |= set(markers if is_text else numbers_among(markers))
    if missing:
        cells = cells.mask(cells.isin(list(missing)))
    return cells, {code: label for code, label in labels.items() if code not in missing}


def _as_times(numbers: pd.Series, kind: str, display_format: str) -> pd.Series | None:
    """Convert a column with a date or time format. Stata's weeks, months and so on stay numbers."""
    if (clock := clock_of(kind, display_format)) is None:
        return None
    times = from_numbers(numbers, clock)
    if times is None:
        warn(
            f"Column {numbers.name!r} has the format {display_format}, but its values lie outside "
            "the calendar, so it was read as numbers. If some are codes, list them in the option "
            "missing.",
            DataWarning,
        )
    elif display_format.replace("-", "").startswith("%tC"):
        warn(
            f"Column {numbers.name!r} counts leap seconds, so its times were read up to 27 seconds "
            "late. To avoid that, convert it in Stata with cofC().",
            DataWarning,
        )
    return times


def _as_integers(numbers: pd.Series) -> pd.Series:
    values = numbers.to_numpy()
    values = values[~np.isnan(values)]
    if len(values) and ((values == np.rint(values)) & (abs(values) <= MAX_EXACT_INTEGER)).all():
        return numbers.astype("Int64" if len(values) < len(numbers) else "int64")
    return numbers


def _as_categorical(
    cells: pd.Series, labels: Labels, measure: str | None
) -> tuple[pd.Series, Labels] | None:
    """Convert codes to their labels, and also return the label of each code.

    Return None if the column should keep its codes, as when too many of them have no label.
    """
    observed = set(cells.dropna().unique().tolist()) if labels else set()
    if not observed:
        return None
    unlabelled, is_text = observed - set(labels), cells.dtype.kind != "f"
    known = observed | set(labels)
    is_numbered = not is_text or all(re.fullmatch(r"-?\d+", code) for code in known)
    rank = {code: float(code) if is_numbered else code for code in known}
    is_scale = is_numbered and _has_only_anchors(
        [rank[code] for code, label in labels.items() if not is_nonresponse(label)],
        [rank[code] for code in unlabelled],
    )
    is_nominal = measure == "nominal" and len(unlabelled) <= _MAX_UNLABELLED_LEVELS
    # A scale stored as numbers is already ordered. One stored as text needs ordered levels.
    if unlabelled and not (is_text if is_scale else is_nominal):
        return None
    # Keep an unused code only if it lies between observed ones and is an answer. Codes outside
    # that range mostly stand for kinds of non-response.
    lowest, highest = (bound(rank[code] for code in observed) for bound in (min, max))
    interior = {
        code
        for code, label in labels.items()
        if lowest < rank[code] < highest and not is_nonresponse(label)
    }
    in_order = sorted(known, key=lambda code: (rank[code], code))
    levels = _distinct_labels(
        {c: labels.get(c) for c in in_order if c in observed or c in interior}
    )
    ordered = measure == "ordinal" or is_scale or len(levels) == 2
    # The other labels are kept for writing, as a model may impute a level that this file lacks.
    taken = set(levels.values())
    unused = {code: label for code, label in labels.items() if label not in taken}
    dtype = pd.CategoricalDtype(list(levels.values()), ordered)
    return cells.map(levels).astype(dtype), unused | levels


def _has_only_anchors(labelled: list[float], unlabelled: list[float]) -> bool:
    """Test for a scale that has labels only at its ends, and perhaps in its middle.

    This differs from a list of categories with one label forgotten, where the labelled codes on
    either side of the unlabelled one are themselves next to other labelled codes.
    """
    return any(
        len(labelled) <= 3 or not (low - 1 in labelled or high + 1 in labelled)
        for low, high in pairwise(sorted(labelled))
        if any(low < code < high for code in unlabelled)
    )


def _shown(code: Any) -> str:
    return str(code).removesuffix(".0") if isinstance(code, float) else str(code)


def _distinct_labels(labels: dict[Any, str | None]) -> Labels:
    """Make labels unique: append the code to a repeated label, and use it for an absent one."""
    names = {code: label or _shown(code) for code, label in labels.items()}
    counts = Counter(names.values())
    return {
        code: name if counts[name] == 1 else f"{name} ({_shown(code)})"
        for code, name in names.items()
    }


def _undeclared_codes(cells: pd.Series, labels: Labels) -> Iterator[str]:
    """Describe each code of non-response that a partly labelled column still holds."""
    for code, label in labels.items():
        if is_nonresponse(label) and (count := int((cells == code).sum())):
            cell_count = f"{count:,} cell{'s' if count > 1 else ''}"
            yield f"{_shown(code)} ({label!r}) in {cell_count} of {cells.name!r}"
