"""Parsing columns of text into numbers, labels and missing values."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixfa.data.descriptions import described
from mixfa.data.io.formats import Options, Source, TextGrid
from mixfa.data.io.formats.formulas import unguard
from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataError, DataWarning, listing, warn

MISSING_ANYWHERE = {
    "NA",
    "N/A",
    "n/a",
    "N/a",
    "NaN",
    "nan",
    "NULL",
    "null",
    "#N/A",
    "#NULL!",
    "<NA>",
    "\\N",
}
# These could be real labels, so they mean missing only in a numeric column. Case is ignored.
_MISSING_AMONG_NUMBERS = [
    *("na", "n/a", "n.a.", "n.a", "nan", "null", "none", "missing", "#nv", "k.a."),
    *(".", "..", "...", "?", "-", "--", "–", "—"),
]
_GROUPING = "'’ \u00a0\u202f\u2009"
_UNIT = re.compile(
    r"([-+−]?)([$€£¥₹]|[A-Z]{3}\s|)\s?"  # a sign, and a currency
    r"([-+−]?[\d.,][\d.,'’ ]*?)"
    r"\s?([%$€£¥₹]|°[CF]?|(?<=\s)[^\W\d_]{1,3}|)"
)
_MAX_STRAY_FRACTION = 0.05
_MAX_SPELLINGS = 5000  # a column with more is free text
_MAX_LISTED_COLUMNS = 8  # in one warning


def _number_pattern(decimal: str, thousands: str) -> str:
    """Build the regular expression for a number with these decimal and thousands marks."""
    # Groups of two are the Indian lakh and crore.
    groups = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+"
    groups += rf"|[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"^[-+−]?((0|[1-9]\d*|{groups})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass
class _TextColumn:
    """A dictionary-encoded column, so that each distinct string is parsed only once."""

    name: str
    codes: np.ndarray  # each row's position in `texts`
    texts: pa.Array  # the distinct strings; null for those that mean missing
    marks: set[str] = field(default_factory=set)  # the decimal marks under which all are numbers
    notices: dict[str, str] = field(default_factory=dict)

    def first_row(self, marked: np.ndarray) -> tuple[int, str]:
        """Return the first row whose string is in the mask ``marked``, and that string."""
        row = int(marked[self.codes].argmax())
        return row, self.texts[self.codes[row]].as_py()


# What follows the list of columns in each kind of warning.
_NOTICES = {
    "Read as missing": "If that is a real label, list the texts that do mean missing in the option "
    "missing, or give it an empty list.",
    "Read as numbers without their unit": "To keep such a column as it is, name it in the "
    "option text.",
    "Read as one level": "To keep them apart, set the option merge_spellings to false.",
}


def is_missing_word(text: str) -> bool:
    return text in MISSING_ANYWHERE or text.lower() in _MISSING_AMONG_NUMBERS


def parse_columns(grid: TextGrid, options: Options) -> Source:
    """Parse each column as numbers or as labels, and warn about the guesses made."""
    pairs = zip(grid.names, grid.columns, strict=True)
    scanned = [_scan(name, cells, grid, options) for name, cells in pairs]
    # A column that is numeric under one mark alone settles the mark for those that fit both.
    evidence = {mark for column in scanned if len(column.marks) == 1 for mark in column.marks}
    parsed, decimals = {}, {}
    for column in scanned:
        marks = column.marks
        if len(marks) == 2:
            marks = evidence if len(evidence) == 1 else _default_mark(column, grid)
        numbers = _parse_numbers(column, grid, *marks) if marks else None
        if numbers is None:
            parsed[column.name] = _parse_labels(column, options.merge_spellings)
        else:
            parsed[column.name], (decimals[column.name],) = numbers, marks
    for kind, advice in _NOTICES.items():
        if notices := [f"{c.notices[kind]} in {c.name!r}" for c in scanned if kind in c.notices]:
            n_omitted = len(notices) - _MAX_LISTED_COLUMNS
            more = f"; and in {n_omitted} more columns" if n_omitted > 0 else ""
            warn(f"{kind}: {'; '.join(notices[:_MAX_LISTED_COLUMNS])}{more}. {advice}", DataWarning)
    return Source(described(pd.DataFrame(parsed), grid.descriptions), grid, decimals)


def _as_mask(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def _is_in(texts: pa.Array, words: list[str]) -> pa.Array:
    return pc.is_in(texts, pa.array(words, texts.type))


def _numeric_masks(texts: pa.Array, marks: str) -> dict[str, np.ndarray]:
    """For each plausible decimal mark, flag the strings that are numbers under it.

    The first 200 strings usually rule one mark out, which saves a pass over the column.
    """
    head_matches = {
        mark: _as_mask(pc.match_substring_regex(texts[:200], _NUMBER[mark])).sum() for mark in marks
    }
    likely = [mark for mark in marks if head_matches[mark] >= 0.5 * max(head_matches.values()) > 0]
    return {mark: _as_mask(pc.match_substring_regex(texts, _NUMBER[mark])) for mark in likely}


def _scan(name: str, cells: pa.Array, grid: TextGrid, options: Options) -> _TextColumn:
    """Dictionary-encode a column, mark its missing values, and test whether it is numeric."""
    encoded = pc.utf8_trim(pc.utf8_trim_whitespace(cells), "\u200b\ufeff").dictionary_encode()
    texts = encoded.dictionary
    is_missing = _is_in(
        texts, ["", *(MISSING_ANYWHERE if options.missing is None else options.missing)]
    )
    column = _TextColumn(name, encoded.indices.to_numpy(), pc.if_else(is_missing, None, texts))
    if name not in options.text:
        _find_numbers(column, grid, options)
    words = sorted(set(texts.filter(is_missing).to_pylist()) - {""})
    if words and not column.marks and options.missing is None:
        column.notices["Read as missing"] = listing(words)
    return column


def _find_numbers(column: _TextColumn, grid: TextGrid, options: Options) -> None:
    """Set ``column.marks`` and clean ``column.texts`` if the column is numeric.

    Raise if it would be numeric but for a few stray words.
    """
    texts, marks, unit = column.texts, options.decimal or ".,", ""
    if options.missing is None:
        texts = pc.if_else(_is_in(pc.utf8_lower(texts), _MISSING_AMONG_NUMBERS), None, texts)
    present = _as_mask(texts.is_valid())
    if not present.any():
        column.marks = set(marks) if column.texts.null_count == len(texts) else set()
        return
    if not pc.all(pc.string_is_ascii(texts)).as_py():  # full-width digits, and odd spaces
        texts = pc.utf8_normalize(texts, "NFKC")
    matching = _numeric_masks(texts, marks)
    if not any((is_number == present).all() for is_number in matching.values()):
        texts, unit = _strip_unit(texts)
        matching = _numeric_masks(texts, marks) if unit else matching
    column.marks = {mark for mark, is_number in matching.items() if (is_number == present).all()}
    if present.sum() < 2 and texts.null_count > column.texts.null_count:
        column.marks = set()  # "-" beside "1" alone is more likely a label than a missing value
    if column.marks:
        column.texts = texts
        if unit:
            column.notices["Read as numbers without their unit"] = repr(unit)
    elif (
        matching
        and column.name not in options.not_numeric
        and column.name in (options.numeric or [column.name])
    ):
        _refuse_stray_words(column, present & ~max(matching.values(), key=np.sum), present, grid)


def _strip_unit(texts: pa.Array) -> tuple[pa.Array, str]:
    """Remove a currency sign or short unit that all the numbers have, and return it too.

    If there is no common unit, return the strings unchanged and "".
    """
    units, bare = set(), []
    for scalar in texts:
        text = scalar.as_py()
        if text and text[0] + text[-1] == "()":  # accounting notation for a negative number
            text = f"-{text[1:-1]}"
        match = _UNIT.fullmatch(text) if text else None
        if text and not match:
            return texts, ""
        if match:
            units.add(match[2].strip() + match[4] or "()")
        bare.append(match and match[1] + match[3])
    return (pa.array(bare, texts.type), units.pop()) if len(units) == 1 else (texts, "")


def _refuse_stray_words(
    column: _TextColumn, is_word: np.ndarray, present: np.ndarray, grid: TextGrid
) -> None:
    """Raise if the non-numeric strings are infinities, or so rare that they look like typos."""
    counts = np.bincount(column.codes, minlength=len(present))
    infinite = _as_mask(pc.match_substring_regex(column.texts, r"(?i)^[-+]?(inf(inity)?|∞)$"))
    is_code = _as_mask(
        pc.match_substring_regex(column.texts, r"^0\d+$")
    ).any()  # such as a postcode
    are_rare = counts[is_word].sum() <= max(1, _MAX_STRAY_FRACTION * counts[present].sum())
    if (infinite == is_word).all() or (are_rare and not is_code and (present & ~is_word).sum() > 1):
        row, text = column.first_row(is_word)
        raise DataError(
            f"Line {grid.line_of(row)} has {text!r} in column {column.name!r}, which otherwise "
            "holds finite numbers. Correct it; or list it in the option missing, with any other "
            "texts that mean missing; or name the column in the option text to read it as labels."
        )


def _default_mark(column: _TextColumn, grid: TextGrid) -> set[str]:
    """Choose "." when the file does not determine the decimal mark, or raise if that is unsafe."""
    ambiguous = _as_mask(
        pc.match_substring_regex(column.texts, "[.,]" if grid.delimiter == ";" else ",")
    )
    if ambiguous.any():
        row, text = column.first_row(ambiguous)
        raise DataError(
            f"Line {grid.line_of(row)} has {text!r} in column {column.name!r}, where the mark "
            "could be a decimal mark or a thousands separator. Set the option decimal to '.' "
            "or ','."
        )
    return {"."}


def _parse_numbers(column: _TextColumn, grid: TextGrid, mark: str) -> pd.Series | None:
    """Parse a numeric column. Return None for integers too long for int64, which are ids."""
    plain = column.texts
    if pc.any(
        pc.match_substring_regex(plain, r"[^-0-9.eE]" if mark == "." else r"[^-0-9]")
    ).as_py():
        plain = pc.replace_substring_regex(
            plain, rf"^\+|[{_GROUPING}{',' if mark == '.' else '.'}]", ""
        )
        plain = pc.replace_substring(pc.replace_substring(plain, "−", "-"), ",", ".")
    if plain.null_count == len(plain) or pc.any(pc.match_substring_regex(plain, "[.eE]")).as_py():
        numbers = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if np.isinf(numbers).any():
            _refuse_stray_words(column, np.isinf(numbers), _as_mask(plain.is_valid()), grid)
        return pd.Series(numbers[column.codes])
    if pc.max(pc.utf8_length(plain)).as_py() > 18:
        return None
    integers = plain.cast(pa.int64()).take(column.codes)
    return integers.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype()}.get if integers.null_count else None
    )


def _parse_labels(column: _TextColumn, merge_spellings: bool) -> pd.Series:
    """Parse a text column, optionally replacing each label by its most frequent spelling."""
    texts = [text and unguard(text) for text in column.texts.to_pylist()]
    if merge_spellings and len(texts) <= _MAX_SPELLINGS:
        texts = [text and unicodedata.normalize("NFC", text) for text in texts]
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for text, count in zip(texts, np.bincount(column.codes, minlength=len(texts)), strict=True):
            if text:
                spellings[plain_spelling(text)][text] += count
        if merged := [
            " = ".join(map(repr, variants)) for variants in spellings.values() if len(variants) > 1
        ]:
            column.notices["Read as one level"] = ", ".join(merged[:4])
            texts = [
                text and spellings[plain_spelling(text)].most_common(1)[0][0] for text in texts
            ]
    return pd.Series([text or np.nan for text in texts]).take(column.codes).reset_index(drop=True)
