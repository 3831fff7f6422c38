"""Small multiples. They share one Axes, which is many times faster to draw than an Axes each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from mixfa.report.figures import PLAIN_TEXT, make_room, short

_MAX_PANELS_PER_ROW = 12  # as many as a page shows at full size
_CELL_INCHES = np.array([1.3, 1.25])
_PANEL = np.array([0.9, 0.69])  # the part of its cell that a panel fills, below its title


class Panels:
    """A grid of framed and titled panels, in which x spans ``points`` and y goes from 0 to 1."""

    def __init__(self, titles: Sequence[object], points: np.ndarray, ax: Axes) -> None:
        count = len(titles)
        per_row = min(count, math.ceil(math.sqrt(1.4 * count)), _MAX_PANELS_PER_ROW)
        per_row = max(per_row, math.isqrt(count // 4))  # or the image could be too tall to render
        n_rows = math.ceil(count / per_row)
        make_room(ax, *(_CELL_INCHES * (per_row, n_rows) + 0.8))
        self.ax, self.points = ax, points
        self.corners = np.array([(n % per_row, -(n // per_row)) for n in range(count)])
        cell_points = 72 * ax.bbox.width / ax.figure.dpi / per_row
        self.text_size = size = float(np.clip(cell_points / 9.5, 4, 10))

        low, high, everywhere = points.min(), points.max(), range(count)
        ticks = MaxNLocator(4, steps=[1, 2, 5]).tick_values(low, high)
        marks = np.array([x for x in ticks if abs(2 * x - low - high) < 0.85 * (high - low)])
        for mark in marks:
            self.draw(everywhere, [0, 1], [mark, mark], color="0.9", linewidths=0.6)
        self.draw(everywhere, [0.5, 0.5], [low, high], color="0.9", linewidths=0.6)
        frame = [0, 0, 1, 1, 0], [low, high, high, low, low]
        self.draw(everywhere, *frame, color="0.6", linewidths=0.6)

        per_line = max(4, int(cell_points / size / 0.6))
        for name, (x, y) in zip(titles, self.corners, strict=True):
            text = short(name, 2 * per_line)
            title = f"{text[:per_line]}\n{text[per_line:]}".strip()
            ax.text(x, y + _PANEL[1] + 0.04, title, size=size, linespacing=1, **PLAIN_TEXT)
        x_ticks = np.add.outer(np.arange(per_row), self.place([0], marks, 0)[0, :, 0]).ravel()
        y_ticks = np.add.outer(-np.arange(n_rows), [0, _PANEL[1]]).ravel()
        ax.set_xticks(x_ticks, [f"{mark:zg}".replace("-", "−") for mark in marks] * per_row)
        ax.set_yticks(y_ticks, ["0", "1"] * n_rows)
        ax.tick_params(length=0, labelsize=size - 1, labelcolor="0.35")
        ax.spines[:].set_visible(False)
        title_height = 2.6 * size * n_rows / (72 * ax.bbox.height / ax.figure.dpi)
        top = min(_PANEL[1] + 0.04 + title_height, 1.0)
        ax.set(xlim=(-0.01, per_row - 0.08), ylim=(0.98 - n_rows, top))

    def place(self, panels: Sequence[int], x: Any, y: Any) -> np.ndarray:
        """Convert points in these panels to the Axes' coordinates, of shape (panels, points, 2)."""
        across = (np.asarray(x) - self.points.min()) / np.ptp(self.points)
        unit = np.stack(np.broadcast_arrays(across, y), -1)
        return self.corners[list(panels), None] + _PANEL * unit

    def draw(self, panels: Sequence[int], y: Any, x: Any = None, **style: Any) -> None:
        """Draw a line in each of these panels. ``y`` has shape (panels, points) or (points,)."""
        lines = self.place(panels, self.points if x is None else x, y)
        self.ax.add_collection(LineCollection(list(lines), **{"linewidths": 1.5} | style))
