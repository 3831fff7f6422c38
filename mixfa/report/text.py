"""The layout of a summary as plain text: facts, then tables, then notes."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

_WIDTH, _TABLE_WIDTH, _MIN_LABEL_WIDTH = 100, 120, 16
_MAX_ROWS, _MAX_COLUMNS = 40, 20  # of a shortened table


def lay_out(
    title: str, facts: Mapping[str, str], sections: Mapping[str, str], notes: Sequence[str] = ()
) -> str:
    """Join the parts of a summary, each under an underlined heading.

    Parameters
    ----------
    title : str
        The heading of the facts.
    facts : mapping of str to str
        Short statements by label. They are aligned beside their labels, and wrapped.
    sections : mapping of str to str
        Text by heading, such as that of `format_table`. It is printed as it is.
    notes : sequence of str, default=()
        Findings, which end the summary as a list.

    Returns
    -------
    str
        Several lines.
    """
    width = max([_MIN_LABEL_WIDTH, *(len(label) + 2 for label in facts)])
    lines = [wrap(text, label.ljust(width)) for label, text in facts.items()]
    parts = [(title, "\n".join(lines)), *sections.items()]
    if notes:
        parts.append(("Notes", "\n".join(wrap(note, "- ") for note in notes)))
    return "\n\n".join(f"{heading}\n{'-' * len(heading)}\n{text}" for heading, text in parts)


def wrap(text: str, label: str = "") -> str:
    """Wrap a paragraph that hangs from its ``label``. A no-break space keeps words together."""
    lines = textwrap.fill(text, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label))
    return lines.replace("\N{NO-BREAK SPACE}", " ")


def format_p_value(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"


def format_table(table: pd.DataFrame) -> str:
    """Format a table with three decimals and blank gaps. A wide one continues in further blocks."""
    text = _format_cells(table).to_string(line_width=_TABLE_WIDTH)
    return "\n".join(line.removesuffix("\\").rstrip() for line in text.splitlines())


def format_shortened(table: pd.DataFrame) -> str:
    """Format the first rows and columns of a table, and say how many there are if it has more."""
    shown = table.iloc[:_MAX_ROWS, :_MAX_COLUMNS]
    cuts = [
        f"{count} of {total:,} {unit}"
        for count, total, unit in zip(shown.shape, table.shape, ("rows", "columns"), strict=True)
        if count < total
    ]
    return format_table(shown) + (f"\n(the first {' and '.join(cuts)})" if cuts else "")


def format_estimates(table: pd.DataFrame) -> str:
    """Format a table of inference, whose column names are mixfa's and not the user's.

    ``x_standard_error`` is put in parentheses after ``x``, and a column with "p_value" in its name
    shows small values as "< 0.001".
    """
    cells = _format_cells(table)
    for name in table.columns:
        if "p_value" in name:
            cells[name] = table[name].map(format_p_value, na_action="ignore").fillna("")
        if (error := f"{name}_standard_error") in table:
            cells[name] = [
                f"{x} ({y})" if y else x for x, y in zip(cells[name], cells.pop(error), strict=True)
            ]
    return format_table(cells)


def _format_cells(table: pd.DataFrame) -> pd.DataFrame:
    def format_cell(cell: object) -> str:
        if pd.isna(cell) is True:
            return ""
        return f"{cell:z.3f}" if isinstance(cell, float) else str(cell)

    return table.astype(object).map(format_cell)
