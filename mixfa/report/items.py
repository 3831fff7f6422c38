"""Plots of item response theory. Each draws on a matplotlib Axes and returns it."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from mixfa.report.figures import BESIDE, PLAIN_TEXT, finish, short
from mixfa.report.panels import Panels

_STYLES = ("-", "--", ":", "-.")  # with ten colours
_MAX_PEAKS = 7  # that are named in one panel
_EXPECTED_SCORE = "expected score, as a share of the highest"


def line_style(number: int) -> dict[str, Any]:
    """Choose a colour and a dash pattern, which tell up to forty lines apart."""
    return {"color": f"C{number % 10}", "linestyle": _STYLES[number // 10 % len(_STYLES)]}


def level_colours(count: int) -> np.ndarray:
    """Colour ordered levels from dark to light, with shape (levels, 4)."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def legend_beside(
    ax: Axes, names: Sequence[object], styles: Sequence[Mapping[str, Any]], **options: Any
) -> None:
    """Name the lines or markers of these styles, in plain text to the right of the Axes."""
    handles, labels = [Line2D([], [], **style) for style in styles], [short(x) for x in names]
    options = BESIDE | {"frameon": False, "ncols": math.ceil(len(names) / 20)} | options
    for text in ax.legend(handles, labels, **options).get_texts():
        text.set_parse_math(False)


def item_curves_plot(scores: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each item's expected score, from 0 to 1, against its main factor, in its own panel."""
    panels = Panels(list(scores.columns), scores.index.to_numpy(dtype=float), ax)
    panels.draw(range(scores.shape[1]), scores.to_numpy(float).T, color="C0")
    ax.set(title="Item curves", xlabel="the item's main factor", ylabel=_EXPECTED_SCORE)
    return ax


def category_curves_plot(curves: Mapping[Hashable, pd.DataFrame], ax: Axes) -> Axes:
    """Plot the probability of each level, in a panel for each item.

    Each item has a table with a column for each level, and all have the factor's values as their
    index. A legend names the levels that most items have. Any others are named at their peaks.
    """
    tables = list(curves.values())
    panels = Panels(list(curves), tables[0].index.to_numpy(dtype=float), ax)
    usual = Counter(tuple(table.columns) for table in tables).most_common(1)[0][0]
    for number, table in enumerate(tables):
        if tuple(table.columns) != usual:
            _name_peaks(panels, number, table)
    panels.draw(
        [number for number, table in enumerate(tables) for _ in table.columns],
        np.concatenate([table.to_numpy(float).T for table in tables]),
        color=np.concatenate([level_colours(table.shape[1]) for table in tables]),
    )
    styles = [{"color": colour} for colour in level_colours(len(usual))]
    legend_beside(ax, usual, styles, title="answer")
    ax.set(title="Category curves", xlabel="the item's main factor", ylabel="probability")
    return ax


def _name_peaks(panels: Panels, number: int, table: pd.DataFrame) -> None:
    """Name the levels at or above their curves' highest points, for as long as there is room."""
    middle, colours = panels.points.mean(), 0.8 * level_colours(table.shape[1])[:, :3]
    taken: list[Bbox] = []
    for level in np.argsort(-table.max().to_numpy())[:_MAX_PEAKS]:
        curve = table.iloc[:, level]
        offset = curve.idxmax() - middle
        is_central = abs(offset) < 0.2 * np.ptp(panels.points)
        text = panels.ax.text(
            0,
            0,
            short(table.columns[level], 10),
            color=colours[level],
            size=panels.text_size - 2,
            ha="center" if is_central else "left" if offset < 0 else "right",
            bbox={"facecolor": "white", "linewidth": 0, "alpha": 0.7, "pad": 0.3},
            **PLAIN_TEXT,
        )
        for height in np.arange(min(curve.max() + 0.02, 0.85), 0.86, 0.07):
            text.set_position(panels.place([number], middle + 0.96 * offset, height)[0, 0])
            if not (box := text.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.remove()


def group_curves_plot(
    curves: Mapping[str, pd.DataFrame], ax: Axes, notes: Sequence[str] = ()
) -> Axes:
    """Plot each item's expected score in each group, from 0 to 1, in a panel for each item.

    Each item has a table with a column for each group, which is NaN if the group lacks the item.
    ``notes`` are further lines below the plot.
    """
    tables = list(curves.values())
    panels = Panels(list(curves), tables[0].index.to_numpy(dtype=float), ax)
    groups, scores = list(tables[0].columns), np.stack([x.to_numpy(float).T for x in tables], 1)
    styles = [line_style(number) for number in range(len(groups))]
    for of_group, style in zip(scores, styles, strict=True):
        panels.draw(range(len(tables)), of_group, **style)
    legend_beside(ax, groups, styles, title="group")
    ax.set(title="Items that function differently", ylabel=_EXPECTED_SCORE)
    unit = "the item's factor, in standard deviations of the reference group"
    ax.set_xlabel("\n".join([unit, *notes]))
    return ax


def information_plot(information: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each column's test information I, with the standard error 1 / √I beside each tick."""
    styles = [line_style(number) for number in range(information.shape[1])]
    for (_, curve), style in zip(information.items(), styles, strict=True):
        ax.plot(curve, **style)
    if len(styles) > 1:
        legend_beside(ax, list(information.columns), styles)
    ax.set_ylim(0, 1.05 * information.max(axis=None))
    ticks = [tick for tick in ax.get_yticks() if 0 < tick <= ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:g} ({tick**-0.5:.2f})" for tick in ticks])
    ax.set_ylabel("information (standard error of measurement)")
    return finish(ax, title="Test information", xlabel="factor")
