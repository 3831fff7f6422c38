"""The report: one HTML file that needs no network."""

import base64
import os
import re
from collections.abc import Hashable, Mapping
from html import escape
from itertools import groupby
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

from mixfa.utils.files import write_atomically

MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT_LENGTH = 300, 120, 160
_MAX_DESCRIPTION_LENGTH = 600  # generous, as the questions of a grid differ only at the end
# Long text wraps only in tables narrower than this. Off screen, it would just make the rows tall.
_WRAPPED_COLUMNS = 10
_NAMES = {"bic": "BIC", "r_hat": "R-hat", "n_iter": "iterations", "mcs": "MCS", "elbo": "ELBO"}
_NAMES |= {"chi2": "χ²", "p_value": "p", "cfi": "CFI", "tli": "TLI", "srmr": "SRMR"}
_NAMES |= {"rmsea": "RMSEA", "rmsea_low": "RMSEA, 90% from", "rmsea_high": "to", "n_rows": "N"}
_NAMES |= {"aic": "AIC", "chi2_scaled": "scaled χ²", "p_value_scaled": "scaled p"}
_NAMES |= {f"robust_{name}": f"robust {_NAMES[name]}" for name in ("rmsea", "cfi", "tli")}
_NAMES |= {"robust_rmsea_low": "robust RMSEA, 90% from", "robust_rmsea_high": "to"}
_NAMES |= {"chi2_corrected": "corrected χ²"}
# Small numbers are shown in scientific notation, unless they are mere rounding error or have no
# unit. Unitless quantities are recognised by the name of their section, column or statistic.
_ROUNDING_ERROR = 1e-12
_UNITLESS = re.compile(
    r"correlation|standardised|communalit|proportion|contribution|reliability|factors|item.param"
    r"|explained.var|adjusted_r|invariance|functioning|chi2|srmr|rmsea|cfi|\btli",
    re.IGNORECASE,
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 78rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { margin-bottom: .3rem }
h2 { margin: 2.2rem 0 .2rem; border-top: 1px solid #ddd; padding-top: 1rem }
nav a { margin-right: 1rem; color: #2a5d9f; text-decoration: none; white-space: nowrap }
p { color: #555; margin: .2rem 0 .8rem }
dl { display: flex; flex-wrap: wrap; gap: .8rem 2.5rem }
dt { color: #666 } dd { margin: 0; font-size: 1.3rem }
.plots { display: flex; flex-wrap: wrap; gap: 1.5rem; align-items: flex-start }
img { max-width: 100%; height: auto }
.scroll { overflow: auto; max-height: 30rem; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { border-bottom: 1px solid #e4e4e4; padding: .2rem .7rem; text-align: left;
         white-space: nowrap }
th { position: sticky; top: 0; background: #f3f4f6 }
td.long { white-space: normal; min-width: 22rem } .number { text-align: right }
td.description { white-space: normal; color: #555; vertical-align: top }
td.description div { width: max-content; max-width: 28rem; overflow-wrap: anywhere }
"""


class Section(NamedTuple):
    """One section of the report. All its text is escaped when the page is written.

    Attributes
    ----------
    note : str
        Introductory text, with one paragraph per line.
    figures : mapping of str to scalar, or None
        Summary statistics, by name.
    table : DataFrame or None
        A table, which is truncated if it is large.
    images : mapping of str to bytes, or None
        PNG images, by their alternative text.
    """

    note: str = ""
    figures: Mapping[str, Any] | None = None
    table: pd.DataFrame | None = None
    images: Mapping[str, bytes] | None = None


def write_report(
    path: str | os.PathLike[str],
    title: str,
    headline: Mapping[str, Any],
    sections: Mapping[str, Section],
    descriptions: Mapping[Hashable, str] | None = None,
) -> None:
    """Write the page atomically: the ``headline`` statistics, then each section under its name.

    ``descriptions`` are by label. They stand beside the rows of each table whose index is named
    "column", and are the tooltips of headings.
    """
    links = (f'<a href="#s{number}">{escape(name)}</a>' for number, name in enumerate(sections))
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        f"<nav>{' '.join(links)}</nav>{_statistics_html(headline)}",
    ]
    for number, (name, section) in enumerate(sections.items()):
        parts.append(f'<h2 id="s{number}">{escape(name)}</h2>')
        parts += [f"<p>{escape(paragraph)}</p>" for paragraph in section.note.splitlines()]
        if section.figures:
            parts.append(_statistics_html(section.figures))
        if section.images:
            parts.append(_images_html(section.images))
        if section.table is not None:
            parts.append(_table_html(name, section.table, descriptions or {}))
    write_atomically(path, "\n".join([*parts, "</html>"]).encode(errors="replace"))


def readable(name: str) -> str:
    """Convert a metric's name to a display label, such as "r_hat" to "R-hat"."""
    words = name.removeprefix("n_").replace("log_likelihood", "log-likelihood").replace("_", " ")
    return _NAMES.get(name) or re.sub(r"\b(r?mse|mae)\b", lambda word: word[0].upper(), words)


def _decimals(cells: pd.Series) -> int:
    """Choose the decimal places for a whole column: the fewest that are exact, up to 3."""
    numbers = cells.dropna()
    if numbers.dtype.itemsize < 4:  # pyarrow cannot round half floats, and NumPy's overflow
        numbers = numbers.astype(float)
    return next((count for count in range(3) if numbers.round(count).equals(numbers)), 3)


def _format_value(value: Any, decimals: int | None = None, name: str = "") -> str:
    """Format a value as HTML-escaped text. ``name`` says what it measures."""
    if pd.isna(value) is True:
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        size = abs(float(value))
        if "p_value" in name:
            return "&lt; 0.001" if size < 0.001 else f"{size:.3f}"
        if decimals is None:
            decimals = 3 if size < 100 else 1
        is_small = _ROUNDING_ERROR < size < 1e-4 and not _UNITLESS.search(name)
        return f"{value:.1e}" if is_small or size > 1e12 else f"{value:z,.{decimals}f}"
    return _escaped(str(value), _MAX_TEXT_LENGTH)


def _escaped(text: str, limit: int) -> str:
    return escape(text if len(text) <= limit else f"{text[:limit]}…")


def _statistics_html(figures: Mapping[str, Any]) -> str:
    items = (
        f"<div><dt>{escape(readable(k))}</dt><dd>{_format_value(v, name=k)}</dd></div>"
        for k, v in figures.items()
    )
    return f"<dl>{''.join(items)}</dl>"


def _images_html(images: Mapping[str, bytes]) -> str:
    tags = []
    for name, png in images.items():
        # The PNG's header gives its width. Displaying it smaller keeps it sharp on dense screens.
        width = int.from_bytes(png[16:20]) * 5 // 8
        source = base64.b64encode(png).decode()
        tags.append(
            f'<img alt="{escape(name)}" width="{width}" src="data:image/png;base64,{source}">'
        )
    return f'<div class="plots">{"".join(tags)}</div>'


def _description_cells(texts: list[str]) -> list[str]:
    """Return the HTML of a heading and a cell for each text.

    Consecutive equal texts, as for the levels of one column, share one cell that spans their rows.
    """
    cells = ['<th class="text">description</th>']
    for text, run in groupby(texts):
        span, shown = len(list(run)), _escaped(text, _MAX_DESCRIPTION_LENGTH)
        cells += [f'<td class="description" rowspan="{span}"><div>{shown}</div></td>']
        cells += [""] * (span - 1)
    return cells


def _table_html(title: str, table: pd.DataFrame, descriptions: Mapping[Hashable, str]) -> str:
    flat = table.iloc[:MAX_ROWS, :_MAX_COLUMNS].copy()  # pandas warns of many separate columns
    flat = flat.reset_index(allow_duplicates=True)
    columns, labels = [], set(table.index)
    for name, cells in flat.items():
        decimals = _decimals(cells) if pd.api.types.is_float_dtype(cells) else None
        # A heading that also labels a row is one of the user's columns, whatever its name.
        measure = title if name in labels else f"{title} {name}"
        texts = [_format_value(cell, decimals, measure) for cell in cells.astype(object)]
        wraps = flat.shape[1] < _WRAPPED_COLUMNS and max(map(len, texts), default=0) > 60
        numeric = pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells)
        kind = "number" if numeric else "long" if wraps else "text"
        about = _escaped(descriptions.get(name, ""), _MAX_DESCRIPTION_LENGTH)
        tooltip = f' title="{about}"' if about else ""
        columns.append(
            [
                f'<th class="{kind}"{tooltip}>{_format_value(name)}</th>',
                *(f'<td class="{kind}">{text}</td>' for text in texts),
            ]
        )
    beside = [descriptions.get(label, "") for label in table.index[:MAX_ROWS]]
    if table.index.name == "column" and any(beside):
        columns.insert(1, _description_cells(beside))
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    html = f'<div class="scroll"><table>{rows}</table></div>'
    if len(table) > MAX_ROWS or table.shape[1] > _MAX_COLUMNS:
        html += f"<p>This is the top left of {len(table):,} rows × {table.shape[1]:,} columns.</p>"
    return html
