"""The report: one HTML file that needs no network."""

import base64
import os
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd

from mixfa.files import write_atomically

_MOST_LINES = 300
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem }
dl { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem }
dt { color: #666 } dd { margin: 0; font-size: 1.3rem }
img { width: 37rem; max-width: 100% }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: .2rem .9rem; text-align: left }
"""


def write_report(
    path: str | os.PathLike[str],
    title: str,
    figures: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    images: Mapping[str, bytes],
) -> None:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1><dl>",
    ]
    for name, value in figures.items():
        shown = f"{value:,.4f}" if isinstance(value, float) else str(value)
        parts.append(f"<div><dt>{escape(name)}</dt><dd>{escape(shown)}</dd></div>")
    parts.append("</dl>")
    for name, png in images.items():
        image = base64.b64encode(png).decode()
        parts.append(f'<img alt="{escape(name)}" src="data:image/png;base64,{image}">')
    for name, table in tables.items():
        flat = table[:_MOST_LINES].reset_index(allow_duplicates=True)
        rows = flat.to_html(escape=True, index=False, border=0, float_format="{:.3f}".format)
        if len(table) > _MOST_LINES:
            rows += f"<p>The first {_MOST_LINES} of {len(table):,} lines.</p>"
        parts.append(
            f"<section><h2>{escape(name.replace('_', ' ').capitalize())}</h2>{rows}</section>"
        )
    write_atomically(path, "\n".join([*parts, "</html>"]).encode())
