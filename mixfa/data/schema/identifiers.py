"""Recognising integer columns that are not quantities: ids, phone numbers, postcodes and dates."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from mixfa.data.spelling import plain_words

ID_WORDS = {"id", "uuid", "guid"}
_NUMBERING_WORDS = {"index", "idx", "key", "no", "nr", "number", "code", "serial", "unnamed"}
_UNITS_OF_STUDY = (
    "case|resp|respondent|response|user|subj|subject|sub|part|participant|patient|pat|pt|person"
    "|pers|hh|household|family|fam|student|stud|school|sch|customer|cust|client|member|record|rec"
    "|row|sample|study|employee|emp|order|session|obs"
)
# Only known compounds count, because "acid", "paid" and "thyroid" also end in "id".
_JOINED_ID = re.compile(
    rf"({_UNITS_OF_STUDY}|[cpsur])id|({_UNITS_OF_STUDY}|id)(no|nr|num|number)"
    rf"|id({_UNITS_OF_STUDY})|seqn|mrn|rownames"
)
_PERSONAL_NUMBER = re.compile(r"(tele|cell)?phone(no|number)?|tel|telefon|mobile|fax|ssn")
_POSTCODE = re.compile(r"zip(code)?|postcode|postal(code)?|plz|fips")
_DATE_WORD = re.compile(r"(birth|start|end|visit)?date(time)?|dob|timestamp|datum|fecha")
_MEASUREMENTS = {"age", "height", "weight", "score"}
_MIN_IDS = 20  # with no more distinct codes than this, they are taken as the levels of a grouping
# In a shorter column, distinct and closely spaced values arise by chance.
_MIN_ROWS_FOR_ROW_NUMBERS = 30
_DATE_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def name_words(name: Hashable) -> set[str]:
    """Split a column's name into lower-case words, also at the capitals of camel case."""
    return set(re.findall(r"[a-z]+", plain_words(str(name))))


def identifier_kind(distinct: np.ndarray, n_observed: int, name: Hashable) -> str | None:
    """Classify a column of whole numbers, given its sorted distinct values.

    Return "ids" or "dates" if it should be set aside, "categorical" for the codes of a few groups,
    and None for a quantity.
    """
    words, n_distinct, low, high = name_words(name), len(distinct), distinct[0], distinct[-1]

    def named(pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, words))

    are_all_distinct = n_distinct == n_observed
    if words & ID_WORDS or (named(_POSTCODE) and high >= 1000):
        return "ids" if n_distinct > _MIN_IDS or are_all_distinct else "categorical"
    if named(_JOINED_ID) and (n_distinct > _MIN_IDS or are_all_distinct):
        return "ids"
    if _spell_dates(distinct) or (named(_DATE_WORD) and high >= 10_000):
        return "dates"
    if words & _NUMBERING_WORDS and n_distinct > max(_MIN_IDS, n_observed / 2):
        return "ids"
    if are_all_distinct and n_observed >= 10 and not words & _MEASUREMENTS:
        is_dense = high - low < 1.5 * n_observed
        has_evidence = n_observed >= _MIN_ROWS_FOR_ROW_NUMBERS or words & _NUMBERING_WORDS
        if high - low == n_observed - 1 or (is_dense and has_evidence):
            return "ids"
    # True quantities this large would vary in their number of digits, or be rounded.
    are_long_codes = low >= 1e9 and len(f"{low:.0f}") == len(f"{high:.0f}")
    are_long_codes &= n_distinct > max(10, 0.9 * n_observed) and (distinct % 10 > 0).mean() > 0.5
    return "ids" if are_long_codes or (named(_PERSONAL_NUMBER) and low >= 1e6) else None


def _spell_dates(distinct: np.ndarray) -> bool:
    """Test whether every number reads as a date, as 20210314 and 202103 do."""
    first, last = f"{distinct[0]:.0f}", f"{distinct[-1]:.0f}"
    if len(first) != len(last) or len(first) not in _DATE_FORMATS:
        return False
    # About one six-digit number in eight ends in a valid month, so a few values prove nothing.
    if first[:4] < "1800" or last[:4] > "2100" or (len(first) == 6 and len(distinct) < 6):
        return False
    digits = distinct[:: -(-len(distinct) // 1000)].astype(np.int64).astype(str)
    dates = pd.to_datetime(digits, format=_DATE_FORMATS[len(first)], errors="coerce")
    return bool(dates.notna().all())
