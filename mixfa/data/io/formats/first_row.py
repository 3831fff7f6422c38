"""Telling a header from the first case of a file that has none."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mixfa.data.io.formats.cells import is_missing_word
from mixfa.data.io.formats.headings import Row, Verdict, is_value

_MAX_COLUMNS = 300  # the most columns that are compared
_MIN_CASES = 3  # the fewest values whose range is informative
_MIN_RISING = 6  # a case would rarely have this many numbers in order
_MAX_REPEATS = 0.1  # the fraction of the rows that may be copies of a header
_YEAR = re.compile(r"(1[89]|20)\d\d")


def judge_first_row(first: Row, below: Sequence[Row]) -> Verdict:
    """Judge whether a file's first row is a header, by comparing it with the rows under it.

    The rows all have the same length. A cell counts for a case if it resembles the numbers under it
    or recurs among the labels under it, and otherwise for a header.
    """
    others = [row for row in below if row != first]
    if others and len(below) - len(others) <= max(1, _MAX_REPEATS * len(below)):
        below = others  # files that were joined repeat their header
    numbers: list[tuple[str, list[str]]] = []
    n_words = 0  # the cells that are words in numeric columns
    recurs: list[bool] = []  # for each column with few labels, whether the cell is one
    for cell, *cells in list(zip(first, *below, strict=True))[:_MAX_COLUMNS]:
        known = [text for text in cells if text and not is_missing_word(text)]
        if not cell or is_missing_word(cell) or not known:
            continue
        values = [text for text in known if is_value(text)]
        if 2 * len(values) > len(known):
            if is_value(cell):
                numbers.append((cell, values))
            else:
                n_words += 1
        elif 1 < len(uses := Counter(known)) <= len(known) / 2:  # a tick box repeats its heading
            recurs.append(cell in uses)
    fits = [_could_be_among(cell, values) for cell, values in numbers]
    n_alike, n_unlike = sum(fits + recurs), (fits + recurs).count(False) + n_words
    are_labels = bool(numbers) and not any(recurs) and _could_be_labels([x for x, _ in numbers])
    # pandas writes an array under the labels 0, 1, 2, and its index under none.
    has_index = not first[0] and len({row[0] for row in below}) == len(below)
    if n_alike <= n_words or (are_labels and (n_words or has_index)):
        return Verdict.HEADING
    if n_alike <= n_unlike and (are_labels or not any(fits)):
        return Verdict.HEADING
    is_plain = n_alike >= 3 * n_unlike and (any(fits) or n_alike > 1)
    return Verdict.CASE if is_plain and not (are_labels or n_words) else Verdict.DOUBTFUL


def _as_number(text: str) -> float:
    """Parse a number roughly, as the decimal mark is not known yet. A date is NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _could_be_among(cell: str, values: list[str]) -> bool:
    """Test whether a number or a date is like those under it."""
    if _YEAR.fullmatch(cell):  # a common heading, whatever the size of the values
        nearby = [x for x in values if x.isdigit() and 1000 < int(x) < 3000]
        return 2 * len(nearby) > len(values)
    number, numbers = _as_number(cell), np.array([_as_number(value) for value in values])
    numbers = numbers[np.isfinite(numbers)]
    if np.isnan(number) or not len(numbers):
        return bool(np.isnan(number) and 2 * len(numbers) < len(values))
    margin = max(np.ptp(numbers), 1) if len(numbers) >= _MIN_CASES else np.inf
    return bool(numbers.min() - margin <= number <= numbers.max() + margin)


def _could_be_labels(cells: list[str]) -> bool:
    """Test whether numbers run as column labels do: 1, 2, 3, or the wavelengths of a spectrum."""
    steps = np.diff([_as_number(cell) for cell in cells])
    if not len(steps):
        return cells[0] in ("0", "1") or bool(_YEAR.fullmatch(cells[0]))
    is_ordered = (steps > 0).all() or (steps < 0).all()
    is_even = np.allclose(steps, steps[0]) and (len(steps) > 1 or steps[0] == 1)
    return bool(is_ordered and (is_even or len(cells) >= _MIN_RISING))
