"""A plain-text summary of a factor analysis, in the layout customary in psychometrics."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

_WIDTH, _LABEL_WIDTH = 100, 16


def _describe_test(chi2: float, df: float, p_value: float) -> str:
    return f"χ²({df:.0f}) = {chi2:.2f}, p {'< 0.001' if p_value < 0.001 else f'= {p_value:.3f}'}"


def describe_indices(indices: Mapping[str, float]) -> str:
    """Format the available fit indices, with no-break spaces so that each stays on one line."""
    parts = []
    if "chi2" in indices:
        parts.append(_describe_test(indices["chi2"], indices["df"], indices["p_value"]))
        interval = f"90% interval {indices['rmsea_low']:.3f} to {indices['rmsea_high']:.3f}"
        parts.append(f"RMSEA {indices['rmsea']:.3f} ({interval})")
    parts += [f"{x.upper()} {indices[x]:.3f}" for x in ("cfi", "tli", "srmr") if x in indices]
    return "; ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)


def describe_factorability(kmo: float, chi2: float, df: int, p_value: float) -> str:
    """Format the Kaiser–Meyer–Olkin measure and Bartlett's test of sphericity."""
    return f"KMO {kmo:.3f}; Bartlett's {_describe_test(chi2, df, p_value)}"


def _format_cell(cell: object) -> str:
    if pd.isna(cell) is True:
        return ""
    return f"{cell:z.3f}" if isinstance(cell, float) else str(cell)


def _wrapped(label: str, text: str) -> str:
    lines = textwrap.fill(text, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label))
    return lines.replace("\N{NO-BREAK SPACE}", " ")


def factor_summary(
    facts: Mapping[str, str],
    pattern: pd.DataFrame,
    communalities: pd.Series,
    correlation: pd.DataFrame,
    variance: pd.DataFrame,
    reliability: pd.DataFrame | None,
    intervals: pd.DataFrame | None,
    intervals_are_standardised: bool,
    further: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
    cut: float,
) -> str:
    """Format a fitted factor analysis as text.

    The loadings are sorted by each row's main factor and then by magnitude, and those under ``cut``
    are left blank. ``intervals`` is in long form, by column and factor, as ``bootstrap`` gives it.
    ``further`` has tables to print as they are, by title.
    """
    names = [name.replace("factor_", "F") for name in pattern.columns]
    two_decimals, magnitudes = "{:z.2f}".format, np.abs(pattern.to_numpy())
    main_factor = magnitudes.argmax(1)
    order = np.lexsort([-magnitudes.max(1), main_factor])
    loadings = pattern.map(two_decimals).mask(magnitudes < cut, "").set_axis(names, axis=1)
    loadings = loadings.assign(
        h2=communalities.map(two_decimals), u2=(1 - communalities).map(two_decimals)
    )

    def by_factor(table: pd.DataFrame) -> str:
        return table.set_axis(names).to_string(float_format=two_decimals, na_rep="")

    lines = [_wrapped(name.ljust(_LABEL_WIDTH), text) for name, text in facts.items()]
    blank = f" (blank under {cut:g})" if cut > 1e-100 else ""
    title = f"Standardised loadings{blank}, communality and uniqueness"
    sections = {
        "Mixed factor analysis": "\n".join(lines),
        title: loadings.iloc[order].to_string(),
        "Variance explained": by_factor(variance),
    }
    if not np.allclose(correlation, np.eye(len(names)), atol=1e-6):
        sections["Factor correlations"] = by_factor(correlation.set_axis(names, axis=1))
    if reliability is not None:
        sections["Reliability of each factor's sum score"] = by_factor(reliability)
    if intervals is not None:
        scale = "standardised" if intervals_are_standardised else "unstandardised"
        chosen = intervals.iloc[order * len(names) + main_factor[order]]
        title = f"Each column's main {scale} loading, with its interval"
        sections[title] = chosen.to_string(float_format="{:.3f}".format)
    for title, table in further.items():
        sections[title] = table.astype(object).map(_format_cell).to_string()
    if notes:
        sections["Notes"] = "\n".join(_wrapped("- ", note) for note in notes)
    return "\n\n".join(f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items())
