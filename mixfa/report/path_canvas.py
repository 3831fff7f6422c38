"""Draws shapes, arrows and numbers so that they keep clear of what is there already.

Lengths are in points, and y runs downwards. The whole drawing is scaled to its axes, text included.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Ellipse, Rectangle
from matplotlib.textpath import text_to_path

from mixfa.report.figures import PLAIN_TEXT, make_room

NUMBER_SIZE = 8.0
GREY, _INK = "0.4", "0.15"
_CELL, _MARGIN = 2.0, 500.0  # of the grid that records where there is ink
_SOLID = 100  # what it costs to cover a cell of a shape or of text, where a line costs 1
_MAX_SCALE = 1.3


class Shape(NamedTuple):
    """A box or an ellipse, by its centre and half its width and height."""

    centre: np.ndarray
    radii: np.ndarray
    is_round: bool

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return the points' distances from the centre, in units that put the outline at 1."""
        order = 2 if self.is_round else np.inf
        return np.linalg.norm((points - self.centre) / self.radii, order, axis=-1)

    def padded(self, margin: float) -> "Shape":
        """Return the shape with a margin around it."""
        return self._replace(radii=self.radii + margin)

    def towards(self, direction: np.ndarray) -> np.ndarray:
        """Return the point of the outline that lies in a direction from the centre."""
        return self.centre + direction / self.distance(self.centre + direction)


def text_size(text: str, size: float = NUMBER_SIZE) -> np.ndarray:
    """Return the width and the height of a text."""
    font, lines = FontProperties(size=size), text.split("\n")
    width = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return np.array([width, 1.2 * size * len(lines)])


def curve(start: np.ndarray, end: np.ndarray, bend: float = 0, inset: float = 0.25) -> np.ndarray:
    """Return points along a cubic Bézier curve, whose middle is `bend` off the straight line.

    The control points are `inset` of the way from each end, so 0 leaves the ends at right angles.
    """
    chord = end - start
    length = max(float(np.hypot(*chord)), 1e-9)
    offset = 4 / 3 * bend * np.array([chord[1], -chord[0]]) / length
    controls = [start, start + inset * chord + offset, end - inset * chord + offset, end]
    t = np.linspace(0, 1, int(length + 3 * abs(bend)) + 8)[:, None]
    return np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ controls


