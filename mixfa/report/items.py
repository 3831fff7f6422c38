"""Plots of item response theory. Each draws on a matplotlib Axes and returns it."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mixfa.report.figures import BESIDE, PLAIN_TEXT, finish, make_room, short

_STYLES = ("-", "--", ":", "-.")  # with ten colours
_MAX_PANELS_PER_ROW = 12  # as many as a page shows at full size
_CELL_INCHES = np.array([1.3, 1.25])
_PANEL = np.array([0.9, 0.69])  # the part of its cell that a panel fills, below its title


def item_curves_plot(scores: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each item's expected score, from 0 to 1, against its main factor, in a panel of its own.

    All panels share one Axes, which is many times faster to draw than an Axes each.
    """
    count, factor = scores.shape[1], scores.index.to_numpy(dtype=float)
    per_row = min(count, math.ceil(math.sqrt(1.4 * count)), _MAX_PANELS_PER_ROW)
    per_row = max(per_row, math.isqrt(count // 4))  # or the image could be too tall to render
    n_rows = math.ceil(count / per_row)
    make_room(ax, *(_CELL_INCHES * (per_row, n_rows) + 0.8))
    corners = np.array([(number % per_row, -(number // per_row)) for number in range(count)])

    def across(points: np.ndarray) -> np.ndarray:
        return (points - factor.min()) / np.ptp(factor)

    def draw(shapes: np.ndarray, colour: str, width: float) -> None:
        """Draw a line in each panel, from unit coordinates of shape (panels or 1, points, 2)."""
        placed = corners[:, None] + _PANEL * shapes
        ax.add_collection(LineCollection(list(placed), color=colour, linewidths=width))

    marks = np.array([mark for mark in (-2, 0, 2) if factor.min() < mark < factor.max()])
    for x in across(marks):
        draw(np.array([[(x, 0), (x, 1)]]), "0.9", 0.6)
    draw(np.array([[(0, 0.5), (1, 0.5)]]), "0.9", 0.6)
    draw(np.array([[(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]]), "0.6", 0.6)
    draw(np.stack(np.broadcast_arrays(across(factor), scores.to_numpy(float).T), 2), "C0", 1.5)

    cell_points = 72 * ax.bbox.width / ax.figure.dpi / per_row
    size = float(np.clip(cell_points / 9.5, 4, 10))
    per_line = max(4, int(cell_points / size / 0.6))
    for name, (x, y) in zip(scores.columns, corners, strict=True):
        text = short(name, 2 * per_line)
        title = f"{text[:per_line]}\n{text[per_line:]}".strip()
        ax.text(x, y + _PANEL[1] + 0.04, title, size=size, linespacing=1, **PLAIN_TEXT)
    x_ticks = np.add.outer(np.arange(per_row), _PANEL[0] * across(marks)).ravel()
    y_ticks = np.add.outer(-np.arange(n_rows), [0, _PANEL[1]]).ravel()
    ax.set_xticks(x_ticks, [f"{mark}".replace("-", "−") for mark in marks] * per_row)
    ax.set_yticks(y_ticks, ["0", "1"] * n_rows)
    ax.tick_params(length=0, labelsize=size - 1, labelcolor="0.35")
    ax.spines[:].set_visible(False)
    ax.set(xlim=(-0.01, per_row - 0.08), ylim=(0.98 - n_rows, 1))
    ax.set(title="Item curves", xlabel="the item's main factor")
    ax.set_ylabel("expected score, as a share of the highest")
    return ax


def information_plot(information: pd.DataFrame, ax: Axes) -> Axes:
    """Plot each column's test information I, with the standard error 1 / √I beside each tick."""
    lines = [
        ax.plot(curve, _STYLES[number // 10 % len(_STYLES)], color=f"C{number % 10}")[0]
        for number, (_, curve) in enumerate(information.items())
    ]
    if len(lines) > 1:
        names = [short(name) for name in information.columns]
        legend = ax.legend(lines, names, frameon=False, ncols=math.ceil(len(lines) / 20), **BESIDE)
        for text in legend.get_texts():
            text.set_parse_math(False)
    ax.set_ylim(0, 1.05 * information.max(axis=None))
    ticks = [tick for tick in ax.get_yticks() if 0 < tick <= ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:g} ({tick**-0.5:.2f})" for tick in ticks])
    ax.set_ylabel("information (standard error of measurement)")
    return finish(ax, title="Test information", xlabel="factor")
