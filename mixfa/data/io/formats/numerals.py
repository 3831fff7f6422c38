"""How numbers are written: decimal and thousands marks, signs and units.

The functions take a column's distinct strings, as an Arrow array with nulls for missing values.
"""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GROUPING = "'’ \u00a0\u202f\u2009"
_UNIT = re.compile(
    r"([-+−]?)([$€£¥₹]|[A-Z]{3}\s|)\s?"  # a sign, and a currency
    r"([-+−]?[\d.,][\d.,'’ ]*?)"
    r"\s?([%$€£¥₹]|°[CF]?|(?<=\s)[^\W\d_]{1,3}|)"
)
_TRAILING_MINUS = r"^([$€£¥₹]? ?[\d.,'’ ]*\d) ?[-−]( ?[%$€£¥₹]?)$"
_WHOLE_AMOUNT = r"(\d)[.,][-–—]{1,2}( ?[€]?)$"  # "12,-" and "12.–" are prices without cents
# Arrow compiles its pattern on every call, so Python is faster for up to this many strings.
_MAX_PYTHON_STRINGS = 200
_MAX_CHOICES = 30


def _number_pattern(decimal: str, thousands: str) -> str:
    """Build the regular expression for a number with these decimal and thousands marks."""
    # Groups of two are the Indian lakh and crore.
    groups = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+"
    groups += rf"|[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"^[-+−]?((0|[1-9]\d*|{groups})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def as_mask(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Flag the strings that contain a match of the regular expression."""
    if len(texts) > _MAX_PYTHON_STRINGS:
        return as_mask(pc.match_substring_regex(texts, pattern))
    search = re.compile(pattern, re.ASCII).search  # as in Arrow, \d is 0 to 9 alone
    return np.array([bool(text and search(text)) for text in texts.to_pylist()], dtype=bool)


def numeric_masks(texts: pa.Array, marks: str) -> dict[str, np.ndarray]:
    """For each plausible decimal mark, flag the strings that are numbers under it.

    The first strings usually rule one mark out, which saves a pass over the column.
    """
    head = {mark: matches(texts[:_MAX_PYTHON_STRINGS], _NUMBER[mark]) for mark in marks}
    most = max(mask.sum() for mask in head.values())
    return {
        mark: mask if len(mask) == len(texts) else matches(texts, _NUMBER[mark])
        for mark, mask in head.items()
        if mask.sum() >= 0.5 * most > 0
    }


def numbers_among(texts: Iterable[str]) -> list[float]:
    """Parse those of a user's missing codes that are plain numbers."""
    return [float(text) for text in texts if re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", text)]


def with_leading_signs(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Rewrite the "12.50-" of accounting systems as "-12.50", and flag the strings that had it."""
    if matches(texts, _WHOLE_AMOUNT).any():
        texts = pc.replace_substring_regex(texts, _WHOLE_AMOUNT, r"\1\2")
    is_trailing = matches(texts, _TRAILING_MINUS)
    if is_trailing.any():
        texts = pc.replace_substring_regex(texts, _TRAILING_MINUS, r"-\1\2")
    return texts, is_trailing


def without_unit(texts: pa.Array) -> tuple[pa.Array, str]:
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


def plain_numerals(texts: pa.Array, mark: str) -> pa.Array:
    """Rewrite numbers with the decimal mark ``mark`` in the form that Arrow can cast."""
    if not matches(texts, r"[^-0-9.eE]" if mark == "." else r"[^-0-9]").any():
        return texts
    thousands = "," if mark == "." else "."
    plain = pc.replace_substring_regex(texts, rf"^\+|[{_GROUPING}{thousands}]", "")
    return pc.replace_substring(pc.replace_substring(plain, "−", "-"), ",", ".")


def role_of_points(texts: pa.Array) -> Literal["decimal", "thousands", "unclear"]:
    """Judge the points in numbers that fit both readings, such as "2.500" beside "846".

    If the points group thousands, the numbers without one are those under 1,000, so they mostly
    look larger than those with one. A program that wrote the decimal zeros of "2.500" would also
    have written "846.000".
    """
    has_point, is_bare = matches(texts, r"\.\d{3}$"), matches(texts, r"^[-+−]?[1-9]\d*$")
    if not has_point.any() or not is_bare.any():
        return "decimal"
    pointed, bare = (
        np.abs(plain_numerals(texts.filter(mask), ".").cast(pa.float64()).to_numpy())
        for mask in (has_point, is_bare)
    )
    if bare.max() >= 1000:  # it would have had a point too
        return "decimal"
    ratio, is_padded = np.median(bare) / np.median(pointed), matches(texts, r"\.\d\d0$").any()
    if ratio > (3 if is_padded else 1000**0.5) and bare.max() >= 100:
        return "thousands"
    return "unclear" if ratio > 3 or (is_padded and bare.max() >= 100) else "decimal"


def are_choice_lists(texts: pa.Array, decimal: str | None) -> bool:
    """Test whether strings such as "1,3" list the options that were ticked.

    ``decimal`` is the file's decimal mark, if that is known.
    """
    is_list = matches(texts, r"^\d\d?(, ?\d\d?)*$")
    if is_list.sum() < len(texts) - texts.null_count or not matches(texts, ",").any():
        return False
    lists = [[int(item) for item in text.split(",")] for text in texts.filter(is_list).to_pylist()]
    if max(map(len, lists)) > 2 or matches(texts, " ").any():  # which no decimal number has
        return True
    pairs = [items for items in lists if len(items) == 2]
    alone = {items[0] for items in lists if len(items) == 1}
    seconds = {second for _, second in pairs}
    are_halves = seconds == {5}
    if are_halves or not alone or max(seconds) > _MAX_CHOICES or matches(texts, ",0").any():
        return False
    if decimal == ".":
        return all(first != second for first, second in pairs)
    is_ascending = all(first < second for first, second in pairs)
    return is_ascending and len(pairs) > 1 and 2 * len(seconds & alone) > len(seconds)
