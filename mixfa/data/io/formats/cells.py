"""Parsing columns of text into numbers, labels and missing values."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixfa.data.censoring import CENSORING_ADVICE, is_censored
from mixfa.data.descriptions import described
from mixfa.data.headers import matched_names
from mixfa.data.io.formats import Options, Source, TextGrid
from mixfa.data.io.formats.formulas import unguard
from mixfa.data.io.formats.numerals import (
    are_choice_lists,
    as_mask,
    matches,
    numbers_among,
    numeric_masks,
    plain_numerals,
    role_of_points,
    with_leading_signs,
    without_unit,
)
from mixfa.data.schema.patterns import by_column
from mixfa.data.schema.scales import MAX_SCALE_POINTS, scale_order
from mixfa.data.spelling import plain_spelling
from mixfa.errors import DataError, DataWarning, joined, warn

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
    *(".", "..", "...", "?", "*", "-", "--", "–", "—"),
]
# The standard markers of a missing number. They need no warning, as they mean nothing else.
_STANDARD_MARKERS = {*map(str.lower, MISSING_ANYWHERE), "#nv", ".", "?"}
_MAX_STRAY_FRACTION = 0.05
_MAX_SPELLINGS = 5000  # a column with more is free text

# What follows the list of columns in each kind of warning.
_NOTICES = {
    "Read as missing": "If that is a real value, list the texts that do mean missing in the option "
    "missing, or give it an empty list.",
    "Read as 0": "If it means missing, list it in the option missing.",
    "Read as negative": "To keep such a column as it is, name it in the option text.",
    "Read as numbers without their unit": "To keep such a column as it is, name it in the "
    "option text.",
    "Read as thousands": "If the point is a decimal mark, set the option decimal to '.'.",
    "Read with a decimal comma, although other columns have a decimal point": "If these are not "
    "numbers, name the column in the option text.",
    "Read as text that lists several choices": "Series.str.get_dummies(',') gives each choice a "
    "column. If these are numbers, set the option decimal to ','.",
    "Read as one level": "To keep them apart, set the option merge_spellings to false.",
}


@dataclass
class _TextColumn:
    """A dictionary-encoded column, so that each distinct string is parsed only once."""

    name: str
    codes: np.ndarray  # each row's position in `written`
    written: pa.Array  # the distinct strings
    labels: pa.Array  # the same, with null for those that mean missing in any column
    declared: list[str]  # the user's missing codes
    numerals: pa.Array = None  # if numeric: without units, and with null for every missing word
    marks: set[str] = field(default_factory=set)  # the decimal marks under which all are numbers
    notices: dict[str, str] = field(default_factory=dict)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows that have each string."""
        return np.bincount(self.codes, minlength=len(self.written))

    def first_row(self, marked: np.ndarray) -> tuple[int, str]:
        """Return the first row whose string is in the mask ``marked``, and that string."""
        row = int(marked[self.codes].argmax())
        return row, self.written[self.codes[row]].as_py()

    def example(self, marked: np.ndarray) -> str:
        return repr(self.first_row(marked)[1])

    def tally(self, marked: np.ndarray) -> str:
        """List the marked strings, each with its number of rows."""
        pairs = zip(self.written.filter(marked).to_pylist(), self.counts[marked], strict=True)
        return ", ".join(f"{count:,} × {text!r}" for text, count in pairs)

    @cached_property
    def is_none(self) -> np.ndarray:
        """Flag the spellings of "None" that no option declares missing."""
        return matches(self.labels, "(?i)^none$")


def is_missing_word(text: str) -> bool:
    return text in MISSING_ANYWHERE or text.lower() in _MISSING_AMONG_NUMBERS


