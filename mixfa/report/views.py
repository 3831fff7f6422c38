"""Plots of a factor model with views. Each draws on a matplotlib Axes and returns it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mixfa.report.figures import PLAIN_TEXT, make_room, short
from mixfa.report.plots import label_cells

_PANELS_PER_ROW, _MAX_PANELS, _BARS = 4, 24, 6
_BAR_START, _BAR_LENGTH = 0.54, 0.26  # as fractions of a panel's width
_POSITIVE, _NEGATIVE = "#b2182b", "#2166ac"
_MAX_COVARIATES = 25
_FALSE_DISCOVERY_RATE = 0.05


def _by_factor(fractions: pd.DataFrame, ax: Axes, colours: str, limit: float, unit: str) -> None:
    """Draw a heatmap with a column for each factor, whose cells are about square."""
    numbered = fractions.rename(columns=lambda name: name.removeprefix("factor_"))
    ax.set_facecolor("0.85")
    image = ax.imshow(fractions, cmap=colours, vmin=0, vmax=limit, aspect="auto")
    label_cells(ax, numbered, fractions.to_numpy() > 0.6 * limit)
    ax.set_box_aspect(np.clip(len(fractions) / fractions.shape[1], 0.3, 0.8))
    ax.set_xlabel("factor")
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.03, 1)), label=unit)


def variance_plot(explained: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the fraction of each view's variance that each factor explains: (views, factors)."""
    totals = [f"{short(view, 20)} ({total:.0%})" for view, total in explained.sum(axis=1).items()]
    limit = max(explained.to_numpy().max(), 0.01)
    _by_factor(explained.set_axis(totals), ax, "Blues", limit, "fraction of the view's variance")
    ax.set(title="Variance explained", ylabel="view (all factors together)")
    return ax


def associations_plot(associations: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each covariate's adjusted R² with each factor, and frame the discoveries."""
    lines = associations.set_index(["covariate", "factor"])
    effects, p_values = (
        lines[name].unstack(sort=False) for name in ("adjusted_r_squared", "adjusted_p_value")
    )
    shown = np.sort(np.argsort(p_values.min(axis=1).to_numpy())[:_MAX_COVARIATES])
    _by_factor(effects.iloc[shown].clip(lower=0), ax, "Purples", 1.0, "adjusted R²")
    rows, columns = np.nonzero(p_values.iloc[shown].to_numpy() < _FALSE_DISCOVERY_RATE)
    corners = 0.46 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    frames = np.column_stack([columns, rows])[:, None] + corners
    ax.add_collection(LineCollection(list(frames), colors="tab:orange", linewidths=1.6))
    part = f" (the strongest {len(shown)} of {len(effects):,})" * (len(shown) < len(effects))
    rate = f"framed: found at a false discovery rate of {_FALSE_DISCOVERY_RATE:.0%}"
    ax.set_title(f"Factors and covariates{part}\n{rate}")
    return ax


def top_columns_plot(top: pd.DataFrame, explained: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the largest loadings as bars, with a panel for each factor and view in ``top``.

    Of too many panels it keeps those that explain most. They share one Axes, which is many times
    faster to draw than an Axes each.
    """
    panels = dict(list(top.groupby(["factor", "view"], sort=False)))
    shares = {(factor, view): explained.at[view, factor] for factor, view in panels}
    largest = sorted(shares, key=lambda pair: -shares[pair])[:_MAX_PANELS]
    height, bars = _BARS + 2, []
    for number, (factor, view) in enumerate(pair for pair in panels if pair in largest):
        row, left = divmod(number, _PANELS_PER_ROW)
        title = f"{factor.replace('_', ' ')}, {short(view, 16)} ({shares[factor, view]:.1%})"
        ax.text(left, row * height, title, size=9, weight="bold", va="center", **PLAIN_TEXT)
        shown = panels[factor, view].head(_BARS)
        ends = _BAR_START + _BAR_LENGTH * shown["loading"].abs() / top["loading"].abs().max()
        style = {"size": 8, "va": "center", **PLAIN_TEXT}
        for y, (name, loading, end) in enumerate(
            zip(shown["column"], shown["loading"], left + ends, strict=True), row * height + 1
        ):
            ax.text(left, y, short(name, 20), **style)
            ax.text(end + 0.015, y, f"{loading:+.2f}".replace("-", "−"), color="0.35", **style)
            bars.append(([(left + _BAR_START, y), (end, y)], loading > 0))
    colours = [_POSITIVE if is_positive else _NEGATIVE for _, is_positive in bars]
    lines = [line for line, _ in bars]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=7, capstyle="butt"))
    n_rows = max(-(-len(largest) // _PANELS_PER_ROW), 3)  # the least that fills a figure
    make_room(ax, width=11.5, height=1.6 * n_rows)
    ax.set(xlim=(0, _PANELS_PER_ROW), ylim=(n_rows * height - 1, -1))
    ax.set_axis_off()
    part = f": the {len(largest)} panels of {len(panels)} that explain most"
    ax.set_title("Top columns" + part * (len(largest) < len(panels)), loc="left")
    return ax


def observed_plot(observed: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the fraction of each view that each row has: (rows, views). Like rows are adjacent."""
    fractions = observed.to_numpy().T
    has_view = fractions > 0
    order = np.lexsort([-fractions.sum(0), *~has_view[::-1], -has_view.sum(0)])
    box = (0, len(observed), len(fractions), 0)
    image = ax.imshow(fractions[:, order], "Greens", vmin=0, vmax=1, aspect="auto", extent=box)
    image.set_interpolation("nearest")
    ax.hlines(range(1, len(fractions)), 0, len(observed), "white", linewidths=3)
    counts = zip(observed.columns, has_view.sum(1), strict=True)
    labels = [f"{short(view, 20)} ({count:,})" for view, count in counts]
    ax.set_yticks(np.arange(len(labels)) + 0.5, labels, **PLAIN_TEXT)
    ax.set_box_aspect(np.clip(0.08 * len(labels), 0.3, 0.8))
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.03, 1)), label="fraction of cells observed")
    title = f"Observed views: {has_view.all(0).sum():,} of {len(observed):,} rows have them all"
    ax.set(title=title, xlabel="rows, grouped by their views", ylabel="view (rows that have it)")
    return ax
