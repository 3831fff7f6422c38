"""Plots that set a model's draws beside the real cells. Each draws on an Axes and returns it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from mixfa.report.figures import PLAIN_TEXT, finish, make_room, short

_PANELS_PER_ROW, _PANEL_WIDTH, _PANEL_HEIGHT = 4, 0.88, 0.58
_REAL, _DRAWN = "0.8", "tab:red"


def margins_plot(histograms: Mapping[str, pd.DataFrame], title: str, ax: Axes) -> Axes:
    """Plot two histograms for each column, the first filled and the second as a line.

    Each table has a row for each bin and a column of proportions for each histogram. The labels of
    its first and last rows mark the ends of the axis. All panels share one Axes, which is many
    times faster to draw than an Axes each.
    """
    filled: list[np.ndarray] = []
    lines: list[np.ndarray] = []
    for number, (name, histogram) in enumerate(histograms.items()):
        row, left = divmod(number, _PANELS_PER_ROW)
        x = left + _PANEL_WIDTH * np.linspace(0, 1, len(histogram) + 1).repeat(2)
        heights = _PANEL_HEIGHT * histogram.to_numpy() / histogram.to_numpy().max()
        for outlines, bins in zip((filled, lines), heights.T, strict=True):
            outlines.append(np.column_stack([x, np.r_[0, bins.repeat(2), 0] - row]))
        ax.text(left, _PANEL_HEIGHT + 0.05 - row, short(name, 26), fontsize=9, **PLAIN_TEXT)
        for end, alignment in ((0, "left"), (-1, "right")):
            style = {"ha": alignment, "va": "top", "fontsize": 7, "color": "0.4", **PLAIN_TEXT}
            ax.text(x[end], -row - 0.03, short(histogram.index[end], 14), **style)
    real, drawn = next(iter(histograms.values())).columns
    ax.add_collection(PolyCollection(filled, color=_REAL, linewidths=0, label=real))
    ax.add_collection(LineCollection(lines, color=_DRAWN, linewidths=1.2, label=drawn))
    n_rows = -(-len(histograms) // _PANELS_PER_ROW)
    make_room(ax, width=8.5, height=0.8 + 1.15 * n_rows)
    ax.set(xlim=(-0.02, _PANELS_PER_ROW), ylim=(0.8 - max(n_rows, 3), 0.9))
    ax.set_axis_off()
    ax.set_title(title, loc="left")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.99))
    return ax


def correlations_plot(pairs: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each pair's "synthetic" correlation against its "real" one, and name the worst."""
    ax.axline((0, 0), slope=1, color=_REAL, zorder=0)
    ax.scatter(pairs["real"], pairs["synthetic"], s=12, alpha=0.6, linewidths=0, color=_DRAWN)
    worst = pairs.iloc[(pairs["real"] - pairs["synthetic"]).abs().argmax()]
    ax.scatter(worst["real"], worst["synthetic"], s=70, facecolors="none", edgecolors="black")
    ax.text(0.02, 0.95, f"circled: {short(worst.name, 60)}", transform=ax.transAxes, **PLAIN_TEXT)
    return finish(ax, title="Rank correlations", xlabel="real rows", ylabel="synthetic rows")


def distances_plot(distances: pd.DataFrame, ax: Axes) -> Axes:
    """Plot the distribution functions of the "real" and "synthetic" rows' nearest distances."""
    ax.ecdf(distances["real"], color="0.5", label="from another real row")
    ax.ecdf(distances["synthetic"], color=_DRAWN, label="from a synthetic row")
    ax.set_ylabel("proportion of rows at most this far")
    ax.legend(frameon=False, loc="lower right")
    return finish(ax, title="Distance to the nearest real row", xlabel="Gower distance on ranks")
