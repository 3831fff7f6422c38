"""A factor analysis as plain text, laid out as psychometricians are used to."""

from collections.abc import Mapping

import numpy as np
import pandas as pd


def factor_summary(
    facts: Mapping[str, str],
    standardised: pd.DataFrame,
    communalities: pd.Series,
    correlation: pd.DataFrame,
    intervals: pd.DataFrame | None,
    cut: float,
) -> str:
    """``intervals`` is in long form, by column and factor, as ``bootstrap`` gives it."""
    names = [f"F{number + 1}" for number in range(standardised.shape[1])]
    pattern, phi = standardised.to_numpy(), correlation.to_numpy()
    main = np.abs(pattern).argmax(1)
    order = np.lexsort([-np.abs(pattern).max(1), main])
    table = (
        standardised.map("{:.2f}".format).mask(standardised.abs() < cut, "").set_axis(names, axis=1)
    )
    table = table.assign(
        h2=communalities.map("{:.2f}".format), u2=(1 - communalities).map("{:.2f}".format)
    )
    squares = np.diag(phi @ pattern.T @ pattern)
    shares = squares / len(pattern)
    variance = pd.DataFrame(
        [squares, shares, shares.cumsum()], ["sum of squares", "share", "cumulative"], names
    )
    sections = {
        "Mixed factor analysis": "\n".join(f"{name:16}{text}" for name, text in facts.items()),
        f"Standardised loadings (blank under {cut:g}), communality and uniqueness": table.iloc[
            order
        ].to_string(),
        "Variance explained": variance.to_string(float_format="{:.2f}".format),
    }
    if len(names) > 1:
        sections["Factor correlations"] = pd.DataFrame(phi, names, names).to_string(
            float_format="{:.2f}".format
        )
    if intervals is not None:
        chosen = intervals.iloc[order * len(names) + main[order]]
        title = "Each column's main loading in the model's own units, with its bootstrap interval"
        sections[title] = chosen.to_string(float_format="{:.3f}".format)
    return "\n\n".join(f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items())