def parse_columns(grid: TextGrid, options: Options) -> Source:
    """Parse each column as numbers or as labels, and warn about the guesses made."""
    # A fitted model names the columns that it knows, and the file may spell them another way.
    text, numeric = (
        matched_names(names or (), grid.names, grid.names)
        for names in (options.text, options.numeric)
    )
    options = replace(options, text=set(map(str, text)), numeric=set(map(str, numeric)))
    pairs = zip(grid.names, grid.columns, strict=True)
    declared = options.missing_codes(grid.names)
    columns = [_scan(name, cells, declared[name], grid, options) for name, cells in pairs]
    _settle_marks(columns, grid, options)
    _settle_none([column for column in columns if column.marks], options)
    parsed, decimals = {}, {}
    for column in columns:
        numbers = _parse_numbers(column, grid, options) if column.marks else None
        if numbers is None:
            parsed[column.name] = _parse_labels(column, options.merge_spellings)
        else:
            parsed[column.name], (decimals[column.name],) = numbers, column.marks
        if options.missing is None:
            _note_missing_words(column, is_numeric=numbers is not None)
    for kind in _NOTICES:
        warn_of_reading(kind, {c.name: c.notices[kind] for c in columns if kind in c.notices})
    return Source(described(pd.DataFrame(parsed), grid.descriptions), grid, decimals)


def warn_of_reading(kind: str, examples: Mapping[str, str]) -> None:
    """Report one kind of guess, if any column has ``examples`` of it."""
    if notices := [f"{example} in {name!r}" for name, example in examples.items()]:
        warn(f"{kind}: {joined(notices)}. {_NOTICES[kind]}", DataWarning)


def _without(texts: pa.Array, keys: pa.Array, words: Collection[str]) -> pa.Array:
    """Replace by null the strings whose key is one of ``words``."""
    return pc.if_else(pc.is_in(keys, pa.array(list(words), keys.type)), None, texts)


def _are_declared(texts: pa.Array, codes: list[str]) -> np.ndarray:
    """Flag the missing codes, also as "-99.0" for -99, and with another kind of apostrophe."""
    patterns = [re.escape(code).replace("’", "'").replace("'", "['’]") for code in codes]
    for number in numbers_among(codes):
        whole, _, fraction = np.format_float_positional(number).partition(".")
        # Three zeros after the mark could be thousands.
        patterns.append(
            rf"{whole}[.,]{fraction}0*" if fraction else rf"{whole}([.,](00?|0{{4,}}))?"
        )
    return matches(texts, f"^({'|'.join(patterns)})$")


def _scan(
    name: str, cells: pa.Array, declared: list[str], grid: TextGrid, options: Options
) -> _TextColumn:
    """Dictionary-encode a column, mark its missing values, and test whether it is numeric."""
    encoded = pc.utf8_trim(pc.utf8_trim_whitespace(cells), "\u200b\ufeff").dictionary_encode()
    written = encoded.dictionary
    default_markers = MISSING_ANYWHERE if options.missing is None else ()
    labels = _without(written, written, ["", *default_markers])
    if declared:
        labels = pc.if_else(_are_declared(written, declared), None, labels)
    column = _TextColumn(name, encoded.indices.to_numpy(), written, labels, declared)
    if name not in options.text:
        _find_numbers(column, grid, options)
    return column