class Canvas:
    """A drawing on `ax`, around the given points, with a record of where it has ink."""

    def __init__(self, ax: Axes, points: np.ndarray) -> None:
        self.ax = ax
        self.origin = points.min(0) - _MARGIN
        self.ink = np.zeros(((np.ptp(points, axis=0) + 2 * _MARGIN) / _CELL).astype(int), np.int32)
        self.extent = np.array([points.min(0), points.max(0)])
        self.scaler = _Scaler()
        self.lines: list[np.ndarray] = []
        self.dashes: list[Any] = []
        self.heads: list[list[np.ndarray]] = []

    def route(
        self,
        options: Iterable[tuple[np.ndarray, float]],
        ends: Sequence[Shape],
        label_size: np.ndarray | None = None,
        tolerance: int = 0,
    ) -> np.ndarray:
        """Of some curves, each with its bend, return the best, cut off at the shapes that it joins.

        The best is little bent, covers little, and has room for a label at its middle. The first
        that covers less than `tolerance` is good enough.
        """
        found = []
        for whole, bend in options:
            points = whole[np.all([shape.distance(whole) > 1 - 1e-9 for shape in ends], 0)]
            is_clear = np.all([shape.padded(12).distance(points) > 1 for shape in ends], 0)
            cost = self.ink[tuple(self._cells(points[is_clear]).T)].sum()
            if cost < tolerance:
                return points
            if label_size is not None:
                cost += self.text_cost(points[len(points) // 2], label_size + 4) / 2
            found.append((cost + bend / 4, points))
        return min(found, key=lambda option: option[0])[1]

    def text_cost(self, centre: np.ndarray, size: np.ndarray) -> int:
        """Return how much a text of this size would cover."""
        return int(self._block(centre, size / 2).sum())

    def shape(self, shape: Shape) -> None:
        """Draw a variable's outline."""
        style: dict[str, Any] = {"edgecolor": _INK, "zorder": 3, "clip_on": False}
        if shape.is_round:
            patch: Any = Ellipse(
                tuple(shape.centre), *2 * shape.radii, facecolor="#e3ecf5", **style
            )
        else:
            corner = tuple(shape.centre - shape.radii)
            patch = Rectangle(corner, *2 * shape.radii, facecolor="white", **style)
        self.scaler.add(self.ax.add_patch(patch), "linewidth", 0.9)
        # Lines keep their distance, but must pass close to the small boxes that stand in rows.
        padded = shape.padded(2 if shape.radii[1] < 10 else 7)
        block = self._block(shape.centre, padded.radii)
        cells = (
            np.moveaxis(np.indices(block.shape), 0, -1)
            + self._cells(shape.centre - padded.radii)
            + 0.5
        )
        block += _SOLID * (padded.distance(self.origin + _CELL * cells) < 1)
        self._include(shape.centre + np.outer([-1, 1], shape.radii))

    def arrow(
        self, points: np.ndarray, *, both: bool = False, dashed: bool = False, head: float = 6.0
    ) -> None:
        """Draw a line with a head at its end, or at both ends."""
        self.ink[tuple(self._cells(points).T)] += 1
        self._include(points)
        for _ in range(1 + both):
            tip = points[-1]
            kept = np.flatnonzero(np.hypot(*(points - tip).T) >= 0.8 * head)
            points = points[: max(kept, default=0) + 1]
            back = head * (points[-1] - tip) / max(np.hypot(*(points[-1] - tip)), 1e-9)
            across = 0.36 * np.array([back[1], -back[0]])
            self.heads.append([tip, tip + back + across, tip + back - across])
            self._block(tip + back / 2, np.full(2, head / 3))[:] += 10
            points = points[::-1]
        self.lines.append(np.vstack([points[:-1:3], points[-1]]))
        self.dashes.append((0, (4, 2.5)) if dashed else "solid")

    def text(self, centre: np.ndarray, text: str, size: float = NUMBER_SIZE, **style: Any) -> None:
        """Write a text around a point."""
        style = {"ha": "center", "va": "center_baseline", "color": _INK, "zorder": 4, **style}
        drawn = self.ax.text(centre[0], centre[1], text, in_layout=False, **style, **PLAIN_TEXT)
        self.scaler.add(drawn, "fontsize", size)
        radii = text_size(text, size) / 2
        self._block(centre, radii)[:] += _SOLID
        self._include(centre + np.outer([-1, 1], radii))

    def label(self, points: np.ndarray, text: str, preferred: float) -> None:
        """Write a text on a line, in a clear place near the fraction `preferred` of its length."""
        size = text_size(text)
        fractions = np.append(np.linspace(0.08, 0.92, 43), preferred)
        places = points[(fractions * (len(points) - 1)).astype(int)]
        # The line itself is under the label wherever it goes, and must not count.
        own = tuple(self._cells(points).T)
        self.ink[own] -= 1
        # Next to a crossing it could belong to either line, so lines nearby count too.
        costs = [
            self.text_cost(place, size) + self._block(place, size / 2 + 5).clip(max=2).sum() / 3
            for place in places
        ]
        self.ink[own] += 1
        best = places[np.argmin(costs + 12 * np.abs(fractions - preferred))]
        backing = {"boxstyle": "square,pad=0.08", "facecolor": "white", "linewidth": 0}
        self.text(best, text, bbox=backing)

    def finish(self, notes: Sequence[str]) -> None:
        """Add notes below the drawing, and fit it to the axes."""
        ax = self.ax
        note = "\n".join(notes)
        below = [self.extent[:, 0].mean(), self.extent[1, 1] + 12 + text_size(note, 7)[1] / 2]
        self.text(np.array(below), note, 7, color=GREY, va="center")
        lines = LineCollection(self.lines, colors=_INK, linestyles=self.dashes, zorder=2)
        self.scaler.add(ax.add_collection(lines), "linewidth", 0.75)
        ax.add_collection(PolyCollection(self.heads, facecolors=_INK, linewidths=0, zorder=2))
        ax.add_artist(self.scaler)
        size = np.ptp(self.extent, axis=0) + 12
        make_room(ax, *(size / 72 / 0.9))
        size = np.maximum(size, np.array(ax.bbox.size) * 72 / ax.figure.dpi / _MAX_SCALE)
        (left, top), (right, bottom) = self.extent.mean(0) + np.outer([-0.5, 0.5], size)
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        ax.set_axis_off()

    def _cells(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.origin) // _CELL).astype(int).clip(0, np.array(self.ink.shape) - 1)

    def _block(self, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        (left, top), (right, bottom) = self._cells(np.array([centre - radii, centre + radii]))
        return self.ink[left : right + 1, top : bottom + 1]

    def _include(self, points: np.ndarray) -> None:
        points = np.vstack([self.extent, points])
        self.extent = np.array([points.min(0), points.max(0)])


class _Scaler(Artist):
    """Is drawn first, and scales the fonts and the line widths to the present size of the axes."""

    zorder = -1

    def __init__(self) -> None:
        super().__init__()
        self.set_in_layout(False)
        self.sizes: list[tuple[Artist, str, float]] = []

    def add(self, artist: Artist, name: str, size: float) -> None:
        artist.set(**{name: size})
        self.sizes.append((artist, name, size))

    def draw(self, renderer: Any) -> None:
        scale = self.get_transform().get_matrix()[0, 0] / renderer.points_to_pixels(1.0)
        for artist, name, size in self.sizes:
            getattr(artist, f"set_{name}")(size * scale)
