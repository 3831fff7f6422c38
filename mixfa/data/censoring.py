"""Recognising values that are known only to lie beyond a limit, such as "<0.5" or "90+"."""

import re

_NUMBER = r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?"
_LIMIT_NAME = r"l?lo[dq]|uloq|m?dl|rl"
_CENSORED = re.compile(
    rf"([<>]=?|[≤≥]|less than|more than|below|above|under|over) ?({_NUMBER}|{_LIMIT_NAME})"
    rf"|{_NUMBER} ?(\+|or (more|less|older|over))"
    r"|n\.?d\.?|bdl|bl?o?q|bql|not detected|undetect(ed|able)|below (the )?(detection )?limit",
    re.IGNORECASE,
)

CENSORING_ADVICE = (
    "Such a cell is not missing at random, so do not make it a gap. For a lower limit, write 0 "
    "there and give the column the type 'positive', which models its zeros as a point mass at the "
    "bottom of the scale; for an upper limit, write the limit."
)


def is_censored(text: object) -> bool:
    """Test whether a cell gives a detection limit or a top code in place of a number."""
    return isinstance(text, str) and bool(_CENSORED.fullmatch(text.strip()))