def _find_numbers(column: _TextColumn, grid: TextGrid, options: Options) -> None:
    """Set ``column.marks`` and ``column.numerals`` if the column is numeric.

    Raise if it would be numeric but for a few stray words.
    """
    labels, marks = column.labels, options.decimal or ".,"
    words = _MISSING_AMONG_NUMBERS if options.missing is None else ["none"]
    texts = _without(labels, pc.utf8_lower(labels), words)
    present = as_mask(texts.is_valid())
    if present.sum() < 2 and texts.null_count > labels.null_count:
        return  # "-" beside "1" alone is more likely a label than a missing value
    if not present.any():
        column.numerals, column.marks = texts, set(marks)
        return
    if not pc.all(pc.string_is_ascii(texts)).as_py():  # full-width digits, and odd spaces
        texts = pc.utf8_normalize(texts, "NFKC")

    def fitting(masks: dict[str, np.ndarray]) -> set[str]:
        return {mark for mark, is_number in masks.items() if (is_number == present).all()}

    masks, notices = numeric_masks(texts, marks), {}
    if not fitting(masks):
        signed, is_trailing = with_leading_signs(texts)
        if signed is not texts:
            texts, masks = signed, numeric_masks(signed, marks)
        if is_trailing.any():
            notices["Read as negative"] = f"the likes of {column.example(is_trailing)}"
    if not fitting(masks):
        texts, unit = without_unit(texts)
        if unit:
            masks = numeric_masks(texts, marks)
            notices["Read as numbers without their unit"] = repr(unit)
    if fitting(masks):
        column.numerals, column.marks = texts, fitting(masks)
        column.notices |= notices
    elif are_choice_lists(texts, options.decimal):
        _keep_as_choices(column)
    elif masks and _must_be_numeric(column.name, options) and not _is_worded_scale(labels):
        _refuse_stray_words(column, present & ~max(masks.values(), key=np.sum), present, grid)


def _must_be_numeric(name: str, options: Options) -> bool:
    is_labelled = name in by_column(dict.fromkeys(options.not_numeric), [name])
    return name in (options.numeric or [name]) and not is_labelled


def _is_worded_scale(labels: pa.Array) -> bool:
    """Whether the words among the numbers, however rare, label the ends of a rating scale."""
    known = labels.drop_null()
    if len(known) > MAX_SCALE_POINTS:
        return False
    texts = known.to_pylist()
    are_answers = all(re.search(r"^[-+]?(\d|10)$|[^\W\d_]{3}", text) for text in texts)
    return are_answers and not any(map(is_censored, texts)) and scale_order(texts) is not None


def _keep_as_choices(column: _TextColumn) -> None:
    """Keep a column of lists such as "1,3" as text, and note that for a warning."""
    column.marks = set()
    example = column.example(matches(column.labels, ","))
    column.notices["Read as text that lists several choices"] = example


def _refuse_stray_words(
    column: _TextColumn, is_word: np.ndarray, present: np.ndarray, grid: TextGrid
) -> None:
    """Raise if the non-numeric strings are infinities, or so rare that they look like typos."""
    counts = column.counts
    infinite = matches(column.labels, r"(?i)^[-+]?(inf(inity)?|∞)$")
    is_code = matches(column.labels, r"^0\d+$").any()  # such as a postcode
    are_rare = counts[is_word].sum() <= max(1, _MAX_STRAY_FRACTION * counts[present].sum())
    if (infinite == is_word).all() or (are_rare and not is_code and (present & ~is_word).sum() > 1):
        row, text = column.first_row(is_word)
        advice = (
            f"It is a limit. {CENSORING_ADVICE} Or name"
            if is_censored(text)
            else "Correct it; or list it in the option missing, with any other texts that mean "
            "missing; or name"
        )
        raise DataError(
            f"Line {grid.line_of(row)} has {text!r} in column {column.name!r}, which otherwise "
            f"holds finite numbers. {advice} the column in the option text to read it as labels."
        )


def _settle_marks(columns: list[_TextColumn], grid: TextGrid, options: Options) -> None:
    """Choose one decimal mark for each numeric column, using the evidence of the whole file."""
    if options.decimal:
        return
    has_points = any(column.marks == {"."} for column in columns)
    for column in (c for c in columns if c.marks == {","}):
        has_comma = matches(column.numerals, ",")
        if are_choice_lists(column.numerals, "." if has_points else None):
            _keep_as_choices(column)
        elif has_points and has_comma.any():
            notice = "Read with a decimal comma, although other columns have a decimal point"
            column.notices[notice] = column.example(has_comma)
    # A column that is numeric under one mark alone settles the mark for those that fit both.
    evidence = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    known = evidence.pop() if len(evidence) == 1 else None
    undecided = [column for column in columns if len(column.marks) == 2]
    roles = ["" if known == "," else role_of_points(column.numerals) for column in undecided]
    for column, role in zip(undecided, roles, strict=True):
        has_point = matches(column.numerals, r"\.")
        if role == "thousands":
            column.marks = {","}
            column.notices["Read as thousands"] = column.example(has_point)
            continue
        doubtful = has_point & (role == "unclear")
        if known is None:
            doubts_points = grid.delimiter == ";" or "thousands" in roles
            doubtful |= matches(column.numerals, "[.,]" if doubts_points else ",")
        if doubtful.any():
            row, text = column.first_row(doubtful)
            raise DataError(
                f"Line {grid.line_of(row)} has {text!r} in column {column.name!r}, where the mark "
                "could be a decimal mark or a thousands separator. Set the option decimal to '.' "
                "or ','."
            )
        column.marks = {known or "."}


