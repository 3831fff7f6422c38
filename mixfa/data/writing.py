"""Writing tables so that a spreadsheet shows text as text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from mixfa.files import write_atomically

# A spreadsheet runs a cell that starts like this, unless it is a number or signs alone.
_FORMULA = re.compile(r"'*\s*(?![-+]?[\d.,]*$|[-+]+$)[-+=@]")


def guard(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(frame: pd.DataFrame, path: Path, index_label: str | None = None) -> None:
    """Write the frame, and its index too if that is given a label."""
    if index_label is not None:
        frame = frame.reset_index(names=index_label, allow_duplicates=True)
    columns = [
        cells if pd.api.types.is_numeric_dtype(cells) else cells.astype(object).map(guard)
        for _, cells in frame.items()
    ]
    guarded = pd.concat(columns, axis=1).set_axis([guard(name) for name in frame.columns], axis=1)
    text = guarded.to_csv(index=False, lineterminator="\n")
    # Excel takes a file without a byte-order mark to be in the local code page.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
