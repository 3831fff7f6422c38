"""A plain-text summary of a factor analysis, in the layout customary in psychometrics."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixfa.report.text import format_estimates, format_p_value, lay_out, wrap


def _describe_test(chi2: float, df: float, p_value: float, corrected: float | None = None) -> str:
    correction = "" if corrected is None else f" ({corrected:.2f} corrected)"
    relation = "" if p_value < 0.001 else "= "
    return f"χ²({df:.0f}) = {chi2:.2f}{correction}, p {relation}{format_p_value(p_value)}"


def _describe_fit(test: list[str], indices: Mapping[str, float]) -> str:
    """Join a test and fit indices, with no-break spaces so that no part is split across lines."""
    parts = list(test)
    if "rmsea" in indices:
        interval = f"90% interval {indices['rmsea_low']:.3f} to {indices['rmsea_high']:.3f}"
        parts.append(f"RMSEA {indices['rmsea']:.3f} ({interval})")
    parts += [f"{x.upper()} {indices[x]:.3f}" for x in ("cfi", "tli", "srmr") if x in indices]
    return "; ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)


def describe_indices(indices: Mapping[str, float]) -> str:
    """Format the available fit indices."""
    if "chi2" not in indices:
        return _describe_fit([], indices)
    test = indices["chi2"], indices["df"], indices["p_value"], indices.get("chi2_corrected")
    return _describe_fit([_describe_test(*test)], indices)


def describe_robust_indices(indices: Mapping[str, float]) -> str:
    """Format the scaled test, and the indices whose names start with ``robust_``."""
    corrected = indices.get("chi2_corrected")
    corrected = corrected and corrected / indices["scaling_factor"]
    test = _describe_test(
        indices["chi2_scaled"], indices["df"], indices["p_value_scaled"], corrected
    )
    robust = {name[7:]: x for name, x in indices.items() if name.startswith("robust_")}
    return _describe_fit(
        [f"scaled {test}", f"scaling factor {indices['scaling_factor']:.3f}"], robust
    )


def describe_error(error: float) -> str:
    """Format a numerical error. One under 1e-6 is mere rounding, so its size is not given."""
    return "under 1e-06" if error < 1e-6 else f"{error:.0e}"


def describe_factorability(kmo: float, chi2: float, df: int, p_value: float) -> str:
    """Format the Kaiser–Meyer–Olkin measure and Bartlett's test of sphericity."""
    return f"KMO {kmo:.3f}; Bartlett's {_describe_test(chi2, df, p_value)}"


def factor_summary(
    heading: str,
    facts: Mapping[str, str],
    pattern: pd.DataFrame,
    communalities: pd.Series,
    correlation: pd.DataFrame,
    variance: pd.DataFrame,
    reliability: pd.DataFrame | None,
    reliability_remarks: Sequence[str],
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

    blank = f" (blank under {cut:g})" if cut > 1e-100 else ""
    title = f"Standardised loadings{blank}, communality and uniqueness"
    sections = {
        title: loadings.iloc[order].to_string(),
        "Variance explained": by_factor(variance),
    }
    if not np.allclose(correlation, np.eye(len(names)), atol=1e-6):
        sections["Factor correlations"] = by_factor(correlation.set_axis(names, axis=1))
    if reliability is not None:
        abbreviated = reliability.rename(columns=lambda name: name.replace("standardised", "std"))
        remarks = map(wrap, reliability_remarks)
        title = "Reliability of each factor's sum score"
        sections[title] = "\n".join([by_factor(abbreviated), *remarks])
    if intervals is not None:
        scale = "standardised" if intervals_are_standardised else "unstandardised"
        chosen = intervals.iloc[order * len(names) + main_factor[order]]
        chosen = chosen.rename(dict(zip(pattern.columns, names, strict=True)), level="factor")
        title = f"Each column's main {scale} loading, with its interval"
        sections[title] = chosen.to_string(float_format="{:z.3f}".format)
    sections |= {title: format_estimates(table) for title, table in further.items()}
    return lay_out(heading, facts, sections, notes)