def _settle_none(numeric: list[_TextColumn], options: Options) -> None:
    """Read "None" as 0 among counts that lack a zero, unless it is the file's mark of a gap.

    Python writes None for a missing value. It then also turns up in columns that are not such
    counts, or in most columns.
    """
    with_none = [column for column in numeric if column.is_none.any()]
    if options.missing is None:
        is_everywhere = len(with_none) > max(2, len(numeric) / 2)
        if is_everywhere or not all(map(_counts_from_one, with_none)):
            return
    for column in with_none:
        column.numerals = pc.if_else(column.is_none, "0", column.numerals)
        column.notices["Read as 0"] = column.tally(column.is_none)


def _counts_from_one(column: _TextColumn) -> bool:
    """Whether a column holds only positive integers, with a 1 or a 2 among them."""
    numerals = column.numerals.drop_null()
    return bool(matches(numerals, r"^[1-9]\d*$").all() and matches(numerals, "^[12]$").any())


def _note_missing_words(column: _TextColumn, is_numeric: bool) -> None:
    """Note the words that were read as missing, unless they are standard or were declared."""
    texts = column.numerals if is_numeric else column.labels
    taken = as_mask(texts.is_null())
    for position in np.flatnonzero(taken):
        word = column.written[position].as_py()
        taken[position] = bool(word) and not (is_numeric and word.lower() in _STANDARD_MARKERS)
    if column.declared:
        taken &= ~_are_declared(column.written, column.declared)
    if taken.any():
        column.notices["Read as missing"] = column.tally(taken)


def _parse_numbers(column: _TextColumn, grid: TextGrid, options: Options) -> pd.Series | None:
    """Parse a numeric column. Return None for integers too long for int64, which are ids."""
    plain = plain_numerals(column.numerals, *column.marks)
    if plain.null_count == len(plain) or matches(plain, "[.eE]").any():
        numbers = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if np.isinf(numbers).any():
            _refuse_stray_words(column, np.isinf(numbers), as_mask(plain.is_valid()), grid)
        return pd.Series(numbers[column.codes])
    if pc.max(pc.utf8_length(plain)).as_py() > 18:
        return None
    integers = plain.cast(pa.int64()).take(column.codes)
    return integers.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype()}.get if integers.null_count else None
    )


def _parse_labels(column: _TextColumn, merge_spellings: bool) -> pd.Series:
    """Parse a text column, optionally replacing each label by its most frequent spelling."""
    texts = [text and unguard(text) for text in column.labels.to_pylist()]
    if merge_spellings and len(texts) <= _MAX_SPELLINGS:
        texts = [text and unicodedata.normalize("NFC", text) for text in texts]
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for text, count in zip(texts, column.counts, strict=True):
            if text:
                spellings[plain_spelling(text)][text] += count
        if merged := [variants for variants in spellings.values() if len(variants) > 1]:
            examples = (" = ".join(map(repr, variants)) for variants in merged[:4])
            column.notices["Read as one level"] = ", ".join(examples)
            texts = [
                text and spellings[plain_spelling(text)].most_common(1)[0][0] for text in texts
            ]
    return pd.Series([text or np.nan for text in texts]).take(column.codes).reset_index(drop=True)
