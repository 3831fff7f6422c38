"""Plots of item response theory. Each draws on a matplotlib Axes and returns it."""

import math

import pandas as pd
from matplotlib.axes import Axes

from mixfa.report.figures import short

_MAX_NAMED_ITEMS = 30
_STYLES = ("-", "--", ":")  # with ten colours


def _draw_curves(curves: pd.DataFrame, ax: Axes) -> None:
    lines = [
        ax.plot(curve, _STYLES[number // 10 % len(_STYLES)], color=f"C{number % 10}")[0]
        for number, (_, curve) in enumerate(curves.items())
    ]
    ax.spines[["top", "right"]].set_visible(False)
    if 1 < len(lines) <= _MAX_NAMED_ITEMS:
        legend = ax.legend(
            lines,
            [short(name) for name in curves.columns],
            frameon=False,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=math.ceil(len(lines) / 20),
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def item_curves_plot(scores: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each item's expected score, scaled from 0 to 1, against its main factor."""
    _draw_curves(scores, ax)
    ax.set(title="Item curves", xlabel="the item's main factor", ylim=(0, 1))
    ax.set_ylabel("expected score, as a share of the highest")
    return ax


def information_plot(information: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each column's test information I, with the standard error 1 / √I beside each tick."""
    _draw_curves(information, ax)
    ax.set(title="Test information", xlabel="factor", ylim=(0, 1.05 * information.max(axis=None)))
    ticks = [tick for tick in ax.get_yticks() if 0 < tick <= ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:g} ({tick**-0.5:.2f})" for tick in ticks])
    ax.set_ylabel("information (standard error of measurement)")
    return ax
