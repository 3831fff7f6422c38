"""Escaping text that a spreadsheet would run as a formula (CSV injection)."""

import re
from typing import Any

# A spreadsheet runs a cell that starts like this, unless it is a number or signs alone.
_FORMULA = re.compile(r"'*\s*(?![-+]?[\d.,]*$|[-+]+$)[-+=@]")


def guard(cell: Any) -> Any:
    """Prefix an apostrophe to a string that looks like a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    """Remove the apostrophe that `guard` adds."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
