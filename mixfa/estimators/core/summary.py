"""The plain-text summary that every estimator has, unless it lays out a fuller one."""

import textwrap
from collections.abc import Mapping
from typing import Any

from mixfa.estimators.core.result import Results
from mixfa.report.page import readable

_WIDTH, _MAX_ROWS, _MAX_COLUMNS = 100, 30, 12


def summary_text(title: str, facts: Mapping[str, Any], results: Results) -> str:
    """Lay out the ``facts``, then the results' tables and notes, each under a heading."""
    width = max(map(len, facts)) + 2
    sections = {title: "\n".join(_wrapped(name.ljust(width), x) for name, x in facts.items())}
    for name, table in results.tables.items():
        if not table.empty:
            sections[readable(name).capitalize()] = table.to_string(
                float_format="{:z.3f}".format, na_rep="", max_rows=_MAX_ROWS, max_cols=_MAX_COLUMNS
            )
    if results.notes:
        sections["Notes"] = "\n".join(_wrapped("- ", note) for note in results.notes)
    return "\n\n".join(f"{name}\n{'-' * len(name)}\n{text}" for name, text in sections.items())


def _wrapped(label: str, value: Any) -> str:
    text = f"{value:.4f}" if isinstance(value, float) else str(value)
    return textwrap.fill(text, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label))
